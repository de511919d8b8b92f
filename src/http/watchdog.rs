//! Notices a transfer that has stalled. Only time spent waiting for the server counts, so a slow
//! git on the other side of the pipe never trips it.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::request::Purpose;
use super::rival::Alarm;
use crate::fault::{Connection, Fault, HttpResult};
use crate::settings::network::LowSpeed;
use crate::transport::Upload;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(120);
/// A loaded cache may think for minutes before its first byte, and asking again joins the queue
/// anew. A server may also be silent all through its hooks.
const WORK_TIMEOUT: Duration = Duration::from_secs(600);
const MID_REPLY_TIMEOUT: Duration = Duration::from_secs(120);
const SPEED_SECONDS: usize = 5;
const CHECK_EVERY: Duration = Duration::from_millis(250);

/// What counts as a stall in one try.
#[derive(Clone, Copy)]
pub enum Timeouts {
    Endless,
    /// Before the first byte of the reply's body, and after it.
    Silence {
        at_first: Duration,
        later: Duration,
    },
    /// `http.lowSpeedLimit` and `http.lowSpeedTime`.
    LowSpeed(LowSpeed),
}

impl Timeouts {
    /// The user's `low_speed` comes first. Without it there is a limit only with retries on, which each of the
    /// request's `stalls` so far doubles, five times at most.
    pub fn choose(low_speed: Option<LowSpeed>, retries_on: bool, purpose: Purpose, stalls: u32) -> Self {
        let later = if purpose == Purpose::Write { WORK_TIMEOUT } else { MID_REPLY_TIMEOUT };
        let factor = 1 << stalls.min(5);
        match low_speed {
            Some(low_speed) => Self::LowSpeed(low_speed),
            None if retries_on => Self::Silence { at_first: WORK_TIMEOUT * factor, later: later * factor },
            None => Self::Endless,
        }
    }
}

/// Watches one try, from its connecting to the end of its reply.
pub struct Watchdog {
    timeouts: Timeouts,
    upload: Option<Arc<Upload>>,
    uploaded: u64,
    has_reply_begun: bool,
    /// Time spent waiting for the server, and bytes moved, since the request went out.
    now: Sample,
    /// Where `now` stood at each of the last few seconds.
    samples: VecDeque<Sample>,
    /// When bytes last moved or, under a speed limit, when the speed was last enough.
    last_good: Duration,
    /// When bytes last moved, whatever the timeouts.
    last_moved: Duration,
    alarm: Option<Alarm>,
}

#[derive(Clone, Copy, Default)]
struct Sample {
    time: Duration,
    bytes: u64,
}

impl Watchdog {
    /// What goes out of `upload` counts as progress, and time that it waits for its source does not count.
    pub fn new(timeouts: Timeouts, upload: Option<Arc<Upload>>) -> Self {
        Self {
            timeouts,
            upload,
            uploaded: 0,
            has_reply_begun: false,
            now: Sample::default(),
            samples: VecDeque::from([Sample::default()]),
            last_good: Duration::ZERO,
            last_moved: Duration::ZERO,
            alarm: None,
        }
    }

    /// Silence is counted for `alarm` as for a stall.
    pub fn with_alarm(self, alarm: Option<Alarm>) -> Self {
        Self { alarm, ..self }
    }

    /// The time that this try has spent waiting for the server.
    pub fn waited(&self) -> Duration {
        self.now.time
    }

    /// Call it for each piece of the reply's body, with its size before decoding.
    pub fn note_bytes(&mut self, count: u64) {
        self.has_reply_begun |= count > 0;
        self.credit(count);
    }

    fn credit(&mut self, count: u64) {
        self.now.bytes += count;
        if count > 0 {
            self.last_moved = self.now.time;
        }
        if count > 0 && matches!(self.timeouts, Timeouts::Silence { .. }) {
            self.last_good = self.now.time;
        }
    }

    /// Awaits a connection. As in curl, a slow one is not a slow transfer.
    pub async fn guard_connecting<T>(
        &self,
        connecting: impl Future<Output = HttpResult<T>>,
    ) -> HttpResult<T> {
        if !matches!(self.timeouts, Timeouts::Silence { .. }) {
            return connecting.await;
        }
        timeout(CONNECT_TIMEOUT, connecting)
            .await
            .unwrap_or_else(|_| Err(self.stalled("connecting", CONNECT_TIMEOUT)))
    }

