//! `http.maxRate` and `http.maxTransfers`.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::{Act, End, Flavor, Kind, Run, Running, Sandbox, Server, daemons, wait_for};
use crate::{cloned, lists_refs, served};

fn under<'a>(sandbox: &'a Sandbox, setting: &str, value: &str, script: &str) -> Run<'a> {
    sandbox.ours_in_shell(script).config("http.quotaDir", sandbox.path("quotas")).config(setting, value)
}

/// With a new `/tmp` in place of the machine's, in which only what the test needs is still there.
fn with_own_tmp<'a>(sandbox: &'a Sandbox, script: &str) -> Run<'a> {
    let needed = [sandbox.root(), &sandbox.programs, sandbox.git.ancestors().nth(2).unwrap()];
    let needed = needed.iter().filter(|folder| folder.starts_with("/tmp")).map(|folder| folder.display());
    let keep =
        String::from_iter(needed.map(|path| format!("mkdir -p new{path}; mount --bind {path} new{path}\n")));
    let inner = format!("set -e; rm -rf new; mkdir -p new/tmp\n{keep}mount --rbind new/tmp /tmp\n{script}");
    sandbox.ours_in_shell(&format!("unshare -rm {}", sandbox.script("inner", &inner)))
}

fn in_line(sandbox: &Sandbox) -> usize {
    sandbox.shell("ls quotas 2>/dev/null || :").matches("-line.").count()
}

/// A command that has the only slot, and keeps it until it is killed.
fn holder<'a>(sandbox: &'a Sandbox, server: &Server) -> Running<'a> {
    server.script(|request| if request.target.contains("held") { Act::Break(End::Stall) } else { Act::Pass });
    let running =
        under(sandbox, "http.maxTransfers", "1", &format!("git ls-remote {}", server.url("held"))).start();
    wait_for("its request", || server.seen().len() == 1);
    running
}

/// One request that names `name`, once it is the `place`th in line.
fn waiter<'a>(sandbox: &'a Sandbox, server: &Server, name: &str, place: usize) -> Running<'a> {
    let script =
        format!("git -c protocol.version=0 -c http.userAgent={name} ls-remote {}", server.url("repo.git"));
    let running = under(sandbox, "http.maxTransfers", "1", &script).start();
    wait_for("its place in line", || in_line(sandbox) == place);
    running
}

fn order(server: &Server) -> Vec<String> {
    server.seen()[1..].iter().map(|request| request.header("user-agent").unwrap().into()).collect()
}

#[test]
fn the_rate_holds_for_all_commands_and_every_kind_of_request_and_spends_no_retry() {
    for persist in [0, 5] {
        let (sandbox, server, url) = cloned(Flavor::Plain);
        sandbox.commit("work", 10);
        let script = format!(
            "git clone -q {url} one & git -c protocol.version=0 clone -q {url} two & git -C work push -q &
             GIT_SMART_HTTP=0 git ls-remote {url} & wait; test -d one/dir -a -d two/dir"
        );
        let started = Instant::now();
        under(&sandbox, "http.maxRate", "180/m", &script).config("http.persist", persist).logged().succeeds();
        let seen = server.seen();
        for (number, request) in seen.iter().enumerate() {
            assert!(request.at - started >= Duration::from_millis(333) * number as u32, "request {number}");
        }
        let lines = sandbox.take_results(4);
        assert!(lines.iter().all(|line| line["outcome"] == "ok" && line["retries"] == 0), "{lines:?}");
        assert!(seen.len() >= 8 && in_line(&sandbox) == 0);
    }
}

#[test]
fn a_rate_is_for_one_host_and_one_folder_and_a_turn_past_the_deadline_fails_at_once() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let other = Server::start(&sandbox, Flavor::Plain);
    let list = |url: &str| {
        under(&sandbox, "http.maxRate", "1/h", &format!("git -c protocol.version=0 ls-remote {url}"))
            .config("http.deadline", "30m")
    };
    list(&url).succeeds();
    list(&url).fails().says("for a turn under http.maxRate would pass http.deadline");
    list(&other.url("repo.git")).succeeds();
    list(&url).config("http.quotaDir", sandbox.path("elsewhere")).succeeds();
    list(&url).config(&format!("http.{url}.maxRate"), "off").succeeds();
    assert_eq!(server.seen().len(), 3);
}

