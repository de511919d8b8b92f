//! The partial packs that are kept for a later run: what `status` shows and `clean` removes.

use std::path::PathBuf;

use crate::base::error::Result;
use crate::base::progress::size;
use crate::resume::partial_folder::{RETENTION, url_of};
use crate::settings::config::Config;
use crate::settings::resume_folders;
use crate::store::{Store, StoredFile};

fn files(config: &Config) -> Result<Vec<(PathBuf, Vec<StoredFile>)>> {
    let listed = resume_folders(config)?
        .into_iter()
        .map(|folder| (folder.clone(), Store::new(folder, &RETENTION).list()));
    Ok(listed.filter(|(_, files)| !files.is_empty()).collect())
}

/// Lines to show, for the resume folders of every URL. There are none if nothing is kept.
pub fn describe(config: &Config) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (folder, files) in files(config)? {
        lines
            .push(format!("Kept in {} for a later run ('git https clean' removes these):", folder.display()));
        for file in files {
            let url = url_of(&file.path).unwrap_or("a part that this version cannot read".into());
            lines.push(format!("  {} of {url}, {} hours old", size(file.size), file.age.as_secs() / 3600));
        }
    }
    Ok(lines)
}

/// Leaves those that a running fetch holds. Returns a line for each file, removed or not.
pub fn remove(config: &Config) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for file in files(config)?.into_iter().flat_map(|(_, files)| files) {
        let what = format!("{} ({})", file.path.display(), size(file.size));
        lines.push(if file.remove() {
            format!("Removed {what}")
        } else {
            format!("Left {what}, which is in use or read-only")
        });
    }
    Ok(lines)
}
