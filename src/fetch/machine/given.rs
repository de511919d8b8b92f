//! The one record of what git has had of its answer.

use crate::base::error::Error;
use crate::pack::scanner::Prefix;

/// Proof that git has had nothing, without which no reply can be passed on to it as it comes.
///
/// A machine makes one, and it cannot be copied. It is gone for good with the first byte for git.
#[derive(Debug)]
pub struct Untouched(());

/// How much git has had, which decides whether a request may be repeated, resumed or neither.
#[derive(Debug)]
pub enum Given {
    Nothing(Untouched),
    /// The text before the pack, and the pack up to the end of an object. A resume can go on from there.
    Objects(Prefix),
    /// Some bytes that we have not followed, and why not if we had meant to.
    Untracked(Option<Error>),
}

impl Untouched {
    /// Only for a new machine.
    pub(super) fn new() -> Self {
        Self(())
    }

    #[cfg(test)]
    pub fn for_test() -> Self {
        Self(())
    }
}

impl Given {
    pub fn is_nothing(&self) -> bool {
        matches!(self, Self::Nothing(_))
    }

    /// What need not be given again of the pack that we hold. Empty unless this is `Objects`.
    pub fn prefix(&self) -> Prefix {
        if let Self::Objects(prefix) = self { *prefix } else { Prefix::default() }
    }
}
