use serde_json::Value;

use crate::support::{Act, Flavor, Kind};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, lists_refs, served};

#[test]
fn the_curl_trace_shows_the_exchange_without_its_secrets() {
    let (sandbox, server, url) = served(Flavor::Http2);
    sandbox.credential_helper(LOGIN);
    server.require(BASIC, BASIC_CHALLENGE);
    let run = |variable: &str| {
        let run = sandbox.ours(&format!("ls-remote {url}")).config("http.extraHeader", "X-Api-Key: hidden");
        run.config("http.cookieFile", sandbox.write("jar", "Set-Cookie: a=hidden\n")).env(variable, "1")
    };
    (lists_refs(run("GIT_TRACE_CURL").finish()))
        .says("=> Send header: GET /repo.git/info/refs?service=git-upload-pack HTTP/2\n")
        .says("<= Recv header: HTTP/2 401\n")
        .says("=> Send header: authorization: Basic <redacted>\n")
        .says("=> Send header: cookie: a=<redacted>\n")
        .says("=> Send data: 0014command=ls-refs.")
        .never_says("hidden")
        .never_says(BASIC);
    lists_refs(run("GIT_CURL_VERBOSE").finish()).says("Send header").never_says("Send data");
    lists_refs(run("GIT_TRACE_CURL").env("GIT_TRACE_CURL_NO_DATA", "1").finish())
        .says("Send header")
        .never_says("Recv data");
    lists_refs(run("GIT_TRACE_CURL").env("GIT_TRACE_REDACT", "0").finish()).says(BASIC).says("a=hidden");
}

#[test]
fn traces_go_to_a_file_or_a_descriptor() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let run = sandbox
        .ours(&format!("ls-remote {url} 7>packets"))
        .env("GIT_TRACE_CURL", sandbox.path("curl"))
        .env("GIT_TRACE_PACKET", "7");
    assert_eq!(lists_refs(run.finish()).stderr, "");
    assert!(sandbox.read("curl").contains("<= Recv header: HTTP/1.1 200 OK\n"));
    assert!(sandbox.read("packets").contains("packet:          git< command=ls-refs\n"));
    for target in ["relative", "9"] {
        lists_refs(sandbox.ours(&format!("ls-remote {url}")).env("GIT_TRACE_CURL", target).finish())
            .says("cannot trace to");
    }
}

#[test]
fn trace2_joins_the_parents_session_in_every_format() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.fault(Kind::Discovery, 1, Act::status(429, &[]));
    sandbox.shell("mkdir events; git config --global trace2.eventTarget $PWD/events");
    lists_refs(
        sandbox
            .ours(&format!("ls-remote {url}"))
            .retries(1)
            .env("GIT_TRACE2_PERF", sandbox.path("perf"))
            .finish(),
    );
    assert!(
        sandbox
            .read("perf")
            .lines()
            .any(|line| line.contains("| data ") && line.ends_with("| http/429-retry-source:config-default"))
    );

    let events: Vec<Value> =
        sandbox.shell("cat events/*").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let session_of = |key: &str, value: &str| {
        events.iter().find(|event| event[key] == value).unwrap()["sid"].as_str().unwrap().to_owned()
    };
    let (parent, ours) = (session_of("name", "ls-remote"), session_of("key", "http/429-retry-attempt"));
    assert!(ours.starts_with(&format!("{parent}/")));
    let own: Vec<_> = events
        .iter()
        .filter(|event| event["sid"] == *ours)
        .map(|event| event["event"].as_str().unwrap())
        .collect();
    assert!(
        own.starts_with(&["version", "start", "cmd_name"]) && own.ends_with(&["exit", "atexit"]),
        "{own:?}"
    );
}

#[test]
fn a_trace_of_libcurl_components_is_declined_aloud() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let run = sandbox.ours(&format!("ls-remote {url}")).env("GIT_TRACE_CURL", "1");
    run.env("GIT_TRACE_CURL_COMPONENTS", "ssl").succeeds().says("ignoring GIT_TRACE_CURL_COMPONENTS");
}
