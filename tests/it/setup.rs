//! `git https setup`, and `disable` after it.

use crate::support::history::History;
use crate::support::{Act, End, Flavor, Kind, Outcome, Sandbox, Server};
use crate::switching::{in_shell, install};
use crate::{lists_refs, served};

const CONFIG: &str = "home/.gitconfig";

fn installed() -> Sandbox {
    let sandbox = Sandbox::new();
    install(&sandbox);
    sandbox
}

#[track_caller]
fn run(sandbox: &Sandbox, script: &str) -> Outcome {
    in_shell(sandbox, script, None).succeeds()
}

/// Each name, its kind and mode, and each file's content.
fn snapshot(sandbox: &Sandbox, folders: &str) -> String {
    sandbox.shell(&format!(
        "find {folders} ! -name .cache -printf '%p %y %m %l\\n' | sort; find {folders} -type f -size -99k -exec cksum {{}} + | sort"
    ))
}

#[test]
fn in_a_new_home_it_is_all_that_a_cut_and_limited_clone_needs() {
    let sandbox = installed();
    History { commits: 120, files: 60, seed: 7 }.generate(&sandbox, "repo", "");
    sandbox.shell("rm -r home; mkdir home");
    let server = Server::start(&sandbox, Flavor::Plain);
    let misbehave = || {
        let mut acts = vec![Act::Cut(60_000, End::Close), Act::status(429, &[("retry-after", "0")])];
        server.script(move |seen| acts.pop_if(|_| seen.kind() == Kind::Fetch).unwrap_or(Act::Pass));
    };
    let clone = format!("git clone {} work", server.url("repo.git"));
    misbehave();
    in_shell(&sandbox, &clone, Some(false)).fails();

    run(&sandbox, "git https setup").says("Created ").says("Set http.maxRetries = 5").says("hash -r");
    misbehave();
    in_shell(&sandbox, &clone, Some(true)).succeeds().says("rate limited, waiting").says("resuming");
    sandbox.assert_clean("work");
    run(&sandbox, "git https disable").says("Removed http.maxRetries = 5");
    assert_eq!(sandbox.shell("find home bin/git ! -name .cache 2>/dev/null || :"), "home");
}

#[test]
fn disable_puts_back_every_byte_of_a_config_however_it_was_saved() {
    let sandbox = installed();
    for prepare in [
        "printf '' >$C",
        "printf '# no end' >$C",
        r#"printf '\357\273\277[user]\r\n\tname = Zo\353\r\n[http]\r\n\tproxy = ""' >$C; chmod 600 $C"#,
        r#"printf '[alias]\n\tx = "a \\\n[b"\n' >$C; chmod 444 $C"#,
        "mkdir -p home/.config/git; echo '[user] name = x' >home/.config/git/config",
        "mkdir home/dots; echo '[user]' >home/dots/config; ln -s dots/config $C",
        "ln -s nowhere $C",
    ] {
        sandbox.shell(&format!("rm -r home; mkdir home; C={CONFIG}; {prepare}"));
        let before = snapshot(&sandbox, "home bin");
        let listed = sandbox.shell("git config --list");
        run(&sandbox, "git https setup --dry-run --cache")
            .says("Would create ")
            .says("Would set http.cache = true");
        assert_eq!(snapshot(&sandbox, "home bin"), before, "{prepare}");

        run(&sandbox, "git https setup").says("--persist ").says("--cache ").says("--push-parts ");
        let once = snapshot(&sandbox, "home/.gitconfig* home/.config bin 2>/dev/null");
        run(&sandbox, "git https setup").says("Kept http.maxRetries = 5").never_says("Created");
        assert_eq!(snapshot(&sandbox, "home/.gitconfig* home/.config bin 2>/dev/null"), once, "{prepare}");
        run(&sandbox, "git https setup --persist --cache --push-parts").never_says("Still off");
        let ours = "http.persist=600\nhttp.cache=true\nhttp.pushpartsize=auto\nhttp.maxretries=5\n";
        assert_eq!(sandbox.shell("git config --list"), format!("{ours}{listed}").trim_end(), "{prepare}");

        run(&sandbox, "git https disable");
        assert_eq!(snapshot(&sandbox, "home bin"), before, "{prepare}");
    }
}

#[test]
fn a_value_of_the_users_is_kept_before_and_after() {
    let sandbox = installed();
    let get = |key: &str| sandbox.shell(&format!("git -C work config {key} || :"));
    sandbox.write("home/shared", "[http]\nmaxRetries = 0\n");
    sandbox.write("home/for-work", "[http]\npersist = 7\n");
    sandbox.shell(
        "git init -q work; git -C work config http.cache false; git config --global include.path shared
         git config --global includeIf.gitdir:work/.path for-work",
    );
    run(&sandbox, "cd work; git https setup --persist --cache --push-parts")
        .says(&format!("Kept http.maxRetries = 0 in {}", sandbox.path("home/shared")))
        .says("keeps retries and resume off")
        .says("Set http.persist")
        .says("Set http.cache");
    assert_eq!(["http.maxRetries", "http.persist", "http.cache"].map(get), ["0", "7", "false"]);

    sandbox.shell("git config --global http.pushPartSize auto; git config --global http.version HTTP/2");
    run(&sandbox, "git https disable").never_says("pushPartSize");
    assert_eq!(
        sandbox.git("config --global --get-regexp ^http"),
        "http.pushpartsize auto\nhttp.version HTTP/2"
    );
    assert!(!sandbox.read(CONFIG).contains("setup"));
}

