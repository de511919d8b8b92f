//! A mirror of many repositories against a host with a quota.

use std::time::Instant;

use super::rig::Rig;
use crate::support::Sandbox;
use crate::support::daemons::nginx;
use crate::table::{Table, seconds};

const REPOSITORIES: usize = 60;
const AT_ONCE: usize = 16;
const RATE: usize = 5;
const BURST: usize = 5;

/// What one mirror run has cost.
struct Mirror {
    lost: usize,
    refusals: usize,
    served: usize,
    wall: f64,
}

/// Against a new nginx whose `server` block has `limit`.
fn mirror(sandbox: &Sandbox, limit: &str, settings: &[(&str, &str)]) -> Mirror {
    let zones = format!(
        "limit_req_zone $server_port zone=rate:1m rate={RATE}r/s; limit_conn_zone $server_port zone=open:1m;
         limit_req_status 429; limit_conn_status 429; map $status $wait {{ 429 1; default ''; }}"
    );
    sandbox.shell("rm -rf mirror nginx.log; mkdir mirror");
    let server = nginx(sandbox, &zones, limit);
    let url = server.https("smart");
    let script =
        format!("seq {REPOSITORIES} | xargs -P{AT_ONCE} -I@ git clone -q --mirror {url}/@.git mirror/@ || :");
    let run = sandbox.ours_in_shell(&script).config("http.quotaDir", sandbox.path("quotas"));
    let (run, started) =
        (settings.iter().fold(run, |run, (key, value)| run.config(key, value)), Instant::now());
    run.succeeds();
    let wall = started.elapsed().as_secs_f64();
    sandbox.signal_keepers(rustix::process::Signal::KILL);
    let (log, tip) = (sandbox.read("nginx.log"), sandbox.tip("srv/small.git", "main"));
    let is_lost = |number: &usize| sandbox.tip(&format!("mirror/{number} 2>/dev/null"), "main") != tip;
    Mirror {
        lost: (1..=REPOSITORIES).filter(is_lost).count(),
        refusals: log.matches(" 429\n").count(),
        served: log.matches(" 200\n").count(),
        wall,
    }
}

pub fn run(Rig { sandbox, .. }: &Rig) -> bool {
    sandbox.repository("small", "");
    sandbox.shell(&format!("for n in $(seq {REPOSITORIES}); do ln -s small.git srv/$n.git; done"));
    let silent = format!("limit_req zone=rate burst={BURST} nodelay;");
    let helpful = format!("{silent} add_header Retry-After $wait always;");
    let (retries, persist, rate) = (("http.maxRetries", "5"), ("http.persist", "60"), format!("{RATE}/s"));
    let mut table =
        Table::new(&["Host", "Settings", "Lost", "Refusals", "Time", "Over the quota's", "Target"]);
    // The host, its limit, our settings, how many runs, and the most refusals and time. No clone may be lost.
    for (host, limit, settings, runs, most_refusals, most_time) in [
        ("`limit_req`, `Retry-After: 1`", &*helpful, &[retries][..], 3, None, None),
        ("`limit_req`, `Retry-After: 1`", &helpful, &[retries, persist], 1, Some(40), None),
        ("`limit_req`", &silent, &[retries], 1, None, None),
        ("`limit_req`", &silent, &[retries, persist], 1, Some(40), None),
        ("`limit_req`", &silent, &[("http.maxRate", &rate)], 1, Some(0), Some(1.15)),
        ("`limit_conn 2`", "limit_conn open 2;", &[("http.maxTransfers", "2")], 1, Some(0), None),
    ] {
        let named = Vec::from_iter(settings.iter().map(|(key, value)| format!("`{key}={value}`"))).join(", ");
        for _ in 0..runs {
            let Mirror { lost, refusals, served, wall } = mirror(sandbox, limit, settings);
            let is_met = most_refusals.is_none_or(|most| refusals <= most);
            table.holds &= lost == 0 && is_met;
            let mark = |count: usize, is_met: bool| format!("{count}{}", if is_met { "" } else { " MISSED" });
            let cells = [host, &named, &mark(lost, lost == 0), &mark(refusals, is_met), &seconds(wall)];
            // The first request and the burst cost no time.
            let allowed = served.saturating_sub(1 + BURST) as f64 / RATE as f64;
            match limit.contains("limit_req") {
                true => table.judged(&cells, wall / allowed, most_time),
                false => table.row(&[&cells[..], &["", ""]].concat()),
            }
        }
    }
    table.holds
}
