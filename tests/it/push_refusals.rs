//! A push that the server has plainly refused or not processed: it ends, or is sent again.

use crate::push_truth::{LARGE, assert_arrived, counting_hook, take_runs};
use crate::support::{Act, End, Flavor, Kind, Seen, packet};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, cloned};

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
fn a_lasting_refusal_in_mid_upload_ends_the_push_at_once() {
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, _) = cloned(flavor);
        sandbox.commit("work", 24 << 20);
        for (words, is_early, end) in [
            ("pack exceeds maximum allowed size (2.00 GiB)", true, End::StreamReset),
            ("pack exceeds maximum allowed size", true, End::Stall),
            ("pack exceeds maximum allowed size", false, End::StreamReset),
            ("this repository is archived", true, End::Close),
        ] {
            let act = Act::Unfinished(packet(&format!("\x02fatal: {words}\n")).into(), end);
            let script =
                move |request: &Seen| if request.kind() == Kind::Push { act.clone() } else { Act::Pass };
            if is_early {
                server.script_early(script)
            } else {
                server.script(script)
            }
            let outcome = sandbox.ours("-C work -c pack.compression=0 push").retries(5).fails();
            assert_eq!(outcome.stderr.contains("limits the size"), words.contains("size"));
            outcome
                .says(&format!("[remote rejected] main -> main ({words})"))
                .never_says("etries")
                .never_says("connection");
            assert_eq!(server.kinds(), [Kind::Discovery, Kind::Probe, Kind::Push]);
        }
    }
}

#[test]
fn a_large_push_is_sent_again_after_401_307_411_or_a_stale_connection_without_retries() {
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, url) = cloned(flavor);
        sandbox.credential_helper(LOGIN);
        sandbox.git("-C srv/repo.git config core.compression 0");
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
                let script = move |request: &Seen| {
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
                    .config("http.maxRetryTime", 1)
                    .succeeds();
                assert!(server.seen_of(Kind::Push).len() > 1, "{index}");
                assert_eq!(sandbox.tip("srv/repo.git", "main"), commit);
            }
        }
    }
}

#[test]
fn a_push_that_was_not_processed_is_simply_sent_again() {
    let busy =
        format!("{}{}0000", packet("\x01001aunpack server is busy\n0000"), packet("\x02GitLab is unable\n"));
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, _) = cloned(flavor);
        sandbox.take_reviews();
        sandbox.git("-C srv/repo.git config core.compression 0");
        sandbox.commit("work", 24 << 20);
        let push = || sandbox.ours("-C work -c pack.compression=0 push origin main:refs/for/main").retries(1);
        let mut faults = vec![
            (false, Act::status(429, &[])),
            (false, Act::typed(200, "x/y", busy.clone())),
            (true, Act::status(502, &[])),
            (true, Act::Break(End::Reset)),
            (true, Act::Unfinished(packet("\x02fatal: early EOF\n").into(), End::StreamReset)),
        ];
        if flavor == Flavor::Http2 {
            faults.push((false, Act::Break(End::Code(h2::Reason::REFUSED_STREAM))));
        }
        for (is_early, act) in faults {
            sandbox.remove("srv/repo.git/reviews");
            let mut act = Some(act);
            let script =
                move |request: &Seen| act.take_if(|_| request.kind() == Kind::Push).unwrap_or(Act::Pass);
            if is_early {
                server.script_early(script)
            } else {
                server.script(script)
            }
            push().succeeds();
            assert_eq!(sandbox.read("srv/repo.git/reviews"), "review\n");
            assert_eq!(server.kinds(), [Kind::Discovery, Kind::Probe, Kind::Push, Kind::Push]);
        }
        server.always(Kind::Push, Act::typed(200, "x/y", busy.clone()));
        push()
            .fails()
            .says("remote: GitLab is unable")
            .says("[remote rejected] main -> refs/for/main (server is busy)");
    }
}

#[test]
fn a_rejection_that_retry_on_names_is_pushed_again_and_no_other_ref_is() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    counting_hook(&sandbox, "");
    let flaky =
        "[ $1 != refs/heads/flaky ] || [ -e seen ] || { touch seen; echo Internal Server Error; exit 1; }";
    sandbox.script("srv/repo.git/hooks/update", flaky);
    for (words, flags, mains) in
        [("internal server error", "", 1), ("hook declined", "", 1), ("hook declined", "--atomic", 2)]
    {
        let commit = sandbox.commit("work", 10);
        sandbox.remove("srv/repo.git/seen");
        server.behave();
        sandbox
            .ours(&format!("-C work push {flags} origin main main:flaky"))
            .retries(1)
            .config("http.retryOn", words)
            .succeeds();
        let with_main = server.seen_of(Kind::Push).iter().filter(|push| push.has("refs/heads/main")).count();
        assert_eq!(
            (with_main, take_runs(&sandbox), sandbox.tip("work", "origin/flaky")),
            (mains, 2, commit.clone())
        );
        assert_arrived(&sandbox, &commit);
    }
    sandbox.commit("work", 10);
    counting_hook(&sandbox, "exit 1");
    let run = sandbox.ours("-C work push").retries(2).config("http.retryOn", "declined");
    run.fails().says("gave up after 3 tries").says("(pre-receive hook declined)");
}

#[test]
fn a_proxy_that_fails_any_chunked_request_gets_one_with_a_length() {
    let (sandbox, server, url) = cloned(Flavor::Http1);
    for (status, is_early) in [(400, false), (400, true), (500, false), (502, false), (502, true)] {
        let commit = sandbox.commit("work", 2 << 20);
        let script = move |request: &Seen| match request.header("transfer-encoding") {
            Some(_) => Act::status(status, &[]),
            None => Act::Pass,
        };
        if is_early {
            server.script_early(script)
        } else {
            server.script(script)
        }
        sandbox.ours("-C work push").retries(5).config("http.maxRetryTime", 1).succeeds();
        // An early reply may be lost to a reset once.
        assert!(server.seen_of(Kind::Push).len() <= 2 + usize::from(is_early));
        assert_arrived(&sandbox, &commit);
        sandbox.ours(&format!("ls-remote {url}")).retries(1).config("http.postBuffer", 1).succeeds();
    }
}
