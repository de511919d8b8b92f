//! What the machine and its driver say to each other. None of it holds a reply's bytes.

use super::given::{Given, Untouched};
use crate::base::error::{Error, Result};
use crate::fault::Fault;

/// What is known of git's request before it is sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    /// Whether it may bring a pack, in a form that we can finish.
    pub is_resumable: bool,
    /// Whether it ends the negotiation, and so is sure to bring one.
    pub is_final: bool,
    /// Of its body in bytes, before any compression.
    pub size: u64,
    /// How many wants it has, if they can be asked for a few at a time, and otherwise zero.
    pub divisible_wants: usize,
    /// Whether an earlier run has left a partial pack for it.
    pub has_earlier_run: bool,
    /// Whether the server's capabilities are from an earlier command.
    pub is_remembered: bool,
}

/// What came of one request.
#[derive(Debug, Default)]
pub struct Summary {
    /// `None` for a whole reply.
    pub fault: Option<Fault>,
    /// Whether the fault is an error packet in the reply, which git has its own way to show.
    pub is_error_packet: bool,
    /// Whether a 2xx reply began at all.
    pub has_begun: bool,
    /// Whether we hold any packets from before a pack.
    pub has_text: bool,
    /// Whether we have kept any of a pack.
    pub has_pack: bool,
}

/// What a follow-up's reply was worth.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gain {
    /// New objects, or a better way to ask.
    Progress,
    /// The list of tags.
    Tags,
    Nothing,
}

/// How a resume begins without a cut reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Occasion {
    /// An earlier run has left a partial pack.
    EarlierRun,
    /// The server does not take git's request, or cannot make the whole pack in time.
    Overload,
}

/// How the last [`Action`] ended.
#[derive(Debug)]
pub enum Event {
    /// Git's request is ready to be sent: at the start, and after a rediscovery.
    Prepared(Conditions),
    /// With what git has had of that reply.
    Replied(Summary, Given),
    /// With the number of objects that can be kept.
    Indexed(Result<u64>),
    Probed(Summary),
    FollowedUp {
        reply: Summary,
        /// In bytes, before any compression.
        request_size: u64,
        gain: Gain,
        /// In all, not only from this reply.
        objects_kept: u64,
    },
    /// The planner has no more to ask for.
    NothingMissing,
    /// The objects at hand make no sense.
    Stuck(Error),
    Waited,
    /// No further try is allowed: because every retry has been spent if `is_exhausted`.
    GaveUp {
        fault: Fault,
        is_exhausted: bool,
    },
    /// Whether the action has made another try worthwhile.
    Helped(bool),
}

/// What the driver is to do. Each names the [`Event`] that answers it, and the last five end the work.
#[derive(Debug)]
pub enum Action {
    /// Does the chore, and then the action.
    After(Chore, Box<Action>),
    /// Sends git's request, whose reply may go to git as it comes: `Replied`.
    Request(Untouched),
    /// Makes the discovery that was skipped: `Prepared`.
    Rediscover,
    /// `Indexed`.
    IndexEarlierRun,
    /// `Indexed`.
    IndexCutReply,
    /// Asks for what the server would say before the pack: `Probed`.
    Probe {
        /// In one request, if not all.
        most_wants: Option<usize>,
    },
    /// Sends the planner's next request: `FollowedUp`, `NothingMissing` or `Stuck`.
    FollowUp {
        /// Whether git's very request is known to bring a pack, and so can be sent as it is.
        may_send_original: bool,
    },
    /// Spends a try on the fault: `Waited` or `GaveUp`.
    Wait(Fault),
    /// `Helped` if the network was gone, and is back.
    AwaitNetwork(Fault),
    /// Has the planner ask in fewer bytes than `smaller_than`, or for less work: `Helped` if it can.
    Ease {
        smaller_than: Option<u64>,
        less_work: bool,
    },
    /// Has the planner ask in another way: `Helped` if there is one.
    ChangeStrategy(Error),
    /// Gives git the rest of the reply to its request.
    Deliver(Given),
    /// Gives git the rest of the pack that the resume has finished.
    DeliverResumed(Given),
    /// Gives git the error packet that came for its request, and says no more than the fault's hints.
    DeliverError(Given, Fault),
    /// Fails, saying that another run will carry on if a partial pack is kept.
    Suspend(Fault),
    Fail(Fault),
}

/// Work that needs no answer.
#[derive(Debug)]
pub enum Chore {
    /// Gives back all retries.
    RenewBudget,
    /// Says that the resume goes on after this cut, and renews the budget.
    CarryOn(Fault),
    /// Says so, and takes the probe's text as that of git's answer. It has the probe's `most_wants`.
    BeginResume(Occasion, Option<usize>),
    /// Nothing in the partial pack is of use, but its file can take the next.
    EmptyPartial,
    /// Leaves an earlier run's partial pack for another time.
    SetPartialAside,
    /// Removes it without a word.
    DiscardPartial,
    /// Discards it, and says that this kind of fetch cannot be resumed.
    DiscardUnresumable,
    /// Discards it, says why, and keeps no later one for a resume.
    StartOver(Error),
}

impl Action {
    pub(super) fn after(self, chore: Chore) -> Self {
        Self::After(chore, Box::new(self))
    }
}
