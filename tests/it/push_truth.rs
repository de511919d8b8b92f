//! A push whose outcome is in doubt.

use crate::cloned;
use crate::support::{Act, End, Flavor, Kind, Sandbox, Server, packet};

pub const LARGE: usize = 6 << 20;

#[track_caller]
pub fn assert_arrived(sandbox: &Sandbox, commit: &str) {
    assert_eq!(sandbox.tip("srv/repo.git", "main"), commit);
    assert_eq!(sandbox.tip("work", "origin/main"), commit);
    sandbox.assert_clean("work");
}

#[test]
fn a_push_that_landed_is_reported_as_such_and_not_sent_again() {
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, _) = cloned(flavor);
        for retries in [0, 3] {
            for act in [
                Act::status(504, &[]).after_work(),
                Act::Break(End::Reset).after_work(),
                Act::typed(200, "x/y", "").after_work(),
                Act::status(200, &[("x", "y"); 12_000]).after_work(),
            ] {
                let commit = sandbox.commit("work", 10);
                server.fault(Kind::Push, 1, act);
                sandbox
                    .ours("-C work push")
                    .retries(retries)
                    .succeeds()
                    .says("main -> main")
                    .traces("http/push-outcome:applied");
                assert_eq!(server.kinds(), [Kind::Discovery, Kind::Push, Kind::Discovery]);
                assert_arrived(&sandbox, &commit);
            }
        }
    }
}

#[test]
fn an_unchanged_server_gets_the_same_bytes_again_but_only_after_a_look() {
    let (sandbox, server, _) = cloned(Flavor::Http1);
    let commit = sandbox.commit("work", LARGE);
    server.fault(Kind::Push, 2, Act::status(502, &[]));
    sandbox
        .ours("-C work push")
        .fails()
        .says("HTTP 502")
        .says("[remote failure]")
        .says("git ls-remote")
        .says("http.maxRetries")
        .never_says("up-to-date");

    server.fault(Kind::Push, 1, Act::status(502, &[]));
    sandbox.ours("-C work push").retries(1).succeeds();
    assert_eq!(server.kinds(), [Kind::Discovery, Kind::Probe, Kind::Push, Kind::Discovery, Kind::Push]);
    let pushes = server.seen_of(Kind::Push);
    assert!(pushes[0].body == pushes[1].body);
    assert_arrived(&sandbox, &commit);
}

#[test]
fn a_listing_proves_only_that_a_ref_was_pushed() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let (commit, other) = (sandbox.commit("work", 10), sandbox.tip("work", "HEAD~2"));
    sandbox.script("srv/repo.git/hooks/update", "[ $1 != refs/heads/refused ]");
    sandbox.script("srv/repo.git/hooks/post-receive", &format!("git update-ref refs/heads/moved {other}"));
    server.fault(Kind::Push, 1, Act::status(502, &[]).after_work());
    (sandbox.ours("-C work push --porcelain origin main main:refused main:moved").retries(3).fails())
        .says(" \trefs/heads/main:refs/heads/main\t")
        .says("refs/heads/refused\t[remote failure]")
        .says("refs/heads/moved\t[remote failure]");
    assert_eq!((server.seen_of(Kind::Push).len(), sandbox.tip("work", "origin/main")), (1, commit));
}

#[test]
fn a_first_try_that_lands_late_is_still_a_success() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let commit = sandbox.commit("work", 10);
    let mut land = sandbox.command("git");
    land.args(["-C", "srv/repo.git", "fetch", "-q", "../../work", "main:main"]);
    let mut pushes = 0;
    server.script(move |request| {
        pushes += usize::from(request.kind() == Kind::Push);
        match (request.kind(), pushes) {
            (Kind::Push, 1) => return Act::status(502, &[]),
            (Kind::Push, _) => assert!(land.status().unwrap().success()),
            _ => {}
        }
        Act::Pass
    });
    sandbox.ours("-C work push").retries(3).succeeds();
    assert_arrived(&sandbox, &commit);
}

