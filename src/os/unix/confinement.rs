//! What a process may see, reach and use up, so that none does another's work with more rights than that has.

use std::io;

use rustix::process::{Resource, Rlimit, getpriority_process, getrlimit, setrlimit};
use serde::Serialize;

use super::kernel::{self, Walls};
use super::process::ProcessId;

/// More than any work of ours needs, and no system refuses it for being too large.
const ENOUGH_DESCRIPTORS: u64 = 10_240;
/// Those that end a process once all its work together has passed them.
const FATAL_LIMITS: [(Resource, &str); 3] =
    [(Resource::Cpu, "CPU time"), (Resource::As, "memory"), (Resource::Data, "memory")];

/// All that the system shows of how this process is confined. Some sandboxes show only in [`can_look_into`].
#[derive(Serialize)]
pub struct Confinement {
    walls: Walls,
    /// For IPv4 and IPv6. What a filter of system calls forbids shows only when it is tried.
    may_open_socket: [bool; 2],
    priority: Option<i32>,
}

impl Confinement {
    pub fn of_this_process() -> Self {
        let may_open = |domain| socket2::Socket::new(domain, socket2::Type::STREAM, None).is_ok();
        Self {
            walls: kernel::walls(),
            may_open_socket: [socket2::Domain::IPV4, socket2::Domain::IPV6].map(may_open),
            priority: getpriority_process(None).ok(),
        }
    }
}

/// Whether `other` has our root folder, and lies within any sandbox that we are in.
pub fn can_look_into(other: ProcessId) -> bool {
    kernel::can_look_into(other.0.as_raw_nonzero().get())
}

/// Fails, and names the limit, if a child of ours could be ended for the sum of what it does for others.
pub fn check_no_fatal_limit() -> io::Result<()> {
    match FATAL_LIMITS.iter().find(|(resource, _)| getrlimit(*resource).maximum.is_some()) {
        Some((_, name)) => Err(io::Error::other(format!("it would inherit a hard limit on {name}"))),
        None => Ok(()),
    }
}

/// Lifts the soft limits that this process has inherited, and returns how many descriptors it may then have.
pub fn lift_limits() -> usize {
    let lift = |resource: Resource, most: Option<u64>| {
        let maximum = getrlimit(resource).maximum;
        let _ = setrlimit(resource, Rlimit { current: maximum.into_iter().chain(most).min(), maximum });
    };
    FATAL_LIMITS.iter().for_each(|(resource, _)| lift(*resource, None));
    lift(Resource::Nproc, None);
    lift(Resource::Nofile, Some(ENOUGH_DESCRIPTORS));
    getrlimit(Resource::Nofile).current.unwrap_or(ENOUGH_DESCRIPTORS) as usize
}
