//! Whether and where whole fetches are kept for later clones.

use std::path::PathBuf;

use super::config::Config;
use super::lookup::Lookup;
use crate::base::error::Result;
use crate::base::folders;

const DEFAULT_SIZE: u64 = 10 << 30;

#[derive(Clone)]
pub struct CacheSettings {
    pub is_on: bool,
    /// `None` if none is named, and there is no place for a cache.
    pub folder: Option<PathBuf>,
    pub most_bytes: u64,
    /// Whether git has been told to check each object that it fetches. It is only known with the cache on.
    pub git_checks_objects: bool,
}

impl CacheSettings {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let is_on = lookup.boolean("http.cache")?.unwrap_or(false);
        let most_bytes = match lookup.config("http.cacheSize") {
            None => DEFAULT_SIZE,
            Some(value) => u64::try_from(value.number()?)
                .map_err(|_| value.bad("size").hint("give a size such as 500m or 10g"))?,
        };
        // Git itself complains of a bad value.
        let flag = |key: &str| lookup.boolean(key).unwrap_or(Some(true));
        Ok(Self {
            is_on,
            folder: lookup.path("http.cacheDir", "")?.or_else(default_folder),
            most_bytes,
            git_checks_objects: is_on
                && flag("fetch.fsckObjects").or_else(|| flag("transfer.fsckObjects")) == Some(true),
        })
    }
}

/// The default folder, and each that is set for any URL.
pub fn cache_folders(config: &Config) -> Result<Vec<PathBuf>> {
    Lookup::new(config, b"", b"").folders_for_every_url("http.cacheDir", default_folder())
}

fn default_folder() -> Option<PathBuf> {
    Some(folders::cache()?.join("clones"))
}
