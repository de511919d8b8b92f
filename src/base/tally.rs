//! What this run has done and how it has fared, for the result log. Any layer may add to it.

use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stopwatch::Stopwatch;
use super::sync::lock;

static TALLY: Mutex<Tally> = Mutex::new(Tally {
    is_push: false,
    has_unsettled_push: false,
    requests: 0,
    retries: 0,
    bytes_sent: 0,
    bytes_received: 0,
    bytes_resumed: 0,
    bytes_cached: 0,
    last_reply: ReplyMark { status: None, request_id: None },
    failure: None,
});
static WAITING: Stopwatch = Stopwatch::new();

#[derive(Clone)]
pub struct Tally {
    pub is_push: bool,
    /// From when the user's updates may have left until git is told what became of them.
    pub has_unsettled_push: bool,
    pub requests: u64,
    pub retries: u64,
    /// Of bodies, as they travel.
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// What starting over would have brought a second time.
    pub bytes_resumed: u64,
    /// What git has had from the cache.
    pub bytes_cached: u64,
    pub last_reply: ReplyMark,
    pub failure: Option<Failure>,
}

/// What a host's operator needs in order to find a request.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplyMark {
    pub status: Option<u16>,
    /// `None` also while a later request has no reply.
    pub request_id: Option<String>,
}

/// Why the run has not done all that git asked.
#[derive(Clone)]
pub struct Failure {
    pub classification: Classification,
    /// The last reply at that time.
    pub reply: ReplyMark,
    pub message: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Classification {
    pub class: FailureClass,
    /// Whether the same command may do better later, and can do no harm.
    pub is_retryable: bool,
}

/// The result log shows these names, so none may change. `docs/result-log.md` describes each.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FailureClass {
    RateLimited,
    Network,
    Server,
    Deadline,
    Interrupted,
    Auth,
    NotFound,
    Certificate,
    Refused,
    Rejected,
    Unknown,
    HandedOver,
    Error,
}

impl FailureClass {
    pub const fn retryable(self) -> Classification {
        Classification { class: self, is_retryable: true }
    }

    pub const fn permanent(self) -> Classification {
        Classification { class: self, is_retryable: false }
    }
}

/// `change` must not come back here.
pub fn update<T>(change: impl FnOnce(&mut Tally) -> T) -> T {
    change(&mut lock(&TALLY))
}

pub fn last_reply() -> ReplyMark {
    lock(&TALLY).last_reply.clone()
}

/// Only the first failure counts, since later ones follow from it. A hand-over is only the last that is known.
pub fn note_failure(classification: Classification, reply: Option<ReplyMark>, message: Option<String>) {
    let tally = &mut *lock(&TALLY);
    let reply = reply.unwrap_or_else(|| tally.last_reply.clone());
    tally
        .failure
        .take_if(|first| first.classification.class == FailureClass::HandedOver && message.is_some());
    tally.failure.get_or_insert(Failure { classification, reply, message });
}

/// Like [`note_failure`], for a classification that matters more than any earlier one but `Unknown`.
pub fn overrule(classification: Classification) {
    note_failure(classification, None, None);
    if let Some(failure) = &mut lock(&TALLY).failure
        && failure.classification.class != FailureClass::Unknown
    {
        failure.classification = classification;
    }
}

/// Awaits `wait`, which is one of our own choosing and not for a server's reply.
pub async fn waiting<T>(wait: impl Future<Output = T>) -> T {
    WAITING.time(wait).await
}

/// All time spent in [`waiting`].
pub fn waited() -> Duration {
    WAITING.total()
}
