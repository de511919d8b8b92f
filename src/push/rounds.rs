//! A push from start to end: one round of send-pack, and another for any refs whose rejection is transient.

use std::collections::HashSet;
use std::io::Write;

use bstr::ByteSlice;

use super::commands::{Commands, Update};
use super::delivery::Delivery;
use super::outcome::Conclusion;
use super::parts::{Division, TemporaryRefs, first_attempts};
use super::refspecs::select;
use super::send_pack::{PushRequest, SendPack, Statuses, Written};
use super::statuses::{self, Verdicts};
use super::verdict::Verdict;
use crate::base::console;
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::base::tally::{self, FailureClass};
use crate::fault::{Attempts, Fault, ServerError};
use crate::git::command::{git_is_gone, write_to_git};
use crate::settings::RetryOn;
use crate::settings::push_parts::PartSize;
use crate::smart::Remote;

struct Rounds<'a, W> {
    remote: &'a mut Remote,
    temporary: TemporaryRefs,
    to_git: &'a mut W,
    size: PartSize,
    /// Shared by all rounds, so that there is one budget.
    attempts: Option<Attempts>,
    /// The updates of all rounds so far.
    updates: Vec<Update>,
    /// Whether a later push may yet need the parts.
    is_unfinished: bool,
}

/// Writes each ref's status, and the blank line after them, to `to_git`. After an error that the stock
/// helper is to take over from, the server has acted on nothing of the user's, and git has been told nothing.
/// A rejected ref is no error. At the end, the `temporary` refs are removed or kept for a later run.
pub async fn push(
    remote: &mut Remote,
    push_request: PushRequest<'_>,
    mut temporary: TemporaryRefs,
    to_git: &mut impl Write,
) -> Result<()> {
    let is_dry_run = push_request.flags.iter().any(|flag| flag == "--dry-run");
    let size = if is_dry_run { PartSize::Off } else { remote.client.settings.push_parts.size };
    let visible = temporary.hide_from_send_pack(push_request)?;
    let push_request =
        PushRequest { server: visible.as_ref().unwrap_or(push_request.server), ..push_request };
    let mut rounds =
        Rounds { remote, temporary, to_git, size, attempts: None, updates: Vec::new(), is_unfinished: false };

    let mut left = rounds.run(push_request).await;
    while let Ok(Some(refspecs)) = &left {
        left = rounds.run(PushRequest { refspecs, ..push_request }).await;
    }
    let Rounds { remote, mut temporary, updates, is_unfinished, .. } = rounds;
    match &left {
        _ if is_dry_run => {}
        _ if is_unfinished => temporary.keep(remote),
        Ok(_) => temporary.remove_those_done_with(remote, push_request.server, &updates).await,
        Err(_) => temporary.remove_those_in_use(remote, push_request.server).await,
    }
    left.map(drop)
}

