//! Each table gives what has arrived and how the server answers, and the requests that must follow.

use foldhash::HashSet;

use super::*;
use crate::git::object::HashKind;
use crate::git::pktline::{DELIMITER, FLUSH, write_line};
use crate::resume::walk::{Cover, CoverLimits, LargeFile, Need, Place};
use crate::smart::Scope;

const ALL: ServerAbilities = ServerAbilities { filters: true, deepens: true };
const NO_FILTERS: ServerAbilities = ServerAbilities { filters: false, ..ALL };
const HAVE: &str = "have 0202020202020202020202020202020202020202";
/// In bytes, for each blob's tree.
const TREE_SIZE: u64 = 100;

#[derive(Default)]
struct FakeWalk {
    found: Findings,
    large_files: Vec<LargeFile>,
}

impl Walk for FakeWalk {
    fn findings(&mut self) -> &mut Findings {
        &mut self.found
    }
    fn explore(&mut self) -> Result<()> {
        Ok(())
    }
    fn has_arrived(&self, _: ObjectId) -> bool {
        true
    }
    fn rule_out(&mut self, ids: &HashSet<ObjectId>) -> Result<u64> {
        Ok(self.found.missing.extract_if(.., |need| ids.contains(&need.id)).count() as u64)
    }
    fn count_wanted(&self) -> u64 {
        self.found.received
    }
    fn count_reached(&self) -> u64 {
        self.found.received
    }
    fn unwant_filtered_targets(&mut self) {}
    fn want_nothing(&mut self) {
        self.found.received = 0;
    }
    fn largest_blobs(&self, _: usize) -> (Vec<ObjectId>, u64) {
        (vec![id(200)], 0)
    }
    fn reached_commits(&self, _: usize) -> Vec<ObjectId> {
        Vec::new()
    }
    fn latest_blobs(&self, _: usize) -> Vec<ObjectId> {
        vec![id(200)]
    }
    fn leaf_trees(&self, _: usize) -> Vec<ObjectId> {
        Vec::new()
    }
    fn heads_of_whole_history(&mut self) -> Result<Vec<ObjectId>> {
        Ok(Vec::new())
    }
    fn large_files(&self, _: u64) -> Vec<LargeFile> {
        self.large_files.clone()
    }
    fn cover(&mut self, needs: &[Need], limits: CoverLimits) -> Result<Cover> {
        let fits = |(number, need): (usize, &Need)| {
            need.is_blob_in_tree() && number as u64 * TREE_SIZE <= limits.bytes
        };
        let is_covered = Vec::from_iter(needs.iter().enumerate().map(fits));
        let trees = is_covered.iter().filter(|is_covered| **is_covered).map(|_| id(255)).collect();
        Ok(Cover { trees, is_covered, ..Cover::default() })
    }
    fn collect_history(&mut self, _: &[ObjectId], _: &mut HashSet<ObjectId>) -> Result<()> {
        Ok(())
    }
}

fn id(number: u8) -> ObjectId {
    ObjectId::from([number; 20])
}

struct Run {
    planner: Planner,
    walk: FakeWalk,
}

/// The blobs are in trees if `kept` has commits. It gives the bytes of commits, trees and blobs, at 1,000 an object.
fn planned(
    lines: &[&str],
    abilities: ServerAbilities,
    kept: [u64; 3],
    missing: &[(Kind, u8)],
    start: HeadStart,
) -> Run {
    let mut body = Vec::new();
    write_line(&mut body, &[b"command=fetch"]).unwrap();
    body.extend(DELIMITER);
    for line in [&format!("want {}", id(1)), "done"].iter().chain(lines) {
        write_line(&mut body, &[line.as_bytes()]).unwrap();
    }
    body.extend(FLUSH);
    let fetch = FetchRequest::parse(&body[..], HashKind::Sha1, 2).unwrap().unwrap();
    let parent = if kept[0] > 0 { Place::of(0) } else { Place::NONE };
    let need =
        |kind: Kind, number: u8| Need { parent, family: number.into(), ..Need::root(id(number), Some(kind)) };
    let found = Findings {
        missing: missing.iter().flat_map(|&(kind, count)| (0..count).map(move |at| need(kind, at))).collect(),
        received: kept.iter().sum::<u64>() / 1000,
        bytes: [0, kept[0], kept[1], kept[2]],
        ..Findings::default()
    };
    let planner = Planner::new(Rc::new(fetch), &Preamble::default(), abilities, &found, start);
    Run { planner, walk: FakeWalk { found, ..FakeWalk::default() } }
}

fn by_bare_ids(lines: &[&str], abilities: ServerAbilities, received: u64, missing: &[(Kind, u8)]) -> Run {
    planned(lines, abilities, [0, 0, received * 1000], missing, HeadStart::default())
}

fn counted(promised: u64) -> HeadStart {
    HeadStart { promised, is_of_this_run: true, ..HeadStart::default() }
}

fn cut(new: u64) -> PackSummary {
    PackSummary {
        objects: 10,
        new,
        length: 1000,
        useful_length: 900,
        new_length: new * 90,
        was_cut: true,
        ..Default::default()
    }
}

