//! `setup`, which switches the helper on with the settings that are safe for everyone, and its undoing.

mod config_file;
mod marked_lines;
mod placement;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use bstr::ByteSlice;

use super::account;
use super::definition::{Invocation, SetupFlags};
use super::exec_folder::{self, Term};
use super::launcher::{exec_path_of, real_git, shell_git};
use super::schedule::Schedule;
use super::stand_in::is_switched_on;
use super::switch::LauncherLink;
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::os::{links, users};
use crate::settings::config::{Config, ConfigEntry, ConfigScope};
use crate::settings::push_parts::PartSize;
use crate::settings::{HandOver, Settings, likely_mistakes};
use config_file::ConfigFile;
use marked_lines::Assignment;

// Earlier releases take these values too. `undo` must know each that any release has written.
const RETRIES: Assignment = ("maxRetries", "5");
const PERSIST: Assignment = ("persist", "600");
const CACHE: Assignment = ("cache", "true");
const PUSH_PARTS: Assignment = ("pushPartSize", "auto");
const ALL: [Assignment; 4] = [RETRIES, PERSIST, CACHE, PUSH_PARTS];

/// A feature that has a cost, and so a flag.
struct Offer {
    flag: &'static str,
    assignment: Assignment,
    is_chosen: bool,
    is_on: bool,
}

/// Nothing changes unless all of it can.
pub fn apply(flags: &SetupFlags) -> Result<ExitCode> {
    let folder = flags.dir.as_ref().map(PathBuf::from);
    let file = config_file(flags.system)?;
    let config = Config::load_for_account()?;
    let settings = Settings::resolve(&config, b"", b"")?;
    let offers = offers(flags, &settings);
    let chosen = offers.iter().filter(|offer| offer.is_chosen).map(|offer| offer.assignment);
    let chosen = Vec::from_iter([RETRIES].into_iter().chain(chosen));
    let narrowest = if flags.system { ConfigScope::System } else { ConfigScope::Global };
    let mut missing = chosen.clone();
    missing.retain(|(name, _)| entry_for(&config, name, narrowest).is_none());

    let cure = |error: Error| match flags.system {
        true => error.hint("--system needs root, or an administrator"),
        false => error
            .hint("run 'git https enable', and add 'maxRetries = 5' under [http] to your config yourself"),
    };
    if !missing.is_empty() {
        file.check().map_err(cure)?;
    }
    let launcher = match links::ARE_SYMBOLIC {
        true => Some(placement::choose(folder, flags.system)?),
        false => account::check(folder.as_deref()).map(|()| None)?,
    };
    let lock = || (!missing.is_empty() && !flags.dry_run).then(|| file.lock()).transpose();
    // It is not held meanwhile, since an interrupt would leave it in git's way.
    drop(lock()?);
    let mut report = vec![switch_on(launcher.as_ref(), flags.dry_run)?];
    let lock = lock()?;
    let text = file.read()?;
    // Another run may have come first, and git here may have been told not to read the system's file.
    let written = text.as_deref().map(|text| marked_lines::remove(text, &ALL).1).unwrap_or_default();
    missing.retain(|assignment| !written.contains(assignment));
    if let Some(lock) = lock.filter(|_| !missing.is_empty()) {
        lock.commit(Some(&marked_lines::add(text.as_deref(), &missing)))?;
    }

    let verb = if flags.dry_run { "Would set" } else { "Set" };
    for assignment @ (name, value) in chosen.iter().copied() {
        let purpose = if assignment == RETRIES { ", for retries and resume" } else { "" };
        report.push(match entry_for(&config, name, narrowest) {
            Some(entry) => {
                let value = entry.value.as_deref().unwrap_or(b"true").as_bstr();
                format!("Kept http.{name} = {value} in {}.", entry.source)
            }
            None if !missing.contains(&assignment) => {
                format!("Kept http.{name} = {value} in {}.", file.path.display())
            }
            None => format!("{verb} http.{name} = {value} in {}{purpose}.", file.path.display()),
        });
    }
    let list = |heading: &str, items: Vec<String>| {
        (!items.is_empty()).then(|| [String::new(), format!("{heading}:\n{}", items.join("\n"))])
    };
    let unused = offers.iter().filter(|offer| !offer.is_chosen && !offer.is_on);
    let unused =
        unused.map(|offer| format!("--{:<12}{}", offer.flag, Invocation::help_for_setup(offer.flag)));
    report.extend(
        list("Still off, unless you run this again with a flag", unused.collect()).into_iter().flatten(),
    );
    let mut obstacles = obstacles_in_settings(&settings, missing.contains(&RETRIES), flags.system);
    obstacles.extend(likely_mistakes(&config));
    report.extend(list("Check these settings", obstacles).into_iter().flatten());
    report.extend(
        list("These still bypass the helper", bypasses(launcher.as_ref(), flags.system))
            .into_iter()
            .flatten(),
    );
    report.extend([String::new(), last_step(launcher.as_ref(), flags.dry_run)]);
    Ok(console::answer(Vec::from_iter(report.iter().map(|line| console::printable(line))).join("\n")))
}

