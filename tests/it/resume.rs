use crate::cut_case::{BITMAPS, Case, NO_FILTERS};
use crate::support::history::{History, fingerprint};
use crate::support::{Act, End, Flavor, Kind};

#[test]
fn a_clone_with_filters_allowed() {
    Case::clone_with(":", "").survives_all(1);
}

#[test]
fn a_clone_without_filters_allowed() {
    Case::clone_with(NO_FILTERS, "").survives_all(2);
}

#[test]
fn without_filters_a_file_does_not_come_whole_again_after_each_cut() {
    let history = History { commits: 1000, files: 250, seed: 3 };
    let case = Case::of(history, Flavor::Plain, "sha1", NO_FILTERS, "", "clone --no-checkout URL copy");
    case.survives_every_reply_being_cut();
    // About 1.8 when deep folders are asked for first, and 3.0 when root trees are.
    assert!(case.cost() < 2.2, "{}", case.cost());
}

#[test]
fn a_clone_from_a_pack_with_bitmaps() {
    Case::clone_with(BITMAPS, "").survives_all(3);
    Case::clone_with(&format!("{BITMAPS}; {NO_FILTERS}"), "").survives_all(4);
}

/// The first reply has the objects of the pack that `script` prints, and then stops.
fn reply_with_start_of(case: &Case, script: &str) {
    case.sandbox.shell(&format!("cd srv/repo.git; {script} >../../part.pack"));
    let mut part = std::fs::read(case.sandbox.path("part.pack")).unwrap();
    let count: u32 = case.sandbox.git("-C srv/repo.git rev-list --objects --all | wc -l").parse().unwrap();
    part[8..12].copy_from_slice(&count.to_be_bytes());
    part.truncate(part.len() - 20);
    let reply = [format!("000dpackfile\n{:04x}\x01", part.len() + 5).into_bytes(), part].concat();
    case.server.fault(Kind::Fetch, 1, Act::rewrite(move |_, _| reply.clone()));
}

#[test]
fn one_missing_commit_does_not_bring_the_history_below_it_again() {
    let case = Case::clone_with(":", "");
    // A pack of every commit on main but one near its tip, which then stops.
    reply_with_start_of(
        &case,
        "git rev-list main | grep -v $(git rev-parse main~3) | git pack-objects -q --stdout",
    );
    case.run().succeeds().says("objects, resuming").never_says("start over");
    case.assert_as_uncut();
    let below = format!("have {}", case.sandbox.tip("srv/repo.git", "main~4"));
    assert!(case.server.seen_of(Kind::Fetch).iter().any(|request| request.has(&below)));
}

#[test]
fn commits_that_are_missing_here_and_there_come_in_one_request_and_without_the_others() {
    let case = Case::clone_with(":", "");
    let part = "git rev-list --all | awk 'NR % 10 != 2' | git pack-objects -q --stdout";
    reply_with_start_of(&case, part);
    case.run().succeeds().says("objects, resuming");
    case.assert_as_uncut();
    let requests = case.server.seen_of(Kind::Fetch);
    assert_eq!(requests.iter().filter(|request| request.has("shallow ")).count(), 1);
    assert!(case.cost() < 1.03, "{}", case.cost());
}

#[test]
fn a_cut_among_blobs_that_came_before_their_trees_repeats_little() {
    for (set_up, most) in [(":", 1.15), (NO_FILTERS, 1.4)] {
        let case = Case::clone_with(set_up, "");
        case.cut(case.length * 7 / 10, 1);
        case.run().succeeds().says("objects, resuming");
        let cost = case.cost();
        assert!(cost <= most, "{cost} with {set_up}");
    }
}

#[test]
fn no_delta_may_lean_on_a_blob_that_only_its_tree_vouches_for() {
    let case = Case::clone_with(&format!("{BITMAPS}; {NO_FILTERS}"), "");
    case.cut(case.pack_start + (case.length - case.pack_start) / 8, usize::MAX);
    case.run().succeeds().never_says("start over");
    case.assert_as_uncut();
    let trees = case
        .sandbox
        .shell("git -C copy cat-file --batch-all-objects --batch-check | awk '/ tree /{print $1}'");
    let names_tree_alone = |request: &crate::support::Seen| {
        let is_named = |id: &&str| request.has(&format!("have {id}"));
        let blobs_of = |tree: &str| case.sandbox.git(&format!("-C copy ls-tree -r {tree} | cut -c13-52"));
        trees.lines().filter(is_named).any(|tree| !blobs_of(tree).lines().all(|blob| is_named(&blob)))
    };
    let vouching = Vec::from_iter(case.server.seen_of(Kind::Fetch).into_iter().filter(names_tree_alone));
    assert!(!vouching.is_empty() && !vouching.iter().any(|request| request.has("thin-pack")));
}

