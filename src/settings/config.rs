//! Git's whole configuration, read by git itself so that includes and scopes are exact.

use std::ffi::{OsStr, OsString};

use bstr::ByteSlice;

use crate::base::error::Result;
use crate::git::command::{Child, git};
use crate::os::text;

/// Values are as git gave them, and some hold secrets.
pub struct Config {
    /// In the order read, so a later one overrides an earlier.
    pub entries: Vec<ConfigEntry>,
    /// What `git version` prints after those two words.
    pub git_version: String,
}

/// One value of a key. A key with several values has an entry for each.
pub struct ConfigEntry {
    /// Git has put the section and the last part in lower case.
    pub key: Vec<u8>,
    /// `None` for a key without `=`.
    pub value: Option<Vec<u8>>,
    /// The file that it came from, or `command line`.
    pub source: String,
    pub scope: ConfigScope,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum ConfigScope {
    System,
    Global,
    /// A repository's or a command's.
    Narrower,
}

/// The two gits at work, so that the caller can get on with something else meanwhile.
pub struct PendingConfig {
    list: Child,
    version: Child,
}

impl PendingConfig {
    pub fn start() -> Result<Self> {
        Self::start_with(&[])
    }

    fn start_with(flags: &[&str]) -> Result<Self> {
        let mut list = git(flags);
        list.args(["config", "-z", "--list", "--show-scope", "--show-origin"]);
        Ok(Self {
            // `GIT_CONFIG` redirects `git config` alone; the rest of git pays it no heed.
            list: Child::start(list.env_remove("GIT_CONFIG"))?,
            version: Child::start(&mut git(["version"]))?,
        })
    }

    /// Blocks until both gits have ended.
    pub fn finish(self) -> Result<Config> {
        let entries = parse_list(&self.list.output()?);
        let version = self.version.output()?;
        let git_version = version.to_str_lossy().trim().trim_start_matches("git version ").to_owned();
        Ok(Config { entries, git_version })
    }
}

impl Config {
    /// Runs `git config` and `git version`, and blocks until both have ended.
    pub fn load() -> Result<Self> {
        PendingConfig::start()?.finish()
    }

    /// The same as it is outside any repository, so without conditional includes.
    pub fn load_for_account() -> Result<Self> {
        PendingConfig::start_with(&["--git-dir=/dev/null"])?.finish()
    }

    /// The entry that wins. `key` must be spelt as in [`ConfigEntry::key`], and no URL is matched.
    pub fn last(&self, key: &[u8]) -> Option<&ConfigEntry> {
        self.entries.iter().rfind(|entry| entry.key == key)
    }

    /// The value of `trace2.<name>`, with `name` in lower case. A repository's own config has no say in it.
    pub fn trace2(&self, name: &str) -> Option<OsString> {
        let key = format!("trace2.{name}").into_bytes();
        let entry =
            self.entries.iter().rfind(|entry| entry.scope <= ConfigScope::Global && entry.key == key)?;
        Some(text::from_git(entry.value.as_deref().unwrap_or(b"true")))
    }
}

/// The URL that git would fetch from for a remote's name or a URL, after `insteadOf`.
/// Runs git, but contacts no server. The URL may hold a password.
pub fn remote_url(remote: &OsStr) -> Result<Vec<u8>> {
    let output = Child::start(git(["ls-remote", "--get-url", "--"]).arg(remote))?.output()?;
    Ok(output.trim_ascii_end().to_vec())
}

fn parse_list(list: &[u8]) -> Vec<ConfigEntry> {
    let fields: Vec<&[u8]> = list.split_str(b"\0").collect();
    let entry = |[scope, origin, setting]: &[&[u8]; 3]| {
        let mut halves = setting.splitn_str(2, "\n").map(<[u8]>::to_vec);
        ConfigEntry {
            key: halves.next().unwrap_or_default(),
            value: halves.next(),
            source: match origin.strip_prefix(b"file:") {
                Some(path) => path.to_str_lossy().into_owned(),
                None => "command line".to_owned(),
            },
            scope: match *scope {
                b"system" => ConfigScope::System,
                b"global" => ConfigScope::Global,
                _ => ConfigScope::Narrower,
            },
        }
    };
    fields.as_chunks().0.iter().map(entry).collect()
}
