use crate::support::sandbox::installed_gits;
use crate::support::{Act, Flavor, Kind, Sandbox, Server};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, cloned, fixture, lists_refs, served};

fn calls(sandbox: &Sandbox) -> Vec<String> {
    sandbox.read("credential.log").lines().filter(|line| line.starts_with('[')).map(str::to_owned).collect()
}

/// `authtype` and `state[]` came with git 2.46.
fn has_authtype(sandbox: &Sandbox) -> bool {
    sandbox.shell("git credential capability 2>/dev/null || :").contains("authtype")
}

#[test]
fn a_password_in_the_url_is_decoded_once_and_never_shown() {
    let (sandbox, server, _) = served(Flavor::Plain);
    // a@b and p%40:é
    server.require("Basic YUBiOnAlNDA6w6k=", BASIC_CHALLENGE);
    lists_refs(
        sandbox.ours(&format!("ls-remote {}", server.url_as("a%40b:p%2540%3A%C3%A9@", "repo.git"))).finish(),
    );
    let outcome = sandbox
        .ours(&format!("ls-remote {}", server.url_as("a:hidden@", "repo.git")))
        .env("GIT_TRACE_CURL", "1")
        .fails();
    assert_eq!(
        outcome
            .says(&format!("fatal: Authentication failed for '{}/'", server.url("repo.git")))
            .never_says("hidden")
            .code,
        Some(128)
    );
}

#[test]
fn a_user_name_alone_is_tried_as_a_token() {
    let (sandbox, server, _) = served(Flavor::Plain);
    server.require("Basic dG9rZW46", BASIC_CHALLENGE);
    let command = format!("ls-remote {}", server.url_as("token@", "repo.git"));
    lists_refs(sandbox.stock(&command).finish());
    lists_refs(sandbox.ours(&command).finish());
}

#[test]
fn every_git_stores_a_good_password_once_and_erases_a_bad_one() {
    for git in installed_gits() {
        let sandbox = Sandbox::with_git(git);
        sandbox.repository("repo", "");
        let server = Server::start(&sandbox, Flavor::Http2);
        server.require(BASIC, BASIC_CHALLENGE);
        sandbox.credential_helper(LOGIN);
        sandbox.ours(&format!("clone {}", server.url("repo.git"))).succeeds();
        assert_eq!((calls(&sandbox), server.seen().len()), (vec!["[get]".into(), "[store]".into()], 4));

        sandbox.write("credential.reply", "username=tester\npassword=wrong\n");
        sandbox.ours("-C repo fetch").fails().says("Authentication failed");
        assert_eq!(calls(&sandbox)[2..], ["[get]", "[erase]"]);
    }
}

#[test]
fn askpass_is_used_when_only_a_post_is_challenged() {
    let (sandbox, server, _) = cloned(Flavor::Plain);
    let askpass = sandbox.script("askpass", "case $1 in User*) echo tester;; *) echo secret;; esac");
    server.script(|request| match (request.method.as_str(), request.header("authorization")) {
        ("GET", _) | (_, Some(BASIC)) => Act::Pass,
        _ => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
    });
    sandbox.commit("work", 2 << 20);
    sandbox.ours("-C work push").fails().says("terminal prompts disabled").never_says("up-to-date");
    sandbox.ours_in_shell("git -C work push; git -C work fetch").env("GIT_ASKPASS", &askpass).succeeds();
    assert_eq!(server.seen_of(Kind::Push).len(), 1);

    // Older gits have no such setting, and prompt as ever.
    let without_prompts = |run: crate::support::Run| {
        run.env("GIT_ASKPASS", &askpass).config("credential.interactive", false).finish().code
    };
    assert_eq!(
        without_prompts(sandbox.ours("-C work fetch")),
        without_prompts(sandbox.stock("-C work fetch"))
    );
}

