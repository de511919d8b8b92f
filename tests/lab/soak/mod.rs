//! Many clones, fetches and pushes at once: against seeded faults, then nginx's rate limit.

mod faults;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::Helper;
use crate::support::daemons::nginx;
use crate::support::history::History;
use crate::support::{Flavor, Sandbox, Server, push_report};
use crate::table::{Table, seconds};
use faults::{Faults, Work};

const OPERATIONS: usize = 200;
const AT_ONCE: usize = 16;
const KILL_KEEPER_EVERY: usize = 45;
const RETRIES: u32 = 10;
const LONGEST_WAIT_SECONDS: u32 = 20;
const HANG_LIMIT: Duration = Duration::from_secs(180);
const RATE_LIMIT: &str = "limit_req_zone $server_port zone=all:1m rate=10r/s; limit_req_status 429;";

#[derive(Default)]
struct Tally {
    finished: usize,
    hung: usize,
    unsound: usize,
    /// Pushes for review that were rightly reported as of unknown outcome.
    unknown: usize,
    /// Pushes that the server contradicts, or that failed and said "up-to-date".
    untrue: usize,
    /// Pushes for which pre-receive ran more than once.
    repeated: usize,
}

/// `with_stock` adds the stock helper, whose hangs take most of the time.
pub fn run(seed: u64, with_stock: bool) -> bool {
    println!("{}, seed {seed}, http.maxRetries={RETRIES}", Sandbox::new().git("version"));
    let headings = [
        "Server",
        "Helper",
        "Finished",
        "Unknown",
        "Hung",
        "Unsound",
        "Untrue push reports",
        "Hook run twice",
        "Requests hit",
        "Time",
    ];
    let mut table = Table::new(&headings);
    for is_nginx in [false, true] {
        let arms =
            [("ours", Helper::Ours, 0), ("ours, persist", Helper::Ours, 60), ("stock", Helper::Stock, 0)];
        for (name, helper, persist) in arms.into_iter().filter(|arm| with_stock || arm.1 == Helper::Ours) {
            let sandbox = Sandbox::new();
            sandbox.git(&format!("config --global http.persist {persist}"));
            History { commits: 100, files: 60, seed }.generate(&sandbox, "repo", "");
            let started = Instant::now();
            let (tally, hit, requests) = match is_nginx {
                false => against_faults(&sandbox, helper, seed),
                true => against_nginx(&sandbox, helper, seed),
            };
            sandbox.git("-C srv/repo.git fsck --strict --no-dangling");
            table.row(&[
                if is_nginx { "nginx `limit_req`" } else { "seeded faults" },
                name,
                &format!("{} of {OPERATIONS}", tally.finished),
                &tally.unknown.to_string(),
                &tally.hung.to_string(),
                &tally.unsound.to_string(),
                &tally.untrue.to_string(),
                &tally.repeated.to_string(),
                &format!("{hit} of {requests}"),
                &seconds(started.elapsed().as_secs_f64()),
            ]);
            let is_perfect = tally.finished + tally.unknown == OPERATIONS
                && tally.unsound + tally.untrue + tally.repeated == 0
                && hit > 0;
            table.holds &= is_perfect || helper == Helper::Stock;
        }
    }
    table.holds
}

/// Also returns how many requests were faulted, and how many there were.
fn against_faults(sandbox: &Sandbox, helper: Helper, seed: u64) -> (Tally, usize, usize) {
    let server = Server::start(sandbox, Flavor::Http2);
    let faulted = Arc::new(AtomicUsize::new(0));
    let mut faults = Faults::new(seed, sandbox.tip("srv/repo.git", "main"), faulted.clone());
    server.script(move |request| faults.decide(request));
    let tally = operate(sandbox, helper, &server.url("repo.git"), seed);
    (tally, faulted.load(SeqCst), server.seen().len())
}

fn against_nginx(sandbox: &Sandbox, helper: Helper, seed: u64) -> (Tally, usize, usize) {
    let limit = "limit_req zone=all burst=10 nodelay;";
    let server = nginx(sandbox, RATE_LIMIT, limit);
    let tally = operate(sandbox, helper, &server.https("smart/repo.git"), seed);
    let log = sandbox.read("nginx.log");
    (tally, log.lines().filter(|line| line.ends_with(" 429")).count(), log.lines().count())
}

