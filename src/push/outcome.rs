//! What became of one request of a push, and of the push as a whole, and the words for it.

use bstr::{BString, ByteSlice};

use super::report::Report;
use super::verdict::{LastTry, Verdict};
use crate::base::console;
use crate::base::error::Result;
use crate::base::progress::size;
use crate::fault::policy::Excess;
use crate::fault::{Fault, HttpResult};
use crate::settings::push_parts::PartSize;
use crate::smart::rpc_failure;
use crate::trace::trace2;

/// Of one request, through all its tries.
pub struct Outcome {
    /// For each update, in order.
    pub refs: Vec<RefOutcome>,
    /// How the last try ended.
    pub result: HttpResult<Report>,
    /// Whether the refs could be listed after a try that may have been processed. `None` if no try is in doubt.
    pub inquiry: Option<Result<()>>,
    /// How many bytes of the last try were handed to the connection, or its length if that alone was refused.
    pub sent: u64,
}

/// What one request has done to one ref.
pub struct RefOutcome {
    pub name: Vec<u8>,
    pub verdict: Verdict,
    /// Whether the ref stands as before, and the same update could do no harm if it went again.
    pub may_go_again: bool,
}

/// Of the push that one send-pack wrote, however many requests it took.
pub struct Conclusion {
    /// For each update, in order.
    pub verdicts: Vec<Verdict>,
    /// The requests that were the last for their refs.
    pub outcomes: Vec<Outcome>,
    /// Why some refs never came to such a request.
    pub obstacle: Option<Fault>,
}

impl Outcome {
    /// What the request may have had too much of, if it failed. With retries off, only a cut or the
    /// server's own word counts, since a status may be a fault that the user has chosen not to outlast.
    pub fn excess(&self, may_retry: bool) -> Option<Excess> {
        match &self.result {
            Ok(report) => report.names_size_limit().then_some(Excess::Bytes),
            Err(fault) if may_retry || !fault.is_transient() => fault.excess(),
            Err(fault) => fault.excess().filter(|_| fault.is_cut()).map(|_| Excess::PerhapsBytes),
        }
    }

    /// Whether the server or a proxy has said so. A cut that size may explain does not count.
    pub fn is_too_large(&self) -> bool {
        self.excess(false) == Some(Excess::Bytes)
    }

    /// The server's words, if it has refused the request as one, for a cause that would hold for any ref in it.
    pub fn refusal_of_all(&self) -> Option<&BString> {
        let report = self.result.as_ref().ok().filter(|report| !report.names_size_limit())?;
        self.refs.iter().find_map(|one| match &one.verdict {
            Verdict::Rejected(why) if report.unpack_error.is_some() || why == "pre-receive hook declined" => {
                Some(why)
            }
            _ => None,
        })
    }

    /// Whether any ref has this verdict.
    pub fn has(&self, verdict: &Verdict) -> bool {
        self.refs.iter().any(|outcome| outcome.verdict == *verdict)
    }

    /// How many refs may go again.
    pub fn unmoved(&self) -> usize {
        self.refs.iter().filter(|outcome| outcome.may_go_again).count()
    }

    fn explain(&self, setting: PartSize) {
        let is_pushed = self.refs.iter().all(|outcome| outcome.verdict == Verdict::Pushed);
        let is_unknown = self.has(&Verdict::Unknown);
        if self.inquiry.is_some() {
            let outcome = match (is_pushed, is_unknown) {
                (true, _) => "applied",
                (_, true) => "unknown",
                _ => "failed",
            };
            trace2::data("http/push-outcome", outcome);
        }
        match &self.result {
            _ if is_pushed && self.inquiry.is_some() => {
                console::warning(
                    "the reply to the push was lost, but the server's refs show that it succeeded",
                );
            }
            Err(fault) => rpc_failure(fault.clone()).report(),
            Ok(report) => {
                for RefOutcome { name, verdict, .. } in &self.refs {
                    if let (Verdict::Unknown, LastTry::Rejected(why)) = (verdict, report.on(name)) {
                        let name = name.as_bstr();
                        console::warning(format_args!(
                            "{name} was rejected when sent again ({why}), but the first try may have landed"
                        ));
                    }
                }
            }
        }
        if self.is_too_large() {
            let cure = match setting {
                PartSize::Off => "; to send it in parts: git config http.pushPartSize auto",
                PartSize::AtMost(limit) if self.sent <= limit => {
                    "; lower http.pushPartSize, or set it to 'auto'"
                }
                _ => "",
            };
            console::hint(format_args!(
                "the server or a proxy limits the size of a push, and stopped this one at {} or before{cure}",
                size(self.sent)
            ));
        }
        if is_unknown && let Some(inquiry) = &self.inquiry {
            let why = match inquiry {
                Ok(()) => "the server's refs do not show it, but a server that is still at work may yet apply the push".into(),
                Err(why) => why.to_string(),
            };
            console::labelled("error", format_args!("the push may or may not have taken effect: {why}"));
        }
    }
}

impl Conclusion {
    /// For a push that took one request.
    pub fn of(outcome: Outcome) -> Self {
        let verdicts = outcome.refs.iter().map(|outcome| outcome.verdict.clone()).collect();
        Self { verdicts, outcomes: vec![outcome], obstacle: None }
    }

    /// One for each of the outcomes that has one, so there may be none.
    pub fn reports(&self) -> Vec<&Report> {
        self.outcomes.iter().filter_map(|outcome| outcome.result.as_ref().ok()).collect()
    }

    fn faults(&self) -> impl Iterator<Item = &Fault> {
        self.outcomes.iter().filter_map(|outcome| outcome.result.as_ref().err()).chain(&self.obstacle)
    }

    /// The one fault that ended the push, if the server has acted on none of the user's requests.
    pub fn fault_before_any_effect(&self) -> Option<&Fault> {
        let is_unprocessed = |outcome: &Outcome| outcome.result.is_err() && outcome.inquiry.is_none();
        let is_untouched = self.verdicts.iter().all(|verdict| matches!(verdict, Verdict::Rejected(_)))
            && self.outcomes.iter().all(is_unprocessed);
        self.faults().next().filter(|_| is_untouched)
    }

    /// Whether the server may still be at work on the push, or the same push may do better later.
    pub fn is_unfinished(&self) -> bool {
        let has_failed = self.verdicts.iter().any(|verdict| *verdict != Verdict::Pushed);
        // A server that has left a ref out of its report has finished all the same.
        let answered = self.outcomes.iter().filter(|one| one.result.is_ok() && one.inquiry.is_none());
        let left_out = answered.flat_map(|one| &one.refs).filter(|one| one.verdict == Verdict::Unknown);
        let unknown = self.verdicts.iter().filter(|verdict| **verdict == Verdict::Unknown);
        unknown.count() > left_out.count() || (has_failed && self.faults().any(Fault::may_pass_later))
    }

    /// Prints what the refs' statuses leave unsaid. `setting` chooses the hint for a push that was too large.
    pub fn explain(&self, setting: PartSize) {
        self.outcomes.iter().for_each(|outcome| outcome.explain(setting));
        if let Some(fault) = &self.obstacle {
            fault.clone().into_error().leaving_last_word_to_git().report();
        }
        if self.verdicts.contains(&Verdict::Unknown) {
            if !self.outcomes.iter().any(|outcome| outcome.has(&Verdict::Unknown)) {
                console::labelled(
                    "error",
                    "an earlier try of the push, whose reply was lost, may or may not have taken effect",
                );
            }
            console::hint(
                "before you push again, run 'git ls-remote' to see where the refs stand, or look for the review on the host",
            );
        }
    }
}
