//! `http.persist`: what it saves, and that it is never the reason for a failure.

use std::time::Duration;

use rustix::process::Signal;

use crate::cut_case::Case;
use crate::push_truth::{counting_hook, take_runs};
use crate::support::daemons::squid;
use crate::support::{Act, End, Flavor, Kind, Sandbox, packet, wait_for};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, lists_refs, persisting};

fn git_https(sandbox: &Sandbox, command: &str) -> String {
    sandbox.shell(&format!("{} {command}", sandbox.programs.join("git-https").display()))
}

#[test]
fn a_later_fetch_is_one_request_on_the_open_connection_and_sees_new_refs() {
    for flavor in [Flavor::Plain, Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, url) = persisting(flavor);
        sandbox.credential_helper(LOGIN);
        server.require(BASIC, BASIC_CHALLENGE);
        sandbox.ours("-C work fetch").succeeds().traces("http/persist-connection:new");
        let first = server.seen()[0].connection;

        sandbox.git("-C srv/repo.git branch new main");
        server.require(BASIC, BASIC_CHALLENGE);
        let outcome = sandbox.ours(&format!("ls-remote {url}")).env("GIT_CURL_VERBOSE", "1").succeeds();
        (outcome.says("refs/heads/new").says("Re-using a connection").says("Skipping the discovery"))
            .never_says("GET ")
            .never_says(&BASIC[6..])
            .traces("http/persist-skipped:challenge");
        assert_eq!((server.kinds(), server.seen()[0].connection), (vec![Kind::LsRefs], first));

        for size in [100, 3 << 20] {
            let commit = sandbox.commit("work", size);
            sandbox.ours("-C work push").succeeds();
            assert_eq!(sandbox.tip("srv/repo.git", "main"), commit);
        }
        sandbox.ours(&format!("-c protocol.version=0 clone {url} copy")).succeeds();
        sandbox.git("-C copy fsck --strict");
        assert_eq!(server.connections_used(), 1);
    }
}

#[test]
fn connections_through_a_proxy_are_shared_only_under_the_same_login() {
    for flavor in [Flavor::Plain, Flavor::Http2] {
        let (sandbox, server, url) = persisting(flavor);
        sandbox.shell("htpasswd -bc users tester secret");
        let users = sandbox.path("users");
        let proxy =
            squid(&sandbox, &format!("auth_param basic program /usr/lib/squid/basic_ncsa_auth {users}"));
        let list = |login: &str| {
            sandbox
                .ours(&format!("ls-remote {url}"))
                .config("http.proxy", format!("http://{login}127.0.0.1:{}", proxy.port))
        };
        list("tester:secret@").succeeds();
        server.behave();
        list("tester:secret@").succeeds().traces("http/persist-connection:reused");
        list("tester:wrong@").fails().says("407");
        list("").fails().says("407");
        assert_eq!(server.kinds(), [Kind::LsRefs]);
    }
}

#[test]
fn the_discovery_is_made_after_all_if_the_server_disagrees() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    let list = || sandbox.ours(&format!("ls-remote {url}"));
    sandbox.git("-C srv/repo.git config uploadpack.allowFilter true");
    list().succeeds();
    sandbox.git("-C srv/repo.git config uploadpack.allowFilter false");
    sandbox.ours(&format!("clone --filter=blob:none {url} copy")).succeeds().says("filtering not recognized");

    sandbox.shell("mv srv/repo.git srv/moved.git");
    list().fails().says("not found");
    sandbox.shell("cp -r srv/moved.git srv/repo.git");
    list().succeeds();
    server.script(|request| match request.target.strip_prefix("/repo.git") {
        Some(tail) => Act::status(301, &[("location", &format!("/moved.git{tail}"))]),
        None => Act::Pass,
    });
    lists_refs(list().finish()).traces("http/persist-rediscovered");

    server.behave();
    list().succeeds();
    server.always(Kind::LsRefs, Act::typed(200, "x/y", packet("ERR access denied")));
    list().fails().says("remote error: access denied");
}

#[test]
fn a_429_to_one_git_holds_the_others_back() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    server.fault(Kind::Discovery, 1, Act::status(429, &[("retry-after", "2")]));
    let first = sandbox.ours(&format!("ls-remote {url}")).retries(1).start();
    wait_for("the wait", || first.stderr().contains("waiting"));
    sandbox.ours("-C work fetch").succeeds().says("has told another git to wait");
    lists_refs(first.finish());
    let seen = server.seen();
    assert!(seen[1].at - seen[0].at >= Duration::from_secs(2));
}

