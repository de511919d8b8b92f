//! A later run carries on from the part that an earlier one left.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::cut_case::{Case, NO_FILTERS};
use crate::support::history::{History, fingerprint};
use crate::support::{Act, End, Flavor, Kind, Outcome, wait_for};

pub const MEDIUM: History = History { commits: 200, files: 250, seed: 3 };
pub const CARRY_ON: &str = "running the same command again will carry on";
pub const CARRIES_ON: &str = "resuming from an earlier run";
pub const PARTS: &str = "home/.cache/git-remote-https/parts";

pub fn clone_with(set_up: &str, flags: &str) -> Case {
    Case::of(MEDIUM, Flavor::Plain, "sha1", set_up, "", &format!("clone -n {flags} URL copy"))
}

pub fn size_of(path: &String) -> usize {
    std::fs::metadata(path).map_or(0, |state| state.len() as usize)
}

impl Case {
    pub fn git_https(&self) -> String {
        self.sandbox.programs.join("git-https").display().to_string()
    }

    pub fn signal_at(&self, offset: usize, signal: Signal) -> Outcome {
        self.server.fault(Kind::Fetch, 1, Act::Cut(offset, End::Stall));
        let running = self.run().start();
        // All but the last packet, which is not whole.
        wait_for("a part", || self.parts().iter().any(|part| size_of(part) + 90_000 > offset));
        running.signal_all(signal);
        let outcome = running.finish();
        self.server.behave();
        outcome
    }

    pub fn give_up_at(&self, offset: usize) -> Outcome {
        let mut first = Some(Act::Cut(offset, End::Close));
        self.server.script(move |request| match request.kind() {
            Kind::Fetch => first.take().unwrap_or(Act::status(503, &[])),
            _ => Act::Pass,
        });
        let outcome = self.run().fails();
        self.server.behave();
        outcome
    }

    #[track_caller]
    pub fn carries_on_for(&self, most: f64) {
        self.run().succeeds().says(CARRIES_ON).never_says("start over").never_says(CARRY_ON);
        assert!(self.cost() <= most, "{} for {}", self.cost(), self.script);
        self.assert_as_uncut();
    }
}

#[test]
fn after_giving_up_an_interrupt_or_a_kill() {
    let case = clone_with(":", "");
    let offset = case.length * 8 / 10;
    case.give_up_at(offset).says(CARRY_ON);
    assert!(!case.sandbox.exists("copy"));
    case.carries_on_for(0.35);
    case.signal_at(offset, Signal::INT).says(CARRY_ON);
    case.carries_on_for(0.45);
    case.signal_at(offset, Signal::KILL);
    case.carries_on_for(0.45);
}

#[test]
fn after_kills_at_random_offsets() {
    let before = "git init -q --object-format=sha256 base; git -C base remote add origin URL; git -C base fetch --no-tags origin v25:refs/tags/v25";
    let mut random = fastrand::Rng::with_seed(1);
    for case in [
        clone_with(NO_FILTERS, ""),
        clone_with(":", "--depth=120"),
        clone_with(":", "-c protocol.version=0"),
        Case::of(MEDIUM, Flavor::Http2, "sha256", ":", before, "-C copy fetch"),
    ] {
        for _ in 0..2 {
            let offset = random.usize(400_000..case.length - 50);
            println!("killed at {offset} of {}", case.length);
            case.signal_at(offset, Signal::KILL);
            // The second run is cut as well.
            case.cut(random.usize(100..50_000), 1);
            case.carries_on_for(1.5);
        }
    }
}

#[test]
fn nothing_is_taken_that_the_server_no_longer_offers() {
    let mut case = clone_with(":", "");
    case.give_up_at(case.length * 8 / 10);
    case.sandbox.shell(
        "cd srv/repo.git; git tag -d v125 v150 v175 v200; git branch -D side; git update-ref refs/heads/main v100^{}",
    );
    case.sandbox.stock(&format!("clone -n {} fresh", case.server.url("repo.git"))).succeeds();
    case.expected = fingerprint(&case.sandbox, "fresh");
    case.run().succeeds().says(CARRIES_ON).never_says("start over");
    assert!(case.cost() <= 1.5, "{}", case.cost());
    // Most of the part was of no use, and so may be another fetch's.
    case.sandbox.shell(&format!("{} clean", case.git_https()));
    case.assert_as_uncut();
}

