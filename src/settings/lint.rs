//! Settings that are taken without an error, but cannot be what was meant.

use bstr::ByteSlice;

use super::config::{Config, ConfigEntry};
use super::units::{parse_decimal, parse_number, parse_time};
use crate::base::url::anonymize;

/// Each setting under `http`: ours, those of git's own helper, and those of git's server.
const KNOWN: &str = "maxRetries retryAfter maxRetryTime retryOn maxRate maxTransfers quotaDir deadline resultLog resume \
    resumeDir cache cacheDir cacheSize persist pushPartSize pushPartRef stockHelper \
    lowSpeedLimit lowSpeedTime keepAliveIdle keepAliveInterval keepAliveCount version curloptResolve followRedirects \
    userAgent extraHeader postBuffer maxRequests minSessions cookieFile saveCookies proactiveAuth emptyAuth delegation \
    proxy proxyAuthMethod proxySSLCert proxySSLKey proxySSLCAInfo proxySSLCertPasswordProtected sslVerify sslCAInfo \
    sslCAPath pinnedPubkey sslCert sslKey sslCertType sslKeyType sslCertPasswordProtected sslVersion sslCipherList \
    sslBackend schannelCheckRevoke schannelUseSSLCAInfo sslAutoClientCert sslTry noEPSV \
    getanyfile uploadPack uploadArchive receivePack maxRequestBuffer";

/// Git's own settings that take seconds, and their variables.
const TIMES: [(&str, &str); 5] = [
    ("maxRetryTime", "GIT_HTTP_MAX_RETRY_TIME"),
    ("retryAfter", "GIT_HTTP_RETRY_AFTER"),
    ("lowSpeedTime", "GIT_HTTP_LOW_SPEED_TIME"),
    ("keepAliveIdle", "GIT_TCP_KEEPIDLE"),
    ("keepAliveInterval", "GIT_TCP_KEEPINTVL"),
];
/// The same for counts.
const COUNTS: [(&str, &str); 3] = [
    ("maxRetries", "GIT_HTTP_MAX_RETRIES"),
    ("maxRequests", "GIT_HTTP_MAX_REQUESTS"),
    ("keepAliveCount", "GIT_TCP_KEEPCNT"),
];

/// A sentence for each, whichever URL it is for. None holds a secret.
pub fn likely_mistakes(config: &Config) -> Vec<String> {
    let is_in_force =
        |entry: &&ConfigEntry| config.last(&entry.key).is_some_and(|last| std::ptr::eq(last, *entry));
    let in_http = config.entries.iter().filter(|entry| entry.key.starts_with(b"http"));
    let mut mistakes = Vec::from_iter(in_http.filter(is_in_force).filter_map(mistake_in));
    for (_, variable) in TIMES.iter().chain(&COUNTS) {
        let value = std::env::var(variable).ok().filter(|value| parse_decimal(value).is_none());
        mistakes.extend(
            value.map(|value| format!("{variable}={value} is ignored: git takes only a plain number there.")),
        );
    }
    mistakes
}

fn mistake_in(entry: &ConfigEntry) -> Option<String> {
    let key = entry.key.to_str_lossy();
    let (section, rest) = key.split_once('.').filter(|(section, _)| matches!(*section, "http" | "https"))?;
    let (url, name) =
        rest.rsplit_once('.').map_or((String::new(), rest), |(url, name)| (anonymize(url) + ".", name));
    let (meant, source) = (closest_to(name)?, &entry.source);
    if section != "http" || !meant.eq_ignore_ascii_case(name) {
        return Some(format!(
            "{section}.{url}{name} ({source}) is no setting, and has no effect. Did you mean http.{url}{meant}?"
        ));
    }
    let value = entry.value.as_ref()?.to_str_lossy();
    misreading(meant, &value).map(|what| format!("http.{url}{meant} = {value} ({source}) {what}"))
}

/// The setting that `name`, in lower case, is or seems to be.
fn closest_to(name: &str) -> Option<&'static str> {
    let slips_to = |known: &str| {
        let (known, name) = (known.to_ascii_lowercase(), name.replace('-', ""));
        let forms = [name.clone(), format!("max{name}"), format!("ssl{name}")];
        let slips =
            forms.iter().map(|form| strsim::osa_distance(form, &known) * 2 + usize::from(*form != name));
        slips.min().filter(|slips| slips / 2 <= (name.len() / 3).min(3))
    };
    KNOWN.split(' ').filter_map(|known| Some((slips_to(known)?, known))).min().map(|(_, known)| known)
}

/// What git makes of `value` for its setting `name`, if a person would make something else of it.
fn misreading(name: &str, value: &str) -> Option<String> {
    let is_in = |table: &[(&str, &str)]| table.iter().any(|(known, _)| *known == name);
    let read = parse_number(value.as_bytes()).filter(|read| *read > 0 && !value.starts_with("0x"))?;
    if is_in(&TIMES) {
        let meant = parse_time(value).map(|time| time.as_secs() as i64).filter(|meant| *meant != read)?;
        let days = if read >= 2 * 86400 { format!(", or {} days", read / 86400) } else { String::new() };
        Some(format!("means {read} seconds to git{days}. Did you mean {meant}?"))
    } else {
        let meant: i64 = value.trim_end_matches(char::is_alphabetic).parse().ok()?;
        (is_in(&COUNTS) && meant != read).then(|| format!("is a count, and means {read} to git."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_in_the_manual_is_known() {
        let names = include_str!("../../docs/settings.md").split("`http.").skip(1);
        let names = Vec::from_iter(
            names.filter_map(|rest| rest.split(|letter: char| !letter.is_alphabetic()).next()),
        );
        assert!(names.len() > 50);
        for name in names.into_iter().filter(|name| !name.is_empty()) {
            assert_eq!(closest_to(&name.to_ascii_lowercase()), Some(name));
        }
    }

    #[test]
    fn a_slip_leads_to_its_setting_and_a_strange_name_to_none() {
        for (name, meant) in [
            ("maxretrys", Some("maxRetries")),
            ("max-retries", Some("maxRetries")),
            ("retries", Some("maxRetries")),
            ("verify", Some("sslVerify")),
            ("presist", Some("persist")),
            ("chache", Some("cache")),
            ("pushpartssize", Some("pushPartSize")),
            ("sslverfy", Some("sslVerify")),
            ("timeout", None),
            ("token", None),
            ("x", None),
        ] {
            assert_eq!(closest_to(name), meant, "{name}");
        }
    }

    #[test]
    fn only_a_number_that_git_reads_otherwise_is_named() {
        for (name, value, said) in [
            ("maxRetryTime", "5m", Some("means 5242880 seconds to git, or 60 days. Did you mean 300?")),
            ("retryAfter", "010", Some("means 8 seconds to git. Did you mean 10?")),
            ("maxRetries", "5m", Some("is a count, and means 5242880 to git.")),
            ("maxRetryTime", "300", None),
            ("maxRetryTime", "0x10", None),
            ("maxRetries", "-1", None),
            ("postBuffer", "500m", None),
            ("persist", "10m", None),
        ] {
            assert_eq!(misreading(name, value).as_deref(), said, "{name}={value}");
        }
    }
}
