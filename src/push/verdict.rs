//! What may be said of one ref, on the evidence at hand.

use bstr::{BString, ByteSlice};

use super::commands::Update;
use crate::git::object::ObjectId;

/// What git is told of a ref.
#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Pushed,
    /// The push has not moved it, for this reason.
    Rejected(BString),
    /// The push may have moved it, or may yet.
    Unknown,
}

/// What the last try tells of a ref.
#[derive(Clone, Debug, PartialEq)]
pub enum LastTry {
    Accepted,
    /// By the server's report, in these words.
    Rejected(BString),
    /// The server did not act on the request, for this reason.
    Unprocessed(BString),
    /// No report came, or it does not settle this ref.
    Nothing,
}

/// All that is known of one ref after a request's last try.
pub struct Evidence {
    pub last_try: LastTry,
    /// Whether an earlier try may have been processed.
    pub follows_doubt: bool,
    /// The ref's value in a listing made since. The null id stands for its absence.
    pub listed: Option<ObjectId>,
}

/// Words for a rule of the server's, which an earlier try would have met too. Any other rejection
/// may only mean that the earlier try has moved the ref.
const WORDS_OF_A_RULE: [&str; 11] = [
    // Git's words for the other refs, once a hook has declined one.
    "atomic push failure",
    "declined",
    "denied",
    "deny",
    "forbidden",
    "not allowed",
    "not permitted",
    "permission",
    "policy",
    "prohibited",
    "protected",
];

/// `Unknown` unless the evidence proves one of the others.
pub fn verdict(update: &Update, evidence: Evidence) -> Verdict {
    let Evidence { last_try, follows_doubt, listed } = evidence;
    match last_try {
        LastTry::Accepted => Verdict::Pushed,
        LastTry::Rejected(why) | LastTry::Unprocessed(why) if !follows_doubt => Verdict::Rejected(why),
        _ if proves_pushed(update, listed) => Verdict::Pushed,
        LastTry::Rejected(why) if listed == Some(update.old) && names_a_rule(&why) => Verdict::Rejected(why),
        // The server may still be at work, list from a replica that lags, or have moved on since.
        _ => Verdict::Unknown,
    }
}

/// A ref's absence proves its deletion only if it was listed before.
pub fn proves_pushed(update: &Update, listed: Option<ObjectId>) -> bool {
    listed == Some(update.new) && update.new != update.old
}

/// Whether an earlier try would have been rejected too, so that this rejection cannot come of its having landed.
pub fn names_a_rule(rejection: &[u8]) -> bool {
    // A ref's name may hold any word.
    let words = rejection.split_str(" ").filter(|word| !word.contains_str("refs/"));
    let lower_case = bstr::join(" ", words).to_ascii_lowercase();
    !lower_case.contains_str("cannot lock")
        && WORDS_OF_A_RULE.iter().any(|words| lower_case.contains_str(words))
}

#[cfg(test)]
mod tests {
    use super::LastTry::*;
    use super::Verdict::{Pushed, Unknown};
    use super::*;

    #[test]
    fn a_ref_is_pushed_or_rejected_only_on_evidence() {
        let [none, old, new, other] = [0, 1, 2, 3].map(|byte| ObjectId::from([byte; 20]));
        let (moving, creating, deleting, deleting_hidden) =
            ((old, new), (none, new), (old, none), (none, none));
        let (by_hook, by_lock) =
            (|| BString::from("hook declined"), || BString::from("failed to update ref"));
        for ((old, new), last_try, follows_doubt, listed, expected) in [
            (moving, Accepted, false, None, Pushed),
            (moving, Accepted, true, Some(old), Pushed),
            (moving, Rejected(by_lock()), false, None, Verdict::Rejected(by_lock())),
            (moving, Unprocessed("HTTP 413".into()), false, None, Verdict::Rejected("HTTP 413".into())),
            (moving, Nothing, false, None, Unknown),
            (moving, Nothing, true, None, Unknown),
            (moving, Nothing, true, Some(new), Pushed),
            (moving, Nothing, true, Some(old), Unknown),
            (moving, Nothing, true, Some(other), Unknown),
            (moving, Nothing, true, Some(none), Unknown),
            (creating, Nothing, true, Some(new), Pushed),
            (creating, Nothing, true, Some(none), Unknown),
            (deleting, Nothing, true, Some(none), Pushed),
            (deleting, Nothing, true, Some(old), Unknown),
            (deleting_hidden, Nothing, true, Some(none), Unknown),
            (moving, Unprocessed("HTTP 403".into()), true, Some(old), Unknown),
            (moving, Unprocessed("HTTP 403".into()), true, Some(new), Pushed),
            (moving, Rejected(by_lock()), true, Some(new), Pushed),
            (moving, Rejected(by_lock()), true, Some(old), Unknown),
            (moving, Rejected("refs/heads/policy has moved".into()), true, Some(old), Unknown),
            (moving, Rejected(by_hook()), true, Some(new), Pushed),
            (moving, Rejected(by_hook()), true, Some(old), Verdict::Rejected(by_hook())),
            (moving, Rejected(by_hook()), true, Some(other), Unknown),
            (moving, Rejected(by_hook()), true, None, Unknown),
        ] {
            let row = format!("{old} to {new}: {last_try:?} {follows_doubt} {listed:?}");
            let update = Update { name: b"refs/heads/main".into(), old, new };
            assert_eq!(verdict(&update, Evidence { last_try, follows_doubt, listed }), expected, "{row}");
        }
    }
}
