//! The `git-remote-https` program: start-up, the conversation with git, and the exit code.

pub mod command;
mod conversation;
mod download;
mod hand_over;
pub mod options;
mod relisting;
mod session;
mod webdav;

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Instant;

use crate::base::error::{Error, Result};
use crate::base::url::{Url, UrlParts};
use crate::base::{VERSION, block_on, console, deadline, shutdown};
use crate::git::credential::Prompt;
use crate::git::lineage;
use crate::http::Client;
use crate::persist::keeper;
use crate::persist::place::KEEPER_FLAG;
use crate::settings::config::{PendingConfig, remote_url};
use crate::settings::{HandOver, RunSettings, Settings};
use crate::trace::{curl, result_log, trace2};
use conversation::Conversation;
use hand_over::hand_over;
use session::Session;

const USAGE: &str = "\
usage: git-remote-https <remote> [<url>]

Git starts this program for https:// and http:// remotes, and talks to it on
stdin and stdout. To switch it on or to check a connection, see 'git https help'.";

/// Also runs the keeper, if the arguments ask for that. A conversation with git ends the process and never returns.
pub fn main() -> ExitCode {
    let started = Instant::now();
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let (remote, url) = match &arguments[..] {
        [flag] if flag == "--version" || flag == "-V" => {
            return console::answer(format_args!("git-remote-https {VERSION}"));
        }
        [flag] if flag == "--help" || flag == "-h" => return console::answer(USAGE),
        [flag, socket] if flag == KEEPER_FLAG => return keeper::main(socket.as_ref()),
        [remote, rest @ ..] => (remote, rest.first()),
        [] => {
            console::line(USAGE.lines().next().unwrap_or_default());
            return ExitCode::FAILURE;
        }
    };
    let (remote, url) = (remote.clone(), url.cloned());
    let Err(error) = shutdown::supervise(move || {
        let outcome = run(started, &remote, url.as_ref());
        shutdown::begin_finishing();
        let code = outcome.unwrap_or_else(|error| {
            let error = deadline::blame(error);
            trace2::error(&error);
            error.report();
            128
        });
        deadline::kill_stragglers();
        result_log::finish();
        trace2::exit(code);
        code
    });
    Error::of_start("a thread", &error).report();
    ExitCode::from(128)
}

fn is_http(url: &[u8]) -> bool {
    UrlParts::split(url)
        .is_some_and(|parts| matches!(&parts.scheme.to_ascii_lowercase()[..], b"http" | b"https"))
}

fn run(started: Instant, remote: &OsString, url: Option<&OsString>) -> Result<u8> {
    let config = PendingConfig::start()?;
    let written = match url {
        Some(url) => url.as_encoded_bytes().to_vec(),
        // Git starts us so for a bundle, whose URL it then names again without any `insteadOf`.
        None => Some(remote_url(remote)?)
            .filter(|rewritten| is_http(rewritten) || !is_http(remote.as_encoded_bytes()))
            .unwrap_or_else(|| remote.as_encoded_bytes().to_vec()),
    };
    let mut git = Conversation::new()?;
    let config = config.finish()?;
    trace2::start(started, &config.git_version, |name| config.trace2(name));
    curl::info(format_args!("git-remote-https {VERSION}"));

    let RunSettings { result_log: log, deadline: limit, quota } = RunSettings::for_url(&config, &written);
    let log = log.inspect_err(|error| console::warning(format_args!("ignoring http.resultLog: {error}")));
    result_log::start(started, &written, log.unwrap_or_default());
    if let Some(limit) = limit? {
        let spent =
            lineage::time_since_first_helper(started.elapsed()).unwrap_or_default().max(started.elapsed());
        deadline::start(limit, spent).map_err(|cause| Error::of_start("a thread", &cause))?;
    }

    let policy = HandOver::for_url(&config, &written)?;
    let mut settings_used = None;
    let outcome = block_on(async {
        if policy == HandOver::Always {
            return Err(Error::new("http.stockHelper is 'always'").stock_only());
        }
        let (url, login) = Url::parse_typed(&written)?;
        let settings = Settings::resolve(&config, remote.as_encoded_bytes(), &written)?;
        let client = Client::new(settings, &url, login, Prompt::Allowed)?;
        settings_used = Some(client.settings.clone());
        Session::new(client, url.with_trailing_slash()?, &mut git).serve().await
    });
    let Err(error) = outcome else {
        return outcome;
    };

    let scheme = if written.to_ascii_lowercase().starts_with(b"http:") { "http" } else { "https" };
    let Some(stock_helper) = policy.stock_helper_after(&error, scheme) else {
        if policy == HandOver::Always {
            let error = Error::new("http.stockHelper is 'always', but git's own HTTP helper was not found");
            return Err(error.hint("install git's HTTP support, or set http.stockHelper=auto"));
        }
        return Err(error);
    };
    // Only git's options say whether to be quiet.
    if git.pending.is_empty() && git.next_command()?.is_none() {
        return Ok(1);
    }
    quota?.warn_of_bypass("git's own HTTP helper");
    hand_over(&stock_helper, error.needs_stock_helper().unwrap_or_default(), git, settings_used.as_deref())
}