#[test]
fn an_outcome_that_cannot_be_learnt_is_called_unknown() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    sandbox.commit("work", 10);
    let mut is_down = false;
    server.script(move |request| {
        is_down |= request.kind() == Kind::Push;
        if is_down { Act::status(503, &[]) } else { Act::Pass }
    });
    sandbox
        .ours("-C work push")
        .retries(1)
        .fails()
        .says("may or may not have taken effect")
        .says("[remote failure]")
        .never_says("up-to-date");
    assert_eq!(server.seen_of(Kind::Push).len(), 1);
}

#[test]
fn a_full_disk_costs_only_the_copy() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let commit = sandbox.commit("work", LARGE);
    let push = "ulimit -f 4096; git -C work push";
    server.fault(Kind::Push, 1, Act::status(502, &[]));
    sandbox
        .ours_in_shell(push)
        .retries(3)
        .fails()
        .says("cannot send the data again")
        .says("[remote failure]");
    sandbox.ours_in_shell(push).succeeds();
    assert_arrived(&sandbox, &commit);
}

#[test]
fn a_connection_lost_while_the_server_works_is_not_taken_for_a_stale_one() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    sandbox.commit("work", 10);
    sandbox.script("srv/repo.git/hooks/pre-receive", "sleep 2; exit 1");
    server.always(Kind::Push, Act::Break(End::Close).after_work());
    sandbox.ours("-C work push").fails().says("may yet apply the push");
    assert_eq!(server.seen_of(Kind::Push).len(), 1);
}

#[test]
fn a_rejection_after_a_doubtful_try_is_not_believed_without_a_look() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    sandbox.commit("work", 10);
    sandbox.script("srv/repo.git/hooks/pre-receive", "exit 1");
    let mut script = [Act::Pass, Act::status(502, &[]), Act::Pass, Act::Pass].into_iter();
    server.script(move |_| script.next().unwrap_or(Act::status(403, &[])));
    sandbox.ours("-C work push").retries(1).fails().says("may or may not").never_says("remote rejected");
}

/// Logs each run of pre-receive to `srv/repo.git/runs`, and then does `rest`.
pub fn counting_hook(sandbox: &Sandbox, rest: &str) {
    sandbox.script("srv/repo.git/hooks/pre-receive", &format!("echo run >>runs; {rest}"));
}

#[track_caller]
pub fn take_runs(sandbox: &Sandbox) -> usize {
    let runs = sandbox.read("srv/repo.git/runs").lines().count();
    sandbox.remove("srv/repo.git/runs");
    runs
}

/// Does `act` to the first push. From then on, the first `times` listings are the one from before.
fn lag_after(server: &Server, act: Act, mut times: usize) {
    let listing = std::sync::Arc::new(std::sync::OnceLock::<Vec<u8>>::new());
    let mut act = Some(act);
    server.script(move |request| match request.kind() {
        Kind::Push => act.take().unwrap_or(Act::Pass),
        Kind::Discovery if act.is_some() || times > 0 => {
            times -= usize::from(act.is_none());
            let listing = listing.clone();
            Act::rewrite(move |_, body| listing.get_or_init(|| body).clone())
        }
        _ => Act::Pass,
    });
}

#[test]
fn a_server_that_is_still_at_work_is_watched_and_its_hook_runs_once() {
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, _) = cloned(flavor);
        let go = sandbox.path("go");
        counting_hook(&sandbox, &format!("until [ -e {go} ]; do sleep 0.05; done; rm {go}"));
        for act in [
            Act::status(504, &[]).while_at_work(0),
            Act::status(524, &[]).while_at_work(0),
            Act::status(408, &[]).while_at_work(0),
            Act::Break(End::Close).while_at_work(1500),
            Act::Break(End::Stall).while_at_work(0),
            Act::Unfinished(b"0005\x01".into(), End::Reset).while_at_work(0),
        ] {
            let commit = sandbox.commit("work", 10);
            server.always(Kind::Push, act);
            let run = sandbox
                .ours("-C work push")
                .retries(3)
                .config("http.lowSpeedLimit", 1)
                .config("http.lowSpeedTime", 2);
            let run = run.start();
            crate::support::wait_for("the watch", || run.stderr().contains("waiting up to 60 seconds"));
            sandbox.write("go", "");
            assert_eq!(run.finish().traces("http/push-outcome:applied").code, Some(0));
            assert_eq!((take_runs(&sandbox), server.seen_of(Kind::Push).len()), (1, 1));
            assert_arrived(&sandbox, &commit);
        }

        sandbox.commit("work", 10);
        server.always(Kind::Push, Act::status(504, &[]).while_at_work(0));
        sandbox
            .ours("-C work push")
            .fails()
            .says("[remote failure]")
            .never_says("rejected")
            .never_says("waiting");
        assert_eq!(server.kinds(), [Kind::Discovery, Kind::Push, Kind::Discovery]);
        sandbox.write("go", "");
        crate::support::wait_for("the push to land", || {
            sandbox.tip("srv/repo.git", "main") == sandbox.tip("work", "main")
        });
    }
}

