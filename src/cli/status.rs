//! `status`: which helper git will really start, and the settings that it will use.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use bstr::ByteSlice;

use super::fallbacks::FALLBACK_FOLDER;
use super::launcher::{belongs_to, exec_path_of, find_all, query_exec_path, shell_folders, shell_git};
use super::stand_in::{Programs, is_switched_on};
use super::{keepers, kept};
use crate::base::error::Result;
use crate::base::places::{EXEC_PATH, is_launcher, path_folders};
use crate::base::url::anonymize;
use crate::base::{VERSION, console};
use crate::git::stock_helper::{StockHelper, source_of};
use crate::settings::config::{Config, remote_url};
use crate::settings::push_parts::PartSize;
use crate::settings::{HandOver, Settings};
use crate::tls::Tls;

/// The program that git would start for a scheme in this environment. There may be none.
pub struct HelperInUse {
    path: Option<PathBuf>,
    /// Also `true` for the helper of another installation, if a stand-in leads to it.
    pub is_ours: bool,
}

impl HelperInUse {
    /// Searches as git does: its exec path, then `PATH`.
    pub fn find(scheme: &str) -> Result<Self> {
        let exec_path = query_exec_path(&mut Command::new("git"))?;
        let is_stand_in = is_switched_on(&exec_path);
        let folders = [exec_path].into_iter().chain(path_folders()).collect();
        let path = find_all(&format!("git-remote-{scheme}"), folders)
            .next()
            .and_then(|path| path.canonicalize().ok());
        let is_ours = path.is_some()
            && (is_stand_in || path == Programs::locate().ok().map(|programs| programs.helper));
        Ok(Self { path, is_ours })
    }
}

impl fmt::Display for HelperInUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) if self.is_ours => write!(f, "git-remote-https {VERSION} ({})", path.display()),
            Some(path) => write!(f, "git's stock helper ({})", path.display()),
            None => f.write_str("none"),
        }
    }
}

/// The remote that `given` names, or else `origin`, and its URL if it has one.
/// `given` may also be a URL. This runs git, and the URL may hold a password.
pub fn find_remote(given: Option<&OsString>, config: &Config) -> Result<(OsString, Option<Vec<u8>>)> {
    let remote = given.cloned().unwrap_or("origin".into());
    let exists = given.is_some() || config.last(b"remote.origin.url").is_some();
    let url = exists.then(|| remote_url(&remote)).transpose()?;
    Ok((remote, url))
}

/// Prints on stdout, for `origin` if no remote is named. It runs git and asks the keepers, but contacts no server.
pub fn show(remote: Option<&OsString>) -> Result<ExitCode> {
    let config = Config::load()?;
    let (remote, url) = find_remote(remote, &config)?;
    let settings = Settings::resolve(&config, remote.as_encoded_bytes(), url.as_deref().unwrap_or_default())?;
    let helper = HelperInUse::find("https")?;

    let mut lines = vec![
        format!("git:    {}", config.git_version),
        format!("https:  {helper}"),
        format!("http:   {}", HelperInUse::find("http")?),
    ];
    if let Some(url) = url {
        lines.push(format!("remote: {}", anonymize(&url.to_str_lossy())));
    }
    let retry = settings.retry;
    let retry_after = retry
        .retry_after
        .map_or("not set, so back off exponentially".into(), |delay| delay.as_secs().to_string());
    for (key, variable, value) in [
        ("http.maxRetries", "GIT_HTTP_MAX_RETRIES", retry.max_retries.to_string()),
        ("http.retryAfter", "GIT_HTTP_RETRY_AFTER", retry_after),
        ("http.maxRetryTime", "GIT_HTTP_MAX_RETRY_TIME", retry.max_wait.as_secs().to_string()),
        ("http.resume", "", retry.resume.to_string()),
        (
            "http.resumeDir",
            "",
            settings.resume_folder.as_ref().map_or("none".into(), |path| path.display().to_string()),
        ),
        ("http.persist", "", settings.persist.unwrap_or_default().as_secs().to_string()),
        (
            "http.pushPartSize",
            "",
            match settings.push_parts.size {
                PartSize::Off => "off".into(),
                PartSize::Auto => "auto".into(),
                PartSize::AtMost(size) => size.to_string(),
            },
        ),
        ("http.pushPartRef", "", settings.push_parts.namespace.clone()),
        ("http.deadline", "", settings.deadline.map_or("off".into(), |time| time.as_secs_f64().to_string())),
        (
            "http.resultLog",
            "",
            settings.result_log.as_ref().map_or("none".into(), |path| path.display().to_string()),
        ),
        ("http.stockHelper", "GIT_HTTP_STOCK_HELPER", settings.hand_over.name().into()),
    ] {
        let source = match settings.in_force.iter().rfind(|given| given.name == key || given.name == variable)
        {
            Some(given) if given.name == variable => variable,
            Some(given) => &given.source,
            None => "default",
        };
        lines.push(format!("{key} = {value} ({source})"));
    }
    for given in settings.in_force.iter().filter(|given| given.name == "http.retryOn") {
        lines.push(format!("{} = {} ({})", given.name, given.value, given.source));
    }
    lines.extend(suggest(&settings));
    lines.extend(warn_of_other_gits());
    lines.extend(describe_hand_over(&settings));
    lines.extend(keepers::describe()?);
    lines.extend(kept::describe(&config)?);

    if !helper.is_ours {
        lines.push(say_how_to_switch_on());
    }
    let lines: Vec<String> = lines.iter().map(|line| console::printable(line)).collect();
    Ok(console::answer(lines.join("\n")))
}

