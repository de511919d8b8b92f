//! Our temporary refs on one server: their names, who may use them, and when they go.
//!
//! A name is `NAMESPACE/OWNER-RUN`, or that with `-tags` for the stand-ins of tags. `OWNER` stands for the machine,
//! the user and the repository. Git never sees these refs in a list for a push, so they cannot bear on one.

use std::collections::HashMap;
use std::path::Path;

use bstr::{BString, ByteSlice};
use foldhash::HashSet;

use super::journal::{Journal, Part};
use super::legacy;
use super::request::OwnPush;
use crate::base::error::{Context, Result};
use crate::base::{console, shutdown};
use crate::fault::{Attempts, HttpResult};
use crate::git::hasher::QuickHasher;
use crate::git::object::{HashKind, ObjectId};
use crate::git::pktline::PacketReader;
use crate::git::repository::Repository;
use crate::os::locks::FolderLock;
use crate::os::system;
use crate::push::commands::{Commands, Update};
use crate::push::refspecs::destination;
use crate::push::send_pack::PushRequest;
use crate::push::verdict::{Verdict, names_a_rule};
use crate::settings::push_parts::PartSize;
use crate::smart::{Advertisement, Remote};

const OWNER_DIGITS: usize = 12;
const RUN_DIGITS: usize = 8;
const FOR_TAGS: &str = "-tags";

/// Dropping it removes nothing from the server. End with [`Self::keep`] or one of the `remove_` methods.
pub struct TemporaryRefs {
    namespace: String,
    /// All names of our form that the server has listed, and those of them that git is not to see.
    listed: HashSet<Vec<u8>>,
    hidden: HashSet<Vec<u8>>,
    /// Those that are ours to use and to remove.
    refs: Vec<TemporaryRef>,
    owner: Option<Owner>,
    /// The values that this run has given the user's refs.
    landed: Vec<ObjectId>,
}

struct Owner {
    /// What this repository's names begin with.
    prefix: String,
    /// Whether no other run in the repository had claimed them.
    is_alone: bool,
    /// Shows such runs that they may be in use.
    _lock: FolderLock,
}

/// One ref of ours, as we last knew it.
pub struct TemporaryRef {
    /// In full, from `refs/` on.
    pub name: String,
    /// `None` while the server lacks it.
    pub value: Option<ObjectId>,
    pub journal: Journal,
    /// Whether a part may have moved it without our hearing so.
    pub is_uncertain: bool,
    is_in_use: bool,
}

impl TemporaryRef {
    fn new(name: String, value: Option<ObjectId>) -> Self {
        Self { journal: Journal::open(&name), name, value, is_uncertain: false, is_in_use: false }
    }

    /// Whether an earlier run has ended with it, and so has said what there is to say.
    fn is_old_news(&self) -> bool {
        !self.is_in_use && !self.journal.is_stored()
    }

    /// The user's objects that it leads to, as far as its journal tells.
    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.journal.parts_under(self.value).into_iter().flat_map(|part| part.objects.iter().copied())
    }

    /// From the value that we know, so the server refuses it if the ref has moved. The null id deletes it.
    pub fn update_to(&self, new: ObjectId) -> Update {
        Update { name: self.name.clone().into_bytes(), old: self.value.unwrap_or(new.kind().null()), new }
    }
}

impl TemporaryRefs {
    /// Takes over those that earlier runs from this repository have left, unless another run is at work in it.
    /// It asks the server nothing. If any ref of our form is listed, it starts a git and shares a lock on the objects.
    pub fn find(remote: &Remote, server: &Advertisement) -> Result<Self> {
        let settings = &remote.client.settings.push_parts;
        let mut listed = server.refs_where(|name| has_our_form(name, &settings.namespace))?;
        let mut this = Self {
            namespace: settings.namespace.clone(),
            listed: listed.keys().cloned().collect(),
            hidden: HashSet::default(),
            refs: Vec::new(),
            owner: None,
            landed: Vec::new(),
        };
        if listed.is_empty() {
            return Ok(this);
        }
        let (owner, is_alone) = this.claim()?;
        // Without the setting, another user's parts are refs like any other.
        listed.retain(|name, _| settings.size != PartSize::Off || name.starts_with_str(&owner));
        let own = listed.iter().filter(|(name, _)| is_alone && name.starts_with_str(&owner));
        this.refs = own.map(|(name, id)| TemporaryRef::new(name.to_str_lossy().into(), Some(*id))).collect();
        this.refs.sort_by(|one, other| one.name.cmp(&other.name));
        this.hidden = listed.into_keys().collect();
        Ok(this)
    }

