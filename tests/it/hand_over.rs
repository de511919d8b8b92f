//! What we leave to git's own helper, and what we never do.

use rustix::process::Signal;

use crate::support::daemons::{Daemon, apache, squid};
use crate::support::middlebox::Middlebox;
use crate::support::ntlm::NtlmGuard;
use crate::support::pki::{self, Certificate};
use crate::support::{Act, Flavor, Kind, Outcome, Run, Sandbox, wait_for};
use crate::{BASIC, BASIC_CHALLENGE, cloned, converse, lists_refs, served};

const NOTICE: &str = "warning: handing over to git's own HTTP helper: ";

fn site(directives: &str) -> (Sandbox, Daemon, String) {
    let sandbox = Sandbox::new();
    sandbox.repository("repo", "--shared=all");
    sandbox.git("config --global safe.directory '*'");
    let daemon = apache(&sandbox, directives);
    let url = daemon.https("smart/repo.git");
    (sandbox, daemon, url)
}

/// Gives `secret` to any prompt but one for a user name, and logs each prompt.
fn askpass(sandbox: &Sandbox) {
    let log = sandbox.path("prompts");
    let script = sandbox.script(
        "askpass",
        &format!("echo \"$1\" >>{log}; case $1 in User*) echo tester;; *) echo secret;; esac"),
    );
    sandbox.git(&format!("config --global core.askPass {script}"));
}

#[track_caller]
fn handed_over(run: Run<'_>, reason: &str) -> Outcome {
    let outcome = run.may_hand_over().succeeds().says(reason).never_says("fatal").never_says("error:");
    assert_eq!((outcome.hand_overs(), outcome.stderr.matches(NOTICE).count()), (1, 1), "{}", outcome.stderr);
    outcome
}

#[track_caller]
fn kept(run: Run<'_>, error: &str) {
    assert_eq!(run.may_hand_over().fails().says(error).never_says(NOTICE).hand_overs(), 0);
}

/// Clones and pushes, small and large, under both protocols. Each command prompts at most `prompts` times.
fn clones_and_pushes(sandbox: &Sandbox, url: &str, reason: &str, prompts: usize) {
    let check = |arguments: String| {
        sandbox.remove("prompts");
        handed_over(sandbox.ours(&arguments), reason);
        assert_eq!(sandbox.read("prompts").lines().count(), prompts, "{}", sandbox.read("prompts"));
    };
    for (version, size) in [(2, 10), (0, 2 << 20)] {
        sandbox.remove("work");
        check(format!("-c protocol.version={version} clone --depth=2 {url} work"));
        assert_eq!(sandbox.git("-C work rev-list --count HEAD"), "2");
        let commit = sandbox.commit("work", size);
        check("-C work -c http.postBuffer=4m push -o wanted".into());
        assert_eq!(
            (sandbox.tip("srv/repo.git", "main"), sandbox.tip("work", "origin/main")),
            (commit.clone(), commit)
        );
    }
    sandbox.assert_clean("work");
}

#[test]
fn a_server_that_wants_ntlm() {
    for guards_discovery in [true, false] {
        let (sandbox, server, url) = served(Flavor::Http1);
        let mut guard = NtlmGuard::default();
        server.script(move |request| {
            if request.kind() == Kind::Discovery && !guards_discovery {
                Act::Pass
            } else {
                guard.decide(request)
            }
        });
        askpass(&sandbox);
        clones_and_pushes(&sandbox, &url, "the server asks for NTLM", 2);
    }
}

#[test]
fn a_proxy_that_wants_ntlm() {
    let (sandbox, _server, url) = served(Flavor::Http1);
    let proxy = squid(&sandbox, "auth_param ntlm program /usr/lib/squid/ntlm_fake_auth");
    sandbox.git(&format!("config --global http.proxy tester@127.0.0.1:{}", proxy.port));
    askpass(&sandbox);
    clones_and_pushes(&sandbox, &url, "the proxy asks for NTLM", 1);
}

#[test]
fn a_server_with_only_an_old_cipher() {
    let (sandbox, apache, url) =
        site("SSLProtocol TLSv1.2\nSSLCipherSuite ECDHE-ECDSA-AES128-SHA\nProtocols http/1.1");
    clones_and_pushes(&sandbox, &url, "old ciphers", 0);
    let file = apache.https("dumb/repo.git/HEAD");
    handed_over(converse(&sandbox, &url, &format!("get {file} got\n\n")), "old ciphers");
    assert_eq!(sandbox.read("got"), "ref: refs/heads/main\n");

    let quiet = sandbox.ours(&format!("clone -q {url} quiet")).may_hand_over().succeeds();
    assert_eq!((quiet.hand_overs(), quiet.stderr.as_str()), (1, ""));
    let doctor = format!("{}/git-https doctor {url}", sandbox.programs.display());
    sandbox.script_expecting(&doctor, None).may_hand_over().fails().says("are handed over to /");
    sandbox.script_expecting(&doctor, None).fails().never_says("handed over");
}

