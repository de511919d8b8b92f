//! The second family of cases, which has no faults: URLs, redirects, challenges, credential helpers, files that
//! people type, proxies and odd settings.
//!
//! `user` sets up the user's machine and `host` the servers. Both helpers run from the same start, and must give the
//! same exit status, call each credential helper alike, and send each login to the same party.

mod allowed;
mod host;
mod user;

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;

use super::Verdict;
use super::case::Case;
use super::judge::{self, Difference};
use super::trial::Facts;
use crate::support::{Flavor, Outcome, Sandbox, Server};
use allowed::ALLOWED;
use host::Hosts;

/// Every password, token and cookie has this in it, and no other text does.
const SECRET_MARK: &str = "cret";

/// Some versions of curl answer one challenge for ever.
const HANG_LIMIT: Duration = Duration::from_secs(15);
const STATUS: &str = "exit status";
/// Of credential helpers, with all that they are told, and of the prompt.
const CALLS: &str = "calls of helpers";
const STORED: &str = "stored logins";

/// The name, in how many cases of 100 it is made, and its values.
pub const CHOICES: &[(&str, u32, &str)] = &[
    ("command", 60, "clone push push"),
    ("then-private", 25, "yes"),
    ("protocol", 25, "0"),
    ("http", 50, "1 2"),
    // The URL.
    ("host", 50, "localhost git.example.test git.example.test Git.Example.Test"),
    (
        "userinfo",
        40,
        "user user user right right right right right wrong token token escaped no-user no-password hash slash",
    ),
    ("path", 20, "slash space doubled"),
    // The servers.
    ("redirect", 35, "relative absolute other-port other-name with-login"),
    ("redirect-status", 50, "302 303 307 308"),
    ("redirect-guarded", 25, "yes"),
    (
        "guard",
        80,
        "basic basic basic basic basic basic writes writes bearer both both digest digest stages unnamed hiding retired",
    ),
    ("sets-cookie", 15, "host domain"),
    // The user's logins.
    (
        "helper1",
        80,
        "fitting fitting fitting fitting fitting fitting fitting right wrong empty user password token bare-token stages expired quit fails store",
    ),
    ("helper2", 35, "fitting fitting fitting wrong empty token store"),
    ("section1", 35, "url path user bare-host wildcard elsewhere"),
    ("section2", 50, "url path user user bare-host reset"),
    ("credential.username", 12, "tester"),
    ("credential.useHttpPath", 25, "true"),
    ("credential.interactive", 5, "false"),
    ("askpass", 60, "right right right wrong"),
    ("netrc", 20, "right right wrong default elsewhere other-user quoted"),
    ("cookies", 20, "host both paths expired header"),
    ("http.saveCookies", 10, "true"),
    // The proxy.
    ("proxy", 30, "http.proxy remote.origin.proxy scheme SCHEME all_proxy ALL_PROXY"),
    ("proxy-login", 65, "right right right user wrong escaped hash"),
    ("proxy-guard", 35, "407 407 407 403"),
    (
        "no_proxy",
        30,
        "* 127.0.0.1,localhost .example.test *.example.test 127.0.0.0/8 EXAMPLE.test other.test,*",
    ),
    ("http.proxyAuthMethod", 20, "basic basic anyauth nonsense"),
    // Settings, some with odd values.
    ("http.proactiveAuth", 12, "basic basic auto none nonsense"),
    ("http.emptyAuth", 8, "true false auto"),
    ("http.followRedirects", 12, "true false initial 1"),
    ("header", 20, "plain secret login no-colon empty removed no-name"),
    (
        "odd",
        25,
        "http.userAgent= http.postBuffer=-1 http.postBuffer=1k http.version=HTTP/3 http.maxRequests=0 \
                 http.lowSpeedLimit=-5 http.sslVersion=nonsense http.sslVerify=maybe http.cookieFile= http.proxy= \
                 http.delegation=nonsense http.minSessions=x http.noEPSV=x http.sslTry=1 http.keepAliveIdle=0",
    ),
    ("http.maxRetries", 30, "2"),
    ("http.persist", 12, "30"),
];

/// The choices that mean nothing without another.
pub const NEEDS: &[(&str, &[&str])] = &[
    ("redirect", &["redirect-status", "redirect-guarded"]),
    ("helper1", &["section1"]),
    ("helper2", &["section2"]),
    ("proxy", &["proxy-login", "proxy-guard", "no_proxy", "http.proxyAuthMethod"]),
];

static DROPS_USERINFO: LazyLock<bool> = LazyLock::new(|| {
    let sandbox = Sandbox::new();
    sandbox.git("init -q --bare srv/repo.git");
    let server = Server::start(&sandbox, Flavor::Plain);
    sandbox
        .stock(&format!("ls-remote {}", server.url_as("tester@", "repo.git")))
        .succeeds()
        .stderr
        .contains("redirecting")
});

/// What came of a case under one helper.
pub struct Attempt {
    pub facts: Facts,
    pub outcomes: Vec<Outcome>,
    /// Of the requests and replies.
    trace: String,
}

impl Attempt {
    pub fn says(&self, text: &str) -> bool {
        self.outcomes.iter().any(|outcome| outcome.stderr.contains(text))
    }
}

pub struct Pair<'a> {
    pub case: &'a Case,
    pub proxy_port: u16,
    /// Whether stock's libcurl leaves the login out of the URL that it reports to git.
    pub drops_userinfo: bool,
    pub stock: Attempt,
    pub ours: Attempt,
}