    /// Also says whether no other run has claimed the names.
    fn claim(&mut self) -> Result<(String, bool)> {
        if let Some(owner) = &self.owner {
            return Ok((owner.prefix.clone(), owner.is_alone));
        }
        let objects = Repository::current()?.objects;
        let (lock, is_alone) = FolderLock::share(&objects).context("cannot open the repository")?;
        let prefix = owner_prefix(&self.namespace, &objects);
        self.owner = Some(Owner { prefix: prefix.clone(), is_alone, _lock: lock });
        Ok((prefix, is_alone))
    }

    /// Whether `http.pushPartRef` puts them among the branches.
    pub fn are_branches(&self) -> bool {
        format!("{}/", self.namespace).starts_with("refs/heads/")
    }

    /// Takes the new values of the user's refs that were pushed.
    pub fn note_landed(&mut self, values: impl IntoIterator<Item = ObjectId>) {
        self.landed.extend(values.into_iter().filter(|id| !id.is_null()));
    }

    /// Whether this run has sent any part.
    pub fn has_been_used(&self) -> bool {
        self.refs.iter().any(|own| own.is_in_use)
    }

    /// Whether `name` is to be left out of git's list for a push.
    pub fn hides(&self, name: &[u8]) -> bool {
        self.hidden.contains(name)
    }

    /// The list for send-pack, if that differs from the server's. A ref that the push names is the user's.
    pub fn hide_from_send_pack(&mut self, push_request: PushRequest<'_>) -> Result<Option<Advertisement>> {
        let mut packets = PacketReader::new(push_request.refspecs.reader());
        while !self.hidden.is_empty()
            && let Some((packet, _)) = packets.next()?
        {
            let named = destination(packet.line().unwrap_or_default());
            if self.hidden.remove(named) {
                self.refs
                    .extract_if(.., |own| own.name.as_bytes() == named)
                    .for_each(|mut own| own.journal.remove());
            }
        }
        (!self.hidden.is_empty()).then(|| push_request.server.without(|name| self.hides(name))).transpose()
    }

    /// All that our refs are known to lead to. For a ref of the older format, this runs `git rev-list`.
    pub fn objects(
        &mut self,
        repository: &Repository,
        server: &Advertisement,
        push: &Commands,
    ) -> Result<Vec<ObjectId>> {
        for own in self.refs.iter_mut().filter(|own| own.journal.parts_under(own.value).is_empty()) {
            if let Some((progress, commit)) = legacy::progress_in(&own.name).zip(own.value) {
                let (haves, is_shallow) = (server.tips(|_| true)?, !push.shallows.is_empty());
                let objects =
                    legacy::objects_under(repository, progress, commit, &push.tips(), &haves, is_shallow)?;
                own.journal.add(Part { commit, parent: None, listing: None, objects });
            }
        }
        Ok(self.refs.iter().flat_map(TemporaryRef::objects).collect())
    }

