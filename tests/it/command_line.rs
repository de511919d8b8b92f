//! What `git https` says to a request for help, and to a mistake.

use crate::support::Sandbox;
use crate::switching::{in_shell, install};

#[test]
fn a_mistake_gets_a_few_lines_with_no_secret() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    for (arguments, said) in [
        ("stauts", "'status'"),
        ("setup --dryrun", "'--dry-run'"),
        ("env bsah", "'bash'"),
        ("enable --dir", "--dir"),
        ("setup --dir --dry-run", "--dir"),
        ("setup --dir=", "--dir"),
        ("https://me:secret@host.test/", "host.test"),
        ("status a 'https://host.test/?token=secret'", "host.test"),
        ("doctor --json=https://me:secret@host.test/", "--json"),
        ("status --https://me:secret@host.test/", "error: "),
        ("\"$(printf 'a\\033[2J\\377')\"", "error: "),
    ] {
        let outcome = in_shell(&sandbox, &format!("git https {arguments}"), None).fails().says(said);
        assert!(outcome.code == Some(129) && outcome.stderr.lines().count() <= 5, "{}", outcome.stderr);
        outcome.never_says("secret").never_says("\x1b");
    }
    assert_eq!(in_shell(&sandbox, "git https", None).fails().says("doctor").code, Some(129));
}

#[test]
fn help_and_the_version_go_to_stdout() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    let version = concat!("git-https ", env!("CARGO_PKG_VERSION"), "\n");
    for (arguments, said) in [
        ("help", "usage: git https"),
        ("--help", "usage: git https"),
        ("-h", "To begin: git https setup"),
        ("help setup", "--dry-run"),
        ("help me", "doctor"),
        ("run --help", "usage: git https run"),
        ("version", version),
        ("--version", version),
        ("-V", version),
    ] {
        let outcome = in_shell(&sandbox, &format!("git-https {arguments}"), None).succeeds();
        assert!(outcome.stdout.contains(said) && outcome.stderr.is_empty(), "{arguments}: {outcome:?}");
    }
}

#[test]
fn bash_completes_flags_folders_and_remotes() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    sandbox.shell("git init -q .; git remote add upstream x");
    for (words, expected) in
        [("setup --d", "--dir --dry-run"), ("setup --dir ho", "home"), ("status --json u", "upstream")]
    {
        let script = format!(
            "source <(git https completions bash); COMP_WORDS=(git https {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _git_https; echo ${{COMPREPLY[*]}}"
        );
        assert_eq!(
            in_shell(&sandbox, &format!("bash -c '{script}'"), None).succeeds().stdout.trim_end(),
            expected
        );
    }
}

#[test]
fn a_profile_can_load_the_completions_for_zsh() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    let script =
        "autoload -U compinit; compinit -u -D; source <(git https completions zsh); echo $_comps[git-https]";
    let outcome = in_shell(&sandbox, &format!("zsh -fc '{script}'"), None).succeeds();
    assert_eq!((&*outcome.stdout, &*outcome.stderr), ("_git-https\n", ""));
}
