use crate::support::{Act, End, Flavor, Kind, Server, wait_for};
use crate::{lists_refs, served};

#[test]
fn the_closest_url_section_wins_and_variables_outrank_it() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let agent_of = |run: crate::support::Run| {
        server.behave();
        lists_refs(run.finish());
        server.seen()[0].header("user-agent").unwrap().to_owned()
    };
    let configured = || {
        (sandbox.ours(&format!("ls-remote {url}")))
            .config(&format!("http.{url}.userAgent"), "repository")
            .config(&format!("http.{}.userAgent", server.url("")), "host")
            .config(&format!("http.{}.userAgent", server.url("repo.git/deeper")), "deeper")
            .config("http.userAgent", "everywhere")
    };
    assert_eq!(agent_of(configured()), "repository");
    assert_eq!(agent_of(configured().env("GIT_HTTP_USER_AGENT", "variable")), "variable");
}

#[test]
fn extra_headers_add_replace_remove_and_reset() {
    let (sandbox, server, url) = served(Flavor::Http2);
    let headers = ["X-Gone: 1", "", "X-Twice: a", "x-twice:b", "User-Agent: mine", "Pragma:", "X-Empty;"];
    let run = headers.iter().fold(sandbox.ours(&format!("ls-remote {url}")), |run, header| {
        run.config("http.extraHeader", header)
    });
    lists_refs(run.env("LANGUAGE", "fi_FI:sv").finish());
    for request in server.seen() {
        assert_eq!(request.headers.get_all("x-twice").iter().collect::<Vec<_>>(), ["a", "b"]);
        assert_eq!(
            ["x-gone", "user-agent", "pragma", "x-empty", "accept-language"].map(|name| request.header(name)),
            [None, Some("mine"), None, Some(""), Some("fi-FI, sv;q=0.9, *;q=0.8")]
        );
    }
    let run = sandbox.ours(&format!("ls-remote {url}")).config("http.extraHeader", "X-A: hidden\r\nX-B: 2");
    run.fails().says("not a valid header").never_says("hidden");
}

#[test]
fn http_version_holds_the_connection_to_http1() {
    let (sandbox, server, url) = served(Flavor::Http2);
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).config("http.version", "HTTP/1.1").finish());
    assert!(server.seen().iter().all(|request| !request.is_http2));
}

#[test]
fn resolve_overrides_go_by_host_and_port() {
    let (sandbox, server, _) = served(Flavor::Http1);
    let port = server.port;
    let run = sandbox.ours(&format!("ls-remote https://git.example.test:{port}/repo.git"));
    let entries = [
        format!("git.example.test:{port}:127.0.0.9"),
        format!("-git.example.test:{port}"),
        "git.example.test:1:127.0.0.9".into(),
        format!("+*:{port}:[::1],127.0.0.1"),
    ];
    lists_refs(entries.iter().fold(run, |run, entry| run.config("http.curloptResolve", entry)).finish());
}

#[test]
fn dash_4_and_dash_6_choose_the_address_family() {
    let (sandbox, v4, _) = served(Flavor::Plain);
    let v6 = Server::start_at(&sandbox, Flavor::Plain, "[::1]:0");
    for (flag, good, bad) in [("-4", &v4, &v6), ("-6", &v6, &v4)] {
        sandbox.ours(&format!("clone {flag} http://localhost:{}/repo.git work{flag}", good.port)).succeeds();
        sandbox
            .ours(&format!("clone {flag} http://localhost:{}/repo.git no", bad.port))
            .fails()
            .says("Failed to connect");
    }
    sandbox.ours(&format!("clone -6 {} no", v4.url("repo.git"))).fails().says("-4 or -6");
    sandbox.ours(&format!("clone http://[::1]:{}/repo.git literal", v6.port)).succeeds();
}

#[test]
fn low_speed_variables_end_a_stall_and_name_the_phase() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for (act, phase) in
        [(Act::Break(End::Stall), "waiting for the reply"), (Act::Cut(9, End::Stall), "reading the reply")]
    {
        server.always(Kind::Discovery, act);
        let run = sandbox
            .ours(&format!("ls-remote {url}"))
            .env("GIT_HTTP_LOW_SPEED_LIMIT", "100")
            .env("GIT_HTTP_LOW_SPEED_TIME", "1");
        run.fails().says("Operation too slow").says(phase);
    }
}

#[test]
fn keep_alive_settings_reach_the_socket() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.always(Kind::Discovery, Act::Break(End::Stall));
    let run = sandbox
        .ours(&format!("ls-remote {url}"))
        .config("http.keepAliveIdle", 5)
        .env("GIT_TCP_KEEPIDLE", "3000")
        .start();
    wait_for("a keep-alive timer of 3000 seconds", || {
        let sockets = sandbox.shell(&format!("ss -tno dst 127.0.0.1:{}", server.port));
        sockets.contains("keepalive,49min") || sockets.contains("keepalive,50min")
    });
    drop(server);
    run.finish().says("unable to access");
}

#[test]
fn a_setting_that_cannot_be_honoured_is_never_passed_over_in_silence() {
    let (sandbox, _server, url) = served(Flavor::Http1);
    for (key, value, works, message) in [
        ("http.version", "HTTP/3", true, "unknown value given to http.version"),
        ("http.sslBackend", "openssl", true, "ignoring http.sslBackend"),
        ("http.proactiveAuth", "sure", true, "it takes auto, basic, none"),
        ("http.saveCookies", "true", true, "ignoring http.savecookies"),
        ("http.maxRetries", "many", false, "bad numeric config value 'many' for 'http.maxRetries'"),
        ("http.sslVerify", "perhaps", false, "bad boolean config value"),
        ("http.curloptResolve", "nonsense", false, "HOST:PORT:ADDRESS"),
        ("http.sslCAInfo", "/nowhere", false, "Problem with the SSL CA cert '/nowhere'"),
        ("http.sslVersion", "sslv3", false, "TLS before 1.2"),
        ("http.sslKeyType", "ENG", false, "PKCS#11"),
        ("http.sslCert", "pkcs11:token=a", false, "git https stock git"),
        ("http.sslCipherList", "RC4-SHA", false, "old ciphers"),
    ] {
        let outcome = sandbox.ours(&format!("ls-remote {url}")).config(key, value).finish().says(message);
        assert_eq!(outcome.code == Some(0), works, "{key}");
    }
}
