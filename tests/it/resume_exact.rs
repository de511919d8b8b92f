//! A resumed fetch leaves the objects that an uncut one would, and no others.

use crate::cut_case::{BITMAPS, Case, NO_FILTERS, assert_same_lines};
use crate::resume_later::CARRIES_ON;
use crate::support::history::fingerprint;
use crate::support::{Act, End, Flavor, Kind};

/// It has commits of the server's that none of its refs leads to, and objects that the server has never seen.
const REFERENCE: &str = "git init -q --bare reference; cd reference
    git fetch -q --no-tags URL v30:refs/tags/v30; git fetch -q --no-tags URL v90
    git branch own $(git commit-tree -m own -p v30^{} $(printf '100644 blob %s\\tf\\n' $(echo private | git hash-object -w --stdin) | git mktree))";
const TAGS_OF_FILES: &str = "for n in $(git ls-tree -r main | awk 'NR % 9 == 0 { print $3 }'); do git tag -am file file-$n $n; done
    git tag -am tree tree main~7^{tree}; git -c advice.nestedTag=false tag -am outer outer tree; git repack -adq";

impl Case {
    fn survives_one_cut_and_two(&self) {
        self.survives_one_cut_and_two_with(|| ());
    }

    fn survives_one_cut_and_two_with(&self, check: impl Fn()) {
        for (percent, times) in [(3, 2), (12, 2), (40, 2), (50, 1), (90, 1)] {
            println!("{times} cuts at {percent}%");
            self.cut(self.pack_start + (self.length - self.pack_start) * percent / 100, times);
            self.run().succeeds().never_says("start over");
            self.assert_as_uncut();
            check();
        }
    }
}

#[test]
fn a_clone_of_one_branch_with_a_reference_keeps_its_tags_and_copies_nothing_private() {
    for set_up in [":", NO_FILTERS] {
        let clone = "clone -n --single-branch --reference reference URL copy";
        let case = Case::new(Flavor::Plain, "sha1", set_up, REFERENCE, clone);
        assert!(case.expected.contains("refs/tags/v120"));
        let private = case.sandbox.git("-C reference rev-list --objects --no-object-names own^!");
        case.survives_one_cut_and_two_with(|| {
            let own = case.sandbox.git("-C copy show-index <$(ls copy/.git/objects/pack/*.idx)");
            assert!(!own.is_empty() && private.lines().all(|id| !own.contains(id)));
        });
    }
}

#[test]
fn tags_of_files_and_trees_come_along() {
    for set_up in [":", NO_FILTERS, BITMAPS] {
        let case = Case::clone_with(&format!("{TAGS_OF_FILES}; {set_up}"), "--single-branch");
        assert!(case.expected.contains("refs/tags/file-") && case.expected.contains("refs/tags/outer"));
        case.survives_one_cut_and_two();
    }
}

#[test]
fn tags_that_the_server_hides_but_counts() {
    Case::clone_with("git config uploadpack.hideRefs refs/tags/v60", "--single-branch")
        .survives_one_cut_and_two();
}

#[test]
fn a_fetch_from_a_fork_into_a_partial_clone_leaves_the_promised_files_alone() {
    let before = "git init -q --bare srv/origin.git
                  git -C srv/origin.git fetch -q --no-tags ../repo.git $(git -C srv/repo.git rev-parse v90^{}):refs/heads/main
                  git -C srv/origin.git config uploadpack.allowFilter true
                  git clone -qn --filter=blob:none $(echo URL | sed s/repo.git/origin.git/) base";
    for set_up in [":", NO_FILTERS] {
        let case = Case::new(Flavor::Plain, "sha1", set_up, before, "-C copy fetch --no-tags URL main:fork");
        let without_packs =
            |text: &str| Vec::from_iter(text.lines().filter(|line| !line.starts_with("promisor"))).join("\n");
        for (percent, times) in [(10, 2), (33, 2), (50, 1), (90, 1)] {
            println!("{times} cuts at {percent}%");
            case.cut(case.length * percent / 100, times);
            case.run().succeeds().says("objects, resuming");
            // The bases of thin deltas come from the promisor, as they do for git, but in a pack for each reply.
            assert_same_lines(
                &without_packs(&fingerprint(&case.sandbox, "copy")),
                &without_packs(&case.expected),
            );
            case.sandbox.assert_clean("copy");
            let from_fork = case
                .server
                .seen_of(Kind::Fetch)
                .into_iter()
                .filter(|request| request.target.contains("repo.git"));
            assert!(from_fork.count() <= times + 2);
        }
    }
}

