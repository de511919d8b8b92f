//! What a clone with retries on costs when nothing goes wrong.

use std::time::{Duration, Instant};

use super::Bench;
use crate::relay::Relay;
use crate::support::Run;
use crate::support::daemons::nginx;
use crate::support::history::fingerprint;
use crate::table::{mebibytes, median, seconds};

const TIMED_RUNS: usize = 9;

fn time(action: impl FnOnce()) -> f64 {
    let started = Instant::now();
    action();
    started.elapsed().as_secs_f64()
}

impl Bench {
    pub fn paced_link(&mut self) {
        let sandbox = &self.sandbox;
        let index =
            || time(|| drop(sandbox.shell("git index-pack -o scratch.idx clone/objects/pack/*.pack")));
        let pace = self.uncut.sent as f64 / median((0..3).map(|_| index()));
        let server = nginx(sandbox, "", "");
        let relay = Relay::paced(server.port, Duration::ZERO, pace);
        let clone = format!("clone -q --bare {} clone", relay.url("smart/repo.git"));
        let timed = |run: Run<'_>| {
            sandbox.remove("clone");
            time(|| drop(run.succeeds()))
        };
        let pairs: Vec<[f64; 2]> = (0..TIMED_RUNS)
            .map(|_| [sandbox.stock(&clone), sandbox.ours(&clone).retries(3)].map(timed))
            .collect();
        assert!(fingerprint(sandbox, "clone") == self.expected, "that gave another repository");
        let [stock, ours] = [0, 1].map(|side| median(pairs.iter().map(|pair| pair[side])));
        let detail = format!("{} over {} at {}/s", seconds(ours), seconds(stock), mebibytes(pace));
        self.table.judged(&["no cut, retries on: time over stock's", &detail], ours / stock, Some(1.10));
    }
}
