//! What the soak's server does to each request.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::support::faults::{self, in_band};
use crate::support::{Act, End, Kind, Seen, packet};

const FAULTED_IN_PERCENT: u32 = 20;
const LAG: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Clone,
    Fetch,
    Push,
    /// Its hook outlasts the gateway's patience.
    SlowPush,
    /// Its reply is lost, and for a while the refs are listed as they were before it.
    LaggedPush,
    /// To `refs/for/main`, which is never listed.
    Review,
}

impl Work {
    pub fn numbered(number: usize) -> Self {
        let pushes = [Self::Push, Self::SlowPush, Self::LaggedPush, Self::Review];
        [Self::Clone, Self::Fetch, pushes[number / 3 % pushes.len()]][number % 3]
    }
}

pub struct Faults {
    seed: u64,
    advertised: String,
    count: Arc<AtomicUsize>,
    operations: HashMap<usize, Operation>,
}

struct Operation {
    /// Its own, so that the order in which operations happen to run changes nothing.
    dice: fastrand::Rng,
    first_listing: Arc<OnceLock<Vec<u8>>>,
    pushed_at: Option<Instant>,
}

impl Faults {
    pub fn new(seed: u64, advertised: String, count: Arc<AtomicUsize>) -> Self {
        Self { seed, advertised, count, operations: HashMap::new() }
    }

    pub fn decide(&mut self, request: &Seen) -> Act {
        let number: usize = request.header("x-operation").unwrap().parse().unwrap();
        let (work, kind) = (Work::numbered(number), request.kind());
        let operation = self.operations.entry(number).or_insert_with(|| Operation {
            dice: fastrand::Rng::with_seed(!(self.seed << 32 | number as u64)),
            first_listing: Arc::default(),
            pushed_at: None,
        });
        let dice = &mut operation.dice;
        let act = match work {
            Work::SlowPush | Work::LaggedPush if kind == Kind::Push && operation.pushed_at.is_none() => {
                operation.pushed_at = Some(Instant::now());
                let losses = [Act::status(504, &[]), Act::status(524, &[]), Act::Break(End::Close)];
                dice.choice(losses).unwrap().while_at_work(1500)
            }
            _ if dice.u32(..100)
                < if work == Work::Review && kind == Kind::Push { 50 } else { FAULTED_IN_PERCENT } =>
            {
                fault(dice, request, &self.advertised)
            }
            Work::LaggedPush
                if kind == Kind::Discovery && operation.pushed_at.is_none_or(|at| at.elapsed() < LAG) =>
            {
                let listing = operation.first_listing.clone();
                return Act::rewrite(move |_, body| listing.get_or_init(|| body).clone());
            }
            _ => return Act::Pass,
        };
        self.count.fetch_add(1, SeqCst);
        act
    }
}

fn fault(dice: &mut fastrand::Rng, request: &Seen, advertised: &str) -> Act {
    let ends = [End::Close, End::Reset, End::StreamReset, End::GoAway];
    let end = ends[dice.usize(..if request.is_http2 { 4 } else { 2 })];
    match dice.u32(..8) {
        0 => Act::status(429, &[("retry-after", "1")]),
        1 => Act::status(dice.choice([408, 500, 502, 503, 504, 520, 522]).unwrap(), &[]),
        2 => Act::Break(end),
        3 => Act::status(502, &[]).after_work(),
        4 => Act::Break(end).after_work(),
        5 => Act::Cut(dice.usize(..if request.has("done") { 60_000 } else { 30 }), end),
        _ if request.kind() == Kind::Fetch && dice.bool() => {
            in_band(request, packet(&format!("ERR upload-pack: not our ref {advertised}")))
        }
        _ => faults::fault("busy", request, 0),
    }
}