impl<W: Write> Rounds<'_, W> {
    /// Returns the refspecs for another round, if there is to be one.
    async fn run(&mut self, push_request: PushRequest<'_>) -> Result<Option<Spool>> {
        let is_first = self.updates.is_empty();
        let mut send_pack = SendPack::start(self.remote, push_request)?;
        let written = send_pack.read_request(self.remote, self.size).await?;
        let Some((commands, conclusion, is_read)) =
            self.transfer(push_request, written, &mut send_pack).await?
        else {
            return self.report_unsent(send_pack).map(|()| None);
        };
        if let Some(error) = conclusion.fault_before_any_effect().map(|fault| fault.clone().into_error())
            && is_first
            && self.remote.will_hand_over(&error)
        {
            return Err(error);
        }
        self.updates.extend_from_slice(&commands.updates);
        let judged = commands.updates.iter().zip(&conclusion.verdicts);
        let pushed = judged.filter(|(_, verdict)| **verdict == Verdict::Pushed);
        self.temporary.note_landed(pushed.map(|(update, _)| update.new));
        self.is_unfinished |= conclusion.is_unfinished();

        let reports = conclusion.reports();
        let lines = if is_read {
            send_pack.answer(&commands, &reports).await.map(|statuses| statuses.lines)
        } else {
            // Waiting for the rest of a pack that nobody wants could take minutes.
            drop(send_pack);
            if let Some(why) = reports.iter().find_map(|report| report.unpack_error.as_ref()) {
                console::labelled("error", format_args!("remote unpack failed: {why}"));
            }
            statuses_without_sending(self.remote, push_request, &commands).await
        };
        conclusion.explain(self.size);

        let again = self.refs_to_push_again(&commands, &conclusion).await;
        let names = commands.updates.iter().map(|update| &update.name[..]);
        let verdicts = names.zip(&conclusion.verdicts);
        let verdicts =
            verdicts.map(|(name, verdict)| (name, (!again.contains(name)).then_some(verdict))).collect();
        // The verdicts hold whatever has become of send-pack.
        statuses::write(lines.as_ref().unwrap_or(&Spool::new()), verdicts, self.to_git)
            .map_err(git_is_gone)?;
        if again.is_empty() || lines.is_err() {
            write_to_git(self.to_git, b"\n")?;
            return lines.map(|_| None);
        }
        select(push_request.refspecs, |name| again.contains(name)).map(Some)
    }

    /// Sends the request whole, or divides it. Also says whether send-pack has written all of it.
    async fn transfer(
        &mut self,
        push_request: PushRequest<'_>,
        written: Written,
        send_pack: &mut SendPack,
    ) -> Result<Option<(Commands, Conclusion, bool)>> {
        let (commands, request, whole) = match written {
            Written::Nothing => return Ok(None),
            Written::TooLarge(commands, request) => (commands, request, None),
            Written::Request(commands, upload) => {
                let may_shrink = self.size == PartSize::Auto;
                let delivery = Delivery {
                    remote: self.remote,
                    version: push_request.server.version,
                    commands: &commands,
                    upload: upload.clone(),
                    attempts: self
                        .attempts
                        .get_or_insert_with(|| first_attempts(may_shrink, upload.length())),
                    doubt: None,
                    may_shrink,
                };
                let outcome = delivery.run(Some(&mut send_pack.input)).await;
                let tried = upload.length().filter(|_| !upload.is_tentative()).unwrap_or(outcome.sent);
                let request = match may_shrink && Division::may_help(self.remote, &outcome) {
                    true => upload.take_whole().await.inspect_err(|error| console::warning(error)).ok(),
                    false => None,
                };
                let Some(request) = request else {
                    return Ok(Some((commands, Conclusion::of(outcome), upload.is_produced())));
                };
                (commands, request, Some((outcome, tried)))
            }
        };
        let division = Division::new(self.remote, push_request, &mut self.temporary, &commands, request)?;
        let conclusion = Box::pin(division.run(whole, &mut send_pack.input)).await;
        Ok(Some((commands, conclusion, true)))
    }

    /// For a send-pack that has found nothing to send.
    fn report_unsent(&mut self, send_pack: SendPack) -> Result<()> {
        let Statuses { lines, exit } = send_pack.finish()?;
        let has_failure = statuses::write(&lines, Verdicts::new(), self.to_git).map_err(git_is_gone)?;
        // Given a blank line and no failed ref, git would say "Everything up-to-date".
        if exit.is_ok() || has_failure {
            write_to_git(self.to_git, b"\n")?;
        }
        exit
    }

    /// Also waits until they may go.
    async fn refs_to_push_again<'a>(
        &mut self,
        commands: &'a Commands,
        conclusion: &Conclusion,
    ) -> HashSet<&'a [u8]> {
        let client = &self.remote.client;
        let Some((fault, names)) = transient_rejections(commands, conclusion, &client.settings.retry_on)
        else {
            return HashSet::new();
        };
        match client.recover(self.attempts.get_or_insert_with(Attempts::new), fault).await {
            Ok(()) => names,
            Err(fault) => {
                let class =
                    if fault.is_out_of_time() { FailureClass::Deadline } else { FailureClass::Rejected };
                fault.into_error().report_beside_git();
                tally::overrule(class.retryable());
                HashSet::new()
            }
        }
    }
}

/// Does for a send-pack that was stopped what it would have done at its end.
async fn statuses_without_sending(
    remote: &Remote,
    push_request: PushRequest<'_>,
    commands: &Commands,
) -> Result<Spool> {
    let sent: HashSet<&[u8]> = commands.updates.iter().map(|update| &update.name[..]).collect();
    let unsent = select(push_request.refspecs, |name| !sent.contains(name))?;
    if unsent.is_empty() {
        return Ok(unsent);
    }
    Ok(SendPack::dry_run(remote, PushRequest { refspecs: &unsent, ..push_request }).await?.lines)
}

/// The refs that the server's reports reject in words that `http.retryOn` names.
fn transient_rejections<'a>(
    commands: &'a Commands,
    conclusion: &Conclusion,
    retry_on: &RetryOn,
) -> Option<(Fault, HashSet<&'a [u8]>)> {
    let reports = Some(conclusion.reports()).filter(|reports| !reports.is_empty())?;
    let mut rejected = Vec::new();
    for (update, verdict) in commands.updates.iter().zip(&conclusion.verdicts) {
        if let Verdict::Rejected(why) = verdict {
            rejected.push((&update.name[..], why));
        }
    }
    let named = rejected.iter().find(|(_, why)| retry_on.has_text_in(why)).map(|(_, why)| why.as_bytes());
    let in_messages =
        || reports.iter().flat_map(|report| report.messages.lines()).find(|line| retry_on.has_text_in(line));
    let fault = Fault::said(ServerError::Busy, named.or_else(in_messages)?);
    // A message does not say which ref it is about, and an atomic push goes whole.
    if named.is_some() && !commands.is_atomic {
        rejected.retain(|(_, why)| retry_on.has_text_in(why));
    }
    (!rejected.is_empty()).then(|| (fault, rejected.into_iter().map(|(name, _)| name).collect()))
}