    /// The ref for the parts of `push`, or else for the stand-ins of its tags. One that no other push needs is
    /// used again, since the server may not let anyone delete it.
    /// It sends nothing. The first call for each kind of ref sets the hint that a signal prints, and may warn.
    pub fn for_parts(
        &mut self,
        remote: &Remote,
        server: &Advertisement,
        push: &Commands,
        is_for_tags: bool,
    ) -> Result<&mut TemporaryRef> {
        let suits = |own: &TemporaryRef| own.name.ends_with(FOR_TAGS) == is_for_tags;
        if let Some(index) = self.refs.iter().position(|own| own.is_in_use && suits(own)) {
            return Ok(&mut self.refs[index]);
        }
        let is_free = |own: &TemporaryRef| suits(own) && is_done_with(own, server, &push.updates);
        let index = self.refs.iter().position(is_free).unwrap_or(self.refs.len());
        let (owner, is_alone) = self.claim()?;
        if index == self.refs.len() {
            let suffix = if is_for_tags { FOR_TAGS } else { "" };
            let name_for = |may_repeat| {
                run_name(remote, &push.updates, may_repeat).map(|run| format!("{owner}{run}{suffix}"))
            };
            let mut name = name_for(is_alone && !is_for_tags)?;
            // A mirror that has fetched an earlier run's ref pushes that as its own.
            if self.listed.contains(name.as_bytes())
                || push.updates.iter().any(|update| update.name == name.as_bytes())
            {
                name = name_for(false)?;
            }
            if name.starts_with("refs/heads/")
                && server.tips(|name| name.starts_with(b"refs/heads/"))?.is_empty()
            {
                console::warning(format_args!(
                    "the server has no branch yet, so it may make the temporary branch {name} its default branch"
                ));
                console::hint("check the default branch afterwards, or push a small commit to it first");
            }
            let own = TemporaryRef::new(name, None);
            // A run that was killed has sent a first part, which may yet land.
            self.refs.push(TemporaryRef { is_uncertain: own.journal.is_stored(), ..own });
        }
        // For a signal that leaves no time to delete anything.
        shutdown::set_exit_hint(Some(&format!(
            "a temporary ref may be left on the server. The same push builds on it and removes it; or find it with \
             \"git ls-remote {} '{owner}*'\", and use 'git push --delete'",
            remote.url
        )));
        let own = &mut self.refs[index];
        own.is_in_use = true;
        if !is_for_tags {
            own.journal.set_goals(&push.updates);
        }
        Ok(own)
    }

    /// Whether a ref of `push` would have to be the folder of ours, which git does not allow.
    pub fn would_block(&self, push: &Commands) -> bool {
        let folder = format!("{}/", self.namespace);
        let is_above =
            |name: &[u8]| folder.as_bytes().strip_prefix(name).is_some_and(|rest| rest.starts_with(b"/"));
        push.updates.iter().any(|update| !update.new.is_null() && is_above(&update.name))
    }

    /// For when somebody else may have moved or deleted one of them.
    pub fn doubt_all(&mut self) {
        self.refs.iter_mut().filter(|own| own.value.is_some()).for_each(|own| own.is_uncertain = true);
    }

    /// Asks the server where the uncertain refs stand, and says whether any has moved.
    pub async fn look_up_uncertain(&mut self, remote: &mut Remote) -> HttpResult<bool> {
        let mut has_moved = false;
        if self.refs.iter().any(|own| own.is_uncertain) {
            let listed = self.list(remote).await?;
            for own in self.refs.iter_mut().filter(|own| own.is_uncertain) {
                let value = listed.get(own.name.as_bytes()).copied();
                own.is_uncertain = std::mem::replace(&mut own.value, value) == value;
                has_moved |= !own.is_uncertain;
            }
        }
        Ok(has_moved)
    }

    async fn list(&self, remote: &mut Remote) -> HttpResult<HashMap<Vec<u8>, ObjectId>> {
        Ok(remote.list_for_push(0).await?.refs_where(|name| has_our_form(name, &self.namespace))?)
    }

