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

#[test]
fn our_settings_take_values_as_people_type_them() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    let status = |name: &str, value: &str| {
        in_shell(
            &sandbox,
            &format!("env -u GIT_HTTP_STOCK_HELPER git -c 'http.{name}{value}' https status --json"),
            None,
        )
    };
    let in_cache = |name: &str| json!(sandbox.path(&format!("home/.cache/git-remote-https/{name}")));
    for (name, values, expected) in [
        ("persist", &["", "=true", "=On", "=10m", "=10 min", "=600", "=0x258", "=01130"][..], json!(600)),
        ("persist", &["=", "=off", "=False", "=0", "=-1", "=0s"], json!(0)),
        ("persist", &["=1"], json!(1)),
        ("persist", &["=1k"], json!(1024)),
        ("persist", &["=90s", "=1m30s"], json!(90)),
        ("deadline", &["=1h"], json!(3600)),
        ("pushPartSize", &["", "=true", "=on", "=Auto"], json!("auto")),
        ("pushPartSize", &["=OFF", "=no", "=0"], json!("off")),
        ("pushPartSize", &["=90m", "=90MiB"], json!(90 << 20)),
        ("pushPartSize", &["=90MB"], json!(90_000_000)),
        ("cacheSize", &["=1.5GiB"], json!(3 << 29)),
        ("cacheSize", &["=on"], json!(10u64 << 30)),
        ("cacheSize", &["=off"], Value::Null),
        ("cacheDir", &["=true"], in_cache("clones")),
        ("resumeDir", &["=on"], in_cache("parts")),
        ("resumeDir", &["=off", "="], Value::Null),
        ("resultLog", &["=off"], Value::Null),
        ("stockHelper", &["=on"], json!("always")),
        ("stockHelper", &["=off"], json!("never")),
    ] {
        for value in values {
            let status: Value = serde_json::from_str(&status(name, value).succeeds().stdout).unwrap();
            assert_eq!(status["settings"][format!("http.{name}")]["value"], expected, "{name}{value}");
        }
    }
    for (name, value, cure) in [
        ("persist", "=soon", "90s, 10m or 1h"),
        ("deadline", "=true", "90s, 10m or 1h"),
        ("cacheSize", "=1,5GB", "1.5GiB"),
        ("pushPartSize", "=1", "4k or more"),
        ("maxRetryTime", "=30s", "takes seconds: write 30"),
    ] {
        status(name, value).fails().says(&format!("http.{name}")).says(cure);
    }
}

#[test]
fn it_names_what_cannot_have_been_meant() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    in_shell(&sandbox, "git https status", None)
        .config("http.postBuffer", "500m")
        .succeeds()
        .never_says("Warning");
    in_shell(&sandbox, "git https status", None)
        .config("http.maxRetryTime", "5m")
        .config("http.https://me:secret@host.test.maxRetrys", 5)
        .config("https.proxy", "http://me:secret@proxy.test")
        .env("GIT_HTTP_RETRY_AFTER", "1m")
        .succeeds()
        .says("http.maxRetryTime = 5m (command line) means 5242880 seconds to git, or 60 days. Did you mean 300?")
        .says("Did you mean http.https://host.test.maxRetries?")
        .says("Did you mean http.proxy?")
        .says("http.retryAfter = not set")
        .says("GIT_HTTP_RETRY_AFTER=1m is ignored")
        .never_says("secret");
}
