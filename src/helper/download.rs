//! The `get` command, with which git downloads a bundle.

use std::path::PathBuf;

use crate::base::error::{Context, Result};
use crate::base::progress::Meter;
use crate::base::shutdown::TemporaryPath;
use crate::base::spool::Spool;
use crate::base::url::Url;
use crate::http::{Client, Continuation, Purpose, Request};
use crate::os::files::Access;
use crate::os::text;

/// Nothing appears at `path` until the file is whole.
/// A login in `url` is dropped. Answering git is left to the caller.
pub async fn get(client: &Client, url: &[u8], path: &[u8], shows_progress: bool) -> Result<()> {
    let (url, _) = Url::parse(url)?;
    let path = &PathBuf::from(text::from_git(path));
    let cannot_write = format!("cannot write '{}'", path.display());
    let (temporary, file) =
        TemporaryPath::file(path.parent().unwrap_or(path), "tmp_download_", Access::Usual)
            .context(&cannot_write)?;
    let mut content = Spool::over(file, temporary.path())?;

    let mut meter = Meter::new("Downloading bundle", shows_progress);
    let request = Request::get(&url, "", Purpose::Initial)?;
    let outcome = client
        .download(&request, &mut content, Continuation::IfUnchanged, None, |count| meter.add_bytes(count))
        .await;
    outcome.map_err(|error| {
        error.into_error().reword(|why| format!("failed to download file at URL '{url}': {why}"))
    })?;
    meter.finish();
    content.spill();
    content.check_disk()?;
    temporary.rename_to(path).context(cannot_write)
}
