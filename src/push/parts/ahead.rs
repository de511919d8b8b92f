//! Sends objects ahead to a temporary ref, one part after another, each as large as will pass.

use bstr::BString;
use foldhash::{HashMap, HashSet};

use super::holder::{Authorship, Holder, StandIns};
use super::journal::Part;
use super::limits::{Limits, STRIKES};
use super::objects::{Made, Objects};
use super::oversized::Oversized;
use super::request::OwnPush;
use super::temporary::{TemporaryRef, TemporaryRefs};
use super::walk::Placed;
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::progress::size;
use crate::base::shutdown::halt_if_abandoned;
use crate::fault::{Attempts, Fault, HttpResult};
use crate::git::object::{Kind, ObjectId};
use crate::pack::format::Form;
use crate::push::commands::Commands;
use crate::push::outcome::Outcome;
use crate::push::verdict::{Verdict, names_a_rule};
use crate::settings::push_parts::SMALLEST_PART;
use crate::smart::{Advertisement, Remote};
use crate::trace::trace2;

/// About what a part has beside the user's objects, their listing and the identity.
const OVERHEAD: u64 = 500;
/// After this many, whoever keeps deleting the temporary ref has won.
const MOST_CHANGES_UNDER_US: u32 = 3;
/// Git's words when a repack, which an earlier part may have set off, removes a folder from under a push.
const LOST_TO_REPACK: &str = "unable to migrate objects to permanent storage";

/// All that both the parts and the last request work on.
pub struct Sender<'a> {
    pub remote: &'a mut Remote,
    pub server: &'a Advertisement,
    pub temporary: &'a mut TemporaryRefs,
    /// The user's.
    pub commands: &'a Commands,
    pub objects: Objects,
    pub limits: Limits,
    /// The tags that have a stand-in on the server.
    pub light_tags: HashSet<usize>,
    /// In this division alone, with size tests and empty parts.
    pub parts_landed: u64,
    length_landed: u64,
    changes_under_us: u32,
    /// The files whose versions we have stored anew.
    rebased: HashSet<usize>,
    /// Set while parts have the user's message as it is, because a disarmed one was refused: `parts_landed` then.
    armed_since: Option<u64>,
}

/// How the sending of one list has ended, short of a fault.
pub enum Ended {
    /// All of it is on the server.
    Landed,
    /// What the server has, or how objects are stored or held, has changed, so the order must be made again.
    Changed,
    Refused(Refusal),
}

/// Why parts cannot go ahead.
pub struct Refusal {
    /// The server's words or status, or a reason of ours.
    pub why: BString,
    /// Whether the server's report gave it for our ref alone, so that other refs' parts may pass.
    pub is_for_one_ref: bool,
}

struct Built {
    push: OwnPush,
    value: ObjectId,
    cargo: Cargo,
}

enum Cargo {
    Objects(Part),
    TagDeltas(Vec<(usize, ObjectId, Vec<u8>)>),
}

impl<'a> Sender<'a> {
    /// Sends nothing yet. The limits begin as `http.pushPartSize` sets them.
    pub fn new(
        remote: &'a mut Remote,
        server: &'a Advertisement,
        temporary: &'a mut TemporaryRefs,
        commands: &'a Commands,
        objects: Objects,
    ) -> Self {
        let limits = Limits::new(remote.client.settings.push_parts.size);
        let (light_tags, rebased) = Default::default();
        Self {
            remote,
            server,
            temporary,
            commands,
            objects,
            limits,
            light_tags,
            parts_landed: 0,
            length_landed: 0,
            changes_under_us: 0,
            rebased,
            armed_since: None,
        }
    }

    /// `list` is all files and trees, all commits, or all tags. An empty one makes one empty part.
    /// It prints progress, and may shrink the parts. Those that have landed stay, however it ends.
    pub async fn send_ahead(&mut self, list: &[Placed], authorship: &Authorship) -> HttpResult<Ended> {
        let disarmed = self.disarmed(authorship);
        let ended = self.send_list(list, disarmed.as_ref().unwrap_or(authorship)).await?;
        if let Ended::Refused(Refusal { why, .. }) = &ended
            && disarmed.is_some()
        {
            console::warning(format_args!(
                "the server refused a part ({why}); trying it with your commit's message unchanged, \
                 so issues that it names may get a reference from each part"
            ));
            self.armed_since = Some(self.parts_landed);
            return Ok(Ended::Changed);
        }
        // The message was not the cause, then.
        self.armed_since.take_if(|since| matches!(ended, Ended::Refused(_)) && *since == self.parts_landed);
        Ok(ended)
    }

