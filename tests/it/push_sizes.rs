//! How a push is divided: whatever its history, and however a host shows that it was too much.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bstr::ByteSlice;
use rustix::process::Signal;

use crate::parts_case::{ALL, PartsCase, bytes_pushed, has_user_refs};
use crate::support::daemons::nginx;
use crate::support::middlebox::Middlebox;
use crate::support::{Act, End, Kind, Seen, packet};

fn add_branches(case: &PartsCase, count: usize) {
    case.in_work(&format!("seq {count} | sed 's,.*,create refs/heads/b& main,' | git update-ref --stdin"));
}

/// The bytes of a push in parts over those of the whole push.
fn cost(case: &PartsCase, size: &str) -> f64 {
    let [whole, in_parts] = ["off", size].map(|size| {
        case.start_over();
        case.push_all(size).succeeds();
        case.assert_as_whole();
        bytes_pushed(&case.server) as f64
    });
    in_parts / whole
}

#[test]
fn from_a_blobless_clone_with_a_file_that_was_edited_and_renamed() {
    let case = PartsCase::new();
    case.in_work(
        "head -c 20000 /dev/urandom >file; git add file; git commit -qm add; git push -q ../srv/repo.git main
         for n in 1 2 3; do echo $n >>file; head -c 20000 /dev/urandom >new$n; git add .; git commit -qm edit; done
         git mv file renamed; echo more >>renamed; git commit -qam rename; git config uploadpack.allowFilter true
         url=$(git remote get-url server); cd ..; mv work full
         git clone -q --bare --filter=blob:none file://$PWD/full work; git -C work remote add server $url",
    );
    case.push("server main", "30k").succeeds().says("Pushing part 2");
    case.assert_none_over(30);
    case.assert_landed("main");
}

#[test]
fn a_push_under_the_size_needs_no_room_on_disk() {
    let case = PartsCase::new();
    let url = case.server.url("repo.git");
    case.sandbox.commit("work", 3 << 20);
    case.push("server main", "90m").env("TMPDIR", "/nonexistent").succeeds();
    case.assert_landed("main");

    case.sandbox.commit("work", 3 << 20);
    // As on a full disk, every write to a file fails once it has 100 kB.
    let script = format!("trap '' XFSZ; ulimit -f 200; exec git -C work push {url} main");
    case.sandbox.ours_in_shell(&script).config("http.pushPartSize", "90m").succeeds();
    case.assert_landed("main");
}

#[test]
fn the_messages_of_large_tags_go_ahead_even_in_an_atomic_push() {
    let case = PartsCase::new();
    case.in_work(
        "for n in $(seq 12); do head -c 9000 /dev/urandom | base64 | git tag -aF- large$n main~$n; done",
    );
    case.push(&format!("--atomic server {ALL}"), "40k").succeeds().never_says("warning");
    case.assert_none_over(40);
    case.assert_as_whole();
}

#[test]
fn refs_that_fit_no_request_go_in_batches_or_are_refused_before_the_upload() {
    let case = PartsCase::new();
    add_branches(&case, 1500);
    for flag in ["--atomic", "-o option"] {
        (case.push(&format!("{flag} server {ALL}"), "60k").fails())
            .says("cannot go in batches")
            .never_says("http.pushPartSize auto");
        assert!(case.sizes().is_empty());
    }
    case.push(&format!("{} {ALL}", case.server.url("repo.git")), "60k").succeeds().says("in batches");
    case.assert_none_over(60);
    case.assert_as_whole();
}

