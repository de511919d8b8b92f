//! Waits for a network that has gone away amid a pack. That costs no retries, only time.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::base::{console, deadline, tally};
use crate::fault::Fault;
use crate::smart::Remote;
use crate::trace::trace2;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// The time spent waiting since the last progress.
#[derive(Default)]
pub struct Outage {
    waited: Duration,
}

impl Outage {
    /// Says whether the server was out of reach after `fault`, and is now back.
    /// It warns and keeps asking, for `http.maxRetryTime` in all. False means that the server answered at once, or
    /// not in time.
    pub async fn wait_out(&mut self, remote: &Remote, fault: &Fault) -> bool {
        let left =
            remote.client.settings.retry.max_wait.saturating_sub(self.waited).min(deadline::time_left());
        if left.is_zero() {
            return false;
        }
        let started = Instant::now();
        remote.client.distrust_connections(fault);
        if answers(remote).await {
            return false;
        }
        let seconds = left.as_secs_f64().ceil();
        trace2::data("http/outage-wait-seconds", seconds);
        console::warning(format_args!(
            "{fault}; waiting up to {seconds} seconds for the network to come back"
        ));
        let mut pause = FIRST_PAUSE;
        let mut is_back = false;
        while !is_back && started.elapsed() < left {
            tally::waiting(sleep(pause.min(left.saturating_sub(started.elapsed())))).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            is_back = answers(remote).await;
        }
        self.waited += started.elapsed();
        is_back
    }
}

/// Whether a small request gets any answer at all from the server itself.
async fn answers(remote: &Remote) -> bool {
    // Without TLS, a portal would get the login. A server that has asked for that once answers as well by asking again.
    let is_exposed = !remote.url.origin().is_https;
    let has_asked = !remote.client.logins.at(&remote.url).offered_schemes().is_empty();
    !remote.knock(is_exposed && has_asked).await.is_err_and(|fault| fault.may_be_outage())
}