#[test]
fn no_fault_of_the_link_lets_a_second_try_overtake_a_slow_hook() {
    let (sandbox, server, _) = cloned(Flavor::Http2);
    counting_hook(&sandbox, "sleep 1");
    let garbled = Act::status(200, &[("x", "y"); 12_000]);
    // The first looks like a stale connection, since it comes at once.
    for (act, retries) in [(Act::Break(End::Close), 0), (Act::Break(End::Reset), 3), (garbled, 3)] {
        let commit = sandbox.commit("work", 10);
        server.fault(Kind::Push, 1, act.while_at_work(0));
        sandbox.ours("-C work push").retries(retries).succeeds();
        assert_eq!((take_runs(&sandbox), server.seen_of(Kind::Push).len()), (1, 1));
        assert_arrived(&sandbox, &commit);
    }
}

#[test]
fn a_watch_that_sees_nothing_ends_in_time_and_the_push_goes_again() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let commit = sandbox.commit("work", 10);
    server.fault(Kind::Push, 1, Act::status(504, &[]));
    sandbox
        .ours("-C work push")
        .retries(1)
        .config("http.maxRetryTime", 1)
        .succeeds()
        .says("waiting up to 1 seconds");
    let pushes = server.seen_of(Kind::Push);
    assert!((pushes[1].at - pushes[0].at).as_secs() >= 1);
    assert_arrived(&sandbox, &commit);
}

#[test]
fn a_push_in_doubt_that_could_act_twice_is_never_sent_again() {
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, _) = cloned(flavor);
        sandbox.take_reviews();
        sandbox.commit("work", 10);
        let statuses = [408, 502, 504].map(|status| Act::status(status, &[]));
        for act in statuses.into_iter().chain([Act::Break(End::Close), Act::Cut(9, End::Reset)]) {
            for retries in [0, 3] {
                sandbox.remove("srv/repo.git/reviews");
                server.fault(
                    Kind::Push,
                    1,
                    if matches!(act, Act::Cut(..)) { act.clone() } else { act.clone().after_work() },
                );
                let outcome = sandbox.ours("-C work push origin main:refs/for/main").retries(retries).fails();
                outcome
                    .says("[remote failure]")
                    .says("could act twice")
                    .never_says("rejected")
                    .never_says("maxRetries");
                crate::support::wait_for("the review", || sandbox.exists("srv/repo.git/reviews"));
                assert_eq!(server.seen_of(Kind::Push).len(), 1);
            }
        }
        for arguments in ["-o ci.skip", "origin main:refs/unusual/name"] {
            server.fault(Kind::Push, 1, Act::status(502, &[]));
            sandbox.ours(&format!("-C work push {arguments}")).retries(3).fails().says("could act twice");
            server.fault(Kind::Push, 1, Act::status(502, &[]).after_work());
            sandbox.ours(&format!("-C work push {arguments}")).retries(3).succeeds();
        }
    }
}

#[test]
fn a_push_that_could_act_twice_is_not_risked_on_a_kept_connection() {
    let (sandbox, server, _) = cloned(Flavor::Http1);
    sandbox.take_reviews();
    sandbox.commit("work", 10);
    let mut used = std::collections::HashSet::new();
    server.script(
        move |request| if used.insert(request.connection) { Act::Pass } else { Act::Break(End::Close) },
    );
    sandbox.ours("-C work push origin main:refs/for/main").succeeds();
    assert_eq!(sandbox.read("srv/repo.git/reviews"), "review\n");
}

