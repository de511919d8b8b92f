//! What `http.persist` remembers of a repository changes no outcome, even once it is no longer true.

use bstr::ByteSlice;

use crate::support::{Act, Flavor, Kind, Sandbox, Seen, Server, packet};
use crate::{BASIC, BASIC_CHALLENGE, LOGIN, lists_refs, persisting};

fn forget(sandbox: &Sandbox) {
    sandbox.shell(&format!("{}/git-https clean", sandbox.programs.display()));
}

fn redirect_to_other(request: &Seen) -> Option<Act> {
    let tail = request.target.strip_prefix("/repo.git")?;
    Some(Act::status(
        if request.method == "GET" { 301 } else { 307 },
        &[("location", &format!("/other.git{tail}"))],
    ))
}

/// Only `repo.git` has a stored login.
fn with_other_repository() -> (Sandbox, Server, String) {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    sandbox.write("home/.git-credentials", server.url_as("tester:secret@", "repo.git\n"));
    sandbox.shell(
        "cp -r srv/repo.git srv/other.git
         git config --global credential.helper store; git config --global credential.useHttpPath true",
    );
    (sandbox, server, url)
}

#[track_caller]
fn other_got_no_login(server: &Server) {
    let to_other =
        Vec::from_iter(server.seen().into_iter().filter(|seen| seen.target.starts_with("/other.git")));
    assert!(!to_other.is_empty() && to_other.iter().all(|seen| seen.header("authorization").is_none()));
}

#[test]
fn a_login_that_goes_unasked_stays_with_its_repository() {
    let (sandbox, server, url) = with_other_repository();
    for flags in ["", "-c protocol.version=0", "-c http.followRedirects=true"] {
        let list = || sandbox.ours(&format!("{flags} ls-remote {url}"));
        server.require(BASIC, BASIC_CHALLENGE);
        list().succeeds();
        server.script(|request| redirect_to_other(request).unwrap_or(Act::Pass));
        lists_refs(list().finish()).traces("http/persist-skipped:challenge");
        other_got_no_login(&server);
    }
}

#[test]
fn a_redirect_after_a_skipped_discovery_moves_the_repository_as_the_discovery_would_have() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    sandbox.shell("cp -r srv/repo.git srv/other.git");
    sandbox.credential_helper(LOGIN);
    sandbox.ours(&format!("ls-remote {url}")).succeeds();
    server.script(|request| match redirect_to_other(request) {
        None if request.header("authorization").is_none() => {
            Act::status(401, &[("www-authenticate", BASIC_CHALLENGE)])
        }
        redirect => redirect.unwrap_or(Act::Pass),
    });
    sandbox.ours(&format!("-c http.followRedirects=true clone {url} copy")).succeeds().says("redirecting to");
    assert!(
        server
            .seen()
            .iter()
            .all(|seen| seen.target.starts_with("/other") || seen.header("authorization").is_none())
    );
}

#[test]
fn a_login_that_is_volunteered_to_lift_a_limit_stays_with_its_repository() {
    let (sandbox, server, url) = with_other_repository();
    server.script(|request| match redirect_to_other(request) {
        Some(_) if request.header("authorization").is_none() => {
            Act::typed(429, "text/plain", "rate limit for anonymous requests exceeded; please authenticate")
        }
        redirect => redirect.unwrap_or(Act::Pass),
    });
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).retries(1).finish()).says("your stored login");
    other_got_no_login(&server);
}

#[test]
fn a_repository_made_public_is_read_however_it_refuses_the_old_login() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    sandbox.credential_helper(LOGIN);
    for (status, version) in [(403, 2), (404, 2), (403, 0), (404, 0), (400, 2), (500, 0), (429, 2)] {
        let list = || sandbox.ours(&format!("ls-remote {url}")).config("protocol.version", version);
        forget(&sandbox);
        server.require(BASIC, BASIC_CHALLENGE);
        list().succeeds();
        server.script(move |request| {
            request.header("authorization").map_or(Act::Pass, |_| Act::status(status, &[]))
        });
        lists_refs(list().finish()).traces("http/persist-skipped:challenge").never_says("warning");
        assert!(!list().succeeds().trace.contains("persist-skipped:challenge"));
    }
    assert!(!sandbox.read("credential.log").contains("[erase]"));
}

#[test]
fn a_server_may_withdraw_a_capability_or_add_filters() {
    let (sandbox, _server, url) = persisting(Flavor::Http2);
    let clone = |flags: &str| {
        sandbox.remove("copy");
        sandbox.ours(&format!("clone -n {flags} {url} copy")).config("transfer.bundleURI", true).succeeds()
    };
    for setting in ["allowRefInWant", "allowSidebandAll", "advertiseBundleURIs"] {
        for is_on in [true, false] {
            sandbox.git(&format!("-C srv/repo.git config uploadpack.{setting} {is_on}"));
            if is_on {
                forget(&sandbox);
            }
            clone("").never_says("warning");
        }
    }

    sandbox.git("-C srv/repo.git config uploadpack.allowFilter false");
    clone("--filter=blob:none").says("filtering not recognized");
    sandbox.git("-C srv/repo.git config uploadpack.allowFilter true");
    clone("--filter=blob:none").never_says("filtering not recognized");
    clone("--filter=blob:none").traces("http/persist-skipped:discovery");
}

#[test]
fn a_server_that_has_lost_what_all_have_is_named_with_the_cure() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    let list = || sandbox.ours(&format!("ls-remote -o wish {url}"));
    list().succeeds();
    server.script(|request| match request.kind() {
        Kind::Discovery => Act::rewrite(|_, body| body.replace(packet("server-option\n"), "")),
        _ => Act::status(400, &[]),
    });
    list().fails().says("no longer offers 'server-option'").says("run it again");
    list().fails().says("server doesn't support 'server-option'");
}
