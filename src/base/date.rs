//! Reads the dates in HTTP headers.

use std::time::SystemTime;

/// Takes HTTP's three formats, and RFC 2822's.
pub fn parse(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text).ok().or_else(|| {
        // Servers also write `+0000` and one-digit days, which HTTP's own formats forbid.
        let parser = jiff::fmt::rfc2822::DateTimeParser::new().relaxed_weekday(true);
        parser.parse_timestamp(text).ok()?.try_into().ok()
    })
}