#[test]
fn a_server_that_hangs_up_on_a_hello_that_it_does_not_like() {
    let (sandbox, server, _) = served(Flavor::Http1);
    let appliance = Middlebox::start("127.0.0.1:0", server.port, |passing| passing.connection >= 2);
    let run = sandbox.ours(&format!("ls-remote https://127.0.0.1:{}/repo.git", appliance.port));
    lists_refs(handed_over(run, "may need an old version or cipher"));

    // That another host has shaken hands says nothing of this one.
    let appliance = Middlebox::start("127.0.0.1:0", server.port, |passing| passing.connection >= 2);
    let first = crate::support::Server::start(&sandbox, Flavor::Http1);
    let target = format!("https://127.0.0.1:{}", appliance.port);
    first.script(move |request| Act::status(302, &[("location", &format!("{target}{}", request.target))]));
    lists_refs(handed_over(sandbox.ours(&format!("ls-remote {}", first.url("repo.git"))), "may need an old"));
}

#[test]
fn a_certificate_for_one_path_with_no_password_asked_for_twice() {
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        let (sandbox, _apache, url) = site(&format!(
            "SSLProtocol {protocol}\nSSLCACertificateFile $ROOT/pki/ca.pem
             <Location />\nAuthType Basic\nAuthName test\nAuthUserFile $ROOT/users\nRequire valid-user\n</Location>
             <LocationMatch git-(upload|receive)-pack$>\nSSLVerifyClient require\nSSLRenegBufferSize 9000000\n</LocationMatch>"
        ));
        Certificate::client("client").make(&sandbox);
        sandbox.shell(
            "htpasswd -bc users tester secret; openssl pkcs8 -topk8 -in pki/client.key -passout pass:secret -out locked.key
             git config --global http.sslCert $PWD/pki/client.pem; git config --global http.sslKey $PWD/locked.key
             git config --global http.version HTTP/1.1",
        );
        askpass(&sandbox);
        let list = format!("ls-remote {url}");
        let stock = sandbox.stock(&list).config("http.sslCertPasswordProtected", true).finish();
        if stock.code == Some(0) || protocol == "TLSv1.2" {
            clones_and_pushes(&sandbox, &url, "renegotiation", 3);
        } else {
            // A stock helper on GnuTLS has no post-handshake authentication either.
            assert_eq!(sandbox.ours(&list).may_hand_over().fails().says("HTTP 403").hand_overs(), 1);
        }
    }
}

#[test]
fn what_our_libraries_will_not_parse() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let zoned = crate::support::Server::start_at(&sandbox, Flavor::Plain, "[::1]:0");
    lists_refs(handed_over(
        sandbox.ours(&format!("ls-remote http://[::1%25lo]:{}/repo.git", zoned.port)),
        "malformed URL",
    ));

    let secure = apache(&sandbox, "Protocols http/1.1");
    let run = sandbox.ours(&format!("ls-remote https://git-.example.test:{}/smart/repo.git", secure.port));
    let run = run.config("http.curloptResolve", format!("git-.example.test:{}:127.0.0.1", secure.port));
    lists_refs(handed_over(run, "not a valid host name"));

    let old_chunks = Act::raw(|answer, body| {
        let headers: String =
            answer.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head =
            format!("HTTP/1.0 200 OK\r\n{headers}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", body.len());
        [head.as_bytes(), &body, b"\r\n0\r\n\r\n"].concat()
    });
    for kind in [Kind::Discovery, Kind::LsRefs, Kind::Fetch] {
        server.always(kind, old_chunks.clone());
        sandbox.remove("work");
        handed_over(sandbox.ours(&format!("clone {url} work")), "did not answer in HTTP");
        sandbox.assert_clean("work");
    }

    // This push has been applied, and only its reply cannot be read.
    sandbox.commit("work", 10);
    server.always(Kind::Push, old_chunks);
    let outcome = sandbox.ours("-C work push").may_hand_over().succeeds();
    assert_eq!((outcome.hand_overs(), server.seen_of(Kind::Push).len()), (0, 1));
}