fn config_file(is_for_all_users: bool) -> Result<ConfigFile> {
    if is_for_all_users {
        return ConfigFile::system();
    }
    ConfigFile::global()
        .into_iter()
        .next()
        .ok_or_else(|| Error::new("you have no home folder").hint("set HOME"))
}

fn offers(flags: &SetupFlags, settings: &Settings) -> [Offer; 3] {
    [
        ("persist", PERSIST, flags.persist, settings.persist.is_some()),
        ("cache", CACHE, flags.cache, settings.cache.is_on),
        ("push-parts", PUSH_PARTS, flags.push_parts, settings.push_parts.size != PartSize::Off),
    ]
    .map(|(flag, assignment, is_chosen, is_on)| Offer { flag, assignment, is_chosen, is_on })
}

/// The value of `http.<name>` for all URLs, from a file of the scope `narrowest` or a wider one.
fn entry_for<'a>(config: &'a Config, name: &str, narrowest: ConfigScope) -> Option<&'a ConfigEntry> {
    let key = format!("http.{name}").to_ascii_lowercase();
    config.entries.iter().rfind(|entry| entry.scope <= narrowest && entry.key == key.as_bytes())
}

/// Returns what to say.
fn switch_on(launcher: Option<&LauncherLink>, is_dry_run: bool) -> Result<String> {
    let Some(launcher) = launcher else {
        return match account::exec_path().is_some_and(|folder| is_switched_on(&folder)) {
            _ if !is_dry_run => account::enable(None),
            true => Ok("Kept your account's GIT_EXEC_PATH.".into()),
            false => Ok("Would set GIT_EXEC_PATH for your account.".into()),
        };
    };
    let verb = match launcher.exists()? {
        true => "Kept",
        false if is_dry_run => "Would create",
        false => "Created",
    };
    if !is_dry_run {
        placement::make(launcher, &exec_folder::ensure(&exec_path_of(&real_git()?)?, Term::Git)?)?;
    }
    Ok(format!("{verb} {}, which starts git with this helper.", launcher.path.display()))
}

