//! One connection that is silent or slow, where a new one may do better.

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