    /// Hosts act on the messages of a branch's commits. `None` if `authorship` is to go as it is.
    fn disarmed(&self, authorship: &Authorship) -> Option<Authorship> {
        authorship.disarmed().filter(|_| self.temporary.are_branches() && self.armed_since.is_none())
    }

    async fn send_list(&mut self, list: &[Placed], authorship: &Authorship) -> HttpResult<Ended> {
        self.remote.client.note_prolonged();
        let is_for_tags = list.first().is_some_and(|first| self.objects.entry(first.index).kind == Kind::Tag);
        let (mut start, mut length_left) = (0, self.length_of(list));
        // The place of a lone object that cannot be stored in less, and so gets all its retries.
        let mut irreducible = None;
        loop {
            let (end, built) = self.build_largest(list, start, authorship, is_for_tags)?;
            let (length, is_divisible) = (built.push.body.len(), end - start > 1);
            if length > self.limits.most() && start < end {
                return Ok(self.rebase_or_fail(list[start].index)?);
            }
            let length_after = if end == list.len() {
                0
            } else {
                length_left.saturating_sub(self.length_of(&list[start..end]))
            };
            self.announce(length, length_after);
            let attempts = match irreducible == Some(start) {
                true => Attempts::after_failures(STRIKES),
                false => self.limits.attempts(length, start < end),
            };
            let outcome = self.send_part(built, attempts).await?;
            let may_retry = self.remote.client.settings.retry.is_on();
            let excess = outcome.excess(may_retry).filter(|_| outcome.refs[0].may_go_again);
            match (&outcome.refs[0].verdict, excess) {
                (Verdict::Pushed, _) if end == list.len() => return Ok(Ended::Landed),
                (Verdict::Pushed, _) => (start, length_left) = (end, length_after),
                (_, Some(excess)) if is_divisible && self.limits.shrink_parts(length, length, excess) => {
                    let size = size(self.limits.part);
                    console::warning(format_args!("that part did not pass; trying parts of {size}"));
                }
                (_, Some(_)) if end - start == 1 && !self.limits.is_fixed => {
                    match self.rebase_or_fail(list[start].index) {
                        Err(_)
                            if !outcome.is_too_large()
                                && may_retry
                                && irreducible != Some(start)
                                && length > SMALLEST_PART =>
                        {
                            irreducible = Some(start)
                        }
                        Err(error) if !outcome.is_too_large() => {
                            console::hint(format_args!("if a limit on size is the cause: {error}"));
                            return self.explain(outcome, length).await;
                        }
                        other => return Ok(other?),
                    }
                }
                _ => return self.explain(outcome, length).await,
            }
        }
    }

    /// Learns whether a request of `length` can pass at all, from a part that is padded to it and holds nothing.
    /// The answer goes to `limits`. The part's commit takes its author from `commits`.
    pub async fn test_size(&mut self, length: u64, commits: &[Placed]) -> HttpResult<()> {
        let authorship = Authorship::of(&mut self.objects, commits, 0)?;
        let authorship = self.disarmed(&authorship).unwrap_or(authorship);
        let built = self.build(&[], 0, &authorship, length)?;
        let outcome = self.send_part(built, self.limits.attempts(length, true)).await?;
        let is_excess = outcome.excess(self.remote.client.settings.retry.is_on()).is_some();
        match outcome.result {
            Err(fault) if !is_excess && !fault.is_refusal() => return Err(fault),
            _ => self.limits.note_size_test(length, !is_excess),
        }
        Ok(())
    }

    /// Ends a push that cannot succeed before anything is sent. Says whether the order must be made again.
    pub fn check_each_fits(&mut self, indexes: impl Iterator<Item = usize>) -> Result<bool> {
        for index in indexes {
            if self.objects.length(index, false) > self.limits.most() {
                return self.rebase_or_fail(index).map(|_| true);
            }
        }
        Ok(false)
    }

    fn rebase_or_fail(&mut self, index: usize) -> Result<Ended> {
        let oversized =
            Oversized::new(&self.objects, index, &self.commands.tips(), &self.server.tips(|_| true)?)?;
        if oversized.rebase_versions(&mut self.objects, &mut self.rebased)? {
            return Ok(Ended::Changed);
        }
        Err(oversized.error(
            &self.objects,
            self.limits.most(),
            if self.limits.is_fixed { "http.pushPartSize" } else { "the server takes" },
        ))
    }

    /// Marks the objects of the push that our temporary refs lead to as on the server, and returns their places.
    pub fn note_what_refs_hold(&mut self) -> Result<Vec<usize>> {
        let held = self.temporary.objects(&self.objects.repository, self.server, self.commands)?;
        Ok(self.objects.note_on_server(held))
    }

