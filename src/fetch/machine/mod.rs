//! All that is decided about one of git's requests, as a state machine with no I/O.
//!
//! | State | Goes to |
//! |---|---|
//! | Preparing | IndexingEarlierRun, if a pack was kept; otherwise Requesting |
//! | Requesting | Done; Preparing, on stale capabilities; Waiting; IndexingCutReply; Probing, if too large |
//! | IndexingEarlierRun | Probing; Requesting, if nothing is of use |
//! | IndexingCutReply | Resuming; Waiting, if nothing is of use |
//! | Probing | Resuming; Itself, with fewer wants; Waiting; Requesting, if refused |
//! | Resuming | Itself, by way of the steps in `resuming.rs`; Waiting; Done; Requesting, if stuck before git has had anything |
//! | Waiting | Where it came from; Probing, when the server is overloaded |
//!
//! Any state can also fail. Only one that holds [`Untouched`] can lead to Requesting, so git never gets a second reply
//! after a part of a first.

mod given;
mod resuming;
mod signals;
#[cfg(test)]
mod tests;

pub use given::{Given, Untouched};
use resuming::{Next, Resume};
pub use signals::{Action, Chore, Conditions, Event, Gain, Occasion, Summary};

use crate::base::error::{Error, Result};
use crate::fault::policy::Excess;
use crate::fault::{Connection, Fault};
use crate::settings::RetrySettings;

/// One timeout may be chance, and slices cost the server more than one pack does.
const OVERLOADS_BEFORE_SLICING: u32 = 2;
/// The same for faults that more often are chance, such as a 502 or a reply that ends before its pack.
const FAILURES_BEFORE_SLICING: u32 = 3;
/// So few wants are not what anything on the way objects to.
const FEWEST_WANTS: usize = 16;

/// Its first event is [`Event::Prepared`].
pub struct FetchMachine {
    state: State,
    retry: RetrySettings,
    conditions: Conditions,
    overloads: u32,
    /// Of git's request, in ways that a smaller one might have been spared.
    failures: u32,
    /// In one request, once more may have been too many.
    most_wants: Option<usize>,
    /// Slices are tried once, or a server that fails on everything would be asked for ever.
    has_tried_slices: bool,
}

enum State {
    Preparing(Untouched),
    Requesting,
    IndexingEarlierRun(Untouched),
    IndexingCutReply(Given, Setback),
    Probing(Untouched, Occasion),
    Resuming(Resume),
    WaitingToRequest { git: Untouched, is_error_packet: bool },
    WaitingToProbe(Untouched, Occasion),
    Done,
}

/// The fault that git's own request has met.
struct Setback {
    fault: Fault,
    is_error_packet: bool,
}

type Transition = (State, Action);

impl FetchMachine {
    pub fn new(retry: RetrySettings) -> Self {
        let state = State::Preparing(Untouched::new());
        Self {
            state,
            retry,
            conditions: Conditions::default(),
            overloads: 0,
            failures: 0,
            most_wants: None,
            has_tried_slices: false,
        }
    }

