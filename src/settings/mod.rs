//! Git's config and the environment, resolved once into plain typed values. Files that settings
//! name are opened by their users, when needed.

mod cache;
pub mod config;
mod hand_over;
mod language;
mod lint;
mod lookup;
pub mod network;
pub mod protocols;
pub mod proxy;
pub mod push_parts;
mod quota;
mod retry;
mod run;
mod sharing;
mod store_use;
pub mod tls;
mod units;
pub mod url_match;

use std::path::PathBuf;
use std::time::Duration;

use bstr::ByteSlice;
use http::{HeaderName, HeaderValue};

use crate::base::console::warning;
use crate::base::error::{Error, Result, fail};
use crate::git::pktline::MAX_PACKET_SIZE;
use crate::os::files::Readers;
use crate::os::{system, user_folders};
pub use cache::{CacheSettings, cache_folders};
use config::Config;
pub use hand_over::HandOver;
pub use lint::likely_mistakes;
pub use lookup::InForce;
use lookup::{Lookup, Value};
use network::NetworkSettings;
use protocols::ProtocolPolicy;
use proxy::ProxySettings;
use push_parts::PartSettings;
pub use quota::{QuotaSettings, quota_folders};
pub use retry::{RetryOn, RetrySettings, resume_folders};
pub use run::RunSettings;
use tls::TlsSettings;

/// What `http.persist=true` stands for.
const USUAL_PERSISTENCE: Duration = Duration::from_secs(600);

/// All that is set for one remote. Extra headers and the proxy's URL may hold secrets.
pub struct Settings {
    pub retry: RetrySettings,
    pub retry_on: RetryOn,
    pub deadline: Option<Duration>,
    pub result_log: Option<PathBuf>,
    pub quota: QuotaSettings,
    /// Where cut packs are kept for a later run, if anywhere.
    pub resume_folder: Option<PathBuf>,
    /// How long connections are kept open for later commands. `None` is off, and it is never zero.
    pub persist: Option<Duration>,
    pub cache: CacheSettings,
    pub push_parts: PartSettings,
    pub auth: AuthSettings,
    pub network: NetworkSettings,
    pub tls: TlsSettings,
    pub proxy: ProxySettings,
    pub protocols: ProtocolPolicy,
    /// `None`, without `http.cookieFile`, keeps and sends no cookies.
    pub cookies: Option<CookieSettings>,
    pub redirects: Redirects,
    pub user_agent: HeaderValue,
    pub accept_language: Option<HeaderValue>,
    /// A header without a value is one to leave out.
    pub extra_headers: Vec<(HeaderName, Option<HeaderValue>)>,
    /// A body of more bytes than this is sent in chunks, without a length.
    pub largest_sized_body: u64,
    /// How many requests a dumb fetch makes at once. `None` leaves that to the HTTP version.
    pub max_requests: Option<usize>,
    /// The version of git's protocol to ask for: 0, 1 or 2.
    pub protocol_version: u8,
    /// Whether git may ask the server for its list of bundles. It is only known with `http.persist`.
    pub may_use_bundles: bool,
    /// `GIT_SMART_HTTP`. If `false`, every server is taken for a dumb one.
    pub smart_http: bool,
    pub hand_over: HandOver,
    /// Of the objects that we store without git.
    pub readers: Readers,
    /// Every setting that the user gave, and where.
    pub in_force: Vec<InForce>,
}

#[derive(Clone, Default)]
pub struct AuthSettings {
    /// `None` waits for a challenge.
    pub proactive: Option<Proactive>,
    /// `http.emptyAuth`: whether to try a login without a user name. `None` is `auto`: only with Kerberos.
    pub empty_auth: Option<bool>,
    pub delegation: Delegation,
    /// Where to look. The file need not exist.
    pub netrc: Option<PathBuf>,
    /// Whether a refused login counts as one that may have expired, as it does with retries on.
    pub renews: bool,
    /// Whether any `credential.<url>` section names a user.
    pub has_sections_for_users: bool,
    /// Whether `http.stockHelper` lets a scheme that we lack be left to the stock helper.
    pub may_hand_over: bool,
}

/// `http.proactiveAuth`: a credential goes with the first request, before any challenge.
#[derive(Clone, Copy, PartialEq)]
pub enum Proactive {
    /// The credential helper may choose the scheme. A password goes as Basic.
    Auto,
    /// The helpers are told that the server asks for Basic.
    Basic,
}

/// `http.delegation`: whether the server may act with the user's Kerberos ticket.
#[derive(Clone, Copy, Default)]
pub enum Delegation {
    #[default]
    None,
    /// Only if the realm marks that server as fit for it.
    Policy,
    Always,
}