    /// Awaits `step`, or drops it at a stall; `phase` completes "while ..." in the error.
    pub async fn guard<T>(&mut self, phase: &str, step: impl Future<Output = T>) -> HttpResult<T> {
        let window = match self.timeouts {
            Timeouts::Endless => return Ok(step.await),
            Timeouts::Silence { later, .. } if self.has_reply_begun => later,
            Timeouts::Silence { at_first, .. } => at_first,
            Timeouts::LowSpeed(rule) => rule.time,
        };
        let mut step = pin!(step);
        loop {
            let is_starved = self.count_upload();
            if self.is_fast_enough() || is_starved {
                self.last_good = self.now.time;
            }
            if let Some(alarm) = self.alarm.take_if(|alarm| self.now.time - self.last_moved >= alarm.after) {
                alarm.ring();
            }
            let slice = window.saturating_sub(self.now.time - self.last_good).min(CHECK_EVERY);
            if slice.is_zero() {
                return Err(self.stalled(phase, window));
            }

            let started = Instant::now();
            let outcome = timeout(slice, &mut step).await;
            // A prompt or a full pipe can hold the whole thread, which is not the server's doing.
            self.now.time += started.elapsed().min(slice);
            if let Ok(value) = outcome {
                return Ok(value);
            }
        }
    }

    /// As in curl, the speed is the average of the last five seconds or so.
    fn is_fast_enough(&mut self) -> bool {
        let Timeouts::LowSpeed(rule) = self.timeouts else {
            return false;
        };
        if self.samples.back().is_some_and(|newest| self.now.time - newest.time >= Duration::from_secs(1)) {
            self.samples.push_back(self.now);
            if self.samples.len() > SPEED_SECONDS + 1 {
                self.samples.pop_front();
            }
        }
        let oldest = self.samples.front().copied().unwrap_or_default();
        let needed = rule.bytes_per_second as f64 * (self.now.time - oldest.time).as_secs_f64();
        (self.now.bytes - oldest.bytes) as f64 >= needed
    }

    /// Credits what has gone out, and says whether the upload is waiting for git.
    fn count_upload(&mut self) -> bool {
        let Some((sent, is_starved)) =
            self.upload.as_ref().map(|upload| (upload.sent(), upload.is_starved()))
        else {
            return false;
        };
        self.credit(sent.saturating_sub(self.uploaded));
        self.uploaded = sent;
        is_starved
    }

    fn stalled(&self, phase: &str, window: Duration) -> Fault {
        let seconds = window.as_secs();
        let message = match self.timeouts {
            Timeouts::LowSpeed(LowSpeed { bytes_per_second, .. }) => format!(
                "Operation too slow. Less than {bytes_per_second} bytes/sec transferred \
                 the last {seconds} seconds while {phase}"
            ),
            _ => format!("the server was silent for {seconds} seconds while {phase}"),
        };
        Fault::new(Connection::Stall, message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sleep(seconds: u64) -> tokio::time::Sleep {
        tokio::time::sleep(Duration::from_secs(seconds))
    }

    #[tokio::test(start_paused = true)]
    async fn silence_ends_a_read_after_ten_minutes_or_after_two_inside_a_reply() {
        for (stalls, bytes, seconds) in [(0, 0, 600), (1, 0, 1200), (0, 1, 120), (1, 1, 240), (2, 1, 480)] {
            let mut watchdog = Watchdog::new(Timeouts::choose(None, true, Purpose::Read, stalls), None);
            watchdog.note_bytes(bytes);
            let started = Instant::now();
            let error = watchdog.guard("testing", sleep(9999)).await.unwrap_err();
            assert_eq!((error.cause(), started.elapsed().as_secs()), (Connection::Stall.into(), seconds));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn total_time_is_unlimited_and_retries_off_means_no_limit() {
        let mut watchdog = Watchdog::new(Timeouts::choose(None, true, Purpose::Read, 0), None);
        for _ in 0..100 {
            watchdog.guard("testing", sleep(119)).await.unwrap();
            watchdog.note_bytes(1);
        }
        let mut watchdog = Watchdog::new(Timeouts::choose(None, false, Purpose::Read, 0), None);
        assert!(watchdog.guard("testing", sleep(99_999)).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_counts_for_five_seconds_and_a_slow_connect_not_at_all() {
        let rule = LowSpeed { bytes_per_second: 100, time: Duration::from_secs(30) };
        let mut watchdog = Watchdog::new(Timeouts::choose(Some(rule), true, Purpose::Read, 0), None);
        watchdog
            .guard_connecting(async {
                sleep(200).await;
                HttpResult::Ok(())
            })
            .await
            .unwrap();
        // Far under the limit on average, but over it now and then.
        for _ in 0..9 {
            watchdog.guard("testing", sleep(25)).await.unwrap();
            watchdog.note_bytes(700);
        }
        let started = Instant::now();
        watchdog.guard("testing", sleep(99)).await.unwrap_err();
        assert!((34..=36).contains(&started.elapsed().as_secs()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickle_under_the_low_speed_limit_is_a_stall() {
        let rule = LowSpeed { bytes_per_second: 100, time: Duration::from_secs(5) };
        let mut watchdog = Watchdog::new(Timeouts::choose(Some(rule), true, Purpose::Read, 0), None);
        for _ in 0..2 {
            watchdog.guard("testing", sleep(2)).await.unwrap();
            watchdog.note_bytes(100);
        }
        assert!(watchdog.guard("testing", sleep(2)).await.is_err());
    }
}
