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
    /// `None` if it is off, or if none is named and there is no place for a cache.
    pub folder: Option<PathBuf>,
    /// `u64::MAX` if there is no limit.
    pub most_bytes: u64,
    /// Whether git has been told to check each object that it fetches. It is only known with the cache on.
    pub git_checks_objects: bool,
}

impl CacheSettings {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let folder = lookup.config("http.cacheDir");
        let has_folder = folder.as_ref().is_none_or(|value| value.switch() != Some(false));
        let is_on = lookup.boolean("http.cache")?.unwrap_or(false) && has_folder;
        let named_folder = folder.filter(|value| value.switch().is_none()).map(|value| value.path());
        let most_bytes = match lookup.config("http.cacheSize").filter(|value| value.switch() != Some(true)) {
            None => DEFAULT_SIZE,
            Some(value) if value.switch() == Some(false) => u64::MAX,
            Some(value) => value.size()?,
        };
        // Git itself complains of a bad value.
        let flag = |key: &str| lookup.boolean(key).unwrap_or(Some(true));
        Ok(Self {
            is_on,
            folder: named_folder.transpose()?.flatten().or_else(default_folder).filter(|_| has_folder),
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
