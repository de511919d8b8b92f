use std::time::{Duration, SystemTime};

use crate::support::{Act, Flavor, Kind};
use crate::{cloned, lists_refs, served};

fn limited(retry_after: &str) -> Act {
    Act::status(429, &[("retry-after", retry_after)])
}

#[test]
fn n_retries_mean_n_plus_one_requests() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for retries in [1, 3] {
        server.always(Kind::Discovery, limited("0"));
        let outcome = sandbox.ours(&format!("ls-remote {url}")).retries(retries).fails();
        assert_eq!(outcome.stderr.matches("warning: rate limited, waiting").count(), retries as usize);
        assert_eq!(server.seen().len(), retries as usize + 1);
        outcome
            .says("please try again later")
            .says(&format!("after {} tries", retries + 1))
            .traces("http/429-error:retries-exhausted");
    }
    server.always(Kind::Discovery, limited("0"));
    sandbox
        .ours(&format!("ls-remote {url}"))
        .fails()
        .says("returned error: 429")
        .says("http.maxRetries")
        .never_says("waiting");
    assert_eq!(server.seen().len(), 1);
}

#[test]
fn a_request_that_is_refused_again_waits_longer_than_asked_and_names_its_repository() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.fault(Kind::Discovery, 2, limited("1"));
    let run = sandbox.ours(&format!("ls-remote {}", server.url_as("tester:secret@", "repo.git")));
    lists_refs(run.retries(2).config("http.maxRetryTime", 2).finish())
        .says(&format!("waiting 1 seconds before retry 1 of 2 for '{url}'"))
        .never_says("waiting 1 seconds before retry 2")
        .never_says("secret");
    let seen = server.seen();
    assert!(seen[2].at - seen[1].at >= Duration::from_millis(1500));
}

#[test]
fn the_budget_is_for_each_request() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let mut is_limited = false;
    server.script(move |_| {
        is_limited ^= true;
        if is_limited { limited("0") } else { Act::Pass }
    });
    let commit = sandbox.commit("work", 2 << 20);
    sandbox
        .ours_in_shell("git -C work push; git clone $(git -C work config remote.origin.url) again")
        .retries(1)
        .succeeds();
    assert_eq!((sandbox.tip("again", "HEAD"), server.seen().len()), (commit, 12));
}

#[test]
fn no_retry_comes_before_retry_after_in_any_form() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let forms: [fn(SystemTime) -> String; 3] = [
        |_| "2".into(),
        httpdate::fmt_http_date,
        |time| jiff::Timestamp::try_from(time).unwrap().strftime("%a, %-d %b %Y %T +0000").to_string(),
    ];
    for form in forms {
        let mut first = true;
        server.script(move |_| {
            if std::mem::take(&mut first) {
                limited(&form(SystemTime::now() + Duration::from_secs(3)))
            } else {
                Act::Pass
            }
        });
        lists_refs(sandbox.ours(&format!("ls-remote {url}")).retries(1).finish())
            .traces("http/429-retry-source:server-header")
            .traces("http/429-retry-attempt:1");
        let seen = server.seen();
        assert!(seen[1].at - seen[0].at >= Duration::from_secs(2));
    }
}

#[test]
fn a_past_date_means_now_and_nonsense_means_the_configured_delay() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for (value, seconds) in [("Thu, 01 Jan 2015 00:00:00 GMT", 0), ("soon", 1)] {
        server.fault(Kind::Discovery, 1, limited(value));
        let run = sandbox.ours(&format!("ls-remote {url}")).config("http.retryAfter", 200);
        (lists_refs(run.env("GIT_HTTP_MAX_RETRIES", "1").env("GIT_HTTP_RETRY_AFTER", "1").finish()))
            .says(&format!("waiting {seconds} seconds before retry"))
            .traces(&format!("http/retry-sleep-seconds:{seconds}"));
    }
}

