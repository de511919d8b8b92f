//! The background processes of `http.persist`: what `status` shows, and what `clean` and `disable` end.

use std::path::Path;

use tokio::time::timeout;

use crate::base::block_on;
use crate::base::error::Result;
use crate::os::ipc;
use crate::persist::place;
use crate::persist::wire::{self, Frame, FromKeeper, KEEPER_TIMEOUT, ToKeeper};

/// A line for each running keeper. Each that does not answer blocks this for [`KEEPER_TIMEOUT`].
pub fn describe() -> Result<Vec<String>> {
    block_on(async {
        let mut lines = Vec::new();
        for socket in place::all_sockets() {
            lines.extend(describe_one(&socket).await);
        }
        Ok(lines)
    })
}

async fn describe_one(socket: &Path) -> Option<String> {
    let stream = ipc::connect(socket).await.ok()?;
    let process = ipc::process_at(&stream)?;
    let ask = async {
        let (mut reader, mut writer) = wire::split(stream)?;
        writer.message(&ToKeeper::Describe).await?;
        reader.next().await
    };
    let state = match timeout(KEEPER_TIMEOUT, ask).await {
        Ok(Ok(Frame::Message(FromKeeper::State { origins, time_left }))) => {
            let origins = if origins.is_empty() { "no host".into() } else { origins.join(", ") };
            format!(
                "keeps connections to {origins}, and ends after {} more seconds without work",
                time_left.as_secs()
            )
        }
        _ => "does not answer ('git https clean' ends it)".into(),
    };
    Some(format!("Background process {process} (http.persist) {state}."))
}

/// Kills each keeper, even in the middle of a request, and returns a line for each.
pub fn end_all() -> Result<Vec<String>> {
    block_on(async {
        let mut lines = Vec::new();
        for socket in place::all_sockets() {
            let ended = place::end(&socket).await;
            lines.extend(ended.map(|process| format!("Ended background process {process}")));
        }
        Ok(lines)
    })
}
