//! One connection that is silent or slow, where a new one may do better.

use crate::cut_case::Case;
use crate::support::history::History;
use crate::support::{Act, End, Flavor, Kind, Run};
use crate::{cloned, served};

/// Cuts the wait for a poor connection to a second.
fn impatient(run: Run<'_>) -> Run<'_> {
    run.retries(1).config("http.maxRetryTime", 1)
}

#[test]
fn a_connection_that_falls_silent_is_overtaken_by_a_new_one() {
    for (flavor, kind, version, persist) in [
        (Flavor::Http1, Kind::Discovery, 2, 0),
        (Flavor::Http2, Kind::Discovery, 2, 0),
        (Flavor::Http2, Kind::LsRefs, 2, 60),
        (Flavor::Plain, Kind::Fetch, 0, 0),
    ] {
        let (sandbox, server, url) = served(flavor);
        let mut dead = None;
        server.script(move |request| {
            dead = dead.or((request.kind() == kind).then_some(request.connection));
            if dead == Some(request.connection) { Act::Break(End::Stall) } else { Act::Pass }
        });
        let clone = sandbox.ours(&format!("clone {url} work")).config("protocol.version", version);
        let outcome = impatient(clone.config("http.persist", persist)).succeeds();
        sandbox.signal_keepers(rustix::process::Signal::KILL);
        outcome.traces("http/new-connection:silent").never_says("retry");
    }
}

#[test]
fn a_slow_server_is_waited_for_and_a_push_is_never_sent_twice() {
    let (sandbox, server, url) = cloned(Flavor::Http2);
    let mut first = Some(Act::Pass.late(1800));
    server.script(move |request| match request.kind() {
        Kind::Fetch => first.take().unwrap_or(Act::status(429, &[])),
        _ => Act::Pass,
    });
    impatient(sandbox.ours(&format!("clone {url} again"))).succeeds().never_says("retry");
    assert_eq!(server.seen_of(Kind::Fetch).len(), 2);

    sandbox.commit("work", 10);
    server.always(Kind::Push, Act::Pass.late(1800));
    impatient(sandbox.ours("-C work push")).succeeds();
    assert_eq!(server.seen_of(Kind::Push).len(), 1);
}

fn large_clone(flavor: Flavor, version: u8) -> Case {
    let clone = format!("clone -n -c protocol.version={version} URL copy");
    Case::of(History { commits: 300, files: 100, seed: 7 }, flavor, "sha1", ":", "", &clone)
}

#[test]
fn a_pack_that_falls_to_a_crawl_moves_to_a_new_connection() {
    for (flavor, version, persist) in [(Flavor::Http2, 2, 60), (Flavor::Http1, 0, 0)] {
        let case = large_clone(flavor, version);
        case.server.fault(Kind::Fetch, 1, Act::Crawl(case.length / 2, 600));
        let outcome = impatient(case.run()).config("http.persist", persist).succeeds();
        case.sandbox.signal_keepers(rustix::process::Signal::KILL);
        outcome.traces("http/new-connection:slow").says("resuming").never_says("retry");
        let fetches = case.server.seen_of(Kind::Fetch);
        assert_ne!(fetches[0].connection, fetches[1].connection);
        case.sandbox.shell("rm -rf tmp/*");
        case.assert_as_uncut();
    }
}

#[test]
fn a_crawl_is_sat_out_unless_a_resume_on_a_new_connection_can_follow() {
    let case = large_clone(Flavor::Plain, 2);
    for resumes in [false, true] {
        let mut crawl = Some(Act::Crawl(case.length / 2, 2));
        case.server.script(move |request| match request.kind() {
            _ if crawl.is_none() => Act::status(503, &[]),
            Kind::Fetch => crawl.take().unwrap(),
            _ => Act::Pass,
        });
        impatient(case.run()).config("http.resume", resumes).succeeds().never_says("resuming");
        assert_eq!(case.server.seen_of(Kind::Discovery).len(), 1 + usize::from(resumes));
        case.assert_as_uncut();
    }
}

#[test]
fn an_object_that_outlasts_each_fast_start_still_arrives() {
    let (sandbox, server, url) = cloned(Flavor::Plain);
    sandbox.commit("work", 600_000);
    sandbox.ours("-C work push").succeeds();
    server.always(Kind::Fetch, Act::Crawl(400_000, 2));
    impatient(sandbox.ours(&format!("clone {url} again"))).succeeds().traces("http/new-connection:slow");
    sandbox.assert_clean("again");
}
