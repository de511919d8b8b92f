use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::net::UnixListener;
use std::sync::mpsc;

use crate::support::daemons::{Daemon, apache, free_port, squid};
use crate::support::pki::Certificate;
use crate::support::{Act, Flavor, Kind, Sandbox, Server};
use crate::{BASIC, BASIC_CHALLENGE, cloned, lists_refs, served};

/// Clones and pushes `url` with `settings`.
fn round_trip(sandbox: &Sandbox, url: &str, settings: &[(&str, &str)]) -> crate::Outcome {
    sandbox.remove("trip");
    let script = format!(
        "git clone {url} trip; cd trip; head -c 1500000 /dev/urandom >big; git add big; git commit -qm big; git push origin HEAD:trip"
    );
    sandbox.git("-C srv/repo.git update-ref -d refs/heads/trip");
    let run =
        settings.iter().fold(sandbox.ours_in_shell(&script), |run, (key, value)| run.config(key, value));
    let outcome = run.env("GIT_CURL_VERBOSE", "1").succeeds();
    assert_eq!(sandbox.tip("srv/repo.git", "trip"), sandbox.tip("trip", "HEAD"));
    outcome
}

#[test]
fn the_proxy_is_chosen_as_the_stock_helper_chooses_it() {
    let (sandbox, server, url) = cloned(Flavor::Plain);
    let proxy = Server::start(&sandbox, Flavor::Plain);
    let (address, dead) = (format!("127.0.0.1:{}", proxy.port), format!("127.0.0.1:{}", free_port()));
    let cases: [(&[(&str, &str)], bool); 12] = [
        (&[("http_proxy", &address)], true),
        (&[("HTTP_PROXY", &address), ("https_proxy", &address)], false),
        (&[("ALL_PROXY", &dead), ("all_proxy", &address)], true),
        (&[("http_proxy", ""), ("all_proxy", &address)], false),
        (&[("http_proxy", &address), ("no_proxy", "example.com, 127.0.0.1")], false),
        (&[("http_proxy", &address), ("NO_PROXY", "127.0.0.0/8")], false),
        (&[("http_proxy", &address), ("no_proxy", "other"), ("NO_PROXY", "*")], true),
        (&[("http.proxy", &format!("http://{address}/")), ("http_proxy", &dead)], true),
        (&[("http.proxy", &address), ("no_proxy", "*")], false),
        (&[("http.proxy", ""), ("http_proxy", &address)], false),
        (&[("remote.origin.proxy", &address), ("http.proxy", &dead)], true),
        (&[("remote.origin.proxy", ""), (&format!("http.{url}.proxy"), &address)], false),
    ];
    for (settings, is_proxied) in cases {
        for run in [sandbox.stock("-C work ls-remote"), sandbox.ours("-C work ls-remote")] {
            proxy.behave();
            server.behave();
            let set = |run: crate::support::Run<'_>| {
                settings
                    .iter()
                    .fold(run, |run, (name, value)| {
                        if name.contains('.') { run.config(name, value) } else { run.env(name, value) }
                    })
                    .finish()
            };
            lists_refs(set(run));
            assert_eq!(
                (proxy.seen().is_empty(), server.seen().is_empty()),
                (!is_proxied, is_proxied),
                "{settings:?}"
            );
        }
    }
}

#[test]
fn the_remotes_proxy_also_serves_a_redirect_to_https() {
    let (sandbox, secure, url) = served(Flavor::Http2);
    let (plain, proxy) = (Server::start(&sandbox, Flavor::Plain), squid(&sandbox, ""));
    plain.always(
        Kind::Discovery,
        Act::status(301, &[("location", &format!("{url}/info/refs?service=git-upload-pack"))]),
    );
    let run = sandbox
        .ours(&format!("ls-remote {}", plain.url("repo.git")))
        .env("http_proxy", format!("127.0.0.1:{}", proxy.port));
    lists_refs(run.env("GIT_CURL_VERBOSE", "1").finish()).says(&format!("CONNECT 127.0.0.1:{}", secure.port));
}

