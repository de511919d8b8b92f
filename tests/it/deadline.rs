//! `http.deadline`. Without it, each command here would wait for minutes, or for ever.

use serde_json::json;

use crate::result_log::fields;
use crate::resume_later::{CARRY_ON, clone_with};
use crate::support::{Act, End, Flavor, Kind, Sandbox, wait_for};
use crate::{BASIC, BASIC_CHALLENGE, cloned, lists_refs, served};

/// Enough for what must come before the wait, even on a loaded machine.
const SECONDS: u32 = 5;
const PASSED: &str = "http.deadline (5 seconds) has passed";

fn leaves_no_process(sandbox: &Sandbox) {
    wait_for("every process to end", || sandbox.processes().is_empty());
}

#[test]
fn a_wait_that_would_pass_it_fails_at_once() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for kind in [Kind::Discovery, Kind::Fetch] {
        server.always(kind, Act::status(429, &[("retry-after", "290")]));
        let clone = sandbox.ours(&format!("clone {url} work")).retries(5).config("http.deadline", "4m");
        clone
            .logged()
            .fails()
            .says("returned error: 429; waiting 290 seconds for another try would pass http.deadline (240 seconds)")
            .traces("http/429-error:exceeds-deadline");
        assert_eq!(server.seen_of(kind).len(), 1);
        assert_eq!(fields(&sandbox, "outcome retryable status"), json!(["deadline", true, 429]));
    }
}

#[test]
fn it_is_named_beside_the_servers_own_words() {
    let (sandbox, server, url) = cloned(Flavor::Plain);
    let run = |arguments: &str| {
        let run =
            sandbox.ours(arguments).retries(1).config("http.retryAfter", 290).config("http.retryOn", "later");
        run.config("http.deadline", 200).logged().fails().says("would pass http.deadline");
        assert_eq!(fields(&sandbox, "outcome"), json!(["deadline"]));
    };
    server.always(Kind::Fetch, Act::typed(200, "x/y", crate::support::packet("ERR try later")));
    run(&format!("clone {url} copy"));
    sandbox.commit("work", 10);
    sandbox.script("srv/repo.git/hooks/pre-receive", "echo try later; exit 1");
    run("-C work push");
}

#[test]
fn a_hook_may_outlast_it_if_nothing_more_is_asked_of_either_helper() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    sandbox.script("hooks/reference-transaction", "[ -e $GIT_DIR/slept ] || ! git cat-file -e $(cut -d' ' -f2 | head -n 1) || { touch $GIT_DIR/slept; sleep 9; }");
    let fetches = ["never", "always"].map(|hand_over| {
        let script = format!(
            "git init -q {hand_over}; cd {hand_over}; GIT_DIR=.git git fetch --no-tags {url} main:new"
        );
        let run = sandbox.ours_in_shell(&script).may_hand_over().config("http.stockHelper", hand_over);
        let run = run.config("core.hooksPath", sandbox.path("hooks")).config("protocol.version", 0);
        run.config("http.deadline", SECONDS).start()
    });
    for fetch in fetches {
        assert_eq!(fetch.finish().never_says("deadline").code, Some(0));
    }
    assert!(sandbox.exists("never/.git/slept") && sandbox.exists("always/.git/slept"));
}

#[test]
fn it_ends_silence_in_each_protocol_even_with_retries_off_and_through_the_keeper() {
    let (sandbox, server, url) = served(Flavor::Http2);
    server.always(Kind::Fetch, Act::Cut(300, End::Stall));
    let clones = [("v2", 2, 0), ("v0", 0, 0), ("kept", 2, 5)].map(|(folder, version, persist)| {
        let clone = sandbox.ours(&format!("clone {url} {folder}")).config("protocol.version", version);
        clone.config("http.persist", persist).config("http.deadline", SECONDS).logged().start()
    });
    for outcome in clones.map(|clone| clone.finish().says(PASSED)) {
        assert_eq!(
            (outcome.code, outcome.stderr.matches(PASSED).count()),
            (Some(128), 1),
            "{}",
            outcome.stderr
        );
    }
    assert!(sandbox.take_results(3).iter().all(|line| line["outcome"] == "deadline"));
}

#[test]
fn what_has_arrived_is_kept() {
    let case = clone_with(":", "");
    case.server.fault(Kind::Fetch, 1, Act::Cut(case.length * 8 / 10, End::Stall));
    case.run()
        .config("http.deadline", SECONDS * 2)
        .fails()
        .says("has passed")
        .says(CARRY_ON)
        .never_says("resuming");
    case.server.behave();
    case.carries_on_for(0.45);
}

