//! The one retry budget: whether a failure gets another try, after how long, and what is said.

use std::fmt::Display;
use std::time::{Duration, Instant};

use super::cause::{Connection, Reply};
use super::error::{Fault, HttpResult};
use crate::base::url::Url;
use crate::base::{console, deadline, tally};
use crate::settings::RetrySettings;
use crate::trace::trace2;

const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
/// Quotas are mostly for a minute, and five waits that double from this outlast one whatever their jitter.
const FIRST_BACK_OFF_IF_BUSY: Duration = Duration::from_secs(4);
/// What a try that is put off must have left of `http.deadline`.
const TIME_TO_TRY: Duration = Duration::from_secs(1);

/// The history of one request, carried through every layer that may repeat it.
pub struct Attempts {
    started: Instant,
    /// These count from the last real progress.
    retries: u32,
    /// Those of the retries for which the server has named a wait.
    named_waits: u32,
    /// Those of the retries that were left out, while another command tried the host.
    skipped: u32,
    free_tries: u32,
    stalls: u32,
    has_dropped_reply: bool,
    is_exhausted: bool,
    /// How many more faults that the request's size may explain it takes for the sender to try less.
    strikes_left: Option<u32>,
}

#[derive(Debug, PartialEq)]
enum Delay {
    Requested(Duration),
    Configured(Duration),
    BackOff(Duration),
}

