//! Whether `git maintenance start` may have written an exec path of ours into cron or systemd.

use std::path::Path;
use std::process::{Command, Stdio};

use bstr::ByteSlice;

use super::stand_in::is_switched_on;
use crate::os::{text, user_folders};
use crate::settings::config::Config;

pub struct Schedule {
    /// Git registers each repository that it schedules, whatever the scheduler.
    has_repositories: bool,
    /// The jobs stay when their repositories are unregistered, and work again when one is registered.
    jobs: Vec<u8>,
}

impl Schedule {
    /// Runs `git config` and `crontab -l`.
    pub fn read() -> Self {
        let table =
            Command::new("crontab").arg("-l").stdin(Stdio::null()).output().map(|output| output.stdout);
        let unit = user_folders::xdg_folder("XDG_CONFIG_HOME", ".config")
            .and_then(|config| std::fs::read(config.join("systemd/user/git-maintenance@.service")).ok());
        Self {
            has_repositories: Config::load()
                .map_or(true, |config| config.last(b"maintenance.repo").is_some()),
            jobs: table.into_iter().chain(unit).flatten().collect(),
        }
    }

    /// Whether it has work to do, and runs git with an exec path that does not have our helper.
    /// Where the jobs cannot be read, it may.
    pub fn may_bypass_helper(&self) -> bool {
        let after_flag = self.jobs.split_str("--exec-path=\"").skip(1);
        let mut exec_paths = after_flag.filter_map(|rest| rest.split_str("\"").next()).peekable();
        let is_ours = |path: &[u8]| is_switched_on(text::from_git(path).as_ref());
        self.has_repositories && (exec_paths.peek().is_none() || !exec_paths.all(is_ours))
    }

    pub fn may_name(&self, exec_path: &Path) -> bool {
        self.has_repositories || self.jobs.contains_str(exec_path.as_os_str().as_encoded_bytes())
    }
}
