use serde_json::Value;

use crate::support::daemons::{free_port, squid};
use crate::support::{Act, Flavor, Kind, Run, Sandbox};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, cloned, served};

fn doctor<'a>(sandbox: &'a Sandbox, arguments: &str) -> Run<'a> {
    sandbox.script_expecting(&format!("{}/git-https run git {arguments}", sandbox.programs.display()), None)
}

#[test]
fn a_healthy_remote_passes_every_step_and_shows_no_secret() {
    let (sandbox, server, _) = cloned(Flavor::Http2);
    let proxy = squid(&sandbox, "");
    server.require(BASIC, BASIC_CHALLENGE);
    sandbox.credential_helper(LOGIN);
    sandbox.git(&format!("-C work config http.proxy http://me:hidden@127.0.0.1:{}", proxy.port));
    sandbox.git("-C work config http.extraHeader 'X-Key: hidden'");
    (doctor(&sandbox, "-C work https doctor").succeeds().never_says("hidden").never_says("secret"))
        .says("http.extraHeader = X-Key: <redacted> (.git/config)")
        .says("CN=localhost; issued by CN=ca");

    let report: Value =
        serde_json::from_str(&doctor(&sandbox, "-C work https doctor --json origin").succeeds().stdout)
            .unwrap();
    let steps = report["steps"].as_array().unwrap();
    let names: Vec<_> = steps.iter().map(|step| step["name"].as_str().unwrap()).collect();
    assert_eq!(
        names.join(" "),
        "helper settings proxy dns tcp tunnel tls http auth service protocol object-format filter"
    );
    let summaries: Vec<_> = steps[7..].iter().map(|step| step["summary"].as_str().unwrap()).collect();
    assert_eq!(
        summaries,
        ["HTTP/2", "the server offers Basic, and took the credential", "smart", "v2", "sha1", "supported"]
    );
    assert!(steps.iter().all(|step| step["ok"] == true && step["ms"].is_number()));
    assert!(!sandbox.read("credential.log").contains("[store]"));
}

#[test]
fn the_first_failure_ends_it_with_a_cure_and_its_own_exit_code() {
    let (sandbox, server, url) = served(Flavor::Http1);
    let check = |run: Run, step: &str, code: i32, cure: &str| {
        let outcome = run.fails();
        let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
        let last = report["steps"].as_array().unwrap().last().unwrap().clone();
        assert_eq!(
            (&last["name"], &last["ok"], outcome.code),
            (&step.into(), &false.into(), Some(code)),
            "{last}"
        );
        assert!(last.to_string().contains(cure), "{last}");
    };
    let examine = |url: &str| doctor(&sandbox, &format!("https doctor --json {url}"));
    check(examine(""), "settings", 10, "name an http or https URL");
    check(examine(&url).config("http.maxRetries", "x"), "settings", 10, "whole number");
    let isolated = format!(
        "unshare -rn {}/git-https doctor --json https://git.example.test/",
        sandbox.programs.display()
    );
    check(sandbox.script_expecting(&isolated, None), "dns", 12, "check the network");
    check(examine(&format!("https://127.0.0.1:{}/", free_port())), "tcp", 13, "firewall");
    check(
        examine(&url).config("http.proxy", server.url("").replace("https", "socks5")),
        "tunnel",
        11,
        "SOCKS5",
    );
    check(
        examine(&url).config("http.sslCAInfo", "/etc/ssl/certs/ca-certificates.crt"),
        "tls",
        14,
        "set http.sslCAInfo",
    );
    check(examine(&server.url("absent.git")), "service", 17, "check the repository's path");
    server.always(Kind::Discovery, Act::status(503, &[]));
    check(examine(&url).retries(3), "http", 15, "503");
    server.require(BASIC, BASIC_CHALLENGE);
    check(examine(&url), "auth", 16, "the server offers Basic");
}

#[test]
fn a_dumb_server_is_called_dumb_and_connection_errors_take_one_line() {
    let (sandbox, server, _) = served(Flavor::Plain);
    doctor(&sandbox, &format!("https doctor {}", server.url("dumb/repo.git"))).succeeds().says("ms  dumb\n");
    let port = free_port();
    let expected = format!(
        "fatal: unable to access 'http://127.0.0.1:{port}/': Failed to connect to 127.0.0.1 port {port}: Connection refused\n"
    );
    sandbox.ours(&format!("ls-remote http://127.0.0.1:{port}")).fails().says(&expected);
    sandbox
        .ours(&format!("ls-remote {}", server.url("").replace("http", "https")))
        .fails()
        .says("does not speak TLS");
}
