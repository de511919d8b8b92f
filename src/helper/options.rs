//! The options that git sets, and the flags that they become for fetch-pack and send-pack.

use std::ffi::OsString;

use bstr::ByteSlice;

use crate::dial::Family;
use crate::git::command::flag;

/// Options that are simply a flag when true.
const FETCH_SWITCHES: [(&str, &str); 6] = [
    ("followtags", "--include-tag"),
    ("check-connectivity", "--check-self-contained-and-connected"),
    ("cloning", "--cloning"),
    ("update-shallow", "--update-shallow"),
    ("from-promisor", "--from-promisor"),
    ("refetch", "--refetch"),
];
const PUSH_SWITCHES: [(&str, &str); 3] =
    [("dry-run", "--dry-run"), ("atomic", "--atomic"), ("force-if-includes", "--force-if-includes")];
const OTHER_SWITCHES: [&str; 3] = ["progress", "object-format", "deepen-relative"];

/// `Invalid` is for a bad value, and `Unsupported` for a name that we do not know.
#[derive(Debug, PartialEq)]
pub enum OptionReply {
    Accepted,
    Invalid,
    Unsupported,
}

#[derive(Default)]
pub struct Options {
    /// 0 with `--quiet`, 1 by default, and one more for each `-v`.
    pub verbosity: i64,
    /// `None` allows both.
    pub family: Option<Family>,
    switched_on: Vec<&'static str>,
    depth: u64,
    deepen_since: Option<Vec<u8>>,
    deepen_not: Vec<Vec<u8>>,
    /// As git gives it, for a partial clone.
    pub filter: Option<Vec<u8>>,
    signing: Option<&'static str>,
    push_options: Vec<Vec<u8>>,
    leases: Vec<Vec<u8>>,
}

impl Options {
    /// `shows_progress` holds until git sets `progress` itself.
    pub fn new(shows_progress: bool) -> Self {
        Self {
            verbosity: 1,
            switched_on: if shows_progress { vec!["progress"] } else { Vec::new() },
            ..Self::default()
        }
    }

    /// Takes `value` as git sent it, which may be C-quoted. An option that is not accepted changes nothing.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> OptionReply {
        // Git never quotes a NUL, and no command line could carry one.
        match gix_quote::ansi_c::undo(value.as_bstr()) {
            Ok((value, _)) if !value.contains(&0) => {
                self.set_unquoted(name, &value).unwrap_or(OptionReply::Invalid)
            }
            _ => OptionReply::Invalid,
        }
    }

    fn set_unquoted(&mut self, name: &[u8], value: &[u8]) -> Option<OptionReply> {
        match (name, value) {
            (b"verbosity", _) => self.verbosity = value.to_str().ok()?.parse().ok()?,
            (b"depth", _) => self.depth = value.to_str().ok()?.parse().ok()?,
            (b"deepen-since", _) => self.deepen_since = Some(value.to_vec()),
            (b"deepen-not", _) => self.deepen_not.push(value.to_vec()),
            (b"filter", _) => self.filter = Some(value.to_vec()),
            (b"cas", _) => self.leases.push(value.to_vec()),
            (b"push-option", _) => self.push_options.push(value.to_vec()),
            (b"pushcert", b"true") => self.signing = Some("--signed=yes"),
            (b"pushcert", b"if-asked") => self.signing = Some("--signed=if-asked"),
            (b"pushcert", b"false") => self.signing = None,
            (b"family", b"ipv4") => self.family = Some(Family::V4),
            (b"family", b"ipv6") => self.family = Some(Family::V6),
            (b"family", b"all") => self.family = None,
            (b"pushcert" | b"family", _) => return None,
            _ => return self.set_switch(name, value),
        }
        Some(OptionReply::Accepted)
    }

    fn set_switch(&mut self, name: &[u8], value: &[u8]) -> Option<OptionReply> {
        let mut known =
            FETCH_SWITCHES.iter().chain(&PUSH_SWITCHES).map(|(name, _)| *name).chain(OTHER_SWITCHES);
        let Some(name) = known.find(|known| known.as_bytes() == name) else {
            return Some(OptionReply::Unsupported);
        };
        match value {
            // Git says `1` for from-promisor.
            b"true" | b"1" => self.switched_on.push(name),
            b"false" => self.switched_on.retain(|other| *other != name),
            _ => return None,
        }
        Some(OptionReply::Accepted)
    }

    /// `name` is git's own for an option that is true or false, such as `dry-run`. Any other name gives `false`.
    pub fn is_on(&self, name: &str) -> bool {
        self.switched_on.contains(&name)
    }

    /// Whether this fetch limits history by depth, date or ref. It says nothing of the repository.
    pub fn is_shallow(&self) -> bool {
        self.depth > 0 || self.deepen_since.is_some() || !self.deepen_not.is_empty()
    }

    /// For `git fetch-pack`. They always include `--thin`.
    pub fn fetch_flags(&self) -> Vec<OsString> {
        let mut flags = self.flags_for(&FETCH_SWITCHES);
        if self.verbosity >= 3 {
            flags.push("-v".into());
        }
        if !self.is_on("progress") {
            flags.push("--no-progress".into());
        }
        if self.depth > 0 {
            if self.is_on("deepen-relative") {
                flags.push("--deepen-relative".into());
            }
            flags.push(format!("--depth={}", self.depth).into());
        }
        if let Some(date) = &self.deepen_since {
            flags.push(flag("--shallow-since", date));
        }
        flags.extend(self.deepen_not.iter().map(|name| flag("--shallow-exclude", name)));
        if let Some(spec) = &self.filter {
            flags.push(flag("--filter", spec));
        }
        flags
    }

    /// For `git send-pack`. They always include `--thin`.
    pub fn push_flags(&self) -> Vec<OsString> {
        let mut flags = self.flags_for(&PUSH_SWITCHES);
        if let Some(signing) = self.signing {
            flags.push(signing.into());
        }
        if self.verbosity == 0 {
            flags.push("--quiet".into());
        } else if self.verbosity > 1 {
            flags.push("--verbose".into());
        }
        let progress = if self.is_on("progress") { "--progress" } else { "--no-progress" };
        flags.push(progress.into());
        flags.extend(self.push_options.iter().map(|option| flag("--push-option", option)));
        flags.extend(self.leases.iter().map(|lease| flag("--force-with-lease", lease)));
        flags
    }

    fn flags_for(&self, switches: &[(&str, &'static str)]) -> Vec<OsString> {
        let switched_on = switches.iter().filter(|(name, _)| self.is_on(name)).map(|(_, flag)| *flag);
        switched_on.chain(["--thin"]).map(OsString::from).collect()
    }
}
