//! What the keeper knows besides connections: notes on repositories, and who has asked for a pause.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use crate::base::url::Origin;
use crate::persist::wire::Note;

const NOTES_LAST: Duration = Duration::from_secs(600);
const MOST_NOTES: usize = 4096;
/// Commands that were held back go on one by one, or they would trip the limit again together.
const SPACING: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

/// Times are the wall clock's, which goes on while the machine is suspended.
#[derive(Default)]
pub struct Memory {
    notes: HashMap<String, (Note, SystemTime)>,
    cool_downs: HashMap<Origin, CoolDown>,
}

struct CoolDown {
    until: SystemTime,
    next_turn: SystemTime,
}

fn is_fresh(taken: SystemTime) -> bool {
    taken.elapsed().is_ok_and(|age| age < NOTES_LAST)
}

impl Memory {
    /// That a login is needed stays true for longer than capabilities do.
    pub fn recall(&self, key: &str) -> Note {
        match self.notes.get(key) {
            Some((note, taken)) if is_fresh(*taken) => note.clone(),
            Some((note, _)) => Note { capabilities: None, ..note.clone() },
            None => Note::default(),
        }
    }

    /// Replaces any note under `key`, and forgets the oldest if there are too many.
    pub fn remember(&mut self, key: String, note: Note) {
        self.notes.insert(key, (note, SystemTime::now()));
        if self.notes.len() > MOST_NOTES {
            let oldest = self.notes.iter().min_by_key(|(_, (_, taken))| *taken).map(|(key, _)| key.clone());
            self.notes.remove(&oldest.unwrap_or_default());
        }
    }

    /// Has requests to `origin` wait for `time` from now, or a day at most. It never shortens a cool-down.
    pub fn hold_back(&mut self, origin: Origin, time: Duration) {
        let now = SystemTime::now();
        self.cool_downs.retain(|_, cool_down| cool_down.next_turn > now);
        let cool_down = self.cool_downs.entry(origin).or_insert(CoolDown { until: now, next_turn: now });
        cool_down.until = cool_down.until.max(now + time.min(LONGEST_PAUSE));
        cool_down.next_turn = cool_down.next_turn.max(cool_down.until);
    }

    /// How long the next request to `origin` is to wait, if at all. Each call takes a place in the queue.
    pub fn take_turn(&mut self, origin: &Origin) -> Option<Duration> {
        let cool_down =
            self.cool_downs.get_mut(origin).filter(|cool_down| cool_down.until > SystemTime::now())?;
        cool_down.next_turn += SPACING;
        cool_down.next_turn.duration_since(SystemTime::now()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_who_wait_do_not_lengthen_a_cool_down() {
        let origin = crate::base::url::Url::parse(b"https://example.com/").unwrap().0.origin();
        let mut memory = Memory::default();
        memory.hold_back(origin.clone(), Duration::from_millis(300));
        let turns: Vec<_> = (0..50).map_while(|_| memory.take_turn(&origin)).collect();
        assert!(turns.is_sorted() && turns.last() > Some(&Duration::from_secs(4)));
        std::thread::sleep(Duration::from_millis(310));
        assert_eq!(memory.take_turn(&origin), None);
    }
}
