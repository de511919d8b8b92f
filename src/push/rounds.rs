//! A push in one request: one round of send-pack, and another for any refs whose rejection will pass.

use std::collections::HashSet;
use std::io::Write;

use bstr::ByteSlice;

use super::commands::Commands;
use super::delivery::{Delivery, Outcome};
use super::parts::CUTS_BEFORE_SHRINKING;
use super::refspecs::select;
use super::send_pack::{Order, SendPack, Statuses, Written};
use super::statuses::{self, Verdicts};
use super::verdict::Verdict;
use crate::base::console;
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::fault::{Attempts, Fault, Words};
use crate::git::command::{git_is_gone, write_to_git};
use crate::settings::RetryOn;
use crate::settings::push_parts::{PartSize, SMALLEST_PART};
use crate::smart::Remote;

/// How a push ended, short of an error.
pub enum Ending {
    /// Git has each ref's status. `may_pass` says that the push failed of something that may pass.
    Reported { may_pass: bool },
    /// No ref has moved so far, and git has been told nothing.
    TooLarge(Oversized),
}

pub struct Oversized {
    pub commands: Commands,
    /// Requests of this size may do.
    pub limit: u64,
    /// Whether the request was cut after its last byte, so that the server may yet act on it.
    pub is_in_doubt: bool,
}

/// Writes each ref's status, and the blank line after them, to `to_git`, unless `size` calls for parts.
pub async fn push_whole(
    remote: &mut Remote,
    order: Order<'_>,
    size: PartSize,
    follows_doubt: bool,
    to_git: &mut impl Write,
) -> Result<Ending> {
    let mut attempts = Attempts::new();
    let mut left: Option<Spool> = None;
    loop {
        let order = Order { refspecs: left.as_ref().unwrap_or(order.refspecs), ..order };
        let limit = if let (PartSize::AtMost(limit), None) = (size, &left) { Some(limit) } else { None };
        let mut send_pack = SendPack::start(remote, order)?;
        let (commands, upload) = match send_pack.read_request(remote, limit).await? {
            Written::Request(commands, upload) => (commands, upload),
            Written::TooLarge(commands) => {
                return Ok(Ending::TooLarge(Oversized {
                    commands,
                    limit: limit.unwrap_or_default(),
                    is_in_doubt: false,
                }));
            }
            Written::Nothing => {
                let Statuses { lines, exit } = send_pack.finish()?;
                let has_failure = statuses::write(&lines, Verdicts::new(), to_git).map_err(git_is_gone)?;
                // Given a blank line and no failed ref, git would say "Everything up-to-date".
                if exit.is_ok() || has_failure {
                    write_to_git(to_git, b"\n")?;
                }
                return exit.map(|()| Ending::Reported { may_pass: false });
            }
        };

        let is_tiny = upload.length().is_some_and(|length| length <= SMALLEST_PART);
        let may_shrink = size == PartSize::Auto && left.is_none() && !is_tiny;
        if may_shrink {
            attempts = Attempts::taking_cuts(CUTS_BEFORE_SHRINKING);
        }
        let version = order.server.version;
        let delivery = Delivery {
            remote,
            version,
            commands: &commands,
            upload: upload.clone(),
            attempts: &mut attempts,
            follows_doubt,
        };
        let outcome = delivery.run(Some(&mut send_pack.input)).await;
        if let (Err(fault), None, None, true) = (&outcome.ending, &outcome.inquiry, &left, order.is_first) {
            // Nothing has been processed, and git has been told nothing.
            let error = fault.clone().into_error();
            if remote.will_hand_over(&error) {
                return Err(error);
            }
        }
        let tried = upload.length().unwrap_or(outcome.sent);
        if may_shrink && outcome.calls_for_less() {
            return Ok(Ending::TooLarge(Oversized {
                commands,
                limit: (tried / 2).max(SMALLEST_PART),
                is_in_doubt: outcome.inquiry.is_some(),
            }));
        }
        let lines = if upload.is_produced() {
            send_pack.answer(&commands, outcome.ending.as_ref().ok()).await.map(|statuses| statuses.lines)
        } else {
            // Waiting for the rest of a pack that nobody wants could take minutes.
            drop(send_pack);
            if let Some(why) = outcome.ending.as_ref().ok().and_then(|report| report.unpack_error.as_ref()) {
                console::labelled("error", format_args!("remote unpack failed: {why}"));
            }
            statuses_without_sending(remote, order, &commands).await
        };
        outcome.explain(&commands);

        let mut again = HashSet::new();
        if let Some((fault, names)) =
            passing_rejections(&commands, &outcome, &remote.client.settings.retry_on)
        {
            match remote.client.recover(&mut attempts, fault).await {
                Ok(()) => again = names,
                Err(fault) => fault.into_error().hints().iter().for_each(console::hint),
            }
        }
        let names = commands.updates.iter().map(|update| &update.name[..]);
        let verdicts = names.zip(&outcome.verdicts);
        let verdicts =
            verdicts.map(|(name, verdict)| (name, (!again.contains(name)).then_some(verdict))).collect();
        // The verdicts hold whatever has become of send-pack.
        let lines_or_none = lines.as_ref().ok();
        statuses::write(lines_or_none.unwrap_or(&Spool::new()), verdicts, to_git).map_err(git_is_gone)?;
        if again.is_empty() || lines.is_err() {
            write_to_git(to_git, b"\n")?;
            let has_failed = outcome.verdicts.iter().any(|verdict| *verdict != Verdict::Pushed);
            let may_pass = has_failed && outcome.ending.as_ref().is_err_and(Fault::is_passing);
            return lines.map(|_| Ending::Reported { may_pass });
        }
        left = Some(select(order.refspecs, |name| again.contains(name))?);
    }
}

/// Does for a send-pack that was stopped what it would have done at its end.
pub async fn statuses_without_sending(
    remote: &Remote,
    order: Order<'_>,
    commands: &Commands,
) -> Result<Spool> {
    let sent: HashSet<&[u8]> = commands.updates.iter().map(|update| &update.name[..]).collect();
    let unsent = select(order.refspecs, |name| !sent.contains(name))?;
    if unsent.is_empty() {
        return Ok(unsent);
    }
    Ok(SendPack::rehearse(remote, Order { refspecs: &unsent, ..order }).await?.lines)
}

/// The refs that the server's report rejects in words that `http.retryOn` names.
fn passing_rejections<'a>(
    commands: &'a Commands,
    outcome: &Outcome,
    retry_on: &RetryOn,
) -> Option<(Fault, HashSet<&'a [u8]>)> {
    let report = outcome.ending.as_ref().ok()?;
    let mut rejected = Vec::new();
    for (update, verdict) in commands.updates.iter().zip(&outcome.verdicts) {
        if let Verdict::Rejected(why) = verdict {
            rejected.push((&update.name[..], why));
        }
    }
    let named = rejected.iter().find(|(_, why)| retry_on.has_text_in(why)).map(|(_, why)| why.as_bytes());
    let in_messages = || report.messages.lines().find(|line| retry_on.has_text_in(line));
    let fault = Fault::said(Words::Passing, named.or_else(in_messages)?);
    // A message does not say which ref it is about, and an atomic push goes whole.
    if named.is_some() && !commands.is_atomic {
        rejected.retain(|(_, why)| retry_on.has_text_in(why));
    }
    (!rejected.is_empty()).then(|| (fault, rejected.into_iter().map(|(name, _)| name).collect()))
}
