//! A partial pack stays for as long as it is of use, and is never in the way.

use std::io::Write;

use crate::cut_case::Case;
use crate::resume_later::{CARRIES_ON, CARRY_ON, MEDIUM, PARTS, clone_with, size_of};
use crate::support::history::{History, fingerprint};
use crate::support::{Act, End, Flavor, Kind, Sandbox, Server, wait_for};

impl Case {
    /// Lets `offset` bytes of packs through in all, and then fails every request.
    fn stop_after(&self, offset: usize) {
        let left = std::sync::Mutex::new(offset);
        let ration = move |head: &mut crate::support::backend::Answer, mut body: Vec<u8>| {
            let mut left = left.lock().unwrap();
            head.status = if *left == 0 { 503 } else { head.status };
            body.truncate(*left);
            *left -= body.len();
            body
        };
        self.server.always(Kind::Fetch, Act::rewrite(ration));
    }
}

#[test]
fn a_disk_that_holds_the_pack_less_than_twice_and_no_temporary_folder() {
    let sandbox = Sandbox::new();
    sandbox.shell(
        "git init -q work; cd work; for n in $(seq 200); do head -c 100K /dev/urandom >$n; done
         git -c core.compression=0 add .; git commit -qm all; git clone -q --bare . ../srv/repo.git; cd ..; mkdir disk
         git -C srv/repo.git config uploadpack.allowFilter true; git -C srv/repo.git -c core.compression=0 repack -adq",
    );
    let server = Server::start(&sandbox, Flavor::Plain);
    // The second is held back from git, and the third is cut.
    for (flags, act) in
        [("", Act::Pass), ("--filter=blob:limit=1m", Act::Pass), ("", Act::Cut(5 << 20, End::Close))]
    {
        server.fault(Kind::Fetch, 1, act);
        let script = format!(
            "unshare -rm sh -ec 'mount -t tmpfs -o size=32m none disk
             git clone -q --bare {flags} {} disk/copy; git -C disk/copy fsck; find disk -name \"*.part\"'",
            server.url("repo.git")
        );
        let run = sandbox.ours_in_shell(&script).retries(3).env("TMPDIR", sandbox.path("missing"));
        let outcome =
            run.config("http.resumeDir", sandbox.path("disk/parts")).succeeds().says("is nearly full");
        assert_eq!(outcome.stdout, "");
    }
}

#[test]
fn an_unshallow_that_is_stopped_again_and_again_finishes() {
    let history = History { commits: 400, files: 250, seed: 3 };
    let before = "git clone -n --depth=1 URL base";
    let case = Case::of(history, Flavor::Plain, "sha1", ":", before, "-C copy fetch --unshallow");
    let finishes = |_: &u32| {
        case.stop_after(case.length * 45 / 100);
        case.run().config("http.maxRetries", 1).finish().code == Some(0)
    };
    assert!(matches!((1..=6).find(finishes), Some(3..)));
    case.assert_as_uncut();
}

#[test]
fn a_part_stays_until_git_has_stored_the_pack() {
    let shallow = "git clone -n --depth=1 -b v25 URL base; git -C base config remote.origin.fetch main:new";
    for case in [
        clone_with(":", ""),
        clone_with(":", "-c protocol.version=0"),
        Case::of(MEDIUM, Flavor::Plain, "sha1", ":", shallow, "-C copy fetch --unshallow --no-tags"),
    ] {
        let git = case.sandbox.git.display();
        let dying = "cat >\"$(git rev-parse --git-path objects)/pack/tmp_pack_0\"; kill -9 $$";
        case.sandbox.script("dying", &format!("case $* in *index-pack*) {dying}; esac; exec {git} \"$@\""));
        let script = format!(
            "cp -a $GIT_EXEC_PATH core; ln -sf ../dying core/git; export GIT_EXEC_PATH=$PWD/core PATH=$PWD/core:$PATH; {}",
            case.script
        );
        case.server.behave();
        case.sandbox.ours_in_shell(&script).retries(3).fails().says("index-pack");
        case.server.behave();
        case.carries_on_for(0.15);
    }
}

