//! How often, how long and on what to try again.

use std::path::PathBuf;
use std::time::Duration;

use bstr::ByteSlice;

use super::config::Config;
use super::lookup::Lookup;
use crate::base::error::{Error, Result};
use crate::base::folders;

#[derive(Clone, Copy)]
pub struct RetrySettings {
    /// The budget of one request, not counting its first try. Zero turns retries off.
    pub max_retries: u32,
    /// The wait when the server names none. `None` asks for exponential back-off.
    pub retry_after: Option<Duration>,
    /// `http.maxRetryTime`: the longest single wait, not a limit on their sum.
    pub max_wait: Duration,
    /// `http.resume` as set. [`Self::resumes`] says whether it takes effect.
    pub resume: bool,
}

/// `http.retryOn`: what the user knows to be a transient fault of this host.
#[derive(Default)]
pub struct RetryOn {
    statuses: Vec<u16>,
    /// In lower case.
    texts: Vec<Vec<u8>>,
}

impl RetrySettings {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let max_retries = lookup.number("http.maxRetries", "GIT_HTTP_MAX_RETRIES")?;
        let max_wait = lookup.seconds("http.maxRetryTime", "GIT_HTTP_MAX_RETRY_TIME")?;
        Ok(Self {
            // The stock helper never runs out of a negative count.
            max_retries: max_retries.map_or(0, |count| count.try_into().unwrap_or(u32::MAX)),
            retry_after: lookup.seconds("http.retryAfter", "GIT_HTTP_RETRY_AFTER")?,
            max_wait: max_wait.unwrap_or(Duration::from_secs(300)),
            resume: lookup.boolean("http.resume")?.unwrap_or(true),
        })
    }

    pub fn is_on(&self) -> bool {
        self.max_retries > 0
    }

    pub fn resumes(&self) -> bool {
        self.is_on() && self.resume
    }

    /// How long a connection may be silent or crawl before a new one gets a try. It is a wait like any other, so
    /// `max_wait` bounds it, but never to less than a sound connection may need.
    pub fn new_connection_after(&self) -> Duration {
        self.max_wait.clamp(Duration::from_secs(1), Duration::from_secs(15))
    }
}

impl RetryOn {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let mut retry_on = Self::default();
        for value in lookup.list("http.retryOn")? {
            if value.switch() == Some(false) {
                retry_on = Self::default();
                continue;
            }
            let text = value.text()?.trim_ascii();
            let cure = if text.iter().all(u8::is_ascii_digit) {
                match text.to_str_lossy().parse() {
                    Ok(401 | 407) => {
                        "a refused login is never sent again; a credential helper can give a new one"
                    }
                    Ok(status @ 400..600) => {
                        retry_on.statuses.push(status);
                        continue;
                    }
                    _ => "give a status from 400 to 599, or some words of the server's message",
                }
            } else {
                retry_on.texts.push(text.to_ascii_lowercase());
                continue;
            };
            let message =
                format!("bad config value '{}' for 'http.retryOn' in {}", text.as_bstr(), value.source);
            return Err(Error::new(message).hint(cure));
        }
        Ok(retry_on)
    }

    pub fn has_status(&self, status: u16) -> bool {
        self.statuses.contains(&status)
    }

    /// Whether any of the user's texts occurs in `message`, ignoring ASCII case.
    pub fn has_text_in(&self, message: &[u8]) -> bool {
        !self.texts.is_empty() && {
            let message = message.to_ascii_lowercase();
            self.texts.iter().any(|text| message.contains_str(text))
        }
    }
}

/// `None` if `http.resumeDir` is empty or off, or is not set and there is no place for a cache.
pub(super) fn resume_folder(lookup: &Lookup<'_>) -> Result<Option<PathBuf>> {
    lookup.folder("http.resumeDir", default_resume_folder)
}

/// The default folder, and each that is set for any URL.
pub fn resume_folders(config: &Config) -> Result<Vec<PathBuf>> {
    Lookup::new(config, b"", b"").folders_for_every_url("http.resumeDir", default_resume_folder())
}

fn default_resume_folder() -> Option<PathBuf> {
    Some(folders::cache()?.join("parts"))
}
