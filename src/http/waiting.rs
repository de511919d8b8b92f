//! The wait between two tries, which this run shares with its own parallel requests and, through the keeper, with
//! other commands.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use crate::base::{console, tally};
use crate::fault::{Attempts, Fault};
use crate::persist::KeeperClient;
use crate::persist::wire::{Host, OutageRole};
use crate::settings::RetrySettings;
use crate::trace::trace2;

const ASK_EVERY: Duration = Duration::from_millis(400);

#[derive(Default)]
pub struct Waiting {
    /// All requests wait for this, so that parallel ones share a cool-down.
    not_before: Cell<Option<Instant>>,
    /// Of the latest request that the keeper could have carried.
    host: RefCell<Option<Host>>,
    has_found_host_down: Cell<bool>,
    has_succeeded: Cell<bool>,
}

impl Waiting {
    pub fn note_host(&self, host: Option<&Host>) {
        if let Some(host) = host {
            self.host.replace(Some(host.clone()));
        }
    }

    /// Lets the commands go on that wait for this one's probe.
    pub async fn note_success(&self, keeper: Option<&Rc<KeeperClient>>) {
        self.has_succeeded.set(true);
        if self.has_found_host_down.take()
            && let Some((keeper, host)) = keeper.zip(self.host())
        {
            Box::pin(keeper.note_up(host)).await;
        }
    }

    fn host(&self) -> Option<Host> {
        self.host.borrow().clone()
    }

    /// Returns once no request of this run is waiting for its next try.
    pub async fn cool_down(&self) {
        while let Some(until) = self.not_before.get()
            && until > Instant::now()
        {
            tally::waiting(sleep_until(until)).await;
        }
    }

    /// Waits for the `wait` that a retry after `fault` has been given, and for longer while another command probes a
    /// host that is down.
    pub async fn sit_out(
        &self,
        wait: Duration,
        fault: &Fault,
        attempts: &mut Attempts,
        settings: &RetrySettings,
        keeper: Option<&Rc<KeeperClient>>,
    ) {
        self.not_before.set(self.not_before.get().max(Some(Instant::now() + wait)));
        let Some(keeper) = keeper else {
            return self.cool_down().await;
        };
        if fault.is_rate_limit() {
            keeper.hold_back(fault.retry_after.unwrap_or(wait)).await;
        }
        let Some(host) = self.host().filter(|_| fault.shows_host_down(self.has_succeeded.get())) else {
            return self.cool_down().await;
        };
        self.has_found_host_down.set(true);
        keeper.note_down(host.clone(), wait).await;
        self.cool_down().await;
        let longest = settings.max_wait.saturating_sub(wait);
        tally::waiting(follow(keeper, host, longest, attempts, |attempts| attempts.skip(settings, fault)))
            .await;
    }
}

/// Leaves out one try after another for as long as another command probes `host`, and for `longest` at most. Each
/// costs its retry and its wait, so the command fails no later than it would have alone. The last is always made.
async fn follow(
    keeper: &KeeperClient,
    host: Host,
    longest: Duration,
    attempts: &mut Attempts,
    skip: impl Fn(&mut Attempts) -> Option<Duration>,
) {
    let (started, mut skipped) = (Instant::now(), 0);
    let mut next_try = started;
    loop {
        match keeper.role_at(host.clone()).await {
            None => return attempts.refund(skipped),
            Some(OutageRole::Prober) => return,
            Some(OutageRole::Follower) => {}
        }
        if Instant::now() >= next_try {
            let Some(wait) = (started.elapsed() < longest).then(|| skip(attempts)).flatten() else {
                return;
            };
            if skipped == 0 {
                console::warning("the host is down for other gits too; waiting while one of them tries it");
            }
            trace2::data("http/persist-try-skipped", wait.as_millis());
            skipped += 1;
            next_try = (next_try + wait).min(started + longest);
        }
        sleep(ASK_EVERY.min(next_try - Instant::now())).await;
    }
}