#[test]
fn a_clone_of_one_branch_with_its_tags() {
    Case::clone_with(":", "--single-branch").survives_all(5);
    Case::clone_with(NO_FILTERS, "--single-branch --branch=side").survives_cuts_anywhere(6);
}

#[test]
fn a_shallow_clone() {
    Case::clone_with(":", "--depth=30").survives_all(7);
    Case::clone_with(NO_FILTERS, "--depth=30").survives_all(8);
}

#[test]
fn a_shallow_clone_cut_among_its_commits_never_asks_past_its_edge() {
    for set_up in [":", NO_FILTERS] {
        let case = Case::clone_with(set_up, "--depth=100");
        let (mut cuts_left, offset) = (6, case.pack_start + 2000);
        case.server.script(move |request| match request.kind() {
            Kind::Fetch if cuts_left > 0 => {
                cuts_left -= 1;
                Act::Cut(offset, End::Close)
            }
            _ => Act::Pass,
        });
        case.run().succeeds().says("objects, resuming").never_says("start over");
        case.assert_as_uncut();
        // Counted from the tips, git's own depth ends at the edge.
        let tip = format!("want {}", case.sandbox.tip("srv/repo.git", "main"));
        let goes_deep = |request: &crate::support::Seen| {
            let is_as_gits = request.has("deepen 100") && request.has(&tip);
            request.has("deepen") && !request.has("deepen 1\n") && !is_as_gits
        };
        assert!(!case.server.seen_of(Kind::Fetch)[1..].iter().any(goes_deep));
    }
}

#[test]
fn a_partial_clone() {
    for (seed, filter) in [(9, "blob:none"), (10, "tree:0"), (11, "blob:limit=9k")] {
        Case::clone_with(":", &format!("--filter={filter}")).survives_all(seed);
    }
    Case::clone_with(":", "--filter=tree:4").survives_cuts_anywhere(12);
}

#[test]
fn a_sha256_clone_with_every_line_in_a_side_band_and_refs_wanted_by_name() {
    let set_up = "git config uploadpack.allowSidebandAll true; git config uploadpack.allowRefInWant true";
    Case::new(Flavor::Http2, "sha256", set_up, "", "clone --bare URL copy").survives_all(13);
}

#[test]
fn an_incremental_fetch_with_a_thin_pack() {
    for (seed, set_up) in [(14, ":"), (15, NO_FILTERS), (16, BITMAPS)] {
        let before = "git init -q base; git -C base remote add origin URL; git -C base fetch --no-tags origin v45:refs/tags/v45";
        Case::new(Flavor::Plain, "sha1", set_up, before, "-C copy fetch").survives_all(seed);
    }
}

#[test]
fn deepening_a_shallow_clone() {
    for (seed, set_up, flag) in [(17, ":", "--deepen=50"), (18, NO_FILTERS, "--unshallow")] {
        let command = format!("-C copy fetch {flag}");
        Case::new(Flavor::Plain, "sha1", set_up, "git clone -n --depth=5 URL base", &command)
            .survives_all(seed);
    }
}

#[test]
fn an_object_larger_than_any_reply_uses_up_the_retries_and_changes_nothing() {
    let before = "git clone -n --depth=5 URL base";
    let case = Case::new(Flavor::Plain, "sha1", ":", before, "-C copy fetch --deepen=50");
    case.cut(case.pack_start + case.room_for_any_object() / 2, usize::MAX);
    case.run().fails().says("objects, resuming").says("gave up after 4 tries");
    assert!(fingerprint(&case.sandbox, "copy") == fingerprint(&case.sandbox, "base"));
    case.sandbox.git("-C copy fsck --strict --no-dangling");
}

#[test]
fn the_lazy_fetch_of_a_checkout() {
    Case::new(
        Flavor::Plain,
        "sha1",
        ":",
        "git clone -n --filter=blob:none URL base",
        "-C copy checkout -q main",
    )
    .survives_all(19);
}

#[test]
fn every_kind_of_cut_is_resumed_with_progress_shown_and_little_sent_twice() {
    let case = Case::new(Flavor::Http2, "sha1", ":", "", "clone --progress URL copy");
    for end in [End::Close, End::Reset, End::Stall, End::StreamReset, End::GoAway] {
        case.server.fault(Kind::Fetch, 1, Act::Cut(case.length * 3 / 4, end));
        let run = case.run().config("http.lowSpeedLimit", 1).config("http.lowSpeedTime", 2);
        (run.succeeds().says("warning: connection lost at ").says(" objects, resuming"))
            .says("remote: Enumerating objects")
            .says("Receiving objects: 100%")
            .traces("http/resume-kept-objects:");
        // A reset also takes with it what is still in the server's buffers, which on a busy machine is much.
        let quarters = if end == End::Reset { 7 } else { 5 };
        assert!(case.server.bytes_sent() < case.length as u64 * quarters / 4, "{end:?}");
        case.assert_as_uncut();
    }
}

