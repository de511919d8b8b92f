//! Real git, through our helper, against servers on loopback.

#[path = "../support/mod.rs"]
mod support;

mod accept;
mod auth;
mod bad_links;
mod busy_hosts;
mod cache;
mod cache_faults;
mod certificates;
mod client_keys;
mod clients;
mod command_line;
mod company_auth;
mod compare;
mod conversation;
mod cookies;
mod cures;
mod cut_case;
mod deadline;
mod doctor;
mod download;
mod dumb;
mod endings;
mod exec_path;
mod faults;
mod fetch;
mod hand_over;
mod layout;
mod limits;
mod logins_like_stock;
mod manual;
mod networks_like_stock;
mod odd_refusals;
mod odd_servers;
mod parts_case;
mod persist;
mod persist_apart;
mod persist_confined;
mod persist_fleet;
mod persist_lending;
mod persist_notes;
mod poor_connections;
mod portals;
mod proxies;
mod push;
mod push_leftovers;
mod push_parts;
mod push_refusals;
mod push_rules;
mod push_sizes;
mod push_truth;
mod quota;
mod rate_limits;
mod real_servers;
mod redirects;
mod request_counts;
mod result_log;
mod resume;
mod resume_anywhere;
mod resume_cost;
mod resume_exact;
mod resume_kept;
mod resume_later;
mod settings;
mod setup;
mod shell_setup;
mod signed_logins;
mod status;
mod stored_files;
mod switching;
mod tls_settings;
mod traces;

use support::{Flavor, Outcome, Sandbox, Server};

/// `tester:secret`.
const BASIC: &str = "Basic dGVzdGVyOnNlY3JldA==";
const BASIC_CHALLENGE: &str = "Basic realm=\"test\"";
const LOGIN: &str = "username=tester\npassword=secret\n";
const ADVERTISEMENT: &str = "application/x-git-upload-pack-advertisement";

/// A sandbox with `srv/repo.git`, its server, and its URL.
fn served(flavor: Flavor) -> (Sandbox, Server, String) {
    let sandbox = Sandbox::new();
    sandbox.repository("repo", "");
    let server = Server::start(&sandbox, flavor);
    let url = server.url("repo.git");
    (sandbox, server, url)
}

/// Like [`served`], with a clone in `work`.
fn cloned(flavor: Flavor) -> (Sandbox, Server, String) {
    let (sandbox, server, url) = served(flavor);
    sandbox.ours(&format!("clone -q {url} work")).succeeds();
    server.behave();
    (sandbox, server, url)
}

/// Like [`cloned`], with `http.persist` on from then on.
fn persisting(flavor: Flavor) -> (Sandbox, Server, String) {
    let (sandbox, server, url) = cloned(flavor);
    sandbox.git("config --global http.persist 60");
    (sandbox, server, url)
}

/// Speaks to the helper as git would.
fn converse<'a>(sandbox: &'a Sandbox, url: &str, commands: &str) -> support::Run<'a> {
    let input = sandbox.write("commands", commands);
    sandbox.ours(&format!("remote-https origin '{url}' <{input}"))
}

#[track_caller]
fn lists_refs(outcome: Outcome) -> Outcome {
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
    outcome.says("\trefs/heads/main\n")
}

fn fixture(name: &str) -> String {
    format!("{}/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}