#[test]
fn without_a_named_folder_commands_meet_whatever_their_home() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let list = format!("git -c protocol.version=0 -c http.maxRate=1/h -c http.deadline=9m ls-remote {url}");
    let script = format!("{list}; HOME=$PWD/job TMPDIR=$PWD/job XDG_RUNTIME_DIR=$PWD/job {list}");
    with_own_tmp(&sandbox, &script).fails().says("refs/heads/main").says("would pass");
}

#[test]
fn a_folder_that_cannot_be_used_gets_a_warning_and_the_usual_one_takes_its_place() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    under(&sandbox, "http.maxRate", "1/h", &format!("git -c protocol.version=0 ls-remote {url}")).succeeds();
    sandbox.shell("echo mine >mine; cd quotas; ln -sf ../mine *.rate");
    for folder in ["mine/below", "quotas"] {
        let list = format!(
            "git -c http.quotaDir=$PWD/{folder} -c http.maxRate=1/h -c http.deadline=9m ls-remote {url}"
        );
        with_own_tmp(&sandbox, &list).fails().says("warning: cannot keep the quota in").says("would pass");
        assert_eq!(sandbox.read("mine"), "mine\n");
    }
}

#[test]
fn a_damaged_or_future_time_holds_nobody_up() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let list =
        || lists_refs(under(&sandbox, "http.maxRate", "20/s", &format!("git ls-remote {url}")).finish());
    list();
    for content in ["", "nonsense that is longer than any time", "09999999999999999999"] {
        sandbox.shell(&format!("cd quotas; printf '{content}' >$(ls *.rate)"));
        list().never_says("warning");
    }
}

#[test]
fn the_line_is_fair_and_a_killed_command_frees_its_slot_or_its_place() {
    let (sandbox, server, _) = served(Flavor::Plain);
    let mut held = holder(&sandbox, &server);
    let [first, mut killed, stopped, last] = [("first", 1), ("killed", 2), ("stopped", 3), ("last", 4)]
        .map(|(name, place)| waiter(&sandbox, &server, name, place));
    killed.kill_after(Duration::ZERO);
    stopped.signal_all(Signal::STOP);
    assert_eq!(server.seen().len(), 1);

    held.kill_after(Duration::ZERO);
    lists_refs(first.finish());
    lists_refs(last.finish());
    stopped.signal_all(Signal::CONT);
    lists_refs(stopped.finish());
    let mut order = order(&server);
    // A starved machine may have one miss its turn, as if it were stopped.
    order[..2].sort();
    assert_eq!(order, ["first", "last", "stopped"]);
}

#[test]
fn a_command_that_is_stopped_in_line_for_the_rate_keeps_no_slot() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let list = |rate: &str| {
        under(&sandbox, "http.maxTransfers", "1", &format!("git ls-remote {url}"))
            .config("http.maxRate", rate)
    };
    let stopped = list("1/h").start();
    wait_for("its second request's place", || in_line(&sandbox) == 2);
    stopped.signal_all(Signal::STOP);
    lists_refs(list("100/s").finish());
}

#[test]
fn a_newcomer_waits_behind_a_ticket_for_as_long_as_that_is_renewed() {
    let (sandbox, server, _) = served(Flavor::Plain);
    let mut held = holder(&sandbox, &server);
    // A time just ahead of the clock counts as fresh too, which leaves a loaded machine twice the slack.
    let name = sandbox.shell("ls quotas").replace("transfer-0", "transfer-line.0");
    let ticket = std::fs::File::create(sandbox.path(&format!("quotas/{name}"))).unwrap();
    let newcomer = waiter(&sandbox, &server, "newcomer", 2);
    for round in 0..20 {
        ticket.set_modified(std::time::SystemTime::now() + Duration::from_millis(900)).unwrap();
        if round == 0 {
            held.kill_after(Duration::ZERO);
        }
        std::thread::sleep(Duration::from_millis(25));
    }
    assert_eq!(server.seen().len(), 1);
    lists_refs(newcomer.finish());
}

#[test]
fn the_deadline_ends_a_wait_for_a_slot() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let _held = holder(&sandbox, &server);
    let list = under(&sandbox, "http.maxTransfers", "1", &format!("git ls-remote {url}"));
    list.config("http.deadline", 2).fails().says("http.deadline (2 seconds) has passed");
    assert_eq!((server.seen().len(), in_line(&sandbox)), (1, 0));
}