impl Attempts {
    /// Starts the clock for the "gave up after" hint.
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            retries: 0,
            named_waits: 0,
            skipped: 0,
            free_tries: 0,
            stalls: 0,
            has_dropped_reply: false,
            is_exhausted: false,
            strikes_left: None,
        }
    }

    /// Attempts that end at the `count`th fault that the request's size may explain, whatever retries are left.
    pub fn with_strikes(count: u32) -> Self {
        Self { strikes_left: Some(count), ..Self::new() }
    }

    /// For a request that has failed `count` times already, in ways that its size may explain.
    pub fn after_failures(count: u32) -> Self {
        Self { retries: count, ..Self::new() }
    }

    /// Real progress restores the whole budget. It also lifts the limit of [`Self::with_strikes`].
    pub fn note_progress(&mut self) {
        *self = Self { started: self.started, ..Self::new() };
    }

    /// Call it for each fault that is to get another try, so that stalls are counted.
    pub fn note_fault(&mut self, fault: &Fault) {
        self.stalls += u32::from(fault.is(Connection::Stall));
        self.has_dropped_reply |= fault.is(Connection::Slowed);
    }

    /// Whether a slow reply was dropped, and there has been no progress since. The next must then be read to its end,
    /// or an object that outlasts each connection's fast start would never arrive.
    pub fn has_dropped_reply(&self) -> bool {
        self.has_dropped_reply
    }

    /// How many there have been since the last progress. Each lengthens the next try's timeouts.
    pub fn stalls(&self) -> u32 {
        self.stalls
    }

    /// How often the request has gone again without spending a retry, since the last progress.
    pub fn free_tries(&self) -> u32 {
        self.free_tries
    }

    /// A host that hangs up on a large request looks like a stale connection. That is a strike, but never the last.
    pub fn use_free_try(&mut self, fault: &Fault) {
        self.free_tries += 1;
        if fault.excess().is_some() {
            self.strikes_left = self.strikes_left.map(|left| left.saturating_sub(1).max(1));
        }
    }

    /// Whether a retry has been spent since the last progress.
    pub fn has_retried(&self) -> bool {
        self.retries > 0
    }

    /// Whether the last fault was final because every retry had been spent.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    /// Spends a retry on a transient fault and says how long to wait first, or hands the fault back.
    /// It prints the warning, which names `repository`, or why the wait is too long. The waiting is left to the caller.
    pub fn spend(
        &mut self,
        settings: &RetrySettings,
        fault: Fault,
        repository: &Url,
    ) -> HttpResult<Duration> {
        let keys = TraceKeys { is_429: fault.is(Reply::Status(429)) };
        keys.of_429("retry-after", fault.retry_after.map_or(-1, |delay| i128::from(delay.as_secs())));
        if !settings.is_on() {
            return Err(fault.with_retry_hint());
        }
        if let Some(strikes_left) = self.strikes_left.as_mut().filter(|_| fault.excess().is_some()) {
            *strikes_left = strikes_left.saturating_sub(1);
            if *strikes_left == 0 {
                return Err(fault);
            }
        }
        if self.retries >= settings.max_retries {
            keys.error("retries-exhausted");
            self.is_exhausted = true;
            let tries = u64::from(self.retries - self.skipped) + 1;
            let seconds = self.started.elapsed().as_secs();
            return Err(fault.hint(format!(
                "gave up after {tries} tries and {seconds} seconds; a higher http.maxRetries keeps trying"
            )));
        }

        let delay = self.delay(settings, &fault, fastrand::f64());
        let (wait, source) = match delay {
            Delay::Requested(wait) => {
                keys.of_429("requested-delay", fault.retry_after.unwrap_or(wait).as_secs());
                (wait, "server-header")
            }
            Delay::Configured(wait) => (wait, "config-default"),
            Delay::BackOff(wait) => (wait, "backoff"),
        };
        if wait > settings.max_wait {
            let complaint = if matches!(delay, Delay::Requested(_)) {
                keys.error("exceeds-max-retry-time");
                "response requested a delay greater than"
            } else {
                keys.error("config-exceeds-max-retry-time");
                "configured http.retryAfter exceeds"
            };
            let (asked, most) = (wait.as_secs(), settings.max_wait.as_secs());
            console::labelled(
                "error",
                format_args!("{complaint} http.maxRetryTime ({asked} > {most} seconds)"),
            );
            return Err(fault);
        }

        if let Err(deadline) = deadline::check_wait(wait, "for another try") {
            keys.error("exceeds-deadline");
            return Err(fault.cut_short_by(&deadline));
        }

        self.retries += 1;
        tally::update(|tally| tally.retries += 1);
        self.named_waits += u32::from(fault.retry_after.is_some());
        trace2::data("http/retry-cause", fault.summary());
        keys.of_retry("retry-attempt", self.retries);
        keys.of_retry("retry-source", source);
        trace2::data("http/retry-sleep-seconds", wait.as_secs_f64().ceil());
        console::warning(format_args!(
            "{}, waiting {} seconds before retry {} of {} for '{repository}'",
            if keys.is_429 { "rate limited".to_owned() } else { fault.summary() },
            (wait.as_secs_f64() * 10.0).round() / 10.0,
            self.retries,
            settings.max_retries,
        ));
        Ok(wait)
    }

    /// Leaves out the try that is due, as if it had met `fault` again, and says how long to wait for the next.
    /// `None` if there would be no next, so that this one must be made.
    pub fn skip(&mut self, settings: &RetrySettings, fault: &Fault) -> Option<Duration> {
        let (Delay::Requested(wait) | Delay::Configured(wait) | Delay::BackOff(wait)) =
            self.delay(settings, fault, fastrand::f64());
        let has_next = self.retries < settings.max_retries && wait + TIME_TO_TRY < deadline::time_left();
        (has_next && !wait.is_zero()).then(|| {
            (self.retries, self.skipped) = (self.retries + 1, self.skipped + 1);
            wait
        })
    }

    /// Gives back the last `count` retries that were skipped.
    pub fn refund(&mut self, count: u32) {
        (self.retries, self.skipped) = (self.retries - count, self.skipped - count);
    }

    /// `chance`, from 0 to 1, spreads a back-off over its upper half, so that a fleet drifts apart.
    fn delay(&self, settings: &RetrySettings, fault: &Fault, chance: f64) -> Delay {
        let first = if fault.is_busy() { FIRST_BACK_OFF_IF_BUSY } else { FIRST_BACK_OFF };
        let back_off = |first: Duration, doublings: u32, most: Duration| {
            let ceiling = (first * (1 << doublings.min(31))).min(most);
            ceiling.mul_f64((1.0 + chance) / 2.0).min(ceiling)
        };
        match (fault.retry_after, settings.retry_after) {
            // "At once" has been tried, and saying it again must not use up every retry in a moment.
            (Some(Duration::ZERO), _) if self.named_waits > 0 => {
                Delay::BackOff(back_off(FIRST_BACK_OFF, self.named_waits - 1, settings.max_wait))
            }
            // All who were refused together were told the same, so that wait alone would bring them back together.
            (Some(least), _) if self.named_waits > 0 => Delay::Requested(
                least + back_off(first, self.named_waits - 1, settings.max_wait.saturating_sub(least)),
            ),
            (Some(delay), _) => Delay::Requested(delay),
            (None, Some(delay)) => Delay::Configured(delay),
            (None, None) => Delay::BackOff(back_off(first, self.retries, settings.max_wait)),
        }
    }
}

/// A 429 is traced under the stock helper's keys, and any other fault under ours.
struct TraceKeys {
    is_429: bool,
}

impl TraceKeys {
    fn of_429(&self, name: &str, value: impl Display) {
        if self.is_429 {
            trace2::data(&format!("http/429-{name}"), value);
        }
    }