#[test]
fn the_server_is_asked_first_and_a_part_is_private_and_holds_no_login() {
    let case = clone_with(":", "");
    let url = case.server.url_as("user:s3cret@", "repo.git");
    let clone = || case.sandbox.ours(&format!("clone -n {url} other")).retries(1);
    let mut first = Some(Act::Cut(case.length - 9000, End::Close));
    case.server.script(move |request| match request.kind() {
        Kind::Fetch => first.take().unwrap_or(Act::status(503, &[])),
        _ => Act::Pass,
    });
    clone().fails().says(CARRY_ON);
    let mode = |path: &str| std::fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&case.sandbox.path(PARTS)), mode(&case.parts()[0])), (0o700, 0o600));
    assert_eq!(case.sandbox.shell(&format!("cat {PARTS}/* | grep -ac 's3cret\\|user:' || :")), "0");

    case.server.always(Kind::Fetch, Act::status(403, &[]));
    clone().fails().says("403");
    assert!(!case.sandbox.exists("other"));
    case.server.behave();
    case.carries_on_for(0.1);
}

#[test]
fn a_damaged_truncated_or_newer_part_does_no_harm() {
    let case = clone_with(":", "");
    let damages: [fn(&mut Vec<u8>); 5] = [
        |part| part[300_000] ^= 1,
        |part| part[1000..].fill(0),
        |part| part.truncate(200_001),
        |part| part.truncate(10),
        |part| part[22] = b'2',
    ];
    for (number, damage) in damages.iter().enumerate() {
        case.give_up_at(case.length * 8 / 10);
        let path = &case.parts()[0];
        let mut part = std::fs::read(path).unwrap();
        damage(&mut part);
        std::fs::write(path, &part).unwrap();
        case.run().succeeds();
        if number >= 3 {
            assert_eq!(std::fs::read(path).unwrap(), part);
            std::fs::remove_file(path).unwrap();
        }
        case.assert_as_uncut();
    }
}

#[test]
fn a_folder_that_cannot_be_written_only_loses_the_keeping() {
    let case = clone_with(":", "");
    let folder = format!("{}/parts", case.sandbox.write("file", ""));
    case.cut(case.length / 2, 1);
    case.run().config("http.resumeDir", folder).succeeds().says("is not kept in").says("objects, resuming");
    case.assert_as_uncut();

    case.server.always(Kind::Fetch, Act::Cut(case.pack_start + 1000, End::Close));
    case.run().config("http.resumeDir", "").fails().never_says(CARRY_ON).never_says("is not kept in");
    assert!(case.parts().is_empty());
}

#[test]
fn a_folder_that_fills_up_only_loses_the_keeping() {
    let case = clone_with(":", "");
    case.cut(case.length * 9 / 10, 1);
    // The small disk is seen by this one command alone.
    let script = format!(
        "mkdir disk; unshare -rm sh -ec 'mount -t tmpfs -o size=64k none disk; {}; ls -A disk'",
        case.script
    );
    let run =
        case.sandbox.ours_in_shell(&script).retries(3).config("http.resumeDir", case.sandbox.path("disk"));
    let outcome = run.succeeds().says("is not kept in").says("No space left").says("objects, resuming");
    assert_eq!(outcome.stdout, "");
    case.assert_as_uncut();
}

#[test]
fn two_runs_at_once_leave_each_other_alone() {
    let case = clone_with(":", "");
    case.server.fault(Kind::Fetch, 1, Act::Cut(case.length * 8 / 10, End::Stall));
    let url = case.server.url("repo.git");
    let first = case.sandbox.ours(&format!("clone -n {url} other")).retries(3).start();
    wait_for("a part", || case.parts().iter().any(|part| size_of(part) > case.length * 7 / 10));
    case.run().succeeds().never_says(CARRIES_ON);
    assert!(case.sandbox.shell(&format!("{} clean", case.git_https())).contains("in use"));
    first.signal_all(Signal::KILL);
    first.finish();
    wait_for("every process to end", || {
        !case.sandbox.processes().iter().any(|(_, line)| line.contains("remote-http"))
    });
    case.server.behave();
    case.carries_on_for(0.45);
}

