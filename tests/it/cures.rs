//! Where the stock helper fails too, the error and the doctor both name the cure.

use crate::logins_like_stock::doctor;
use crate::support::proxy::HttpProxy;
use crate::support::{Act, Flavor, Sandbox};
use crate::{BASIC, LOGIN, lists_refs, served};

#[track_caller]
fn both_name(sandbox: &Sandbox, url: &str, variables: &[(&str, &str)], cure: &str) {
    for run in
        [sandbox.ours(&format!("ls-remote {url}")), sandbox.script_expecting(&doctor(sandbox, url), None)]
    {
        variables
            .iter()
            .fold(run, |run, (name, value)| run.env(name, value))
            .fails()
            .says(cure)
            .never_says("cret");
    }
}

#[test]
fn a_leftover_authorization_header() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.git("config --global http.extraHeader 'AUTHORIZATION: basic s3cret'");
    for status in [400, 401, 403] {
        server.script(move |_| Act::status(status, &[]));
        both_name(&sandbox, &url, &[], &format!("http.extraHeader in {}", sandbox.path("home/.gitconfig")));
    }
}

#[test]
fn a_proxy_that_answers_403_where_it_should_ask() {
    for flavor in [Flavor::Plain, Flavor::Http2] {
        let (sandbox, server, url) = served(flavor);
        let proxy =
            HttpProxy::start(vec![(server.port, server.port)], |login| login.is_none().then_some("403 No"));
        let with_login = format!("http://tester:secret@127.0.0.1:{}", proxy.port);
        both_name(&sandbox, &url, &[("all_proxy", &with_login)], "http.proxyAuthMethod=basic");
        let list = sandbox.ours(&format!("-c http.proxyAuthMethod=basic ls-remote {url}"));
        lists_refs(list.env("all_proxy", with_login).finish());
    }
}

#[test]
fn a_proxys_password_that_is_not_encoded() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    for proxy in [
        "http://tester:se#cret@proxy.invalid",
        "tester:2024#cret@proxy.invalid",
        "socks5://tester:1/cret@proxy.invalid",
    ] {
        both_name(&sandbox, &url, &[("http_proxy", proxy)], "percent-encode");
    }
}

#[test]
fn an_entry_of_no_proxy_that_matches_nothing() {
    for flavor in [Flavor::Plain, Flavor::Http2] {
        let (sandbox, server, url) = served(flavor);
        sandbox
            .git(&format!("config --global http.curloptResolve git.example.test:{}:127.0.0.1", server.port));
        let (url, proxy) =
            (url.replace("127.0.0.1", "git.example.test"), HttpProxy::start(Vec::new(), |_| None));
        let proxy = format!("127.0.0.1:{}", proxy.port);
        both_name(
            &sandbox,
            &url,
            &[("all_proxy", &proxy), ("no_proxy", "a.test,*.example.test")],
            "write '.example.test'",
        );
        let list = |entry: &str| {
            sandbox.ours(&format!("ls-remote {url}")).env("all_proxy", &proxy).env("no_proxy", entry)
        };
        list("*.other.test").fails().never_says("no_proxy");
        lists_refs(list(".example.test").finish());
    }
}

#[test]
fn a_401_without_a_challenge() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.script(|request| {
        if request.header("authorization") == Some(BASIC) { Act::Pass } else { Act::status(401, &[]) }
    });
    both_name(&sandbox, &url, &[], "http.proactiveAuth=basic");
    sandbox.credential_helper(LOGIN);
    both_name(&sandbox, &url, &[], "http.proactiveAuth=basic");
    lists_refs(sandbox.ours(&format!("-c http.proactiveAuth=basic ls-remote {url}")).finish());
}

#[test]
fn a_root_that_only_a_variable_of_other_programs_has() {
    let (sandbox, _server, url) = served(Flavor::Http2);
    sandbox.shell("git config --global --unset http.sslCAInfo; mkdir roots; cp pki/ca.pem roots");
    for (name, place) in
        [("SSL_CERT_FILE", "pki/ca.pem"), ("SSL_CERT_DIR", "roots"), ("CURL_CA_BUNDLE", "pki/ca.pem")]
    {
        both_name(&sandbox, &url, &[(name, place)], &format!("its authority is in {name}"));
    }
    sandbox
        .ours(&format!("ls-remote {url}"))
        .env("SSL_CERT_FILE", "pki/server.key")
        .fails()
        .never_says("SSL_CERT_FILE");
}
