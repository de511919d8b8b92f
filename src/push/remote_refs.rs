//! Lists the server's refs, once or for a while, to learn what became of a push.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::commands::{Update, Visibility};
use super::verdict::proves_pushed;
use crate::base::error::{Error, Result, fail};
use crate::base::{console, deadline, tally};
use crate::fault::policy::Server;
use crate::git::object::ObjectId;
use crate::smart::{Listing, Remote, Service};
use crate::trace::trace2;

const LONGEST_WATCH: Duration = Duration::from_secs(60);
/// A connection that was really stale costs all of this.
const SHORT_WATCH: Duration = Duration::from_secs(10);
/// How long past the end of the watch a look may take.
const LAST_LOOK_TIMEOUT: Duration = Duration::from_secs(15);
/// The watch ends this long before `http.deadline`.
const TIME_TO_LOOK: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Where each updated ref stands on the server, in order. The null id stands for no ref.
pub struct RemoteRefs<'a>(Vec<(&'a Update, ObjectId)>);

impl<'a> RemoteRefs<'a> {
    async fn look(remote: &mut Remote, updates: &'a [Update]) -> Result<Self> {
        let Listing::Smart(server) = remote.discover(Service::ReceivePack, 0).await?.listing else {
            fail!("the server no longer lists its refs");
        };
        let mut found: HashMap<&[u8], ObjectId> =
            updates.iter().map(|update| (&update.name[..], update.old.kind().null())).collect();
        server.for_each_ref(|listed| {
            if let Some(id) = found.get_mut(listed.name) {
                *id = listed.id;
            }
            Ok(())
        })?;
        Ok(Self(updates.iter().map(|update| (update, found[&update.name[..]])).collect()))
    }

    /// Looks once, and again until each ref that `is_awaited` shows as pushed, or `server` has had its time.
    /// It warns if it has to wait. A later look that fails is an error only if no ref has been seen to move.
    pub async fn watch(
        remote: &mut Remote,
        updates: &'a [Update],
        server: Server,
        is_awaited: impl Fn(&Update) -> bool,
    ) -> Result<Self> {
        let longest = remote.client.settings.retry.max_wait.min(match server {
            Server::Done => Duration::ZERO,
            Server::ProbablyDone => SHORT_WATCH,
            Server::MayBeAtWork => LONGEST_WATCH,
        });
        let longest = longest.min(deadline::time_left().saturating_sub(TIME_TO_LOOK));
        let deadline = Instant::now() + longest;
        let mut pause = FIRST_PAUSE;
        let mut remote_refs = Self::look(remote, updates).await?;
        loop {
            let is_waiting = remote_refs.0.iter().any(|&(update, id)| {
                update.visibility() != Visibility::Never
                    && is_awaited(update)
                    && !proves_pushed(update, Some(id))
            });
            let left = deadline.saturating_duration_since(Instant::now());
            if !is_waiting || left.is_zero() {
                return Ok(remote_refs);
            }
            if pause == FIRST_PAUSE {
                let seconds = longest.as_secs();
                trace2::data("http/push-watch-seconds", seconds);
                console::warning(format_args!(
                    "the server may still be at work on the push; waiting up to {seconds} seconds for its refs to show it"
                ));
            }
            tally::waiting(sleep(pause.min(left))).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            let (admission, limit) =
                (remote.client.admission.clone(), deadline + LAST_LOOK_TIMEOUT - Instant::now());
            let look = admission.timeout(limit, Self::look(remote, updates)).await;
            match look.unwrap_or_else(|| Err(Error::new("the server did not list its refs in time"))) {
                Ok(later) => remote_refs.add(later),
                Err(error) if remote_refs.is_unchanged() => return Err(error),
                Err(_) => return Ok(remote_refs),
            }
        }
    }

    /// A change that one replica has shown stands, whatever another shows later.
    fn add(&mut self, later: Self) {
        for ((update, id), (_, later_id)) in self.0.iter_mut().zip(later.0) {
            if *id == update.old || later_id == update.new {
                *id = later_id;
            }
        }
    }

    /// `index` is a place in the updates that were watched.
    pub fn of(&self, index: usize) -> ObjectId {
        self.0[index].1
    }

    /// Whether every ref still has its old value. That does not prove that the server has finished.
    pub fn is_unchanged(&self) -> bool {
        self.0.iter().all(|(update, id)| *id == update.old)
    }
}
