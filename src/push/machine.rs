//! When one request of a push is sent again, and when the server's refs are looked at, as a state machine with no I/O.
//!
//! A request that may have been processed goes again only after a look has found every ref unchanged. `delivery.rs`
//! is the driver, and `verdict.rs` says what the evidence comes to.

use std::time::Duration;

use crate::fault::Fault;
use crate::fault::policy::Server;

/// With no retry to follow, a longer `Retry-After` is not waited out just to look at the refs.
const LONGEST_WAIT_TO_LOOK: Duration = Duration::from_secs(10);

/// Serves one request, from [`Self::start`] to `Conclude`.
pub struct PushMachine {
    state: State,
    has_retries: bool,
    /// Whether the updates will go again in smaller requests after a cut, even with retries off.
    may_shrink: bool,
    /// Whether an earlier try may have been processed.
    follows_doubt: bool,
}

enum State {
    Sending,
    Waiting(Server, Fault),
    LookingToResend(Fault),
    /// `None` after a report.
    LookingToConclude(Option<Fault>),
}

/// How the last [`PushAction`] ended.
pub enum PushEvent {
    /// A whole report has come.
    Reported {
        accepts_all: bool,
    },
    /// After every try that was known to be safe. `obstacle` is why the request must never be repeated.
    Failed {
        fault: Fault,
        obstacle: Option<String>,
    },
    /// What had to come before the request has failed.
    Unsent(Fault),
    Waited,
    /// No further try is allowed.
    GaveUp(Fault),
    /// A look that fails proves nothing unchanged.
    Looked {
        is_unchanged: bool,
    },
}

/// Each names the [`PushEvent`] that answers it.
#[derive(Debug)]
pub enum PushAction {
    /// `Reported`, `Failed` or `Unsent`.
    Send,
    /// Spends a try on the fault: `Waited` or `GaveUp`.
    Wait(Fault),
    /// Watches the refs for as long as this server may need: `Looked`.
    Look(Server),
    /// The same after a fault that is not retried, so its connections are yet to be dropped and its wait to be kept.
    LastLook(Server, Fault),
    /// The same, for the refs whose rejection may only mean that an earlier try has landed.
    LookBehindReport(Server),
    /// With the last report, unless there is a fault.
    Conclude(Option<Fault>, Inquiry),
}

/// What is known of the refs at the end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Inquiry {
    /// No try is in doubt.
    Needless,
    /// The last look counts.
    Made,
    /// The server has asked us to stay away.
    Forgone,
}

impl PushMachine {
    /// `doubt` is the fault of an earlier request with the same updates, which may yet be processed.
    pub fn start(has_retries: bool, may_shrink: bool, doubt: Option<Fault>) -> (Self, PushAction) {
        let follows_doubt = doubt.is_some();
        let (state, action) = match doubt {
            Some(fault) => (State::LookingToResend(fault), PushAction::Look(Server::Done)),
            None => (State::Sending, PushAction::Send),
        };
        (Self { state, has_retries, may_shrink, follows_doubt }, action)
    }

    /// `event` must answer the action that was last returned. Nothing may follow `Conclude`.
    pub fn step(&mut self, event: PushEvent) -> PushAction {
        match (std::mem::replace(&mut self.state, State::Sending), event) {
            (_, PushEvent::Reported { accepts_all }) if accepts_all || !self.follows_doubt => {
                PushAction::Conclude(None, Inquiry::Needless)
            }
            (_, PushEvent::Reported { .. }) => {
                self.state = State::LookingToConclude(None);
                PushAction::LookBehindReport(if self.has_retries {
                    Server::MayBeAtWork
                } else {
                    Server::Done
                })
            }
            (_, PushEvent::Failed { fault, obstacle }) => match (fault.server_after_write(), obstacle) {
                (None, _) => self.after_unprocessed(fault),
                (Some(server), Some(why)) => self.last_look(server, fault.hint(why)),
                // The wait comes before the look, which gives the server time to finish.
                (Some(server), None) => {
                    (self.state, self.follows_doubt) = (State::Waiting(server, fault.clone()), true);
                    PushAction::Wait(fault)
                }
            },
            (_, PushEvent::Unsent(fault)) => self.after_unprocessed(fault),
            // Some faults earn another try even with retries off, and that must not overtake the first.
            (State::Waiting(server, fault), PushEvent::Waited) => {
                self.state = State::LookingToResend(fault);
                PushAction::Look(server)
            }
            (State::Waiting(server, _), PushEvent::GaveUp(fault)) => self.last_look(server, fault),
            (State::LookingToResend(_), PushEvent::Looked { is_unchanged: true }) => PushAction::Send,
            (State::LookingToResend(fault), _) => PushAction::Conclude(Some(fault), Inquiry::Made),
            (State::LookingToConclude(fault), _) => PushAction::Conclude(fault, Inquiry::Made),
            // Only a mistake in the driver comes here, after which nothing is known.
            (State::Sending | State::Waiting(..), _) => PushAction::Conclude(None, Inquiry::Forgone),
        }
    }

