//! The ways to ask for trees and blobs under which the server knows their names.
//!
//! A server looks for deltas among objects of like names, and a bare id has none. That does no harm where it has
//! stored its deltas, but loose objects then come nearly whole. Each way here pays for the names with some
//! repeats, so each is weighed against the size of the whole pack.
//!
//! | Way | Asks for | Comes again |
//! |---|---|---|
//! | On a version | Deltas on a large file that has arrived, or on the repository's own files | The trees on their paths |
//! | By type | Git's wants, with a filter for one type of object | The tips; for trees, those that have arrived |
//! | By folder | The trees that hold the blobs | Those trees |

use std::rc::Rc;

use foldhash::HashSet;

use super::walk::{Cover, CoverLimits, LargeFile, Need, Walk};
use crate::base::error::Result;
use crate::git::object::{Kind, ObjectId};
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::{PackTotals, Scope, Selection, ServerAbilities};

/// Shares of the whole pack, in percent, that may come again: to spare the server a dear request,
const FOR_SERVER: u64 = 8;
/// and for names that may turn out not to be needed.
const FOR_NAMES: u64 = 3;
/// A server inflates each tree that is wanted by id, which for this many takes about a second.
const DEAR_BY_ID: usize = 10_000;
/// A file is large if one version is this share of what has arrived, in percent.
const LARGE_FILE: u64 = 8;
/// The same while trees are missing, when other files may come as deltas on what we lack.
const LARGE_AMID_TREES: u64 = 25;
/// In bytes, for a commit or a tag.
const USUAL_TIP: u64 = 400;
/// A server looks at no more commits than its window of deltas holds.
const MOST_BASES: usize = 10;
const SAMPLE_BLOBS: usize = 400;
/// A packed server reuses all deltas but those on another file, in percent of a sample.
const REUSED_IF_PACKED: u64 = 85;
/// An old server may answer a filter that it does not know by failing.
const MOST_UNANSWERED: u32 = 2;

#[derive(Clone, Copy, PartialEq)]
enum Way {
    /// With the family of the large file that it is for, if any.
    OnVersion(Option<u32>),
    ByType,
    Sample,
    Other,
}

/// How the server keeps the missing blobs.
#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Unknown,
    Packed,
    /// Or it does not say.
    Loose,
}

/// Each method that answers with a request takes it that this one is sent next.
pub struct NamePlanner {
    fetch: Rc<FetchRequest>,
    tips: Vec<ObjectId>,
    estimate: u64,
    filters_by_type: bool,
    builds_on_versions: bool,
    /// The large files whose request has had a whole reply.
    finished_files: HashSet<u32>,
    storage: Storage,
    last: Way,
    /// Requests by type in a row that brought no pack.
    unanswered: u32,
    /// Whether a follow-up has been cut, so that the next may well be.
    was_cut: bool,
}

/// How a request for some of the missing objects gives the server their names.
#[derive(Default)]
pub struct Naming {
    pub cover: Cover,
    /// Whether it does not, so as to learn how the server keeps them.
    pub is_sample: bool,
    pub from_root: bool,
    /// Commits to name as ours and as shallow, so that thin deltas build on their files.
    pub builds_on: Vec<ObjectId>,
}

impl NamePlanner {
    /// `tips` are git's wants, and `estimate` is the likely size of the whole pack in bytes.
    pub fn new(
        fetch: Rc<FetchRequest>,
        tips: Vec<ObjectId>,
        abilities: ServerAbilities,
        estimate: u64,
    ) -> Self {
        Self {
            filters_by_type: abilities.filters && fetch.is_predictable(),
            builds_on_versions: abilities.deepens && fetch.filter == Filter::None,
            fetch,
            tips,
            estimate,
            finished_files: HashSet::default(),
            storage: Storage::Unknown,
            last: Way::Other,
            unanswered: 0,
            was_cut: false,
        }
    }

    fn share(&self, walk: &mut impl Walk, percent: u64) -> u64 {
        self.estimate.max(walk.findings().all_bytes()) / 100 * percent
    }