#[test]
fn a_delay_over_the_maximum_fails_at_once() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let run = || sandbox.ours(&format!("ls-remote {url}")).config("http.maxRetries", 5);
    server.always(Kind::Discovery, limited("301"));
    run()
        .fails()
        .says("greater than http.maxRetryTime (301 > 300 seconds)")
        .traces("http/429-requested-delay:301")
        .traces("http/429-retry-after:301");
    server.always(Kind::Discovery, limited("999999999999999999999999"));
    run().config("http.maxRetryTime", i64::MAX).fails().traces("http/429-error:exceeds-max-retry-time");
    server.always(Kind::Discovery, Act::status(429, &[]));
    run()
        .config("http.retryAfter", 9)
        .env("GIT_HTTP_MAX_RETRY_TIME", "8")
        .fails()
        .says("configured http.retryAfter exceeds");
    assert_eq!(server.seen().len(), 1);
}

#[test]
fn without_a_stated_delay_the_wait_backs_off_within_the_maximum() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.fault(Kind::Discovery, 3, Act::status(503, &[]));
    let outcome = lists_refs(
        sandbox
            .ours(&format!("ls-remote {url}"))
            .config("http.maxRetries", 3)
            .config("http.maxRetryTime", 2)
            .finish(),
    );
    let waits: Vec<f64> = outcome
        .stderr
        .split("HTTP 503, waiting ")
        .skip(1)
        .map(|rest| rest.split(' ').next().unwrap().parse().unwrap())
        .collect();
    assert!(
        (0.5..=1.0).contains(&waits[0]) && waits[1..].iter().all(|wait| (1.0..=2.0).contains(wait)),
        "{waits:?}"
    );
    outcome.traces("http/retry-source:backoff").traces("http/retry-cause:HTTP 503");
}

#[test]
fn a_wait_named_in_another_way_is_kept() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let in_an_hour = (SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 3700).to_string();
    for (status, header, value, seconds) in [
        (429, "ratelimit", "\"x\";r=0;t=7", "(7 "),
        (503, "ratelimit-reset", "7", "(7 "),
        (429, "ratelimit-reset", &in_an_hour, "(3"),
        (429, "x-ratelimit-reset", &in_an_hour, "(3"),
        (403, "retry-after", "7", "(7 "),
    ] {
        server.always(Kind::Discovery, Act::status(status, &[(header, value)]));
        let run = sandbox.ours(&format!("ls-remote {url}")).retries(1).config("http.maxRetryTime", 6);
        run.fails().says(&format!("greater than http.maxRetryTime {seconds}"));
    }
    server.fault(
        Kind::LsRefs,
        1,
        Act::status(403, &[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "1")]),
    );
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).retries(1).finish())
        .says("HTTP 403, waiting 1 seconds");
}

#[test]
fn a_server_that_keeps_asking_for_no_wait_gets_a_back_off() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.fault(Kind::Discovery, 2, limited("0"));
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).retries(2).finish())
        .says("waiting 0 seconds before retry 1")
        .traces("http/429-retry-source:backoff");
    let seen = server.seen();
    assert!(seen[2].at - seen[1].at >= Duration::from_millis(500));
}

#[test]
fn retry_on_names_statuses_and_words_for_one_url() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let key = format!("http.{url}.retryOn");
    let run = |url: &str| {
        sandbox.ours(&format!("ls-remote {url}")).retries(2).config(&key, 404).config(&key, "try later")
    };
    for act in [Act::status(404, &[]), Act::typed(400, "text/html", "<p>Please Try Later</p>")] {
        server.fault(Kind::Discovery, 2, act);
        lists_refs(run(&url).finish()).says("before retry 2 of 2");
    }
    server.always(Kind::Discovery, Act::status(404, &[]));
    run(&url).fails().says("' not found").says("gave up after 3 tries");
    run(&server.url("other.git")).fails().never_says("retry");
    for bad in ["200", "401", "99999999"] {
        run(&url).config(&key, bad).fails().says(&format!("bad config value '{bad}' for 'http.retryOn'"));
    }

    // A dumb server says 404 of every object that it keeps in a pack.
    server.behave();
    sandbox.shell("cd srv/repo.git; git repack -adq; git update-server-info");
    let clone = sandbox.ours(&format!("clone {} dumb", server.url("dumb/repo.git")));
    clone.retries(2).config("http.retryOn", 404).succeeds().never_says("retry");
}
