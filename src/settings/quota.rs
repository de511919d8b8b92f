//! What a host allows all of a user's commands together.

use std::path::PathBuf;
use std::time::Duration;

use super::lookup::{Lookup, Value};
use super::units::parse_time;
use crate::base::console::warning;
use crate::base::error::Result;
use crate::base::folders;

/// Each takes a file, and no host limits a client to more.
const MOST_TRANSFERS: i64 = 1024;

#[derive(Clone, Default)]
pub struct QuotaSettings {
    /// `http.maxRate`, as the time from one request to the next.
    pub interval: Option<Duration>,
    /// `http.maxTransfers`. It is never zero.
    pub max_transfers: Option<usize>,
    /// `http.quotaDir`.
    pub folder: Option<PathBuf>,
}

impl QuotaSettings {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let given = |key: &str| lookup.config(key).filter(|value| !value.is_off());
        let named_folder = lookup.config("http.quotaDir").filter(|value| value.switch().is_none());
        Ok(Self {
            interval: given("http.maxRate").as_ref().map(interval).transpose()?,
            max_transfers: given("http.maxTransfers").as_ref().map(count).transpose()?,
            folder: named_folder.as_ref().map(folder).transpose()?.flatten(),
        })
    }

    pub fn is_on(&self) -> bool {
        self.interval.is_some() || self.max_transfers.is_some()
    }

    /// For a `program` that is about to make requests of its own.
    pub fn warn_of_bypass(&self, program: &str) {
        if self.is_on() {
            warning(format_args!("{program} does not keep to http.maxRate or http.maxTransfers"));
        }
    }
}

/// Where commands meet without `http.quotaDir`, best first. There is at least one.
pub fn quota_folders() -> Vec<PathBuf> {
    [folders::meeting_place()].into_iter().chain(folders::cache()).map(|place| place.join("quotas")).collect()
}

fn interval(value: &Value) -> Result<Duration> {
    parse_rate(&value.string()?)
        .ok_or_else(|| value.bad("rate").hint("give requests for each time, such as 5/s, 300/m or 100/10s"))
}

/// Git changes its folder, so under a relative path no two repositories would meet.
fn folder(value: &Value) -> Result<Option<PathBuf>> {
    match value.path()? {
        Some(path) if path.is_relative() => Err(value.bad("path").hint("give an absolute path")),
        path => Ok(path),
    }
}

fn count(value: &Value) -> Result<usize> {
    match value.number() {
        Ok(count @ 1..) => Ok(count.min(MOST_TRANSFERS) as usize),
        _ => Err(value.bad("numeric").hint("give a number of requests, or 0 for no limit")),
    }
}

/// The time from one request to the next. nginx's `5r/s` is taken too.
fn parse_rate(text: &str) -> Option<Duration> {
    let (requests, time) = text.split_once('/')?;
    let requests: f64 = requests.trim().trim_end_matches(['r', 'R']).parse().ok()?;
    let time =
        parse_time(time).or_else(|| parse_time(&format!("1{time}")).filter(|_| !time.trim().is_empty()))?;
    let interval = Duration::try_from_secs_f64(time.as_secs_f64() / requests).ok()?;
    (!interval.is_zero() && interval.as_secs() <= u64::from(u32::MAX)).then_some(interval)
}

#[cfg(test)]
mod tests {
    use super::parse_rate;

    #[test]
    fn a_rate_is_requests_for_each_time() {
        for (text, millis) in [
            ("5/s", Some(200)),
            ("300/m", Some(200)),
            ("5r/s", Some(200)),
            (" 30 / Minute", Some(2000)),
            ("0.5/s", Some(2000)),
            ("100/10s", Some(100)),
            ("5000/h", Some(720)),
            ("5", None),
            ("5/", None),
            ("/s", None),
            ("0/s", None),
            ("-5/s", None),
            ("5/0s", None),
            ("inf/s", None),
            ("1e-18/s", None),
            ("5/fortnight", None),
        ] {
            assert_eq!(parse_rate(text).map(|time| time.as_millis()), millis, "{text}");
        }
    }
}