#[test]
fn a_key_that_we_cannot_load_and_a_signature_that_we_cannot_check() {
    let (sandbox, _server, url) = served(Flavor::Http1);
    Certificate { key: "ed448", ..Certificate::client("rare") }.make(&sandbox);
    let run = sandbox.ours(&format!("ls-remote {url}")).config("http.sslCert", "pki/rare.pem");
    lists_refs(handed_over(run.config("http.sslKey", "pki/rare.key"), "the key is not RSA"));

    Certificate { key: "ed448", ..Certificate::authority("rare-ca", "rare-ca") }.make(&sandbox);
    Certificate { issuer: "rare-ca", ..Certificate::server("server") }.make(&sandbox);
    let server = crate::support::Server::start(&sandbox, Flavor::Http1);
    let run = sandbox.ours(&format!("ls-remote {}", server.url("repo.git")));
    lists_refs(handed_over(run.config("http.sslCAInfo", "pki/rare-ca.pem"), "the signature algorithm"));

    // Not every stock helper has this curve, so only the hand-over is certain.
    Certificate {
        key: "ec -pkeyopt ec_paramgen_curve:brainpoolP256r1",
        ..Certificate::authority("rare-ca", "rare-ca")
    }
    .make(&sandbox);
    Certificate { issuer: "rare-ca", ..Certificate::server("server") }.make(&sandbox);
    let server = crate::support::Server::start(&sandbox, Flavor::Http1);
    let run = sandbox.ours(&format!("ls-remote {}", server.url("repo.git"))).may_hand_over();
    assert_eq!(
        run.config("http.sslCAInfo", "pki/rare-ca.pem").finish().says("elliptic curve").hand_overs(),
        1
    );
}

/// Each certificate also has a signature that we cannot check, which alone would be handed over.
#[test]
fn a_refusal_ends_the_command_with_no_second_connection() {
    let (sandbox, _, _) = served(Flavor::Http1);
    Certificate { key: "ed448", ..Certificate::authority("rare-ca", "rare-ca") }.make(&sandbox);
    Certificate::authority("middle", "middle").make(&sandbox);
    sandbox.shell("cd pki; openssl x509 -in rare-ca.pem -addreject serverAuth -trustout | cat rare-ca.pem - >distrust.pem");
    let rare = Certificate { issuer: "rare-ca", ..Certificate::server("server") };
    let pin = format!("sha256//{}=", "A".repeat(43));
    for (certificate, key, value, error) in [
        (
            Certificate { extensions: "subjectAltName=DNS:other.test", ..rare },
            "x.y",
            "",
            "no alternative certificate",
        ),
        (Certificate { days: -1, ..rare }, "x.y", "", "certificate has expired"),
        (rare, "http.sslCAInfo", "pki/ca.pem", "unable to get local issuer"),
        (rare, "http.sslCAInfo", "pki/distrust.pem", "marked as distrusted"),
        (rare, "http.pinnedPubkey", &pin, "does not match pinned"),
        (Certificate { key: pki::P256, issuer: "middle", ..rare }, "x.y", "", "unable to get local issuer"),
    ] {
        certificate.make(&sandbox);
        let server = crate::support::Server::start(&sandbox, Flavor::Http1);
        let counter = Middlebox::start("127.0.0.1:0", server.port, |_| true);
        let run = sandbox.ours(&format!("ls-remote https://127.0.0.1:{}/repo.git", counter.port));
        kept(run.config("http.sslCAInfo", "pki/rare-ca.pem").config(key, value).retries(2), error);
        assert_eq!(counter.connections(), 1);
    }
}

#[test]
fn neither_a_refused_password_nor_an_outage_is_handed_over() {
    let (sandbox, server, _) = cloned(Flavor::Http1);
    Certificate::client("client").make(&sandbox);
    let command = format!("ls-remote {}", server.url_as("tester:secret@", "repo.git"));
    server.require("another", "NTLM, Basic realm=x");
    kept(sandbox.ours(&command), "also offers NTLM");
    let cleartext = crate::support::Server::start(&sandbox, Flavor::Plain);
    cleartext.require("another", "NTLM");
    server.always(
        Kind::Discovery,
        Act::status(302, &[("location", &cleartext.url("repo.git/info/refs?service=git-upload-pack"))]),
    );
    kept(sandbox.ours(&command), "credentials are not sent over http");
    server.script(|request| match request.header("authorization") {
        Some(BASIC) => Act::status(403, &[]),
        _ => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
    });
    kept(
        sandbox
            .ours(&command)
            .config("http.sslCert", "pki/client.pem")
            .config("http.sslKey", "pki/client.key"),
        "403",
    );
    drop(server);
    kept(sandbox.ours(&command), "Failed to connect");
}

