//! What commands have learnt of repositories, for later ones.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use crate::persist::wire::Note;

const NOTES_LAST: Duration = Duration::from_secs(600);
const MOST_NOTES: usize = 4096;

/// Times are the wall clock's, which goes on while the machine is suspended.
#[derive(Default)]
pub struct Notes(HashMap<String, (Note, SystemTime)>);

impl Notes {
    /// That a login is needed stays true for longer than capabilities do.
    pub fn recall(&self, key: &str) -> Note {
        match self.0.get(key) {
            Some((note, taken)) if taken.elapsed().is_ok_and(|age| age < NOTES_LAST) => note.clone(),
            Some((note, _)) => Note { capabilities: None, ..note.clone() },
            None => Note::default(),
        }
    }

    /// Replaces any note under `key`, and forgets the oldest if there are too many.
    pub fn remember(&mut self, key: String, note: Note) {
        self.0.insert(key, (note, SystemTime::now()));
        if self.0.len() > MOST_NOTES {
            let oldest = self.0.iter().min_by_key(|(_, (_, taken))| *taken).map(|(key, _)| key.clone());
            self.0.remove(&oldest.unwrap_or_default());
        }
    }
}
