//! `GIT_TRACE_CURL` and `GIT_CURL_VERBOSE`: HTTP headers, bodies and connection events.

use std::env::var_os;
use std::fmt::Display;
use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::redacts;
use super::target::Target;
use crate::base::console::warning;
use crate::base::secret::{REDACTED, is_secret_header};
use crate::base::url::{anonymize, mask_query};

const DATA_PER_LINE: usize = 60;

struct Trace {
    target: Target,
    shows_data: bool,
}

static TRACE: LazyLock<Option<Trace>> = LazyLock::new(|| {
    let is_verbose = var_os("GIT_CURL_VERBOSE").is_some();
    let target = if is_verbose {
        Target::open("GIT_CURL_VERBOSE", "1".as_ref())?
    } else {
        Target::from_variable("GIT_TRACE_CURL")?
    };
    if var_os("GIT_TRACE_CURL_COMPONENTS").is_some() {
        warning(
            "ignoring GIT_TRACE_CURL_COMPONENTS: it names parts of libcurl, which this helper does not use",
        );
    }
    Some(Trace { target, shows_data: !is_verbose && var_os("GIT_TRACE_CURL_NO_DATA").is_none() })
});

#[derive(Clone, Copy)]
pub enum Direction {
    Send,
    Receive,
}

impl Direction {
    fn label(self) -> &'static str {
        match self {
            Self::Send => "=> Send",
            Self::Receive => "<= Recv",
        }
    }
}

/// Lets a caller skip work that only the trace needs.
pub fn is_on() -> bool {
    TRACE.is_some()
}

/// Writes an `== Info:` line. Nothing in `event` is redacted.
#[track_caller]
pub fn info(event: impl Display) {
    if let Some(trace) = &*TRACE {
        trace.target.write_classic(&format!("== Info: {event}"));
    }
}

/// As [`head`], and also masks the query of `target` unless `GIT_TRACE_REDACT` is off.
pub fn request_head(method: &str, target: &str, version: &str, headers: &[(String, String)]) {
    let target = if redacts() { mask_query(target) } else { target.to_owned() };
    head(Direction::Send, &format!("{method} {target} {version}"), headers);
}

/// Masks the secrets in `headers` unless `GIT_TRACE_REDACT` is off. `first_line` goes out as given.
pub fn head(direction: Direction, first_line: &str, headers: &[(String, String)]) {
    let Some(Trace { target, .. }) = &*TRACE else {
        return;
    };
    let label = format!("{} header", direction.label());
    let fields: usize = headers.iter().map(|(name, value)| name.len() + value.len() + 4).sum();
    target.write_classic(&size_line(&label, first_line.len() + fields + 4));
    target.write_classic(&format!("{label}: {first_line}"));
    for (name, value) in headers {
        let value = if redacts() { redact(name, value) } else { value.clone() };
        target.write_classic(format!("{label}: {name}: {value}").trim_end());
    }
    target.write_classic(&format!("{label}:"));
}

/// Traces a piece of a body, unredacted. `GIT_CURL_VERBOSE` and `GIT_TRACE_CURL_NO_DATA` leave these out.
pub fn data(direction: Direction, bytes: &[u8]) {
    let Some(Trace { target, shows_data: true }) = &*TRACE else {
        return;
    };
    let label = format!("{} data", direction.label());
    target.write_classic(&size_line(&label, bytes.len()));
    for line in bytes.chunks(DATA_PER_LINE) {
        let visible = |&byte: &u8| if (0x20..0x7f).contains(&byte) { byte as char } else { '.' };
        let text: String = line.iter().map(visible).collect();
        target.write_classic(&format!("{label}: {text}"));
    }
}

/// The headers as a trace shows them. HTTP/1 names go out in Title-Case.
/// The values still hold their secrets, which only [`head`] masks.
pub fn header_lines(headers: &HeaderMap, title_case: bool) -> Vec<(String, String)> {
    let capitalize = |word: &str| match word.split_at_checked(1) {
        Some((first, rest)) if title_case => first.to_ascii_uppercase() + rest,
        _ => word.to_owned(),
    };
    let line = |(name, value): (&HeaderName, &HeaderValue)| {
        let words: Vec<String> = name.as_str().split('-').map(capitalize).collect();
        (words.join("-"), String::from_utf8_lossy(value.as_bytes()).into_owned())
    };
    headers.iter().map(line).collect()
}

fn size_line(label: &str, size: usize) -> String {
    format!("{label}, {size:010} bytes ({size:#010x})")
}

fn redact(name: &str, value: &str) -> String {
    let cookie = |pair: &str| match pair.split_once('=') {
        Some((name, _)) => format!("{name}={REDACTED}"),
        None => REDACTED.to_owned(),
    };
    match name.to_ascii_lowercase().as_str() {
        "authorization" | "proxy-authorization" => match value.split_once(' ') {
            Some((scheme, _)) => format!("{scheme} {REDACTED}"),
            None => REDACTED.to_owned(),
        },
        "cookie" => value.split("; ").map(cookie).collect::<Vec<_>>().join("; "),
        "set-cookie" => match value.split_once(';') {
            Some((pair, attributes)) => format!("{};{attributes}", cookie(pair)),
            None => cookie(value),
        },
        "location" => anonymize(value),
        "www-authenticate" | "proxy-authenticate" => value.to_owned(),
        name if is_secret_header(name) => REDACTED.to_owned(),
        _ => value.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::redact;

    #[test]
    fn secrets_go_and_the_rest_stays() {
        for (name, value, shown) in [
            ("Authorization", "Basic abc", "Basic <redacted>"),
            ("authorization", "bare-token", "<redacted>"),
            ("Cookie", "a=1; b=", "a=<redacted>; b=<redacted>"),
            ("Set-Cookie", "a=1; Path=/", "a=<redacted>; Path=/"),
            ("Private-Token", "abc", "<redacted>"),
            ("Location", "https://u:p@h/x?sig=1", "https://h/x?sig=<redacted>"),
            ("WWW-Authenticate", "Basic realm=x", "Basic realm=x"),
            ("Accept", "*/*", "*/*"),
        ] {
            assert_eq!(redact(name, value), shown);
        }
    }
}
