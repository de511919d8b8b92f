//! Which hosts are down, and which command is finding out when each is back.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::persist::wire::{BorrowerId, Host, OutageRole};

/// A prober that has not been heard of for this long after its try was due has given up, or been killed or stopped.
const GRACE: Duration = Duration::from_secs(2);
const FORGET_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Outages(HashMap<Host, Probe>);

struct Probe {
    by: BorrowerId,
    overdue_at: Instant,
}

impl Outages {
    /// `command` has found `host` down, and means to try again after `wait`.
    pub fn note_down(&mut self, host: Host, command: BorrowerId, wait: Duration) {
        let now = Instant::now();
        self.0.retain(|_, probe| probe.overdue_at + FORGET_AFTER > now);
        if self.0.get(&host).is_none_or(|probe| probe.by == command || probe.overdue_at < now) {
            self.0.insert(host, Probe { by: command, overdue_at: now + wait + GRACE });
        }
    }

    pub fn note_up(&mut self, host: &Host) {
        self.0.remove(host);
    }

    /// For a command that is about to try again. `None` if the host is not known to be down.
    pub fn role_of(&mut self, host: &Host, command: BorrowerId) -> Option<OutageRole> {
        let (probe, now) = (self.0.get_mut(host)?, Instant::now());
        if probe.overdue_at < now {
            *probe = Probe { by: command, overdue_at: now + GRACE };
        }
        Some(if probe.by == command { OutageRole::Prober } else { OutageRole::Follower })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn one_command_probes_until_it_is_overdue_or_the_host_is_back() {
        let (mut outages, host, wait) = (Outages::default(), Host("host".into()), Duration::from_secs(8));
        let commands = [1, 2, 3].map(BorrowerId);
        commands.iter().for_each(|command| outages.note_down(host.clone(), *command, wait));
        let mut probers =
            || commands.map(|command| outages.role_of(&host, command) == Some(OutageRole::Prober));
        tokio::time::advance(wait).await;
        assert_eq!(probers(), [true, false, false]);

        tokio::time::advance(GRACE * 2).await;
        let roles = [1, 2, 0].map(|index| outages.role_of(&host, commands[index]));
        assert_eq!(roles, [OutageRole::Prober, OutageRole::Follower, OutageRole::Follower].map(Some));
        assert_eq!(outages.role_of(&Host("other".into()), commands[2]), None);
        outages.note_up(&host);
        assert_eq!(outages.role_of(&host, commands[2]), None);
    }
}
