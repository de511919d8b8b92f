//! Logins and credential helpers, where the stock helper works and so must ours.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::support::closed_port::ClosedPort;
use crate::support::proxy::HttpProxy;
use crate::support::{Act, Flavor, Kind, Sandbox, wait_for};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, lists_refs, served};

pub fn doctor(sandbox: &Sandbox, url: &str) -> String {
    format!("{}/git-https doctor '{url}'", sandbox.programs.display())
}

#[test]
fn a_password_that_is_not_encoded_is_never_shown_whatever_it_is_taken_for() {
    let sandbox = Sandbox::new();
    let proxy = HttpProxy::start(Vec::new(), |_| None);
    // Whatever is taken for the host and the port leads here.
    let closed = ClosedPort::hold();
    let digits = closed.port.to_string();
    let (input, through) = (sandbox.write("commands", "list\n"), format!("127.0.0.1:{}", proxy.port));
    for userinfo in [
        "tester:N#cret",
        "tester:N?cret",
        "tester:N/cret",
        "tester:N/cr\"et?cret=cret&cret",
        "tester:#cret",
        "cret#cret",
        "tester:Nx/cret",
        "tester:p@cret:N/cret",
    ] {
        for (scheme, proxy) in [("http", ""), ("https", &through), ("http", &through)] {
            let url = format!("{scheme}://{}@git.example.test/repo.git", userinfo.replace('N', &digits));
            let helper = sandbox
                .ours_in_shell(&format!("exec $GIT_EXEC_PATH/git-remote-https origin '{url}' <{input}"));
            for run in [helper, sandbox.script_expecting(&doctor(&sandbox, &url), None)] {
                let run = run
                    .config("http.proxy", proxy)
                    .config("http.curloptResolve", format!("*:{digits}:127.0.0.1"));
                let outcome = run.env("GIT_CURL_VERBOSE", "1").retries(1).fails().says("percent-encode");
                let outcome = outcome
                    .never_says("cret")
                    .never_says(&format!(":{digits}"))
                    .never_says(&format!("port {digits}"));
                assert!(
                    !outcome.trace.lines().any(|line| line.contains(".rs:") && line.contains("cret")),
                    "{url}"
                );
            }
        }
    }
}

#[test]
fn nor_is_it_shown_because_a_portal_has_answered_or_by_the_background_process() {
    let (sandbox, portal, _) = served(Flavor::Plain);
    for act in [Act::typed(200, "text/html", "<p>Sign in"), Act::status(401, &[]), Act::status(503, &[])] {
        portal.script(move |_| act.clone());
        for login in ["tester:4711/cret", "corp/tester:cret"] {
            let input = sandbox.write("commands", "list\n");
            let script = format!(
                "$GIT_EXEC_PATH/git-remote-https origin http://{login}@git.example.test/r <{input} 2>&1 | grep -v 'could not read'; git https status"
            );
            let run =
                sandbox.ours_in_shell(&script).config("http.proxy", portal.url("")).config("http.persist", 1);
            run.succeeds().never_says("cret").never_says(":4711").says("connections to no host");
        }
    }
}

#[test]
fn a_proxy_may_end_an_idle_connection_while_its_password_is_typed() {
    let (sandbox, server, url) = served(Flavor::Http1);
    let proxy = HttpProxy::start(vec![(server.port, server.port)], |_| None);
    let mut has_asked = false;
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), proxy.port);
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten().take(2) {
            if std::mem::replace(&mut has_asked, true) {
                let mut inner = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
                let (mut from, mut to) = (client.try_clone().unwrap(), inner.try_clone().unwrap());
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
                let _ = std::io::copy(&mut inner, &mut client);
                continue;
            }
            for head in ["407 Who\r\nProxy-Authenticate: Basic", "408 Timeout\r\nConnection: close"] {
                assert_ne!(client.read(&mut [0; 4096]).unwrap(), 0);
                client.write_all(format!("HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n").as_bytes()).unwrap();
            }
        }
    });
    sandbox.credential_helper(LOGIN);
    lists_refs(
        sandbox.ours(&format!("ls-remote {url}")).config("http.proxy", format!("tester@{address}")).finish(),
    );
}

#[test]
fn a_path_with_an_at_sign_works_and_is_shown_once_the_host_has_answered() {
    let (sandbox, server, _) = served(Flavor::Plain);
    sandbox.shell("mkdir srv/~a@corp; mv srv/repo.git srv/~a@corp");
    let url = server.url("~a@corp/repo.git");
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
    server.require("none", BASIC_CHALLENGE);
    sandbox.credential_helper(LOGIN);
    sandbox.ours(&format!("ls-remote {url}")).fails().says(&format!("Authentication failed for '{url}/'"));
}