#[test]
fn a_file_over_the_size_goes_as_a_delta_on_an_earlier_version() {
    let case = PartsCase::new();
    // On a version that the server has.
    case.in_work(
        "head -c 200000 /dev/urandom >large; git add large; git commit -qm large; git push -q ../srv/repo.git main
         for n in 1 2 3; do echo $n >>large; head -c 30000 /dev/urandom >new$n; git add .; git commit -qm edit; done",
    );
    case.push("server main", "40k").succeeds().says("Pushing part 2");
    // On one in the same push, where git would store the newest whole.
    case.in_work(
        "for n in 1 2 3 4; do head -c 25000 /dev/urandom >>growing; git add .; git commit -qm grow; done",
    );
    case.push("server main", "40k").succeeds();
    // On the server's, which git finds too small to be a base, and under the name that it had there.
    case.in_work(
        "head -c 20000 /dev/urandom >old; git add .; git commit -qm small; git push -q ../srv/repo.git main
         for n in 1 2 3 4; do head -c 30000 /dev/urandom >>old; git commit -qam grow; done
         git mv old new; echo more >>new; git commit -qam rename; git repack -adfq",
    );
    case.push("server main", "40k").succeeds();
    case.assert_none_over(40);
    case.assert_landed("main");
}

#[test]
fn files_whose_paths_end_alike_cost_no_more_in_parts() {
    let case = PartsCase::new();
    case.in_work(
        "for round in $(seq 6); do for n in $(seq 20); do mkdir -p m$n/src/main/resources
           head -c $((round == 1 ? 6000 : 100)) /dev/urandom | base64 >>m$n/src/main/resources/application.properties
         done; git add .; git commit -qm $round; done",
    );
    let cost = cost(&case, "30k");
    assert!(cost <= 1.2, "{cost}");
}

#[test]
fn a_server_that_takes_no_thin_pack_gets_none() {
    let case = PartsCase::new();
    case.server.script(|request| match request.kind() {
        Kind::Discovery => Act::rewrite(|_, body| body.replacen("agent=git", "no-thin x", 1)),
        _ => Act::Pass,
    });
    case.push_all("40k").succeeds();
    case.assert_as_whole();
    for push in case.server.seen_of(Kind::Push) {
        if let Some(start) = push.body.find("0000PACK") {
            case.sandbox.write("one.pack", &push.body[start + 4..]);
            case.sandbox.git("index-pack one.pack");
        }
    }
}

#[test]
fn parts_grow_again_after_an_early_cut() {
    let case = PartsCase::new();
    case.in_work(
        "for n in $(seq 60); do head -c 50000 /dev/urandom >f$n; done; git add .; git commit -qm many",
    );
    let link = Middlebox::start("127.0.0.1:0", case.server.port, |passing| {
        !passing.is_from_client || passing.offset < 20_000 || passing.connection > 1
    });
    case.push(&format!("http://127.0.0.1:{}/repo.git {ALL}", link.port), "auto").succeeds().says("in parts");
    assert!(case.sizes().len() <= 8, "{:?}", case.sizes());
    case.assert_as_whole();
}

#[test]
fn a_cut_while_a_slow_hook_is_at_work_does_not_run_it_twice() {
    let case = PartsCase::new();
    case.hook("pre-receive", "echo run >>runs; sleep 1");
    case.server.fault(Kind::Push, 1, Act::Break(End::Close).while_at_work(100));
    case.push_all("auto").config("http.maxRetryTime", 20).succeeds();
    assert_eq!(case.on_server("cat runs"), "run");
    case.assert_as_whole();
}

#[test]
fn any_status_that_only_large_requests_get_leads_to_parts() {
    let case = PartsCase::new();
    for status in [400, 500, 502, 504] {
        case.start_over();
        case.limit(70, status);
        case.push_all("auto").retries(5).succeeds().says("sending it in parts");
        assert!(case.sizes().iter().filter(|size| **size > 150 << 10).count() <= 2, "{:?}", case.sizes());
        case.assert_as_whole();
    }
}

