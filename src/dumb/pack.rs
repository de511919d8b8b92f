//! One whole pack from a dumb server: downloaded, verified in a scratch repository, then moved in.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::Stdio;

use super::store::{RemotePack, failure, lacks_checksum};
use crate::base::error::{Context, Error, Result};
use crate::base::spool::Spool;
use crate::git::repository::Repository;
use crate::http::{Client, Continuation, Purpose, Request};
use crate::os::files::{self, Readers};
use crate::os::locks::claim_file;
use crate::pack::index_file::PackIndex;

/// Returns the index that git made of the pack, which unlike the server's can be trusted.
/// A cut download stays in the object folder as a partial pack, which a later call continues.
pub async fn fetch(
    client: &Client,
    repository: &Repository,
    pack: &RemotePack,
    on_bytes: impl Fn(usize),
) -> Result<PackIndex> {
    let file_name = format!("pack/pack-{}.pack", pack.name);
    let request = Request::get(&pack.store, &format!("objects/{file_name}"), Purpose::Read)?;
    // The stock helper's name for it, so that either can continue the other's download.
    let partial_path = repository.objects.join(file_name + ".temp");
    let is_cut = |content: &Spool| lacks_checksum(content, repository.hash);
    loop {
        let (mut content, is_ours) = open_partial(&partial_path, repository)?;
        let was_begun = !content.is_empty();
        let download =
            client.download(&request, &mut content, Continuation::Verified(&is_cut), None, &on_bytes).await;
        content.spill();
        let is_worth_keeping = !content.is_empty() && content.check_disk().is_ok();
        let outcome = download.map(|()| install(repository, &content, client.settings.readers, was_begun));
        if is_ours && (outcome.is_ok() || !is_worth_keeping) {
            let _ = fs::remove_file(&partial_path);
        }
        match outcome.map_err(|error| failure(&pack.store, error))? {
            // The partial pack that was already here may be what is wrong.
            Err(_) if was_begun && !partial_path.exists() => {}
            installed => {
                return installed
                    .map_err(|error| error.reword(|why| format!("cannot use {}: {why}", request.url)));
            }
        }
    }
}

/// The download so far, and whether it is in the file at `path`: another run may be using that.
fn open_partial(path: &Path, repository: &Repository) -> Result<(Spool, bool)> {
    let opened = fs::create_dir_all(repository.objects.join("pack"))
        .and_then(|()| File::options().read(true).write(true).create(true).truncate(false).open(path));
    match opened {
        Ok(file) if claim_file(&file).is_ok() => Ok((Spool::over(file, path)?, true)),
        _ => Ok((Spool::in_folder(repository.objects.clone()), false)),
    }
}

fn install(repository: &Repository, content: &Spool, readers: Readers, is_quiet: bool) -> Result<PackIndex> {
    let scratch = repository.scratch(repository.hash)?;
    let stderr = if is_quiet { Stdio::null() } else { Stdio::inherit() };
    let index_path = scratch
        .index_pack(content.reader(), &[], stderr)
        .map_err(|_| Error::new("git index-pack refused it"))?;
    let index = PackIndex::open(&index_path, repository.hash)?;
    let move_in = |from: &Path| -> io::Result<()> {
        files::sync(from)?;
        let to = repository.objects.join("pack").join(from.file_name().unwrap_or_default());
        files::seal_for(readers, from)?;
        // Where a folder decides who may read, only the second call has an effect.
        fs::rename(from, &to).and_then(|()| files::seal_for(readers, &to))
    };
    // The index goes last, since it is what makes git see a pack.
    let parts = ["pack", "rev", "idx"].map(|extension| index_path.with_extension(extension));
    for path in parts.iter().filter(|path| path.exists()) {
        move_in(path).context("cannot move it into place")?;
    }
    Ok(index)
}