pub struct CookieSettings {
    /// `None` keeps the cookies of this run in memory only.
    pub file: Option<PathBuf>,
    /// Whether to write the cookies back to `file` at the end of the run.
    pub save: bool,
}

/// `http.followRedirects`: which requests may be redirected.
#[derive(Clone, Copy, PartialEq)]
pub enum Redirects {
    Never,
    /// Only the first of an operation, such as the one for `info/refs`.
    Initial,
    Always,
}

impl Settings {
    /// The settings for `url`, which may hold a user name, reached as the remote `remote`.
    /// It may print warnings, and may run git to expand a path.
    pub fn resolve(config: &Config, remote: &[u8], url: &[u8]) -> Result<Self> {
        let lookup = Lookup::new(config, remote, url);
        let max_requests = lookup.number("http.maxRequests", "GIT_HTTP_MAX_REQUESTS")?;
        let retry = RetrySettings::resolve(&lookup)?;
        let RunSettings { result_log, deadline, quota } = RunSettings::resolve(&lookup);
        let persist = lookup.config("http.persist").as_ref().map(persistence).transpose()?.flatten();
        Ok(Self {
            retry,
            retry_on: RetryOn::resolve(&lookup)?,
            quota: quota?,
            deadline: deadline?,
            result_log: result_log.unwrap_or_default(),
            resume_folder: retry::resume_folder(&lookup)?,
            persist,
            readers: sharing::readers(&lookup),
            cache: CacheSettings::resolve(&lookup)?,
            push_parts: PartSettings::resolve(&lookup)?,
            auth: AuthSettings::resolve(config, &lookup, retry.is_on())?,
            network: NetworkSettings::resolve(&lookup)?,
            tls: TlsSettings::for_server(&lookup)?,
            proxy: ProxySettings::resolve(&lookup)?,
            protocols: ProtocolPolicy::resolve(&lookup)?,
            cookies: cookies(&lookup)?,
            redirects: redirects(&lookup)?,
            user_agent: user_agent(&lookup, &config.git_version)?,
            accept_language: language::accept_language(),
            extra_headers: extra_headers(&lookup)?,
            largest_sized_body: largest_sized_body(&lookup)?,
            max_requests: max_requests.filter(|count| *count > 0).map(|count| count.min(1024) as usize),
            protocol_version: protocol_version(&lookup)?,
            may_use_bundles: persist.is_some()
                && lookup.boolean("transfer.bundleURI").is_ok_and(|on| on == Some(true)),
            smart_http: match lookup.variable("GIT_SMART_HTTP") {
                Some(value) => value.boolean()?,
                None => true,
            },
            hand_over: HandOver::resolve(&lookup)?,
            in_force: lookup.into_in_force(),
        })
    }

    /// The file, or the like, in which `http.extraHeader` sets a login.
    pub fn source_of_login_header(&self) -> Option<&str> {
        let is_login = |given: &&InForce| {
            given.name == "http.extraHeader" && given.value.to_ascii_lowercase().starts_with("authorization:")
        };
        let source = self.in_force.iter().rfind(is_login).map_or("your config", |given| &given.source);
        self.sets_header(http::header::AUTHORIZATION).then_some(source)
    }

    /// Whether `http.extraHeader` names it, even if only to leave it out.
    pub fn sets_header(&self, wanted: HeaderName) -> bool {
        self.extra_headers.iter().any(|(name, _)| *name == wanted)
    }
}

impl AuthSettings {
    fn resolve(config: &Config, lookup: &Lookup<'_>, renews: bool) -> Result<Self> {
        let proactive = [("auto", Some(Proactive::Auto)), ("basic", Some(Proactive::Basic)), ("none", None)];
        let delegation =
            [("none", Delegation::None), ("policy", Delegation::Policy), ("always", Delegation::Always)];
        let in_home = || {
            let home = user_folders::home()?;
            system::NETRC_NAMES.iter().map(|name| home.join(name)).find(|path| path.exists())
        };
        Ok(Self {
            proactive: lookup.config("http.proactiveAuth").and_then(|value| value.one_of(&proactive)?),
            empty_auth: match lookup.config("http.emptyAuth") {
                Some(value) if !value.is("auto") => Some(value.boolean()?),
                _ => None,
            },
            delegation: lookup
                .config("http.delegation")
                .and_then(|value| value.one_of(&delegation))
                .unwrap_or_default(),
            renews,
            has_sections_for_users: (config.entries.iter())
                .any(|entry| entry.key.starts_with(b"credential.") && entry.key.contains(&b'@')),
            may_hand_over: HandOver::resolve(lookup)? != HandOver::Never,
            netrc: lookup.path("", "NETRC")?.or_else(in_home),
        })
    }
}