    fn after_unprocessed(&mut self, fault: Fault) -> PushAction {
        match self.follows_doubt {
            true => self.last_look(Server::Done, fault),
            false => PushAction::Conclude(Some(fault), Inquiry::Needless),
        }
    }

    fn last_look(&mut self, server: Server, fault: Fault) -> PushAction {
        if fault.retry_after > Some(LONGEST_WAIT_TO_LOOK) {
            return PushAction::Conclude(Some(fault), Inquiry::Forgone);
        }
        let may_go_again = self.has_retries || (self.may_shrink && fault.is_cut());
        self.state = State::LookingToConclude(Some(fault.clone()));
        PushAction::LastLook(if may_go_again { server } else { Server::Done }, fault)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fault::{BodySent, Cause, Connection, Reply};

    /// `words` are a status or `reset`, and then any of `partial`, `once` and `stay-away`.
    fn failed(words: &str) -> PushEvent {
        let status = words.split(' ').next().unwrap().parse().map(Reply::Status);
        let mut fault = Fault::new(status.map_or(Connection::NoReply.into(), Cause::from), "");
        fault.body_sent = if words.contains("partial") { BodySent::Partial } else { BodySent::Whole };
        fault.retry_after = words.contains("stay-away").then_some(Duration::from_secs(11));
        PushEvent::Failed { fault, obstacle: words.contains("once").then(String::new) }
    }

    fn name(action: &PushAction) -> String {
        match action {
            PushAction::Wait(_) => "Wait".into(),
            PushAction::LastLook(server, _) => format!("LastLook({server:?})"),
            PushAction::Conclude(fault, inquiry) => {
                format!("{}({inquiry:?})", if fault.is_some() { "Fault" } else { "Report" })
            }
            other => format!("{other:?}"),
        }
    }

    #[test]
    fn a_request_in_doubt_goes_again_only_after_a_look_that_finds_nothing_changed() {
        let again = "Send > 504 > Wait > waited > Look(MayBeAtWork) > unchanged > Send";
        for (setup, script) in [
            ("retries", "Send > accepted > Report(Needless)"),
            ("retries", "Send > rejected > Report(Needless)"),
            ("retries", "Send > 413 > Fault(Needless)"),
            ("retries", "Send > 502 partial > Fault(Needless)"),
            ("retries", "Send > 502 > Wait > waited > Look(Done) > changed > Fault(Made)"),
            ("retries", &format!("{again} > accepted > Report(Needless)")),
            (
                "retries",
                &format!("{again} > rejected > LookBehindReport(MayBeAtWork) > unchanged > Report(Made)"),
            ),
            ("retries", &format!("{again} > 403 > LastLook(Done) > unchanged > Fault(Made)")),
            ("retries", "Send > 504 once > LastLook(MayBeAtWork) > unchanged > Fault(Made)"),
            ("retries", "Send > 504 > Wait > gave-up > LastLook(MayBeAtWork) > unchanged > Fault(Made)"),
            ("retries", "Send > 503 stay-away > Wait > gave-up > Fault(Forgone)"),
            ("", "Send > reset > Wait > gave-up > LastLook(Done)"),
            ("", &format!("{again} > rejected > LookBehindReport(Done)")),
            ("shrinks", "Send > reset > Wait > gave-up > LastLook(MayBeAtWork)"),
            ("shrinks", "Send > 504 > Wait > gave-up > LastLook(Done)"),
            ("doubt", "Look(Done) > changed > Fault(Made)"),
            ("doubt", "Look(Done) > unchanged > Send > 413 > LastLook(Done)"),
        ] {
            let doubt = (setup == "doubt").then(|| Fault::new(Connection::NoReply, ""));
            let (mut machine, mut action) = PushMachine::start(setup == "retries", setup == "shrinks", doubt);
            let mut steps = script.split(" > ");
            while let Some(expected) = steps.next() {
                assert_eq!(name(&action), expected, "{setup}: {script}");
                action = machine.step(match (steps.next(), action) {
                    (None, _) => break,
                    (Some("gave-up"), PushAction::Wait(fault)) => PushEvent::GaveUp(fault),
                    (Some("waited"), _) => PushEvent::Waited,
                    (Some(word @ ("accepted" | "rejected")), _) => {
                        PushEvent::Reported { accepts_all: word == "accepted" }
                    }
                    (Some(word @ ("unchanged" | "changed")), _) => {
                        PushEvent::Looked { is_unchanged: word == "unchanged" }
                    }
                    (Some(words), _) => failed(words),
                });
            }
        }
    }
}