#[test]
fn a_value_in_the_file_that_git_reads_first_still_wins() {
    let sandbox = installed();
    sandbox.write(
        "home/.config/git/config",
        "[includeIf \"gitdir:work/\"]\npath = for-work\n[http]\ncache = off\n",
    );
    sandbox.write("home/.config/git/for-work", "[http]\nmaxRetries = 20\n");
    run(&sandbox, "git init -q work; git https setup").says("--persist").never_says("--cache");
    assert_eq!(["", "-C work"].map(|at| sandbox.git(&format!("{at} config http.maxRetries"))), ["5", "20"]);
}

#[test]
fn the_launcher_goes_where_path_finds_it_first_or_the_user_is_told() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    let before = snapshot(&sandbox, "home bin");
    let late = |path: &str, script: &str, by_ours| {
        sandbox.script_expecting(&format!("PATH={path}:$PWD/bin; {script}"), by_ours).succeeds()
    };
    let list = format!("git https setup; hash -r; git ls-remote {url}");
    lists_refs(late("$HOME/bin:$PATH", &list, Some(true))).says(&sandbox.path("home/bin/git"));
    late("$PATH", "git https disable", None);
    assert_eq!(snapshot(&sandbox, "home bin"), before);

    late("$PATH", "git https setup --dir=~/a/b", None).says("has no effect yet").says("export PATH=");
    late("$PATH", "git https disable", None).says("home/a/b/git");
    assert_eq!(snapshot(&sandbox, "home bin"), before);

    sandbox.write("pyvenv.cfg", "");
    run(&sandbox, "git https setup -n").says("this environment is not active");
    sandbox.shell("mkdir home/bin; ln -s /removed/git-https home/bin/git");
    late("$PWD/bin:$HOME/bin:$PATH", "git https setup", None)
        .says(&format!("Created {}", sandbox.path("home/bin/git")));
}

#[test]
fn it_changes_nothing_unless_it_can_change_all() {
    let sandbox = installed();
    for (prepare, flags, said) in [
        ("touch home/.gitconfig.lock", "", "is locked"),
        ("rm home/*.lock home/.*.lock -f; mkdir taken; touch taken/git", "--dir taken", "stays as it is"),
        ("export GIT_CONFIG_GLOBAL=/dev/null", "", "it is not a file"),
        ("export GIT_CONFIG_SYSTEM=/dev/null/config", "--system --dir bin", "needs root"),
    ] {
        let script = format!("{prepare}; git https setup {flags}");
        let config = sandbox.read(CONFIG);
        assert_eq!(in_shell(&sandbox, &script, None).fails().says(said).says("hint: ").code, Some(128));
        assert!(
            sandbox.read(CONFIG) == config && !sandbox.exists("bin/git") && !sandbox.exists("home/.local")
        );
    }
    run(&sandbox, "for n in 1 2 3 4 5 6; do git https setup || echo lost & done; wait").never_says("lost");
    assert_eq!(sandbox.git("config --get-all http.maxRetries"), "5");
}

#[test]
fn system_serves_another_user_and_only_root_undoes_it() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    sandbox.shell("mkdir etc; mkdir -m 777 other; git config --global http.maxRetries 1");
    let (before, root) = (snapshot(&sandbox, "etc bin"), sandbox.as_root());
    let system = "unset GIT_CONFIG_NOSYSTEM; export GIT_CONFIG_SYSTEM=$PWD/etc/config;";
    let as_root = |command: &str| {
        run(&sandbox, &format!("{system} {root} env HOME=$PWD/root XDG_STATE_HOME=$PWD/state {command}"))
    };
    as_root(&format!("{root} mkdir root"));
    as_root("sh -c 'umask 077; git https setup --system --dir bin'")
        .says("etc/config")
        .never_says("Other users");

    let other = format!("{system} {} env -u GIT_TRACE2 HOME=$PWD/other", sandbox.as_second_user());
    run(&sandbox, &format!("{other} git https status --check"));
    run(&sandbox, &format!("{other} git https status {url}")).says("http.maxRetries = 5");
    in_shell(&sandbox, &format!("{other} git https disable"), None).fails().says("as root");
    as_root("git https disable --system").says("Removed http.maxRetries");
    assert_eq!(snapshot(&sandbox, "etc bin"), before);
    sandbox.shell(&format!("{root} rm -rf root other state"));
}

#[test]
fn it_names_a_schedule_that_still_has_gits_own_helper() {
    let sandbox = installed();
    crate::exec_path::fake_cron(&sandbox);
    let in_work = |script: &str| run(&sandbox, &format!("PATH=$PWD/cron:$PATH; cd work; {script}"));
    sandbox.git("init -q work");
    in_work("git https setup --dry-run").never_says("schedule").says("Git LFS");
    in_work("git maintenance start --scheduler=crontab; git https setup")
        .says("Run 'git maintenance start' again");
    in_work("git maintenance start --scheduler=crontab; git https setup").never_says("schedule");
}