/// `settings` are from before this run, which may have written the first value for retries.
fn obstacles_in_settings(settings: &Settings, has_set_retries: bool, is_for_all_users: bool) -> Vec<String> {
    let given = |names: &[&str]| {
        let given = settings.in_force.iter().rfind(|given| names.contains(&given.name.as_str()))?;
        Some(format!("{} = {} ({})", given.name, given.value, given.source))
    };
    let retries = given(&["http.maxRetries", "GIT_HTTP_MAX_RETRIES"]).filter(|_| !settings.retry.is_on());
    let resume = given(&["http.resume"]).filter(|_| !settings.retry.resume);
    let stock = given(&["http.stockHelper", "GIT_HTTP_STOCK_HELPER"])
        .filter(|_| settings.hand_over == HandOver::Always);
    let is_unread = is_for_all_users && has_set_retries && std::env::var_os("GIT_CONFIG_NOSYSTEM").is_some();
    [
        retries.map(|setting| format!("{setting} keeps retries and resume off.")),
        resume.map(|setting| format!("{setting} keeps resume off.")),
        stock.map(|setting| format!("{setting} hands every command to git's own helper.")),
        is_unread.then(|| "GIT_CONFIG_NOSYSTEM is set, so git here may not read the system's config.".into()),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn bypasses(launcher: Option<&LauncherLink>, is_for_all_users: bool) -> Vec<String> {
    let mut bypasses = Vec::new();
    if Schedule::read().may_bypass_helper() {
        bypasses.push("A maintenance schedule from before now. Run 'git maintenance start' again.".into());
    }
    match launcher {
        Some(launcher) => {
            let is_open = |path: &Path| path.parent().is_some_and(users::is_open_to_all);
            let program = launcher.command.canonicalize().unwrap_or_default();
            if is_for_all_users
                && !(is_open(&program) && is_open(&launcher.command) && is_open(&launcher.path))
            {
                bypasses.push(format!(
                    "Other users, who cannot reach {}. Install it for all.",
                    program.display()
                ));
            }
            let folder = launcher.folder().display();
            bypasses.push(format!(
                "Programs that start git by its full path, or without {folder} first on PATH."
            ));
        }
        None if is_for_all_users => {
            bypasses.push("Other accounts, until each runs 'git https enable'.".into())
        }
        None => {}
    }
    bypasses.push("Git LFS, and tools that have a git library of their own, such as Cargo.".into());
    bypasses
}

fn last_step(launcher: Option<&LauncherLink>, is_dry_run: bool) -> String {
    match launcher {
        Some(launcher) if !placement::has_effect(launcher) => {
            let first = shell_git().map_or("no git".into(), |git| git.display().to_string());
            format!(
                "PATH finds {first} first, so the launcher has no effect yet: {}",
                launcher.cure_for_path()
            )
        }
        _ if is_dry_run => "Nothing has been changed.".into(),
        Some(_) => {
            "Now open a new shell, or run 'hash -r' in this one. To undo it all: git https disable".into()
        }
        None => "Now open a new terminal. To undo it all: git https disable".into(),
    }
}

/// Takes back what [`apply`] has written, and prints each change as it is made. Unless `needs_system`, a system config that
/// we may not write to is only named.
pub fn undo(needs_system: bool) -> Result<()> {
    if let Ok(system) = ConfigFile::system()
        && let Err(error) = take_back(&system)
    {
        let error = error.hint("to undo 'git https setup --system', run 'git https disable' as root");
        if needs_system {
            return Err(error);
        }
        console::warning(&error);
        error.hints().iter().for_each(console::hint);
    }
    // The helper must still go off, for a user who cannot change the file.
    for error in ConfigFile::global().iter().filter_map(|file| take_back(file).err()) {
        console::warning(&error);
        console::hint("remove the lines there that end in '# git https setup'");
    }
    for launcher in placement::remove_all() {
        console::answer(format_args!("Removed {}", launcher.display()));
    }
    Ok(())
}

fn take_back(file: &ConfigFile) -> Result<()> {
    let has_our_lines = |text: &Vec<u8>| marked_lines::remove(text, &ALL).0.as_ref() != Some(text);
    if !file.path.is_file() || !file.read().is_ok_and(|text| text.as_ref().is_some_and(has_our_lines)) {
        return Ok(());
    }
    let lock = file.lock()?;
    let (left, removed) = marked_lines::remove(&file.read()?.unwrap_or_default(), &ALL);
    lock.commit(left.as_deref())?;
    for (name, value) in removed {
        console::answer(format_args!("Removed http.{name} = {value} from {}", file.path.display()));
    }
    Ok(())
}
