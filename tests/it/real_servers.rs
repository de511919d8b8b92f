use crate::support::Sandbox;
use crate::support::daemons::{Daemon, apache, nginx};

fn serves_everything(start: impl Fn(&Sandbox) -> Daemon, log: &str) {
    let sandbox = Sandbox::new();
    sandbox.repository("repo", "--shared=all");
    sandbox.git("config --global safe.directory '*'");
    sandbox.git("-C srv/repo.git config receive.updateServerInfo true");
    let server = start(&sandbox);
    for (version, logged) in [("HTTP/1.1", "HTTP/1.1"), ("HTTP/2", "HTTP/2.0")] {
        sandbox.shell(&format!("rm -rf smart dumb; git config --global http.version {version}"));
        sandbox.ours(&format!("clone {} smart", server.https("smart/repo.git"))).succeeds();
        for size in [10, 3 << 20] {
            sandbox.commit("smart", size);
            sandbox.ours("-C smart push").succeeds();
        }
        sandbox.ours(&format!("clone {} dumb", server.https("dumb/repo.git"))).succeeds();
        assert_eq!(sandbox.tip("dumb", "HEAD"), sandbox.tip("smart", "HEAD"));
        sandbox.assert_clean("dumb");
        for request in ["POST /smart/repo.git/git-receive-pack 200", "GET /dumb/repo.git/HEAD 200"] {
            assert!(sandbox.read(log).contains(&format!("{logged} {request}")), "{}", sandbox.read(log));
        }
    }
}

#[test]
fn apache_serves_smart_and_dumb_over_both_versions() {
    serves_everything(|sandbox| apache(sandbox, ""), "apache.log");
}

#[test]
fn nginx_serves_smart_and_dumb_over_both_versions() {
    serves_everything(|sandbox| nginx(sandbox, "", ""), "nginx.log");
}

#[test]
fn webdav_push_goes_through_http_push_without_a_secret_on_its_command_line() {
    let sandbox = Sandbox::new();
    sandbox.repository("repo", "");
    sandbox.shell("htpasswd -bc users tester secret");
    let guard = "<Location /dumb/>\nDav on\nAuthType Basic\nAuthName test\nAuthUserFile $ROOT/users\nRequire valid-user\n</Location>";
    let server = apache(&sandbox, guard);
    let url = server.https("dumb/repo.git").replace("//", "//tester:secret@");
    sandbox.ours(&format!("clone {url} work")).succeeds();
    let commit = sandbox.commit("work", 10);
    // Over HTTP/2 and under load, a PUT of git-http-push's own now and then ends in a stream error.
    let outcome =
        sandbox.ours("-C work -c credential.helper= push").config("http.version", "HTTP/1.1").succeeds();
    assert_eq!(sandbox.read("srv/repo.git/refs/heads/main").trim(), commit);
    let children: Vec<_> = outcome.trace.lines().filter(|line| line.contains("--helper-status")).collect();
    assert!(
        !children.is_empty()
            && children.iter().all(|line| !line.contains("secret") && !line.contains("tester")),
        "{children:?}"
    );
}

#[test]
fn a_host_header_of_the_users_reaches_nginx() {
    let sandbox = Sandbox::new();
    sandbox.repository("repo", "");
    let server = nginx(&sandbox, "", "if ($host != git.internal) { return 404; }");
    crate::lists_refs(
        sandbox
            .ours(&format!("ls-remote {}", server.https("smart/repo.git")))
            .config("http.extraHeader", "Host: git.internal")
            .finish(),
    );
}