#[test]
fn status_shows_what_is_kept_and_clean_removes_it() {
    let case = clone_with(":", "");
    let git_https = |command: &str| case.sandbox.shell(&format!("{} {command} || :", case.git_https()));
    case.give_up_at(case.length / 2);
    case.sandbox.write(&format!("{PARTS}/notes.txt"), "not ours");
    assert!(git_https("status").contains(&format!("KiB of {}", case.server.url("repo.git"))));
    assert!(git_https("clean").starts_with("Removed "));
    assert_eq!(case.sandbox.shell(&format!("ls {PARTS}")), "notes.txt");
}

#[test]
fn unpushed_commits_do_not_make_a_second_run_fetch_the_whole_history() {
    let before = "git init -q base; git -C base remote add origin URL; git -C base fetch --no-tags origin v100:refs/tags/v100
        cd base; git checkout -q v100; git checkout -qb mine; for n in $(seq 40); do git commit -qm $n --allow-empty; done";
    let case = Case::of(MEDIUM, Flavor::Plain, "sha1", ":", before, "-C copy fetch");
    let (half, mut cuts) = (case.length / 2, 0);
    case.server.script(move |request| match request.kind() {
        Kind::Fetch if cuts > 0 => Act::status(503, &[]),
        Kind::Fetch if request.body.len() > 2000 || request.has("done") => {
            cuts += 1;
            Act::Cut(half, End::Close)
        }
        _ => Act::Pass,
    });
    case.run().fails().says(CARRY_ON);
    case.server.behave();
    case.carries_on_for(0.9);
}

#[test]
fn refs_that_are_wanted_by_name() {
    let case = clone_with(
        "git config uploadpack.allowRefInWant true; git branch almost-done $(git commit-tree -m x main^{tree})",
        "",
    );
    case.give_up_at(case.length * 8 / 10);
    case.carries_on_for(0.35);
}

#[test]
fn a_part_does_not_block_a_server_that_fails_on_all_but_gits_own_request() {
    let case = clone_with(":", "");
    let original = case.server.seen_of(Kind::Fetch)[0].body.clone();
    for spares_probe in [true, false] {
        case.give_up_at(case.length / 2);
        let (original, mut is_spared) = (original.clone(), spares_probe);
        case.server.script(move |request| match request.kind() {
            Kind::Fetch if request.body.len() != original.len() && !std::mem::take(&mut is_spared) => {
                Act::status(502, &[])
            }
            _ => Act::Pass,
        });
        case.run().succeeds();
        case.assert_as_uncut();
    }
}

#[test]
fn disable_leaves_what_a_running_fetch_is_using() {
    let case = clone_with(":", "");
    case.server.fault(Kind::Fetch, 1, Act::Cut(case.length * 8 / 10, End::Stall));
    let running = case.run().start();
    wait_for("a partial pack", || case.parts().iter().any(|part| size_of(part) > 0));
    let in_use = case.parts();
    case.sandbox.write(&format!("{PARTS}/{}-1.part", "0".repeat(32)), "of another fetch");
    let report = case.sandbox.shell(&format!("{} disable", case.git_https()));
    assert!(report.contains(&format!("Left {}, which a running git is using", in_use[0])), "{report}");
    assert_eq!(case.parts(), in_use);
    running.signal_all(Signal::KILL);
    running.finish();
}

#[test]
fn a_clone_that_made_its_discovery_late_files_its_partial_pack_under_the_usual_key() {
    let case = clone_with(":", "");
    case.sandbox.git("config --global http.persist 30");
    case.sandbox.ours(&format!("ls-remote {}", case.server.url("repo.git"))).succeeds();
    let mut acts = vec![Act::Cut(case.length * 8 / 10, End::Close), Act::status(404, &[])];
    case.server.script(move |request| match request.kind() {
        Kind::Fetch => acts.pop().unwrap_or(Act::status(503, &[])),
        _ => Act::Pass,
    });
    case.run().fails().traces("http/persist-rediscovered").says(CARRY_ON);
    case.server.behave();
    case.sandbox.signal_keepers(Signal::KILL);
    case.sandbox.shell("git config --global --unset http.persist; rm -r tmp/git-remote-https-*");
    case.carries_on_for(0.35);
}
