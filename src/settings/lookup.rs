//! Finds one setting's value in the config or the environment, reads it by git's rules, and notes
//! where it came from.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bstr::ByteSlice;

use super::config::{Config, ConfigEntry};
use super::units::{LONGEST_SECONDS, parse_decimal, parse_number, parse_size, parse_time};
use super::url_match::{MatchUrl, Specificity};
use crate::base::console::warning;
use crate::base::error::{Error, Result};
use crate::base::secret::REDACTED;
use crate::base::url::anonymize;
use crate::git::command::{Child, flag, git};
use crate::os::{text, user_folders};

const ENVIRONMENT: &str = "environment";

/// A setting that the user gave, fit to be shown.
/// Only one that was looked up is noted, so a key that a variable overrides may be absent.
pub struct InForce {
    pub name: String,
    /// Masked for an extra header, and without the login for a proxy.
    pub value: String,
    pub source: String,
}

/// The settings as they apply to one remote and URL. Each value that it finds is noted as [`InForce`].
pub struct Lookup<'a> {
    config: &'a Config,
    remote: &'a [u8],
    /// The `http.*` entries that apply to the URL, by lower-case name, in the order read.
    http: HashMap<&'a [u8], (Specificity, Vec<&'a ConfigEntry>)>,
    in_force: RefCell<Vec<InForce>>,
}

/// A setting as given, not yet read as any type. It may hold a secret.
pub struct Value {
    /// The config key or the variable that gave it.
    pub name: String,
    /// A file, `command line` or `environment`.
    pub source: String,
    bytes: Option<Vec<u8>>,
}

impl<'a> Lookup<'a> {
    /// If `url` cannot be parsed, as when it is empty, no `http.<url>.*` entry applies.
    pub fn new(config: &'a Config, remote: &'a [u8], url: &[u8]) -> Self {
        let url = MatchUrl::parse(url);
        let mut http: HashMap<&[u8], (Specificity, Vec<&ConfigEntry>)> = HashMap::new();
        for entry in &config.entries {
            let Some(key) = entry.key.strip_prefix(b"http.") else {
                continue;
            };
            let (name, specificity) = match key.rsplit_once_str(".") {
                None => (key, Some(Specificity::default())),
                Some((pattern, name)) => (name, url.as_ref().and_then(|url| url.matches(pattern))),
            };
            let (best, entries) = http.entry(name).or_default();
            if let Some(specificity) = specificity.filter(|specificity| specificity >= best) {
                *best = specificity;
                entries.push(entry);
            }
        }
        Self { config, remote, http, in_force: RefCell::default() }
    }

    /// The variable if it is set, else the config key. Either name may be empty.
    pub fn get(&self, key: &str, variable: &str) -> Option<Value> {
        self.variable(variable).or_else(|| self.config(key))
    }

    /// A variable that is set but empty is a value too.
    pub fn variable(&self, name: &str) -> Option<Value> {
        let bytes = std::env::var_os(name)?.into_encoded_bytes();
        Some(self.note(name, ENVIRONMENT, Some(bytes)))
    }

    /// The last value of `key`. For an `http.*` key, the closest match to the URL wins.
    pub fn config(&self, key: &str) -> Option<Value> {
        let entry = if key.starts_with("http.") {
            *self.http_entries(key).last()?
        } else {
            self.config.last(key.to_ascii_lowercase().as_bytes())?
        };
        Some(self.note(key, &entry.source, entry.value.clone()))
    }

    /// `remote.<name>.<key>` for the remote in use.
    pub fn of_remote(&self, key: &str) -> Option<Value> {
        let lower_case = key.to_ascii_lowercase();
        let entry = self.config.last(&[b"remote.", self.remote, b".", lower_case.as_bytes()].concat())?;
        let name = format!("remote.{}.{key}", anonymize(&self.remote.to_str_lossy()));
        Some(self.note(&name, &entry.source, entry.value.clone()))
    }

    /// All values of an `http.*` key since the last empty one.
    pub fn list(&self, key: &str) -> Result<Vec<Value>> {
        let entries = self.http_entries(key);
        let reset = entries.iter().rposition(|entry| entry.value.as_ref().is_some_and(Vec::is_empty));
        let start = reset.map_or(0, |at| at + 1);
        let mut values = Vec::new();
        for entry in &entries[start..] {
            let value = self.note(key, &entry.source, entry.value.clone());
            // A key without a value is an error.
            value.text()?;
            values.push(value);
        }
        Ok(values)
    }

