//! How long a server asks us to wait.

use std::time::{Duration, SystemTime};

use http::HeaderMap;

use super::meaning::{Meaning, of_status};
use crate::base::date;

/// No wait is 30 years long, so a number above this is a time since 1970.
const FIRST_EPOCH_SECOND: f64 = 1e9;
/// A `Date` that is further than this from our clock shows that one of the two is wrong.
const MOST_CLOCK_SKEW: Duration = Duration::from_secs(5);

/// The wait that a reply's headers ask for, counted from now. `None` if they name none.
pub fn requested(headers: &HeaderMap, status: u16) -> Option<Duration> {
    requested_at(headers, status, SystemTime::now())
}

/// `Retry-After`, or else the time until a spent quota is renewed.
/// Dates count from `our_time`, or from the reply's own `Date` if the two clocks disagree.
pub fn requested_at(headers: &HeaderMap, status: u16, our_time: SystemTime) -> Option<Duration> {
    let text = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    let now = match text("date").and_then(date::parse) {
        Some(theirs) if theirs + MOST_CLOCK_SKEW < our_time || our_time + MOST_CLOCK_SKEW < theirs => theirs,
        _ => our_time,
    };
    if let Some(delay) = text("retry-after").and_then(|value| parse_retry_after(value.as_bytes(), now)) {
        return Some(delay);
    }

    // Hosts describe their quotas on every reply, so only one that is spent names a wait.
    let wait_for = |remaining: Option<&str>, reset: Option<&str>| {
        let is_spent = remaining
            .map_or(matches!(of_status(status), Meaning::Busy | Meaning::Unavailable), |count| {
                count.parse() == Ok(0.0)
            });
        parse_reset(reset?, now).filter(|_| is_spent)
    };
    let mut waits = Vec::new();
    for value in headers.get_all("ratelimit").iter().filter_map(|value| value.to_str().ok()) {
        // The IETF's drafts have `"name";r=0;t=7, ...` and, earlier, `remaining=0, reset=7`.
        waits.extend(value.split(',').map(|item| wait_for(parameter(item, "r"), parameter(item, "t"))));
        waits.push(wait_for(parameter(value, "remaining"), parameter(value, "reset")));
    }
    for prefix in ["ratelimit", "x-ratelimit", "x-rate-limit"] {
        let reset = text(&format!("{prefix}-reset")).or(text(&format!("{prefix}-resettime")));
        waits.push(wait_for(text(&format!("{prefix}-remaining")), reset));
    }
    waits.into_iter().flatten().max()
}

fn parameter<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    list.split([';', ',']).find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='))
}

/// Seconds from now, seconds or milliseconds since 1970, or a date.
fn parse_reset(text: &str, now: SystemTime) -> Option<Duration> {
    let Ok(mut seconds) = text.parse::<f64>() else {
        return parse_retry_after(text.as_bytes(), now);
    };
    if seconds >= FIRST_EPOCH_SECOND * 1000.0 {
        seconds /= 1000.0;
    }
    if seconds >= FIRST_EPOCH_SECOND {
        seconds = (seconds - now.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs_f64()).max(0.0);
    }
    Duration::try_from_secs_f64(seconds.ceil()).ok()
}

/// The delay, in whole seconds and never shorter than asked. `None` if the value is invalid.
pub fn parse_retry_after(value: &[u8], now: SystemTime) -> Option<Duration> {
    let text = str::from_utf8(value).ok()?.trim();
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(text.parse().unwrap_or(u64::MAX)));
    }
    let delay = date::parse(text)?.duration_since(now).unwrap_or_default();
    Some(Duration::from_secs(delay.as_secs() + u64::from(delay.subsec_nanos() > 0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_read_from_each_header_that_names_one() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_millis(1_000_000_000_500);
        for (status, lines, seconds) in [
            (429, r#"ratelimit: "x";r=0;t=7"#, Some(7)),
            (429, r#"ratelimit: "day";r=9;t=999, "minute"; r=0; t=7"#, Some(7)),
            (503, r#"ratelimit: "x";r=50;t=7"#, None),
            (429, "ratelimit: limit=9, remaining=0, reset=7", Some(7)),
            (429, "ratelimit-reset: 7", Some(7)),
            (429, "ratelimit-reset: 1000000007", Some(7)),
            (429, "ratelimit-resettime: Sun, 09 Sep 2001 01:46:47 GMT", Some(7)),
            (429, "x-ratelimit-reset: 6.2", Some(7)),
            (429, "x-rate-limit-reset: 1000000007000", Some(7)),
            (429, "x-ratelimit-reset: 1000000000", Some(0)),
            (403, "x-ratelimit-reset: 7\nx-ratelimit-remaining: 0", Some(7)),
            (403, "x-ratelimit-reset: 7\nx-ratelimit-remaining: 41", None),
            (403, "x-ratelimit-reset: 7", None),
            (429, "retry-after: 7\nx-ratelimit-reset: 300", Some(7)),
            (429, "retry-after: soon\nratelimit-reset: 7", Some(7)),
            (429, "date: Sun, 09 Sep 2001 02:46:40 GMT\nratelimit-reset: 1000003607", Some(7)),
            (429, "ratelimit-reset: -3", None),
            (429, "ratelimit-reset: NaN", None),
        ] {
            let pairs = lines.lines().map(|line| line.split_once(": ").unwrap());
            let headers =
                pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            assert_eq!(requested_at(&headers, status, now), seconds.map(Duration::from_secs), "{lines}");
        }
    }

    #[test]
    fn reads_seconds_and_every_date_form() {
        // Half a second after 2001-09-09 01:46:40 UTC.
        let now = SystemTime::UNIX_EPOCH + Duration::from_millis(1_000_000_000_500);
        for (value, seconds) in [
            (" 7 ", Some(7)),
            ("99999999999999999999999", Some(u64::MAX)),
            ("Sun, 09 Sep 2001 01:46:50 GMT", Some(10)),
            ("Sunday, 09-Sep-01 01:46:50 GMT", Some(10)),
            ("Sun Sep  9 01:46:50 2001", Some(10)),
            ("Sun, 9 Sep 2001 03:46:50 +0200", Some(10)),
            ("Sat, 08 Sep 2001 00:00:00 GMT", Some(0)),
            ("", None),
            ("-1", None),
            ("soon", None),
        ] {
            assert_eq!(parse_retry_after(value.as_bytes(), now), seconds.map(Duration::from_secs), "{value}");
        }
    }
}
