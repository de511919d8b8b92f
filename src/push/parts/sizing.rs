//! How much of the plan to put in the next part, and how much is left. A pack's size is known only once it
//! is written, so each guess is corrected by the parts before it.

use crate::base::progress::size;

/// How full a part is meant to be, which leaves room for a poor guess.
const FILL: f64 = 0.9;

/// A weight is what objects take in the repository, and a length is what they take in a request.
pub struct Sizing {
    pub limit: u64,
    length_per_weight: f64,
    parts_landed: u64,
    length_landed: u64,
    weight_left: u64,
}

#[derive(Clone, Copy)]
pub struct Measured {
    pub weight: u64,
    pub length: u64,
}

impl Measured {
    fn length_per_weight(self) -> f64 {
        self.length as f64 / self.weight as f64
    }
}

impl Sizing {
    pub fn new(limit: u64, weight_left: u64) -> Self {
        Self { limit, length_per_weight: 1.0, parts_landed: 0, length_landed: 0, weight_left }
    }

    pub fn next_weight(&self) -> u64 {
        (self.limit as f64 * FILL / self.length_per_weight) as u64
    }

    /// The next guess is at least a tenth smaller, so that the search ends.
    pub fn note_too_large(&mut self, part: Measured) {
        self.length_per_weight = part.length_per_weight().max(self.length_per_weight * 1.1);
    }

    pub fn note_sendable(&mut self, part: Measured) {
        let (earlier, measured) = (self.length_per_weight, part.length_per_weight());
        // A part that is cut short by a large commit says little of the next.
        self.length_per_weight =
            if part.length > self.limit / 8 { measured } else { measured.min(earlier).max(earlier / 2.0) };
    }

    pub fn note_landed(&mut self, part: Measured) {
        self.parts_landed += 1;
        self.length_landed += part.length;
        self.weight_left -= part.weight;
    }

    pub fn announcement(&self, part: Measured) -> String {
        let length_after = ((self.weight_left - part.weight) as f64 * self.length_per_weight) as u64;
        let number = self.parts_landed + 1;
        let count = number + length_after.div_ceil((self.limit as f64 * FILL) as u64);
        let so_far = self.length_landed + part.length;
        format!("Pushing part {number} of {count}, {} of {}", size(so_far), size(so_far + length_after))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn guesses_and_totals_follow_the_parts_that_were_measured() {
        let mut sizing = Sizing::new(1000, 2250);
        assert_eq!(sizing.next_weight(), 900);
        sizing.note_too_large(Measured { weight: 900, length: 1800 });
        assert_eq!(sizing.next_weight(), 450);

        let part = Measured { weight: 450, length: 900 };
        sizing.note_sendable(part);
        assert!(sizing.announcement(part).starts_with("Pushing part 1 of 5, 900 bytes of 4.39 KiB"));
        sizing.note_landed(part);
        assert!(sizing.announcement(part).starts_with("Pushing part 2 of 5, "));

        sizing.note_sendable(Measured { weight: 10, length: 100 });
        assert_eq!(sizing.next_weight(), 450);
    }
}