    /// A request for all that is missing of a large file, or of the kind that is `first` among the missing.
    pub fn for_all(
        &mut self,
        walk: &mut impl Walk,
        first: Option<Kind>,
        most_ids: usize,
        may_take_all: bool,
    ) -> Result<Option<Selection>> {
        self.last = Way::Other;
        match first {
            _ if !may_take_all => Ok(None),
            Some(Kind::Blob) if let Some(selection) = self.on_version(walk, most_ids)? => Ok(Some(selection)),
            Some(kind @ (Kind::Tree | Kind::Blob)) => Ok(self.by_type(walk, kind, most_ids)),
            _ => Ok(None),
        }
    }

    /// A server builds thin deltas only on the files of a commit that we have. Named as shallow, that commit need
    /// have no history, and the other files in it are held back for a later request.
    fn on_version(&mut self, walk: &mut impl Walk, most_ids: usize) -> Result<Option<Selection>> {
        let least = walk.findings().all_bytes() / 100 * LARGE_FILE;
        for file in walk.large_files(least).into_iter().filter(|_| self.builds_on_versions) {
            let is_version = |need: &&Need| need.family == file.family && need.is_blob_in_tree();
            let versions = Vec::from_iter(walk.findings().missing.iter().filter(is_version).copied());
            if versions.is_empty() || self.finished_files.contains(&file.family) {
                continue;
            }
            let cover =
                walk.cover(&versions, CoverLimits { bytes: least, ids: most_ids / 2, from_root: true })?;
            let mut haves = [vec![file.commit], cover.other_trees, cover.other_blobs].concat();
            haves.truncate(most_ids.saturating_sub(cover.trees.len()));
            self.last = Way::OnVersion(Some(file.family));
            let edge = Some(vec![file.commit]);
            return Ok(Some(Selection { wants: cover.trees, haves, edge, ..Selection::default() }));
        }
        Ok(None)
    }

    fn by_type(&mut self, walk: &mut impl Walk, kind: Kind, most_ids: usize) -> Option<Selection> {
        self.filters_by_type &= self.unanswered < MOST_UNANSWERED;
        // The wants of a lazy fetch are the trees and blobs themselves.
        let is_below_commits = walk.findings().bytes_of(Kind::Commit) > 0;
        if !self.filters_by_type
            || !is_below_commits
            || self.fetch.filter.leaves_out(kind)
            || self.tips.len() > most_ids / 2
        {
            return None;
        }
        let (haves, repeats) = match kind {
            Kind::Blob => walk.largest_blobs(most_ids - self.tips.len()),
            _ => (Vec::new(), walk.findings().bytes_of(kind)),
        };
        // The few blobs after a late cut are named in a far smaller request by their folders.
        let is_late = walk.findings().missing.len() * 16 < haves.len();
        let is_dear = kind == Kind::Blob || walk.findings().missing.len() >= DEAR_BY_ID;
        let most = self.share(walk, if is_dear { FOR_SERVER } else { FOR_NAMES });
        if is_late || repeats + self.tips.len() as u64 * USUAL_TIP > most {
            return None;
        }
        (self.last, self.unanswered) = (Way::ByType, self.unanswered + 1);
        Some(Selection { wants: self.tips.clone(), haves, scope: Scope::Only(kind), ..Selection::default() })
    }