#[test]
fn the_setting_chooses_for_each_url_and_status_tells() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.git(&format!("config --global http.{url}.stockHelper always"));
    lists_refs(handed_over(sandbox.ours(&format!("ls-remote {url}")), "http.stockHelper is 'always'"));
    assert_eq!(sandbox.ours(&format!("ls-remote {url}")).succeeds().hand_overs(), 0);
    kept(sandbox.ours(&format!("ls-remote {}", server.url("other.git"))), "not found");
    sandbox
        .ours(&format!("ls-remote {url}"))
        .env("GIT_HTTP_STOCK_HELPER", "maybe")
        .fails()
        .says("auto, always or never");

    let status = |url: &str| {
        sandbox.script_expecting(&format!("{}/git-https status {url}", sandbox.programs.display()), None)
    };
    status(&url)
        .may_hand_over()
        .succeeds()
        .says("http.stockHelper = always")
        .says("Every command is handed over to /");
    let run = status("https://example.test/").config("http.sslCert", "pkcs11:token=a");
    run.may_hand_over().succeeds().says("Every https command is handed over").says("PKCS#11");
}

/// An exec path with our helper, which stands in for one whose helper is `stock`.
fn with_stock_helper<'a>(sandbox: &'a Sandbox, stock: &str, script: &str) -> Run<'a> {
    sandbox.shell(&format!(
        "rm -rf ours theirs; mkdir ours theirs; ln -s {}/git-remote-https ours/git-remote-http
         ln -s $PWD/theirs ours/.stands-in-for; cd theirs; {stock}",
        sandbox.programs.display()
    ));
    sandbox.script_expecting(script, None).env("GIT_EXEC_PATH", sandbox.path("ours")).may_hand_over()
}

#[test]
fn it_never_loops_and_with_no_stock_helper_the_error_is_ours() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.require("never", "NTLM");
    let ours = sandbox.programs.join("git-remote-https").display().to_string();
    for (stock, hand_overs) in [
        (":".to_owned(), 0),
        (format!("ln -s {ours} git-remote-http"), 0),
        (format!("cp {ours} git-remote-http"), 1),
    ] {
        let run = || with_stock_helper(&sandbox, &stock, &format!("git ls-remote {url}"));
        assert_eq!(run().fails().says("asks for NTLM, which is not supported").hand_overs(), hand_overs);
        run().config("http.stockHelper", "always").fails().says("git's own HTTP helper was not found");
    }
}

#[test]
fn exit_codes_and_signals_pass_through() {
    let sandbox = Sandbox::new();
    sandbox.write("commands", "list\n");
    let start = |body: &str| {
        let stock = format!("cp {} git-remote-http", sandbox.script("stock", body));
        let run = with_stock_helper(
            &sandbox,
            &stock,
            "exec ours/git-remote-http origin http://127.0.0.1/ <commands",
        );
        run.config("http.stockHelper", "always").start()
    };
    assert_eq!(start("exit 42").finish().code, Some(42));
    assert_eq!(start("kill -HUP $$").finish().code, None);
    let run = start("trap 'touch interrupted; exit' INT; touch ready; while :; do sleep 0.01; done");
    wait_for("the stock helper", || sandbox.exists("ready"));
    rustix::process::kill_process(rustix::process::Pid::from_child(&run.child), Signal::INT).unwrap();
    assert_eq!((run.finish().code, sandbox.exists("interrupted")), (None, true));
}

#[test]
fn a_push_that_is_handed_over_never_overwrites_what_came_after_the_listing() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let mut guard = NtlmGuard::default();
    server.script(move |request| if request.method == "POST" { guard.decide(request) } else { Act::Pass });
    askpass(&sandbox);
    sandbox.commit("work", 10);
    let theirs = sandbox.tip("work", "v1^{}");
    let colleague =
        format!("git --git-dir={} update-ref refs/heads/raced {theirs}", sandbox.path("srv/repo.git"));
    sandbox.script("work/.git/hooks/pre-push", &colleague);
    for (was_there, arguments) in [
        (true, "--force origin main:raced"),
        (true, "--force --atomic origin main:raced main:other"),
        (true, "origin :raced main:other"),
        (true, "origin main:raced main:other"),
        (false, "origin +main:raced main:other"),
    ] {
        let set_up = if was_there { "refs/heads/raced main" } else { "-d refs/heads/raced" };
        sandbox
            .shell(&format!("cd srv/repo.git; git update-ref {set_up}; git update-ref -d refs/heads/other"));
        let outcome = sandbox.ours(&format!("-C work push {arguments}")).may_hand_over().fails();
        assert_eq!(outcome.says("raced (stale info: the ref has moved").never_says("fatal").hand_overs(), 1);
        assert_eq!(
            [sandbox.tip("srv/repo.git", "raced"), sandbox.tip("srv/repo.git", "other")],
            [&*theirs, ""]
        );
    }
}
