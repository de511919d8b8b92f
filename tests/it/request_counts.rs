//! No command asks more of a server than it does through the stock helper.

use crate::support::{Flavor, Sandbox, Server};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, served};

const READS: [&str; 5] = [
    "ls-remote URL",
    "clone -q URL work",
    "-C work fetch -q",
    "-C work fetch -q URL main:copy",
    "-c protocol.version=0 clone -q URL old",
];
const SMART_ONLY: [&str; 6] = [
    "clone -q --depth=1 URL shallow",
    "-C shallow fetch -q --unshallow",
    "clone -q --filter=blob:none URL partial",
    "-C work push -q URL main:new",
    "-C work push -q URL :new",
    "-C work push -q URL main",
];

/// For each command: its requests, sorted, and how many connections they took.
fn costs(
    sandbox: &Sandbox,
    server: &Server,
    commands: &[String],
    is_ours: bool,
) -> Vec<(Vec<String>, usize)> {
    ["work", "old", "shallow", "partial"].into_iter().for_each(|clone| sandbox.remove(clone));
    let cost = |command: &String| {
        let before = server.seen().len();
        let run = if is_ours { sandbox.ours(command) } else { sandbox.stock(command) };
        run.config("http.maxRequests", 1).succeeds();
        let seen = server.seen().split_off(before);
        let connections: std::collections::HashSet<_> =
            seen.iter().map(|request| request.connection).collect();
        let mut targets: Vec<String> = seen.into_iter().map(|request| request.target).collect();
        targets.sort();
        (targets, connections.len())
    };
    commands.iter().map(cost).collect()
}

#[test]
fn no_command_takes_more_requests_or_connections_than_stock() {
    for wants_login in [false, true] {
        let (sandbox, server, _) = served(Flavor::Http1);
        sandbox.git("-C srv/repo.git config uploadpack.allowAnySHA1InWant true");
        sandbox.credential_helper(LOGIN);
        if wants_login {
            server.require(BASIC, BASIC_CHALLENGE);
        }
        for (kind, extra) in [("", &SMART_ONLY[..]), ("v0/", &SMART_ONLY), ("dumb/", &[])] {
            let url = server.url(&format!("{kind}repo.git"));
            let commands: Vec<String> =
                READS.iter().chain(extra).map(|command| command.replace("URL", &url)).collect();
            let [ours, stock] = [true, false].map(|is_ours| costs(&sandbox, &server, &commands, is_ours));
            for ((command, ours), stock) in commands.iter().zip(ours).zip(stock) {
                let discoveries = |targets: &[String]| {
                    targets.iter().filter(|target| target.contains("/info/refs")).count()
                };
                assert!(
                    ours.0.len() <= stock.0.len()
                        && discoveries(&ours.0) <= discoveries(&stock.0)
                        && ours.1 <= stock.1,
                    "{command}\nours: {ours:#?}\nstock: {stock:#?}"
                );
            }
        }
    }
}

#[test]
fn a_fetch_in_a_linked_worktree_starts_no_git_to_find_its_objects() {
    let (sandbox, _server, _) = crate::cloned(Flavor::Plain);
    sandbox.shell("git -C work worktree add -q ../linked; cd repo-source; git commit -q --allow-empty -m new; git push -q ../srv/repo.git main");
    let outcome = sandbox.ours("-C linked fetch").retries(1).succeeds();
    assert!(!outcome.trace.contains("rev-parse"), "{}", outcome.trace);
    assert_eq!(sandbox.tip("linked", "origin/main"), sandbox.tip("srv/repo.git", "main"));
}
