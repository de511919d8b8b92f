use crate::support::sandbox::installed_gits;
use crate::support::{Act, End, Flavor, Kind, Sandbox, Server};
use crate::{ADVERTISEMENT, cloned, lists_refs, served};

#[test]
fn every_git_clones_pushes_and_fetches_with_every_protocol_and_hash() {
    for git in installed_gits() {
        for (flavor, version, hash) in [
            (Flavor::Plain, 0, "sha1"),
            (Flavor::Http1, 1, "sha256"),
            (Flavor::Http2, 2, "sha1"),
            (Flavor::Http1, 2, "sha256"),
        ] {
            let sandbox = Sandbox::with_git(git.clone());
            sandbox.repository("repo", &format!("--object-format={hash}"));
            sandbox.git(&format!("config --global protocol.version {version}"));
            let server = Server::start(&sandbox, flavor);
            let url = server.url("repo.git");

            sandbox.ours_in_shell(&format!("git clone {url} one; git clone {url} two")).succeeds();
            let commit = sandbox.commit("one", 1000);
            sandbox.ours_in_shell("git -C one push; git -C two pull").succeeds();
            assert_eq!(sandbox.tip("two", "HEAD"), commit);
            sandbox.assert_clean("two");
            assert_eq!(
                sandbox.ours(&format!("ls-remote --symref {url}")).succeeds().stdout.trim_end(),
                sandbox.git("ls-remote --symref srv/repo.git")
            );

            let agent = sandbox.git("version").replace("git version ", "git/");
            for request in server.seen() {
                assert_eq!(
                    (request.is_http2, request.header("user-agent")),
                    (flavor == Flavor::Http2, Some(&*agent))
                );
            }
        }
    }
}

#[test]
fn a_clone_takes_one_connection_and_three_requests() {
    for flavor in [Flavor::Plain, Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, url) = served(flavor);
        sandbox.ours(&format!("clone {url} work")).succeeds();
        assert_eq!(
            (server.kinds(), server.connections_used()),
            (vec![Kind::Discovery, Kind::LsRefs, Kind::Fetch], 1)
        );
    }
}

#[test]
fn shallow_partial_and_lazy_fetches_work_with_retries_on_and_off() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    sandbox.git("-C srv/repo.git config uploadpack.allowAnySHA1InWant true");
    for (version, retries) in [(0, 0), (0, 1), (2, 0), (2, 1)] {
        let script = format!(
            "rm -rf shallow partial; git clone --depth=1 {url} shallow; cd shallow; git rev-list --count HEAD
             git fetch --deepen=1; git rev-list --count HEAD; git fetch --unshallow; git rev-list --count HEAD
             cd ..; git clone -n --filter=blob:none {url} partial; cd partial
             git rev-list --objects --missing=print HEAD | grep -c '^?'; git show HEAD:dir/file3 | head -1"
        );
        let outcome =
            sandbox.ours_in_shell(&script).config("protocol.version", version).retries(retries).succeeds();
        assert_eq!(outcome.stdout, "1\n2\n3\n3\n3\n");
    }
}

#[test]
fn long_negotiations_are_gzipped_or_chunked() {
    for (version, buffer, header, value) in [
        (0, "1m", "content-encoding", "gzip"),
        (2, "1m", "content-encoding", "gzip"),
        (2, "1", "transfer-encoding", "chunked"),
    ] {
        let (sandbox, server, _) = cloned(Flavor::Plain);
        sandbox.shell("cd work; for n in $(seq 70); do GIT_COMMITTER_DATE=\"@$((4000000000 + n)) +0000\" git commit -q --allow-empty -m $n; done");
        let commit = sandbox.commit("repo-source", 10);
        sandbox.git("-C repo-source push -q ../srv/repo.git main");
        sandbox
            .ours("-C work fetch")
            .config("protocol.version", version)
            .config("http.postBuffer", buffer)
            .retries(1)
            .succeeds();
        assert_eq!(sandbox.tip("work", "origin/main"), commit);
        assert!(server.seen_of(Kind::Fetch).iter().any(|request| request.header(header) == Some(value)));
    }
}

#[test]
fn ls_remote_works_outside_a_repository_despite_a_refspec() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    lists_refs(
        sandbox
            .ours("ls-remote origin")
            .config("remote.origin.url", url)
            .config("remote.origin.fetch", "anything")
            .finish(),
    );
}