#[test]
fn it_ends_a_credential_helper_with_all_below_it_and_erases_nothing() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.require(BASIC, BASIC_CHALLENGE);
    let helper = sandbox.script("helper", "echo $1 >>calls; trap '' TERM; sleep 999; :");
    // The pipe closes only once every process that has it has ended.
    let list = sandbox.ours_in_shell(&format!("git ls-remote {url} 2>&1 | cat"));
    list.config("credential.helper", helper)
        .config("http.deadline", SECONDS)
        .logged()
        .succeeds()
        .says(&format!("{PASSED} while waiting for a login"));
    assert_eq!((sandbox.read("calls"), fields(&sandbox, "outcome")), ("get\n".into(), json!(["deadline"])));
    leaves_no_process(&sandbox);
}

#[test]
fn a_push_that_the_server_has_is_unknown_and_one_that_it_lacks_is_rejected() {
    std::thread::scope(|scope| {
        for (is_whole, status, class) in
            [(true, "[remote failure]", "unknown"), (false, "(http.deadline passed after", "deadline")]
        {
            scope.spawn(move || {
                let (sandbox, server, _) = cloned(Flavor::Plain);
                sandbox.commit("work", if is_whole { 10 } else { 12 << 20 });
                let stall = |request: &crate::support::Seen| match request.kind() {
                    Kind::Push => Act::Break(End::Stall),
                    _ => Act::Pass,
                };
                if is_whole {
                    server.script(stall)
                } else {
                    server.script_early(stall)
                }
                let push =
                    sandbox.ours("-C work -c pack.compression=0 push").config("http.deadline", SECONDS);
                let outcome = push.retries(5).logged().fails().says(PASSED).says(status);
                assert_eq!(outcome.stderr.contains("may or may not have taken effect"), is_whole);
                assert_eq!(
                    (fields(&sandbox, "outcome"), server.seen_of(Kind::Push).len()),
                    (json!([class]), 1)
                );
            });
        }
    });
}

#[test]
fn the_parts_of_a_push_stay_for_the_next_run() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    (0..6).for_each(|_| _ = sandbox.commit("work", 20_000));
    let mut parts = 0;
    server.script(move |request| {
        parts += usize::from(request.kind() == Kind::Push);
        if parts > 3 { Act::status(429, &[("retry-after", "290")]) } else { Act::Pass }
    });
    let push = || sandbox.ours("-C work push").config("http.pushPartSize", "30k").retries(1);
    push().config("http.deadline", 200).fails().says("would pass http.deadline");
    server.behave();
    push().succeeds();
    let sent: usize = server.seen().iter().map(|request| request.body.len()).sum();
    assert!(sent < 80_000, "{sent}");
}

#[test]
fn all_helpers_of_one_command_share_it_and_the_next_command_has_its_own() {
    let (sandbox, server, url) = cloned(Flavor::Plain);
    sandbox.git(&format!("-C work remote add second {url}"));
    server.always(Kind::Discovery, Act::Break(End::Stall));
    sandbox.ours("-C work fetch --all").config("http.deadline", SECONDS).logged().fails().says(PASSED);
    assert_eq!(Vec::from_iter(sandbox.take_results(2).iter().map(|line| line["requests"].clone())), [1, 0]);

    server.behave();
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).config("http.deadline", SECONDS).finish());
    assert_eq!(sandbox.shell("ls home/.cache/*/commands | wc -l"), "1");
}

#[test]
fn the_time_of_a_shell_that_has_become_git_does_not_count() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let list = sandbox.ours_in_shell(&format!("sleep {SECONDS}; exec git ls-remote {url}"));
    lists_refs(list.config("http.deadline", SECONDS).finish());
}

#[test]
fn it_holds_after_a_hand_over() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.always(Kind::Discovery, Act::Break(End::Stall));
    let list = sandbox.ours(&format!("ls-remote {url}")).may_hand_over().config("http.stockHelper", "always");
    list.config("http.deadline", SECONDS).logged().fails().says(PASSED);
    assert_eq!(fields(&sandbox, "outcome"), json!(["deadline"]));
    leaves_no_process(&sandbox);
}

#[test]
fn it_ends_a_run_that_is_blocked_on_a_file() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    sandbox.shell("mkfifo cookies");
    let list = sandbox.ours(&format!("ls-remote {url}")).config("http.cookieFile", "cookies");
    list.config("http.deadline", 1).fails().says("http.deadline (1 seconds) has passed");
}

#[test]
fn a_value_that_is_no_time_is_refused() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let list =
        |value: &str| sandbox.ours(&format!("ls-remote {url}")).config("http.deadline", value).finish();
    for value in ["soon", "-1", "true"] {
        assert_eq!(list(value).says("'http.deadline'").says("such as 90s").code, Some(128));
    }
    for value in ["0", "off", "", "1h"] {
        lists_refs(list(value));
    }
}
