//! Odd resolvers, servers, certificates and settings, with which the stock helper works and so must ours.

use crate::support::pki::Certificate;
use crate::support::{Act, Flavor, Kind, Sandbox, Server};
use crate::switching::install;
use crate::{lists_refs, served};

#[test]
fn a_lookup_asks_only_for_the_family_that_the_user_has_chosen() {
    let (sandbox, server, _) = served(Flavor::Plain);
    sandbox.write(
        "resolver.c",
        "#define _GNU_SOURCE\n#include <dlfcn.h>\n#include <netdb.h>
         int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints, struct addrinfo **found) {
           typeof(getaddrinfo) *real = dlsym(RTLD_NEXT, \"getaddrinfo\");
           return hints->ai_family == AF_INET ? real(\"127.0.0.1\", port, hints, found) : EAI_AGAIN; }",
    );
    sandbox.shell("cc -shared -fPIC -o resolver.so resolver.c");
    let clone = |flag: &str| {
        let arguments = format!("clone {flag} http://git.example.test:{}/repo.git copy", server.port);
        sandbox.ours(&arguments).env("LD_PRELOAD", sandbox.path("resolver.so"))
    };
    clone("").fails().says("the name server did not answer");
    clone("-4").succeeds();
}

#[test]
fn a_410_on_the_list_of_refs_is_shown_as_it_is() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.always(Kind::Discovery, Act::typed(410, "text/plain", "App passwords are retired"));
    let outcome = sandbox.ours(&format!("ls-remote {url}")).fails();
    outcome
        .says("remote: App passwords")
        .says("The requested URL returned error: 410")
        .never_says("not found");
}

#[test]
fn an_issuer_spelt_otherwise_or_a_root_without_constraints_is_for_the_stock_helper_to_judge() {
    let root = |mask: &str, extensions: &str, file: &str| {
        format!(
            "printf '[req]\\ndistinguished_name=dn\\nstring_mask={mask}\\n[dn]\\n' >req.cnf
             openssl req -x509 -config req.cnf -key ca.key -subj /CN=ca -addext {extensions} -days 9 -out {file}"
        )
    };
    let authority = "basicConstraints=critical,CA:TRUE";
    for (issuing, trusted, why) in [
        (
            root("nombstr", authority, "ca.pem"),
            root("utf8only", authority, "trusted.pem"),
            "encoded in another way",
        ),
        (
            root("utf8only", "subjectKeyIdentifier=hash", "ca.pem"),
            "cp ca.pem trusted.pem".into(),
            "without basic constraints",
        ),
    ] {
        let sandbox = Sandbox::new();
        sandbox.repository("repo", "");
        Certificate::authority("ca", "ca").make(&sandbox);
        sandbox.shell(&format!(
            "cd pki; {issuing}\n{trusted}; git config --global http.sslCAInfo $PWD/trusted.pem"
        ));
        Certificate::server("server").make(&sandbox);
        let server = Server::start(&sandbox, Flavor::Http1);
        let list = format!("ls-remote {}", server.url("repo.git"));
        sandbox.ours(&list).fails().says(why);
        let outcome = sandbox.ours(&list).may_hand_over().finish().says("handing over");
        assert_eq!(outcome.code, sandbox.stock(&list).finish().code);

        let misnamed = sandbox.ours(&list.replace("127.0.0.1", "other.localhost")).may_hand_over();
        misnamed.fails().says("no alternative certificate subject name").never_says("handing over");
    }
}

#[test]
fn an_extra_header_without_a_colon_is_skipped_and_not_shown() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for header in ["Authorization Bearer s3cret", ": s3cret"] {
        let list = sandbox.ours(&format!("ls-remote {url}")).config("http.extraHeader", header);
        lists_refs(list.finish()).says("ignoring an http.extraHeader in command line").never_says("s3cret");
    }
    assert!(server.seen().iter().all(|request| request.header("authorization").is_none()));
    let two_lines = sandbox.ours(&format!("ls-remote {url}")).config("http.extraHeader", "A: s3cret\r\nB: 2");
    lists_refs(two_lines.may_hand_over().finish()).says("handing over").never_says("s3cret");
}