#[test]
fn clone_copes_with_onbranch_includes_and_the_newest_ref_format() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    sandbox.git("config --global includeIf.onbranch:main.path /nowhere");
    // A git without reftable pays the variable no heed.
    sandbox.ours(&format!("clone {url} work")).env("GIT_DEFAULT_REF_FORMAT", "reftable").succeeds();
    assert_eq!(sandbox.tip("work", "HEAD"), sandbox.tip("srv/repo.git", "main"));
}

#[test]
fn the_archive_service_is_relayed() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let reply = "0008ACK\n00000009\x01data0000";
    server.always(Kind::Archive, Act::typed(200, "application/x-git-upload-archive-result", reply));
    let outcome =
        crate::converse(&sandbox, &url, "stateless-connect git-upload-archive\n0012argument HEAD\n0000")
            .succeeds();
    assert_eq!(outcome.stdout, format!("\n{reply}0002"));
    assert!(server.seen_of(Kind::Archive)[0].has("argument HEAD"));
}

#[test]
fn the_content_type_alone_decides_on_smart_in_any_case_and_with_parameters() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.always(
        Kind::Discovery,
        Act::rewrite(|answer, body| {
            answer.headers =
                vec![("content-type".into(), format!("{}; charset=utf-8", ADVERTISEMENT.to_uppercase()))];
            [b"001e# service=git-upload-pack\n0000", &body[..]].concat()
        }),
    );
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());

    server.behave();
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).env("GIT_SMART_HTTP", "0").finish());
    assert_eq!(server.seen()[0].target, "/repo.git/info/refs");
}

#[test]
fn a_server_that_only_speaks_v0_or_has_no_side_band_is_understood() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.always(
        Kind::Discovery,
        Act::rewrite(|_, body| bstr::ByteSlice::replace(&body[..], "side-band", "none-such")),
    );
    for retries in [0, 1] {
        sandbox
            .ours(&format!("clone {url} work{retries}"))
            .config("protocol.version", 0)
            .retries(retries)
            .succeeds();
        sandbox.assert_clean(&format!("work{retries}"));
    }
    assert!(!server.seen_of(Kind::Fetch)[0].has("side-band"));
}

#[test]
fn a_broken_reply_is_an_error_and_never_a_hang() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let reply = |body: &str| Act::typed(200, "application/x-git-upload-pack-result", body);
    for version in [0, 2] {
        for (act, message) in [
            (reply(""), "the server's reply was empty"),
            (reply("00"), "2 bytes of length header were received"),
            (reply("0010ab"), "10 bytes of body are still expected"),
            // Git would end at once at a line that it does not expect.
            (
                reply(if version == 0 { "0008NAK\n" } else { "000dpackfile\n" }),
                "the reply ended before its last packet",
            ),
            (reply("zzzz"), "bad line length character: zzzz"),
            (reply("0002"), "unexpected response end packet"),
            (reply("000fERR no way\n"), "remote error: no way"),
            (Act::Cut(400, End::Cleanly), "RPC failed"),
        ] {
            server.always(Kind::Fetch, act);
            sandbox
                .ours(&format!("clone {url} work"))
                .config("protocol.version", version)
                .fails()
                .says(message);
        }
    }
}

#[test]
fn errors_keep_the_stock_wording_and_exit_code() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for status in [403, 404, 500] {
        server.always(Kind::Discovery, Act::typed(status, "text/plain", "first\nsecond\n"));
        let (ours, stock) = (
            sandbox.ours(&format!("ls-remote {url}")).fails(),
            sandbox.stock(&format!("ls-remote {url}")).fails(),
        );
        assert_eq!(ours.code, stock.code);
        ours.says(&stock.stderr).says("remote: first\nremote: second\n");
    }
    server.always(Kind::Fetch, Act::status(502, &[]));
    let line = "error: RPC failed; HTTP 502 curl 22 The requested URL returned error: 502";
    assert_eq!(
        sandbox.ours(&format!("clone {url}")).fails().says(line).code,
        sandbox.stock(&format!("clone {url}")).fails().says(line).code
    );
}

#[test]
fn the_path_is_sent_as_given() {
    let (sandbox, server, _) = served(Flavor::Plain);
    sandbox.ours(&format!("ls-remote '{}'", server.url("a%2Fb//c~d%7e+e@f;g/"))).fails();
    assert_eq!(server.seen()[0].target, "/a%2Fb//c~d%7e+e@f;g/info/refs?service=git-upload-pack");
}