#[test]
fn a_part_of_a_few_large_files_stays_if_git_cannot_unpack_the_last() {
    let before = "git clone -q URL work; git clone -n URL base; cd work; for n in a b; do openssl enc -aes-128-ctr -K 0$n -iv 0 </dev/zero 2>&- | head -c 400K >$n; done
                  git add .; git commit -qm large; git push -q";
    let case = Case::new(Flavor::Plain, "sha1", ":", before, "-C copy fetch");
    let loose = case.sandbox.git("-C work rev-parse HEAD:b | cut -c-2");
    case.server.behave();
    let script = case.script.replace("git -C", &format!("touch copy/.git/objects/{loose}; git -C"));
    case.sandbox.ours_in_shell(&script).retries(3).fails().says("unpack-objects failed");
    case.server.behave();
    case.carries_on_for(0.1);
}

#[test]
fn a_small_fetch_between_two_tries_of_a_large_one_spares_its_part() {
    let case = clone_with("git branch old v25^{}", "");
    case.give_up_at(case.length * 8 / 10);
    let (url, before) = (case.server.url("repo.git"), case.parts());
    for small in [
        format!("git clone -n --single-branch -b old {url} small"),
        format!("git init -q other; git -C other fetch --no-tags {url} old:old"),
    ] {
        case.sandbox.ours_in_shell(&small).retries(3).succeeds();
        assert_eq!(case.parts(), before);
    }
    case.server.behave();
    case.carries_on_for(0.35);
}

#[test]
fn a_time_that_moves_with_the_clock_carries_on() {
    let mut case = clone_with(":", "--shallow-since=1600001230");
    case.give_up_at(case.length * 8 / 10);
    case.script = case.script.replace("1600001230", "1600001400");
    case.sandbox
        .stock(&format!("clone -n --shallow-since=1600001400 {} fresh", case.server.url("repo.git")))
        .succeeds();
    case.expected = fingerprint(&case.sandbox, "fresh");
    case.server.behave();
    case.carries_on_for(0.4);
}

#[test]
fn the_hint_after_a_failed_checkout_of_a_partial_clone_works() {
    let case = Case::of(MEDIUM, Flavor::Plain, "sha1", ":", "", "clone --filter=blob:none URL copy");
    let mut acts = vec![Act::Cut(400_000, End::Close), Act::Pass];
    case.server.script(move |request| match request.kind() {
        Kind::Fetch => acts.pop().unwrap_or(Act::status(503, &[])),
        _ => Act::Pass,
    });
    case.run().fails().says("there run 'git checkout -f' instead");
    case.server.behave();
    case.sandbox.ours("-C copy checkout -f").retries(3).succeeds().says(CARRIES_ON);
    assert_eq!(case.sandbox.git("-C copy status --short"), "");
    assert!(case.sandbox.exists("copy/d1") && case.parts().is_empty());
}

#[test]
fn the_hint_after_a_failed_submodule_works() {
    let case = clone_with(":", "");
    case.sandbox.shell(&format!(
        "git init -q outer; cd outer; git config -f .gitmodules submodule.inner.path inner
         git config -f .gitmodules submodule.inner.url {}; git add .
         git update-index --add --cacheinfo 160000,{},inner; git commit -qm inner",
        case.server.url("repo.git"),
        case.sandbox.tip("srv/repo.git", "main")
    ));
    case.stop_after(case.length / 2);
    let command = "submodule update --init --recursive";
    case.sandbox.ours("clone --recurse-submodules outer all").retries(1).fails().says(command);
    case.server.behave();
    case.sandbox.ours(&format!("-C all {command}")).retries(1).succeeds().says(CARRIES_ON);
    assert!(case.sandbox.exists("all/inner/d1"));
}