#[test]
fn cookies_go_in_curls_order() {
    let (sandbox, server, _) = served(Flavor::Plain);
    let jar = [
        (".example.test", "TRUE", "id", "domain"),
        ("git.example.test", "FALSE", "id", "host"),
        ("git.example.test", "FALSE", "no", "later"),
        (".git.example.test", "TRUE", "id", "below"),
    ];
    let jar =
        jar.map(|(domain, reach, name, value)| format!("{domain}\t{reach}\t/\tFALSE\t0\t{name}\t{value}\n"));
    sandbox.git(&format!("config --global http.cookieFile {}", sandbox.write("jar", jar.concat())));
    sandbox.git(&format!("config --global http.curloptResolve git.example.test:{}:127.0.0.1", server.port));
    let list = format!("ls-remote http://git.example.test:{}/repo.git", server.port);
    for run in [sandbox.stock(&list), sandbox.ours(&list)] {
        server.behave();
        run.succeeds();
        assert_eq!(server.seen()[0].header("cookie"), Some("id=below; no=later; id=host; id=domain"));
    }
}

#[test]
fn a_list_of_folders_of_authorities_is_searched() {
    let (sandbox, _server, url) = served(Flavor::Http2);
    sandbox.shell("mkdir a b; cp pki/ca.pem b; git config --global --unset http.sslCAInfo");
    for persist in [0, 1] {
        let list = |folders: &str| {
            sandbox
                .ours(&format!("ls-remote {url}"))
                .env("GIT_SSL_CAPATH", folders)
                .config("http.persist", persist)
        };
        lists_refs(list("a:b").finish()).never_says("warning");
        list("a:missing").fails().says("CApath: a, missing");
    }
}

#[test]
fn a_bundle_is_fetched_from_its_own_url_whatever_instead_of_says() {
    let (sandbox, server, _) = served(Flavor::Plain);
    sandbox.git("-C srv/repo.git bundle create -q ../all.bundle main");
    let clone = sandbox
        .ours(&format!("clone --bundle-uri={} file://$PWD/srv/repo.git copy", server.url("dumb/all.bundle")));
    clone.config("url.ssh://git@localhost/.insteadOf", server.url("")).succeeds().never_says("warning");
    assert!(sandbox.git("-C copy for-each-ref").contains("refs/bundles/"));
}

#[test]
fn chunks_that_end_in_a_bare_line_feed_are_left_to_the_stock_helper() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for (after_size, after_data, retries) in [("\n", "\n", 0), ("\r\n", "\n", 2)] {
        let chunked = Act::raw(move |answer, body| {
            let (_, kind) = answer.headers.iter().find(|(name, _)| name == "content-type").unwrap();
            let head = format!(
                "HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n"
            );
            let chunk = |data: &[u8]| {
                [format!("{:x}{after_size}", data.len()).as_bytes(), data, after_data.as_bytes()].concat()
            };
            [head.into_bytes(), body.chunks(50).flat_map(chunk).collect(), chunk(b"")].concat()
        });
        server.script(move |_| chunked.clone());
        let list = format!("ls-remote {url}");
        let outcome = sandbox
            .ours(&list)
            .retries(retries)
            .may_hand_over()
            .finish()
            .says("handing over")
            .never_says("retry");
        assert_eq!(outcome.code, sandbox.stock(&list).finish().code);
    }
}

#[test]
fn a_low_limit_on_processes_is_named() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    install(&sandbox);
    sandbox.write("commands", "list\n\n");
    // The limit counts all of a user's processes, and does not bind root.
    let user = 40_000 + std::process::id() % 20_000;
    let outcomes = Vec::from_iter((1..=6).map(|limit| {
        let script = format!(
            "{} prlimit --nproc={limit} setpriv --reuid={user} --regid={user} --clear-groups \
             env -u GIT_TRACE2 bin/git-remote-https origin {url} <commands",
            sandbox.as_root()
        );
        sandbox.script_expecting(&script, None).finish().never_says("PATH")
    }));
    assert!(outcomes[0].code == Some(128) && outcomes[5].code == Some(0), "{outcomes:?}");
    for outcome in outcomes.into_iter().filter(|outcome| outcome.code != Some(0)) {
        outcome.says("the limit on processes is reached");
    }
}