fn operate(sandbox: &Sandbox, helper: Helper, url: &str, seed: u64) -> Tally {
    sandbox.shell(&format!(
        "git init -q old; git -C old fetch -q --no-tags ../srv/repo.git v48:refs/old; git -C old reset -q --hard refs/old
         git -C old remote add origin {url}"
    ));
    sandbox.take_reviews();
    sandbox.script(
        "srv/repo.git/hooks/pre-receive",
        "read old new name; echo $new >>runs; case $name in */slow*) sleep 3;; esac",
    );
    let (next, tally) = (AtomicUsize::new(0), Mutex::new(Tally::default()));
    std::thread::scope(|scope| {
        for _ in 0..AT_ONCE {
            scope.spawn(|| {
                while let number @ ..OPERATIONS = next.fetch_add(1, SeqCst) {
                    if number % KILL_KEEPER_EVERY == KILL_KEEPER_EVERY - 1 {
                        sandbox.signal_keepers(rustix::process::Signal::KILL);
                    }
                    let one = operation(sandbox, helper, url, number, seed);
                    let mut tally = tally.lock().unwrap();
                    tally.finished += one.finished;
                    tally.hung += one.hung;
                    tally.unsound += one.unsound;
                    tally.untrue += one.untrue;
                    tally.unknown += one.unknown;
                    tally.repeated += one.repeated;
                }
            });
        }
    });
    tally.into_inner().unwrap()
}

fn operation(sandbox: &Sandbox, helper: Helper, url: &str, number: usize, seed: u64) -> Tally {
    let mut random = fastrand::Rng::with_seed(seed << 32 | number as u64);
    let (folder, work) = (format!("work{number}"), Work::numbered(number));
    let branch = match work {
        Work::Review => "refs/for/main".to_owned(),
        Work::SlowPush => format!("refs/heads/slow{number}"),
        _ => format!("refs/heads/pushed{number}"),
    };
    let mut pushed = None;
    let arguments = match work {
        Work::Clone => format!("clone -q --single-branch {url} {folder}"),
        _ => {
            sandbox.shell(&format!("cp -r old {folder}"));
            pushed = (work != Work::Fetch)
                .then(|| sandbox.commit(&folder, if random.u32(..4) == 0 { 2 << 20 } else { 1000 }));
            match pushed {
                Some(_) => format!("-C {folder} push --porcelain origin HEAD:{branch}"),
                None => format!("-C {folder} fetch -q origin main"),
            }
        }
    };
    let run = if helper == Helper::Ours { sandbox.ours(&arguments) } else { sandbox.stock(&arguments) };
    let mut running = run
        .config("http.maxRetries", RETRIES)
        .config("http.maxRetryTime", LONGEST_WAIT_SECONDS)
        .config("http.extraHeader", format!("X-Operation: {number}"))
        .config("http.version", if random.bool() { "HTTP/2" } else { "HTTP/1.1" })
        .config("protocol.version", if random.u32(..4) == 0 { 0 } else { 2 })
        .start();
    let is_hung = running.kill_after(HANG_LIMIT);
    let outcome = running.finish();

    let is_finished = outcome.code == Some(0);
    let is_unknown = work == Work::Review && outcome.stdout.contains("[remote failure]");
    if !is_finished && !is_unknown && helper == Helper::Ours {
        eprintln!("git {arguments}\n{}", outcome.stderr);
    }
    let is_sound = !sandbox.exists(&folder) || {
        let has_main = !is_finished
            || pushed.is_some()
            || sandbox.tip(&folder, "origin/main") == sandbox.tip("srv/repo.git", "main");
        has_main
            && sandbox
                .command("git")
                .args(["-C", &folder, "fsck", "--strict"])
                .output()
                .unwrap()
                .status
                .success()
    };
    if work == Work::SlowPush && !is_finished {
        // The server may still be at work.
        std::thread::sleep(Duration::from_secs(4));
    }
    let runs = pushed.as_ref().map_or(0, |commit| sandbox.read("srv/repo.git/runs").matches(commit).count());
    if runs > 1 && helper == Helper::Ours {
        eprintln!("git {arguments} ran the hook twice\n{}", outcome.stderr);
    }
    let is_untrue = !is_hung
        && pushed.is_some_and(|commit| {
            let has_landed =
                if work == Work::Review { runs > 0 } else { sandbox.tip("srv/repo.git", &branch) == commit };
            // With no line for the ref, the exit status is the claim.
            push_report::untruth(&outcome, |_, _| has_landed).is_some()
                || (push_report::parse(&outcome).is_empty() && is_finished != has_landed)
        });
    sandbox.remove(&folder);
    Tally {
        finished: is_finished.into(),
        hung: is_hung.into(),
        unsound: (!is_sound).into(),
        unknown: is_unknown.into(),
        untrue: is_untrue.into(),
        repeated: (runs > 1).into(),
    }
}