#[test]
fn absence_proves_a_deletion_only_of_a_ref_that_was_listed() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    sandbox.shell(
        "cd srv/repo.git; git branch hidden; git branch shown; git config receive.hideRefs refs/heads/hidden",
    );
    for retries in [0, 2] {
        server.fault(Kind::Push, 1, Act::status(502, &[]));
        sandbox
            .ours("-C work push origin :refs/heads/hidden")
            .retries(retries)
            .fails()
            .says("[remote failure]");
    }
    server.fault(Kind::Push, 1, Act::status(502, &[]).after_work());
    sandbox.ours("-C work push origin :shown").succeeds().says("[deleted]");
}

#[test]
fn a_replica_that_lags_never_makes_a_push_rejected() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    for (status, retries, lag, is_seen_in_time) in
        [(504, 2, 2, true), (502, 2, 2, true), (502, 0, 9, false), (502, 2, 99, false), (504, 2, 99, false)]
    {
        sandbox.commit("work", 10);
        lag_after(&server, Act::status(status, &[]).after_work(), lag);
        let run = sandbox
            .ours("-C work push")
            .retries(retries)
            .config("http.maxRetryTime", if is_seen_in_time { 60 } else { 1 });
        let outcome = if is_seen_in_time { run.succeeds() } else { run.fails().says("[remote failure]") };
        outcome.never_says("[remote rejected]");
    }
}

#[test]
fn on_a_second_try_each_ref_has_the_servers_own_words() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let commit = sandbox.commit("work", 10);
    sandbox.script("srv/repo.git/hooks/update", "echo looking at $1; [ $1 != refs/heads/bad ]");
    server.fault(Kind::Push, 1, Act::status(502, &[]));
    let outcome = sandbox.ours("-C work push origin main main:bad").retries(1).fails();
    outcome.says("[remote rejected] main -> bad (hook declined)").says("remote: looking at refs/heads/bad");
    assert_arrived(&sandbox, &commit);
}

#[test]
fn a_ref_that_send_pack_refused_is_reported_whatever_becomes_of_the_others() {
    let (sandbox, server, _) = cloned(Flavor::Http2);
    // Git leaves it to send-pack to notice a tip that it lacks.
    sandbox.shell("cd srv/repo.git; git branch ahead $(git commit-tree -m x -p main main^{tree})");
    let push = || sandbox.ours("-C work -c pack.compression=0 push origin main main:ahead");
    let commit = sandbox.commit("work", 10);
    server.fault(Kind::Push, 1, Act::status(502, &[]).after_work());
    push().fails().says("[rejected]        main -> ahead (fetch first)");
    assert_arrived(&sandbox, &commit);

    sandbox.commit("work", 24 << 20);
    server
        .script_early(|request| if request.kind() == Kind::Push { Act::status(413, &[]) } else { Act::Pass });
    push().fails().says("main -> ahead (fetch first)").says("main -> main (HTTP 413");
}

#[test]
fn an_error_after_the_report_is_shown() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let commit = sandbox.commit("work", 10);
    let error = packet("\x03the mirror failed");
    server.always(
        Kind::Push,
        Act::rewrite(move |_, body| [&body[..body.len() - 4], error.as_bytes()].concat()),
    );
    sandbox.ours("-C work push").succeeds().says("remote: the mirror failed");
    assert_arrived(&sandbox, &commit);
}

#[test]
fn a_change_that_one_listing_showed_is_not_forgotten() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    sandbox.script("srv/repo.git/hooks/update", "[ $1 != refs/heads/bad ]");
    for is_down_later in [false, true] {
        let commit = sandbox.commit("work", 10);
        let first = std::sync::Arc::new(std::sync::OnceLock::<Vec<u8>>::new());
        let stale = Act::rewrite(move |_, body| first.get_or_init(|| body).clone());
        let later = if is_down_later { Act::status(403, &[]) } else { stale.clone() };
        let mut acts = [stale, Act::status(504, &[]).after_work(), Act::Pass].into_iter();
        server.script(move |_| acts.next().unwrap_or(later.clone()));
        let run = sandbox.ours("-C work push origin main main:bad").retries(1).config("http.maxRetryTime", 1);
        run.fails().says("[remote failure]  main -> bad");
        assert_eq!((server.seen_of(Kind::Push).len(), sandbox.tip("work", "origin/main")), (1, commit));
    }
}