    /// Leaves the refs for the next run. The server may also be at work on a request that relies on them.
    /// It prints how to delete those that this run has used.
    pub fn keep(&mut self, remote: &Remote) {
        shutdown::set_exit_hint(None);
        self.refs
            .extract_if(.., |own| own.value.is_none() && !own.is_uncertain)
            .for_each(|mut own| own.journal.remove());
        let kept: Vec<&TemporaryRef> =
            self.refs.iter().filter(|own| own.is_in_use && own.value.is_some()).collect();
        if !kept.is_empty() {
            console::hint(match kept.iter().any(|own| own.journal.is_stored()) {
                true => {
                    "the parts that landed stay on the server; the same push will build on them and remove them"
                }
                false => "the parts that landed stay on the server; the next push will remove them",
            });
            let names: Vec<&str> = kept.iter().map(|own| own.name.as_str()).collect();
            console::hint(format_args!("to delete them yourself: {}", deletion(remote, &names.join(" "))));
        }
    }

    /// Removes this run's refs, and those of earlier pushes that have landed or that `updates` have replaced.
    /// That takes a push of its own. A failure is only a warning, which later pushes do not repeat.
    pub async fn remove_those_done_with(
        &mut self,
        remote: &mut Remote,
        server: &Advertisement,
        updates: &[Update],
    ) {
        let _ = self.remove_stray_journal(remote, updates);
        self.refs.retain(|own| {
            own.is_in_use || (!own.journal.is_undeletable && is_done_with(own, server, updates))
        });
        self.remove_all(remote, server).await
    }

    /// A run of the same push that was killed before its first part had landed has left a journal, and no ref.
    fn remove_stray_journal(&mut self, remote: &Remote, updates: &[Update]) -> Result<()> {
        let run = run_name(remote, updates, true)?;
        if Journal::exists_for_any(&run)
            && let (owner, true) = self.claim()?
            && let name = owner + &run
            && !self.listed.contains(name.as_bytes())
            && self.refs.iter().all(|own| own.name != name)
        {
            Journal::open(&name).remove();
        }
        Ok(())
    }

    /// Removes this run's refs alone.
    pub async fn remove_those_in_use(&mut self, remote: &mut Remote, server: &Advertisement) {
        self.refs.retain(|own| own.is_in_use);
        self.remove_all(remote, server).await
    }

    async fn remove_all(&mut self, remote: &mut Remote, server: &Advertisement) {
        let _ = self.look_up_uncertain(remote).await;
        let (present, absent): (Vec<_>, Vec<_>) = self.refs.drain(..).partition(|own| own.value.is_some());
        let updates: Vec<Update> = present.iter().map(|own| own.update_to(server.hash.null())).collect();
        let outcome = match OwnPush::new(server, &updates, &[]) {
            _ if updates.is_empty() => None,
            Ok(push) if present.iter().all(TemporaryRef::is_old_news) => {
                Some(push.send_quietly(remote, Attempts::new()).await)
            }
            Ok(push) => Some(push.send(remote, Attempts::new()).await),
            Err(_) => None,
        };
        shutdown::set_exit_hint(None);
        let mut still_listed = None;
        if outcome.as_ref().is_some_and(|outcome| {
            outcome.result.is_ok() && outcome.refs.iter().any(|one| one.verdict != Verdict::Pushed)
        }) {
            still_listed = self.list(remote).await.ok();
        }
        let goals = present.iter().flat_map(|own| &own.journal.goals);
        let goals: Vec<ObjectId> = goals.map(|(value, _)| *value).collect();
        let mut has_warned = false;
        for (index, mut own) in present.into_iter().enumerate() {
            let refusal =
                match outcome.as_ref().map(|outcome| (&outcome.refs[index].verdict, &outcome.result)) {
                    Some((Verdict::Rejected(why), Ok(_))) => Some(why),
                    _ => None,
                };
            // Somebody else may have deleted it.
            let is_gone =
                outcome.as_ref().is_some_and(|outcome| outcome.refs[index].verdict == Verdict::Pushed)
                    || still_listed.as_ref().is_some_and(|listed| !listed.contains_key(own.name.as_bytes()));
            if !is_gone && !own.is_old_news() {
                warn_of_leftover(remote, &own.name, refusal);
                has_warned = true;
            }
            match !is_gone && refusal.is_some_and(|why| names_a_rule(why)) {
                true => own.journal.note_undeletable(),
                false => own.journal.remove(),
            }
        }
        let haves = || Ok([server.tips(|name| !self.listed.contains(name))?, self.landed.clone()].concat());
        if has_warned && !are_reached(&goals, haves) {
            console::warning(
                "the push did not land in full, but the files that went ahead stay reachable through the temporary ref",
            );
            console::hint(
                "anyone who can fetch can read them until it is deleted; replace any secret that they hold",
            );
        }
        for mut own in absent {
            if own.is_uncertain {
                let command = deletion(remote, &own.name);
                console::hint(format_args!(
                    "a part may yet land; the next push removes it, and so does: {command}"
                ));
            }
            own.journal.remove();
        }
    }
}

