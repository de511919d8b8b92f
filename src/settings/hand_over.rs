//! `http.stockHelper`: when to leave a command to git's own helper.

use super::config::Config;
use super::lookup::Lookup;
use crate::base::error::{Error, Result};
use crate::git::stock_helper::StockHelper;

#[derive(Clone, Copy, PartialEq)]
pub enum HandOver {
    /// Only after an error that is marked `stock_only`.
    Auto,
    Always,
    Never,
}

impl HandOver {
    /// By itself, since other settings may be ones that only the stock helper can read.
    pub fn for_url(config: &Config, url: &[u8]) -> Result<Self> {
        Self::resolve(&Lookup::new(config, b"", url))
    }

    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let Some(value) =
            lookup.get("http.stockHelper", "GIT_HTTP_STOCK_HELPER").filter(|value| !value.is(""))
        else {
            return Ok(Self::Auto);
        };
        if let Ok(is_on) = value.boolean() {
            return Ok(if is_on { Self::Always } else { Self::Never });
        }
        let word = value.string()?;
        let known = [Self::Auto, Self::Always, Self::Never]
            .into_iter()
            .find(|known| word.eq_ignore_ascii_case(known.name()));
        known.ok_or_else(|| {
            Error::new(format!("bad value '{word}' for '{}' in {}", value.name, value.source))
                .hint("use auto, always or never")
        })
    }

    /// The word that selects it in the setting.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Always => "always",
            Self::Never => "never",
        }
    }

    /// The helper that is to take over after `error`, if any is. Finding it may run git.
    pub fn stock_helper_after(self, error: &Error, scheme: &str) -> Option<StockHelper> {
        if self == Self::Never || error.needs_stock_helper().is_none() {
            return None;
        }
        StockHelper::find(scheme)
    }
}
