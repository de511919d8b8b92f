//! A request that waits in the keeper's line, because its host has refused others like it.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use super::keeper_client::KeeperClient;
use crate::base::{console, deadline};
use crate::persist::wire::{Forecast, KEEPER_TIMEOUT, Reader, Writer};
use crate::trace::trace2;

/// What is left of `http.deadline` for the request itself.
const TIME_TO_ASK: Duration = Duration::from_secs(1);

/// Dropping it leaves the line.
pub struct HeldBack {
    pub(super) keeper: Rc<KeeperClient>,
    pub(super) forecast: Forecast,
    pub(super) socket: (Reader, Writer),
}

impl HeldBack {
    /// Returns when the request's turn has come, or it may wait no longer. No command is to fail without a request of
    /// its own, so a cool-down that is too long is not waited for at all.
    pub async fn wait(mut self) {
        let (Forecast { cool_down, wait }, started) = (self.forecast, Instant::now());
        let longest = self.keeper.longest_wait.min(deadline::time_left().saturating_sub(TIME_TO_ASK));
        if cool_down > longest {
            return;
        }
        let key = if cool_down.is_zero() { "http/persist-pace-ms" } else { "http/persist-cool-down-ms" };
        trace2::data(key, wait.as_millis());
        if !cool_down.is_zero() && wait >= Duration::from_secs(1) {
            let seconds = wait.min(longest).as_secs_f64().round();
            console::warning(format_args!(
                "the server has told another git to wait; waiting {seconds} seconds"
            ));
        }
        // The keeper's end says nothing of the server.
        if let Ok(None) = timeout(longest, self.keeper.hear(&mut self.socket.0, KEEPER_TIMEOUT)).await {
            sleep_until(started + wait.min(longest)).await;
        }
    }
}