#[test]
fn the_hint_names_what_a_killed_git_leaves() {
    let case = clone_with(":", "");
    case.server.fault(Kind::Fetch, 1, Act::Cut(case.length * 8 / 10, End::Stall));
    let clone = format!("clone -n {} other", case.server.url("repo.git"));
    let mut running = case.sandbox.ours(&clone).retries(3).start();
    wait_for("a part", || case.parts().iter().any(|part| size_of(part) > 0));
    running.child.kill().unwrap();
    wait_for("the hint", || running.stderr().contains("first remove the folder of a clone"));
    assert!(running.finish().code.is_none() && case.sandbox.exists("other"));
}

#[test]
fn the_hint_for_an_object_that_no_reply_can_hold_works() {
    let before =
        "git clone -q URL work; cd work; head -c 600K /dev/urandom >large; git add .; git commit -qm large
                  git rm -q large; git commit -qm gone; git push -q";
    let case = Case::new(Flavor::Plain, "sha1", ":", before, "clone URL copy");
    case.cut(300_000, usize::MAX);
    let outcome = case.run().fails().says("one object is larger").never_says(CARRY_ON);
    let cure = outcome.stderr.split('\'').find(|words| words.starts_with("git clone --filter")).unwrap();
    case.sandbox
        .ours_in_shell(&format!("{cure} {} other", case.server.url("repo.git")))
        .retries(3)
        .succeeds();
}

#[test]
fn a_part_that_a_cache_has_restored_is_used() {
    let case = clone_with(":", "");
    // Without its capabilities, even root is bound by a file's mode.
    let script = format!("unshare -r setpriv --bounding-set=-all --inh-caps=-all sh -ec '{}'", case.script);
    for restore in ["chmod 444 *", "touch -d '30 days ago' *", "chmod 444 *; chmod 555 ."] {
        case.give_up_at(case.length * 8 / 10);
        case.sandbox.shell(&format!("cd {PARTS}; {restore}"));
        case.sandbox.ours_in_shell(&script).retries(3).succeeds().says(CARRIES_ON);
        assert!(case.cost() < 0.35, "{} after {restore}", case.cost());
        if restore.ends_with('.') {
            case.sandbox.shell(&format!("chmod 700 {PARTS}; rm {PARTS}/*"));
        }
        case.assert_as_uncut();
    }
}

#[test]
fn a_part_whose_delta_expands_to_gigabytes_is_dropped() {
    let case = clone_with(":", "");
    case.give_up_at(case.length / 2);
    let path = &case.parts()[0];
    let part = std::fs::read(path).unwrap();
    let header = &part[..bstr::ByteSlice::find(&part[..], "\nPACK").unwrap() + 1];
    let number = |mut value: usize| {
        std::iter::from_fn(move || {
            let (byte, is_due) = (value as u8 & 0x7f, value > 0);
            value >>= 7;
            is_due.then_some(byte | if value > 0 { 0x80 } else { 0 })
        })
    };
    let entry = |kind: u8, base: &[u8], content: &[u8]| {
        let start =
            [0x80 | kind << 4 | content.len() as u8 & 15].into_iter().chain(number(content.len() >> 4));
        let start = [&Vec::from_iter(start), base].concat();
        let mut stream = flate2::write::ZlibEncoder::new(start, flate2::Compression::best());
        stream.write_all(content).unwrap();
        stream.finish().unwrap()
    };
    let base = entry(3, &[], &[0; 1 << 16]);
    // Each byte of the delta copies all 64 KiB of the base.
    let copies = 30_000;
    let delta = Vec::from_iter(number(1 << 16).chain(number(copies << 16)).chain(vec![0x80; copies]));
    let delta = entry(6, &[u8::try_from(base.len()).unwrap()], &delta);
    assert!(base.len() < 128 && base.len() + delta.len() < 300);
    std::fs::write(path, [header, b"PACK\0\0\0\x02\0\0\0\x09", &base, &delta].concat()).unwrap();
    let run = case.sandbox.ours_in_shell(&format!("ulimit -v 1500000; ulimit -t 20; {}", case.script));
    run.retries(3).succeeds();
    case.assert_as_uncut();
}
