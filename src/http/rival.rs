//! Tells a dead connection from a slow server, by asking again on a new connection while the first request lives on.

use std::cell::Cell;
use std::future::pending;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout_at};

/// Rings when a request that has its connection has met nothing but silence for `after`.
#[derive(Clone)]
pub struct Alarm {
    pub after: Duration,
    bell: Rc<Notify>,
}

/// The races of one run.
pub struct Rivalry {
    /// Doubles whenever the server turns out to have been merely slow, since a rival doubles its work.
    silence: Cell<Duration>,
}

impl Alarm {
    pub fn ring(self) {
        self.bell.notify_one();
    }
}

impl Rivalry {
    pub fn new(silence: Duration) -> Self {
        Self { silence: Cell::new(silence) }
    }

    /// Awaits `first`, whatever comes of that. Once it has rung its alarm, a `rival` that gives an answer sooner wins.
    /// There are two rivals at most, one after the other.
    pub async fn race<T>(
        &self,
        first: impl AsyncFnOnce(Alarm) -> T,
        rival: impl AsyncFn() -> Option<T>,
    ) -> T {
        let alarm = Alarm { after: self.silence.get(), bell: Rc::default() };
        let has_rung = Cell::new(false);
        let rivals = async {
            alarm.bell.notified().await;
            has_rung.set(true);
            let deadline = Instant::now() + alarm.after * 2;
            if let Ok(Some(answer)) = timeout_at(deadline, rival()).await {
                return answer;
            }
            sleep_until(deadline).await;
            match rival().await {
                Some(answer) => answer,
                None => pending().await,
            }
        };
        tokio::select! {
            biased;
            outcome = first(alarm.clone()) => {
                if has_rung.get() {
                    self.silence.set(alarm.after * 2);
                }
                outcome
            }
            answer = rivals => answer,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEVER: u64 = 9999;

    /// The winner, when it won, and how many rivals began. A rival takes the seconds given, or fails at once.
    async fn race(rivalry: &Rivalry, first: u64, rivals: &[Option<u64>]) -> (&'static str, u64, usize) {
        let (started, begun) = (Instant::now(), Cell::new(0));
        let first = async |alarm: Alarm| {
            let end = started + Duration::from_secs(first);
            if timeout_at(started + alarm.after, sleep_until(end)).await.is_err() {
                alarm.ring();
            }
            sleep_until(end).await;
            "first"
        };
        let rival = async || {
            tokio::time::sleep(Duration::from_secs(rivals[begun.replace(begun.get() + 1)]?)).await;
            Some("rival")
        };
        (rivalry.race(first, rival).await, started.elapsed().as_secs(), begun.get())
    }

    #[tokio::test(start_paused = true)]
    async fn whichever_answers_first_wins_and_a_rivals_failure_ends_nothing() {
        for (first, rivals, expected) in [
            (14, &[][..], ("first", 14, 0)),
            (NEVER, &[Some(1)], ("rival", 16, 1)),
            (NEVER, &[Some(NEVER), Some(1)], ("rival", 46, 2)),
            (NEVER, &[Some(100), Some(100)], ("rival", 145, 2)),
            (500, &[Some(500), Some(500)], ("first", 500, 2)),
            (500, &[None, None], ("first", 500, 2)),
        ] {
            assert_eq!(race(&Rivalry::new(Duration::from_secs(15)), first, rivals).await, expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_was_slow_gets_longer_the_next_time() {
        let rivalry = Rivalry::new(Duration::from_secs(15));
        assert_eq!(race(&rivalry, 20, &[Some(20)]).await, ("first", 20, 1));
        assert_eq!(race(&rivalry, 20, &[]).await, ("first", 20, 0));
    }
}