    /// Covers as many of `needs` as is worth it, the newest first, since those are the likeliest to be loose.
    /// Or it leaves in `needs` only a sample, whose reply will show how the server keeps them.
    /// Only if it `may_start_at_root` are missing trees covered, and deltas built on a commit.
    pub fn for_some(
        &mut self,
        walk: &mut impl Walk,
        needs: &mut Vec<Need>,
        most_ids: usize,
        may_start_at_root: bool,
    ) -> Result<Naming> {
        // A file has one name only if all its versions are met from the root. But a reply then begins with one
        // version of each file, and after a cut all of those come whole again.
        let may_start_at_root = may_start_at_root && !self.was_cut;
        let has_trees = may_start_at_root && needs.iter().any(|need| need.kind == Some(Kind::Tree));
        let large =
            self.large_file(walk, LARGE_AMID_TREES).filter(|_| has_trees && !self.fetch.builds_on_local());
        let mut builds_on = Vec::from_iter(large.map(|file| file.commit));
        if may_start_at_root && self.builds_on_versions {
            builds_on.extend(walk.findings().boundary.iter().take(MOST_BASES));
        }
        let from_root = has_trees && self.storage != Storage::Packed || !builds_on.is_empty();
        if !from_root && !needs.iter().any(Need::is_blob_in_tree) {
            return Ok(Naming::default());
        }
        // A blob that is wanted by id passes any filter.
        let is_filtered = self.fetch.filter == Filter::BlobSize;
        let needs_names = is_filtered || self.storage == Storage::Loose || !builds_on.is_empty();
        if self.was_cut {
            needs.sort_by_key(|need| need.family);
        }
        let bytes = match needs_names {
            true => u64::MAX,
            false => self.share(walk, if self.was_cut { 0 } else { FOR_NAMES }),
        };
        let ids = most_ids.saturating_sub(if needs_names { 0 } else { needs.len() }) * 3 / 4;
        let mut cover = walk.cover(needs, CoverLimits { bytes, ids, from_root })?;
        let is_kept = Vec::from_iter(
            needs
                .iter()
                .zip(&cover.is_covered)
                .map(|(need, is_covered)| *is_covered || !need.is_blob_in_tree()),
        );
        let uncovered = is_kept.iter().filter(|is_kept| !**is_kept).count();
        if needs_names {
            let (mut for_needs, mut for_cover) = (is_kept.iter(), is_kept.iter());
            needs.retain(|_| for_needs.next() == Some(&true));
            cover.is_covered.retain(|_| for_cover.next() == Some(&true));
        } else if self.storage == Storage::Unknown && uncovered > 0 {
            *needs = sample(needs, uncovered);
            self.last = Way::Sample;
            return Ok(Naming { is_sample: true, ..Naming::default() });
        }
        if !builds_on.is_empty() {
            self.last = Way::OnVersion(large.map(|file| file.family));
        }
        Ok(Naming { cover, is_sample: false, from_root, builds_on })
    }

    /// One of which a version takes `percent` of what has arrived, and that may still be built on.
    fn large_file(&self, walk: &mut impl Walk, percent: u64) -> Option<LargeFile> {
        let least = walk.findings().all_bytes() / 100 * percent;
        let is_open =
            |file: &LargeFile| self.builds_on_versions && !self.finished_files.contains(&file.family);
        walk.large_files(least).into_iter().find(is_open)
    }

    /// After a reply with a pack, of which the server has said `totals`.
    pub fn note_reply(&mut self, is_whole: bool, totals: Option<PackTotals>) {
        self.unanswered = 0;
        self.was_cut |= !is_whole;
        match (self.last, totals) {
            (Way::OnVersion(family), _) if is_whole => self.finished_files.extend(family),
            (Way::Sample, Some(totals))
                if totals.reused >= totals.objects.saturating_mul(REUSED_IF_PACKED) / 100 =>
            {
                self.storage = Storage::Packed
            }
            (Way::Sample, _) if is_whole => self.storage = Storage::Loose,
            _ => {}
        }
    }

    /// After a refusal. Says whether the last request was of a way that is now given up.
    pub fn give_up_last(&mut self) -> bool {
        match self.last {
            Way::OnVersion(_) => std::mem::take(&mut self.builds_on_versions),
            Way::ByType => std::mem::take(&mut self.filters_by_type),
            Way::Sample | Way::Other => false,
        }
    }

    /// After a delta whose base we lack.
    pub fn give_up_thin(&mut self) {
        self.builds_on_versions = false;
    }
}

/// All missing versions of a few files, since a stored delta is reused only if its base goes along.
fn sample(needs: &[Need], uncovered: usize) -> Vec<Need> {
    let mut blobs = Vec::from_iter(needs.iter().filter(|need| need.is_blob_in_tree()).copied());
    blobs.sort_by_key(|need| need.family);
    let last = blobs[SAMPLE_BLOBS.min(uncovered / 16)].family;
    blobs.retain(|need| need.family <= last);
    blobs
}
