//! `http.resultLog`, and the request id in an error.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::closed_port::ClosedPort;
use crate::support::faults::in_band;
use crate::support::{Act, End, Flavor, Kind, Sandbox, packet, wait_for};
use crate::{BASIC, BASIC_CHALLENGE, cloned, lists_refs, served};

/// Of the one line that is in the log.
#[track_caller]
pub fn fields(sandbox: &Sandbox, names: &str) -> Value {
    let line = sandbox.take_results(1).remove(0);
    names.split(' ').map(|name| line.get(name).expect(name).clone()).collect()
}

#[test]
fn a_line_has_what_the_server_saw_and_goes_to_trace2_too() {
    let (sandbox, server, url) = served(Flavor::Http2);
    let mut is_first = true;
    server.script(move |_| match std::mem::take(&mut is_first) {
        true => Act::status(429, &[("retry-after", "1")]),
        false => Act::rewrite(|head, body| {
            head.headers.push(("x-github-request-id".into(), "C0DE:1".into()));
            body
        }),
    });
    let clone = sandbox.ours(&format!("clone {} work", server.url_as("tester:secret@", "repo.git")));
    let outcome = clone.retries(1).logged().env("GIT_TRACE2_EVENT", sandbox.path("events")).succeeds();
    outcome.never_says("request id");

    let line = sandbox.take_results(1).remove(0);
    let sent: usize = server.seen().iter().map(|request| request.body.len()).sum();
    let expected = json!({
        "url": url, "operation": "fetch", "outcome": "ok", "retryable": false, "status": 200, "request_id": "C0DE:1",
        "requests": 4, "retries": 1, "bytes_sent": sent, "bytes_resumed": 0, "error": null,
    });
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&line[name], value, "{name}");
    }
    assert!((1500..server.bytes_sent()).contains(&line["bytes_received"].as_u64().unwrap()), "{line}");
    assert!((1.0..=line["seconds"].as_f64().unwrap()).contains(&line["seconds_waited"].as_f64().unwrap()));
    let events = sandbox.read("events");
    let event = events.lines().find(|event| event.contains("http/result")).unwrap();
    assert_eq!(serde_json::from_str::<Value>(event).unwrap()["value"], line);
}

