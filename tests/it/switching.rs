use crate::support::sandbox::installed_gits;
use crate::support::{Flavor, Run, Sandbox};
use crate::{lists_refs, served};

/// Copies the programs to `bin`, as an installation does.
pub fn install(sandbox: &Sandbox) {
    sandbox
        .shell(&format!("mkdir bin; cp {0}/git-https {0}/git-remote-https bin", sandbox.programs.display()));
}

pub fn in_shell<'a>(sandbox: &'a Sandbox, script: &str, by_ours: Option<bool>) -> Run<'a> {
    sandbox.script_expecting(&format!("PATH=$PWD/bin:$PATH; {script}"), by_ours)
}

#[test]
fn enable_makes_ours_the_default_and_disable_undoes_it_wholly() {
    let (sandbox, _server, url) = served(Flavor::Http2);
    install(&sandbox);
    let (files, list) = (sandbox.shell("find bin home tmp"), format!("git ls-remote {url}"));
    lists_refs(in_shell(&sandbox, &list, Some(false)).finish());
    in_shell(&sandbox, "git https status", None)
        .succeeds()
        .says("https:  git's stock helper")
        .says("git https enable");

    in_shell(&sandbox, "git https enable; git https enable", None).succeeds().says("Enabled");
    lists_refs(in_shell(&sandbox, &list, Some(true)).finish());
    lists_refs(in_shell(&sandbox, &format!("git https stock {list}"), Some(false)).finish());
    (in_shell(&sandbox, "git config --global http.maxRetries 4; git https status", None)
        .env("GIT_HTTP_RETRY_AFTER", "7")
        .succeeds())
    .says("https:  git-remote-https ")
    .says(&format!("http.maxRetries = 4 ({})", sandbox.path("home/.gitconfig")))
    .says("http.retryAfter = 7 (GIT_HTTP_RETRY_AFTER)")
    .says("http.maxRetryTime = 300 (default)");

    in_shell(&sandbox, "git https disable", None).succeeds();
    lists_refs(in_shell(&sandbox, &list, Some(false)).finish());
    assert_eq!(sandbox.shell("find bin home tmp ! -name .cache"), files);
}

#[test]
fn enable_never_overwrites_and_says_when_path_defeats_it() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    sandbox.write("bin/git", "mine");
    sandbox.script_expecting("bin/git-https enable", None).fails().says("stays as it is").says("--dir");
    sandbox.script_expecting("bin/git-https disable", None).succeeds();
    assert_eq!(sandbox.read("bin/git"), "mine");

    let late = "PATH=$PATH:$PWD/late:$PWD/bin; git https enable --dir late; git https status";
    sandbox
        .script_expecting(late, None)
        .succeeds()
        .says("has no effect yet")
        .says("export PATH=")
        .says("was passed over");
    sandbox.script_expecting("bin/git-https disable --dir late; test ! -L late/git", None).succeeds();
}

