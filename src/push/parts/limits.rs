//! What is known of how much one request may carry, from the setting or from the requests so far.

use crate::fault::Attempts;
use crate::fault::policy::Excess;
use crate::settings::push_parts::{PartSize, SMALLEST_PART};

/// How many faults that size may explain it takes to try less. One may be chance.
pub const STRIKES: u32 = 2;
/// No host is taken to fail on this many refs.
pub const FEWEST_REFS: usize = 10;
/// Less than this is sent sooner than a refusal is waited for.
const WORTH_A_PAUSE: u64 = 256 << 10;

/// Each size is that of a request's whole body, in bytes. The type's maximum stands for no known limit.
#[derive(Debug)]
pub struct Limits {
    /// Whether the user has set the size, so that `part` never changes.
    pub is_fixed: bool,
    /// The size of the next part.
    pub part: u64,
    /// No request of this size or more will pass.
    pub too_large: u64,
    /// The same, where size is known to be the cause, and not the time that hooks take over what a request holds.
    pub surely_too_large: u64,
    /// For one request with the user's commands.
    pub most_refs: usize,
    /// The largest request that has passed.
    proven: u64,
    /// How many full parts must pass before a larger one is tried, and how many have.
    successes_needed: u32,
    successes: u32,
    has_grown: bool,
}

/// For the first request under `auto`, whose `length` may not be known yet. If it could be divided, its tries end
/// after [`STRIKES`] faults that size may explain.
pub fn first_attempts(may_shrink: bool, length: Option<u64>) -> Attempts {
    match may_shrink && length.is_none_or(|length| length > SMALLEST_PART) {
        true => Attempts::with_strikes(STRIKES),
        false => Attempts::new(),
    }
}

impl Limits {
    pub fn new(setting: PartSize) -> Self {
        let fixed = if let PartSize::AtMost(size) = setting { Some(size) } else { None };
        Self {
            is_fixed: fixed.is_some(),
            part: fixed.unwrap_or(u64::MAX),
            too_large: u64::MAX,
            surely_too_large: u64::MAX,
            most_refs: usize::MAX,
            proven: 0,
            successes_needed: 1,
            successes: 0,
            has_grown: false,
        }
    }

    /// The largest request that is worth a try. A small part that chance has taught us is no reason to hide
    /// the user's commits from the server's rules.
    pub fn most(&self) -> u64 {
        if self.is_fixed { self.part } else { self.too_large - 1 }
    }

    /// The size to aim for when a request must be made smaller than [`Self::most`].
    pub fn aim(&self) -> u64 {
        if self.is_fixed { self.part } else { self.proven.max(self.too_large / 2).min(self.most()) }
    }

    /// For a request of `length` that could be made smaller, if `is_divisible`.
    pub fn attempts(&self, length: u64, is_divisible: bool) -> Attempts {
        match is_divisible && !self.is_fixed {
            true if self.has_grown && length > self.proven => Attempts::with_strikes(1),
            may_shrink => first_attempts(may_shrink, Some(length)),
        }
    }

    /// Whether a request of `length` is large, and may well be refused for it.
    pub fn is_untried(&self, length: u64) -> bool {
        !self.is_fixed && length > self.proven.max(WORTH_A_PAUSE)
    }

    /// Under `auto`, enough full parts that pass double the size of the next.
    pub fn note_passed(&mut self, length: u64) {
        self.proven = self.proven.max(length);
        self.successes += u32::from(length > self.part / 2);
        let grown = self.part.saturating_mul(2);
        if !self.is_fixed && self.successes >= self.successes_needed && grown < self.too_large - 1 {
            (self.part, self.successes, self.has_grown) = (grown, 0, true);
        }
    }

    /// After a request that could have carried less, of which `sent` bytes went out. Says whether a smaller
    /// one is worth a try.
    pub fn shrink_parts(&mut self, length: u64, sent: u64, excess: Excess) -> bool {
        if self.is_fixed || length <= SMALLEST_PART {
            return false;
        }
        // An early cut may be chance, and parts that begin too small cost many requests.
        let least = if excess == Excess::Bytes { 0 } else { length / 8 };
        let is_first = self.part == u64::MAX;
        self.part = (sent / 2).max(least).max(SMALLEST_PART);
        if excess == Excess::Bytes {
            self.rule_out(length);
            self.note_refused_size(length);
        } else if self.has_grown {
            self.successes_needed = self.successes_needed.saturating_mul(4);
        } else if !is_first {
            self.successes_needed = self.successes_needed.max(2);
        }
        (self.successes, self.has_grown) = (0, false);
        true
    }

