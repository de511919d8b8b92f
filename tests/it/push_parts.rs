//! A push that is too large for one request goes in parts.

use rustix::process::Signal;

use crate::parts_case::{ALL, assert_as_whole, bytes_pushed, empty_server, prepared};
use crate::support::daemons::nginx;
use crate::support::history::History;
use crate::support::{Act, End, Flavor, Kind, Run, Sandbox, Server, wait_for};

const SMALL: History = History { commits: 120, files: 60, seed: 7 };
const MANY_FILES: &str = "for d in $(seq 12); do mkdir -p d$d/same; echo same >d$d/same/file
    for f in $(seq 25); do head -c 9000 /dev/urandom >d$d/f$f; done; done; git add .; git commit -qm many";

fn push<'a>(sandbox: &'a Sandbox, url: &str, size: &str) -> Run<'a> {
    sandbox.ours(&format!("-C work push {url} {ALL}")).config("http.pushPartSize", size)
}

#[test]
fn through_nginx_and_to_a_server_with_a_limit_on_its_input() {
    for (history, hash, change) in [
        (History { commits: 400, files: 300, seed: 1 }, "sha1", ":"),
        (SMALL, "sha256", MANY_FILES),
        (
            SMALL,
            "sha1",
            "for b in a b c d; do git checkout -qb $b v60; head -c 600000 /dev/urandom >$b; git add $b; git commit -qm $b; done",
        ),
    ] {
        let sandbox = prepared(history, hash);
        sandbox.shell(&format!("cd work; {change}"));
        let local_state = || sandbox.shell("cd work/.git; find . -type f | sort | xargs cksum");
        let before = local_state();
        let (limited, plain) =
            (nginx(&sandbox, "", "client_max_body_size 1m;"), Server::start(&sandbox, Flavor::Http2));
        for url in [limited.https("smart/repo.git"), plain.url("repo.git")] {
            for size in ["off", "900k", "auto"] {
                empty_server(&sandbox, hash);
                if !url.contains("smart") {
                    sandbox.git("-C srv/repo.git config receive.maxInputSize 1m");
                }
                if size == "off" {
                    push(&sandbox, &url, size).fails().says("http.pushPartSize auto");
                } else {
                    push(&sandbox, &url, size).succeeds().says("Pushing part 2 of ").says("[new tag]");
                    assert_as_whole(&sandbox);
                }
            }
        }
        assert_eq!(local_state(), before);
    }
}

#[test]
fn a_link_that_cuts_every_upload_at_half_of_the_whole() {
    let sandbox = prepared(SMALL, "sha1");
    sandbox.shell(&format!("cd work; {MANY_FILES}"));
    let server = Server::start(&sandbox, Flavor::Plain);
    for retries in [0, 5] {
        empty_server(&sandbox, "sha1");
        let link = crate::support::middlebox::Middlebox::start("127.0.0.1:0", server.port, |passing| {
            !passing.is_from_client || passing.offset < 1_600_000
        });
        let url = format!("http://127.0.0.1:{}/repo.git", link.port);
        let run = push(&sandbox, &url, "auto").retries(retries).config("http.maxRetryTime", 1);
        run.config("http.extraHeader", "Connection: close").succeeds().says("sending it in parts");
        assert_as_whole(&sandbox);
    }
}

#[test]
fn the_last_request_is_the_push_that_was_asked_for_and_no_part_carries_more() {
    let sandbox = prepared(SMALL, "sha1");
    let server = Server::start(&sandbox, Flavor::Http1);
    let url = server.url("repo.git");
    sandbox.script("work/.git/hooks/pre-push", "echo ran >>../pre-push");
    let secret = sandbox.shell("cd work; git checkout -qb private; echo secret >s; git add s; git commit -qm s; git rev-parse HEAD:s");
    let run = |flags: &str| {
        sandbox.ours(&format!("-C work push {flags} {url} main side")).config("http.pushPartSize", "100k")
    };
    run("--dry-run").succeeds();
    assert!(server.seen_of(Kind::Push).is_empty());

    run("--atomic -o option --force-with-lease=main:").succeeds();
    let requests = server.seen_of(Kind::Push);
    assert!(requests.len() > 5 && requests.iter().all(|request| request.body.len() <= 100 << 10));
    let own: Vec<_> = requests.iter().filter(|request| request.has("refs/heads/")).collect();
    assert!(own.len() == 1 && own[0].has(" atomic"));
    assert_eq!(
        sandbox.shell("grep option srv/repo.git/calls; wc -l <pre-push"),
        "option refs/heads/main refs/heads/side\n2"
    );
    sandbox.shell(&format!("! git -C srv/repo.git cat-file -e {secret}"));

    sandbox.shell("cd work; git checkout -q main; git commit -qm small --allow-empty");
    server.behave();
    run("").succeeds().never_says("part");
    assert_eq!(server.seen_of(Kind::Push).len(), 1);
}