#[test]
fn the_launcher_outlives_an_upgrade_of_ours_and_git_outlives_a_removal() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    // As pipx and uv do it: each version has a folder of its own, with links to it on PATH.
    let install_as = |version: &str| {
        sandbox.shell(&format!(
            "rm -rf store; mkdir -p bin store/{version}; cp {0}/git-https {0}/git-remote-https store/{version}
             ln -sf $PWD/store/{version}/* bin",
            sandbox.programs.display()
        ))
    };
    let list = format!("git ls-remote {url}; git ls-remote {url}");
    install_as("1");
    lists_refs(in_shell(&sandbox, &list, Some(false)).finish());
    in_shell(&sandbox, "git https enable", None).succeeds().says("Enabled");
    for version in ["1", "2", "2"] {
        install_as(version);
        lists_refs(in_shell(&sandbox, &list, Some(true)).finish()).never_says("warning");
    }
    sandbox.remove("store");
    lists_refs(in_shell(&sandbox, &list, Some(false)).finish());
}

#[test]
fn the_launcher_follows_each_git_and_an_upgrade_and_first_runs_may_race() {
    let (sandbox, server, url) = served(Flavor::Plain);
    install(&sandbox);
    sandbox.shell("bin/git-https enable");
    for git in installed_gits() {
        server.behave();
        let script = format!(
            "PATH=$PWD/bin:{}:$PATH; for n in 1 2 3 4 5 6; do git ls-remote {url} & done; wait",
            git.parent().unwrap().display()
        );
        let outcome = sandbox.script_expecting(&script, Some(true)).succeeds();
        assert_eq!((outcome.stdout.matches("refs/heads/main").count(), outcome.stderr.as_str()), (6, ""));
        let agent = sandbox.shell(&format!("{} version", git.display())).replace("git version ", "git/");
        assert!(server.seen().iter().all(|request| request.header("user-agent") == Some(&agent)));
    }

    sandbox.shell("mkdir core; ln -s $(git --exec-path)/* core");
    let with_own_core = |script: &str, by_ours| {
        in_shell(&sandbox, script, by_ours).env("GIT_EXEC_PATH", sandbox.path("core"))
    };
    with_own_core("git novelty", None).fails();
    sandbox.script("core/git-novelty", &format!("git ls-remote {url}"));
    lists_refs(with_own_core("git novelty", Some(true)).finish());
}

#[test]
fn the_launcher_gets_on_with_a_wrapper_that_runs_the_next_git() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    sandbox.shell("bin/git-https enable");
    for start in ["", "env -i DEPTH=$DEPTH PATH=$PATH HOME=$HOME GIT_TRACE2=$GIT_TRACE2"] {
        let wrapper = format!(
            "[ ${{#DEPTH}} -lt 3 ] || exit 99; export DEPTH=x$DEPTH
             for git in $(which -a git); do [ $git -ef $0 ] || exec {start} $git \"$@\"; done"
        );
        sandbox.script("wrapped/git", &wrapper);
        let script = format!("PATH=$PWD/bin:$PWD/wrapped:$PATH; git ls-remote {url}");
        lists_refs(sandbox.script_expecting(&script, Some(true)).finish()).never_says("warning");
    }
}

#[test]
fn a_launcher_without_its_helper_starts_git_even_past_a_link_to_itself() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    sandbox.shell("bin/git-https enable; mkdir more; ln -s ../bin/git more/git; rm bin/git-remote-https");
    let run = in_shell(&sandbox, &format!("PATH=$PWD/more:$PATH; git ls-remote {url}"), Some(false));
    assert_eq!(lists_refs(run.finish()).stderr.matches("using git's own HTTP helper").count(), 1);
}

#[test]
fn run_reaches_submodules_and_tools_that_change_the_environment() {
    let (sandbox, _server, url) = served(Flavor::Http1);
    let git = sandbox.git.display();
    let script = format!(
        "git init -q super; git -C super submodule add -q {url} sub; git -C super commit -qm sub; git clone -q --recursive super copy
         env -u GIT_EXEC_PATH git ls-remote {url}; env PATH=/nowhere {git} ls-remote {url}"
    );
    assert_eq!(sandbox.ours_in_shell(&script).succeeds().trace.matches("http/helper").count(), 4);
    assert!(sandbox.exists("copy/sub/dir/file3"));
}

#[test]
fn run_passes_on_the_exit_code_and_needs_no_home() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    assert_eq!(in_shell(&sandbox, "git https run sh -c 'exit 7'", None).fails().code, Some(7));
    assert_eq!(
        in_shell(&sandbox, "git-https run no-such-program", None).fails().says("cannot run").code,
        Some(127)
    );
    assert_eq!(in_shell(&sandbox, "git https run", None).fails().says("usage: ").code, Some(129));
    lists_refs(
        in_shell(&sandbox, &format!("git https run git ls-remote {url}"), Some(true))
            .env("HOME", "/dev/null")
            .finish(),
    );
}

#[test]
fn the_manual_and_the_completions_are_at_hand() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    in_shell(&sandbox, "git https run git help https", None)
        .env("MANWIDTH", "200")
        .succeeds()
        .says("git https doctor");
    let complete = "source <(git https completions bash); COMP_WORDS=(git https d); COMP_CWORD=2; _git_https; echo ${COMPREPLY[*]}";
    assert_eq!(
        in_shell(&sandbox, &format!("bash -c '{complete}'"), None).succeeds().stdout,
        "disable doctor\n"
    );
    let complete = "git https completions fish | source; complete -C \"git-https d\"";
    assert_eq!(
        in_shell(&sandbox, &format!("fish -c '{complete}'"), None).succeeds().stdout,
        "disable\ndoctor\n"
    );
    let complete = "compadd() { echo $@ }; CURRENT=3; words=(git-https completions); f() { source <(git https completions zsh) }; f";
    assert_eq!(
        in_shell(&sandbox, &format!("zsh -c '{complete}'"), None).succeeds().stdout,
        "bash zsh fish\n"
    );
}
