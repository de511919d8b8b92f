//! What users have stored with the first release, commit d2853a1, which is version 1 of each format.
//! Its programs wrote the files in `fixtures/stored-v1`, and the links that are made again here.
//! The name of a temporary ref, and the partial pack in `fixtures/stored-v2`, are those of version 2, commit 94ddd18.

use crate::parts_case::{PartsCase, bytes_pushed};
use crate::resume_later::{CARRIES_ON, PARTS};
use crate::support::{Flavor, Kind, Sandbox, Server};
use crate::switching::{in_shell, install};
use crate::{fixture, lists_refs, served};

const PACK: &str = "pack-30aec2262e75552539696a87c31fece851b3c633.pack";
const PART: &str = "734550c18c463096a581fd30256a00ed-7f7a80f408a647e5.part";
const TIP_IN_PACK: &str = "79c13050dfcb0ea24a83ad395f40b06f2e9489f0";
const EXEC_PATH: &str = "home/.cache/git-remote-https/205e2ff83e3bb3fc";

#[test]
fn a_launcher_link_of_either_kind_starts_our_helper_and_can_be_disabled() {
    for (folder, target) in [("bin", "git-https"), ("other", "$PWD/bin/git-https")] {
        let (sandbox, _server, url) = served(Flavor::Plain);
        install(&sandbox);
        sandbox.shell(&format!("mkdir other; ln -s {target} {folder}/git"));
        let run = |script: &str, by_ours| {
            in_shell(&sandbox, &format!("PATH=$PWD/other:$PATH; {script}"), by_ours).succeeds()
        };
        lists_refs(run(&format!("git ls-remote {url}; git ls-remote {url}"), Some(true)));
        run(&format!("git https enable --dir {folder}"), None).says("Enabled");
        run("git https disable", None);
        assert!(!sandbox.exists(&format!("{folder}/git")));
    }
}