#[test]
fn helpers_see_every_challenge_and_may_answer_in_stages() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let helper = sandbox.script(
        "helper",
        "input=$(cat); echo \"$input\" >>$HOME/$1
         printf 'capability[]=authtype\\ncapability[]=state\\nauthtype=Bearer\\n'
         case $input in *'state[]=begun'*) echo credential=second;; *) printf 'credential=first\\nstate[]=begun\\ncontinue=1\\n';; esac",
    );
    server.script(|request| match request.header("authorization") {
        Some("Bearer second") => Act::Pass,
        Some("Bearer first") => Act::status(401, &[("www-authenticate", "Bearer step=2")]),
        _ => Act::raw(|_, _| b"HTTP/1.1 401 No\r\nWWW-Authenticate: Bearer a=1,\r\n\t b=2\r\nwww-authenticate: Basic realm=x\r\nConnection: close\r\n\r\n".to_vec()),
    });
    let outcome = sandbox.ours(&format!("ls-remote {url}")).config("credential.helper", helper).finish();
    if !has_authtype(&sandbox) {
        outcome.says("could not read Username");
        return;
    }
    lists_refs(outcome);
    let asked = sandbox.read("home/get");
    assert!(
        asked.contains("wwwauth[]=Bearer a=1, b=2\nwwwauth[]=Basic realm=x\n")
            && asked.contains("wwwauth[]=Bearer step=2"),
        "{asked}"
    );
    assert!(sandbox.read("home/store").contains("credential=second"));
}

#[test]
fn a_token_that_expires_during_a_run_is_renewed_once() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.credential_helper(LOGIN);
    let mut refusals = 0;
    server.script(move |request| {
        refusals += usize::from(request.kind() == Kind::Fetch);
        match request.header("authorization") {
            Some(BASIC) if refusals != 1 => Act::Pass,
            _ => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
        }
    });
    sandbox.ours(&format!("clone {url}")).succeeds();
    assert_eq!(calls(&sandbox), ["[get]", "[store]", "[erase]", "[get]", "[store]"]);
}

#[test]
fn proactive_and_empty_auth_need_no_prompt() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.require("Basic Og==", BASIC_CHALLENGE);
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).config("http.emptyAuth", true).finish());

    sandbox.credential_helper(LOGIN);
    for mode in ["basic", "auto"] {
        server.script(|request| {
            if request.header("authorization") == Some(BASIC) { Act::Pass } else { Act::status(404, &[]) }
        });
        lists_refs(sandbox.ours(&format!("ls-remote {url}")).config("http.proactiveAuth", mode).finish());
    }
}

#[test]
fn netrc_is_read_however_it_was_saved_and_helpers_come_after_it() {
    let (sandbox, server, url) = served(Flavor::Plain);
    // tester:sésame
    server.require("Basic dGVzdGVyOnPDqXNhbWU=", BASIC_CHALLENGE);
    let clean = std::fs::read_to_string(fixture("netrc")).unwrap();
    let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for form in [
        clean.clone().into_bytes(),
        format!("\u{feff}\r\n{}", clean.replace('\n', "\r\n")).into_bytes(),
        utf16,
    ] {
        sandbox.write("home/.netrc", form);
        lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
    }
    sandbox.credential_helper(LOGIN);
    server.require(BASIC, BASIC_CHALLENGE);
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
}

#[test]
fn a_password_is_not_sent_in_a_scheme_that_was_not_offered() {
    let (sandbox, server, _) = served(Flavor::Plain);
    let command = format!("ls-remote {}", server.url_as("tester:secret@", "repo.git"));
    server.require(BASIC, "NTLM");
    sandbox.ours(&command).fails().says("NTLM, which is not supported").says("git https stock git");
    server.require(BASIC, "Bearer");
    sandbox.ours(&command).fails().says("authentication schemes: Bearer");
    assert!(server.seen().iter().all(|request| request.header("authorization").is_none()));
}

#[test]
fn a_url_cannot_add_a_line_to_the_credential_protocol() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.credential_helper(LOGIN);
    let moved = server.url("x%0ahost=other.test/info/refs?service=git-upload-pack");
    server.script(move |request| match request.target.starts_with("/repo") {
        true => Act::status(302, &[("location", &moved)]),
        false => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
    });
    sandbox.ours(&format!("ls-remote {url}")).fails().says("contains a newline");
    assert_eq!(sandbox.read("credential.log"), "");
}

