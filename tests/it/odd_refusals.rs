//! Hosts that turn a fetch away for its form, by mistake, or for lack of a login.

use crate::cut_case::Case;
use crate::support::faults::{ANONYMOUS_LIMIT, fault};
use crate::support::{Act, End, Flavor, Kind, Outcome, Seen, Server};
use crate::{BASIC, LOGIN, persisting, served};

const MANY_REFS: &str = "for n in $(seq 60); do git branch b$n $(git commit-tree -m $n -p main main:); done";

fn is_compressed(request: &Seen) -> bool {
    request.header("content-encoding").is_some()
}

#[test]
fn gits_last_line_after_a_refused_request_is_the_one_under_the_stock_helper() {
    let (sandbox, server, url) = served(Flavor::Plain);
    // The stock helper can still be writing when git has ended.
    let last_line =
        |outcome: Outcome| outcome.stderr.lines().rfind(|line| line.starts_with("fatal:")).map(str::to_owned);
    for (version, kind) in [(2, Kind::Fetch), (2, Kind::LsRefs), (0, Kind::Fetch)] {
        for (status, retries) in [(400, 0), (400, 1), (413, 0), (413, 1), (403, 1), (503, 1)] {
            server.always(kind, Act::status(status, &[]));
            let clone = format!("-c protocol.version={version} clone {url} work");
            let ours =
                sandbox.ours(&clone).retries(retries).fails().says(&format!("RPC failed; HTTP {status}"));
            assert!(ours.stderr.lines().last().unwrap().starts_with("fatal:"), "{}", ours.stderr);
            assert!(version == 0 || !ours.stderr.contains("hung up"), "{}", ours.stderr);
            assert_eq!(
                last_line(ours),
                last_line(sandbox.stock(&clone).fails()),
                "{version} {kind:?} {status}"
            );
        }
    }
}

#[test]
fn a_host_that_refuses_compression_gets_one_compressed_request_at_most() {
    for (status, version, flavor) in [(400, 2, Flavor::Http2), (415, 0, Flavor::Plain)] {
        let clone = format!("clone -n -c protocol.version={version} URL copy");
        let case = Case::new(flavor, "sha1", MANY_REFS, "", &clone);
        let mut cut = Some(Act::Cut(case.length / 2, End::Close));
        case.server.script(move |request| match request.kind() {
            _ if is_compressed(request) => Act::status(status, &[]),
            Kind::Fetch => cut.take().unwrap_or(Act::Pass),
            _ => Act::Pass,
        });
        case.run().succeeds().says("resuming").never_says("retry").traces("http/uncompressed:HTTP 4");
        case.assert_as_uncut();
        assert_eq!(case.server.seen().iter().filter(|request| is_compressed(request)).count(), 1);
        case.sandbox.ours_in_shell(&case.script).fails().says(&format!("HTTP {status}"));
    }
}

#[test]
fn a_request_that_is_refused_in_both_forms_fails_as_under_the_stock_helper() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.shell(&format!("cd srv/repo.git; {MANY_REFS}"));
    server.always(Kind::Fetch, Act::status(400, &[]));
    sandbox.ours(&format!("clone {url} work")).retries(3).fails().says("RPC failed; HTTP 400");
    assert_eq!(Vec::from_iter(server.seen_of(Kind::Fetch)[..2].iter().map(is_compressed)), [true, false]);
}

/// Limits the requests of `kind` that have no login, and does `to_login` to any that has one.
fn limit_anonymous(server: &Server, kind: Kind, to_login: Act) {
    server.script(move |request| match request.header("authorization") {
        Some(_) => to_login.clone(),
        None if request.kind() == kind => fault("anonymous", request, 0),
        None => Act::Pass,
    });
}

