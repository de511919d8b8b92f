//! `setup`, which switches the helper on with the settings that are safe for everyone, and its undoing.

mod config_file;
mod marked_lines;
mod placement;

use std::path::PathBuf;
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
use crate::settings::{HandOver, Settings, likely_mistakes};
use config_file::{ConfigFile, LockedConfig};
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
}

/// One run of `setup`, and what it found before it changed anything.
struct Setup<'a> {
    flags: &'a SetupFlags,
    config: Config,
    settings: Settings,
    file: ConfigFile,
    /// `None` on a system that has none.
    launcher: Option<LauncherLink>,
}

/// Nothing changes unless all of it can.
pub fn apply(flags: &SetupFlags) -> Result<ExitCode> {
    let config = Config::load_for_account()?;
    let launcher = match links::ARE_SYMBOLIC {
        true => Some(placement::choose(flags.dir.clone(), flags.system)?),
        false => account::check(flags.dir.as_deref()).map(|()| None)?,
    };
    let settings = Settings::resolve(&config, b"", b"")?;
    let setup = Setup { flags, config, settings, file: config_file(flags.system)?, launcher };

    let missing = Vec::from_iter(setup.chosen().filter(|(name, _)| setup.entry_for(name).is_none()));
    // It is not held meanwhile, since an interrupt would leave it in git's way.
    drop(setup.lock_for(&missing)?);
    let mut report = vec![setup.switch_on()?];
    let added = setup.write(missing)?;
    report.extend(setup.chosen().map(|assignment| setup.describe(assignment, added.contains(&assignment))));
    for (heading, items) in [
        ("Still off, unless you run this again with a flag", setup.unused_offers()),
        ("Check these settings", setup.obstacles_in_settings()),
        ("These still bypass the helper", setup.bypasses()),
    ] {
        if !items.is_empty() {
            report.extend([String::new(), format!("{heading}:\n{}", items.join("\n"))]);
        }
    }
    report.extend([String::new(), setup.last_step()]);
    report.extend(flags.dry_run.then(|| "Nothing has been changed.".into()));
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

impl Setup<'_> {
    fn offers(&self) -> [Offer; 3] {
        let SetupFlags { persist, cache, push_parts, .. } = *self.flags;
        [("persist", PERSIST, persist), ("cache", CACHE, cache), ("push-parts", PUSH_PARTS, push_parts)]
            .map(|(flag, assignment, is_chosen)| Offer { flag, assignment, is_chosen })
    }

    fn chosen(&self) -> impl Iterator<Item = Assignment> {
        let offered = self.offers().into_iter().filter(|offer| offer.is_chosen);
        [RETRIES].into_iter().chain(offered.map(|offer| offer.assignment))
    }

    /// The value of `http.<name>` for all URLs. For the system's config, root's own does not count.
    fn entry_for(&self, name: &str) -> Option<&ConfigEntry> {
        let narrowest = if self.flags.system { ConfigScope::System } else { ConfigScope::Global };
        let key = format!("http.{name}").to_ascii_lowercase();
        self.config.entries.iter().rfind(|entry| entry.scope <= narrowest && entry.key == key.as_bytes())
    }

    /// `None` if nothing is to be written.
    fn lock_for(&self, missing: &[Assignment]) -> Result<Option<LockedConfig<'_>>> {
        if missing.is_empty() {
            return Ok(None);
        }
        let lines =
            Vec::from_iter(missing.iter().map(|(name, value)| format!("'{name} = {value}'"))).join(", ");
        self.file.check().map_err(|error| match self.flags.system {
            true => error.hint("--system needs root, or an administrator"),
            false => error.hint(format!(
                "run 'git https enable', and add {lines} under [http] to your config yourself"
            )),
        })?;
        (!self.flags.dry_run).then(|| self.file.lock()).transpose()
    }

    /// Returns those that it has added, or would have.
    fn write(&self, mut missing: Vec<Assignment>) -> Result<Vec<Assignment>> {
        let (lock, text) = (self.lock_for(&missing)?, self.file.read()?);
        // Another run may have come first, and git here may have been told not to read the system's file.
        let written = text.as_deref().map(|text| marked_lines::remove(text, &ALL).1).unwrap_or_default();
        missing.retain(|assignment| !written.contains(assignment));
        if let Some(lock) = lock.filter(|_| !missing.is_empty()) {
            lock.commit(Some(&marked_lines::add(text.as_deref(), &missing)))?;
        }
        Ok(missing)
    }

    /// Returns what to say.
    fn switch_on(&self) -> Result<String> {
        let Some(launcher) = &self.launcher else {
            return match account::exec_path().is_some_and(|folder| is_switched_on(&folder)) {
                _ if !self.flags.dry_run => account::enable(None),
                true => Ok("Kept your account's GIT_EXEC_PATH.".into()),
                false => Ok("Would set GIT_EXEC_PATH for your account.".into()),
            };
        };
        let verb = match launcher.exists()? {
            true => "Kept",
            false if self.flags.dry_run => "Would create",
            false => "Created",
        };
        if !self.flags.dry_run {
            let stand_in = exec_folder::ensure(&exec_path_of(&real_git()?)?, Term::Git)?;
            placement::make(launcher, &stand_in, self.flags.system)?;
        }
        Ok(format!("{verb} {}, which starts git with this helper.", launcher.path.display()))
    }

    fn describe(&self, assignment @ (name, value): Assignment, is_added: bool) -> String {
        let verb = if self.flags.dry_run { "Would set" } else { "Set" };
        let purpose = if assignment == RETRIES { ", for retries and resume" } else { "" };
        match self.entry_for(name) {
            Some(ConfigEntry { value, source, .. }) => {
                format!("Kept http.{name} = {} in {source}.", value.as_deref().unwrap_or(b"true").as_bstr())
            }
            None if is_added => {
                format!("{verb} http.{name} = {value} in {}{purpose}.", self.file.path.display())
            }
            None => format!("Kept http.{name} = {value} in {}.", self.file.path.display()),
        }
    }

    fn unused_offers(&self) -> Vec<String> {
        let is_unused = |offer: &Offer| !offer.is_chosen && self.entry_for(offer.assignment.0).is_none();
        let line = |offer: Offer| format!("--{:<12}{}", offer.flag, Invocation::help_for_setup(offer.flag));
        self.offers().into_iter().filter(is_unused).map(line).collect()
    }

    fn obstacles_in_settings(&self) -> Vec<String> {
        let Settings { retry, cache, hand_over, in_force, .. } = &self.settings;
        let obstacles = [
            (
                !retry.is_on(),
                &["http.maxRetries", "GIT_HTTP_MAX_RETRIES"][..],
                "keeps retries and resume off",
            ),
            (!retry.resume, &["http.resume"], "keeps resume off"),
            (self.flags.cache && cache.folder.is_none(), &["http.cacheDir"], "keeps the cache off"),
            (
                *hand_over == HandOver::Always,
                &["http.stockHelper", "GIT_HTTP_STOCK_HELPER"],
                "hands every command to git's own helper",
            ),
        ];
        let mut lines = Vec::from_iter(obstacles.into_iter().filter_map(|(applies, names, effect)| {
            let given = in_force.iter().rfind(|given| applies && names.contains(&given.name.as_str()))?;
            Some(format!("{} = {} ({}) {effect}.", given.name, given.value, given.source))
        }));
        if self.flags.system && std::env::var_os("GIT_CONFIG_NOSYSTEM").is_some() {
            lines.push("GIT_CONFIG_NOSYSTEM is set, so git here may not read the system's config.".into());
        }
        lines.extend(likely_mistakes(&self.config));
        lines
    }

    fn bypasses(&self) -> Vec<String> {
        let mut bypasses = Vec::new();
        if Schedule::read().may_bypass_helper() {
            bypasses
                .push("A maintenance schedule from before now. Run 'git maintenance start' again.".into());
        }
        match &self.launcher {
            Some(launcher) => {
                let program = launcher.command.canonicalize().unwrap_or_default();
                let is_closed = |path: &&PathBuf| !path.parent().is_some_and(users::is_open_to_all);
                let closed = [&launcher.path, &launcher.command, &program].into_iter().find(is_closed);
                if let Some(path) = closed.filter(|_| self.flags.system) {
                    bypasses.push(format!("Other users, who cannot reach {}.", path.display()));
                }
                let folder = launcher.folder().display();
                if placement::is_in_environment(launcher.folder()) {
                    bypasses
                        .push("Shells in which this environment is not active. For those, use --dir.".into());
                }
                bypasses
                    .push(format!("Programs that start git by its full path, or without {folder} on PATH."));
            }
            None if self.flags.system => {
                bypasses.push("Other accounts, until each runs 'git https enable'.".into())
            }
            None => {}
        }
        bypasses.push("Git LFS, and tools that have a git library of their own, such as Cargo.".into());
        bypasses
    }

    fn last_step(&self) -> String {
        let step = match &self.launcher {
            Some(launcher) if !placement::has_effect(launcher) => {
                let first = shell_git().map_or("no git".into(), |git| git.display().to_string());
                return format!(
                    "PATH finds {first} first, so the launcher has no effect yet: {}",
                    launcher.cure_for_path()
                );
            }
            Some(launcher) if placement::is_in_environment(launcher.folder()) => "run 'hash -r'",
            Some(_) => "open a new shell, or run 'hash -r' in this one",
            None => "open a new terminal",
        };
        format!(
            "{} {step}. To undo it all: git https disable",
            if self.flags.dry_run { "You would then" } else { "Now" }
        )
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
