//! The entries of `http.cache`: what `status` shows and `clean` removes.

use crate::base::error::Result;
use crate::base::progress::size;
use crate::cache::CacheFolder;
use crate::settings::cache_folders;
use crate::settings::config::Config;

fn folders(config: &Config) -> Result<impl Iterator<Item = CacheFolder>> {
    Ok(cache_folders(config)?.into_iter().map(|path| CacheFolder { path }))
}

/// Lines to show, for the cache folders of every URL. There are none if nothing is cached.
pub fn describe(config: &Config) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for folder in folders(config)? {
        let entries = folder.list();
        let heading = format!("Cached in {} ('git https clean' removes these):", folder.path.display());
        lines.extend((!entries.is_empty()).then_some(heading));
        lines.extend(entries.iter().map(|entry| match entry.url() {
            Some(url) => {
                let hours = entry.time_since_use().as_secs() / 3600;
                format!("  {} of {url} ({}), last used {hours} hours ago", size(entry.size()), entry.shape)
            }
            None => format!("  {} that this version cannot read", size(entry.size())),
        }));
    }
    Ok(lines)
}

/// Returns a line for each entry, removed or not. A clone that is using one goes on.
pub fn remove(config: &Config) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for folder in folders(config)? {
        folder.clear_leftovers();
        for entry in folder.list() {
            let what = format!("{} ({})", entry.path.display(), size(entry.size()));
            lines.push(if entry.remove() {
                format!("Removed {what}")
            } else {
                format!("Left {what}, which is read-only")
            });
        }
    }
    Ok(lines)
}