    /// `event` must answer the action that was last returned.
    pub fn step(&mut self, event: Event) -> Action {
        let (state, action) = match (std::mem::replace(&mut self.state, State::Done), event) {
            (State::Preparing(git), Event::Prepared(conditions)) => {
                self.conditions = conditions;
                match conditions.has_earlier_run {
                    true => (State::IndexingEarlierRun(git), Action::IndexEarlierRun),
                    false => request(git),
                }
            }
            (State::Requesting, Event::Replied(reply, given)) => self.after_request(reply, given),
            (State::IndexingEarlierRun(git), Event::Indexed(Ok(1..))) => {
                self.probe(git, Occasion::EarlierRun)
            }
            (State::IndexingEarlierRun(git), Event::Indexed(_)) => first(Chore::EmptyPartial, request(git)),
            (State::IndexingCutReply(given, cut), Event::Indexed(kept)) => {
                self.after_indexing(kept, given, cut)
            }
            (State::Probing(git, occasion), Event::Probed(reply)) => self.after_probe(reply, git, occasion),
            (State::Resuming(resume), event) => self.go_on(resume.step(event)),
            (State::WaitingToRequest { git, .. }, Event::Waited) if self.needs_slices() => {
                self.probe(git, Occasion::Overload)
            }
            (State::WaitingToRequest { git, .. }, Event::Waited) => request(git),
            (State::WaitingToRequest { git, is_error_packet }, Event::GaveUp { fault, .. }) => {
                give_up(Setback { fault, is_error_packet }, Given::Nothing(git), Action::Fail)
            }
            (State::WaitingToProbe(git, occasion), Event::Waited) => self.probe(git, occasion),
            // It may be only the probe that the server fails on, so git's own request gets its turn.
            (State::WaitingToProbe(git, occasion), Event::GaveUp { fault, is_exhausted: true })
                if fault.is_server_failure() =>
            {
                first(Chore::RenewBudget, without_resume(git, occasion))
            }
            (State::WaitingToProbe(..), Event::GaveUp { fault, .. }) => (State::Done, Action::Suspend(fault)),
            (_, event) => (State::Done, Action::Fail(resuming::out_of_turn(&event))),
        };
        self.state = state;
        action
    }

    fn may_slice(&self) -> bool {
        self.retry.resumes() && self.conditions.is_resumable && !self.has_tried_slices
    }

    fn needs_slices(&self) -> bool {
        let reaches = |count: u32, limit: u32| count >= limit.min(self.retry.max_retries);
        let is_overloaded = reaches(self.overloads, OVERLOADS_BEFORE_SLICING);
        self.may_slice() && (is_overloaded || reaches(self.failures, FAILURES_BEFORE_SLICING))
    }

    fn probe(&mut self, git: Untouched, occasion: Occasion) -> Transition {
        self.has_tried_slices |= occasion == Occasion::Overload;
        (State::Probing(git, occasion), Action::Probe { most_wants: self.most_wants })
    }

    /// Says whether there can be fewer.
    fn ask_for_fewer_wants(&mut self) -> bool {
        let wants = self.most_wants.unwrap_or(self.conditions.divisible_wants);
        if wants > FEWEST_WANTS {
            self.most_wants = Some(wants / 4);
            // The size of git's request can no longer be taken for one that passes.
            self.conditions.size = 0;
        }
        wants > FEWEST_WANTS
    }

    /// Whether `fault` may come of a skipped discovery, which is then to be made before anything else.
    fn needs_discovery(&self, fault: &Fault) -> bool {
        self.conditions.is_remembered && !fault.is_rate_limit() && !fault.is(Connection::KeeperLost)
    }

    fn after_request(&mut self, reply: Summary, given: Given) -> Transition {
        let Some(fault) = reply.fault else {
            return (State::Done, Action::Deliver(given));
        };
        // With resume off, a pack is copied only in case the keeper is lost.
        let may_resume = self.retry.resumes() || fault.is(Connection::KeeperLost);
        let setback = Setback { fault, is_error_packet: reply.is_error_packet };
        match given {
            Given::Nothing(git) if !reply.has_pack && self.needs_discovery(&setback.fault) => {
                (State::Preparing(git), Action::Rediscover)
            }
            Given::Nothing(git)
                if setback.fault.excess() == Some(Excess::Bytes)
                    && self.may_slice()
                    && self.ask_for_fewer_wants() =>
            {
                self.probe(git, Occasion::Overload)
            }
            _ if !setback.fault.is_transient() => give_up(setback, given, Action::Suspend),
            _ if !reply.has_pack => self.request_again(setback, given),
            _ if !may_resume => first(Chore::DiscardPartial, self.request_again(setback, given)),
            Given::Untracked(Some(ref why)) => give_up(setback.hint(cannot_resume(why)), given, Action::Fail),
            _ if self.conditions.is_resumable => {
                (State::IndexingCutReply(given, setback), Action::IndexCutReply)
            }
            _ => first(Chore::DiscardUnresumable, self.request_again(setback, given)),
        }
    }

