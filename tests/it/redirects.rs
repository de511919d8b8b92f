use crate::support::{Act, Flavor, Kind, Server};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, lists_refs, served};

fn redirect_all(server: &Server, to: String) {
    server.script(move |request| Act::status(301, &[("location", &format!("{to}{}", &request.target[1..]))]));
}

#[test]
fn the_first_redirect_moves_the_base() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.script(|request| match request.target.strip_prefix("/old") {
        Some(rest) => Act::status(302, &[("location", &format!("../../repo.git{rest}"))]),
        None => Act::Pass,
    });
    sandbox
        .ours(&format!("clone {}", server.url("old")))
        .succeeds()
        .says(&format!("warning: redirecting to {url}/"));
    assert_eq!(server.seen().iter().filter(|request| request.target.starts_with("/old")).count(), 1);
    sandbox
        .ours(&format!("ls-remote {}", server.url("old")))
        .config("http.followRedirects", false)
        .fails()
        .says("returned error: 302");
    sandbox
        .ours(&format!("ls-remote {}", server.url("old")))
        .config("protocol.http.allow", "user")
        .fails()
        .says("Protocol \"http\" not supported or disabled");
}

#[test]
fn later_redirects_need_the_setting_and_keep_the_post() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for status in [301, 302, 303, 307, 308] {
        server.fault(Kind::LsRefs, 2, Act::status(status, &[("location", "?again")]));
        sandbox.ours(&format!("ls-remote {url}")).fails().says("http.followRedirects=true");
        lists_refs(sandbox.ours(&format!("ls-remote {url}")).config("http.followRedirects", true).finish());
    }
}

#[test]
fn credentials_do_not_follow_to_another_port() {
    let (sandbox, first, _) = served(Flavor::Plain);
    let second = Server::start(&sandbox, Flavor::Plain);
    redirect_all(&first, second.url(""));
    second.require(BASIC, BASIC_CHALLENGE);
    (sandbox.ours(&format!("ls-remote {}", first.url_as("tester:secret@", "repo.git"))))
        .config("http.proactiveAuth", "basic")
        .config("http.extraHeader", "Private-Token: hidden")
        .config("http.extraHeader", "X-Team: blue")
        .fails();
    assert_eq!(
        (first.seen()[0].header("authorization"), first.seen()[0].header("private-token")),
        (Some(BASIC), Some("hidden"))
    );
    for request in second.seen() {
        assert_eq!(
            ["authorization", "private-token", "x-team"].map(|name| request.header(name)),
            [None, None, Some("blue")]
        );
    }

    sandbox.credential_helper(LOGIN);
    lists_refs(sandbox.ours(&format!("ls-remote {}", first.url("repo.git"))).finish());
    let log = sandbox.read("credential.log");
    assert!(
        log.contains(&format!(":{}\n", second.port)) && !log.contains(&format!(":{}\n", first.port)),
        "{log}"
    );
}

#[test]
fn an_https_remote_is_never_continued_over_http_with_credentials() {
    let (sandbox, secure, url) = served(Flavor::Http1);
    let plain = Server::start(&sandbox, Flavor::Plain);
    redirect_all(&secure, plain.url(""));
    sandbox.credential_helper(LOGIN);
    let run = || {
        sandbox
            .ours(&format!("ls-remote {url}"))
            .config("http.cookieFile", sandbox.write("cookies", "Set-Cookie: a=b\n"))
    };
    lists_refs(run().finish()).says("leaving https");
    plain.require(BASIC, BASIC_CHALLENGE);
    run().fails().says("credentials are not sent over http");
    assert!(
        plain
            .seen()
            .iter()
            .all(|request| request.header("authorization").or(request.header("cookie")).is_none())
    );
}

#[test]
fn loops_other_schemes_and_lost_bases_are_refused() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for (location, message) in [
        ("/repo.git/info/refs?service=git-upload-pack", "redirects is over the limit of 20"),
        ("file:///etc/passwd", "Protocol \"file\" not supported"),
        ("/repo.git/HEAD", "unable to update url base from redirection"),
    ] {
        server.always(Kind::Discovery, Act::status(302, &[("location", location)]));
        sandbox.ours(&format!("ls-remote {url}")).fails().says(message);
    }
}