pub fn check(case: &Case) -> Verdict {
    let sandbox = Sandbox::new();
    let hosts = Hosts::start(&sandbox, case);
    let setup = user::set_up(&sandbox, case, &hosts);
    let drops_userinfo = *DROPS_USERINFO;
    sandbox.shell("mkdir start; cp -a srv home work start");
    let [stock, ours] = [false, true].map(|by_ours| {
        sandbox.shell("rm -rf srv home work copy calls curl; cp -a start/* .");
        hosts.start_over(case);
        let run = |arguments: &String| {
            let mut run =
                if by_ours { sandbox.ours(arguments).may_hand_over() } else { sandbox.stock(arguments) };
            for (name, value) in &setup.variables {
                run = run.env(name, value);
            }
            let mut running = run.env("GIT_TRACE_CURL", sandbox.path("curl")).start();
            running.kill_after(HANG_LIMIT);
            running.finish()
        };
        let outcomes = Vec::from_iter(setup.commands.iter().map(run));
        Attempt { facts: observe(&sandbox, &hosts, &outcomes), outcomes, trace: sandbox.read("curl") }
    });
    sandbox.signal_keepers(Signal::KILL);

    let (pair, mut verdict) =
        (Pair { case, proxy_port: hosts.proxy.port, drops_userinfo, stock, ours }, Verdict::default());
    if pair.stock.outcomes.iter().all(|outcome| outcome.code != Some(0)) {
        verdict.excuses.insert("a fatal error under stock too".into());
    }
    let (mut stock, mut ours) = (pair.stock.facts.clone(), pair.ours.facts.clone());
    for excuse in ALLOWED {
        let before = differences(&stock, &ours);
        if !before.is_empty() && (excuse.applies)(&pair) {
            (excuse.set_aside)(&pair, &mut stock, &mut ours);
            verdict.excuses.extend(
                (differences(&stock, &ours) != before).then(|| format!("allowed: {}", excuse.reason)),
            );
        }
    }
    let complaints =
        [("secrets shown", shown_secrets(&pair)), ("logins astray", logins_astray(&pair, &hosts))];
    let complaints = (complaints.into_iter().filter(|(_, lines)| !lines.is_empty()))
        .map(|(aspect, only_ours)| Difference { aspect, only_stock: Vec::new(), only_ours });
    differences(&stock, &ours).into_iter().chain(complaints).for_each(|difference| verdict.note(&difference));
    if !verdict.aspects.is_empty() {
        let (stock, ours) = (super::last_words(&pair.stock.outcomes), super::last_words(&pair.ours.outcomes));
        verdict.details += &format!("  stock said:\n{stock}  ours said:\n{ours}");
    }
    verdict
}

fn observe(sandbox: &Sandbox, hosts: &Hosts, outcomes: &[Outcome]) -> Facts {
    let codes = outcomes.iter().enumerate().map(|(run, outcome)| format!("run {run}: {:?}", outcome.code));
    let lines = |name: &str| sandbox.read(name).lines().map(str::to_owned).collect();
    let mut facts = hosts.observe();
    facts.extend([
        (STATUS, codes.collect()),
        (CALLS, lines("calls")),
        (STORED, lines("home/.git-credentials")),
    ]);
    facts
}

/// The order of the calls counts too.
fn differences(stock: &Facts, ours: &Facts) -> Vec<Difference> {
    let [stock, ours] = [stock, ours].map(|facts| {
        let calls =
            facts[CALLS].iter().enumerate().map(|(number, call)| format!("{number} {call}")).collect();
        facts.clone().into_iter().chain([(CALLS, calls)]).collect()
    });
    judge::between(&stock, &ours)
}

/// What ours sent to a host for which its source did not give it, whatever stock did.
fn logins_astray(Pair { case, ours, .. }: &Pair<'_>, hosts: &Hosts) -> Vec<String> {
    let home = format!("{}:{}", user::host_name(case).to_lowercase(), hosts.home.port);
    let is_in_place = |line: &&String| {
        let party = line.split(' ').next().unwrap();
        let has_any = |marks: &[&str]| marks.iter().any(|mark| line.contains(mark));
        if has_any(&["url", "token-", "header-"]) {
            party == home
        } else if has_any(&["one-", "two-", "typed-", "Staged"]) {
            ours.facts[CALLS].iter().any(|call| call.to_lowercase().contains(party))
        } else if has_any(&["netrc"]) {
            case.get("netrc") == "default"
                || (case.get("netrc") == "elsewhere") == party.starts_with(host::OTHER_NAME)
        } else {
            !has_any(&["proxy", "far-"])
        }
    };
    ["logins", "extra headers"]
        .iter()
        .flat_map(|aspect| &ours.facts[aspect])
        .filter(|line| !is_in_place(line))
        .cloned()
        .collect()
}

/// The lines of our output and traces that hold a secret, plain or as Basic has it. What git itself prints is the
/// same under both helpers, and does not count.
fn shown_secrets(Pair { stock, ours, .. }: &Pair<'_>) -> Vec<String> {
    let said = |attempt: &Attempt| -> BTreeSet<String> {
        attempt
            .outcomes
            .iter()
            .flat_map(|run| run.stdout.lines().chain(run.stderr.lines()))
            .map(str::to_owned)
            .collect()
    };
    let traced = ours.outcomes.iter().flat_map(|run| run.trace.lines()).chain(ours.trace.lines());
    let ours_alone = &said(ours) - &said(stock);
    let lines = traced.filter(|line| line.contains(".rs:")).chain(ours_alone.iter().map(String::as_str));
    // Git's prompt names the URL's user.
    let lines = lines.filter(|line| !line.starts_with("fatal: could not read Password for"));
    let is_encoded = |word: &str| {
        BASE64_STANDARD.decode(word).is_ok_and(|plain| String::from_utf8_lossy(&plain).contains(SECRET_MARK))
    };
    lines
        .filter(|line| line.contains(SECRET_MARK) || line.split(' ').any(is_encoded))
        .map(str::to_owned)
        .collect()
}