fn suggest(settings: &Settings) -> Option<String> {
    let features = [
        (settings.retry.is_on(), "http.maxRetries=5 (rate limits and cut clones)"),
        (settings.retry.resume || !settings.retry.is_on(), "http.resume=true (cut clones)"),
        (settings.persist.is_some(), "http.persist=600 (a far server)"),
        (settings.push_parts.size != PartSize::Off, "http.pushPartSize=auto (large pushes)"),
    ];
    let off: Vec<&str> =
        features.into_iter().filter(|(is_on, _)| !is_on).map(|(_, setting)| setting).collect();
    (!off.is_empty()).then(|| format!("Off, and could help: {}.", off.join(", ")))
}

fn say_how_to_switch_on() -> String {
    let mut gits = find_all("git", shell_folders()).enumerate();
    match gits.find(|(_, path)| is_launcher(path)) {
        Some((0, launcher)) => format!(
            "The launcher {} was passed over, by a full path, by 'git https stock', or by a shell that needs 'hash -r'.",
            launcher.display()
        ),
        Some((_, launcher)) => format!(
            "The launcher {} was passed over: put its folder first on PATH, then run 'hash -r'.",
            launcher.display()
        ),
        None => {
            "To switch this helper on: git https enable, or for one shell: eval \"$(git https env)\"".into()
        }
    }
}

/// A shell keeps what `git https env` gave it, for every git and even after an upgrade that has moved one.
fn warn_of_other_gits() -> Option<String> {
    let folder = PathBuf::from(std::env::var_os(EXEC_PATH)?);
    let source = source_of(&folder)?;
    if exec_path_of(&shell_git()?).ok()? != source {
        return Some(format!(
            "{EXEC_PATH} is for another git ({}): run 'git https env' again, or open a new shell.",
            source.display()
        ));
    }
    let is_for_shell = folder.join(FALLBACK_FOLDER).exists();
    let is_other = |git: &PathBuf| is_for_shell && !is_launcher(git) && !belongs_to(git, &source);
    let other = find_all("git", shell_folders()).skip(1).find(is_other)?;
    Some(format!(
        "If a tool starts {} from this shell, that git gets the programs of another. 'git https enable' avoids this.",
        other.display()
    ))
}

fn describe_hand_over(settings: &Settings) -> Option<String> {
    if settings.hand_over == HandOver::Never {
        return None;
    }
    let Some(stock) = StockHelper::find("https") else {
        return Some("Git's own helper was not found, so nothing can be handed over to it.".into());
    };
    let path = stock.path.display();
    Some(match Tls::check_settings(&settings.tls) {
        _ if settings.hand_over == HandOver::Always => format!("Every command is handed over to {path}."),
        Err(why) => format!("Every https command is handed over to {path}: {why}."),
        Ok(()) => format!("A remote that needs something that this helper lacks is handed over to {path}."),
    })
}