#[test]
fn sixteen_commands_start_one_process_that_holds_nothing_of_theirs_and_ends_by_itself() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    sandbox.git("config --global http.persist 2");
    let script = format!("cd work; git ls-remote {url} 2>&1 7>&1 | cat");
    let runs: Vec<_> =
        (0..16).map(|_| sandbox.ours_in_shell(&script).env("TOKEN", "s3cret").start()).collect();
    for run in runs {
        lists_refs(run.finish()).traces("http/persist-connection");
    }
    let [keeper] = sandbox.keepers()[..] else { panic!("{:?}", sandbox.processes()) };
    let held = sandbox.shell(&format!(
        "cd /proc/{}; readlink cwd fd/0 fd/1 fd/2; cat environ; ls -l fd",
        keeper.as_raw_nonzero()
    ));
    assert!(
        held.starts_with("/\n/dev/null\n/dev/null\n/dev/null\n")
            && !held.contains("s3cret")
            && !held.contains("pipe:"),
        "{held}"
    );
    assert!(
        git_https(&sandbox, "status").contains(&format!("keeps connections to 127.0.0.1:{}", server.port))
    );
    wait_for("its end", || sandbox.keepers().is_empty());
}

#[test]
fn clean_and_disable_end_it_even_if_it_hangs() {
    let (sandbox, _server, _) = persisting(Flavor::Plain);
    for command in ["clean", "disable"] {
        sandbox.ours("-C work fetch").succeeds();
        sandbox.signal_keepers(Signal::STOP);
        assert!(git_https(&sandbox, command).contains("Ended background process"));
        wait_for("its end", || sandbox.keepers().is_empty());
    }
}

#[test]
fn one_that_is_dead_hung_or_cannot_start_fails_no_command() {
    let (sandbox, _server, url) = persisting(Flavor::Http2);
    let list = || sandbox.ours(&format!("ls-remote {url}"));
    list().succeeds();
    sandbox.signal_keepers(Signal::KILL);
    lists_refs(list().finish());
    list().succeeds().traces("http/persist-connection");
    sandbox.signal_keepers(Signal::STOP);
    lists_refs(list().finish()).traces("http/persist-left:it does not answer");
    lists_refs(list().finish()).traces("http/persist-connection:new");
    assert_eq!(git_https(&sandbox, "clean").matches("Ended background process").count(), 2);

    sandbox.shell("mkdir -p run/git-remote-https; chmod 755 run/git-remote-https");
    lists_refs(list().env("XDG_RUNTIME_DIR", sandbox.path("run")).finish()).says("only you can enter");
    let long = sandbox.path(&"x".repeat(120));
    std::fs::create_dir(&long).unwrap();
    list().env("XDG_RUNTIME_DIR", long).succeeds().traces("http/persist-connection:new");
}

#[test]
fn its_death_amid_a_pack_fails_no_clone_but_a_cut_still_does_with_retries_off() {
    let case = Case::new(Flavor::Http2, "sha1", ":", "", "clone -n URL copy");
    let run = || case.sandbox.ours_in_shell(&case.script).config("http.persist", 60);
    for version in [2, 0] {
        case.server.fault(Kind::Fetch, 1, Act::Cut(case.length / 2, End::Stall));
        let running = run().config("protocol.version", version).start();
        wait_for("half of the pack", || {
            !case.sandbox.shell("find copy -name 'tmp_pack_*' -size +60k || :").is_empty()
        });
        case.sandbox.signal_keepers(Signal::KILL);
        assert_eq!(running.finish().says("resuming").code, Some(0));
        assert!(crate::support::history::fingerprint(&case.sandbox, "copy") == case.expected);
    }
    case.cut(case.length / 2, 1);
    run().fails().says("early EOF").says("http.maxRetries").never_says("resuming");
    assert!(case.parts().is_empty());
}

#[test]
fn a_push_in_flight_when_it_dies_is_looked_up() {
    let (sandbox, server, _) = persisting(Flavor::Http2);
    let commit = sandbox.commit("work", 10);
    server.always(Kind::Push, Act::Break(End::Stall).after_work());
    let running = sandbox.ours("-C work push").start();
    wait_for("the push", || sandbox.tip("srv/repo.git", "main") == commit);
    sandbox.signal_keepers(Signal::KILL);
    assert_eq!((running.finish().says("main -> main").code, server.seen_of(Kind::Push).len()), (Some(0), 1));
}

