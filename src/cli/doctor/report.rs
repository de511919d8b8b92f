//! The doctor's findings: lines as they come, or one JSON document at the end.

use std::fmt::Display;
use std::process::ExitCode;
use std::time::Instant;

use serde_json::{Value, json};

use crate::base::console::{answer, printable};
use crate::base::error::Result;
use crate::settings::HandOver;

/// A step of the report. A run leaves out those that do not apply.
#[derive(Clone, Copy, PartialEq)]
pub enum Check {
    Helper,
    Settings,
    Proxy,
    Dns,
    Tcp,
    Tunnel,
    Tls,
    Http,
    Auth,
    Service,
    Protocol,
    ObjectFormat,
    Filter,
}

impl Check {
    /// Its name, and the exit code if it fails. Scripts rely on both.
    fn name_and_code(self) -> (&'static str, u8) {
        match self {
            Self::Helper => ("helper", 10),
            Self::Settings => ("settings", 10),
            Self::Proxy => ("proxy", 11),
            Self::Dns => ("dns", 12),
            Self::Tcp => ("tcp", 13),
            Self::Tunnel => ("tunnel", 11),
            Self::Tls => ("tls", 14),
            Self::Http => ("http", 15),
            Self::Auth => ("auth", 16),
            Self::Service => ("service", 17),
            Self::Protocol => ("protocol", 17),
            Self::ObjectFormat => ("object-format", 17),
            Self::Filter => ("filter", 17),
        }
    }
}

/// Each step is timed from when the one before it was recorded.
pub struct Diagnosis {
    /// `None` prints lines instead.
    json_steps: Option<Vec<Value>>,
    step_started: Instant,
    exit_code: u8,
    /// Decides whether a failure says that the stock helper would take over. `Never` until the caller sets it.
    pub hand_over: HandOver,
}

impl Diagnosis {
    pub fn new(as_json: bool) -> Self {
        Self {
            json_steps: as_json.then(Vec::new),
            step_started: Instant::now(),
            exit_code: 0,
            hand_over: HandOver::Never,
        }
    }

    /// Prints the step at once, unless the report is JSON.
    pub fn pass(&mut self, step: Check, summary: impl Display) {
        self.pass_with(step, summary, Vec::new());
    }

    /// The same, with a line under it for each of `details`.
    pub fn pass_with(&mut self, step: Check, summary: impl Display, details: Vec<String>) {
        self.record(step, true, summary.to_string(), &details);
    }

    /// Records `outcome` if it is a failure, whose cures become the step's details.
    /// `None` tells the caller to stop. A success is not recorded until [`Self::pass`].
    pub fn check<T>(&mut self, step: Check, outcome: Result<T>) -> Option<T> {
        if let Err(error) = &outcome {
            self.exit_code = step.name_and_code().1;
            let mut details = error.hints().to_vec();
            if let Some(stock_helper) = self.hand_over.stock_helper_after(error, "https") {
                details.push(format!(
                    "git commands for this remote are handed over to {}, which the doctor cannot examine; \
                     'git ls-remote' shows whether that works",
                    stock_helper.path.display()
                ));
            }
            self.record(step, false, error.to_string(), &details);
        }
        outcome.ok()
    }

    fn record(&mut self, step: Check, is_ok: bool, summary: String, details: &[String]) {
        let (name, _) = step.name_and_code();
        let elapsed = std::mem::replace(&mut self.step_started, Instant::now()).elapsed();
        let milliseconds = elapsed.as_micros() as f64 / 1000.0;
        if let Some(steps) = &mut self.json_steps {
            let details: Vec<String> = details.iter().map(|detail| printable(detail)).collect();
            steps.push(json!({"name": name, "ok": is_ok, "ms": milliseconds, "summary": printable(&summary), "details": details}));
            return;
        }
        let (verdict, lead) = if is_ok { ("ok", "") } else { ("FAIL", "hint: ") };
        answer(format_args!("{verdict:4} {name:13} {milliseconds:7.1} ms  {}", printable(&summary)));
        for detail in details {
            answer(format_args!("{:31}{lead}{}", "", printable(detail)));
        }
    }

    /// Prints the JSON document, if one was asked for. The code is that of the failed step, or zero.
    pub fn finish(self) -> ExitCode {
        if let Some(steps) = self.json_steps {
            answer(format_args!(
                "{:#}",
                json!({"ok": self.exit_code == 0, "exit_code": self.exit_code, "steps": steps})
            ));
        }
        ExitCode::from(self.exit_code)
    }
}