    fn of_retry(&self, name: &str, value: impl Display) {
        let prefix = if self.is_429 { "429-" } else { "" };
        trace2::data(&format!("http/{prefix}{name}"), value);
    }

    fn error(&self, why: &str) {
        trace2::data(if self.is_429 { "http/429-error" } else { "http/retry-error" }, why);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fault::ServerError;

    const SECOND: Duration = Duration::from_secs(1);
    const SETTINGS: RetrySettings =
        RetrySettings { max_retries: 2, retry_after: None, max_wait: Duration::from_secs(300), resume: true };

    fn unavailable(retry_after: Option<Duration>) -> Fault {
        let mut fault = Fault::new(Reply::Status(503), "");
        fault.retry_after = retry_after;
        fault
    }

    /// After `retries` that have all met the same fault.
    fn delay(settings: &RetrySettings, retries: u32, fault: &Fault, chance: f64) -> Delay {
        let named_waits = if fault.retry_after.is_some() { retries } else { 0 };
        Attempts { retries, named_waits, ..Attempts::new() }.delay(settings, fault, chance)
    }

    fn spend(attempts: &mut Attempts, fault: Fault) -> HttpResult<Duration> {
        attempts.spend(&SETTINGS, fault, &Url::parse(b"https://host.test/a.git").unwrap().0)
    }

    #[test]
    fn a_named_wait_is_kept_once_and_is_a_minimum_after_that() {
        let mut limited = Fault::new(Reply::Status(429), "");
        limited.retry_after = Some(SECOND);
        for (retries, chance, millis) in [
            (0, 1.0, 1000),
            (1, 0.0, 3000),
            (1, 1.0, 5000),
            (3, 0.0, 9000),
            (30, 0.0, 150_500),
            (30, 1.0, 300_000),
        ] {
            let expected = Delay::Requested(Duration::from_millis(millis));
            assert_eq!(delay(&SETTINGS, retries, &limited, chance), expected);
        }
        limited.retry_after = Some(Duration::MAX);
        assert_eq!(delay(&SETTINGS, 1, &limited, 1.0), Delay::Requested(Duration::MAX));

        let mut attempts = Attempts::new();
        spend(&mut attempts, unavailable(None)).unwrap();
        assert_eq!(spend(&mut attempts, unavailable(Some(SECOND))).unwrap(), SECOND);
    }

    #[test]
    fn five_retries_outlast_a_limit_of_one_minute_that_names_no_wait() {
        for busy in [Fault::new(Reply::Status(429), ""), Fault::new(ServerError::Busy, "")] {
            let shortest = |retries| match delay(&SETTINGS, retries, &busy, 0.0) {
                Delay::BackOff(wait) => wait,
                other => panic!("{other:?}"),
            };
            assert!((0..5).map(shortest).sum::<Duration>() > SECOND * 60);
        }
    }

    #[test]
    fn the_server_outranks_config_which_outranks_back_off() {
        let configured = RetrySettings { retry_after: Some(SECOND * 9), ..SETTINGS };
        assert_eq!(delay(&configured, 0, &unavailable(Some(SECOND * 2)), 0.0), Delay::Requested(SECOND * 2));
        assert_eq!(delay(&configured, 5, &unavailable(None), 0.0), Delay::Configured(SECOND * 9));
    }

    #[test]
    fn a_request_for_no_wait_is_believed_once() {
        let waits =
            [0, 1, 3].map(|retries| delay(&SETTINGS, retries, &unavailable(Some(Duration::ZERO)), 1.0));
        assert_eq!(
            waits,
            [Delay::Requested(Duration::ZERO), Delay::BackOff(SECOND), Delay::BackOff(SECOND * 4)]
        );
    }

    #[test]
    fn back_off_doubles_with_jitter_up_to_the_maximum() {
        for (retries, chance, millis) in
            [(0, 0.0, 500), (0, 1.0, 1000), (3, 0.5, 6000), (u32::MAX, 1.0, 300_000)]
        {
            assert_eq!(
                delay(&SETTINGS, retries, &unavailable(None), chance),
                Delay::BackOff(Duration::from_millis(millis))
            );
        }
    }

    #[test]
    fn progress_restores_the_budget() {
        let cut = || Fault::new(Connection::ReplyCut, "cut");
        let mut attempts = Attempts::new();
        assert!(spend(&mut attempts, cut()).is_ok());
        assert!(spend(&mut attempts, cut()).is_ok());
        assert!(spend(&mut attempts, cut()).is_err() && attempts.is_exhausted());
        attempts.note_progress();
        assert!(spend(&mut attempts, cut()).is_ok());
    }
}
