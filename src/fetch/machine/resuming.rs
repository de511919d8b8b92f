//! The machine's state Resuming: what the outcome of one follow-up means for the next.

use super::given::{Given, Untouched};
use super::signals::{Action, Chore, Conditions, Event, Gain, Summary};
use crate::base::error::Error;
use crate::fault::{Cause, Fault};
use crate::settings::RetrySettings;

/// A request up to this size is not what anything on the way objects to.
const SURELY_SMALL: u64 = 1024;
/// More failures in a row than this are no longer chance.
const MOST_BY_CHANCE: u32 = 2;

/// Its first action comes from [`Self::follow_up`].
pub struct Resume {
    stage: Stage,
    given: Given,
    /// Whether the server has answered git's own request in this run.
    follows_cut: bool,
    may_send_original: bool,
    most_by_chance: u32,
    /// Requests in a row that got no reply, and that another request might have.
    failures: u32,
    largest_answered: u64,
}

enum Stage {
    Asking,
    AwaitingNetwork(Fault, u64),
    Easing(Fault),
    Waiting { may_be_refusal: bool },
    ChangingStrategy(Fault),
}

/// Where the machine goes from Resuming.
pub enum Next {
    Stay(Resume, Action),
    /// The action ends the work.
    End(Action),
    /// Git's request is to be sent after all.
    StartOver(Untouched, Error),
}

impl Resume {
    /// It `follows_cut` if the server has answered git's own request in this run, and not only a probe.
    pub fn new(given: Given, follows_cut: bool, conditions: Conditions, retry: RetrySettings) -> Self {
        let may_send_original = follows_cut || conditions.is_final;
        Self {
            stage: Stage::Asking,
            given,
            follows_cut,
            may_send_original,
            most_by_chance: retry.max_retries.min(MOST_BY_CHANCE),
            failures: 0,
            largest_answered: SURELY_SMALL.max(if may_send_original { conditions.size } else { 0 }),
        }
    }

    /// Has the planner's next request sent.
    pub fn follow_up(self) -> Next {
        let may_send_original = self.may_send_original;
        self.stay(Stage::Asking, Action::FollowUp { may_send_original })
    }

    /// `event` must answer the action that was last returned.
    pub fn step(mut self, event: Event) -> Next {
        match (std::mem::replace(&mut self.stage, Stage::Asking), event) {
            (Stage::Asking, Event::FollowedUp { reply, request_size, gain, objects_kept }) => {
                self.after_reply(reply, request_size, gain, objects_kept)
            }
            (Stage::Asking, Event::NothingMissing) => Next::End(Action::DeliverResumed(self.given)),
            (Stage::Asking, Event::Stuck(why)) => match self.given {
                // What we cannot make sense of would stand in the way of every later run too.
                Given::Nothing(git) if !self.follows_cut => Next::StartOver(git, why),
                _ => suspend(why.into()),
            },
            (Stage::AwaitingNetwork(..) | Stage::ChangingStrategy(_), Event::Helped(true)) => {
                self.follow_up()
            }
            (Stage::AwaitingNetwork(fault, request_size), Event::Helped(false)) => {
                self.ease(fault, request_size)
            }
            (Stage::Easing(fault), Event::Helped(is_easier)) => self.after_easing(fault, is_easier),
            (Stage::Waiting { .. }, Event::Waited) => self.follow_up(),
            (Stage::Waiting { may_be_refusal: true }, Event::GaveUp { fault, is_exhausted: true }) => {
                self.refused(fault)
            }
            (Stage::Waiting { .. }, Event::GaveUp { fault, .. })
            | (Stage::ChangingStrategy(fault), Event::Helped(false)) => suspend(fault),
            (_, event) => suspend(out_of_turn(&event)),
        }
    }

    fn stay(self, stage: Stage, action: Action) -> Next {
        Next::Stay(Self { stage, ..self }, action)
    }

    fn after_reply(mut self, reply: Summary, request_size: u64, gain: Gain, objects_kept: u64) -> Next {
        if reply.has_text || reply.is_error_packet {
            self.largest_answered = self.largest_answered.max(request_size);
        }
        match reply.fault {
            // Such as a full disk, which another request would meet again.
            Some(fault) if reply.has_pack && fault.cause() == Cause::Permanent => suspend(fault),
            fault if gain == Gain::Progress => {
                self.failures = 0;
                self.follow_up().after(fault.map_or(Chore::RenewBudget, Chore::CarryOn))
            }
            None if reply.has_pack || gain == Gain::Tags => self.follow_up(),
            None => self.refused(Error::new("the server sent no pack").into()),
            Some(fault)
                if reply.has_begun && matches!(fault.cause(), Cause::Reply(_)) && !fault.is_transient() =>
            {
                self.refused(fault)
            }
            Some(fault) if reply.has_pack && !fault.is_overload() => {
                self.stay(Stage::Waiting { may_be_refusal: false }, Action::Wait(fault))
            }
            Some(fault) if objects_kept > 0 && fault.may_be_outage() => {
                self.stay(Stage::AwaitingNetwork(fault.clone(), request_size), Action::AwaitNetwork(fault))
            }
            Some(fault) => self.ease(fault, request_size),
        }
    }

    /// After a request that got no reply, or was too much for the server.
    fn ease(mut self, fault: Fault, request_size: u64) -> Next {
        // A limit on a request's size may show as any status, or as a connection that just ends.
        let smaller_than = Some(request_size).filter(|size| *size > self.largest_answered);
        let (smaller_than, less_work) = if fault.is_transient() {
            self.failures += u32::from(fault.may_depend_on_request());
            let is_repeated = fault.may_depend_on_request() && self.failures > self.most_by_chance;
            (
                smaller_than.filter(|_| is_repeated),
                fault.is_overload() || (is_repeated && (fault.may_be_overload() || fault.may_be_crash())),
            )
        } else if fault.is_refusal() {
            (smaller_than, false)
        } else {
            return suspend(fault);
        };
        match smaller_than.is_some() || less_work {
            true => self.stay(Stage::Easing(fault), Action::Ease { smaller_than, less_work }),
            false => self.after_easing(fault, false),
        }
    }

    fn after_easing(self, fault: Fault, is_easier: bool) -> Next {
        if !fault.is_transient() {
            return if is_easier { self.follow_up() } else { self.refused(fault) };
        }
        // A kept pack must not be what stops every later run, so git's own request gets its turn.
        let may_be_refusal = fault.may_be_crash() || (fault.may_depend_on_request() && !self.follows_cut);
        let next = self.stay(Stage::Waiting { may_be_refusal }, Action::Wait(fault));
        // An easier request is a new one, with a budget of its own.
        if is_easier { next.after(Chore::RenewBudget) } else { next }
    }

    fn refused(mut self, fault: Fault) -> Next {
        self.failures = 0;
        let action = Action::ChangeStrategy(fault.clone().into_error());
        self.stay(Stage::ChangingStrategy(fault), action).after(Chore::RenewBudget)
    }
}

impl Next {
    fn after(self, chore: Chore) -> Self {
        match self {
            Self::Stay(resume, action) => Self::Stay(resume, action.after(chore)),
            other => other,
        }
    }
}

fn suspend(fault: Fault) -> Next {
    Next::End(Action::Suspend(fault.map(Error::past_hand_over)))
}

/// For an event that does not answer the last action, which only a mistake in the driver can bring.
pub fn out_of_turn(event: &Event) -> Fault {
    Error::new(format!("internal error: a fetch did not expect {:?}", std::mem::discriminant(event))).into()
}
