//! Notices a connection that was fast and has fallen to a crawl, as one does that is throttled or has a bad route.

use std::cell::RefCell;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::base::progress::size;
use crate::fault::{Connection, Fault, HttpResult};

/// A connection's best speed is taken over this many bytes, by the clock, since a buffer gives less in no time at all.
const STRETCH: u64 = 64 << 10;
/// Up to here, a reply may be only the progress lines of a server that is making its pack.
const SURELY_PACK: u64 = 32 << 10;
/// In bytes a second. Less is a server that pauses and sends signs of life, and more is not worth a new request.
const CRAWL: std::ops::Range<f64> = 100.0..32_768.0;
/// A crawl is also this many times slower than the connection's best.
const FALL: f64 = 16.0;
/// One slow window may be one pause.
const SLOW_WINDOWS: u32 = 2;
/// A move has paid if the speed since then, with all its costs, is this many times that of the crawl.
const GAIN: f64 = 8.0;

/// Follows the replies of one run, one at a time.
pub struct Pace {
    window: Duration,
    state: RefCell<State>,
    fall: Notify,
}

#[derive(Default)]
struct State {
    /// In bytes a second, since the last move.
    best: f64,
    last_move: Option<Move>,
    reply: Reply,
}

struct Move {
    at: Instant,
    crawl: f64,
    bytes_since: u64,
}

#[derive(Default)]
struct Reply {
    bytes: u64,
    /// When the stretch and the window began, and at which byte. A window counts only time spent waiting for the
    /// server, so that a slow git does not look like a slow link.
    stretch: Option<(Instant, u64)>,
    window: (Duration, u64),
    /// That of the last window.
    speed: f64,
    slow_windows: u32,
    is_dropped: bool,
}

impl Pace {
    /// A fall is noticed within about `time`.
    pub(super) fn new(time: Duration) -> Self {
        Self { window: time / (SLOW_WINDOWS + 1), state: RefCell::default(), fall: Notify::new() }
    }

    /// Waits until the reply crawls, and a new connection may do better.
    pub async fn fall(&self) {
        self.fall.notified().await;
    }

    /// Has the reply end with [`Connection::Slowed`], in place of its next piece.
    pub fn drop_reply(&self) {
        let mut state = self.state.borrow_mut();
        state.last_move = Some(Move { at: Instant::now(), crawl: state.reply.speed, bytes_since: 0 });
        (state.best, state.reply.is_dropped) = (0.0, true);
    }

    pub(super) fn begin_reply(&self) {
        self.state.borrow_mut().reply = Reply::default();
    }

    pub(super) fn check(&self) -> HttpResult<()> {
        let reply = &self.state.borrow().reply;
        if !reply.is_dropped {
            return Ok(());
        }
        Err(Fault::new(
            Connection::Slowed,
            format!("the connection slowed to {}/s", size(reply.speed as u64)),
        ))
    }

    /// Call it for each piece of the reply, with all the time that was `waited` for that reply so far.
    pub(super) fn note_bytes(&self, count: u64, waited: Duration) {
        let State { best, last_move, reply } = &mut *self.state.borrow_mut();
        reply.bytes += count;
        if let Some(last_move) = last_move {
            last_move.bytes_since += count;
        }
        let (began, start) = *reply.stretch.get_or_insert_with(|| (Instant::now(), reply.bytes));
        if reply.bytes - start >= STRETCH {
            *best = best.max(speed(reply.bytes - start, began.elapsed()));
            reply.stretch = Some((Instant::now(), reply.bytes));
        }

        let (began, start) = reply.window;
        if waited - began < self.window {
            return;
        }
        reply.window = (waited, reply.bytes);
        reply.speed = speed(reply.bytes - start, waited - began);
        let is_crawl =
            reply.bytes > SURELY_PACK && CRAWL.contains(&reply.speed) && reply.speed * FALL < *best;
        reply.slow_windows = if is_crawl { reply.slow_windows + 1 } else { 0 };
        if reply.slow_windows >= SLOW_WINDOWS && last_move.as_ref().is_none_or(Move::has_paid) {
            self.fall.notify_waiters();
        }
    }
}

impl Move {
    fn has_paid(&self) -> bool {
        speed(self.bytes_since, self.at.elapsed()) > self.crawl * GAIN
    }
}

fn speed(bytes: u64, time: Duration) -> f64 {
    bytes as f64 / time.as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// So many pieces, of so many bytes, each after so many milliseconds.
    type Phase = (u32, u64, u64);

    const FAST: Phase = (100, 16_384, 10);
    const BURST: Phase = (6, 16_384, 10);
    const SLOW: Phase = (900, 3000, 1000);
    const SLOW_IN_TLS_RECORDS: Phase = (90, 16_384, 5460);

    fn pace() -> Pace {
        Pace::new(Duration::from_secs(15))
    }

    /// After how many seconds the reply was dropped, if it was.
    async fn dropped_after(pace: &Pace, phases: &[Phase]) -> Option<u64> {
        let started = Instant::now();
        pace.begin_reply();
        let read = async {
            for &(pieces, bytes, pause) in phases {
                for _ in 0..pieces {
                    tokio::time::sleep(Duration::from_millis(pause)).await;
                    pace.note_bytes(bytes, started.elapsed());
                }
            }
        };
        tokio::select! {
            () = read => return None,
            () = pace.fall() => pace.drop_reply(),
        }
        assert!(pace.check().is_err());
        Some(started.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_fall_to_a_crawl_drops_a_reply() {
        for (phases, expected) in [
            (&[FAST, SLOW][..], Some(15)),
            (&[FAST, SLOW_IN_TLS_RECORDS], Some(17)),
            (&[SLOW], None),
            (&[FAST, (900, 40_000, 1000)], None),
            (&[FAST, (1, 16_384, 100_000), FAST, FAST], None),
            (&[FAST, (20, 5, 5000), FAST], None),
        ] {
            assert_eq!(dropped_after(&pace(), phases).await, expected, "{phases:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_is_remembered_as_fast_but_progress_lines_are_no_crawl() {
        let pace = pace();
        assert_eq!(dropped_after(&pace, &[FAST]).await, None);
        assert_eq!(dropped_after(&pace, &[(100, 200, 1000), FAST]).await, None);
        assert_eq!(dropped_after(&pace, &[SLOW]).await, Some(20));
    }

    #[tokio::test(start_paused = true)]
    async fn moves_go_on_only_while_they_pay() {
        for (next, is_dropped) in [(&[FAST, SLOW][..], true), (&[SLOW], false), (&[BURST, SLOW], false)] {
            let pace = pace();
            assert!(dropped_after(&pace, &[BURST, SLOW]).await.is_some());
            assert_eq!(dropped_after(&pace, next).await.is_some(), is_dropped, "{next:?}");
        }
    }
}
