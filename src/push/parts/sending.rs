//! Sends one part after another, each as large as will pass, and removes the temporary refs.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::ops::Range;

use bstr::ByteSlice;

use super::holder::{self, Held, Landed};
use super::pack;
use super::plan::{Object, Plan};
use super::request::{CUTS_BEFORE_SHRINKING, OwnPush};
use super::sizing::{Measured, Sizing};
use crate::base::error::{Context, Error, Result};
use crate::base::progress::size;
use crate::base::spool::Spool;
use crate::base::{console, ending};
use crate::fault::{Attempts, Fault, HttpResult};
use crate::git::object::ObjectId;
use crate::git::pktline::PacketReader;
use crate::git::repository::Repository;
use crate::push::commands::{Commands, Update};
use crate::push::delivery::Outcome;
use crate::push::refspecs::destination;
use crate::push::verdict::Verdict;
use crate::settings::push_parts::{PartSettings, PartSize, SMALLEST_PART};
use crate::smart::{Advertisement, Listing, Remote, Service};
use crate::trace::trace2;

pub struct Parts<'a> {
    settings: PartSettings,
    server: &'a Advertisement,
    /// What this run's temporary refs begin with, once it has looked for those of earlier runs.
    run_prefix: Option<String>,
    /// The temporary refs on the server that are ours to remove.
    refs: BTreeMap<String, ObjectId>,
    /// The ref of a part whose fate is not known yet.
    in_flight: Option<String>,
    /// Shows other runs in this repository that its temporary refs may be in use.
    lock: Option<File>,
}

impl<'a> Parts<'a> {
    /// Takes over any temporary refs that earlier runs from this repository have left.
    pub fn new(settings: PartSettings, server: &'a Advertisement) -> Result<Self> {
        let mut parts =
            Self { settings, server, run_prefix: None, refs: BTreeMap::new(), in_flight: None, lock: None };
        if !refs_under(server, &parts.settings.namespace)?.is_empty() {
            parts.claim()?;
        }
        Ok(parts)
    }

    fn claim(&mut self) -> Result<String> {
        if let Some(prefix) = &self.run_prefix {
            return Ok(prefix.clone());
        }
        let objects = Repository::current()?.objects;
        let owner = holder::owner_prefix(&self.settings.namespace, &objects);
        let lock = File::open(&objects).context("cannot open the repository")?;
        if !matches!(lock.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            self.refs = refs_under(self.server, &owner)?;
        }
        let _ = lock.lock_shared();
        self.lock = Some(lock);
        let run = getrandom::u32().context("cannot get random bytes")?;
        Ok(self.run_prefix.insert(format!("{owner}{run:08x}-")).clone())
    }

    /// Leaves to the user's own push any temporary ref that it names, as one with `--mirror` does.
    pub fn leave_to(&mut self, refspecs: &Spool) -> Result<()> {
        let mut packets = PacketReader::new(refspecs.reader());
        while !self.refs.is_empty()
            && let Some((packet, _)) = packets.next()?
        {
            let destination = destination(packet.line().unwrap_or_default());
            self.refs.remove(destination.to_str_lossy().as_ref());
        }
        Ok(())
    }