#[test]
fn a_branch_that_moves_between_two_runs_loses_nothing_that_was_kept() {
    for (start, command) in
        [("", "fetch"), ("--filter=blob:limit=1m", "fetch"), ("--depth=1", "fetch --depth=1")]
    {
        let before = format!(
            "git -C srv/repo.git branch -m main new; git -C srv/repo.git branch main v15^{{}}
             git clone -qn --single-branch -b main --no-tags {start} URL base; git -C srv/repo.git branch -f main new~"
        );
        let mut case = Case::new(Flavor::Plain, "sha1", ":", &before, &format!("-C copy {command}"));
        case.give_up_at(case.length * 7 / 10);
        case.sandbox.git("-C srv/repo.git branch -f main new");
        case.sandbox.script_expecting(&case.script, Some(false)).succeeds();
        case.expected = fingerprint(&case.sandbox, "copy");
        case.run().succeeds().says(CARRIES_ON);
        case.assert_as_uncut();
    }
}

#[test]
fn a_listed_tag_that_the_server_would_not_send() {
    // As one does that serves a namespace.
    let listed =
        |tag: &str, commit: &str| crate::support::packet(&format!("{tag} refs/tags/ghost peeled:{commit}\n"));
    let set_up = "git update-ref refs/ghost $(git tag -am ghost ghost main~; git rev-parse ghost; git tag -d ghost >/dev/null)";
    let case = Case::clone_with(set_up, "--single-branch");
    let line =
        listed(&case.sandbox.tip("srv/repo.git", "refs/ghost"), &case.sandbox.tip("srv/repo.git", "main~"));
    let add_tag = Act::rewrite(move |_, body| [&body[..body.len() - 4], line.as_bytes(), b"0000"].concat());
    // The second cut comes before the tags that were counted.
    for offset in [case.length / 2, case.pack_start + 9000] {
        let (add_tag, mut cut) = (add_tag.clone(), Some(Act::Cut(offset, End::Close)));
        case.server.script(move |request| match request.kind() {
            Kind::LsRefs => add_tag.clone(),
            Kind::Fetch => cut.take().unwrap_or(Act::Pass),
            _ => Act::Pass,
        });
        case.run().succeeds().says("objects, resuming");
        case.assert_as_uncut();
    }
}

#[test]
fn a_tagged_tree_that_the_server_filters_out() {
    let set_up = "git tag -am tree tree main~^{tree}";
    let case = Case::new(Flavor::Plain, "sha1", set_up, "", "clone -n --filter=tree:0 URL copy");
    case.survives_one_cut_and_two();
}

#[test]
fn a_server_that_answers_wanted_trees_under_a_filter_with_an_empty_pack() {
    let before = "git init -q base; git -C base remote add origin URL; git -C base fetch --no-tags origin v45:refs/tags/v45";
    let case = Case::new(Flavor::Plain, "sha1", ":", before, "-C copy fetch");
    let empty =
        case.sandbox.shell("git -C base pack-objects -q --stdout </dev/null >empty.pack; echo empty.pack");
    let pack = std::fs::read(case.sandbox.path(&empty)).unwrap();
    let empty = Act::typed(200, "x/y", [&b"000dpackfile\n0025\x01"[..], &pack, b"0000"].concat());
    let (tree, mut timeouts) = (format!("want {}", case.sandbox.tip("srv/repo.git", "main^{tree}")), 0..2);
    case.server.script(move |request| match request.kind() {
        Kind::Fetch if timeouts.next().is_some() => Act::status(504, &[]),
        Kind::Fetch if request.has("filter tree:0") && request.has(&tree) => empty.clone(),
        _ => Act::Pass,
    });
    case.run().succeeds().says("in slices");
    case.assert_as_uncut();
}

#[test]
fn a_tag_of_a_file_or_of_a_tag_brings_no_more_than_itself() {
    let set_up =
        "git tag -am file file $(echo key | git hash-object -w --stdin); git tag -am inner inner main~
                  git -c advice.nestedTag=false tag -am outer outer inner; git tag -d inner";
    for filter in ["--filter=blob:none", "--filter=tree:0"] {
        let case = Case::clone_with(set_up, filter);
        case.cut(case.pack_start + (case.length - case.pack_start) / 4, usize::MAX);
        case.run().succeeds().says("objects, resuming").never_says("start over");
        assert!(case.cost() < 2.0, "{} with {filter}", case.cost());
        assert!(!case.server.seen().iter().any(|request| request.has("object:type=blob")));
        case.assert_as_uncut();
    }
}