/// A helper that gives `token1`, and the next one after each `erase`, up to `last`.
fn rotating_helper(sandbox: &Sandbox, last: u32) {
    let (count, log) = (sandbox.write("count", "1"), sandbox.write("credential.log", ""));
    let helper = sandbox.script(
        "rotating",
        &format!(
            "echo \"[$1]\" >>{log}; n=$(cat {count})
             case $1 in get) [ $n -gt {last} ] || printf 'username=u\\npassword=token%s\\n' $n;; erase) echo $((n + 1)) >{count};; esac"
        ),
    );
    sandbox.git(&format!("config --global credential.helper {helper}"));
}

fn token(number: u32) -> String {
    use base64::Engine;
    format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(format!("u:token{number}")))
}

#[test]
fn with_retries_on_a_login_is_renewed_at_the_start_and_after_each_success() {
    let (sandbox, server, url) = served(Flavor::Http2);
    rotating_helper(&sandbox, 9);
    let mut valid = 2;
    server.script(move |request| {
        if request.header("authorization") != Some(&token(valid)) {
            return Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]);
        }
        valid += 1;
        Act::Pass
    });
    sandbox.ours(&format!("clone {url}")).retries(1).succeeds();
    assert_eq!(calls(&sandbox).concat(), format!("[get]{}", "[erase][get][store]".repeat(3)));
}

#[test]
fn a_renewal_never_prompts_repeats_a_password_or_goes_on_without_progress() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let askpass = sandbox.script("askpass", &format!("touch {}; echo typed", sandbox.path("prompted")));
    let passwords_sent = |retries| {
        server.require("nothing will do", BASIC_CHALLENGE);
        let run = sandbox.ours(&format!("ls-remote {url}")).retries(retries).env("GIT_ASKPASS", &askpass);
        run.fails().says("Authentication failed");
        assert!(!sandbox.exists("prompted"));
        server.seen().len() - 1
    };
    for (last, retries, sent) in [(1, 3, 1), (9, 3, 2), (9, 0, 1)] {
        rotating_helper(&sandbox, last);
        assert_eq!(passwords_sent(retries), sent);
    }
    sandbox.credential_helper(LOGIN);
    assert_eq!(passwords_sent(3), 1);
    sandbox.write("home/.netrc", "default login tester password secret");
    assert_eq!(passwords_sent(3), 1);
    rotating_helper(&sandbox, 9);
    sandbox.write("home/.netrc", "default login u password token1");
    assert_eq!(passwords_sent(3), 2);
}

#[test]
fn a_signature_that_grows_old_during_a_wait_is_renewed_and_nothing_is_erased() {
    let (sandbox, server, _) = crate::cloned(Flavor::Plain);
    let log = sandbox.path("calls");
    for (password, is_renewed) in [(format!("$(wc -l <{log})"), true), ("same".into(), false)] {
        sandbox.remove("calls");
        let helper =
            format!("echo $1 >>{log}; [ $1 != get ] || printf 'username=u\\npassword=%s\\n' {password}");
        let helper = sandbox.script("signer", &helper);
        sandbox.commit("work", 10);
        let (mut first, mut has_waited) = (None, false);
        server.script(move |request| match request.header("authorization").map(str::to_owned) {
            None => Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)]),
            Some(login) if *first.get_or_insert(login.clone()) == login && has_waited => {
                Act::status(403, &[])
            }
            _ if request.kind() == Kind::Push && !std::mem::replace(&mut has_waited, true) => {
                Act::status(429, &[])
            }
            _ => Act::Pass,
        });
        let outcome = sandbox.ours("-C work push").retries(1).config("credential.helper", helper).finish();
        assert_eq!(outcome.code == Some(0), is_renewed, "{}", outcome.stderr);
        assert_eq!(
            sandbox.read("calls"),
            if is_renewed { "get\nstore\nget\nstore\n" } else { "get\nstore\nget\n" }
        );
        assert_eq!(server.seen_of(Kind::Push).len(), if is_renewed { 3 } else { 2 });
    }
}
