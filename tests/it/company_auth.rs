use aws_lc_rs::digest::{SHA256, digest};

use crate::support::daemons::{apache, kdc, squid};
use crate::support::{Act, Flavor, Run, Sandbox, Server};
use crate::{LOGIN, lists_refs, served};

fn with_ticket<'a>(sandbox: &Sandbox, run: Run<'a>, ticket: &str) -> Run<'a> {
    run.env("KRB5_CONFIG", sandbox.path("krb5.conf")).env("KRB5CCNAME", sandbox.path(ticket))
}

fn clone_and_push(url: &str) -> String {
    format!(
        "rm -rf work; git clone {url} work; cd work; head -c 1500000 /dev/urandom >big; git add big; git commit -qm big; git push"
    )
}

#[test]
fn apache_takes_digest_and_its_stale_nonces_cost_no_credential() {
    let sandbox = Sandbox::new();
    sandbox.repository("repo", "--shared=all");
    sandbox.shell("echo tester:Café:$(printf tester:Café:secret | md5sum | cut -c-32) >users");
    let guard = "<Location />\nAuthType Digest\nAuthName Café\nAuthUserFile $ROOT/users\nAuthDigestNonceLifetime 1\nRequire valid-user\n</Location>";
    let server = apache(&sandbox, guard);
    let url = server.https("smart/repo.git");
    sandbox.credential_helper(LOGIN);
    lists_refs(sandbox.stock(&format!("ls-remote {url}")).finish());
    sandbox.script("slow/pre-push", "sleep 2");
    let run = sandbox.ours_in_shell(&clone_and_push(&url)).config("core.hooksPath", sandbox.path("slow"));
    run.env("GIT_CURL_VERBOSE", "1").succeeds().says("stale=true");
    assert!(!sandbox.read("credential.log").contains("[erase]"));

    sandbox.write("credential.reply", "username=tester\npassword=wrong\n");
    for run in [Sandbox::ours, Sandbox::stock] {
        run(&sandbox, &format!("ls-remote {url}")).fails().says("Authentication failed");
    }
}

/// Apache has no SHA-256 Digest, so this server checks the answer itself.
#[test]
fn digest_with_sha256_is_preferred_to_basic() {
    let (sandbox, server, _) = served(Flavor::Plain);
    let hex = |text: String| {
        digest(&SHA256, text.as_bytes()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>()
    };
    server.script(move |request| {
        let answer = request.header("authorization").unwrap_or_default();
        assert!(!answer.starts_with("Basic"));
        let field = |name: &str| {
            answer.split(", ").find_map(|pair| pair.strip_prefix(name)).unwrap_or_default().trim_matches('"')
        };
        let (key, target) =
            (hex("tester:r:secret".into()), hex(format!("{}:{}", request.method, request.target)));
        match field("response=")
            == hex(format!("{key}:n:{}:{}:auth:{target}", field("nc="), field("cnonce=")))
        {
            true => Act::Pass,
            false => Act::status(
                401,
                &[
                    ("www-authenticate", "Basic realm=r"),
                    ("www-authenticate", "Digest realm=\"r\", nonce=\"n\", qop=\"auth\", algorithm=SHA-256"),
                ],
            ),
        }
    });
    for run in [Sandbox::ours, Sandbox::stock] {
        lists_refs(
            run(&sandbox, &format!("ls-remote {}", server.url_as("tester:secret@", "repo.git"))).finish(),
        );
    }
}

#[test]
fn kerberos_signs_in_delegates_on_request_and_falls_back_to_a_password() {
    let sandbox = Sandbox::new();
    sandbox.repository("repo", "--shared=all");
    let _kdc = kdc(&sandbox);
    sandbox.shell("mkdir -m 777 delegated");
    let guard =
        "AuthType GSSAPI\nAuthName test\nGssapiCredStore keytab:$ROOT/http.keytab\nRequire valid-user";
    let locations = format!(
        "<Location /smart/>\n{guard}\nGssapiDelegCcacheDir $ROOT/delegated\n</Location>
         <Location /either/>\n{guard}\nGssapiBasicAuth On\n</Location>"
    );
    let server = apache(&sandbox, &locations);
    let url = server.https("smart/repo.git");

    with_ticket(&sandbox, sandbox.ours_in_shell(&clone_and_push(&url)), "ticket").succeeds();
    assert!(
        sandbox.read("apache.log").contains("tester@TEST HTTP/2.0 POST /smart/repo.git/git-receive-pack 200")
    );
    assert_eq!(sandbox.shell("ls delegated"), "");
    let list = format!("ls-remote {url}");
    lists_refs(
        with_ticket(&sandbox, sandbox.ours(&list), "ticket").config("http.delegation", "always").finish(),
    );
    assert_eq!(sandbox.shell("ls delegated"), "tester@TEST");

    with_ticket(&sandbox, sandbox.ours(&list), "none").fails().says("Authentication failed").says("kinit");
    with_ticket(&sandbox, sandbox.ours(&list), "ticket").config("http.emptyAuth", false).fails();
    let either = format!("ls-remote {}", server.https("either/smart/repo.git"));
    sandbox.credential_helper(LOGIN);
    for run in [Sandbox::ours, Sandbox::stock] {
        lists_refs(
            with_ticket(&sandbox, run(&sandbox, &list), "ticket").config("http.emptyAuth", true).finish(),
        );
        lists_refs(with_ticket(&sandbox, run(&sandbox, &either), "none").finish());
    }
}

#[test]
fn squid_takes_kerberos_for_plain_requests_and_for_tunnels() {
    let (sandbox, secure, _) = served(Flavor::Http2);
    let (plain, _kdc) = (Server::start(&sandbox, Flavor::Plain), kdc(&sandbox));
    let keytab = sandbox.path("http.keytab");
    let proxy = squid(
        &sandbox,
        &format!(
            "auth_param negotiate program /usr/lib/squid/negotiate_kerberos_auth -k {keytab} -s GSS_C_NO_NAME"
        ),
    );
    for server in [plain, secure] {
        let run = |ticket: &str| {
            let run = with_ticket(
                &sandbox,
                sandbox.ours_in_shell(&clone_and_push(&server.url("repo.git"))),
                ticket,
            );
            run.config("http.proxy", format!("http://localhost:{}", proxy.port))
        };
        run("ticket").succeeds();
        run("ticket").config("http.proxyAuthMethod", "negotiate").succeeds();
        run("none").fails().says("407").says("kinit");
    }
}

#[test]
fn gssapi_is_loaded_only_for_a_negotiate_challenge() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let run = || sandbox.ours(&format!("ls-remote {url}")).env("LD_DEBUG", "files").finish();
    lists_refs(run()).never_says("gssapi").never_says("libcurl").never_says("libssl");
    server.require("none", "Negotiate");
    run().says("libgssapi_krb5");
}