    /// Each value of an `http.*` key, whichever URL it is for.
    pub fn for_every_url(&self, key: &str) -> Vec<Value> {
        let ending = key.trim_start_matches("http").to_ascii_lowercase();
        let entries = self.config.entries.iter();
        let named =
            entries.filter(|entry| entry.key.starts_with(b"http.") && entry.key.ends_with(ending.as_bytes()));
        named.map(|entry| self.note(key, &entry.source, entry.value.clone())).collect()
    }

    /// The folder that one of our own settings names. It is `default` if that is true or not set, and `None` if it is
    /// false or empty.
    pub fn folder(&self, key: &str, default: fn() -> Option<PathBuf>) -> Result<Option<PathBuf>> {
        match self.config(key) {
            Some(value) if value.switch().is_none() => value.path(),
            Some(value) if value.is_off() => Ok(None),
            _ => Ok(default()),
        }
    }

    /// `default`, and each other folder that `key` names for any URL.
    pub fn folders_for_every_url(&self, key: &str, default: Option<PathBuf>) -> Result<Vec<PathBuf>> {
        let mut folders = Vec::from_iter(default);
        for value in self.for_every_url(key).iter().filter(|value| value.switch().is_none()) {
            folders.extend(value.path()?.filter(|folder| !folders.contains(folder)));
        }
        Ok(folders)
    }

    /// From the config alone. `None` if it is not set.
    pub fn boolean(&self, key: &str) -> Result<Option<bool>> {
        self.config(key).map(|value| value.boolean()).transpose()
    }

    /// As in the stock helper, a variable that is no plain decimal number gets a warning, and config an error.
    pub fn number(&self, key: &str, variable: &str) -> Result<Option<i64>> {
        match self.variable(variable).map(|value| parse_decimal(&value.string().ok()?)) {
            Some(Some(number)) => return Ok(Some(number)),
            Some(None) => warning(format_args!("failed to parse {variable}")),
            None => {}
        }
        self.config(key).map(|value| value.number()).transpose()
    }

    /// A negative time counts as not set.
    pub fn seconds(&self, key: &str, variable: &str) -> Result<Option<Duration>> {
        let in_seconds =
            |error: Error| match self.config(key).and_then(|value| parse_time(&value.string().ok()?)) {
                Some(time) => error
                    .hint(format!("this setting is git's own, and takes seconds: write {}", time.as_secs())),
                None => error,
            };
        let seconds = self.number(key, variable).map_err(in_seconds)?.filter(|seconds| *seconds >= 0);
        Ok(seconds.map(|seconds| Duration::from_secs(seconds.min(LONGEST_SECONDS) as u64)))
    }

    /// `None` if it is not set, and otherwise as [`Value::path`].
    pub fn path(&self, key: &str, variable: &str) -> Result<Option<PathBuf>> {
        match self.get(key, variable) {
            Some(value) => value.path(),
            None => Ok(None),
        }
    }

    /// In the order looked up.
    pub fn into_in_force(self) -> Vec<InForce> {
        self.in_force.into_inner()
    }

    fn http_entries(&self, key: &str) -> &[&'a ConfigEntry] {
        let name = key.trim_start_matches("http.").to_ascii_lowercase();
        self.http.get(name.as_bytes()).map_or(&[], |(_, entries)| entries)
    }

    fn note(&self, name: &str, source: &str, bytes: Option<Vec<u8>>) -> Value {
        let text = bytes.as_deref().unwrap_or(b"true").to_str_lossy();
        let shown = match text.split_once(':') {
            Some((header, _)) if name == "http.extraHeader" && !header.trim().contains(' ') => {
                format!("{}: {REDACTED}", header.trim())
            }
            _ if name == "http.extraHeader" => REDACTED.to_owned(),
            _ if name.to_ascii_lowercase().ends_with("proxy") => anonymize(&text),
            _ => text.to_string(),
        };
        let noted = InForce { name: name.to_owned(), value: shown, source: source.to_owned() };
        self.in_force.borrow_mut().push(noted);
        Value { name: name.to_owned(), source: source.to_owned(), bytes }
    }
}

impl Value {
    /// Compares exactly, letter case included. A key without `=` matches nothing.
    pub fn is(&self, text: &str) -> bool {
        self.bytes.as_deref() == Some(text.as_bytes())
    }

    /// Fails for a key without `=`.
    pub fn text(&self) -> Result<&[u8]> {
        self.bytes
            .as_deref()
            .ok_or_else(|| Error::new(format!("missing value for '{}' in {}", self.name, self.source)))
    }

