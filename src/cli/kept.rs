//! The parts of cut packs that are kept for a later run: what `status` shows and `clean` removes.

use std::path::PathBuf;

use crate::base::error::Result;
use crate::base::progress::size;
use crate::resume::partial_folder::{self, Listed};
use crate::settings::config::Config;
use crate::settings::resume_folders;

fn parts(config: &Config) -> Result<Vec<(PathBuf, Vec<Listed>)>> {
    let listed =
        resume_folders(config)?.into_iter().map(|folder| (folder.clone(), partial_folder::list(&folder)));
    Ok(listed.filter(|(_, parts)| !parts.is_empty()).collect())
}

pub fn describe(config: &Config) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (folder, parts) in parts(config)? {
        lines
            .push(format!("Kept in {} for a later run ('git https clean' removes these):", folder.display()));
        for part in parts {
            let url = part.url().unwrap_or("a part that this version cannot read".into());
            lines.push(format!("  {} of {url}, {} hours old", size(part.size), part.age.as_secs() / 3600));
        }
    }
    Ok(lines)
}

pub fn remove(config: &Config) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for part in parts(config)?.into_iter().flat_map(|(_, parts)| parts) {
        let what = format!("{} ({})", part.path.display(), size(part.size));
        lines.push(if part.remove() {
            format!("Removed {what}")
        } else {
            format!("Left {what}, which is in use or read-only")
        });
    }
    Ok(lines)
}