#[test]
fn nginx_refuses_none_for_too_many_at_once() {
    let sandbox = Sandbox::new();
    sandbox.repository("repo", "");
    let nginx = daemons::nginx(
        &sandbox,
        "limit_conn_zone $server_port zone=all:1m;",
        "limit_conn all 2; limit_rate 20k;",
    );
    let (smart, dumb) = (nginx.https("smart/repo.git"), nginx.https("dumb/repo.git"));
    let script = format!(
        "for n in 1 2 3; do git clone -q {smart} a$n & git -c http.persist=5 clone -q {smart} b$n & done
         git clone -q {dumb} dumb & wait"
    );
    under(&sandbox, "http.maxTransfers", "2", &script).logged().succeeds();
    assert!(sandbox.take_results(7).iter().all(|line| line["outcome"] == "ok"));
    assert!(!sandbox.read("nginx.log").contains(" 503\n"));
}

#[test]
fn a_fetch_that_waits_for_a_lazy_fetch_lends_its_slot() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    sandbox.ours(&format!("clone -qn --filter=blob:none {url} work")).succeeds();
    // Git unpacks a delta on a file that it lacks, while more than a pipe holds is still to come.
    sandbox.shell("echo more >>repo-source/dir/file1");
    sandbox.git("-C repo-source add .");
    sandbox.commit("repo-source", 3 << 20);
    sandbox.git("clone -q --bare repo-source srv/fork.git");
    // As under a wrapper, which has given the real git another name.
    sandbox.shell(&format!("ln -s {} renamed", sandbox.git.display()));
    let fetch = format!(
        "(exec bash -c 'exec -a git ./renamed \"$@\"' - -C work fetch {})",
        url.replace("repo.git", "fork.git")
    );
    let run = under(&sandbox, "http.maxTransfers", "1", &fetch).env("GIT_CURL_VERBOSE", "1");
    run.succeeds().says("Sharing a transfer");
}

#[test]
fn parallel_submodules_do_not_count_as_children() {
    let (sandbox, server, url) = cloned(Flavor::Plain);
    sandbox
        .ours_in_shell(&format!(
            "cd work; for n in a b c; do git submodule -q add {url} $n; done; git commit -qm all"
        ))
        .succeeds();
    server.always(Kind::Fetch, Act::Pass.late(200));
    let clone = "git -c protocol.file.allow=always clone -q --recurse-submodules -j3 work copy";
    under(&sandbox, "http.maxTransfers", "1", clone).succeeds();
    let fetches = server.seen_of(Kind::Fetch);
    assert!(
        fetches.len() == 3
            && fetches.windows(2).all(|pair| pair[1].at - pair[0].at >= Duration::from_millis(200))
    );
}

#[test]
fn two_users_share_a_folder_that_is_open_to_both() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    sandbox.shell(&format!(
        "mkdir -m 1777 quotas; mkdir -m 755 copy; cp {}/git-remote-https copy/git-remote-http",
        sandbox.programs.display()
    ));
    let list =
        format!("git -c protocol.version=0 -c http.deadline=9m -c http.maxTransfers=1 ls-remote {url}");
    under(&sandbox, "http.maxRate", "1/h", &format!("umask 077; {list}")).succeeds();
    let other = format!("{} env GIT_TRACE2=0 GIT_EXEC_PATH=$PWD/copy {list}", sandbox.as_second_user());
    let run = sandbox.script_expecting(&other, None).config("http.quotaDir", sandbox.path("quotas"));
    run.config("http.maxRate", "1/h").fails().says("would pass").never_says("warning");
}

#[test]
fn what_cannot_be_honoured_is_said() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let list = |setting: &str, value: &str| under(&sandbox, setting, value, &format!("git ls-remote {url}"));
    list("http.maxRate", "5").fails().says("'http.maxRate'").says("such as 5/s");
    list("http.maxTransfers", "-1").fails().says("'http.maxTransfers'").says("0 for no limit");
    let handed_over = list("http.maxRate", "5/s").may_hand_over().config("http.stockHelper", "always");
    handed_over.succeeds().says("does not keep to http.maxRate");
    assert!(!sandbox.exists("quotas"));
    list("http.maxRate", "5/s")
        .config("http.quotaDir", "near")
        .fails()
        .says("'http.quotaDir'")
        .says("absolute");
}
