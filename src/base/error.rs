//! The error that ends a run: what to print, in git's style. HTTP faults keep their own type
//! until a protocol layer gives up on them.

use std::fmt::{self, Display};
use std::io;

use serde::{Deserialize, Serialize};

use super::console;
use super::tally::{self, Classification, FailureClass, ReplyMark};
use crate::os::system;

pub type Result<T, E = Error> = std::result::Result<T, E>;

const STOCK_HINT: &str = "to use git's own helper for one command: git https stock git <command>";

/// A message and its hints. Nothing is printed until [`Self::report`], and no secret is masked for the caller.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error {
    /// `None` when a child process or an earlier line has said it all.
    message: Option<String>,
    is_fatal: bool,
    hints: Vec<String>,
    server_text: Option<String>,
    needs_stock_helper: Option<String>,
    classification: Option<Classification>,
    /// For the fault of a request, the last reply at that time.
    reply: Option<Box<ReplyMark>>,
}

impl Error {
    /// Prints as `fatal:`.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: Some(message.into()), ..Self::already_reported() }
    }

    /// One with no message to print, since a child process or an earlier line has said it all.
    pub fn already_reported() -> Self {
        Self {
            message: None,
            is_fatal: true,
            hints: Vec::new(),
            server_text: None,
            needs_stock_helper: None,
            classification: None,
            reply: None,
        }
    }

    /// For a program or a thread that cannot be started, with the limit that `cause` points to.
    pub fn of_start(what: &str, cause: &io::Error) -> Self {
        let error = Self::new(format!("cannot run {what}: {}", describe(cause)));
        match cause.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => {
                error.hint(format!("check that {what} is on PATH"))
            }
            _ => system::limit_behind(cause).into_iter().fold(error, Self::hint),
        }
    }

    /// Prints as `error:`, for failures that git follows with a `fatal:` line of its own.
    pub fn leaving_last_word_to_git(mut self) -> Self {
        self.is_fatal = false;
        self
    }

    /// Adds a `hint:` line after those that it has.
    pub fn hint(mut self, cure: impl Into<String>) -> Self {
        self.hints.push(cure.into());
        self
    }

    /// Marks this as something that only the stock helper can do, and adds the way out.
    /// The command may then be handed over, so call this only after every check that could refuse.
    pub fn stock_only(mut self) -> Self {
        self.needs_stock_helper = Some(self.to_string());
        self.hint(STOCK_HINT)
    }

    /// The same, where the message does not give the reason.
    pub fn stock_only_because(mut self, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        self.needs_stock_helper = Some(reason.clone());
        self.hint(reason).hint(STOCK_HINT)
    }

    /// For an error that came too late for the stock helper to take over.
    /// The hint that names the stock helper stays.
    pub fn past_hand_over(mut self) -> Self {
        self.needs_stock_helper = None;
        self
    }

    /// What the stock helper can do here that we cannot. `None` rules out a hand-over.
    pub fn needs_stock_helper(&self) -> Option<&str> {
        self.needs_stock_helper.as_deref()
    }

    /// Sets the text that is printed ahead of the message, as `remote:` lines.
    pub fn with_server_text(mut self, text: Option<String>) -> Self {
        self.server_text = text;
        self
    }

    /// Rewrites the message, keeping the hints and the server's text.
    pub fn reword(mut self, reword: impl FnOnce(&str) -> String) -> Self {
        self.message = self.message.as_deref().map(reword);
        self
    }

    /// Says what the result log is to call it.
    pub fn classified(mut self, classification: Classification) -> Self {
        self.classification = Some(classification);
        self
    }

    pub fn classification(&self) -> Option<Classification> {
        self.classification
    }

    pub fn is_already_reported(&self) -> bool {
        self.message.is_none()
    }

    /// Whether `http.deadline` is why.
    pub fn is_out_of_time(&self) -> bool {
        self.classification.is_some_and(|found| found.class == FailureClass::Deadline)
    }

    /// Ties it to the last reply so far, unless it has one.
    pub fn about_last_reply(mut self) -> Self {
        self.reply.get_or_insert_with(|| tally::last_reply().into());
        self
    }

    pub fn hints(&self) -> &[String] {
        &self.hints
    }

    /// Prints the server's text, the message and the hints on stderr. `Display` gives the message alone.
    /// What the user is told here is also what the result log gets.
    pub fn report(&self) {
        for line in self.server_text.as_deref().unwrap_or_default().lines() {
            console::labelled("remote", line);
        }
        if let Some(message) = &self.message {
            console::labelled(if self.is_fatal { "fatal" } else { "error" }, message);
        }
        self.report_hints();
    }

    /// The same for the server's own error, which git prints. That leaves only the deadline to be named.
    pub fn report_beside_git(&self) {
        match self.is_out_of_time() {
            true => self.clone().leaving_last_word_to_git().report(),
            false => self.report_hints(),
        }
    }

    fn report_hints(&self) {
        self.hints.iter().for_each(console::hint);
        if let Some(id) = self.reply.as_ref().and_then(|reply| reply.request_id.as_ref()) {
            console::hint(format_args!("the host's request id is {id}"));
        }
        let classification = self.classification.unwrap_or(FailureClass::Error.permanent());
        tally::note_failure(classification, self.reply.as_deref().cloned(), self.message.clone());
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message.as_deref().unwrap_or("a git command failed"))
    }
}

/// Says what was being done when a library's error came up.
pub trait Context<T> {
    /// The message becomes `doing: cause`.
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: std::error::Error> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|cause| Error::new(format!("{doing}: {}", describe(&cause))))
    }
}

/// An error's text without the `(os error N)` that Rust appends.
pub fn describe(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    text.truncate(text.find(" (os error").unwrap_or(text.len()));
    text
}

/// Returns an [`Error`] with a formatted message.
macro_rules! fail {
    ($($format:tt)*) => {
        return Err($crate::base::error::Error::new(format!($($format)*)).into())
    };
}
pub(crate) use fail;
