//! Waits for a network that has gone away amid a pack. That costs no retries, only time.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::base::console;
use crate::fault::{Attempts, Fault};
use crate::smart::{Remote, Service};
use crate::trace::trace2;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// A connection that began during the outage may not notice its end for minutes.
const KNOCK_TIMEOUT: Duration = Duration::from_secs(15);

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
        let left = remote.client.settings.retry.max_wait.saturating_sub(self.waited);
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
            sleep(pause.min(left.saturating_sub(started.elapsed()))).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            is_back = answers(remote).await;
        }
        self.waited += started.elapsed();
        is_back
    }
}

/// Whether a small request gets any answer at all.
async fn answers(remote: &Remote) -> bool {
    let Ok(request) = remote.discovery_request(Service::UploadPack, 2) else {
        return true;
    };
    match timeout(KNOCK_TIMEOUT, remote.client.send_without_backoff(&request, &mut Attempts::new())).await {
        Ok(Ok(mut response)) => {
            response.finish().await;
            true
        }
        Ok(Err(fault)) => !fault.may_be_outage(),
        Err(_) => {
            remote.client.connections.hang_up();
            false
        }
    }
}