#[test]
fn squid_takes_basic_and_digest_for_plain_requests_and_for_tunnels() {
    let (sandbox, secure, _) = served(Flavor::Http2);
    let plain = Server::start(&sandbox, Flavor::Plain);
    sandbox.shell("htpasswd -bc basic.users proxied hidden; echo proxied:hidden >digest.users");
    for (scheme, program) in [("basic", "basic_ncsa_auth"), ("digest", "digest_file_auth")] {
        let users = sandbox.path(&format!("{scheme}.users"));
        let proxy = squid(
            &sandbox,
            &format!(
                "auth_param {scheme} program /usr/lib/squid/{program} {users}\nauth_param {scheme} realm test"
            ),
        );
        let at = |userinfo: &str| format!("http://{userinfo}127.0.0.1:{}", proxy.port);
        for server in [&plain, &secure] {
            server.require(BASIC, BASIC_CHALLENGE);
            let url = server.url_as("tester:secret@", "repo.git");
            for method in ["anyauth", scheme] {
                let settings = [("http.proxy", &*at("proxied:hidden@")), ("http.proxyAuthMethod", method)];
                round_trip(&sandbox, &url, &settings).says(" <redacted>").never_says("hidden");
                lists_refs(
                    settings
                        .iter()
                        .fold(sandbox.stock(&format!("ls-remote {url}")), |run, (key, value)| {
                            run.config(key, value)
                        })
                        .finish(),
                );
            }
            assert!(server.seen().iter().all(|request| request.header("proxy-authorization").is_none()));

            let through =
                |userinfo: &str| sandbox.ours(&format!("ls-remote {url}")).config("http.proxy", at(userinfo));
            through("").fails().says("407").says("name your user");
            through("proxied:wrong@")
                .fails()
                .says("407")
                .says("refused the user name or password")
                .never_says("wrong");
            through("proxied:hidden@").env("GIT_HTTP_PROXY_AUTHMETHOD", "negotiate").fails().says("407");
            // The prompt takes longer than the stall limit, and is not held against the server.
            let prompted =
                through("proxied@").env("GIT_ASKPASS", sandbox.script("askpass", "sleep 3; echo hidden"));
            lists_refs(prompted.config("http.lowSpeedLimit", 1).config("http.lowSpeedTime", 2).finish());
        }
    }
}

#[test]
fn a_connect_request_carries_nothing_of_the_origins() {
    let (sandbox, _server, _) = served(Flavor::Http1);
    let proxy = Server::start(&sandbox, Flavor::Plain);
    proxy.script_early(|_| Act::status(403, &[]));
    (sandbox
        .ours("ls-remote https://tester:secret@git.example.test/repo.git")
        .config("http.proxy", proxy.url("")))
    .config("http.proactiveAuth", "basic")
    .config("http.extraHeader", "X-Private: 1")
    .retries(2)
    .fails()
    .says("CONNECT tunnel failed, response 403");
    let names: Vec<_> =
        proxy.seen().iter().flat_map(|request| request.headers.keys().map(ToString::to_string)).collect();
    assert_eq!(names, ["host", "user-agent", "proxy-connection"]);
}

#[test]
fn ipv6_targets_are_reached_through_a_proxy() {
    let (sandbox, _server, _) = served(Flavor::Http2);
    let (proxy, port) = (squid(&sandbox, ""), free_port());
    let _socks = Daemon::start(&sandbox, port, &format!("exec microsocks -i 127.0.0.1 -p {port}"));
    for (flavor, scheme) in [(Flavor::Plain, "http"), (Flavor::Http2, "https")] {
        let server = Server::start_at(&sandbox, flavor, "[::1]:0");
        for proxy in [format!("127.0.0.1:{}", proxy.port), format!("socks5h://127.0.0.1:{port}")] {
            lists_refs(
                sandbox
                    .ours(&format!("ls-remote {scheme}://[::1]:{}/repo.git", server.port))
                    .config("http.proxy", proxy)
                    .finish(),
            );
        }
    }
}

