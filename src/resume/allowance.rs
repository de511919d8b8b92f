//! A limit on a request that shrinks after failures, and grows again after success.

/// What failed may have failed by chance, so growth is fast. A failure after growth sets a ceiling.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub now: usize,
    most: usize,
    ceiling: usize,
    has_grown: bool,
}

const GROWTH: usize = 8;

impl Allowance {
    /// It never grows past `most`.
    pub fn new(most: usize) -> Self {
        Self { now: most, most, ceiling: most, has_grown: false }
    }

    /// Forgets all failures.
    pub fn reset(&mut self) {
        *self = Self::new(self.most);
    }

    /// After a request of `failed` has gone wrong. The next has `next`, or 1 if that is less.
    pub fn shrink(&mut self, failed: usize, next: usize) {
        self.now = next.max(1);
        if std::mem::take(&mut self.has_grown) {
            self.ceiling = (failed / 2).max(self.now);
        }
    }

    /// After a request that went well. At the ceiling it goes on slowly, if that `may_lift`.
    pub fn grow(&mut self, may_lift: bool) {
        if self.now >= self.ceiling && may_lift {
            self.ceiling = self.ceiling.saturating_mul(2).min(self.most);
        }
        self.has_grown |= self.now < self.ceiling;
        self.now = self.now.saturating_mul(GROWTH).min(self.ceiling);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_recovers_from_chance_at_once_and_stays_under_a_limit_that_shows_twice() {
        let mut allowance = Allowance::new(4000);
        let mut sizes = Vec::new();
        for succeeds in [false, false, true, true, false, true, true] {
            match succeeds {
                true => allowance.grow(false),
                false => allowance.shrink(allowance.now, allowance.now / 10),
            }
            sizes.push(allowance.now);
        }
        assert_eq!(sizes, [400, 40, 320, 2560, 256, 1280, 1280]);
        allowance.grow(true);
        assert_eq!(allowance.now, 2560);
        allowance.reset();
        assert_eq!(allowance.now, 4000);
    }
}
