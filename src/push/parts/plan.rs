//! Chooses what to do next for some refs of a push, from sizes alone.
//!
//! The ways to make a request smaller are tried in the order of how little they change what the server's
//! rules see: files ahead, tags' messages ahead, refs in batches, and at last commits ahead.

use super::limits::Limits;

const ROOM_FOR_CAPABILITIES: u64 = 256;

/// The bytes that a request for some refs would have.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// A count, where the other fields are bytes.
    pub refs: usize,
    /// With all else that is not an object.
    pub commands: u64,
    /// Trees too.
    pub files: u64,
    pub commits: u64,
    pub tags: u64,
    /// How much of `tags` can go ahead.
    pub tag_messages: u64,
}

/// Which ways to make a request smaller are open.
#[derive(Clone, Copy, Debug)]
pub struct Freedom {
    /// False for a push that is atomic or signed, or has options.
    pub may_batch: bool,
    /// False once the server has refused a part, unless the refs are being sifted.
    pub may_send_ahead: bool,
}

/// After any but `GiveUp`, what is left is weighed again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NextStep {
    /// Send the request with the user's commands as it is.
    Send,
    FilesAhead,
    TagMessagesAhead,
    /// The oldest, until the tips and the newest take no more bytes than this.
    CommitsAhead(u64),
    /// Take half of the refs.
    Split,
    /// No way that is open makes it small enough.
    GiveUp,
}

impl Load {
    pub fn total(self) -> u64 {
        self.commands + self.files + self.commits + self.tags
    }

    /// Whether some of it can go ahead unnoticed by the server's rules.
    pub fn can_lighten(self) -> bool {
        self.files + self.tag_messages > 0
    }
}

/// `load` must have at least one ref.
pub fn next_step(load: Load, limits: &Limits, freedom: Freedom) -> NextStep {
    let may_split = freedom.may_batch && load.refs > 1;
    let unavoidable = load.commands + load.tags - load.tag_messages;
    let one_command = load.commands / load.refs as u64 + ROOM_FOR_CAPABILITIES;
    if !freedom.may_send_ahead {
        // Halves would only meet the same limit, unless it is the commands that are too many.
        return match load.total() < limits.too_large {
            true => NextStep::Send,
            false if may_split && unavoidable > load.total() / 2 => NextStep::Split,
            false => NextStep::GiveUp,
        };
    }
    if load.total() <= if load.can_lighten() { limits.part } else { limits.most() } {
        NextStep::Send
    } else if unavoidable > limits.most() && !may_split {
        NextStep::GiveUp
    } else if load.files > 0 {
        NextStep::FilesAhead
    } else if load.tag_messages > 0 {
        NextStep::TagMessagesAhead
    } else if may_split && (load.commits + one_command <= limits.aim() || unavoidable > limits.aim() / 2) {
        NextStep::Split
    } else {
        NextStep::CommitsAhead(limits.aim().saturating_sub(unavoidable))
    }
}

#[cfg(test)]
mod tests {
    use super::NextStep::*;
    use super::*;
    use crate::settings::push_parts::PartSize;

    #[test]
    fn a_request_is_made_smaller_in_the_way_that_changes_least() {
        let limits = Limits::new(PartSize::AtMost(10_000));
        let load = |refs: usize, files, commits, tags, tag_messages| Load {
            refs,
            commands: 100 * refs as u64,
            files,
            commits,
            tags,
            tag_messages,
        };
        // The last two are for a push that may go in batches, and one that may not.
        for (load, free, atomic) in [
            (load(2, 5000, 4000, 800, 0), Send, Send),
            (load(2, 9000, 4000, 0, 0), FilesAhead, FilesAhead),
            (load(9, 0, 4000, 50_000, 49_000), TagMessagesAhead, TagMessagesAhead),
            (load(9, 0, 4000, 50_000, 0), Split, GiveUp),
            (load(70, 0, 4000, 0, 0), Split, CommitsAhead(3000)),
            (load(1500, 90_000, 4000, 0, 0), FilesAhead, GiveUp),
            (load(1500, 0, 40_000, 0, 0), Split, GiveUp),
            (load(20, 0, 40_000, 0, 0), CommitsAhead(8000), CommitsAhead(8000)),
            (load(1, 0, 9950, 0, 0), CommitsAhead(9900), CommitsAhead(9900)),
            (load(1, 0, 0, 20_000, 0), GiveUp, GiveUp),
        ] {
            let step = |may_batch| next_step(load, &limits, Freedom { may_batch, may_send_ahead: true });
            assert_eq!([step(true), step(false)], [free, atomic], "{load:?}");
        }
    }

    #[test]
    fn without_parts_the_push_is_tried_whole_unless_that_has_been_refused() {
        let mut limits = Limits::new(PartSize::AtMost(10_000));
        let load = Load { refs: 2, commands: 200, files: 90_000, ..Load::default() };
        let freedom = Freedom { may_batch: true, may_send_ahead: false };
        assert_eq!(next_step(load, &limits, freedom), Send);
        limits.too_large = 90_000;
        assert_eq!(next_step(load, &limits, freedom), GiveUp);
        assert_eq!(next_step(Load { refs: 1000, commands: 100_000, ..load }, &limits, freedom), Split);
    }
}