fn whole(new: u64) -> PackSummary {
    PackSummary { is_whole: true, was_cut: false, ..cut(new) }
}

impl Run {
    fn next(&mut self) -> String {
        let selection = match self.planner.next_request(&mut self.walk).unwrap() {
            None => return "nothing".into(),
            Some(NextRequest::TagList) => return "tags".into(),
            Some(NextRequest::Original { .. }) => return "original".into(),
            Some(NextRequest::Repeat { forbids_thin: true, .. }) => return "thick repeat".into(),
            Some(NextRequest::Repeat { .. }) => return "repeat".into(),
            Some(NextRequest::Selection(selection)) => selection,
        };
        let trees = selection.wants.iter().filter(|want| **want == id(255)).count();
        let ids = selection.wants.len() - trees;
        match selection {
            Selection { edge: Some(_), .. } if trees > 0 => "on a version".into(),
            Selection { edge: Some(_), deepen, .. } => format!("slice to {}", deepen.unwrap_or(0)),
            Selection { scope: Scope::Only(kind), .. } => format!("every {}", kind.name()),
            Selection { needs_totals: true, .. } => format!("sample of {ids}"),
            Selection { scope: Scope::HistoryOnly, .. } => format!("{ids} ids filtered"),
            _ if trees > 0 => format!("{trees} folders and {ids} ids"),
            _ => format!("{ids} ids"),
        }
    }

    /// Whether `pack` was progress, and the request after it.
    fn after(&mut self, pack: PackSummary) -> (bool, String) {
        (self.planner.review(pack, &mut self.walk).unwrap(), self.next())
    }
}

#[test]
fn each_kind_of_fetch_has_its_order_of_strategies_when_every_request_is_refused() {
    for (lines, abilities, received, expected) in [
        (&[][..], ALL, 9, "2 ids filtered, 5 ids, repeat, slice to 1, original"),
        (&[], NO_FILTERS, 9, "5 ids, repeat, slice to 1, original"),
        (&[], ServerAbilities { deepens: false, ..NO_FILTERS }, 9, "5 ids, repeat, original"),
        (&[HAVE], ALL, 9, "repeat, 5 ids, slice to 1, original"),
        (&[], ALL, 0, "2 ids filtered, 5 ids, slice to 1, original"),
        (&[], NO_FILTERS, 0, "slice to 1, 5 ids, original"),
        (&["deepen-since 5"], NO_FILTERS, 9, "5 ids, repeat, original"),
        (&["filter tree:2"], ALL, 9, "repeat, original"),
    ] {
        let mut run = by_bare_ids(lines, abilities, received, &[(Kind::Tree, 2), (Kind::Blob, 3)]);
        let mut asked = vec![run.next()];
        while run.planner.ask_another_way(Error::new("refused")).is_ok() {
            asked.push(run.next());
            assert_eq!(run.planner.why_starting_over.is_some(), asked.ends_with(&["original".into()]));
        }
        assert_eq!(asked.join(", "), expected, "{lines:?}");
    }
}

#[test]
fn the_first_request_is_the_one_that_repeats_least_for_what_it_spares_the_server() {
    let (trees, blobs) = ([(Kind::Tree, 200)], [(Kind::Blob, 200)]);
    for (abilities, kept, missing, expected) in [
        (ALL, [5_000, 0, 0], trees, "repeat"),
        (ALL, [40_000, 10_000, 0], trees, "every tree"),
        (ALL, [40_000, 90_000, 0], trees, "200 ids filtered"),
        (ALL, [40_000, 90_000, 9_000], blobs, "every blob"),
        (NO_FILTERS, [40_000, 90_000, 9_000], blobs, "sample of 5"),
        (NO_FILTERS, [40_000, 90_000, 9_000], [(Kind::Blob, 9)], "9 folders and 0 ids"),
    ] {
        assert_eq!(planned(&[], abilities, kept, &missing, counted(400)).next(), expected);
    }
}

#[test]
fn a_sample_decides_how_many_blobs_are_asked_for_by_their_folders() {
    for (reused, expected) in [
        (Some(95), "121 folders and 79 ids"),
        (Some(50), "200 folders and 0 ids"),
        (None, "200 folders and 0 ids"),
    ] {
        let mut run = planned(&[], ALL, [40_000, 90_000, 9_000], &[(Kind::Blob, 200)], counted(400));
        assert_eq!(run.next(), "every blob");
        run.planner.ask_another_way(Error::new("no such filter")).unwrap();
        assert_eq!(run.next(), "sample of 5");
        let totals = reused.map(|reused| PackTotals { objects: 100, reused });
        assert_eq!(run.after(PackSummary { totals, ..whole(5) }).1, expected);
    }
}