#[test]
fn an_exec_path_still_serves_a_shell_that_has_it_and_can_be_removed() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    sandbox.shell(&format!(
        "bin=$PWD/bin; core=$(git --exec-path); umask 077; mkdir -p {EXEC_PATH}/.launcher; cd {EXEC_PATH}
         ln -s $core/* .; ln -s $core .stands-in-for; ln -s $bin/git-https .; ln -s $bin/git-https .launcher/git
         ln -sf $bin/git-remote-https git-remote-https; ln -sf $bin/git-remote-https git-remote-http"
    ));
    let script = format!("git https status; git ls-remote {url}");
    // Under `git https run`, and under a git that the launcher has started.
    for path in [format!("$PWD/{EXEC_PATH}/.launcher:$PWD/{EXEC_PATH}"), format!("$PWD/{EXEC_PATH}")] {
        let run = in_shell(&sandbox, &format!("PATH={path}:$PATH; {script}"), Some(true));
        lists_refs(run.env("GIT_EXEC_PATH", sandbox.path(EXEC_PATH)).finish())
            .says("https:  git-remote-https ")
            .never_says("for another git");
    }
    lists_refs(in_shell(&sandbox, &format!("git https enable; hash -r; {script}"), Some(true)).finish());
    in_shell(&sandbox, "git https disable", None).succeeds();
    assert!(!sandbox.exists(EXEC_PATH));
}

#[test]
fn a_shell_that_was_set_up_by_env_of_version_2_keeps_working() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    let folder = sandbox.path("home/.local/state/git-remote-https/5c1b7a3e9d02f648");
    sandbox.shell(&format!(
        "bin=$PWD/bin; core=$(git --exec-path); umask 077; mkdir -p {folder}/.launcher {folder}/.if-git-has-moved; cd {folder}
         ln -s $core/* .; ln -s $core .stands-in-for; ln -s $bin/git-https .; ln -s $bin/git-https .launcher/git
         ln -sf $bin/git-remote-https git-remote-https; ln -sf $bin/git-remote-https git-remote-http"
    ));
    let shell =
        format!("PATH=$PATH:$(git --exec-path):{folder}/.if-git-has-moved; export GIT_EXEC_PATH={folder}");
    for (before, by_ours) in
        [("git https status", true), ("git https run true", true), ("git https disable", false)]
    {
        let work =
            format!("cd $(mktemp -d); git init -q; git submodule add -q {url} sub; git ls-remote {url}");
        lists_refs(in_shell(&sandbox, &format!("{shell}; {before}; {work}"), Some(by_ours)).finish())
            .never_says("warning");
    }
}

#[test]
fn a_saved_cookie_file_is_sent_whole_and_saved_whole() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let saved = std::fs::read_to_string(fixture("stored-v1/cookies.txt")).unwrap();
    let run =
        sandbox.ours(&format!("ls-remote {url}")).config("http.cookieFile", sandbox.write("jar", &saved));
    lists_refs(run.config("http.saveCookies", true).finish()).never_says("warning");
    assert_eq!(server.seen()[0].header("cookie"), Some("lasting=three; session=one; strict=two; empty="));
    assert_eq!(sandbox.read("jar"), saved);
}

#[test]
fn a_part_of_a_dumb_pack_is_continued() {
    let sandbox = Sandbox::new();
    let pack = fixture(&format!("stored-v1/{PACK}"));
    sandbox.shell(&format!(
        "git init -q --bare copy; cp {pack}.temp copy/objects/pack
         git init -q --bare srv/repo.git; cd srv/repo.git; git index-pack --stdin <{pack}
         git update-ref refs/heads/main {TIP_IN_PACK}; git update-server-info"
    ));
    let server = Server::start(&sandbox, Flavor::Plain);
    sandbox.ours(&format!("-C copy fetch {} main:main", server.url("dumb/repo.git"))).succeeds();
    let seen = server.seen();
    let packs = seen.iter().filter(|request| request.target.ends_with(PACK));
    assert_eq!(packs.map(|request| request.header("range")).collect::<Vec<_>>(), [Some("bytes=1000-")]);
    assert_eq!(sandbox.tip("copy", "main"), TIP_IN_PACK);
    sandbox.assert_clean("copy");
}

#[test]
fn a_temporary_ref_of_version_2_is_built_on_and_removed() {
    let case = PartsCase::new();
    case.in_work("for n in 1 2 3; do head -c 25000 /dev/urandom >new$n; done; git add .; git commit -qm new");
    case.fail_after(1);
    case.push("server main", "40k").fails();
    let owner = case.temporary_refs()[0].rsplit_once('-').unwrap().0.to_owned();
    case.start_over();
    case.push("server main", "off").succeeds();
    let whole = bytes_pushed(&case.server);

    let objects = case.in_work("git rev-list --objects --no-object-names main~");
    let starts = objects.lines().map(|id| u64::from_str_radix(&id[..16], 16).unwrap());
    let (count, fingerprint) = (objects.lines().count(), starts.fold(0, u64::wrapping_add));
    // The second is for a history that has been rewritten since.
    for fingerprint in [fingerprint, 0] {
        case.start_over();
        case.in_work(&format!(
            "git push -q ../srv/repo.git main~:{owner}-0123abcd-{count}-{fingerprint:016x}"
        ));
        case.push("server main", "40k").succeeds().says("building on the parts");
        assert!(bytes_pushed(&case.server) < whole / 3, "{:?} of {whole}", case.sizes());
        assert_eq!(case.refs(), ["refs/heads/main"]);
        case.assert_landed("main");
    }
}

#[test]
fn a_kept_download_of_version_2_is_carried_on() {
    let sandbox = Sandbox::new();
    let part = fixture(&format!("stored-v2/{PART}"));
    sandbox.shell(&format!(
        "mkdir -p {PARTS}; cp {part} {PARTS}; git init -q --bare srv/repo.git; cd srv/repo.git
         git index-pack --stdin <{}; git update-ref refs/heads/main {TIP_IN_PACK}",
        fixture(&format!("stored-v1/{PACK}"))
    ));
    let server = Server::start(&sandbox, Flavor::Plain);
    // The URL is in the file's name, so it can have no port of the moment.
    let clone =
        sandbox.ours("clone --bare http://git.example/repo.git copy").config("http.proxy", server.url(""));
    clone.retries(1).succeeds().says(CARRIES_ON).never_says("start over");
    assert!(
        server
            .seen_of(Kind::Fetch)
            .iter()
            .skip(1)
            .all(|request| !request.has(&format!("want {TIP_IN_PACK}")))
    );
    assert_eq!(
        (sandbox.tip("copy", "main"), sandbox.shell(&format!("ls {PARTS}"))),
        (TIP_IN_PACK.into(), "".into())
    );
    sandbox.assert_clean("copy");
}