#[test]
fn a_refusal_leaves_no_ref_and_names_its_cure() {
    let sandbox = prepared(SMALL, "sha1");
    let server = Server::start(&sandbox, Flavor::Plain);
    let (url, refs) = (server.url("repo.git"), || sandbox.git("-C srv/repo.git for-each-ref"));
    let decline =
        |pattern: &str| sandbox.script("srv/repo.git/hooks/pre-receive", &format!("! grep -q '{pattern}'"));
    decline("refs/heads/main");
    push(&sandbox, &url, "200k").fails().says("main -> main (pre-receive hook declined)");
    assert_eq!(refs(), "");
    decline("refs/push-parts");
    sandbox.git("-C srv/repo.git config receive.maxInputSize 200k");
    push(&sandbox, &url, "200k").fails().says("http.pushPartRef").says("[remote rejected] main");
    assert_eq!(refs(), "");
    push(&sandbox, &url, "200k").config("http.pushPartRef", "refs/heads/tmp/").succeeds();
    assert_as_whole(&sandbox);

    empty_server(&sandbox, "sha1");
    sandbox.script("srv/repo.git/hooks/update", "case $3 in 00000000*) exit 1;; esac");
    push(&sandbox, &url, "100k").succeeds().says(" --delete refs/push-parts/");
    assert_eq!(refs().matches("push-parts").count(), 1);

    sandbox.shell(
        "cd work; mkdir media; head -c 300k /dev/urandom >media/film; git add media; git commit -qm film",
    );
    server.behave();
    push(&sandbox, &url, "200k").fails().says("'media/film' is 300.00 KiB");
    assert!(!server.seen_of(Kind::Push).iter().any(|request| request.has("PACK")));
    sandbox.git("-C srv/repo.git config receive.maxInputSize 200k");
    push(&sandbox, &url, "auto").fails().says("'media/film' is 300.00 KiB");
    for (key, value) in
        [("http.pushPartSize", "big"), ("http.pushPartSize", "12"), ("http.pushPartRef", "heads/a b")]
    {
        push(&sandbox, &url, "auto").config(key, value).fails().says(key);
    }
}

#[test]
fn ctrl_c_removes_the_parts_and_the_run_after_a_kill_or_an_outage_builds_on_them() {
    let sandbox = prepared(SMALL, "sha1");
    sandbox.shell(&format!("cd work; {MANY_FILES}"));
    let server = Server::start(&sandbox, Flavor::Plain);
    let (url, refs) = (server.url("repo.git"), || sandbox.git("-C srv/repo.git for-each-ref"));
    push(&sandbox, &url, "300k").succeeds();
    let whole = bytes_pushed(&server);
    for signal in [Some(Signal::INT), Some(Signal::KILL), None] {
        empty_server(&sandbox, "sha1");
        let mut count = 0;
        server.script(move |request| {
            count += usize::from(request.kind() == Kind::Push);
            match (request.kind(), count, signal) {
                (Kind::Push, 9, Some(_)) => Act::Break(End::Stall),
                (_, 9.., None) => Act::Break(End::Reset),
                _ => Act::Pass,
            }
        });
        let running = push(&sandbox, &url, "300k").start();
        wait_for("the ninth part", || server.seen_of(Kind::Push).len() >= 9);
        signal.inspect(|signal| running.signal_all(*signal));
        let outcome = running.finish();
        wait_for("every process to end", || sandbox.processes().is_empty());
        match signal {
            Some(Signal::INT) => assert_eq!(refs(), ""),
            _ => {
                assert!(
                    signal.is_some() || outcome.stderr.contains("will build on them"),
                    "{}",
                    outcome.stderr
                );
                let landed: usize =
                    server.seen_of(Kind::Push)[..8].iter().map(|request| request.body.len()).sum();
                server.behave();
                push(&sandbox, &url, "300k").succeeds().says("building on the parts");
                assert!(landed > whole / 3 && landed + bytes_pushed(&server) < whole * 21 / 20);
                assert_as_whole(&sandbox);
            }
        }
    }
}