    /// After a request with the user's commands that had nothing left to send ahead but commits. `refs` is how
    /// many it had, if they may go in batches. Says whether a smaller one is worth a try.
    pub fn shrink_last(&mut self, length: u64, refs: Option<usize>, excess: Excess) -> bool {
        if excess == Excess::Bytes {
            self.note_refused_size(length);
        }
        let may_be_size = length > SMALLEST_PART && (excess == Excess::Bytes || length > self.proven);
        let is_size_likelier = |count: usize| may_be_size && (count <= FEWEST_REFS || self.has_failed_part());
        let refs = refs.filter(|count| *count > 1 && !is_size_likelier(*count));
        match (excess, refs) {
            _ if self.is_fixed => return false,
            (Excess::PerhapsBytesOrRefs, Some(count)) => self.most_refs = count.div_ceil(2),
            _ if may_be_size => {
                (self.too_large, self.most_refs) = (length, usize::MAX);
                self.part = self.part.min(self.aim()).max(SMALLEST_PART);
            }
            _ => return false,
        }
        true
    }

    /// A host's nodes may differ in their limits, and then a larger request that has passed proves nothing.
    fn note_refused_size(&mut self, length: u64) {
        self.surely_too_large = self.surely_too_large.min(length);
        if self.proven >= length {
            self.proven = 0;
        }
    }

    /// Notes that no request of `length` will pass, and says whether that is news.
    pub fn rule_out(&mut self, length: u64) -> bool {
        let is_news = length < self.too_large;
        self.too_large = self.too_large.min(length);
        is_news
    }

    /// After a request of `length` that held nothing for hooks to work on.
    pub fn note_size_test(&mut self, length: u64, has_passed: bool) {
        if has_passed {
            (self.proven, self.too_large) = (self.proven.max(length), self.surely_too_large);
        } else {
            self.surely_too_large = length;
        }
    }

    /// Whether a part has failed in a way that its size may explain.
    pub fn has_failed_part(&self) -> bool {
        self.successes_needed > 1
    }

    /// After a request whose reply was lost when only `moved` of its refs had.
    pub fn note_partly_applied(&mut self, moved: usize) {
        self.most_refs = self.most_refs.min((moved * 3 / 4).max(FEWEST_REFS));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// How many parts pass and how many fail, for 64 MiB after a first request that was cut at `sent`.
    fn requests(sent: u64, limit: u64, excess: Excess) -> (u32, u32) {
        let (mut limits, mut left, mut counts) = (Limits::new(PartSize::Auto), 64 * MIB, (0, 0));
        assert!(limits.shrink_parts(left, sent, excess));
        while left > 0 {
            let length = limits.part.min(left);
            if length <= limit {
                limits.note_passed(length);
                (left, counts.0) = (left - length, counts.0 + 1);
            } else {
                assert!(limits.shrink_parts(length, length, excess));
                counts.1 += 1;
            }
        }
        counts
    }

    #[test]
    fn parts_grow_after_a_chance_cut_and_seldom_try_a_real_limit_again() {
        assert_eq!(requests(10_000, u64::MAX, Excess::PerhapsBytes), (4, 0));
        assert_eq!(requests(64 * MIB, MIB, Excess::Bytes), (64, 5));
        assert_eq!(requests(64 * MIB, MIB, Excess::PerhapsBytes), (64, 8));
    }

    #[test]
    fn only_a_failure_of_the_last_request_lowers_what_it_may_carry() {
        let mut limits = Limits::new(PartSize::Auto);
        limits.shrink_parts(MIB, 10_000, Excess::PerhapsBytes);
        limits.note_passed(100_000);
        assert!(limits.most() > MIB);
        assert!(!limits.shrink_last(90_000, None, Excess::PerhapsBytesOrRefs));
        assert!(limits.shrink_last(90_000, Some(60), Excess::PerhapsBytesOrRefs));
        assert_eq!((limits.most_refs, limits.most() > MIB), (30, true));
        assert!(limits.shrink_last(500_000, Some(7), Excess::PerhapsBytesOrRefs));
        assert_eq!((limits.most_refs, limits.most(), limits.aim()), (usize::MAX, 499_999, 250_000));
    }

    #[test]
    fn a_size_that_the_user_has_set_never_changes() {
        let mut limits = Limits::new(PartSize::AtMost(MIB));
        limits.note_passed(MIB);
        assert!(
            !limits.shrink_parts(MIB, MIB, Excess::Bytes) && !limits.shrink_last(MIB, Some(9), Excess::Bytes)
        );
        assert_eq!([limits.part, limits.most(), limits.aim()], [MIB; 3]);
    }
}
