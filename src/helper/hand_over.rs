//! Leaves the rest of a conversation to git's own helper.
//!
//! Git has had its answers up to the pending command, so the stock helper is told the options again
//! and then that command. From there on, both directions are only relayed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use super::conversation::Conversation;
use super::relisting::refusal_if_moved;
use crate::base::error::{Context, Error, Result, fail};
use crate::base::shutdown::{self, Watched};
use crate::base::spool::Spool;
use crate::base::tally::{self, FailureClass};
use crate::base::{console, deadline};
use crate::git::credential::{has_passphrase_for, lend_typed_passwords};
use crate::git::pktline::{Packet, PacketReader, RESPONSE_END};
use crate::git::stock_helper::StockHelper;
use crate::os::pipes;
use crate::os::signals::Signal;
use crate::settings::Settings;
use crate::trace::trace2;

const LOST: &str = "cannot pass the command to git's own helper";

/// Returns the stock helper's exit code. `settings` are ours, if we got as far as using them.
/// Blocks until that helper ends, and lends it the passwords of this run. If a signal ends it, we die of the same.
pub fn hand_over(
    stock_helper: &StockHelper,
    reason: &str,
    mut git: Conversation,
    settings: Option<&Settings>,
) -> Result<u8> {
    shutdown::begin_finishing();
    trace2::data("http/stock-helper", reason);
    tally::note_failure(FailureClass::HandedOver.permanent(), None, Some(reason.to_owned()));
    if git.options.verbosity > 0 {
        console::warning(format_args!("handing over to git's own HTTP helper: {reason}"));
    }
    // Any push of ours has had no effect.
    tally::update(|tally| tally.has_unsettled_push = git.listed_for_push.is_some());
    let mut command = stock_helper.command();
    command.args(std::env::args_os().skip(1)).envs(trace2::child_environment());
    lend_secrets(&mut command, settings);
    let (mut child, _watched) = Watched::spawn_delegate(command.stdin(Stdio::piped()).stdout(Stdio::piped()))
        .map_err(|cause| Error::of_start(&format!("'{}'", stock_helper.path.display()), &cause))?;
    let Some((mut input, output)) = pipes::of_child(&mut child) else {
        fail!("{LOST}");
    };
    let mut output = BufReader::with_capacity(128 << 10, output);

    match catch_up(&mut git, &mut input, &mut output) {
        Ok(unanswered) => relay(git, unanswered, input, output)?,
        // It has ended, and said why.
        Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::UnexpectedEof) => {
            drop(input)
        }
        Err(error) => return Err(error).context(LOST),
    }
    let status = child.wait().context("cannot wait for git's own helper")?;
    match Signal::behind(status) {
        None => Ok(status.code().and_then(|code| code.try_into().ok()).unwrap_or(128)),
        Some(_) if deadline::check().is_err() => {
            let error = deadline::abandoned();
            error.classification().into_iter().for_each(tally::overrule);
            Err(error)
        }
        signal => shutdown::end_now(signal),
    }
}

fn lend_secrets(command: &mut Command, settings: Option<&Settings>) {
    lend_typed_passwords(command);
    let Some(settings) = settings else {
        return;
    };
    // Without these, the stock helper leaves it to its TLS library to ask on the terminal.
    for (tls, prefix) in [(&settings.tls, "GIT_SSL"), (&settings.proxy.tls, "GIT_PROXY_SSL")] {
        if tls.certificate.as_deref().is_some_and(has_passphrase_for) {
            command.env(format!("{prefix}_CERT_PASSWORD_PROTECTED"), "1");
        }
    }
}

/// Repeats what git has had its answers to. Returns what git still awaits an answer to.
fn catch_up(git: &mut Conversation, input: &mut File, output: &mut BufReader<File>) -> io::Result<Spool> {
    let mut read_answer = || {
        let mut answer = Vec::new();
        match output.read_until(b'\n', &mut answer)? {
            0 => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            _ => Ok(answer),
        }
    };
    for line in &git.option_lines {
        input.write_all(&[line, &b"\n"[..]].concat())?;
        read_answer()?;
    }
    let command = std::mem::replace(&mut git.pending, Spool::new());
    if let Some(listed) = git.listed_for_push.take() {
        // The stock helper pushes against the list that it has last given, and so this is the one to check.
        input.write_all(b"list for-push\n")?;
        let relisted =
            std::iter::repeat_with(read_answer).take_while(|line| !matches!(line.as_deref(), Ok(b"\n")));
        let Some(refusal) = refusal_if_moved(&command, &listed, relisted)? else {
            return Ok(command);
        };
        tally::update(|tally| tally.has_unsettled_push = false);
        git.to_git.write_all(&refusal).and_then(|()| git.to_git.flush())?;
        return Ok(Spool::new());
    }
    let Some(request) = git.pending_request.take() else {
        return Ok(command);
    };

    let mut line = Vec::new();
    io::copy(&mut command.reader(), &mut line)?;
    input.write_all(&line)?;
    if read_answer()? != b"\n" {
        return Err(io::Error::other("the server does not speak protocol v2 to it"));
    }
    // Nothing follows the capabilities until a request is sent, so reading ahead loses nothing.
    let mut capabilities = PacketReader::new(output);
    let mut is_listing = line.ends_with(b"git-upload-pack\n");
    while is_listing {
        let next = capabilities.next().map_err(|error| io::Error::other(error.to_string()))?;
        is_listing = next.ok_or(io::ErrorKind::UnexpectedEof)?.0 != Packet::Flush;
    }
    Ok(request)
}

/// Returns once the stock helper has no more to say, or git no longer listens.
fn relay(git: Conversation, unanswered: Spool, mut input: File, mut output: BufReader<File>) -> Result<()> {
    let Conversation { from_git, mut to_git, .. } = git;
    drop(from_git);
    let feeder = std::thread::Builder::new().spawn(move || {
        io::copy(&mut unanswered.reader(), &mut input)?;
        copy_promptly(&mut io::stdin().lock(), &mut input, |bytes| {
            deadline::set_idle(false);
            tally::update(|tally| tally.has_unsettled_push |= tally.is_push && bytes.starts_with(b"push "));
        })
    });
    feeder.map_err(|cause| Error::of_start("a thread", &cause))?;
    // Either end that fails here says so itself.
    let _ = copy_promptly(&mut output, &mut to_git, |bytes| {
        let ends_answer = bytes == b"\n" || bytes.ends_with(b"\n\n") || bytes.ends_with(RESPONSE_END);
        deadline::set_idle(ends_answer);
        tally::update(|tally| tally.has_unsettled_push &= !ends_answer);
    });
    Ok(())
}

/// Each side waits for the other's answer, so nothing may stay in a buffer. `note` sees each piece before it goes.
fn copy_promptly(from: &mut impl BufRead, to: &mut impl Write, note: impl Fn(&[u8])) -> io::Result<()> {
    loop {
        let bytes = match from.fill_buf() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Ok([]) => return Ok(()),
            bytes => bytes?,
        };
        note(bytes);
        to.write_all(bytes)?;
        to.flush()?;
        let count = bytes.len();
        from.consume(count);
    }
}
