//! `status`: which helper git will really start, and the settings that it will use.

mod own_settings;

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use bstr::ByteSlice;
use serde_json::{Map, Value, json};

use super::definition::StatusFlags;
use super::fallbacks::FALLBACK_FOLDER;
use super::launcher::{belongs_to, exec_path_of, find_all, query_exec_path, shell_folders, shell_git};
use super::stand_in::{Programs, is_switched_on};
use super::{account, cached, keepers, kept};
use crate::base::error::Result;
use crate::base::places::{EXEC_PATH, is_launcher, path_folders};
use crate::base::url::anonymize;
use crate::base::{VERSION, console};
use crate::git::stock_helper::{StockHelper, source_of};
use crate::os::{files, links};
use crate::settings::config::{Config, remote_url};
use crate::settings::push_parts::PartSize;
use crate::settings::{HandOver, RunSettings, Settings, likely_mistakes};
use crate::tls::Tls;
use own_settings::OwnSetting;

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
        let path = find_all(&format!("git-remote-{scheme}"), folders).next().and_then(|path| {
            files::resolve(&links::target_of(&path).filter(|_| !links::ARE_SYMBOLIC).unwrap_or(path)).ok()
        });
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

/// All that `status` finds out.
struct Status {
    git_version: String,
    https: HelperInUse,
    http: HelperInUse,
    /// Without its login.
    url: Option<String>,
    settings: Settings,
    /// Lines for people.
    notes: Vec<String>,
}

/// Prints on stdout, for `origin` if no remote is named. It runs git and asks the keepers, but contacts no server.
pub fn show(remote: Option<&OsString>, flags: StatusFlags) -> Result<ExitCode> {
    let obstacle = if flags.is_check || flags.is_json { obstacle_to_ours(remote)? } else { None };
    let code = if flags.is_json {
        console::answer(format_args!("{:#}", Status::find(remote)?.to_json(obstacle.is_none())))
    } else if flags.is_check {
        obstacle.iter().for_each(console::line);
        ExitCode::SUCCESS
    } else {
        console::answer(Status::find(remote)?)
    };
    Ok(if flags.is_check && obstacle.is_some() { ExitCode::FAILURE } else { code })
}

/// Why git would not start our helper for `remote` or, if none is named, for any https or http remote.
fn obstacle_to_ours(remote: Option<&OsString>) -> Result<Option<String>> {
    let mut schemes = vec!["https", "http"];
    if let Some(url) = remote.map(|remote| remote_url(remote)).transpose()? {
        schemes
            .retain(|scheme| url.strip_prefix(scheme.as_bytes()).is_some_and(|rest| rest.starts_with(b":")));
        if schemes.is_empty() {
            return Ok(Some(format!("'{}' is no https or http remote.", anonymize(&url.to_str_lossy()))));
        }
    }
    for scheme in schemes {
        let helper = HelperInUse::find(scheme)?;
        if !helper.is_ours {
            return Ok(Some(format!("For {scheme}, git would start: {helper}. {}", say_how_to_switch_on())));
        }
    }
    Ok(None)
}

impl Status {
    fn find(remote: Option<&OsString>) -> Result<Self> {
        let config = Config::load()?;
        let (remote, url) = find_remote(remote, &config)?;
        let settings =
            Settings::resolve(&config, remote.as_encoded_bytes(), url.as_deref().unwrap_or_default())?;
        let (https, http) = (HelperInUse::find("https")?, HelperInUse::find("http")?);
        let mut notes =
            Vec::from_iter(likely_mistakes(&config).iter().map(|what| format!("Warning: {what}")));
        let log = RunSettings::for_url(&config, url.as_deref().unwrap_or_default()).result_log;
        notes.extend(log.err().map(|error| format!("Warning: http.resultLog is ignored: {error}")));
        notes.extend(suggest(&settings));
        notes.extend(warn_of_other_gits());
        notes.extend(describe_hand_over(&settings));
        notes.extend(keepers::describe()?);
        notes.extend(kept::describe(&config)?);
        notes.extend(cached::describe(&config)?);
        notes.extend((!https.is_ours).then(say_how_to_switch_on));
        let url = url.map(|url| anonymize(&url.to_str_lossy()));
        Ok(Self { git_version: config.git_version, https, http, url, settings, notes })
    }

    fn to_json(&self, is_enabled: bool) -> Value {
        let helper = |helper: &HelperInUse| json!({"path": helper.path.as_ref().map(|path| path.to_string_lossy()), "is_ours": helper.is_ours});
        let entry = |setting: &OwnSetting| json!({"value": setting.value, "source": setting.source});
        let mut settings = Map::from_iter(
            own_settings::of(&self.settings).iter().map(|setting| (setting.key.into(), entry(setting))),
        );
        settings.insert(
            "http.retryOn".into(),
            own_settings::retry_on(&self.settings).iter().map(entry).collect(),
        );
        json!({
            "enabled": is_enabled,
            "version": VERSION,
            "git_version": self.git_version,
            "helpers": {"https": helper(&self.https), "http": helper(&self.http)},
            "url": self.url,
            "settings": settings,
            "notes": self.notes,
        })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = vec![
            format!("git:    {}", self.git_version),
            format!("https:  {}", self.https),
            format!("http:   {}", self.http),
        ];
        lines.extend(self.url.iter().map(|url| format!("remote: {url}")));
        let settings =
            own_settings::of(&self.settings).into_iter().chain(own_settings::retry_on(&self.settings));
        lines.extend(settings.map(|setting| setting.line()));
        f.write_str(
            &Vec::from_iter(lines.iter().chain(&self.notes).map(|line| console::printable(line))).join("\n"),
        )
    }
}

fn suggest(settings: &Settings) -> Option<String> {
    let features = [
        (settings.retry.is_on(), "http.maxRetries=5 (rate limits and cut clones)"),
        (settings.retry.resume || !settings.retry.is_on(), "http.resume=true (cut clones)"),
        (settings.persist.is_some(), "http.persist=true (a far server)"),
        (settings.cache.is_on, "http.cache=true (repeated clones)"),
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
        None if account::exec_path().is_some_and(|folder| is_switched_on(&folder)) => {
            "It is switched on for your account, but this program began before that: start it again.".into()
        }
        None if !links::ARE_SYMBOLIC => {
            "To switch this helper on: git https setup or git https enable, or for one PowerShell: git https env powershell | iex".into()
        }
        None => {
            "To switch this helper on: git https setup or git https enable, or for one shell: eval \"$(git https env)\"".into()
        }
    }
}

/// A shell keeps what `git https env` gave it, for every git and even after an upgrade that has moved one.
fn warn_of_other_gits() -> Option<String> {
    let folder = PathBuf::from(std::env::var_os(EXEC_PATH)?);
    let source = source_of(&folder)?;
    if exec_path_of(&shell_git()?).ok()? != source {
        let cure = match account::exec_path() == Some(folder) {
            true => "run 'git https enable' again",
            false => "run 'git https env' again, or open a new shell",
        };
        return Some(format!("{EXEC_PATH} is for another git ({}): {cure}.", source.display()));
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
