//! A failed request: what kind of failure it was, kept apart from how it is worded.

use std::fmt;
use std::time::Duration;

use bstr::ByteSlice;
use serde::{Deserialize, Serialize};

use super::cause::{BodySent, Cause, Connection, Dial, Reply, ServerError};
use super::server_errors::limits_anonymous;
use crate::base::deadline;
use crate::base::error::Error;
use crate::base::progress::size;
use crate::base::tally::FailureClass;

/// With `?`, a plain [`Error`] becomes a permanent fault.
pub type HttpResult<T> = Result<T, Fault>;

/// A cause and its wording. What follows from one is answered by the methods in `policy.rs`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fault {
    /// As the layer that met it found it. What follows from it is not steered by changing it.
    cause: Cause,
    /// `Unsent` until the layer that has the request's body fills it in.
    pub body_sent: BodySent,
    /// For a write whose connection seemed dead from the start: whether it may have been alive after all.
    pub may_have_arrived: bool,
    /// The wait that the server has asked for.
    pub retry_after: Option<Duration>,
    /// Whether the server's words say that it limits only those who have not logged in.
    pub invites_login: bool,
    error: Box<Error>,
}

impl Fault {
    pub fn new(cause: impl Into<Cause>, message: impl Into<String>) -> Self {
        Self::with_cause(cause, Error::new(message))
    }

    /// Like [`Self::new`], for an error that is worded already. Its hints and marks are kept.
    pub fn with_cause(cause: impl Into<Cause>, error: Error) -> Self {
        Self {
            cause: cause.into(),
            body_sent: BodySent::Unsent,
            may_have_arrived: false,
            retry_after: None,
            invites_login: false,
            error: Box::new(error.about_last_reply()),
        }
    }

    /// For a reply that is HTTP, but breaks git's protocol. It is permanent.
    pub fn protocol(error: Error) -> Self {
        Self::with_cause(Reply::Unexpected, error)
    }

    /// The server's own error, as git words one.
    pub fn said(kind: ServerError, message: &[u8]) -> Self {
        let message = message.trim_with(|character| character.is_whitespace() || character == '\0');
        let fault = Self::new(kind, format!("remote error: {}", message.as_bstr()));
        Self { invites_login: limits_anonymous(message), ..fault }
    }

    /// Adds a `hint:` line for when the fault is reported.
    pub fn hint(self, cure: impl Into<String>) -> Self {
        self.map(|error| error.hint(cure))
    }

    /// Changes only the wording, hints and marks. The cause stays.
    pub fn map(mut self, change: impl FnOnce(Error) -> Error) -> Self {
        *self.error = change(*self.error);
        self
    }

    pub fn cause(&self) -> Cause {
        self.cause
    }

    pub fn is(&self, cause: impl Into<Cause>) -> bool {
        self.cause == cause.into()
    }

    /// Whether `http.deadline` has ended the request, or its tries.
    pub fn is_out_of_time(&self) -> bool {
        self.error.is_out_of_time()
    }

    /// Says that `deadline` is why there is no further try. The cause stays.
    pub fn cut_short_by(self, deadline: &Error) -> Self {
        let change = |error: Error| {
            error.reword(|why| format!("{why}; {deadline}")).classified(FailureClass::Deadline.retryable())
        };
        if self.is_out_of_time() { self } else { self.map(change) }
    }

    /// The numbers that the stock helper puts in `RPC failed; ...`, if it has any for this.
    pub fn stock_codes(&self) -> Option<String> {
        let is_upload_cut = self.is(Connection::ReplyCut) && self.body_sent == BodySent::Partial;
        if is_upload_cut { Cause::from(Connection::UploadCut) } else { self.cause }.stock_codes()
    }

    /// The cause in a few words.
    pub fn summary(&self) -> String {
        match self.cause.status() {
            Some(status) => format!("HTTP {status}"),
            None => self.to_string(),
        }
    }

    /// What goes beside each ref of a push that was not processed, of which `sent` bytes went out.
    pub fn summary_of_push(&self, sent: u64) -> String {
        let what = match self.cause {
            Cause::Reply(Reply::Said(_)) => {
                return self.to_string().trim_start_matches("remote error: ").into();
            }
            _ if self.cause.status().is_some() => self.summary(),
            _ if self.is_out_of_time() => "http.deadline passed".to_owned(),
            Cause::Reply(Reply::Unauthorized) => "authentication failed".to_owned(),
            Cause::Reply(_) | Cause::Dial(Dial::Untrusted) | Cause::Permanent => "push failed".to_owned(),
            Cause::Dial(_) | Cause::Connection(_) => "connection failed".to_owned(),
        };
        format!("{what} after {} sent", size(sent))
    }

    /// For a transient fault that has ended a command with retries off.
    pub fn with_retry_hint(self) -> Self {
        self.hint("this may pass; to retry such faults: git config --global http.maxRetries 5")
    }

    /// Drops the cause, so all that follows from it must be asked first. Only its classification stays.
    pub fn into_error(self) -> Error {
        match self.classification().filter(|_| !self.is_out_of_time()) {
            Some(classification) => self.error.classified(classification),
            None => *self.error,
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::with_cause(Cause::Permanent, deadline::blame(error))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for Fault {}
