//! The two servers and the proxy of a case, and what each of them is sent.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::super::case::Case;
use super::super::trial::Facts;
use super::SECRET_MARK;
use crate::support::closed_port::ClosedPort;
use crate::support::proxy::HttpProxy;
use crate::support::{Act, Flavor, Sandbox, Seen, Server};

pub const OTHER_NAME: &str = "other.example.test";

pub struct Hosts {
    pub scheme: &'static str,
    pub home: Server,
    pub other: Server,
    pub proxy: HttpProxy,
    pub closed: ClosedPort,
}

/// A header's value, with the user and the password of Basic in the clear, and of Digest only the user.
fn readable(login: &str) -> String {
    match login.split_once(' ') {
        Some(("Basic", encoded)) => {
            String::from_utf8_lossy(&BASE64_STANDARD.decode(encoded).unwrap_or_default()).into()
        }
        Some(("Digest", _)) => login.split(',').next().unwrap().into(),
        _ => login.into(),
    }
}

/// Some versions of curl send these, and others nothing.
fn is_blank(login: &str) -> bool {
    ["", ":", "Digest username=\"\""].contains(&login)
}

fn is_right(login: &str) -> bool {
    login.contains(SECRET_MARK) && !login.contains("wrong")
}

impl Hosts {
    pub fn start(sandbox: &Sandbox, case: &Case) -> Self {
        sandbox.shell(
            "git init -q work; git -C work commit -q --allow-empty -m 1; git clone -q --bare --template= work srv/repo.git
             git -C work commit -q --allow-empty -m 2; cd srv; git -C repo.git config http.receivepack true
             for name in 're po' private moved; do ln -s repo.git \"$name.git\"; done",
        );
        let flavor = match case.get("http") {
            "1" => Flavor::Http1,
            "2" => Flavor::Http2,
            _ => Flavor::Plain,
        };
        let [home, other] = [(); 2].map(|()| Server::start(sandbox, flavor));
        let refusal = match case.get("proxy-guard") {
            "407" => Some("407 Login Needed\r\nProxy-Authenticate: Basic realm=\"proxy\""),
            "403" => Some("403 Forbidden"),
            _ => None,
        };
        let guard = move |login: Option<&str>| {
            refusal.filter(|_| {
                !login.is_some_and(|login| login.starts_with("Basic") && is_right(&readable(login)))
            })
        };
        let proxy = HttpProxy::start(vec![(home.port, home.port), (other.port, other.port)], guard);
        Self {
            scheme: if flavor == Flavor::Plain { "http" } else { "https" },
            home,
            other,
            proxy,
            closed: ClosedPort::hold(),
        }
    }

    /// Also forgets what they have been sent.
    pub fn start_over(&self, case: &Case) {
        let (scheme, name) = (self.scheme, super::user::host_name(case));
        let location = match case.get("redirect") {
            "" => None,
            "relative" => Some(String::new()),
            "absolute" => Some(format!("{scheme}://{name}:{}", self.home.port)),
            "other-port" => Some(format!("{scheme}://{name}:{}", self.other.port)),
            "other-name" => Some(format!("{scheme}://{OTHER_NAME}:{}", self.home.port)),
            _ => Some(format!("{scheme}://mover:moved-s3cret@{OTHER_NAME}:{}", self.other.port)),
        };
        for server in [&self.home, &self.other] {
            let (case, location) = (case.clone(), location.clone());
            server.script(move |request| decide(&case, location.as_deref(), request));
        }
        self.proxy.take_logins();
    }

    /// Each fact once, since how often a login goes is a matter of round trips.
    pub fn observe(&self) -> Facts {
        let sent = |header: &str| {
            let mut lines = BTreeSet::new();
            for request in [&self.home, &self.other]
                .iter()
                .flat_map(|server| server.seen().into_iter().map(|seen| (server.port, seen)))
            {
                let (port, request) = request;
                let repository = request.target.trim_start_matches('/').split('/').next().unwrap();
                let to =
                    format!("{}:{port} {repository}", request.host.split(':').next().unwrap().to_lowercase());
                let values =
                    request.headers.get_all(header).iter().map(|value| readable(value.to_str().unwrap()));
                let values = values.filter(|value| !header.ends_with("authorization") || !is_blank(value));
                lines.extend(values.map(|value| format!("{to}: {value}")));
            }
            Vec::from_iter(lines)
        };
        let at_proxy = BTreeSet::from_iter(self.proxy.take_logins().iter().map(|login| readable(login)));
        Facts::from([
            ("logins", [sent("authorization"), sent("proxy-authorization")].concat()),
            ("cookies", sent("cookie")),
            ("extra headers", [sent("x-note"), sent("x-token")].concat()),
            ("the use of the proxy", at_proxy.first().map(|_| "used".into()).into_iter().collect()),
            ("logins at the proxy", at_proxy.into_iter().filter(|login| !is_blank(login)).collect()),
        ])
    }
}

/// `location` is where, but for the path, the user's repository has moved.
fn decide(case: &Case, location: Option<&str>, request: &Seen) -> Act {
    let (repository, tail) = request.target.split_once(".git").unwrap_or_default();
    let location = location.filter(|_| !["/moved", "/private"].contains(&repository));
    let guard = match case.get("guard") {
        "" | "writes" if repository == "/private" => "basic",
        _ if location.is_some() && !case.has("redirect-guarded") => "",
        guard => guard,
    };
    if let Some(refusal) = refusal(guard, request) {
        return refusal;
    }
    if let Some(location) = location {
        let status = case.get("redirect-status").parse().unwrap_or(301);
        return Act::status(status, &[("location", &format!("{location}/moved.git{tail}"))]);
    }
    let cookie = match case.get("sets-cookie") {
        "host" => "session=set-s3cret; Path=/",
        "domain" => "session=set-s3cret; Path=/; Domain=example.test",
        _ => return Act::Pass,
    };
    Act::rewrite(move |answer, body| {
        answer.headers.push(("set-cookie".into(), cookie.into()));
        body
    })
}

fn refusal(guard: &str, request: &Seen) -> Option<Act> {
    let given = request.header("authorization").unwrap_or_default();
    let has = |scheme: &str| given.starts_with(scheme) && is_right(&readable(given));
    let challenge = |offers: &[&str]| {
        Act::status(401, &Vec::from_iter(offers.iter().map(|offer| ("www-authenticate", *offer))))
    };
    let (basic, bearer) = ("Basic realm=\"test\"", "Bearer realm=\"test\"");
    Some(match guard {
        "" => return None,
        "writes" if !request.target.contains("receive-pack") => return None,
        "bearer" | "both" if has("Bearer") => return None,
        "bearer" => challenge(&[bearer]),
        "digest"
            if given.starts_with("Digest") && !given.contains("wrong") && !is_blank(&readable(given)) =>
        {
            return None;
        }
        "digest" => challenge(&["Digest realm=\"test\", nonce=\"1\", qop=\"auth\""]),
        "stages" if has("Staged second") => return None,
        "stages" if has("Staged first") => challenge(&["Staged step=\"2\""]),
        "stages" => challenge(&["Staged step=\"1\""]),
        "retired" if has("Basic") => Act::status(410, &[]),
        _ if has("Basic") => return None,
        "both" => challenge(&[bearer, basic]),
        "unnamed" => challenge(&[]),
        "hiding" if !given.is_empty() => Act::status(404, &[]),
        _ => challenge(&[basic]),
    })
}