#[test]
fn a_server_that_refuses_our_filter_is_asked_without_it() {
    Case::clone_with("git config uploadpackfilter.tree.allow false", "").survives_cuts_anywhere(20);
}

#[test]
fn where_resuming_is_impossible_the_pack_starts_over() {
    let case = Case::clone_with(":", "");
    for refusal in [
        Act::typed(200, "x/y", "0014ERR not our ref\n"),
        Act::status(400, &[]),
        Act::status(500, &[]),
        Act::typed(200, "x/y", ""),
    ] {
        let (half, mut original) = (case.length / 2, None);
        case.server.script(move |request| match (request.kind(), &original) {
            (Kind::Fetch, None) => {
                original = Some(request.body.clone());
                Act::Cut(half, End::Close)
            }
            (Kind::Fetch, Some(body)) if *body != request.body => refusal.clone(),
            _ => Act::Pass,
        });
        case.run().succeeds().says("must start over: the server does not serve objects by id");
        case.assert_as_uncut();
    }
}

#[test]
fn rounds_that_bring_nothing_use_up_the_retries_and_leave_nothing() {
    let case = Case::new(
        Flavor::Plain,
        "sha1",
        ":",
        "git init -q base; git ls-remote URL",
        "-C copy fetch URL main:fetched",
    );
    let mut offset = case.length / 2;
    case.server.script(move |request| {
        if request.kind() == Kind::Fetch {
            Act::Cut(std::mem::replace(&mut offset, 30), End::Close)
        } else {
            Act::Pass
        }
    });
    case.run().fails().says("gave up after 4 tries");
    // Git leaves its own temporary pack, as after any cut.
    let objects = case.sandbox.shell("find copy/.git/objects -type f ! -name 'tmp_pack_*'");
    assert_eq!((case.server.seen_of(Kind::Fetch).len(), objects), (5, String::new()));
}

#[test]
fn resume_can_be_turned_off_and_is_off_without_retries() {
    let case = Case::clone_with(":", "");
    for (key, value, hint) in
        [("http.resume", "false", "http.resume is off"), ("http.maxRetries", "0", "http.maxRetries")]
    {
        case.cut(case.length / 2, 1);
        case.run().config(key, value).fails().says("early EOF").says(hint);
        assert_eq!(case.server.seen_of(Kind::Fetch).len(), 1);
    }
}

#[test]
fn fsck_still_judges_a_resumed_pack() {
    let bad_commit = "tree=$(git rev-parse main^{tree})
        git update-ref refs/heads/bad $(printf \"tree $tree\\nauthor nobody\\ncommitter nobody\\n\\nx\\n\" | git hash-object -t commit --literally -w --stdin)";
    let case = Case::clone_with(bad_commit, "");
    case.cut(case.pack_start + 5000, 1);
    case.run().fails().says("resuming").says("missingEmail");
}

#[test]
fn a_corrupt_part_is_dropped_and_fetched_again() {
    let case = Case::clone_with(":", "");
    case.server.fault(
        Kind::Fetch,
        1,
        Act::rewrite(|_, mut body| {
            let middle = body.len() / 2;
            body[middle] ^= 0xff;
            body[..middle * 3 / 2].to_vec()
        }),
    );
    case.run().succeeds().says("resuming");
    case.assert_as_uncut();
}

#[test]
fn fetches_into_a_partial_clone() {
    let from_v45 = "git init -q base; git -C base remote add origin URL; git -C base fetch --no-tags --filter=blob:limit=9k origin v45:refs/tags/v45";
    Case::new(Flavor::Plain, "sha1", ":", from_v45, "-C copy fetch").survives_cuts_anywhere(21);
    let (before, refetch) = (
        "git clone -n --depth=50 --filter=blob:none URL base",
        "-C copy fetch --no-auto-gc --refetch --filter=blob:limit=1m",
    );
    Case::new(Flavor::Plain, "sha1", ":", before, refetch).survives_cuts_anywhere(22);
}

#[test]
fn a_cut_at_any_edge_of_the_pack_under_either_protocol() {
    for version in [0, 2] {
        Case::clone_with(":", &format!("-c protocol.version={version}")).survives_cuts_at_every_edge();
    }
}