/// A number is seconds, in any of git's spellings, except that `m` is for minutes.
fn persistence(value: &Value) -> Result<Option<Duration>> {
    if value.switch() == Some(true) {
        return Ok(Some(USUAL_PERSISTENCE));
    }
    let is_in_minutes = value.text()?.to_ascii_lowercase().ends_with(b"m");
    match value.number() {
        Ok(..=0) => Ok(None),
        Ok(seconds) if !is_in_minutes => {
            Ok(Some(Duration::from_secs(seconds.min(units::LONGEST_SECONDS) as u64)))
        }
        _ => value.time(),
    }
}

fn cookies(lookup: &Lookup<'_>) -> Result<Option<CookieSettings>> {
    let mut value = lookup.config("http.cookieFile");
    if value.take_if(|value| value.is("-")).is_some() {
        warning("refusing to read cookies from http.cookiefile '-'");
    }
    let file = value.as_ref().map(Value::path).transpose()?.flatten();
    let save = lookup.boolean("http.saveCookies")?.unwrap_or(false);
    if save && file.is_none() {
        warning("ignoring http.savecookies for empty http.cookiefile");
    }
    Ok(value.map(|_| CookieSettings { file, save }))
}

fn redirects(lookup: &Lookup<'_>) -> Result<Redirects> {
    Ok(match lookup.config("http.followRedirects").filter(|value| !value.is("initial")) {
        None => Redirects::Initial,
        Some(value) if value.boolean()? => Redirects::Always,
        Some(_) => Redirects::Never,
    })
}

fn user_agent(lookup: &Lookup<'_>, git_version: &str) -> Result<HeaderValue> {
    let given = lookup.get("http.userAgent", "GIT_HTTP_USER_AGENT");
    let text = match given.or_else(|| lookup.variable("GIT_USER_AGENT")) {
        Some(value) => value.text()?.to_vec(),
        None => format!("git/{git_version}").into_bytes(),
    };
    HeaderValue::from_bytes(&text)
        .map_err(|_| Error::new("the user agent contains a control character").hint("correct http.userAgent"))
}

/// As in curl, `Name:` leaves a header out, `Name;` sends it empty, and a value in neither form is skipped.
fn extra_headers(lookup: &Lookup<'_>) -> Result<Vec<(HeaderName, Option<HeaderValue>)>> {
    let mut headers = Vec::new();
    for value in lookup.list("http.extraHeader")? {
        let line = value.text()?.trim_ascii();
        let parts = match line.split_once_str(":") {
            Some((name, content)) => Some((name, Some(content.trim_ascii()).filter(|text| !text.is_empty()))),
            None => line.strip_suffix(b";").map(|name| (name, Some(&b""[..]))),
        };
        let Some((name, content)) = parts.filter(|(name, _)| !name.is_empty()) else {
            warning(format_args!(
                "ignoring an http.extraHeader in {}: write it as 'Name: value'",
                value.source
            ));
            continue;
        };
        match (HeaderName::from_bytes(name.trim_ascii()), content.map(HeaderValue::from_bytes).transpose()) {
            (Ok(name), Ok(content)) => headers.push((name, content)),
            // Curl sends it as it is, and some servers take that.
            _ => {
                return Err(Error::new(format!(
                    "http.extraHeader in {} is not a valid header",
                    value.source
                ))
                .hint("write it as 'Name: value' on one line; 'base64 -w0' keeps a long token from wrapping")
                .stock_only());
            }
        }
    }
    Ok(headers)
}

/// The stock helper keeps room in its buffer for one more packet, so the threshold is that much lower.
fn largest_sized_body(lookup: &Lookup<'_>) -> Result<u64> {
    const PACKET: i64 = MAX_PACKET_SIZE as i64;
    let buffer = lookup.number("http.postBuffer", "")?.unwrap_or(16 * PACKET);
    if buffer < 0 {
        warning(format_args!("negative value for http.postBuffer; defaulting to {PACKET}"));
    }
    Ok((buffer.max(PACKET) - PACKET) as u64)
}

fn protocol_version(lookup: &Lookup<'_>) -> Result<u8> {
    let from_test = || lookup.variable("GIT_TEST_PROTOCOL_VERSION").filter(|value| !value.is(""));
    let Some(value) = lookup.config("protocol.version").or_else(from_test) else {
        return Ok(2);
    };
    match value.text()? {
        [digit @ b'0'..=b'2'] => Ok(digit - b'0'),
        other => fail!("unknown value for config 'protocol.version': {}", other.as_bstr()),
    }
}