#[test]
fn a_limit_on_anonymous_downloads_is_met_with_the_stored_login() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    sandbox.credential_helper(LOGIN);
    for (version, kind, persist) in [
        (2, Kind::Discovery, 0),
        (2, Kind::LsRefs, 0),
        (2, Kind::Fetch, 0),
        (0, Kind::Fetch, 0),
        (2, Kind::Fetch, 60),
        (2, Kind::Fetch, 60),
    ] {
        limit_anonymous(&server, kind, Act::Pass);
        let clone = || {
            sandbox.remove("work");
            sandbox.remove("credential.log");
            sandbox
                .ours(&format!("clone {url} work"))
                .config("protocol.version", version)
                .config("http.persist", persist)
        };
        clone().fails().says("temporarily limiting");
        assert!(!sandbox.exists("credential.log"));
        clone().retries(1).succeeds().says("your stored login").never_says("retry");
        assert_eq!(server.seen().last().unwrap().header("authorization"), Some(BASIC));
        let calls = sandbox.read("credential.log");
        assert!(calls.matches("[get]").count() == 1 && !calls.contains("[store]"), "{calls}");
    }
    sandbox.signal_keepers(rustix::process::Signal::KILL);
}

#[test]
fn a_status_that_names_the_limit_is_met_with_a_login_from_the_url() {
    let (sandbox, server, _) = served(Flavor::Plain);
    server.script(|request| match request.header("authorization") {
        Some(BASIC) => Act::Pass,
        _ => Act::typed(429, "text/plain", ANONYMOUS_LIMIT),
    });
    let clone = format!("clone {} work", server.url_as("tester:secret@", "repo.git"));
    sandbox.ours(&clone).retries(1).succeeds().never_says("retry").never_says("secret");
}

#[test]
fn a_limit_on_anonymous_downloads_never_prompts_or_erases() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let askpass = sandbox.script("askpass", &format!("touch {}; echo typed", sandbox.path("asked")));
    for (stored, status) in [("", 401), (LOGIN, 401), (LOGIN, 403), (LOGIN, 404)] {
        sandbox.credential_helper(stored);
        limit_anonymous(&server, Kind::Fetch, Act::status(status, &[("www-authenticate", "Basic")]));
        let clone = sandbox.ours(&format!("clone {url} work")).retries(2).env("GIT_ASKPASS", &askpass);
        clone.fails().says("temporarily limiting").says("gave up after 3 tries");
        let logins = server.seen().iter().filter(|request| request.header("authorization").is_some()).count();
        assert_eq!(logins, usize::from(!stored.is_empty()));
        assert!(!sandbox.exists("asked") && !sandbox.read("credential.log").contains("[erase]"));
    }
}

#[test]
fn a_stray_challenge_to_a_public_fetch_is_passed_over_and_a_real_one_is_answered() {
    let (sandbox, server, url) = served(Flavor::Http2);
    sandbox.credential_helper(LOGIN);
    for (version, kind) in [(2, Kind::LsRefs), (2, Kind::Fetch), (0, Kind::Fetch)] {
        for (challenges, is_real) in [(1, false), (usize::MAX, true)] {
            let mut left = challenges;
            server.script(move |request| match request.header("authorization") {
                None if request.kind() == kind && left > 0 => {
                    left -= 1;
                    fault("401", request, 0)
                }
                _ => Act::Pass,
            });
            sandbox.remove("work");
            sandbox.remove("credential.log");
            let clone = sandbox.ours(&format!("clone {url} work")).config("protocol.version", version);
            clone.config("http.maxRetries", 5).succeeds().never_says("waiting");
            assert_eq!(sandbox.read("credential.log").matches("[get]").count(), usize::from(is_real));
        }
    }
    sandbox.git("config --global --unset credential.helper");
    server.always(Kind::Fetch, Act::status(401, &[("www-authenticate", "Basic")]));
    sandbox.ours(&format!("clone {url} other")).retries(5).fails().says("could not read Username");
    assert_eq!(server.seen_of(Kind::Fetch).len(), 2);
}
