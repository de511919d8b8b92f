//! Who has been told to wait, and the queue of the requests that do.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use tokio::sync::watch;

use crate::persist::wire::Caller;

/// Commands that were held back go on one by one, or they would trip the limit again together.
const SPACING: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

/// Times are the wall clock's, which goes on while the machine is suspended.
#[derive(Default)]
pub struct CoolDowns(HashMap<Caller, CoolDown>);

struct CoolDown {
    /// Of the latest refusal.
    since: SystemTime,
    until: SystemTime,
    next_turn: SystemTime,
    is_lifted: watch::Sender<bool>,
}

/// One request's place in the queue.
pub struct Turn {
    /// Until it comes, unless the cool-down is lifted.
    pub wait: Duration,
    behind_first: Duration,
    is_lifted: watch::Receiver<bool>,
}

impl CoolDowns {
    /// Has the requests of `caller` wait for `time` from `now`, or a day at most. It never shortens a cool-down.
    pub fn hold_back(&mut self, caller: Caller, time: Duration, now: SystemTime) {
        self.0.retain(|_, cool_down| cool_down.next_turn > now);
        let new =
            || CoolDown { since: now, until: now, next_turn: now, is_lifted: watch::Sender::new(false) };
        let cool_down = self.0.entry(caller).or_insert_with(new);
        cool_down.since = now;
        cool_down.until = cool_down.until.max(now + time.min(LONGEST_PAUSE));
        cool_down.next_turn = cool_down.next_turn.max(cool_down.until);
    }

    /// Lifts the cool-down if the request that succeeded was sent after the refusal. An earlier one shows nothing.
    pub fn note_success(&mut self, caller: &Caller, sent_at: SystemTime) {
        if self.0.get(caller).is_some_and(|cool_down| cool_down.since < sent_at) {
            self.0.remove(caller).map(|cool_down| cool_down.is_lifted.send(true));
        }
    }

    /// `None` if `caller` need not wait. Each call takes a place in the queue.
    pub fn take_turn(&mut self, caller: &Caller, now: SystemTime) -> Option<Turn> {
        let cool_down = self.0.get_mut(caller).filter(|cool_down| cool_down.until > now)?;
        let behind_first = cool_down.next_turn.duration_since(cool_down.until).ok()?;
        cool_down.next_turn += SPACING;
        let wait = cool_down.next_turn.duration_since(now).ok()?;
        Some(Turn { wait, behind_first, is_lifted: cool_down.is_lifted.subscribe() })
    }
}

impl Turn {
    /// Ready only if the cool-down is lifted.
    pub async fn comes_early(mut self) {
        match self.is_lifted.wait_for(|is_lifted| *is_lifted).await.is_ok() {
            true => tokio::time::sleep(self.behind_first).await,
            false => std::future::pending().await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn told_to_wait() -> (CoolDowns, Caller) {
        let (mut cool_downs, caller) = (CoolDowns::default(), Caller("one".into()));
        cool_downs.hold_back(caller.clone(), Duration::from_secs(10), at(100));
        (cool_downs, caller)
    }

    #[test]
    fn those_who_wait_do_not_lengthen_a_cool_down() {
        let (mut cool_downs, caller) = told_to_wait();
        let waits: Vec<_> = (0..50).map(|_| cool_downs.take_turn(&caller, at(100)).unwrap().wait).collect();
        assert!(waits.is_sorted() && waits.last() == Some(&Duration::from_secs(15)));
        assert!(cool_downs.take_turn(&caller, at(110)).is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_later_request_of_the_same_caller_lifts_it_and_the_queue_keeps_its_spacing() {
        let (mut cool_downs, caller) = told_to_wait();
        cool_downs.note_success(&caller, at(99));
        cool_downs.note_success(&Caller("another".into()), at(101));
        let turns = [(); 3].map(|()| cool_downs.take_turn(&caller, at(102)).unwrap());

        cool_downs.note_success(&caller, at(101));
        assert!(cool_downs.take_turn(&caller, at(102)).is_none());
        let ([.., last], started) = (turns, tokio::time::Instant::now());
        last.comes_early().await;
        assert_eq!(started.elapsed(), SPACING * 2);
    }
}