#[test]
fn each_failure_of_a_fetch_has_its_class_and_shows_the_request_id() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let id = ("x-request-id", "abc-123, from-a-proxy");
    let spent = [id, ("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "900")];
    for version in [0, 2] {
        for kind in [Kind::Discovery, Kind::Fetch] {
            for (act, expected) in [
                (Act::status(429, &[id]), json!(["rate_limited", true, 429])),
                (Act::status(403, &spent), json!(["rate_limited", true, 403])),
                (Act::status(503, &[id]), json!(["server", true, 503])),
                (Act::status(501, &[id]), json!(["server", false, 501])),
                (Act::status(403, &[id]), json!(["auth", false, 403])),
                (Act::status(401, &[id, ("www-authenticate", BASIC_CHALLENGE)]), json!(["auth", false, 401])),
                (Act::status(404, &[id]), json!(["not_found", false, 404])),
                (Act::status(422, &[id]), json!(["refused", false, 422])),
            ] {
                server.always(kind, act);
                let clone = sandbox.ours(&format!("clone {url} work")).config("protocol.version", version);
                clone.logged().fails().says("hint: the host's request id is abc-123\n");
                assert_eq!(fields(&sandbox, "outcome retryable status"), expected, "v{version} {kind:?}");
            }
        }
        let clone =
            || sandbox.ours(&format!("clone {url} work")).config("protocol.version", version).logged();
        server.script(|request| match request.kind() {
            Kind::Fetch => in_band(request, packet("ERR access denied")),
            _ => Act::Pass,
        });
        clone().fails();
        assert_eq!(
            fields(&sandbox, "outcome retryable error"),
            json!(["refused", false, "remote error: access denied"])
        );
        server.always(Kind::Fetch, Act::Cut(600, End::Close));
        clone().fails();
        assert_eq!(fields(&sandbox, "outcome retryable"), json!(["network", true]));
    }
}

#[test]
fn a_run_without_a_reply_has_its_line_too() {
    let (sandbox, server, url) = served(Flavor::Http1);
    let list = |url: &str| sandbox.ours(&format!("ls-remote '{url}'")).logged();
    let closed = ClosedPort::hold();
    list(&format!("http://127.0.0.1:{}/repo.git?token=secret", closed.port)).fails();
    assert!(!sandbox.read("results").contains("secret"));
    assert_eq!(fields(&sandbox, "outcome retryable status requests"), json!(["network", true, null, 1]));
    list(&url).config("http.pinnedPubkey", format!("sha256//{}=", "A".repeat(43))).fails();
    assert_eq!(fields(&sandbox, "outcome retryable"), json!(["certificate", false]));
    list(&url).config("http.maxRetries", "many").fails();
    assert_eq!(fields(&sandbox, "outcome requests"), json!(["error", 0]));
    list("https://tester:2024#cret@127.0.0.1/repo.git").config("http.maxRetries", "many").fails();
    assert!(!sandbox.take_results(1)[0].to_string().contains("cret"));
    list(&url).may_hand_over().config("http.stockHelper", "always").succeeds();
    assert_eq!(fields(&sandbox, "outcome"), json!(["handed_over"]));

    server.always(Kind::Discovery, Act::Break(End::Stall));
    let running = list(&url).start();
    wait_for("the request", || !server.seen().is_empty());
    running.signal_all(Signal::TERM);
    running.finish();
    assert_eq!(fields(&sandbox, "outcome retryable"), json!(["interrupted", true]));
}

#[test]
fn a_push_is_logged_as_git_is_told() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let push = || sandbox.ours("-C work push").config("http.maxRetryTime", 0).logged();
    sandbox.commit("work", 10);
    server.always(Kind::Push, Act::status(504, &[("x-request-id", "of-the-push")]));
    push().fails().says("the host's request id is of-the-push");
    assert_eq!(
        fields(&sandbox, "operation outcome retryable status request_id"),
        json!(["push", "unknown", false, 504, "of-the-push"])
    );
    server.always(Kind::Push, Act::status(429, &[]));
    push().fails();
    assert_eq!(fields(&sandbox, "outcome retryable"), json!(["rate_limited", true]));

    server.always(Kind::Push, Act::Break(End::Stall));
    let running = push().start();
    wait_for("the push", || !server.seen_of(Kind::Push).is_empty());
    running.signal_all(Signal::TERM);
    running.finish();
    assert_eq!(fields(&sandbox, "outcome retryable"), json!(["unknown", false]));

    server.behave();
    sandbox.script("srv/repo.git/hooks/pre-receive", "echo try later; exit 1");
    push().fails();
    assert_eq!(fields(&sandbox, "outcome retryable"), json!(["rejected", false]));
    push().retries(1).config("http.retryOn", "try later").fails();
    assert_eq!(fields(&sandbox, "outcome retryable"), json!(["rejected", true]));

    sandbox.remove("srv/repo.git/hooks/pre-receive");
    server.always(Kind::Push, Act::status(504, &[]).after_work());
    push().succeeds();
    assert_eq!(fields(&sandbox, "outcome"), json!(["ok"]));
}

#[test]
fn a_resume_counts_what_it_has_spared() {
    let (sandbox, server, url) = cloned(Flavor::Plain);
    (0..8).for_each(|_| _ = sandbox.commit("work", 20_000));
    sandbox.git("-C work push -q ../srv/repo.git");
    server.fault(Kind::Fetch, 1, Act::Cut(130_000, End::Close));
    sandbox.ours(&format!("clone {url} copy")).retries(1).logged().succeeds();
    let spared = fields(&sandbox, "bytes_resumed")[0].as_u64().unwrap();
    assert!((100_000..130_000).contains(&spared), "{spared}");
}

#[test]
fn commands_at_once_each_add_a_whole_line() {
    let (sandbox, server, _) = served(Flavor::Plain);
    server.require(BASIC, BASIC_CHALLENGE);
    let url = server.url_as("tester:secret@", "repo.git");
    sandbox
        .ours_in_shell(&format!("for n in $(seq 12); do git ls-remote {url} & done; wait"))
        .logged()
        .succeeds();
    assert!(sandbox.take_results(12).iter().all(|line| line["outcome"] == "ok"));
}

#[test]
fn a_log_that_cannot_be_written_only_costs_a_warning() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    sandbox.shell("mkfifo unread");
    for log in ["missing/log", "/dev/full", "/dev/stdout", "unread", "srv", "~no-such-user/log"] {
        let list = sandbox.ours(&format!("ls-remote {url}")).config("http.resultLog", log);
        lists_refs(list.finish()).says("warning: ").says("http.resultLog");
    }
}