    fn request_again(&mut self, setback: Setback, given: Given) -> Transition {
        match given {
            Given::Nothing(git) => {
                let Setback { fault, is_error_packet } = setback;
                self.overloads += u32::from(fault.is_overload());
                self.failures += u32::from(fault.may_depend_on_request());
                (State::WaitingToRequest { git, is_error_packet }, Action::Wait(fault))
            }
            _ if self.retry.is_on() => {
                let setback = setback.hint("http.resume is off, so a cut pack is not asked for again".into());
                give_up(setback, given, Action::Fail)
            }
            _ => give_up(Setback { fault: setback.fault.with_retry_hint(), ..setback }, given, Action::Fail),
        }
    }

    fn after_indexing(&mut self, kept: Result<u64>, given: Given, cut: Setback) -> Transition {
        match kept {
            Ok(0) if given.is_nothing() => first(Chore::EmptyPartial, self.request_again(cut, given)),
            Ok(_) => {
                let resume = Resume::new(given, true, self.conditions, self.retry);
                first(Chore::CarryOn(cut.fault), self.go_on(resume.follow_up()))
            }
            Err(why) if given.is_nothing() => {
                self.conditions.is_resumable = false;
                first(Chore::StartOver(why), self.request_again(cut, given))
            }
            Err(why) => {
                (State::Done, Action::Fail(cut.fault.hint(cannot_resume(&why)).map(Error::past_hand_over)))
            }
        }
    }

    fn after_probe(&mut self, reply: Summary, git: Untouched, occasion: Occasion) -> Transition {
        match reply.fault {
            _ if reply.has_pack => {
                let resume = Resume::new(Given::Nothing(git), false, self.conditions, self.retry);
                first(
                    Chore::RenewBudget,
                    first(Chore::BeginResume(occasion, self.most_wants), self.go_on(resume.follow_up())),
                )
            }
            // A probe is no work for the server, so only its size can be at fault.
            Some(fault) if fault.excess().is_some() && self.ask_for_fewer_wants() => {
                match fault.is_transient() {
                    true => {
                        first(Chore::RenewBudget, (State::WaitingToProbe(git, occasion), Action::Wait(fault)))
                    }
                    false => self.probe(git, occasion),
                }
            }
            Some(fault) if fault.is_transient() => {
                (State::WaitingToProbe(git, occasion), Action::Wait(fault))
            }
            Some(fault) if !reply.has_begun && !fault.is_refusal() => (State::Done, Action::Suspend(fault)),
            // The server has an objection, which git is to hear.
            _ => without_resume(git, occasion),
        }
    }

    fn go_on(&mut self, next: Next) -> Transition {
        match next {
            Next::Stay(resume, action) => (State::Resuming(resume), action),
            Next::End(action) => (State::Done, action),
            Next::StartOver(git, why) => {
                self.conditions.is_resumable = false;
                first(Chore::StartOver(why), request(git))
            }
        }
    }
}

impl Setback {
    fn hint(self, cure: String) -> Self {
        Self { fault: self.fault.hint(cure), ..self }
    }
}

fn request(git: Untouched) -> Transition {
    (State::Requesting, Action::Request(git))
}

fn without_resume(git: Untouched, occasion: Occasion) -> Transition {
    match occasion {
        Occasion::EarlierRun => first(Chore::SetPartialAside, request(git)),
        Occasion::Overload => request(git),
    }
}

fn first(chore: Chore, (state, action): Transition) -> Transition {
    (state, action.after(chore))
}

fn cannot_resume(why: &Error) -> String {
    format!("it cannot be resumed: {why}")
}

/// The server's own error goes on to git. Any other ends the work by `fail`.
fn give_up(
    Setback { fault, is_error_packet }: Setback,
    given: Given,
    fail: fn(Fault) -> Action,
) -> Transition {
    let action = match given {
        _ if is_error_packet => Action::DeliverError(given, fault),
        Given::Nothing(_) => fail(fault),
        _ => fail(fault.map(Error::past_hand_over)),
    };
    (State::Done, action)
}