#[test]
fn a_helper_that_waits_for_the_user_is_heard_wherever_it_is_asked_and_the_reason_is_given() {
    let (sandbox, server, url) = served(Flavor::Plain);
    // It gives a stale login once, if there is one. Otherwise it shows a code, and waits for the user.
    let helper = sandbox.script(
        "helper",
        &format!(
            "cd {}; [ $1 = get ] || exit 0; echo username=tester; if rm stale 2>/dev/null; then echo password=old; exit; fi
             echo \"enter CODE-1234 (interactive: $(git config credential.interactive))\" >&2
             until rm go 2>/dev/null; do sleep 0.05; done; echo password=secret",
            sandbox.root().display()
        ),
    );
    sandbox.git(&format!("config --global credential.helper {helper}"));
    server.require(BASIC, BASIC_CHALLENGE);
    let list = || sandbox.ours(&format!("ls-remote {url}"));
    sandbox.shell("touch go");
    list().config("http.persist", 60).succeeds().says("CODE-1234").never_says("Waiting");
    sandbox.shell("touch stale");
    for (run, reason) in [
        (list().retries(1), "the last login was refused"),
        (list().config("http.persist", 60), "needed a login last time"),
        (sandbox.script_expecting(&doctor(&sandbox, &url), None), "a login is needed"),
    ] {
        let running = run.start();
        wait_for(reason, || running.stderr().contains(reason));
        assert!(running.stderr().contains("enter CODE-1234 (interactive: false)"));
        sandbox.shell("touch go");
        assert_eq!(running.finish().never_says("fatal").code, Some(0));
    }

    sandbox.git("config --global credential.helper '!echo nothing here >&2; :'");
    sandbox.script_expecting(&doctor(&sandbox, &url), None).fails().says("nothing here").never_says("fatal");
}

#[test]
fn a_login_is_found_under_the_host_as_a_redirect_spells_it() {
    let (sandbox, server, url) = served(Flavor::Http1);
    let proxy = HttpProxy::start(vec![(443, server.port), (server.port, server.port)], |_| None);
    sandbox.write("home/.git-credentials", "https://tester:secret@git.example.test%3a443\n");
    server.script(|request| match (request.host.starts_with("127."), request.header("authorization")) {
        (true, _) => {
            Act::status(301, &[("location", &format!("https://git.example.test:443{}", request.target))])
        }
        (_, Some(BASIC)) => Act::Pass,
        _ => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
    });
    let list = || {
        sandbox.ours(&format!("ls-remote {url}")).config("http.proxy", format!("127.0.0.1:{}", proxy.port))
    };
    lists_refs(list().config("credential.helper", "store").finish())
        .says("redirecting to https://git.example.test:443/");
    let wrong = list().config("credential.helper", "!echo username=a; echo password=b; :");
    wrong.fails().says("Authentication failed for 'https://git.example.test:443/repo.git/'");
}

#[test]
fn a_retry_takes_no_login_back_to_where_a_redirect_began() {
    let (sandbox, server, _) = served(Flavor::Plain);
    sandbox.credential_helper(LOGIN);
    let mut has_failed = false;
    server.script(move |request| {
        match (request.target.strip_prefix("/old.git"), request.header("authorization")) {
            (Some(tail), None) => Act::status(301, &[("location", &format!("/repo.git{tail}"))]),
            (Some(_), Some(_)) => Act::status(400, &[]),
            (None, None) => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
            (None, Some(_)) if !std::mem::replace(&mut has_failed, true) => Act::status(503, &[]),
            (None, Some(_)) => Act::Pass,
        }
    });
    lists_refs(sandbox.ours(&format!("ls-remote {}", server.url("old.git"))).retries(1).finish())
        .says("redirecting");
}

#[test]
fn a_server_that_takes_only_tokens_gets_a_helpers_though_the_url_has_a_password() {
    let (sandbox, server, _) = served(Flavor::Plain);
    sandbox.credential_helper("capability[]=authtype\nauthtype=Bearer\ncredential=token\n");
    server.require("Bearer token", "Bearer");
    lists_refs(sandbox.ours(&format!("ls-remote {}", server.url_as("tester:secret@", "repo.git"))).finish());
}

