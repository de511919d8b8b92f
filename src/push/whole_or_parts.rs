//! Chooses between one request and parts, and sees that no temporary ref outlives its use.

use std::io::Write;
use std::time::Duration;

use super::parts::Parts;
use super::refspecs::pinned;
use super::rounds::{Ending, Oversized, push_whole, statuses_without_sending};
use super::send_pack::Order;
use super::statuses;
use super::verdict::Verdict;
use crate::base::console;
use crate::base::ending::Reprieve;
use crate::base::error::{Error, Result};
use crate::base::progress::size;
use crate::fault::{Attempts, Fault, HttpResult};
use crate::git::command::{git_is_gone, write_to_git};
use crate::settings::push_parts::PartSize;
use crate::smart::{Advertisement, Listing, Remote, Service};

/// A part that had gone out whole when Ctrl-C came may take this long to show in the server's refs.
const TIME_TO_LAND: Duration = Duration::from_millis(500);

/// Writes each ref's status, and the blank line after them, to `to_git`.
pub async fn push(remote: &mut Remote, order: Order<'_>, to_git: &mut impl Write) -> Result<()> {
    let settings = remote.client.settings.push_parts.clone();
    if settings.size == PartSize::Off || order.flags.iter().any(|flag| flag == "--dry-run") {
        return push_whole(remote, order, PartSize::Off, false, to_git).await.map(drop);
    }
    let mut parts = Parts::new(settings.clone(), order.server)?;
    parts.leave_to(order.refspecs)?;
    let oversized = match push_whole(remote, order, settings.size, false, to_git).await? {
        Ending::TooLarge(oversized) => oversized,
        Ending::Reported { may_pass: true } => return Ok(()),
        Ending::Reported { .. } => {
            parts.remove(remote, false).await;
            return Ok(());
        }
    };
    if settings.size == PartSize::Auto {
        console::warning(format_args!(
            "the push did not pass whole; sending it in parts of {}",
            size(oversized.limit)
        ));
    }

    let reprieve = Reprieve::begin();
    let mut may_have_more = true;
    let pushing = async {
        match send_ahead(&mut parts, remote, &oversized, order.server).await {
            Ok(server) => {
                may_have_more = false;
                let refspecs = pinned(order.refspecs, &oversized.commands)?;
                let last = Order { server: &server, refspecs: &refspecs, is_first: false, ..order };
                push_whole(remote, last, PartSize::Off, oversized.is_in_doubt, to_git).await
            }
            // Ctrl-C has also reached the gits that we started.
            Err(_) if reprieve.is_running() => Err(Error::already_reported()),
            Err(fault) => reject_all(remote, order, &oversized, fault, to_git).await,
        }
    };
    let ending = tokio::select! {
        ending = Box::pin(pushing) => ending,
        () = reprieve.interruption() => {
            tokio::time::sleep(TIME_TO_LAND).await;
            Err(Error::already_reported())
        }
    };
    match ending {
        Ok(Ending::Reported { may_pass: true }) => parts.keep(remote),
        _ => parts.remove(remote, may_have_more).await,
    }
    ending.map(drop)
}

/// Sends the parts, and returns what to tell send-pack of the server. The refs stay as git saw them, so
/// that the server refuses to overwrite what has come since. A signed push needs a new nonce.
async fn send_ahead(
    parts: &mut Parts<'_>,
    remote: &mut Remote,
    push: &Oversized,
    server: &Advertisement,
) -> HttpResult<Advertisement> {
    let commits = parts.send_ahead(remote, &push.commands, push.limit).await?;
    match remote.try_discover(Service::ReceivePack, server.version, &mut Attempts::new()).await?.listing {
        Listing::Smart(later) => Ok(server.with_haves(&commits, &later)?),
        Listing::Dumb(_) => Err(Error::new("the server no longer lists its refs").into()),
    }
}

async fn reject_all(
    remote: &Remote,
    order: Order<'_>,
    push: &Oversized,
    fault: Fault,
    to_git: &mut impl Write,
) -> Result<Ending> {
    let commands = &push.commands;
    let may_pass = fault.is_passing();
    fault.into_error().leaving_last_word_to_git().report();
    let lines = statuses_without_sending(remote, order, commands).await?;
    let mut verdict = Verdict::Rejected("its parts could not be sent".into());
    if push.is_in_doubt {
        console::hint("the first try, with the whole push, may yet take effect; run 'git ls-remote' to see");
        verdict = Verdict::Unknown;
    }
    let verdicts = commands.updates.iter().map(|update| (&update.name[..], Some(&verdict))).collect();
    statuses::write(&lines, verdicts, to_git).map_err(git_is_gone)?;
    write_to_git(to_git, b"\n").map(|()| Ending::Reported { may_pass })
}