/// For a ref that is still there. `refusal` is the server's words, if it has answered.
fn warn_of_leftover(remote: &Remote, name: &str, refusal: Option<&BString>) {
    let command = deletion(remote, name);
    if let Some(why) = refusal {
        console::warning(format_args!(
            "the server refused to delete the temporary ref {name} ({why}); it stays, and later pushes in parts use it again"
        ));
        console::hint(format_args!("someone who is allowed to delete it can run: {command}"));
    } else {
        console::warning("could not delete the temporary ref that held the parts of a push");
        console::hint(format_args!("the next push tries again; to delete it yourself: {command}"));
    }
}

/// Whether each ref that `own` was for is among `updates`, or has what it was to get.
fn is_done_with(own: &TemporaryRef, server: &Advertisement, updates: &[Update]) -> bool {
    let replaced: HashSet<&[u8]> = updates.iter().map(|update| &update.name[..]).collect();
    let open = own.journal.goals.iter().filter(|(_, name)| !replaced.contains(&name[..]));
    let open: Vec<ObjectId> = open.map(|(value, _)| *value).collect();
    are_reached(&open, || server.tips(|name| name != own.name.as_bytes()))
}

/// Whether `haves` lead to all of `values`. Any failure gives `false`.
fn are_reached(values: &[ObjectId], haves: impl Fn() -> Result<Vec<ObjectId>>) -> bool {
    let lacking = || {
        Repository::current()?.list_objects(
            values.iter().map(ObjectId::to_string),
            &haves()?,
            &["--max-count=1"],
        )
    };
    values.is_empty() || lacking().is_ok_and(|objects| objects.is_empty())
}

/// A push that `may_repeat_name` takes that of any earlier run with the same refs, and with it that run's journal.
fn run_name(remote: &Remote, updates: &[Update], may_repeat_name: bool) -> Result<String> {
    let mut hasher = QuickHasher::new(HashKind::Sha256);
    hasher.update(remote.url.as_written().as_bytes());
    updates.iter().for_each(|update| hasher.update(&update.name));
    if !may_repeat_name {
        hasher.update(&getrandom::u64().context("cannot get random bytes")?.to_be_bytes());
    }
    Ok(hasher.finish().to_hex_with_len(RUN_DIGITS).to_string())
}

fn deletion(remote: &Remote, names: &str) -> String {
    format!("git push {} --delete {names}", remote.url)
}

fn has_our_form(name: &[u8], namespace: &str) -> bool {
    let Some(rest) = name.strip_prefix(namespace.as_bytes()).and_then(|rest| rest.strip_prefix(b"/")) else {
        return false;
    };
    let mut fields = rest.split_str("-");
    let mut has_digits = |count: usize| {
        fields.next().is_some_and(|field| field.len() == count && field.iter().all(u8::is_ascii_hexdigit))
    };
    has_digits(OWNER_DIGITS)
        && has_digits(RUN_DIGITS)
        && rest.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'-')
}

/// What the names of all temporary refs from this user's repository on this machine begin with.
fn owner_prefix(namespace: &str, objects: &Path) -> String {
    let mut hasher = QuickHasher::new(HashKind::Sha256);
    hasher.update(&system::user_and_machine());
    hasher.update(objects.as_os_str().as_encoded_bytes());
    format!("{namespace}/{}-", hasher.finish().to_hex_with_len(OWNER_DIGITS))
}
