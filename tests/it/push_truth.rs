use crate::support::{Act, End, Flavor, Kind, Sandbox};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, cloned};

const LARGE: usize = 6 << 20;

#[track_caller]
fn assert_arrived(sandbox: &Sandbox, commit: &str) {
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
        .says("HTTP 502 after 6.00 MiB sent; unchanged on the server")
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
fn each_ref_is_reported_as_it_stands() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let (commit, other) = (sandbox.commit("work", 10), sandbox.tip("work", "HEAD~2"));
    sandbox.script("srv/repo.git/hooks/update", "[ $1 != refs/heads/refused ]");
    sandbox.script("srv/repo.git/hooks/post-receive", &format!("git update-ref refs/heads/moved {other}"));
    server.fault(Kind::Push, 1, Act::status(502, &[]).after_work());
    (sandbox.ours("-C work push --porcelain origin main main:refused main:moved").retries(3).fails())
        .says(" \trefs/heads/main:refs/heads/main\t")
        .says("refs/heads/refused\t[remote rejected] (the reply was lost; unchanged on the server)")
        .says(&format!(
            "refs/heads/moved\t[remote rejected] (the reply was lost; now at {other} on the server)"
        ));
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
            (Kind::Push, 1) => return Act::status(504, &[]),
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
fn a_refusal_names_the_status_and_size_even_in_mid_upload() {
    for flavor in [Flavor::Plain, Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, _) = cloned(flavor);
        sandbox.commit("work", 24 << 20);
        sandbox.git("-C work config pack.compression 0");
        for _ in 0..5 {
            server.script_early(|request| {
                if request.kind() == Kind::Push {
                    Act::typed(413, "text/plain", "too big")
                } else {
                    Act::Pass
                }
            });
            (sandbox.ours("-C work push origin main main:other").fails().never_says("up-to-date"))
                .says("[remote rejected] main -> main (HTTP 413 after ")
                .says("[remote rejected] main -> other (HTTP 413 after ");
        }
        server.always(Kind::Push, Act::typed(413, "text/plain", "too big"));
        sandbox
            .ours("-C work push")
            .retries(3)
            .fails()
            .says("remote: too big")
            .says("(HTTP 413 after 24.00 MiB sent)");
        assert_eq!(server.seen_of(Kind::Push).len(), 1);
    }
}

#[test]
fn a_large_push_is_sent_again_after_401_307_411_or_a_stale_connection_without_retries() {
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, url) = cloned(flavor);
        sandbox.credential_helper(LOGIN);
        let moved = format!("{url}/git-receive-pack?moved");
        let acts = [
            Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
            Act::status(307, &[("location", &moved)]),
            Act::status(308, &[("location", &moved)]),
            Act::status(411, &[]),
            Act::Break(End::Close),
        ];
        for (index, act) in acts.into_iter().enumerate() {
            for is_early in [false, true] {
                let commit = sandbox.commit("work", LARGE);
                let (act, mut connection) = (act.clone(), None);
                let is_closing = matches!(act, Act::Break(_));
                let script = move |request: &crate::support::Seen| {
                    let is_settled = request.header("authorization") == Some(BASIC)
                        || request.target.ends_with("moved")
                        || request.header("content-length").is_some()
                        || (is_closing
                            && *connection.get_or_insert(request.connection) != request.connection);
                    if request.kind() == Kind::Push && !is_settled { act.clone() } else { Act::Pass }
                };
                if is_early {
                    server.script_early(script)
                } else {
                    server.script(script)
                }
                sandbox
                    .ours("-C work push")
                    .config("http.followRedirects", true)
                    .config("pack.compression", 0)
                    .succeeds();
                assert!(server.seen_of(Kind::Push).len() > 1, "{index}");
                assert_eq!(sandbox.tip("srv/repo.git", "main"), commit);
            }
        }
    }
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
        .says("unchanged on the server");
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
