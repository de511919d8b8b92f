//! When a temporary ref goes, and that it has no bearing on other pushes while it stays.

use rustix::process::Signal;

use crate::parts_case::{PartsCase, has_user_refs};
use crate::support::{Act, End, Kind, packet, wait_for};

/// Leaves two parts of a push of `main` on the server.
fn leave_parts(case: &PartsCase) {
    case.fail_after(2);
    case.push("server main", "40k").fails().says("will build on them");
    assert_eq!(case.temporary_refs().len(), 1);
    case.server.behave();
}

#[test]
fn the_temporary_ref_goes_only_after_the_last_request() {
    let case = PartsCase::new();
    case.on_server("git config receive.unpackLimit 1");
    // Were the parts not held during that request, this would remove them from under it.
    case.hook("pre-receive", "! grep -q refs/heads/main || env -i PATH=$PATH git repack -adq");
    case.push("server main", "40k").succeeds();
    let pushes = case.server.seen_of(Kind::Push);
    assert_eq!(pushes.iter().position(has_user_refs), Some(pushes.len() - 2));
    assert_eq!(case.refs(), ["refs/heads/main"]);
    case.assert_landed("main");
}

#[test]
fn a_leftover_has_no_bearing_on_a_mirror_push_with_leases() {
    let case = PartsCase::new();
    for (flag, size) in [("", "40k"), ("--atomic", "40k"), ("--atomic", "off")] {
        case.start_over();
        leave_parts(&case);
        let arguments = format!("{flag} --mirror --force-with-lease server");
        case.push(&arguments, size).succeeds().never_says("push-parts");
        case.assert_as_whole();
    }
}

#[test]
fn a_push_that_landed_behind_a_504_is_tidied_by_the_next() {
    let case = PartsCase::new();
    let mut is_down = false;
    case.server.script(move |request| match has_user_refs(request) {
        _ if is_down => Act::status(504, &[]),
        true => {
            is_down = true;
            Act::status(504, &[]).after_work()
        }
        false => Act::Pass,
    });
    case.push("server main", "40k").fails().says("[remote failure]");
    assert_eq!(case.temporary_refs().len(), 1);
    case.server.behave();
    case.push("server main", "40k").succeeds().says("Everything up-to-date");
    assert_eq!(case.refs(), ["refs/heads/main"]);
    assert_eq!(case.sandbox.shell("find home/.cache -path '*/pushes/*'"), "");
}

#[test]
fn a_small_push_of_another_branch_spares_the_parts_of_a_large_one() {
    let case = PartsCase::new();
    leave_parts(&case);
    let left = case.on_server("git for-each-ref refs/push-parts");
    case.in_work("git branch small $(git commit-tree -m small $(git mktree </dev/null))");
    for size in ["40k", "40k", "off"] {
        case.push("server small", size).succeeds();
        assert_eq!(case.on_server("git for-each-ref refs/push-parts"), left);
    }
    case.push("server main", "40k").succeeds().says("building on the parts");
    assert_eq!(case.refs(), ["refs/heads/main", "refs/heads/small"]);
}

#[test]
fn a_user_who_names_the_temporary_ref_can_delete_it() {
    let case = PartsCase::new();
    leave_parts(&case);
    case.push(&format!("server --delete {}", case.temporary_refs()[0]), "40k").succeeds().says("[deleted]");
    assert!(case.refs().is_empty());
    case.push("server main", "40k").succeeds().never_says("building on");
    case.assert_landed("main");
}

#[test]
fn a_mirror_that_has_fetched_a_leftover_can_still_push_in_parts() {
    let case = PartsCase::new();
    case.fail_after(2);
    case.push("--mirror server", "40k").fails();
    case.in_work("git fetch -q ../srv/repo.git 'refs/push-parts/*:refs/push-parts/*'");
    case.limit(40, 413);
    case.push("--mirror server", "40k").succeeds().says("Pushing part 2").never_says("refused");
    case.assert_landed("main");
}

#[test]
fn parts_go_again_if_somebody_deletes_their_ref_and_no_word_says_that_it_stays() {
    let case = PartsCase::new();
    let delete = "git for-each-ref --format='delete %(refname)' refs/push-parts | git update-ref --stdin";
    case.hook(
        "post-receive",
        &format!("cat >>calls; if [ $(wc -l <calls) = 2 ] || grep -q heads/main calls; then {delete}; git gc -q --prune=now; fi"),
    );
    case.limit(40, 413);
    case.push("server main", "40k").succeeds().never_says("refused");
    assert_eq!(case.refs(), ["refs/heads/main"]);
    case.assert_landed("main");
}

#[test]
fn a_temporary_branch_never_takes_the_name_of_one_that_is_pushed() {
    let case = PartsCase::new();
    let run = case.push("server main:refs/heads/tmp", "40k").config("http.pushPartRef", "refs/heads/tmp");
    run.succeeds().says("trying the push whole");
    assert_eq!(case.refs(), ["refs/heads/tmp"]);
}

