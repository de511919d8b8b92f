//! The settings that hold for a whole run, even one that fails on another setting or is handed over.

use std::path::PathBuf;
use std::time::Duration;

use super::config::Config;
use super::lookup::Lookup;
use super::quota::QuotaSettings;
use crate::base::error::Result;

/// Each is read by itself, so that a bad one does not take the other with it.
pub struct RunSettings {
    pub result_log: Result<Option<PathBuf>>,
    pub deadline: Result<Option<Duration>>,
    pub quota: Result<QuotaSettings>,
}

impl RunSettings {
    pub fn for_url(config: &Config, url: &[u8]) -> Self {
        Self::resolve(&Lookup::new(config, b"", url))
    }

    pub(super) fn resolve(lookup: &Lookup<'_>) -> Self {
        Self {
            result_log: lookup.config("http.resultLog").map_or(Ok(None), |value| match value.switch() {
                Some(true) => Err(value.bad("path").hint("name the file that is to get the results")),
                Some(false) => Ok(None),
                None => value.path(),
            }),
            quota: QuotaSettings::resolve(lookup),
            deadline: lookup.config("http.deadline").map_or(Ok(None), |value| value.time()),
        }
    }
}