    fn temporary_ref(&mut self, is_for_tags: bool) -> Result<&mut TemporaryRef> {
        self.temporary.for_parts(self.remote, self.server, self.commands, is_for_tags)
    }

    /// The part from `start` on that fits the size, or else that has one object; and where it ends.
    fn build_largest(
        &mut self,
        list: &[Placed],
        start: usize,
        authorship: &Authorship,
        is_for_tags: bool,
    ) -> Result<(usize, Built)> {
        let mut budget = self.limits.part.saturating_sub(OVERHEAD + authorship.len());
        loop {
            let (end, estimate) = self.reach(list, start, budget)?;
            let built = match is_for_tags {
                true => self.build_stand_ins(&list[start..end])?,
                false => self.build(&list[start..end], end, authorship, 0)?,
            };
            match built.push.body.len().saturating_sub(self.limits.part) {
                excess if excess > 0 && end - start > 1 => budget = estimate.saturating_sub(excess),
                _ => return Ok((end, built)),
            }
        }
    }

    /// Where a part of about `budget` from `start` on ends, and what it is reckoned to take.
    fn reach(&mut self, list: &[Placed], start: usize, budget: u64) -> Result<(usize, u64)> {
        // Each object that nothing in the part points to takes a line of the holder's.
        let line = self.objects.pack.hash.len_in_bytes() as u64 + 6;
        let (mut taken, mut total) = (HashSet::default(), 0);
        let mut lines_saved: HashMap<usize, u64> = HashMap::default();
        for (position, &Placed { index, held_at }) in list.iter().enumerate().skip(start) {
            self.objects.secure_base(index, |base| taken.contains(&base))?;
            let follows_base = self.objects.pack.base_of(index).is_some_and(|base| taken.contains(&base));
            let with_it = total + self.objects.length(index, follows_base) + line
                - lines_saved.remove(&position).unwrap_or(0);
            if with_it > budget && position > start {
                return Ok((position, total));
            }
            total = with_it;
            taken.insert(index);
            if let Some(holder) = held_at {
                *lines_saved.entry(holder).or_default() += line;
            }
        }
        Ok((list.len(), total))
    }

    /// `part` ends at position `end` of its list. `padding` is a number of bytes that nothing points to.
    fn build(&mut self, part: &[Placed], end: usize, authorship: &Authorship, padding: u64) -> Result<Built> {
        let own = self.temporary.for_parts(self.remote, self.server, self.commands, false)?;
        let earlier = own.journal.parts_under(own.value);
        let listings: Vec<ObjectId> = earlier.iter().filter_map(|part| part.listing).collect();
        let parent = earlier.last().map(|part| part.commit);
        let unheld = part.iter().filter(|placed| placed.held_at.is_none_or(|holder| holder >= end));
        let unheld: Vec<usize> = unheld.map(|placed| placed.index).collect();
        let Holder { commit, listing, mut made } =
            Holder::new(&self.objects, &unheld, own.value, &listings, authorship);

        if padding > 0 {
            let mut data = vec![0; padding as usize];
            fastrand::fill(&mut data);
            made.push(Made { form: Form::Whole(Kind::Blob), data });
        }
        let indexes: Vec<usize> = part.iter().map(|placed| placed.index).collect();
        let has_commits = indexes.first().is_some_and(|index| self.objects.is_commit(*index));
        let shallows = if has_commits { &self.commands.shallows[..] } else { &[] };
        let mut push = OwnPush::new(self.server, &[own.update_to(commit)], shallows)?;
        self.objects.write_pack(&indexes, &made, &mut push.body)?;
        let objects = indexes.iter().map(|index| self.objects.entry(*index).id).collect();
        Ok(Built { push, value: commit, cargo: Cargo::Objects(Part { commit, parent, listing, objects }) })
    }

    fn build_stand_ins(&mut self, part: &[Placed]) -> Result<Built> {
        let own = self.temporary.for_parts(self.remote, self.server, self.commands, true)?;
        let tags: Vec<usize> = part.iter().map(|placed| placed.index).collect();
        let StandIns { tip, made, deltas } = StandIns::new(&mut self.objects, &tags, own.value)?;
        let mut push = OwnPush::new(self.server, &[own.update_to(tip)], &[])?;
        self.objects.write_pack(&[], &made, &mut push.body)?;
        Ok(Built { push, value: tip, cargo: Cargo::TagDeltas(deltas) })
    }