#[test]
fn a_token_in_the_url_of_a_public_repository_is_stored_for_a_private_one() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.git("config --global credential.helper store");
    let with_token = format!("ls-remote {}", server.url_as("tester:secret@", "repo.git"));
    server.always(Kind::Discovery, Act::status(404, &[]));
    sandbox.ours(&with_token).fails();
    assert_eq!(sandbox.read("home/.git-credentials"), "");
    server.behave();
    sandbox.ours(&with_token).succeeds();
    server.require(BASIC, BASIC_CHALLENGE);
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
}

#[test]
fn a_login_in_stages_may_be_needed_again_just_as_it_was() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let helper = sandbox.script(
        "helper",
        r#"[ $1 = get ] || exit 0; printf 'capability[]=%s\n' authtype state; echo authtype=Staged
           if grep -q step=2; then echo credential=second; else echo credential=first; echo continue=1; fi"#,
    );
    // Each login is good for one request.
    let mut has_begun = false;
    server.script(move |request| match (request.header("authorization"), std::mem::take(&mut has_begun)) {
        (Some("Staged second"), true) => Act::Pass,
        (given, _) => {
            has_begun = given == Some("Staged first");
            Act::status(401, &[("www-authenticate", if has_begun { "Staged step=2" } else { "Staged" })])
        }
    });
    sandbox.ours(&format!("clone {url} copy")).config("credential.helper", &helper).retries(1).succeeds();
}

#[test]
fn a_token_without_its_capability_is_left_to_the_stock_helper() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.credential_helper("authtype=Bearer\ncredential=token\n");
    server.require("Bearer token", "Bearer");
    let list = || sandbox.ours(&format!("ls-remote {url}"));
    lists_refs(list().may_hand_over().finish()).says("handing over");
    list().fails().says("capability[]=authtype");
}

#[test]
fn a_verdict_goes_to_the_helpers_that_were_asked_whatever_user_they_have_named() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.credential_helper(LOGIN);
    let key = format!("credential.{}.helper", server.url_as("tester@", ""));
    sandbox.shell(&format!(
        "git config --global {key} ''; git config --global --add {key} '!touch {}; :'",
        sandbox.path("wrong")
    ));
    for (accepted, verdict) in [(BASIC, "[store]"), ("another", "[erase]")] {
        server.require(accepted, BASIC_CHALLENGE);
        sandbox.ours(&format!("ls-remote {url}")).finish();
        let expected = format!("{verdict}\nprotocol=http\nhost=127.0.0.1:{}\n{LOGIN}", server.port);
        assert!(sandbox.read("credential.log").contains(&expected) && !sandbox.exists("wrong"));
    }
}

#[test]
fn what_a_server_says_as_it_ends_an_idle_connection_is_no_reply() {
    for (last_words, awaits_request) in [("408 Timeout", false), ("400 Idle", false), ("408 Timeout", true)] {
        let (sandbox, server, _) = served(Flavor::Plain);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/repo.git", listener.local_addr().unwrap());
        let typing =
            sandbox.script("askpass", "touch typing; until [ -e typed ]; do sleep 0.02; done; echo secret");
        let running = sandbox
            .ours(&format!("-c credential.username=tester ls-remote {url}"))
            .env("GIT_ASKPASS", typing)
            .start();
        let answer = |stream: &mut std::net::TcpStream, head: &str| {
            assert_ne!(stream.read(&mut [0; 4096]).unwrap(), 0);
            stream.write_all(format!("HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n").as_bytes()).unwrap();
        };
        let (mut first, last_words) =
            (listener.accept().unwrap().0, format!("{last_words}\r\nConnection: close"));
        answer(&mut first, "401 Who\r\nWWW-Authenticate: Basic");
        wait_for("the prompt", || sandbox.exists("typing"));
        if !awaits_request {
            write!(first, "HTTP/1.1 {last_words}\r\n\r\n").unwrap();
        }
        sandbox.write("typed", "");
        if awaits_request {
            answer(&mut first, &last_words);
        }
        listener.set_nonblocking(true).unwrap();
        let mut second = None;
        wait_for("a new connection", || {
            second = listener.accept().ok();
            second.is_some()
        });
        answer(
            &mut second.unwrap().0,
            &format!("302 On\r\nLocation: {}", server.url("repo.git/info/refs?service=git-upload-pack")),
        );
        lists_refs(running.finish());
    }
}

#[test]
fn the_blank_login_of_empty_auth_never_ends_the_search_for_a_real_one() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.credential_helper(LOGIN);
    server.script(|request| match request.header("authorization") {
        Some(BASIC) => Act::Pass,
        Some(_) => Act::status(404, &[]),
        None => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
    });
    lists_refs(sandbox.ours(&format!("-c http.emptyAuth=true ls-remote {url}")).finish());
}
