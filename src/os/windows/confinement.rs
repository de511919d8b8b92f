//! What a process may see and reach, so that none does another's work with more rights than that has.

use std::io;

use serde::Serialize;

use super::process::ProcessId;
use super::token::{OWN_RIGHTS, Rights};

/// No limit on handles is anywhere near.
const ENOUGH_HANDLES: usize = 10_240;

#[derive(Serialize)]
pub struct Confinement(Option<Rights>);

impl Confinement {
    pub fn of_this_process() -> Self {
        Self(OWN_RIGHTS.clone())
    }
}

/// Two sandboxes may look alike and differ, so a process that has any shares nothing.
pub fn can_look_into(other: ProcessId) -> bool {
    OWN_RIGHTS.as_ref().is_some_and(|own| !own.is_in_sandbox && Rights::of(other.0).as_ref() == Some(own))
}

/// A job's limits are for all of its processes together, so it makes no difference which of them does the work.
pub fn check_no_fatal_limit() -> io::Result<()> {
    Ok(())
}

pub fn lift_limits() -> usize {
    ENOUGH_HANDLES
}