    async fn send_part(
        &mut self,
        Built { mut push, value, cargo }: Built,
        attempts: Attempts,
    ) -> Result<Outcome> {
        halt_if_abandoned().await;
        let length = push.body.len();
        push.is_tentative = self.limits.is_untried(length);
        trace2::data("http/push-part-bytes", length);
        let is_for_tags = matches!(cargo, Cargo::TagDeltas(_));
        let own = self.temporary_ref(is_for_tags)?;
        let was_uncertain = std::mem::replace(&mut own.is_uncertain, true);
        let (ids, deltas) = match cargo {
            Cargo::TagDeltas(deltas) => (Vec::new(), deltas),
            Cargo::Objects(part) => {
                let ids = part.objects.clone();
                own.journal.add(part);
                (ids, Vec::new())
            }
        };

        let outcome = push.send(self.remote, attempts).await;
        let own = self.temporary_ref(is_for_tags)?;
        if outcome.refs[0].verdict != Verdict::Pushed {
            own.is_uncertain = was_uncertain || outcome.refs[0].verdict == Verdict::Unknown;
            return Ok(outcome);
        }
        (own.value, own.is_uncertain) = (Some(value), false);
        self.objects.note_on_server(ids);
        for (index, base, delta) in deltas {
            self.objects.pack.replace(index, Some(base), &delta)?;
            self.light_tags.insert(index);
        }
        self.limits.note_passed(length);
        self.parts_landed += 1;
        self.length_landed += length;
        Ok(outcome)
    }

    fn length_of(&self, list: &[Placed]) -> u64 {
        list.iter().map(|placed| self.objects.length(placed.index, false)).sum()
    }

    /// For a part of `length`, with about `after` bytes to follow it.
    fn announce(&self, length: u64, after: u64) {
        if self.remote.verbosity > 0 || self.remote.shows_progress {
            let (number, so_far) = (self.parts_landed + 1, self.length_landed + length);
            let count = number + after.div_ceil(self.limits.part);
            console::line(format_args!(
                "Pushing part {number} of {count}, {} of {}",
                size(so_far),
                size(so_far + after)
            ));
        }
    }

    /// For a part that has failed, and that a smaller one would not mend.
    async fn explain(&mut self, mut outcome: Outcome, length: u64) -> HttpResult<Ended> {
        let (is_too_large, is_for_all) = (outcome.is_too_large(), outcome.refusal_of_all().is_some());
        if matches!(&outcome.refs[0].verdict, Verdict::Rejected(why) if why == LOST_TO_REPACK)
            && self.changes_under_us < MOST_CHANGES_UNDER_US
        {
            self.changes_under_us += 1;
            return Ok(Ended::Changed);
        }
        // An earlier part that had seemed lost may have moved the ref under this one, or somebody has deleted it.
        if matches!(&outcome.refs[0].verdict, Verdict::Rejected(why) if outcome.result.is_ok() && !names_a_rule(why))
            && self.changes_under_us < MOST_CHANGES_UNDER_US
        {
            self.temporary.doubt_all();
        }
        let held = self.temporary.objects(&self.objects.repository, self.server, self.commands)?;
        if outcome.inquiry.as_ref().is_none_or(Result::is_ok)
            && self.temporary.look_up_uncertain(self.remote).await?
        {
            self.changes_under_us += 1;
            for index in self.objects.note_on_server(held) {
                self.objects.is_on_server[index] = false;
            }
            self.note_what_refs_hold()?;
            return Ok(Ended::Changed);
        }
        let refused = |why: BString, is_for_one_ref: bool| {
            trace2::data("http/push-part-refused", &why);
            Ok(Ended::Refused(Refusal { why, is_for_one_ref }))
        };
        let fault: Fault = match (outcome.result, outcome.refs.swap_remove(0).verdict) {
            (Ok(_), Verdict::Rejected(why)) if !is_too_large => return refused(why, !is_for_all),
            (Ok(_), Verdict::Rejected(why)) => Error::new(format!("the server refused it ({why})")).into(),
            (Ok(_), _) => Error::new("the server did not confirm it").into(),
            (Err(fault), _) if fault.is_refusal() && !is_too_large && !needs_stock_helper(&fault) => {
                return refused(fault.summary().into(), false);
            }
            (Err(fault), _) => fault,
        };
        let fault = fault.map(|error| error.reword(|why| format!("a part of the push failed: {why}")));
        Err(match is_too_large && self.limits.is_fixed {
            true => fault.hint(format!(
                "a part of {} is too large; lower http.pushPartSize, or set it to 'auto'",
                size(length)
            )),
            false => fault,
        })
    }
}

fn needs_stock_helper(fault: &Fault) -> bool {
    fault.clone().into_error().needs_stock_helper().is_some()
}