#[test]
fn a_large_file_is_asked_for_once_on_the_version_that_has_arrived() {
    for pack in [whole(1), PackSummary { lacks_bases: true, ..cut(0) }] {
        let mut run = planned(&[], ALL, [40_000, 90_000, 9_000], &[(Kind::Blob, 200)], counted(400));
        run.walk.large_files = [7, 250].map(|family| LargeFile { family, commit: id(3) }).into();
        assert_eq!(
            [run.next(), run.after(cut(9)).1, run.after(pack).1],
            ["on a version", "on a version", "every blob"]
        );
    }
}

#[test]
fn tags_are_listed_last_and_a_refused_list_leaves_only_gits_request() {
    let mut run = by_bare_ids(&["include-tag"], ALL, 9, &[]);
    assert!(run.next() == "tags" && !run.planner.ask_for_less());
    run.planner.note_tags_listed();
    assert_eq!(run.next(), "nothing");

    let mut run = by_bare_ids(&["include-tag"], ALL, 9, &[]);
    run.next();
    run.planner.ask_another_way(Error::new("refused")).unwrap();
    assert_eq!(run.next(), "original");

    // The server leaves out the tag of a blob that we have named as ours.
    let mut run = by_bare_ids(&["include-tag", HAVE], ALL, 9, &[(Kind::Blob, 3)]);
    assert_eq!([run.next(), run.after(whole(3)).1], ["repeat", "tags"]);
}

#[test]
fn objects_that_only_the_servers_count_shows_are_left_to_gits_request() {
    let mut run = planned(&[], ALL, [0, 0, 9000], &[], counted(10));
    assert_eq!([run.next(), run.after(cut(0)).1, run.after(whole(0)).1], ["repeat", "repeat", "original"]);
    run.walk.found.received += 1;
    assert_eq!(run.after(cut(1)).1, "nothing");

    // A pack that was held back need not match it.
    let mut run = planned(&["filter blob:limit=9"], ALL, [0, 0, 9000], &[], counted(10));
    assert_eq!((run.next(), run.after(cut(0))), ("repeat".into(), (true, "nothing".into())));
}

#[test]
fn what_the_server_leaves_out_for_gits_haves_is_not_missing() {
    let start = HeadStart { has_repeated_in_vain: true, ..HeadStart::default() };
    let mut run = planned(&[HAVE], ALL, [0, 0, 9000], &[(Kind::Blob, 3)], start);
    assert_eq!((run.next(), run.after(whole(0))), ("3 ids".into(), (true, "nothing".into())));
}

#[test]
fn what_a_reply_brought_decides_the_next_request() {
    for (lines, pack, is_progress, expected) in [
        (&[][..], cut(9), true, "64 ids"),
        (&[], cut(2), true, "32 ids"),
        (&[], cut(0), false, "4 ids"),
        (&[], whole(0), false, "repeat"),
        (&[HAVE], cut(9), true, "repeat"),
        (&[HAVE], cut(0), true, "64 ids"),
        (&[HAVE], whole(1), true, "nothing"),
        (&[HAVE], PackSummary { lacks_bases: true, ..cut(0) }, true, "thick repeat"),
    ] {
        let mut run = by_bare_ids(lines, NO_FILTERS, 9, &[(Kind::Blob, 64)]);
        run.next();
        assert_eq!(run.after(pack), (is_progress, expected.into()), "{lines:?}");
    }
}

#[test]
fn slices_deepen_after_a_whole_reply_and_narrow_after_a_cut() {
    let mut run = by_bare_ids(&[], NO_FILTERS, 0, &[(Kind::Commit, 1)]);
    let after = |is_whole| {
        let preamble = Preamble { shallows: vec![id(7)], ..Preamble::default() };
        let (is_progress, next) = run.after(PackSummary { is_whole, was_cut: !is_whole, preamble, ..cut(1) });
        assert!(is_progress);
        next
    };
    assert_eq!(
        [true, true, false, true].map(after),
        ["slice to 65", "slice to 193", "slice to 129", "slice to 193"]
    );
}

#[test]
fn requests_shrink_to_a_floor_and_grow_again() {
    let mut run = by_bare_ids(&[], ALL, 9, &[(Kind::Blob, 200)]);
    let mut asked = Vec::new();
    while run.planner.shrink_requests(200 * 40) {
        asked.push(run.next());
    }
    asked.extend([run.after(whole(1)).1, run.after(whole(1)).1]);
    assert_eq!(asked, ["50 ids", "17 ids", "6 ids", "48 ids", "200 ids"]);

    while run.planner.ask_for_less() {
        run.next();
    }
    assert_eq!([1, 2, 3].map(|_| run.after(whole(1)).1), ["8 ids", "64 ids", "200 ids"]);
}

#[test]
fn an_object_counts_as_too_large_once_two_replies_in_a_row_have_ended_inside_it() {
    let mut run = by_bare_ids(&[], ALL, 9, &[(Kind::Blob, 1)]);
    let inside = |length| PackSummary { length, was_cut: true, ..PackSummary::default() };
    let found = [inside(9000), inside(7000), cut(1)].map(|pack| {
        run.after(pack);
        run.planner.object_too_large()
    });
    assert_eq!(found, [None, Some(9000), None]);
}
