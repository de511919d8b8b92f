//! Pushing to a dumb server, which `git http-push` does with its own HTTP client.

use std::io::Write;

use super::options::Options;
use crate::base::error::{Error, Result, fail};
use crate::git::command::{Child, git, git_is_gone, write_to_git};
use crate::git::credential::lend_login;
use crate::os::text;
use crate::smart::Remote;

/// Blocks until http-push ends, and gives git its statuses. It may prompt for a password, which it lends to that child.
pub fn push(remote: &Remote, options: &Options, refspecs: &[Vec<u8>], to_git: &mut impl Write) -> Result<()> {
    if refspecs.iter().any(|refspec| refspec.starts_with(b"-")) {
        fail!("refusing to push a ref whose name begins with '-' over WebDAV");
    }
    if remote.client.logins.is_downgrade(&remote.url.origin()) {
        fail!("refusing a WebDAV push to {}, since the remote is https; correct the redirect", remote.url);
    }
    let mut command = git(["http-push", "--helper-status"]);
    if options.is_on("dry-run") {
        command.arg("--dry-run");
    }
    if options.verbosity > 1 {
        command.arg("--verbose");
    }
    let mut url = remote.url.as_written().to_owned();
    if let Some(login) = remote.client.logins.at(&remote.url).password_login(Some(&remote.url))? {
        // http-push answers no challenge, and looks for a password only if its URL names some user.
        url = url.replacen("://", "://git@", 1);
        lend_login(&mut command, &remote.url, &login);
    }
    command.arg(url).args(refspecs.iter().map(|refspec| text::from_git(refspec)));

    remote.client.settings.quota.warn_of_bypass("a WebDAV push");
    let mut child = Child::start(&mut command)?;
    let (_, mut statuses) = child.pipes()?;
    std::io::copy(&mut statuses, to_git).map_err(git_is_gone)?;
    child.finish().map_err(|_| Error::new("git-http-push failed"))?;
    write_to_git(to_git, b"\n")
}