    /// Sends all the commits of a push, in requests of `limit` at most. Returns those that lead to the rest.
    pub async fn send_ahead(
        &mut self,
        remote: &mut Remote,
        commands: &Commands,
        limit: u64,
    ) -> HttpResult<Vec<ObjectId>> {
        if !self.server.can_fetch_with("delete-refs") {
            return Err(Error::new(
                "the push is too large, and the server could not delete a temporary ref for its parts",
            )
            .into());
        }
        let run_prefix = self.claim()?;
        let (mut plan, mut landed) = self.plan(commands)?;
        self.refuse_large_objects(&plan, landed.count, limit)?;
        let mut sizing = Sizing::new(limit, plan.weight(landed.count..plan.objects.len()));
        let is_auto = self.settings.size == PartSize::Auto;
        let mut held = Held { current: None, may_rename: true };
        while landed.count < plan.objects.len() {
            let range = plan.next_part(landed.count, sizing.next_weight())?;
            let is_divisible = range.len() > 1;
            let (next, made) = landed.advance(&plan, range.end);
            let value = next.value.unwrap_or(self.server.hash.null());
            let (name, updates) = held.updates(holder::name(&run_prefix, &plan, range.end), value);
            let mut push = OwnPush::new(self.server, &updates, &commands.shallows)?;
            let most = if is_divisible { sizing.limit.saturating_mul(2) } else { u64::MAX };
            pack::write(&plan, range.clone(), &made, self.server, most, &mut push.body)?;

            let part = Measured { weight: plan.weight(range.clone()), length: push.body.len() };
            if part.length > sizing.limit && is_divisible {
                sizing.note_too_large(part);
                continue;
            } else if part.length > sizing.limit && !is_auto {
                return Err(too_large(&plan.objects[range.start], "more than http.pushPartSize").into());
            }
            sizing.note_sendable(part);
            if remote.verbosity > 0 || remote.shows_progress {
                console::line(sizing.announcement(part));
            }

            let may_shrink = is_auto && is_divisible && part.length > SMALLEST_PART;
            let outcome = self.send_part(remote, push, &name, may_shrink).await;
            if let Some(deleted) = held.note_deletion(outcome.verdicts.last()) {
                self.refs.remove(&deleted);
            }
            if outcome.verdicts.first() == Some(&Verdict::Pushed) {
                self.refs.insert(name.clone(), value);
                held.current = Some((name, value));
                landed = next;
                sizing.note_landed(part);
            } else if may_shrink && outcome.calls_for_less() {
                sizing.limit = part.length / 2;
                held.may_rename = true;
                let limit = size(sizing.limit);
                console::warning(format_args!("that part did not pass; trying parts of {limit}"));
            } else {
                return Err(self.failure(outcome, &plan, range, part.length));
            }
        }
        Ok(landed.tips.into_iter().collect())
    }

    async fn send_part(
        &mut self,
        remote: &mut Remote,
        push: OwnPush,
        name: &str,
        may_shrink: bool,
    ) -> Outcome {
        trace2::data("http/push-part-bytes", push.body.len());
        self.in_flight = Some(name.to_owned());
        self.set_farewell(remote);
        let attempts =
            if may_shrink { Attempts::taking_cuts(CUTS_BEFORE_SHRINKING) } else { Attempts::new() };
        let outcome = push.send(remote, self.server.version, attempts).await;
        self.in_flight = None;
        outcome
    }

    /// The plan, and how much of it an earlier run has sent.
    fn plan(&self, commands: &Commands) -> Result<(Plan, Landed)> {
        let tips: Vec<ObjectId> =
            commands.updates.iter().map(|update| update.new).filter(|id| !id.is_null()).collect();
        let haves = self.server.tips(|name| !name.to_str().is_ok_and(|name| self.refs.contains_key(name)))?;
        let mut plan = Plan::new(&tips, &haves, !commands.shallows.is_empty())?;
        let mut earlier: Vec<((usize, u64), ObjectId)> =
            self.refs.iter().filter_map(|(name, id)| Some((holder::progress_in(name)?, *id))).collect();
        earlier.sort_unstable();
        for ((count, fingerprint), value) in earlier.into_iter().rev() {
            plan.allow_cut_at(count)?;
            if count <= plan.objects.len() && plan.fingerprint(count) == fingerprint {
                console::warning("building on the parts that an earlier run has pushed");
                let (landed, _) = Landed::default().advance(&plan, count);
                return Ok((plan, Landed { value: Some(value), ..landed }));
            }
        }
        // The history has changed since, but its earlier commits may be of use.
        let left: Vec<ObjectId> = self.refs.values().copied().collect();
        if !left.is_empty() {
            plan = Plan::new(&tips, &[haves, left].concat(), !commands.shallows.is_empty())?;
        }
        Ok((plan, Landed::default()))
    }

    /// Ends a push that cannot succeed before anything is sent. A later version of a file may go as a
    /// delta, so it is tried only if it is large in the repository too.
    fn refuse_large_objects(&self, plan: &Plan, start: usize, limit: u64) -> Result<()> {
        if self.settings.size == PartSize::Auto {
            return Ok(());
        }
        let mut paths = HashSet::new();
        for (index, object) in plan.objects.iter().enumerate().skip(start) {
            if object.size > limit && (paths.insert(&object.path) || object.weight > limit) {
                let mut alone = Spool::new();
                pack::write(plan, index..index + 1, &[], self.server, limit, &mut alone)?;
                if alone.len() > limit {
                    return Err(too_large(object, "more than http.pushPartSize"));
                }
            }
        }
        Ok(())
    }