#[test]
fn a_push_that_the_server_is_at_work_on_when_it_dies_is_not_sent_twice_even_with_retries_off() {
    let (sandbox, server, _) = persisting(Flavor::Http2);
    let (commit, go) = (sandbox.commit("work", 10), sandbox.path("go"));
    counting_hook(&sandbox, &format!("until [ -e {go} ]; do sleep 0.05; done"));
    server.fault(Kind::Push, 1, Act::Break(End::Stall).while_at_work(0));
    let running = sandbox.ours("-C work push").start();
    wait_for("the hook", || sandbox.exists("srv/repo.git/runs"));
    sandbox.signal_keepers(Signal::KILL);
    wait_for("the next step", || {
        running.stderr().contains("waiting") || server.seen_of(Kind::Push).len() > 1
    });
    sandbox.write("go", "");
    assert_eq!(
        (running.finish().code, server.seen_of(Kind::Push).len(), take_runs(&sandbox)),
        (Some(0), 1, 1)
    );
    assert_eq!(sandbox.tip("srv/repo.git", "main"), commit);
}

#[test]
fn ctrl_c_cancels_the_request_and_spares_the_process() {
    let (sandbox, server, url) = persisting(Flavor::Plain);
    sandbox.git("config --global http.persist 1");
    server.always(Kind::Discovery, Act::Break(End::Stall));
    let running = sandbox.ours(&format!("ls-remote {url}")).start();
    wait_for("the request", || !server.seen().is_empty());
    running.signal_all(Signal::INT);
    running.finish();
    assert_eq!(sandbox.keepers().len(), 1);
    // It would not end while it had a request.
    wait_for("its end", || sandbox.keepers().is_empty());
}

#[test]
fn a_kept_connection_that_has_gone_silent_is_replaced() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    let list = || {
        sandbox
            .ours(&format!("ls-remote {url}"))
            .config("http.lowSpeedLimit", 1)
            .config("http.lowSpeedTime", 2)
    };
    list().succeeds();
    let old = server.seen()[0].connection;
    server.script(move |request| if request.connection == old { Act::Break(End::Stall) } else { Act::Pass });
    lists_refs(list().finish());
    server.behave();
    list().succeeds();
    assert_ne!(server.seen()[0].connection, old);
}

#[test]
fn a_user_name_in_the_url_does_not_cost_the_401_and_a_repository_made_public_costs_no_login() {
    let (sandbox, server, _) = persisting(Flavor::Http2);
    let list = || sandbox.ours(&format!("ls-remote {}", server.url_as("tester@", "repo.git")));
    sandbox.credential_helper(LOGIN);
    for _ in 0..2 {
        server.require(BASIC, BASIC_CHALLENGE);
        list().succeeds();
    }
    assert_eq!(server.kinds(), [Kind::LsRefs]);

    server.script(|request| match request.header("authorization") {
        Some(_) => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
        None => Act::Pass,
    });
    lists_refs(list().finish());
    assert!(!sandbox.read("credential.log").contains("[erase]"));
}

#[test]
fn a_push_whose_shared_connection_breaks_at_once_is_watched_and_not_sent_twice() {
    let (sandbox, server, _) = persisting(Flavor::Http1);
    sandbox.commit("work", 10);
    sandbox.script("srv/repo.git/hooks/pre-receive", "sleep 1.5");
    server.fault(Kind::Push, 1, Act::Break(End::Close).while_at_work(200));
    sandbox.ours("-C work push").retries(2).succeeds().says("may still be at work");
    assert_eq!(server.seen_of(Kind::Push).len(), 1);
}

#[test]
fn a_rediscovery_keeps_the_list_of_refs() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
    // The first is blamed on the skipped discovery. Only the list shows that the second is a replica that lags.
    let lagging = packet(&format!("ERR upload-pack: not our ref {}", sandbox.tip("srv/repo.git", "main")));
    server.fault(Kind::Fetch, 2, Act::typed(200, "x/y", lagging));
    let outcome = sandbox.ours(&format!("clone {url} copy")).retries(1).succeeds();
    outcome.traces("http/persist-rediscovered").says("retry 1 of 1");
    assert_eq!(sandbox.tip("copy", "main"), sandbox.tip("srv/repo.git", "main"));
}
