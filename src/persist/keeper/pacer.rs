//! When one caller's next request may go, from what its host has said so far. It does no I/O.
//!
//! The pace is learnt as TCP learns its window: a refusal halves it, and each success raises it a little.

use std::time::{Duration, SystemTime};

/// Commands that were held back go on one by one, or they would trip the limit again together.
const FIRST_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_INTERVAL: Duration = Duration::from_secs(10);
/// A pace that has grown past this is dropped.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(5);
/// What a success leaves of the interval. It takes 69 to undo one refusal.
const EASING: f64 = 0.99;
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);
/// A quota has mostly been renewed after this long without a request.
const FORGET_AFTER: Duration = Duration::from_secs(60);

/// Times are the wall clock's, which goes on while the machine is suspended.
#[derive(Clone, Copy)]
pub struct Pacer {
    /// Of the latest refusal.
    refused_at: SystemTime,
    /// The end of the cool-down.
    until: SystemTime,
    interval: Duration,
    slowed_at: SystemTime,
    has_succeeded_since: bool,
    last_turn: SystemTime,
}

impl Pacer {
    /// For a caller that has been refused for the first time.
    pub fn new(now: SystemTime) -> Self {
        Self {
            refused_at: now,
            until: now,
            interval: FIRST_INTERVAL,
            slowed_at: now,
            has_succeeded_since: false,
            last_turn: now,
        }
    }

    /// Has requests wait for `time`, or a day at most. It never shortens a cool-down.
    pub fn hold_back(&mut self, time: Duration, now: SystemTime) {
        self.refused_at = now;
        self.until = self.until.max(now + time.min(LONGEST_PAUSE));
    }

    /// Only a request that went at the present pace speaks against it, and only if others have got through at that
    /// pace. A host that refuses everything says nothing of any.
    pub fn note_refusal(&mut self, sent_at: SystemTime, now: SystemTime) {
        self.refused_at = now;
        if sent_at > self.slowed_at && self.has_succeeded_since {
            self.interval = (self.interval * 2).min(LONGEST_INTERVAL);
            (self.slowed_at, self.has_succeeded_since) = (now, false);
        }
    }

    /// Lifts the cool-down if the request was sent after the refusal. An earlier one shows nothing.
    pub fn note_success(&mut self, sent_at: SystemTime) {
        if sent_at > self.refused_at {
            self.until = self.until.min(sent_at);
        }
        if sent_at > self.slowed_at {
            (self.interval, self.has_succeeded_since) = (self.interval.mul_f64(EASING), true);
        }
    }

    pub fn note_turn(&mut self, now: SystemTime) {
        self.last_turn = now;
    }

    /// What is left of the cool-down.
    pub fn cool_down(&self, now: SystemTime) -> Duration {
        self.until.duration_since(now).unwrap_or_default()
    }

    /// For a request that has so many `ahead` of it.
    pub fn wait(&self, ahead: u32, now: SystemTime) -> Duration {
        let since_last = now.duration_since(self.last_turn).unwrap_or(Duration::MAX);
        self.cool_down(now).max(self.interval.saturating_sub(since_last)) + self.interval * ahead
    }

    /// Whether it has nothing more to say.
    pub fn is_over(&self, now: SystemTime) -> bool {
        let is_unused = self.until.max(self.last_turn) + FORGET_AFTER < now;
        self.until <= now && (is_unused || self.interval < SHORTEST_INTERVAL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(millis)
    }

    #[test]
    fn only_a_later_request_lifts_a_cool_down_and_the_spacing_stays() {
        let mut pacer = Pacer::new(at(1000));
        pacer.hold_back(Duration::from_secs(10), at(1000));
        pacer.hold_back(Duration::from_secs(1), at(1000));
        pacer.note_success(at(999));
        assert_eq!([0, 50].map(|ahead| pacer.wait(ahead, at(1000)).as_secs()), [10, 15]);
        pacer.note_success(at(1001));
        assert_eq!([0, 2].map(|ahead| pacer.wait(ahead, at(2000)).as_millis()), [0, 198]);
    }

    #[test]
    fn a_crowd_that_is_refused_at_once_and_a_lasting_refusal_slow_nothing_down() {
        let mut pacer = Pacer::new(at(1000));
        pacer.note_success(at(990));
        (0..50).for_each(|number| pacer.note_refusal(at(990 + number * 5), at(1000 + number * 5)));
        assert_eq!(pacer.interval, FIRST_INTERVAL);
    }

    #[test]
    fn a_pace_is_forgotten_after_a_quiet_minute_or_enough_successes() {
        let mut pacer = Pacer::new(at(1000));
        assert_eq!([60_000, 62_000].map(|now| pacer.is_over(at(now))), [false, true]);
        (0..300).for_each(|_| pacer.note_success(at(1001)));
        assert!(pacer.is_over(at(1002)));
    }

    /// Against a bucket of tokens, as nginx has one.
    #[test]
    fn it_finds_a_hosts_rate_with_few_refusals() {
        for (rate, burst) in [(0.5, 1.0), (5.0, 1.0), (5.0, 6.0), (40.0, 20.0)] {
            let (mut now, mut tokens, mut refusals) = (at(1000), 0.0_f64, 0);
            let mut pacer = Pacer::new(now);
            for _ in 0..1000 {
                let wait = pacer.wait(0, now);
                now += wait;
                pacer.note_turn(now);
                tokens = (tokens + rate * wait.as_secs_f64()).min(burst);
                if tokens >= 1.0 {
                    tokens -= 1.0;
                    pacer.note_success(now);
                } else {
                    refusals += 1;
                    pacer.note_refusal(now, now);
                }
            }
            let allowed = f64::from(1000 - refusals) / rate;
            let time = now.duration_since(at(1000)).unwrap().as_secs_f64() / allowed;
            assert!(refusals <= 60 && time < 1.5, "{refusals} refusals and {time} of the time at {rate}");
        }
    }
}
