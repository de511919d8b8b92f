//! The cache never fails a command.

use std::time::Duration;

use crate::cache::{CLONES, SERVED, Site};
use crate::support::{Act, End, Kind};

#[test]
fn damage_gets_a_warning_and_the_entry_is_filled_again() {
    let site = Site::warm();
    let flip = |file: &str| {
        format!(
            "chmod u+w {file}; printf XY | dd of=$(ls {file}) bs=1 seek=$(($(cat {file} | wc -c) / 2)) conv=notrunc"
        )
    };
    for (damage, flags) in [
        (flip("*.pack"), ""),
        (flip("*.pack"), "-c transfer.fsckObjects=true"),
        (flip("*.idx"), ""),
        (flip("manifest"), ""),
        ("rm *.pack".into(), ""),
    ] {
        site.sandbox.shell(&format!("cd {CLONES}/*.full.*; {damage}"));
        site.clone_as_stock(flags).1.says("damaged");
        site.clone("-n").succeeds().traces(SERVED).never_says("warning");
    }
}

#[test]
fn damage_is_not_copied_into_a_trimmed_pack() {
    let site = Site::warm();
    site.sandbox.shell(&format!(
        "git -C srv/repo.git tag -d v48; cd {CLONES}/*.full.*; chmod u+w *.pack
         printf XY | dd of=$(ls *.pack) bs=1 seek=$(($(cat *.pack | wc -c) - 30)) conv=notrunc"
    ));
    site.clone_as_stock("").1.says("damaged");
}

#[test]
fn an_entry_in_a_later_format_is_left_alone() {
    let site = Site::warm();
    site.sandbox.shell(&format!("sed -i '1s/1$/2/' {CLONES}/*/manifest"));
    site.clone_as_stock("").1.says("a later release");
    assert_eq!(site.sandbox.shell(&format!("head -n 1 {CLONES}/*/manifest")), "git-remote-https cache 2");
}

#[test]
fn a_folder_that_is_read_only_full_or_a_file_only_costs_a_warning() {
    let site = Site::warm();
    for before in [
        format!("mount --bind -o ro {CLONES} {CLONES}"),
        format!("mount -t tmpfs -o size=64k none {CLONES}"),
        format!(
            "cp -a {CLONES} saved; mount -t tmpfs -o size=4m none {CLONES}; cp -a saved/* {CLONES}; cat /dev/zero >{CLONES}/filler || :"
        ),
        format!("rm -r {CLONES}; touch {CLONES}"),
    ] {
        let script = site
            .sandbox
            .script("inner", &format!("set -e; rm -rf copy; {before}; git clone {} copy", site.url));
        site.sandbox.ours_in_shell(&format!("unshare -rm {script}")).succeeds().says("(http.cache)");
        site.sandbox.assert_clean("copy");
    }
}

#[test]
fn a_cache_that_is_removed_in_mid_run_does_no_harm() {
    let site = Site::warm();
    for _ in ["while it serves", "while it is filled"] {
        site.add_commit();
        let folder = site.sandbox.path(CLONES);
        let mut is_first = true;
        site.server.script(move |request| {
            if request.kind() == Kind::Fetch && std::mem::take(&mut is_first) {
                std::fs::remove_dir_all(&folder).unwrap();
            }
            Act::Pass
        });
        site.clone("").succeeds().says("(http.cache)");
        site.sandbox.assert_clean("copy");
        site.sandbox.remove(CLONES);
    }
}

#[test]
fn a_kill_at_any_moment_leaves_it_usable() {
    let site = Site::new();
    for milliseconds in (0..400).step_by(25) {
        site.add_commit();
        let mut running = site.clone("-n").start();
        running.kill_after(Duration::from_millis(milliseconds));
        crate::support::wait_for("its end", || site.sandbox.processes().is_empty());
    }
    site.clone_as_stock("").1.never_says("warning");
    site.hits("");
}

#[test]
fn gits_own_request_takes_over_from_one_that_a_host_or_a_link_does_not_let_through() {
    let site = Site::warm();
    for act in [Act::status(413, &[]), Act::status(500, &[]), Act::Cut(150, End::Close)] {
        site.add_commit();
        site.server.script(move |request| if request.has("have ") { act.clone() } else { Act::Pass });
        site.clone("").retries(2).succeeds().traces("http/cache-declined");
        assert_eq!(site.sandbox.tip("copy", "main"), site.sandbox.tip("srv/repo.git", "main"));
    }
}

#[test]
fn nobody_waits_long_for_a_helper_whose_git_has_been_stopped() {
    let site = Site::new();
    // This git never gets to the end of storing its pack.
    let stuck = site.sandbox.script("stuck/git", "case $* in *index-pack*) cat >/dev/null; touch has-pack; exec sleep 100;; esac; exec \"$REAL\" \"$@\"");
    let script = format!(
        "export REAL=$(git --exec-path)/git; cp -a $(git --exec-path) programs; ln -sf {stuck} programs/git
         GIT_EXEC_PATH=$PWD/programs $REAL clone -q --bare {} first",
        site.url
    );
    let _first = site.sandbox.ours_in_shell(&script).start();
    crate::support::wait_for("its pack", || site.sandbox.exists("has-pack"));
    site.clone("--progress").succeeds().says("Waiting for another git").traces("http/cache-filled");
}

#[test]
fn it_removes_nothing_of_a_strangers_and_makes_nothing_in_a_work_tree() {
    let site = Site::warm();
    let (strangers, ours) =
        (format!("{}.lock-backup", "long".repeat(10)), format!("{}.full.lock-1", "a".repeat(32)));
    site.sandbox.shell(&format!("cd {CLONES}; touch -d '2 hours ago' {strangers} {ours}"));
    site.clone("-n").succeeds();
    assert_eq!(site.sandbox.shell(&format!("ls {CLONES} | grep lock")), strangers);
    site.clone("--filter=blob:none")
        .config("http.cacheDir", "here")
        .succeeds()
        .says("must be an absolute path");
    assert_eq!(site.sandbox.shell("find . -name here"), "");
}