#[test]
fn an_https_proxy_has_its_own_trust_and_client_certificate() {
    let (sandbox, secure, _) = served(Flavor::Http2);
    let plain = Server::start(&sandbox, Flavor::Plain);
    let authority = Certificate::authority("proxy-ca", "proxy-ca").make(&sandbox);
    Certificate { issuer: "proxy-ca", ..Certificate::server("proxy") }.make(&sandbox);
    let client = Certificate { issuer: "proxy-ca", ..Certificate::client("client") }.make(&sandbox);
    let key = sandbox.path("pki/client.key");
    let proxy = apache(
        &sandbox,
        &format!(
            "<VirtualHost 127.0.0.1:$PORT>\nSSLEngine on\nSSLCertificateFile $ROOT/pki/proxy.pem\nSSLCertificateKeyFile $ROOT/pki/proxy.key
             SSLVerifyClient require\nSSLCACertificateFile {authority}\nProxyRequests on\nAllowCONNECT {}\n</VirtualHost>",
            secure.port
        ),
    );
    let address = proxy.https("");
    for server in [&plain, &secure] {
        let url = server.url("repo.git");
        let own = [
            ("http.proxy", &*address),
            ("http.proxySSLCAInfo", &authority),
            ("http.proxySSLCert", &client),
            ("http.proxySSLKey", &key),
        ];
        round_trip(&sandbox, &url, &own);

        let through = || sandbox.ours(&format!("ls-remote {url}")).config("http.proxy", &address);
        through().config("http.sslVerify", false).fails().says("http.proxySSLCAInfo");
        let with_origins_certificate = through()
            .env("GIT_PROXY_SSL_CAINFO", &authority)
            .config("http.sslCert", &client)
            .config("http.sslKey", &key);
        with_origins_certificate.fails().says("set http.proxySSLCert");
    }
}

#[test]
fn socks5_works_with_and_without_a_password() {
    let (sandbox, server, _) = served(Flavor::Http2);
    let url = format!("https://localhost:{}/repo.git", server.port);
    let ports = [free_port(), free_port()];
    let _open = Daemon::start(&sandbox, ports[0], &format!("exec microsocks -i 127.0.0.1 -p {}", ports[0]));
    let _closed = Daemon::start(
        &sandbox,
        ports[1],
        &format!("exec microsocks -i 127.0.0.1 -p {} -u proxied -P hidden", ports[1]),
    );
    round_trip(&sandbox, &url, &[("http.proxy", &format!("socks5://127.0.0.1:{}", ports[0]))])
        .says("SOCKS5 request granted");
    round_trip(
        &sandbox,
        &url,
        &[("http.proxy", &format!("socks5h://proxied:hidden@127.0.0.1:{}", ports[1]))],
    )
    .never_says("hidden");

    let through = |userinfo: &str| {
        sandbox
            .ours(&format!("ls-remote {url}"))
            .config("http.proxy", format!("socks5://{userinfo}127.0.0.1:{}", ports[1]))
    };
    through("").fails().says("no authentication method was acceptable");
    through("proxied:wrong@").fails().says("password was not accepted");
    lists_refs(through("proxied@").env("GIT_ASKPASS", sandbox.script("askpass", "echo hidden")).finish());
}

#[test]
fn socks4_and_4a_work_on_a_unix_socket() {
    let (sandbox, server, _) = served(Flavor::Plain);
    let (listener, (asked, requests)) =
        (UnixListener::bind(sandbox.path("a socket")).unwrap(), mpsc::channel());
    std::thread::spawn(move || {
        for client in listener.incoming().take(2) {
            let mut client = BufReader::new(client.unwrap());
            let (mut head, mut rest) = ([0; 8], Vec::new());
            client.read_exact(&mut head).unwrap();
            for _ in 0..if head[4] == 0 { 2 } else { 1 } {
                client.read_until(0, &mut rest).unwrap();
            }
            asked.send([&head[4..], &rest].concat()).unwrap();
            let mut target =
                TcpStream::connect((Ipv4Addr::LOCALHOST, u16::from_be_bytes([head[2], head[3]]))).unwrap();
            let (mut back, mut from_target) =
                (client.get_ref().try_clone().unwrap(), target.try_clone().unwrap());
            back.write_all(&[0, 90, 0, 0, 0, 0, 0, 0]).unwrap();
            std::thread::spawn(move || std::io::copy(&mut from_target, &mut back));
            let _ = std::io::copy(&mut client, &mut target);
        }
    });
    for (scheme, expected) in
        [("socks4", &b"\x7f\0\0\x01me\0"[..]), ("socks4a", b"\0\0\0\x01me\0localhost\0")]
    {
        let proxy = format!("{scheme}://me@localhost{}", sandbox.path("a%20socket"));
        lists_refs(
            sandbox
                .ours(&format!("ls-remote http://localhost:{}/repo.git", server.port))
                .config("http.proxy", proxy)
                .finish(),
        );
        assert_eq!(requests.recv().unwrap(), expected);
    }
}
