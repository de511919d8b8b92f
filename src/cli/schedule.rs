//! Whether `git maintenance start` may have written an exec path of ours into cron or systemd.

use std::path::Path;
use std::process::{Command, Stdio};

use bstr::ByteSlice;

use crate::os::user_folders;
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

    pub fn may_name(&self, exec_path: &Path) -> bool {
        self.has_repositories || self.jobs.contains_str(exec_path.as_os_str().as_encoded_bytes())
    }
}