    /// As [`Self::text`], with whatever is not UTF-8 replaced.
    pub fn string(&self) -> Result<String> {
        Ok(self.text()?.to_str_lossy().into_owned())
    }

    /// As in git, a key without `=` is true and an empty value is false.
    pub fn boolean(&self) -> Result<bool> {
        let number = || if self.is("") { Some(0) } else { parse_number(self.bytes.as_deref()?) };
        let value = self.switch().or_else(|| Some(number()? != 0));
        value.ok_or_else(|| self.bad("boolean").hint("use true or false"))
    }

    /// Decimal, octal or hex. A final k, m or g is a power of 1024.
    pub fn number(&self) -> Result<i64> {
        parse_number(self.text()?)
            .ok_or_else(|| self.bad("numeric").hint("use a whole number, which may end in k, m or g"))
    }

    /// Seconds, or a number with `s`, `m` or `h`. `None` for zero, or a word that turns a setting off.
    pub fn time(&self) -> Result<Option<Duration>> {
        if self.is_off() {
            return Ok(None);
        }
        let time = parse_time(&self.string()?);
        let time =
            time.ok_or_else(|| self.bad("time").hint("give seconds, or a time such as 90s, 10m or 1h"))?;
        Ok(Some(time).filter(|time| !time.is_zero()))
    }

    /// As people write sizes, or git.
    pub fn size(&self) -> Result<u64> {
        parse_size(&self.string()?)
            .ok_or_else(|| self.bad("size").hint("give bytes, or a size such as 90MB, 1.5GiB or 90m"))
    }

    /// `Some` for one of git's words for true or false, or a key without `=`. A number is no such word.
    pub fn switch(&self) -> Option<bool> {
        match self.bytes.as_deref().map(<[u8]>::to_ascii_lowercase).as_deref() {
            None | Some(b"true" | b"yes" | b"on") => Some(true),
            Some(b"false" | b"no" | b"off") => Some(false),
            Some(_) => None,
        }
    }

    /// Whether it is empty, zero, or one of git's words for false.
    pub fn is_off(&self) -> bool {
        self.boolean().is_ok_and(|is_on| !is_on)
    }

    /// An unknown word gets a warning and counts as not set, as in the stock helper.
    pub fn one_of<T: Copy>(&self, choices: &[(&str, T)]) -> Option<T> {
        let chosen = choices.iter().find(|(word, _)| self.is(word));
        if chosen.is_none() {
            let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
            let given = self.bytes.as_deref().unwrap_or_default().as_bstr();
            let name = &self.name;
            let words = words.join(", ");
            warning(format_args!("unknown value given to {name}: '{given}'; it takes {words}"));
        }
        chosen.map(|(_, choice)| *choice)
    }

    /// `None` for an empty value, or for an `:(optional)` file that is absent.
    /// A value from config has `~` and `%(prefix)` expanded, which may run git.
    pub fn path(&self) -> Result<Option<PathBuf>> {
        let to_path = |bytes: &[u8]| (!bytes.is_empty()).then(|| text::from_git(bytes).into());
        let text = self.text()?;
        // Where a path needs a drive, git takes one without for one below its own folder.
        let lacks_drive = text.starts_with(b"/") && !Path::new(&text::from_git(text)).is_absolute();
        if self.source == ENVIRONMENT
            || !(lacks_drive || matches!(text, [b'~', ..] | [b'%' | b':', b'(', ..]))
        {
            return Ok(to_path(text));
        }
        if let (Some(rest), Some(home)) = (text.strip_prefix(b"~/"), user_folders::home()) {
            return Ok(Some(home.join(text::from_git(rest))));
        }
        // `~user`, `%(prefix)` and `:(optional)` are rare enough to leave to git.
        let mut expand = git(["-c".into(), flag("expand.path", text)]);
        expand.args(["config", "-z", "--type=path", "expand.path"]).env_remove("GIT_CONFIG");
        match Child::start(&mut expand)?.output() {
            Ok(output) => Ok(to_path(output.strip_suffix(b"\0").unwrap_or(&output))),
            Err(_) if text.starts_with(b":(optional)") => Ok(None),
            Err(_) => Err(self.bad("path")),
        }
    }

    /// The error for a value that is not of this `kind`.
    pub fn bad(&self, kind: &str) -> Error {
        let given = self.bytes.as_deref().unwrap_or_default().as_bstr();
        Error::new(format!("bad {kind} config value '{given}' for '{}' in {}", self.name, self.source))
    }
}
