//! Numbers as git reads them, and times and sizes as people write them.

use std::time::Duration;

use bstr::ByteSlice;

/// Longer spans are cut to this, about 68 years, so that no sum of times can overflow.
pub const LONGEST_SECONDS: i64 = i32::MAX as i64;

/// Decimal, octal or hex, with an optional k, m or g.
pub fn parse_number(text: &[u8]) -> Option<i64> {
    let text = text.to_str().ok()?.trim_start().to_ascii_lowercase();
    let (text, unit) = [('k', 1 << 10), ('m', 1 << 20), ('g', 1 << 30)]
        .into_iter()
        .find_map(|(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))
        .unwrap_or((&text, 1));
    let number = if let Some(hex) = text.strip_prefix("0x") {
        i64::from_str_radix(hex, 16)
    } else if text.starts_with('0') {
        i64::from_str_radix(text, 8)
    } else {
        text.parse()
    };
    number.ok()?.checked_mul(unit)
}

/// As git reads a variable.
pub fn parse_decimal(text: &str) -> Option<i64> {
    text.trim_start().parse().ok()
}

/// Decimal numbers with units, which add up, as in `1h30m`. A number by itself is seconds.
pub fn parse_time(text: &str) -> Option<Duration> {
    let text = text.trim().to_ascii_lowercase();
    let (mut seconds, mut rest) = (None, text.as_str());
    while !rest.is_empty() {
        let (number, unit, after) = split_quantity(rest)?;
        let unit = match unit {
            "" if seconds.is_none() => 1.0,
            "ms" => 0.001,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86400.0,
            _ => return None,
        };
        (seconds, rest) = (Some(seconds.unwrap_or(0.0) + number * unit), after);
    }
    Duration::try_from_secs_f64(seconds?.min(LONGEST_SECONDS as f64)).ok()
}

/// Bytes. `MB` is a million of them, while `MiB` and git's `m` are 2^20, and so on from k to T.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    if let Some(number) = parse_number(text.as_bytes()) {
        return number.try_into().ok();
    }
    let (number, unit, _) = split_quantity(&text).filter(|(_, _, rest)| rest.is_empty())?;
    if matches!(unit, "b" | "byte" | "bytes") {
        return Some(number as u64);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let base: f64 = match rest {
        "b" => 1000.0,
        "" | "i" | "ib" => 1024.0,
        _ => return None,
    };
    Some((number * base.powi("kmgt".find(prefix)? as i32 + 1)).round() as u64)
}

/// The number at the start of `text`, which is never negative, its unit, and what follows.
fn split_quantity(text: &str) -> Option<(f64, &str, &str)> {
    let (number, rest) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (unit, rest) = rest.split_at(rest.find(|letter: char| !letter.is_alphabetic()).unwrap_or(rest.len()));
    Some((number.trim().parse().ok().filter(|number| *number >= 0.0)?, unit, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_seconds_unless_it_has_a_unit() {
        for (text, millis) in [
            ("90", Some(90_000)),
            ("010", Some(10_000)),
            ("0.5", Some(500)),
            ("10m", Some(600_000)),
            (" 1.5 H ", Some(5_400_000)),
            ("1m30s", Some(90_000)),
            ("1 hour 30 minutes", Some(5_400_000)),
            ("250ms", Some(250)),
            ("99999999999999999999h", Some(i32::MAX as u128 * 1000)),
            ("1h30", None),
            ("1h-5m", None),
            ("-1", None),
            ("", None),
            ("m", None),
            ("nan", None),
            ("1e3", None),
            ("5k", None),
        ] {
            assert_eq!(parse_time(text).map(|time| time.as_millis()), millis, "{text}");
        }
    }

    #[test]
    fn a_size_is_decimal_only_if_it_says_so() {
        for (text, bytes) in [
            ("4096", Some(4096)),
            ("0x1000", Some(4096)),
            ("90m", Some(90 << 20)),
            ("90M", Some(90 << 20)),
            ("90MB", Some(90_000_000)),
            (" 90 mb ", Some(90_000_000)),
            ("4.1MB", Some(4_100_000)),
            ("1.5GiB", Some(3 << 29)),
            ("1.5g", Some(3 << 29)),
            ("500Mi", Some(500 << 20)),
            ("2TB", Some(2_000_000_000_000)),
            ("5000 bytes", Some(5000)),
            ("99999999999999999999g", Some(u64::MAX)),
            ("1.5", None),
            ("1,5GB", None),
            ("-1m", None),
            ("MB", None),
            ("90Mbit", None),
            ("1g500m", None),
            ("9é", None),
        ] {
            assert_eq!(parse_size(text), bytes, "{text}");
        }
    }

    #[test]
    fn numbers_follow_git_and_never_overflow() {
        for (text, number) in [
            ("0", Some(0)),
            ("-3", Some(-3)),
            ("010", Some(8)),
            ("0x10", Some(16)),
            ("2M", Some(2 << 20)),
            ("", None),
            ("1.5", None),
            ("9223372036854775807g", None),
        ] {
            assert_eq!(parse_number(text.as_bytes()), number, "{text}");
        }
    }
}
