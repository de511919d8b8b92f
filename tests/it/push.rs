use crate::cloned;
use crate::support::{Flavor, Kind};

#[test]
fn push_options_arrive_verbatim() {
    let (sandbox, _server, _) = cloned(Flavor::Plain);
    sandbox.script(
        "srv/repo.git/hooks/pre-receive",
        "printf '[%s][%s]' \"$GIT_PUSH_OPTION_0\" \"$GIT_PUSH_OPTION_1\" >options",
    );
    sandbox.commit("work", 10);
    sandbox.ours("-C work push -o '\"quoted\" \\ é\t' -o --flag").succeeds();
    assert_eq!(sandbox.read("srv/repo.git/options"), "[\"quoted\" \\ é\t][--flag]");
}

#[test]
fn dry_run_sends_nothing_and_atomic_moves_all_or_none() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    sandbox.commit("work", 10);
    sandbox.ours("-C work push --dry-run").succeeds().says("main -> main");
    assert_eq!(server.kinds(), [Kind::Discovery]);

    sandbox.script("srv/repo.git/hooks/update", "echo checking $1; [ $1 != refs/heads/bad ]");
    sandbox
        .ours("-C work push --atomic origin main:good main:bad")
        .fails()
        .says("remote: checking refs/heads/bad")
        .says("hook declined");
    assert_eq!(sandbox.tip("srv/repo.git", "good"), "");
    sandbox.ours("-C work push origin main:good main:bad").fails();
    assert_eq!(sandbox.tip("srv/repo.git", "good"), sandbox.tip("work", "main"));
    sandbox.ours("-C work push origin :good").succeeds().says("[deleted]");
}

#[test]
fn a_signed_push_carries_its_certificate_and_survives_a_lost_reply() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    sandbox.shell(
        "ssh-keygen -q -t ed25519 -N '' -f key; git -C srv/repo.git config receive.certNonceSeed seed",
    );
    sandbox.script("srv/repo.git/hooks/pre-receive", "git cat-file blob $GIT_PUSH_CERT >certificate");
    let commit = sandbox.commit("work", 10);
    server.fault(Kind::Push, 1, crate::support::Act::status(502, &[]).after_work());
    sandbox
        .ours("-C work push --signed")
        .config("gpg.format", "ssh")
        .config("user.signingKey", sandbox.path("key"))
        .succeeds();
    let certificate = sandbox.read("srv/repo.git/certificate");
    assert!(certificate.contains(&commit) && certificate.contains("BEGIN SSH SIGNATURE"), "{certificate}");
}

#[test]
fn force_with_lease_works_on_a_non_ascii_ref() {
    let (sandbox, _server, _) = cloned(Flavor::Plain);
    sandbox.ours("-C work push origin main:naïve").succeeds();
    sandbox.ours("-C work push --force-with-lease origin main~:naïve").succeeds().says("forced update");
    sandbox.git("-C srv/repo.git update-ref refs/heads/naïve main");
    sandbox.ours("-C work push --force-with-lease origin main~2:naïve").fails().says("stale info");
}

#[test]
fn post_buffer_is_a_threshold_and_never_an_allocation() {
    let (sandbox, server, _) = cloned(Flavor::Http1);
    for (buffer, is_chunked) in [("1m", true), ("1000g", false)] {
        let commit = sandbox.commit("work", 3 << 20);
        server.behave();
        sandbox
            .ours_in_shell("ulimit -v 2097152; git -C work push")
            .config("http.postBuffer", buffer)
            .succeeds();
        assert_eq!(server.seen_of(Kind::Push)[0].header("content-length").is_none(), is_chunked);
        assert_eq!((sandbox.tip("srv/repo.git", "main"), server.connections_used()), (commit, 1));
    }
}

#[test]
fn a_push_that_send_pack_gives_up_on_is_not_up_to_date() {
    let (sandbox, _server, _) = cloned(Flavor::Plain);
    sandbox.git("-C srv/repo.git config receive.advertiseAtomic false");
    sandbox.commit("work", 10);
    sandbox.ours("-C work push --atomic").fails().says("does not support --atomic").never_says("up-to-date");
    sandbox.shell("cd work; rm .git/objects/$(git rev-parse HEAD:noise | sed 's|..|&/|')");
    sandbox.ours("-C work push").fails().never_says("up-to-date");
    sandbox.ours("-C work push").config("http.postBuffer", 1).fails().never_says("up-to-date");
}

#[test]
fn a_password_in_the_url_stays_off_the_command_lines_of_our_children() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    server.require(crate::BASIC, crate::BASIC_CHALLENGE);
    sandbox.commit("work", 10);
    let url = server.url_as("tester:secret@", "repo.git");
    let outcome = sandbox
        .ours(&format!("-C work push {url} main"))
        .config("push.negotiate", true)
        .succeeds()
        .never_says("negotiation failed");
    let children: Vec<_> = outcome
        .trace
        .lines()
        .filter(|line| line.contains(" send-pack --") || line.contains("--negotiate-only"))
        .collect();
    assert!(children.len() > 1 && children.iter().all(|line| !line.contains("tester")), "{children:?}");
}
