//! A push of our own, to temporary refs only.

use std::io::{self, Write};

use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::fault::Attempts;
use crate::git::object::hash_name;
use crate::push::commands::{Commands, Update};
use crate::push::delivery::Delivery;
use crate::push::outcome::Outcome;
use crate::smart::{Advertisement, Remote};
use crate::transport::Upload;

/// It has no push option, since an option may set something off, and no signature.
pub struct OwnPush {
    commands: Commands,
    version: u8,
    /// Any pack is to be appended.
    pub body: Spool,
    /// Whether its length may be refused.
    pub is_tentative: bool,
}

impl OwnPush {
    /// `shallows` are the lines in which send-pack named the edge of a shallow repository.
    pub fn new(server: &Advertisement, updates: &[Update], shallows: &[Vec<u8>]) -> Result<Self> {
        let format = format!("object-format={}", hash_name(server.hash));
        let wanted = ["report-status", "side-band-64k", "quiet", &format];
        let offered = wanted.into_iter().filter(|word| server.has_capability(word));
        let capabilities: String = offered.flat_map(|word| [" ", word]).collect();
        let (mut commands, start) = Commands::encode(shallows, updates, capabilities.as_bytes())?;
        commands.is_harmless_twice = true;
        Ok(Self { commands, version: server.version, body: Spool::holding(start), is_tentative: false })
    }

    /// The server's messages are printed, since no send-pack awaits them.
    pub async fn send(self, remote: &mut Remote, attempts: Attempts) -> Outcome {
        self.deliver(remote, attempts, None).await
    }

    /// The same, but the server's messages are dropped.
    pub async fn send_quietly(self, remote: &mut Remote, attempts: Attempts) -> Outcome {
        self.deliver(remote, attempts, Some(&mut io::sink())).await
    }

    async fn deliver(
        self,
        remote: &mut Remote,
        mut attempts: Attempts,
        messages: Option<&mut (dyn Write + 'static)>,
    ) -> Outcome {
        let Self { commands, version, body, is_tentative } = self;
        let upload = if is_tentative { Upload::tentative(body) } else { Upload::sized(body) };
        let attempts = &mut attempts;
        Delivery { remote, version, commands: &commands, upload, attempts, doubt: None, may_shrink: false }
            .run(messages)
            .await
    }
}
