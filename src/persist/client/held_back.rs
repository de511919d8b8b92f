//! A request that waits in the keeper's line, because its host has refused others like it.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use super::keeper_client::KeeperClient;
use crate::base::{console, deadline};
use crate::persist::wire::{Forecast, Frame, FromKeeper, KEEPER_TIMEOUT, Reader, Writer};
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
        let longest = self.keeper.longest_wait.min(deadline::time_left().saturating_sub(TIME_TO_ASK));
        let (started, mut is_explained) = (Instant::now(), false);
        loop {
            let (Forecast { cool_down, wait }, told_at) = (self.forecast, Instant::now());
            let left = longest.saturating_sub(started.elapsed());
            if cool_down > left {
                return;
            }
            let key = if cool_down.is_zero() { "http/persist-pace-ms" } else { "http/persist-cool-down-ms" };
            trace2::data(key, wait.as_millis());
            if !cool_down.is_zero() && wait >= Duration::from_secs(1) && !is_explained {
                is_explained = true;
                let seconds = wait.min(left).as_secs_f64().round();
                console::warning(format_args!(
                    "the server has told another git to wait; waiting {seconds} seconds"
                ));
            }
            match timeout(left, self.keeper.hear(&mut self.socket.0, KEEPER_TIMEOUT)).await {
                Ok(Some(Frame::Message(FromKeeper::Wait(later)))) => self.forecast = later,
                // The keeper's end says nothing of the server.
                Ok(None) => return sleep_until(told_at + wait.min(left)).await,
                _ => return,
            }
        }
    }
}
