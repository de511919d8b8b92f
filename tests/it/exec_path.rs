//! The exec path on real machines: with schedules, cleaners, root, and gits that bring their own libraries.

use crate::support::{Flavor, Sandbox};
use crate::switching::{in_shell, install};
use crate::{lists_refs, served};

const ADD_SUBMODULE: &str = "cd $(mktemp -d); git init -q; git submodule add -q $URL sub; git ls-remote $URL";

const HOURLY_JOB: &str = "grep -m1 =hourly table | cut -d' ' -f6-";

/// A `cron/crontab` that keeps its jobs in the file `table`.
pub fn fake_cron(sandbox: &Sandbox) {
    let table = sandbox.path("table");
    sandbox.script("cron/crontab", &format!("if [ $1 = -l ]; then cat {table} || :; else cp $1 {table}; fi"));
}

#[test]
fn scheduled_maintenance_goes_on_whatever_is_cleared_upgraded_or_disabled() {
    for start in [
        "git https enable; hash -r; git maintenance start --scheduler=crontab",
        "git https enable; hash -r; git -c alias.up='!git maintenance start --scheduler=crontab' up",
        "git https run git maintenance start --scheduler=crontab",
        "eval \"$(git https env sh)\"; git maintenance start --scheduler=crontab",
    ] {
        let (sandbox, _server, url) = served(Flavor::Plain);
        fake_cron(&sandbox);
        install(&sandbox);
        in_shell(&sandbox, &format!("PATH=$PWD/cron:$PATH; git clone -q {url} work; cd work; {start}"), None)
            .succeeds();
        let job = sandbox.shell(HOURLY_JOB);
        assert!(job.contains("git-remote-https"), "{job}");

        for (number, (change, by_ours)) in [
            ("rm -rf home/.cache tmp/*", true),
            ("mv bin new; mkdir bin; ln -s $PWD/new/git-* bin; git https run git version", true),
            ("git https disable", false),
            ("rm -r bin new", false),
        ]
        .into_iter()
        .enumerate()
        {
            in_shell(&sandbox, &format!("{change}; git -C srv/repo.git branch new{number} main"), None)
                .succeeds();
            sandbox.script_expecting(&job, Some(by_ours)).succeeds();
            assert_ne!(
                sandbox.tip("work", &format!("refs/prefetch/remotes/origin/new{number}")),
                "",
                "{change}"
            );
        }
    }
}

#[test]
fn a_schedule_never_names_the_temporary_folder_and_outlasts_its_repositories() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    fake_cron(&sandbox);
    install(&sandbox);
    let run = |script: &str, by_ours| {
        in_shell(&sandbox, &format!("PATH=$PWD/cron:$PATH; cd work; {script}"), by_ours)
    };
    sandbox.git(&format!("clone -q {url} work"));
    let start = "git https run git maintenance start --scheduler=crontab";
    run(&format!("XDG_STATE_HOME=/dev/null XDG_CACHE_HOME=/dev/null {start}"), None)
        .succeeds()
        .says("must not name");
    assert!(sandbox.read("table").contains("hourly") && !sandbox.read("table").contains("git-remote-https"));

    run(&format!("{start}; git maintenance unregister; git https disable; git maintenance register"), None)
        .succeeds();
    run(&sandbox.shell(HOURLY_JOB), Some(false)).succeeds();
}

#[test]
fn a_shell_that_run_has_started_keeps_a_whole_git_after_disable() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    let script =
        format!("git https run sh -ec 'git https disable; PATH=${{PATH#*:}}; hash -r; {ADD_SUBMODULE}'");
    lists_refs(in_shell(&sandbox, &script, Some(false)).env("URL", &url).finish());
}

#[test]
fn it_mends_itself_after_a_cleaner_that_spares_what_the_launcher_touches() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    let clean = "find home tmp ! -type d ! -name 'for-*' ! -name 'git-remote-http*' ! -name .stands-in-for \
                 -path '*/git-remote-https*' -print -delete | grep -q git-submodule";
    for way in ["eval \"$(git https env sh)\";", "git https run", "git https enable; hash -r;"] {
        let script = format!("{way} git version; sleep 0.02; {clean}; {way} sh -ec '{ADD_SUBMODULE}'");
        lists_refs(in_shell(&sandbox, &script, Some(true)).env("URL", &url).finish());
    }
}

/// Runs `script` as root, with `var-lib` in place of the machine's `/var/lib`, and then gives the sandbox back to us.
fn as_root(sandbox: &Sandbox, script: &str) -> String {
    let script = sandbox.write(
        "as-root",
        format!(
            "trap 'chown -hR {} .' EXIT\nmkdir var-lib; mount --bind var-lib /var/lib\n{script}",
            sandbox.shell("id -u")
        ),
    );
    format!("{} unshare -m sh -e {script}", sandbox.as_root())
}

