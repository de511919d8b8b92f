//! What commands learn from each other through the keeper: a host's pace, and that it is down.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::support::closed_port::ClosedPort;
use crate::support::{Act, Flavor, Kind, Run, Running, Sandbox, Server, wait_for};
use crate::{lists_refs, persisting};

fn list<'a>(sandbox: &'a Sandbox, url: &str, name: &str) -> Run<'a> {
    sandbox.ours(&format!("ls-remote {url}")).config("protocol.version", 0).config("http.userAgent", name)
}

fn tries_of(server: &Server, name: &str) -> usize {
    server.seen().iter().filter(|request| request.header("user-agent") == Some(name)).count()
}

/// Returns the switch that brings it back.
fn take_down(server: &Server) -> Arc<AtomicBool> {
    let is_up = Arc::new(AtomicBool::new(false));
    let switch = is_up.clone();
    server.script(move |_| if is_up.load(SeqCst) { Act::Pass } else { Act::status(503, &[]) });
    switch
}

fn retrying<'a>(sandbox: &'a Sandbox, url: &str, name: &str, retries: u32) -> Running<'a> {
    let running =
        list(sandbox, url, name).config("http.maxRetries", retries).config("http.retryAfter", 1).start();
    wait_for("its first try", || running.stderr().contains("before retry 1"));
    running
}

#[test]
fn a_pace_is_learnt_from_refusals_and_stays_with_its_login() {
    let (sandbox, server, url) = persisting(Flavor::Plain);
    let told = |run: Run<'_>| run.config("http.extraHeader", "X-Member: told").finish();
    // Each refusal that follows a success doubles the interval, to 1.6 seconds in the end.
    for _ in 0..5 {
        server.fault(Kind::Discovery, 1, Act::status(429, &[]));
        told(list(&sandbox, &url, "job")).says("429");
        lists_refs(told(list(&sandbox, &url, "job")));
    }
    server.behave();
    let both = || sandbox.ours(&format!("ls-remote {url}"));
    lists_refs(told(both())).traces("http/persist-pace-ms").never_says("warning");
    let seen = server.seen();
    assert!(seen[1].at - seen[0].at > Duration::from_millis(700));

    let with_own_rate =
        both().config("http.maxRate", "1000/s").config("http.quotaDir", sandbox.path("quotas"));
    for outcome in [both().succeeds(), lists_refs(told(with_own_rate))] {
        assert!(!outcome.trace.contains("persist-pace"));
    }
}

#[test]
fn a_cool_down_past_the_deadline_is_not_waited_for() {
    let (sandbox, server, url) = persisting(Flavor::Plain);
    server.fault(Kind::Discovery, 1, Act::status(429, &[("retry-after", "280")]));
    list(&sandbox, &url, "first").fails();
    list(&sandbox, &url, "second").config("http.deadline", 200).succeeds().never_says("wait");
}

#[test]
fn nor_is_one_that_begins_while_a_request_is_in_line() {
    let (sandbox, server, url) = persisting(Flavor::Plain);
    let mut requests = 0;
    server.script(move |_| {
        requests += 1;
        match requests {
            1 => Act::status(429, &[("retry-after", "280")]).late(4000),
            2 => Act::status(429, &[("retry-after", "20")]),
            _ => Act::Pass,
        }
    });
    let slow = list(&sandbox, &url, "slow").start();
    wait_for("its request", || server.seen().len() == 1);
    list(&sandbox, &url, "quick").fails();
    lists_refs(list(&sandbox, &url, "waiting").config("http.deadline", 200).finish());
    slow.finish().says("429");
}

#[test]
fn one_command_probes_a_host_that_is_down_and_the_others_go_on_once_it_is_back() {
    let (sandbox, server, url) = persisting(Flavor::Plain);
    let is_up = take_down(&server);
    let names = ["prober", "a", "b", "c"];
    let jobs = names.map(|name| retrying(&sandbox, &url, name, 200));
    wait_for("all to follow", || {
        jobs[1..].iter().all(|job| job.stderr().contains("while one of them tries it"))
    });
    let before = server.seen().len();
    wait_for("three more probes", || server.seen().len() >= before + 3);
    let probers = server.seen()[before..][..3]
        .iter()
        .map(|request| request.header("user-agent").unwrap().to_owned())
        .collect::<std::collections::BTreeSet<_>>();
    // A starved prober may be replaced once.
    assert!(probers.len() <= 2, "{probers:?}");
    is_up.store(true, SeqCst);
    jobs.into_iter().for_each(|job| _ = lists_refs(job.finish()));
}

#[test]
fn a_follower_fails_only_after_a_last_try_of_its_own_and_another_takes_over_from_a_killed_prober() {
    let (sandbox, server, url) = persisting(Flavor::Plain);
    take_down(&server);
    let long = list(&sandbox, &url, "prober").config("http.maxRetries", 200).config("http.retryAfter", 200);
    let prober = long.start();
    wait_for("its first try", || prober.stderr().contains("before retry 1"));
    retrying(&sandbox, &url, "follower", 3).finish().says("error: 503").says("gave up after 2 tries");
    assert_eq!(tries_of(&server, "follower"), 2);

    server.behave();
    list(&sandbox, &url, "newcomer").succeeds();
    take_down(&server);
    let [mut killed, _heir] = ["killed", "heir"].map(|name| retrying(&sandbox, &url, name, 200));
    killed.kill_after(Duration::ZERO);
    wait_for("the heir's probes", || tries_of(&server, "heir") >= 3);
}

#[test]
fn a_host_that_refuses_connections_is_probed_by_one_too() {
    let (sandbox, _server, _) = persisting(Flavor::Plain);
    let closed = ClosedPort::hold();
    let url = format!("http://127.0.0.1:{}/repo.git", closed.port);
    let prober =
        list(&sandbox, &url, "prober").config("http.maxRetries", 1).config("http.retryAfter", 200).start();
    wait_for("its first try", || prober.stderr().contains("before retry 1"));
    retrying(&sandbox, &url, "follower", 2).finish().says("while one of them tries it").says("after 2 tries");
}