#[test]
fn refs_that_a_host_fails_on_together_go_in_batches_unless_they_are_atomic() {
    let case = PartsCase::new();
    add_branches(&case, 60);
    let no_report = Act::typed(200, "x/y", packet("\x02Internal Server Error\n") + "0000");
    for act in [Act::status(500, &[]), no_report, Act::Partly(25, Box::new(Act::status(504, &[])))] {
        let is_partly = matches!(act, Act::Partly(..));
        let fail =
            move |request: &Seen| if request.pushed_refs().len() > 25 { act.clone() } else { Act::Pass };
        case.start_over();
        if !is_partly {
            case.server.script(fail.clone());
            case.push("--atomic --mirror server", "auto")
                .retries(1)
                .fails()
                .never_says("they go in batches")
                .says("cannot go in batches");
            assert!(case.refs().iter().all(|name| name.contains("/push-parts/")));
        }
        case.server.script(fail);
        case.push("--mirror server", "auto").retries(5).succeeds().says("in batches");
        assert_eq!(case.on_server("tr ' ' '\\n' <calls | grep -v push-parts | sort | uniq -d"), "");
        case.assert_as_whole();
    }
}

#[test]
fn a_signature_that_expires_between_two_parts_is_renewed() {
    let case = PartsCase::new();
    for (password, is_fresh) in [("$(wc -l <$HOME/calls)", true), ("same", false)] {
        case.start_over();
        let body = format!("echo $1 >>$HOME/calls; echo username=u; echo password={password}");
        let helper = case.sandbox.script("signer", &body);
        let (mut first, mut parts) = (None, 0);
        case.server.script(move |request| {
            let Some(login) = request.header("authorization") else {
                return Act::status(401, &[("www-authenticate", crate::BASIC_CHALLENGE)]);
            };
            parts += usize::from(request.kind() == Kind::Push && !has_user_refs(request));
            let is_old = first.get_or_insert(login.to_owned()) == login && parts > 2;
            if is_old { Act::status(403, &[]) } else { Act::Pass }
        });
        let outcome = case.push_all("40k").config("credential.helper", helper).retries(2).finish();
        assert_eq!(outcome.code == Some(0), is_fresh, "{}", outcome.stderr);
        assert!(!case.sandbox.read("home/calls").contains("erase"));
        assert_eq!(case.refs().contains(&"refs/heads/main".to_owned()), is_fresh);
    }
}

#[test]
fn a_file_that_is_nearly_all_of_a_refused_push_is_still_tried() {
    let case = PartsCase::new();
    case.in_work(
        "git push -q ../srv/repo.git main
         head -c 100000 /dev/urandom >big; head -c 4000 /dev/urandom >small; git add .; git commit -qm two",
    );
    case.limit(100, 413);
    case.push("server main", "auto").succeeds().says("in parts");
    case.assert_landed("main");
}

#[test]
fn a_proxy_that_refuses_a_length_gets_little_of_that_body() {
    let case = PartsCase::new();
    case.in_work(
        "for n in $(seq 80); do head -c 50000 /dev/urandom >f$n; done; git add .; git commit -qm many",
    );
    let proxy = nginx(&case.sandbox, "", "client_max_body_size 1m;");
    for (version, persist) in [("HTTP/1.1", 0), ("HTTP/2", 0), ("HTTP/1.1", 30)] {
        case.start_over();
        let sent = Arc::new(AtomicUsize::new(0));
        let counted = sent.clone();
        let link = Middlebox::start("127.0.0.1:0", proxy.port, move |passing| {
            counted.fetch_add(if passing.is_from_client { passing.bytes.len() } else { 0 }, SeqCst);
            true
        });
        let run = case.push(&format!("https://127.0.0.1:{}/smart/repo.git {ALL}", link.port), "auto");
        run.config("http.version", version).config("http.persist", persist).succeeds().says("in parts");
        case.sandbox.signal_keepers(Signal::KILL);
        case.assert_as_whole();
        let whole: f64 =
            case.in_work("git pack-objects -q --all --stdout </dev/null | wc -c").parse().unwrap();
        let cost = sent.load(SeqCst) as f64 / whole;
        assert!(cost <= 1.2, "{version} {persist}: {cost}");
    }
}
