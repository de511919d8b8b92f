//! The lines in which a request may have to wait before it goes: the user's quota, and then the keeper's.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::quota::{Quota, Slot};
use crate::base::error::Result;
use crate::base::stopwatch::Stopwatch;
use crate::base::tally;
use crate::base::url::Url;
use crate::persist::wire::Heeds;
use crate::settings::QuotaSettings;

pub struct Admission {
    quota: Quota,
    /// For a request that has not been held back yet.
    pub(super) heeds: Heeds,
    in_line: Stopwatch,
}

impl Admission {
    pub(super) fn new(settings: &QuotaSettings) -> Self {
        let heeds = if settings.interval.is_some() { Heeds::CoolDown } else { Heeds::CoolDownAndPace };
        Self { quota: Quota::new(settings.clone()), heeds, in_line: Stopwatch::new() }
    }

    /// See [`Quota::admit`].
    pub(super) async fn admit(&self, url: &Url) -> Result<Option<Slot>> {
        self.wait_in_line(self.quota.admit(&url.origin().endpoint)).await
    }

    pub(super) async fn wait_in_line<T>(&self, turn: impl Future<Output = T>) -> T {
        tally::waiting(self.in_line.time(turn)).await
    }

    /// `None` if `work` takes longer than `limit`. Time in line does not count, since it says nothing of the server.
    pub async fn timeout<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (started, before, mut work) = (Instant::now(), self.in_line.total(), pin!(work));
        loop {
            let left = (limit + (self.in_line.total() - before)).checked_sub(started.elapsed())?;
            if let Ok(value) = timeout(left.max(Duration::from_millis(50)), &mut work).await {
                return Some(value);
            }
        }
    }
}