#[test]
fn each_part_has_retries_and_two_users_do_not_disturb_each_other() {
    let sandbox = prepared(SMALL, "sha1");
    sandbox
        .shell(&format!("git clone -q work other; cd other; git checkout -q --orphan other; {MANY_FILES}"));
    let server = Server::start(&sandbox, Flavor::Http2);
    let mut faults = [
        Act::status(429, &[]),
        Act::Pass,
        Act::Break(End::Reset).after_work(),
        Act::Pass,
        Act::status(502, &[]),
        Act::Pass,
        Act::Pass,
    ]
    .into_iter();
    server.script(
        move |request| {
            if request.kind() == Kind::Push { faults.next().unwrap_or(Act::Pass) } else { Act::Pass }
        },
    );
    let url = server.url("repo.git");
    let other = sandbox
        .ours(&format!("-C other push {url} other"))
        .config("http.pushPartSize", "200k")
        .retries(4)
        .start();
    push(&sandbox, &url, "50k").retries(4).succeeds();
    assert_eq!(other.finish().code, Some(0));
    sandbox.git("-C work fetch -q ../other other:other");
    assert_as_whole(&sandbox);
}

#[test]
fn a_signed_push_from_a_shallow_clone() {
    let sandbox = prepared(SMALL, "sha1");
    sandbox.shell(&format!(
        "rm -rf work; git -C srv/source.git push -q ../repo.git main; git clone -q --depth=2 --no-tags file://$PWD/srv/repo.git work
         git -C srv/repo.git config receive.certNonceSeed seed; rm srv/repo.git/calls; cd work; {MANY_FILES}"
    ));
    let signer = sandbox.script("signer", "cat >/dev/null; printf '\\n[GNUPG:] SIG_CREATED \\n' >&2; echo -----BEGIN PGP SIGNATURE-----; echo -----END PGP SIGNATURE-----");
    sandbox.script(
        "srv/repo.git/hooks/pre-receive",
        "! grep -q refs/heads || [ \"$GIT_PUSH_CERT_NONCE_STATUS\" ]",
    );
    let server = Server::start(&sandbox, Flavor::Plain);
    push(&sandbox, &format!("--signed {}", server.url("repo.git")), "500k")
        .config("gpg.program", signer)
        .succeeds();
    assert_eq!(server.seen_of(Kind::Push).iter().filter(|request| request.has("push-cert")).count(), 1);
    assert_as_whole(&sandbox);
}

#[test]
fn what_changes_on_either_side_while_the_parts_go_is_neither_pushed_nor_overwritten() {
    let sandbox = prepared(SMALL, "sha1");
    let server = Server::start(&sandbox, Flavor::Plain);
    let (url, asked, early) =
        (server.url("repo.git"), sandbox.tip("work", "main"), sandbox.tip("work", "v15^{}"));
    let run = || {
        sandbox
            .ours(&format!("-C work push -f {url} HEAD:refs/heads/main"))
            .config("http.pushPartSize", "100k")
    };
    let meanwhile = |script: String| {
        sandbox.script("srv/repo.git/hooks/post-receive", &format!("rm $0; unset GIT_DIR; {script}"));
    };
    meanwhile(
        format!("git -C {} commit -qm later --allow-empty", sandbox.path("work"))
            .replace("git ", "git -c user.name=T -c user.email=t@example.com "),
    );
    run().succeeds();
    assert!(sandbox.tip("srv/repo.git", "main") == asked && sandbox.tip("work", "main") != asked);

    empty_server(&sandbox, "sha1");
    sandbox.git("-C work push -q ../srv/repo.git v30^{}:refs/heads/main");
    meanwhile(format!("git update-ref refs/heads/main {early}"));
    run().fails().says("[remote rejected]");
    assert_eq!(sandbox.git("-C srv/repo.git for-each-ref --format='%(objectname)'"), early);
}

#[test]
fn from_a_partial_clone_whose_history_holds_the_empty_tree() {
    let sandbox = Sandbox::new();
    sandbox.shell(
        "git init -q source; cd source; git config uploadpack.allowFilter true; git commit -qm empty --allow-empty
         for b in a b c d e f; do git checkout -qb $b main; for n in $(seq 60); do echo $b $n >$b$n; done
           head -c 30000 /dev/urandom >$b; git add .; git commit -qm $b; done
         git clone -q --bare --filter=blob:none file://$PWD ../work",
    );
    empty_server(&sandbox, "sha1");
    let server = Server::start(&sandbox, Flavor::Plain);
    push(&sandbox, &server.url("repo.git"), "100k").succeeds().says("part 2 of");
    assert_as_whole(&sandbox);
}