    fn failure(&self, outcome: Outcome, plan: &Plan, range: Range<usize>, length: u64) -> Fault {
        if outcome.is_too_large() && range.len() == 1 {
            return too_large(&plan.objects[range.start], "more than the server takes").into();
        }
        let is_too_large = outcome.is_too_large();
        let fault = match (outcome.ending, outcome.verdicts.first()) {
            (Err(fault), _) => {
                fault.map(|error| error.reword(|why| format!("a part of the push failed: {why}")))
            }
            (_, Some(Verdict::Rejected(why))) => {
                Error::new(format!("the server refused a part of the push ({why})")).into()
            }
            _ => Error::new("the server did not confirm a part of the push").into(),
        };
        if is_too_large {
            fault.hint(format!(
                "a part of {} is too large; lower http.pushPartSize, or set it to 'auto'",
                size(length)
            ))
        } else if fault.is_passing() {
            fault
        } else {
            let namespace = &self.settings.namespace;
            fault.hint(format!("parts go to a temporary ref under {namespace}/; if the host does not allow that, name a place that it does in http.pushPartRef"))
        }
    }

    /// Says that the temporary refs stay, for the next run to build on.
    pub fn keep(&self, remote: &Remote) {
        if !self.refs.is_empty() {
            console::hint(
                "the parts that landed stay on the server; the same push will build on them and remove them",
            );
            self.say_how_to_remove(remote);
        }
    }

    /// `may_have_more` says that a part may have landed without our hearing of it.
    pub async fn remove(&mut self, remote: &mut Remote, may_have_more: bool) {
        if let Some(prefix) = self.run_prefix.as_ref().filter(|_| may_have_more)
            && let Ok(Listing::Smart(server)) =
                remote.discover(Service::ReceivePack, 0).await.map(|found| found.listing)
            && let Ok(listed) = refs_under(&server, prefix)
        {
            self.refs.retain(|name, _| !name.starts_with(prefix));
            self.in_flight.take_if(|name| listed.contains_key(name));
            self.refs.extend(listed);
        }
        let delete = |(name, id): (&String, &ObjectId)| Update {
            name: name.clone().into_bytes(),
            old: *id,
            new: id.kind().null(),
        };
        let updates: Vec<Update> = self.refs.iter().map(delete).collect();
        if let (false, Ok(push)) = (updates.is_empty(), OwnPush::new(self.server, &updates, &[])) {
            let mut verdicts =
                push.send(remote, self.server.version, Attempts::new()).await.verdicts.into_iter();
            self.refs.retain(|_, _| verdicts.next() != Some(Verdict::Pushed));
        }
        let late = self.in_flight.as_ref().map(|name| {
            format!(
                "a part may yet land; the next push removes it, and so does: git push {} --delete {name}",
                remote.url
            )
        });
        ending::set_farewell(late.as_deref());
        if !self.refs.is_empty() {
            console::warning("could not delete the temporary ref that held the parts of this push");
            self.say_how_to_remove(remote);
        }
    }

    /// For a signal that leaves no time to delete anything.
    fn set_farewell(&self, remote: &Remote) {
        let listing =
            format!("git ls-remote {} '{}*'", remote.url, self.run_prefix.as_deref().unwrap_or_default());
        let hint = format!(
            "a temporary ref may be left on the server. The next push removes it; or find it with \"{listing}\", and use 'git push --delete'"
        );
        ending::set_farewell(Some(&hint));
    }

    fn say_how_to_remove(&self, remote: &Remote) {
        let names: Vec<&str> = self.refs.keys().map(String::as_str).collect();
        console::hint(format_args!(
            "to delete it yourself: git push {} --delete {}",
            remote.url,
            names.join(" ")
        ));
    }
}

fn refs_under(server: &Advertisement, prefix: &str) -> Result<BTreeMap<String, ObjectId>> {
    let mut refs = BTreeMap::new();
    server.for_each_ref(|listed| {
        refs.extend(
            listed
                .name
                .to_str()
                .ok()
                .filter(|name| name.starts_with(prefix))
                .map(|name| (name.to_owned(), listed.id)),
        );
        Ok(())
    })?;
    Ok(refs)
}

fn too_large(object: &Object, limit: &str) -> Error {
    let what = if object.path.is_empty() {
        format!("{} {}", object.kind.name(), object.id)
    } else {
        format!("'{}'", object.path.as_bstr())
    };
    Error::new(format!("{what} is {}, which is {limit}, and one object cannot be split", size(object.size)))
        .hint("have the limit raised, or take that file out of the history, for example into Git LFS")
}