#[test]
fn root_makes_nothing_in_a_home_that_is_anothers_or_yet_to_be_made() {
    let (sandbox, server, url) = served(Flavor::Plain);
    install(&sandbox);
    server.always(crate::support::Kind::Fetch, crate::support::Act::Cut(900, crate::support::End::Close));
    let script = format!(
        "git https enable; hash -r; mkdir users; chown 65534 users
         for HOME in $PWD/users $PWD/unborn; do
           git ls-remote {url}; git https run git ls-remote {url}; (eval \"$(git https env sh)\"; git ls-remote {url})
           git -c http.maxRetries=1 -c http.retryAfter=0 -c http.persist=1 clone {url} copy || :; rm -rf copy
         done
         find users unborn -mindepth 1 >made 2>/dev/null || :; GIT_TRACE2=$PWD/starts git --exec-path >exec-path"
    );
    lists_refs(in_shell(&sandbox, &as_root(&sandbox, &script), Some(true)).finish());
    assert_eq!((sandbox.read("made"), sandbox.exists("unborn")), (String::new(), false));
    assert_eq!(sandbox.read("starts").matches(" start ").count(), 1);
    assert!(sandbox.read("exec-path").starts_with("/var/lib/git-remote-https/"));
}

#[test]
fn a_command_that_drops_root_keeps_a_whole_git() {
    // The second cannot reach our programs, as when they are in root's home.
    for (mode, by_ours) in [(755, true), (700, false)] {
        let (sandbox, _server, url) = served(Flavor::Plain);
        install(&sandbox);
        let script = format!(
            "umask 077; chmod 700 home; chmod 1777 tmp; chown 0 bin; chmod {mode} bin; install -m 666 /dev/null $GIT_TRACE2
             git https run setpriv --reuid=65534 --regid=65534 --clear-groups env HOME=/nonexistent sh -ec '{ADD_SUBMODULE}'"
        );
        lists_refs(in_shell(&sandbox, &as_root(&sandbox, &script), Some(by_ours)).env("URL", &url).finish());
    }
}

/// An exec path like git's under `prefix`.
fn second_git(sandbox: &Sandbox) -> String {
    sandbox.shell(
        "mkdir -p prefix/libexec/git-core prefix/lib; ln -s $(git --exec-path)/* prefix/libexec/git-core",
    );
    sandbox.path("prefix/libexec/git-core")
}

#[test]
fn the_perl_scripts_of_a_relocatable_git_find_their_library() {
    let sandbox = Sandbox::new();
    install(&sandbox);
    let core = second_git(&sandbox);
    sandbox.write("prefix/share/perl5/Greeting.pm", "print \"found the library\\n\"; 1;");
    let perl = r#"exec perl -e 'push @INC, ($ENV{GIT_EXEC_PATH} =~ s{libexec/git-core$}{}r) . "/share/perl5"; require Greeting'"#;
    sandbox.script("prefix/libexec/git-core/git-greet", perl);
    for way in ["", "git https run", "eval \"$(git https env sh)\";", "git https enable; hash -r;"] {
        let greet = in_shell(&sandbox, &format!("{way} git greet"), None).env("GIT_EXEC_PATH", &core);
        greet.succeeds().says("found the library");
    }
}

#[test]
fn a_git_whose_libcurl_has_its_own_roots_trusts_those_alone() {
    let (sandbox, _server, url) = served(Flavor::Http2);
    install(&sandbox);
    let (core, roots) = (second_git(&sandbox), sandbox.path("prefix/roots.pem"));
    let fields = "int age; char *version; unsigned number; char *host; int features; char *ssl; long ssl_number;
        char *zlib, **protocols, *ares; int ares_number; char *idn; int iconv; char *ssh; unsigned brotli_number;
        char *brotli; unsigned nghttp2_number; char *nghttp2, *quic, *cainfo, *capath;";
    sandbox.write(
        "curl.c",
        format!(
            "struct {{ {fields} }} info = {{ .age = 11, .cainfo = \"{roots}\" }};
                 void *curl_version_info(int age) {{ return &info; }}"
        ),
    );
    sandbox.write("helper.c", "void *curl_version_info(int); int main() { return !curl_version_info(0); }");
    sandbox.shell(&format!(
        "cc -shared -fPIC -o prefix/lib/libcurl.so curl.c; rm {core}/git-remote-https
         cc -o {core}/git-remote-https helper.c -Lprefix/lib -lcurl -Wl,-rpath,$PWD/prefix/lib
         git config --global --unset http.sslCAInfo; cp pki/ca.pem {roots}"
    ));
    // The system trusts the server throughout.
    let list = || {
        let script = format!(
            "unshare -rm sh -ec 'mount --bind pki/ca.pem /etc/ssl/certs/ca-certificates.crt; git https run git ls-remote {url}'"
        );
        in_shell(&sandbox, &script, Some(true))
    };
    sandbox.shell(
        "cp prefix/lib/libcurl.so whole.so; echo 'int none;' | cc -shared -xc -o prefix/lib/libcurl.so -",
    );
    in_shell(&sandbox, "git https run true", None).env("GIT_EXEC_PATH", &core).fails().says("whom it trusts");
    sandbox.shell("cp whole.so prefix/lib/libcurl.so");
    lists_refs(list().env("GIT_EXEC_PATH", &core).finish());
    let stranger = crate::support::pki::Certificate::authority("stranger", "stranger").make(&sandbox);
    sandbox.shell(&format!("cp {stranger} {roots}"));
    list().env("GIT_EXEC_PATH", &core).fails().says(&format!("CAfile: {roots}"));
    list().env("GIT_EXEC_PATH", &core).env("GIT_SSL_CAINFO", &stranger).fails().says("CApath: none");
    lists_refs(list().finish());
}
