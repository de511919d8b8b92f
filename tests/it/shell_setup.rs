//! `git https env`, and the launcher's shortcut.

use crate::support::{Flavor, Sandbox};
use crate::switching::{in_shell, install};
use crate::{lists_refs, served};

#[test]
fn env_switches_the_helper_on_in_each_shell_even_for_git_by_its_full_path() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let (command, git) = (sandbox.programs.join("git-https"), sandbox.git.display());
    for (shell, evaluate) in [
        ("bash", "eval \"$(CMD env bash)\""),
        ("zsh", "eval \"$(CMD env)\""),
        ("fish", "CMD env fish | source"),
    ] {
        let evaluate = evaluate.replace("CMD", &command.display().to_string());
        let script = sandbox
            .write("script", format!("{evaluate}\n{evaluate}\n{git} ls-remote {url}\nprintenv PATH\n"));
        let run = sandbox.script_expecting(&format!("{shell} {script}"), Some(true));
        let outcome = lists_refs(run.env("XDG_STATE_HOME", sandbox.path("it's a $folder\\")).finish());
        assert_eq!(outcome.stdout.matches(&sandbox.git("--exec-path")).count(), 1);
    }
}

/// Uses one of git's scripts, which reads its neighbours in the exec path, and then a helper.
fn add_submodule(url: &str) -> String {
    format!("cd $(mktemp -d); git init -q; git submodule add -q {url} sub; git ls-remote {url}")
}

#[test]
fn a_shell_that_was_set_up_by_env_keeps_a_whole_git_whatever_is_removed() {
    for (removal, by_ours) in [
        ("rm -rf home/.cache", true),
        ("rm -r home/.local; eval \"$(git https env sh)\"", true),
        ("git https disable", false),
        ("rm -r bin", false),
    ] {
        let (sandbox, _server, url) = served(Flavor::Plain);
        install(&sandbox);
        let script = format!("eval \"$(git https env sh)\"; {removal}; {}", add_submodule(&url));
        lists_refs(in_shell(&sandbox, &script, Some(by_ours)).finish());
    }
}

#[test]
fn env_switches_the_helper_on_again_after_disable() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    let script = format!(
        "eval \"$(git https env sh)\"; git https disable; git https status
         eval \"$(git https env sh)\"; git ls-remote {url}"
    );
    lists_refs(in_shell(&sandbox, &script, Some(true)).finish()).says("https:  git's stock helper");
}

/// Installs a git in a folder of its own, as Nix and Homebrew do, whose `git-edition` prints `name`.
fn install_git(sandbox: &Sandbox, name: &str, padding: usize) {
    // It has its exec path built in, as git has. Editions are told apart by their size.
    let source = format!(
        "#include <stdlib.h>\n#include <unistd.h>\nchar padding[{padding}] = {{1}};
         int main(int n, char **words) {{ setenv(\"GIT_EXEC_PATH\", \"{}\", 0); setenv(\"EDITION\", \"{name}\", 1);
         return execv(\"{}\", words); }}",
        sandbox.path(&format!("{name}/core")),
        sandbox.git.display()
    );
    sandbox.write("git.c", source);
    sandbox.shell(&format!(
        "mkdir -p {name}/core; ln -s $(git --exec-path)/* {name}/core; rm {name}/core/git
         cc -o {name}/git git.c; cp {name}/git {name}/core"
    ));
    sandbox.script(&format!("{name}/core/git-edition"), &format!("echo script of {name}"));
}

#[test]
fn a_shell_that_was_set_up_by_env_follows_an_upgrade_that_moves_git() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    install_git(&sandbox, "old", 1);
    install_git(&sandbox, "new", 100_000);
    sandbox.script("old/core/git-dropped", "true");
    let after_upgrade = |script: &str, by_ours| {
        let upgrade = "ln -sf ../old/git bin; eval \"$(git https env sh)\"; ln -sf ../new/git bin";
        in_shell(&sandbox, &format!("{upgrade}; {script}"), by_ours).may_hand_over().succeeds()
    };

    let child = "git -c alias.inner='!echo child of $EDITION' -c alias.outer='!git inner' outer";
    after_upgrade(&format!("{child}; git https status"), None)
        .says("child of new")
        .says("is for another git");
    after_upgrade("eval \"$(git https env sh)\"; git edition; git https status", None)
        .says("script of new")
        .never_says("is for another git");

    sandbox.script("bin/git-mine", "OPTIONS_SPEC= NONGIT_OK=1; . git-sh-setup; echo mine has $GIT_EXEC_PATH");
    let script = "mv old gone; git edition; git mine; git dropped || echo ended with $?; git https status";
    lists_refs(after_upgrade(&format!("{script}; git ls-remote {url}; mv gone old"), Some(true)))
        .says("script of new")
        .says(&format!("mine has {}", sandbox.path("new/core")))
        .says("ended with 127")
        .says(&format!("is handed over to {}", sandbox.path("new/core")));

    let script = format!("rm -r old bin/git-*; {}", add_submodule(&url));
    lists_refs(after_upgrade(&script, Some(false)));
}

#[test]
fn status_names_a_second_git_that_env_would_give_the_first_ones_programs() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    install_git(&sandbox, "first", 1);
    let status = |way: &str| {
        in_shell(&sandbox, &format!("PATH=$PATH:$PWD/first; {way}; git https status"), None).succeeds()
    };
    status("eval \"$(git https env sh)\"").says("gets the programs of another");
    status("git https enable; hash -r").never_says("gets the programs of another");
}

#[test]
fn env_warns_of_an_exec_path_in_the_temporary_folder() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    in_shell(&sandbox, "git https env sh", None).succeeds().never_says("warning");
    in_shell(&sandbox, "HOME=/dev/null git https env sh", None).succeeds().says("set XDG_STATE_HOME");
}

#[test]
fn the_launcher_starts_git_once_from_its_second_run_on_and_mends_a_damaged_exec_path() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    sandbox.shell(&format!("mkdir bin; ln -s {} bin/git", sandbox.programs.join("git-https").display()));
    let run = |command: &str, by_ours| {
        sandbox.script_expecting(&format!("PATH=$PWD/bin:$PATH git {command}"), by_ours).succeeds()
    };
    let starts = || run("version", None).trace.matches(" start ").count();
    assert_eq!([starts(), starts()], [2, 1]);
    sandbox.shell("find home -name git-remote-http -print -delete | grep -q .");
    lists_refs(run(&format!("ls-remote {url}"), Some(true)));
}
