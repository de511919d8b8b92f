//! Adds up the time in which at least one of several things was going on.

use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use super::sync::lock;

pub struct Stopwatch(Mutex<State>);

struct State {
    laps: usize,
    since: Option<Instant>,
    before: Duration,
}

struct Lap<'a>(&'a Stopwatch);

impl Stopwatch {
    pub const fn new() -> Self {
        Self(Mutex::new(State { laps: 0, since: None, before: Duration::ZERO }))
    }

    /// Runs until `work` ends or is dropped. Work that overlaps counts once.
    pub async fn time<T>(&self, work: impl Future<Output = T>) -> T {
        let _lap = Lap::start(self);
        work.await
    }

    /// So far, even while it runs.
    pub fn total(&self) -> Duration {
        let state = lock(&self.0);
        state.before + state.since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl<'a> Lap<'a> {
    fn start(stopwatch: &'a Stopwatch) -> Self {
        let mut state = lock(&stopwatch.0);
        state.laps += 1;
        state.since.get_or_insert_with(Instant::now);
        Self(stopwatch)
    }
}

impl Drop for Lap<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.0.0);
        state.laps -= 1;
        if state.laps == 0
            && let Some(since) = state.since.take()
        {
            state.before += since.elapsed();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn overlapping_work_counts_once_and_the_time_between_not_at_all() {
        let (stopwatch, sleep) =
            (Stopwatch::new(), |seconds| tokio::time::sleep(Duration::from_secs(seconds)));
        tokio::join!(stopwatch.time(sleep(2)), stopwatch.time(sleep(3)));
        sleep(10).await;
        let _ = tokio::time::timeout(Duration::from_secs(1), stopwatch.time(sleep(99))).await;
        sleep(10).await;
        assert_eq!(stopwatch.total().as_secs(), 4);
    }
}
