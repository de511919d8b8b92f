//! `git https status` for scripts.

use serde_json::{Value, json};

use crate::support::Sandbox;
use crate::switching::{in_shell, install};

#[test]
fn check_says_by_its_exit_status_whether_git_would_start_ours() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    sandbox.shell(
        "git init -q .; git remote add origin host.test:a.git; git remote add web https://host.test/a.git",
    );
    let check = |before: &str, arguments: &str| {
        let outcome =
            in_shell(&sandbox, &format!("{before} git https status --check {arguments}"), None).finish();
        assert_eq!(outcome.stdout.is_empty(), !arguments.contains("--json"));
        outcome
    };
    assert_eq!(check("", "").says("git https enable").code, Some(1));
    assert_eq!(check("", "--json").says("\"enabled\": false").code, Some(1));
    let on = "eval \"$(git https env bash)\";";
    for (before, arguments, code) in [
        (on, "", 0),
        (on, "web --json", 0),
        (on, "http://host.test/a.git", 0),
        (on, "origin", 1),
        (on, "--jason", 129),
        ("git https run", "", 0),
        ("git https enable >&2; hash -r;", "", 0),
        ("git https stock", "", 1),
    ] {
        assert_eq!(check(before, arguments).code, Some(code), "{before} {arguments}");
    }
}

#[test]
fn json_has_typed_values_their_sources_and_no_secret() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    let outcome =
        in_shell(&sandbox, "git https run git https status --json https://me:secret@host.test/a.git", None)
            .config("http.https://host.test.maxRate", "300/m")
            .config("http.deadline", "10m")
            .config("http.retryOn", 404)
            .env("GIT_HTTP_MAX_RETRIES", "5")
            .succeeds()
            .never_says("secret");
    let status: Value = serde_json::from_str(&outcome.stdout).unwrap();
    for (pointer, expected) in [
        ("/enabled", json!(true)),
        ("/helpers/http/is_ours", json!(true)),
        ("/url", json!("https://host.test/a.git")),
        ("/settings/http.maxRetries", json!({"value": 5, "source": "GIT_HTTP_MAX_RETRIES"})),
        ("/settings/http.maxRate/value", json!("300/m")),
        ("/settings/http.deadline/value", json!(600)),
        ("/settings/http.maxTransfers", json!({"value": null, "source": "default"})),
        ("/settings/http.retryOn/0/value", json!("404")),
    ] {
        assert_eq!(status.pointer(pointer), Some(&expected), "{pointer}");
    }
}
