//! A failed request: what kind of failure it was, kept apart from how it is worded.

use std::fmt;
use std::time::Duration;

use bstr::ByteSlice;
use serde::{Deserialize, Serialize};

use super::cause::{BodySent, Cause, Reply, ServerError};
use super::policy::{self, Excess};
use crate::base::error::Error;

pub type HttpResult<T> = Result<T, Fault>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fault {
    pub cause: Cause,
    pub body_sent: BodySent,
    pub retry_after: Option<Duration>,
    error: Box<Error>,
}

impl Fault {
    pub fn new(cause: impl Into<Cause>, message: impl Into<String>) -> Self {
        Self::with_cause(cause, Error::new(message))
    }

    pub fn with_cause(cause: impl Into<Cause>, error: Error) -> Self {
        Self { cause: cause.into(), body_sent: BodySent::Unsent, retry_after: None, error: Box::new(error) }
    }

    pub fn protocol(error: Error) -> Self {
        Self::with_cause(Reply::Unexpected, error)
    }

    /// The server's own error, as git words one.
    pub fn said(words: ServerError, message: &[u8]) -> Self {
        let message = message.trim_with(|character| character.is_whitespace() || character == '\0');
        Self::new(words, format!("remote error: {}", message.as_bstr()))
    }

    pub fn hint(self, cure: impl Into<String>) -> Self {
        self.map(|error| error.hint(cure))
    }

    pub fn map(mut self, change: impl FnOnce(Error) -> Error) -> Self {
        *self.error = change(*self.error);
        self
    }

    pub fn is(&self, cause: impl Into<Cause>) -> bool {
        self.cause == cause.into()
    }

    pub fn is_transient(&self) -> bool {
        policy::is_transient(self.cause)
    }

    pub fn is_rate_limit(&self) -> bool {
        self.is(Reply::Status(429)) || self.retry_after.is_some()
    }

    /// Whether a request or its reply was broken off on the way.
    pub fn is_cut(&self) -> bool {
        matches!(self.cause, Cause::Connection(_) | Cause::Reply(Reply::Status(408)))
    }

    /// What a push that met this may have had too much of. A server that names a wait is only busy.
    pub fn excess(&self) -> Option<Excess> {
        policy::excess(self.cause, self.body_sent)
            .filter(|excess| self.retry_after.is_none() || *excess == Excess::Bytes)
    }

    /// Object stores answer 403 for a file that does not exist.
    pub fn is_absent(&self) -> bool {
        matches!(self.cause, Cause::Reply(Reply::Status(403 | 404 | 410)))
    }

    /// The cause in a few words.
    pub fn summary(&self) -> String {
        match self.cause.status() {
            Some(status) => format!("HTTP {status}"),
            None => self.to_string(),
        }
    }

    pub fn into_error(self) -> Error {
        *self.error
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::with_cause(Cause::Permanent, error)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for Fault {}