#[test]
fn the_trees_that_hold_many_parts_stay_small() {
    let case = PartsCase::new();
    case.in_work("for n in $(seq 70); do head -c 2500 /dev/urandom >f$n; done; git add .; git push -q ../srv/repo.git main; git commit -qm many");
    case.push("server main", "4k").succeeds().says("Pushing part 70");
    case.assert_landed("main");
    let sizes = "git fsck --unreachable | awk '$2 == \"tree\" { print $3 }' | git cat-file --batch-check='%(objectsize)'";
    assert_eq!(case.on_server(&format!("{sizes} | sort -n | tail -1")), (64 * 35).to_string());
}

#[test]
fn the_last_request_never_goes_once_git_has_ended() {
    let case = PartsCase::new();
    case.in_work("git push -q ../srv/repo.git main~2:refs/heads/base; for n in 1 2; do head -c 30000 /dev/urandom >f$n; done; git add .; git commit -qm two");
    case.hook(
        "post-receive",
        "echo >>calls; [ $(wc -l <calls) != 2 ] || until [ -e go ]; do sleep 0.01; done",
    );
    for (signal, reaches_all) in [(Signal::INT, true), (Signal::KILL, false)] {
        case.on_server("rm -f go calls; git for-each-ref --format='delete %(refname)' refs/push-parts | git update-ref --stdin");
        let mut running = case.push("server main", "50k").start();
        wait_for("the last part", || case.sandbox.read("srv/repo.git/calls").len() == 2);
        if reaches_all {
            running.signal_all(signal)
        } else {
            running.child.kill().unwrap()
        }
        running.child.wait().unwrap();
        case.on_server("touch go");
        wait_for("every process to end", || {
            !case.sandbox.processes().iter().any(|(_, line)| line.contains("remote-http"))
        });
        assert!(!case.server.seen_of(Kind::Push).iter().any(has_user_refs), "{signal:?}");
    }
}

#[test]
fn a_push_that_is_killed_once_the_server_has_settled_has_run_every_hook() {
    let case = PartsCase::new();
    let (tell, hear) = std::sync::mpsc::channel();
    case.server.script(move |request| {
        if request.kind() != Kind::Push {
            return Act::Pass;
        }
        tell.send(()).unwrap();
        // As on a loaded machine, the backend is slow to start.
        std::thread::sleep(std::time::Duration::from_millis(300));
        Act::Break(End::Stall).after_work()
    });
    let running = case.push("server main", "auto").start();
    hear.recv_timeout(std::time::Duration::from_secs(60)).unwrap();
    case.server.settle();
    running.signal_all(Signal::KILL);
    running.finish();
    assert_eq!(case.on_server("cat calls"), "refs/heads/main");
}

#[test]
fn a_ref_that_cannot_be_deleted_is_said_once_to_hold_the_refused_files() {
    let case = PartsCase::new();
    let refuse_deletions = "case $3 in 00000000*) echo no deletions; exit 1;; esac";
    case.hook("update", &format!("{refuse_deletions}; [ $1 != refs/heads/main ]"));
    case.push("server main", "40k").fails().says("refused to delete").says("stay reachable");
    let file = case.in_work("git ls-tree -r --object-only main | head -1");
    assert!(case.on_server("git rev-list --objects --all").contains(&file));

    let small_push = |name: &str| {
        case.server.behave();
        case.in_work(&format!("git branch {name} $(git commit-tree -m {name} $(git mktree </dev/null))"));
        case.push(&format!("server {name}"), "40k").succeeds().never_says("delet");
        case.sizes().len()
    };
    assert_eq!([small_push("one"), small_push("two")], [1, 1]);
    // Once the journal has expired, one push tries again, in silence.
    case.sandbox.shell("rm home/.cache/git-remote-https/pushes/*");
    assert_eq!([small_push("three"), small_push("four")], [2, 1]);

    case.hook("update", ":");
    case.push("server main", "40k").succeeds().never_says("delet");
    assert!(case.temporary_refs().is_empty());
}

#[test]
fn a_part_that_the_servers_own_repack_has_spoilt_goes_again() {
    let case = PartsCase::new();
    let mut count = 0;
    case.server.script(move |request| {
        count += usize::from(request.kind() == Kind::Push);
        let Some(name) = request.pushed_refs().pop().filter(|_| count == 2) else {
            return Act::Pass;
        };
        let refusal = packet(&format!("ng {name} unable to migrate objects to permanent storage\n"));
        Act::typed(200, "x/y", packet(&format!("\x01{}{refusal}0000", packet("unpack ok\n"))) + "0000")
    });
    case.push("server main", "40k").succeeds().never_says("refused");
    case.assert_none_over(40);
    case.assert_landed("main");
}
