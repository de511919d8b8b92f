//! Endless and highly compressed replies, under a 2 GiB cap on memory.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};

use crate::support::server::owned;
use crate::support::{Act, Flavor, Kind, Run, Sandbox};
use crate::{ADVERTISEMENT, served};

const ID: &str = "1111111111111111111111111111111111111111";
const V0_START: &str = "001e# service=git-upload-pack\n0000";

fn capped<'a>(sandbox: &'a Sandbox, arguments: &str) -> Run<'a> {
    sandbox.ours_in_shell(&format!("ulimit -v 2097152; git {arguments}"))
}

fn packet(line: &str) -> String {
    format!("{:04x}{line}\n", line.len() + 5)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// `start`, then `repeated` without end, gzipped about a thousand to one.
fn bomb(content_type: &str, start: &str, repeated: &str) -> Act {
    let headers = owned(&[("content-type", content_type), ("content-encoding", "gzip")]);
    Act::Endless(headers, gzip(start), gzip(&repeated.repeat((4 << 20) / repeated.len())))
}

#[test]
fn endless_ref_and_capability_lists_are_refused_by_name() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let (short, long) =
        (packet(&format!("{ID} refs/a")), packet(&format!("{ID} refs/{}", "a".repeat(60_000))));
    for (kind, act, retries, limit) in [
        (
            Kind::Discovery,
            bomb(ADVERTISEMENT, &packet("version 2"), &packet("agent=x")),
            0,
            "capability list is over the limit of 1.00 MiB",
        ),
        (
            Kind::Discovery,
            bomb(ADVERTISEMENT, &V0_START[..30], "0004"),
            0,
            "capability list is over the limit",
        ),
        (Kind::Discovery, bomb(ADVERTISEMENT, V0_START, &long), 0, "ref list is over the limit of 1.00 GiB"),
        (
            Kind::Discovery,
            bomb(ADVERTISEMENT, V0_START, &short),
            0,
            "lines in the ref list is over the limit of 8,000,000",
        ),
        (
            Kind::Discovery,
            bomb("text/plain", "", &format!("{ID}\trefs/a\n")),
            0,
            "ref list is over the limit of 1.00 GiB",
        ),
        (Kind::LsRefs, bomb("x/y", "", &short), 0, "lines in the ref list is over the limit of 8,000,000"),
        (Kind::LsRefs, bomb("x/y", "", &long), 1, "ref list is over the limit of 1.00 GiB"),
    ] {
        server.always(kind, act);
        capped(&sandbox, &format!("ls-remote {url}")).retries(retries).fails().says(limit);
    }
}

#[test]
fn five_million_refs_are_listed() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let refs: String = (0..5_000_000).map(|number| packet(&format!("{ID} refs/changes/{number}"))).collect();
    for (version, kind, start) in [(0, Kind::Discovery, V0_START), (2, Kind::LsRefs, "")] {
        server.fault(kind, 1, Act::typed(200, ADVERTISEMENT, format!("{start}{refs}0000")));
        assert_eq!(
            capped(&sandbox, &format!("-c protocol.version={version} ls-remote {url} | wc -l"))
                .retries(1)
                .succeeds()
                .stdout,
            "5000000\n"
        );
    }
}

#[test]
fn oversized_headers_and_error_bodies_are_cut_short() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let run = || capped(&sandbox, &format!("ls-remote {url}")).retries(2).fails();
    for headers in ["X: y\r\n".repeat(1001), format!("X: {}\r\n", "y".repeat(1 << 20))] {
        server.always(
            Kind::Discovery,
            Act::raw(move |_, _| format!("HTTP/1.1 200 OK\r\n{headers}\r\n").into_bytes()),
        );
        run().says("headers is over the limit").never_says("retry");
    }
    server.always(
        Kind::Discovery,
        Act::raw(|_, _| b"HTTP/1.1 200 OK\r\nContent-Length: 99999999999999999999999\r\n\r\n".to_vec()),
    );
    run().says("did not answer in HTTP");
    server.always(
        Kind::Discovery,
        Act::Reply(
            403,
            owned(&[("content-type", "text/plain"), ("content-encoding", "gzip")]),
            gzip(&"x".repeat(64 << 20)),
        ),
    );
    assert!(run().says("error: 403").stderr.len() < 70_000);
    server.always(Kind::Discovery, bomb("text/html", "<html>", "<p>"));
    run().says("a login is probably needed");
}

#[test]
fn oversized_headers_over_http2_are_refused_by_name() {
    let (sandbox, server, url) = served(Flavor::Http2);
    let pad = |count: usize, size: usize| {
        Act::rewrite(move |answer, body| {
            answer.headers.extend((0..count).map(|number| (format!("x-{number}"), "a".repeat(size))));
            body
        })
    };
    let run = || capped(&sandbox, &format!("ls-remote {url}")).retries(2);
    server.always(Kind::Discovery, pad(380, 990));
    crate::lists_refs(run().succeeds());

    // Just over, over in few frames, and over in more frames than could ever be needed.
    for (count, size) in [(390, 990), (12_000, 1), (1, 4 << 20), (4000, 990)] {
        server.always(Kind::Discovery, pad(count, size));
        let refusal = run().config("http.version", "HTTP/2").fails();
        refusal.says("headers is over the limit of 384.00 KiB").never_says("retry");
        assert_eq!(server.kinds(), [Kind::Discovery]);
    }

    server.always(Kind::Discovery, pad(12_000, 1));
    run().fails().says("header lines in a reply is over the limit of 1,000");
    assert_eq!(server.seen().iter().map(|request| request.is_http2).collect::<Vec<_>>(), [true, false]);
}

#[test]
fn authentication_cannot_go_round_for_ever() {
    let (sandbox, server, _) = served(Flavor::Plain);
    server.require("none", "Digest realm=r, nonce=n, stale=true");
    capped(&sandbox, &format!("ls-remote {}", server.url_as("a:b@", "repo.git")))
        .fails()
        .says("authentication rounds is over the limit of 10");
}

#[test]
fn a_dumb_server_cannot_send_endless_alternates_listings_or_objects() {
    let (sandbox, server, _) = served(Flavor::Plain);
    let loose = |header: &str| {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(header.as_bytes()).unwrap();
        Act::typed(200, "x/y", encoder.finish().unwrap())
    };
    let object = sandbox.tip("srv/repo.git", "main")[2..].to_owned();
    for (ending, act, limit) in [
        (
            "http-alternates".to_owned(),
            Act::typed(200, "x/y", "../deeper/objects\n"),
            "alternate object stores is over the limit of 100",
        ),
        (
            "info/packs".to_owned(),
            bomb("text/plain", "", "\n"),
            "packs or alternates is over the limit of 4.00 MiB",
        ),
        (object.clone(), loose("tree 999999999\0"), "commit, tree or tag is over the limit of 128.00 MiB"),
        (object, loose("blob 18446744073709551615\0"), "loose object is over the limit of 16.00 GiB"),
    ] {
        server.script(move |request| match request.target.contains("/objects/") {
            true if request.target.ends_with(&ending) => act.clone(),
            true => Act::status(404, &[]),
            false => Act::Pass,
        });
        let command = format!("clone --single-branch --no-tags {} copy", server.url("dumb/repo.git"));
        capped(&sandbox, &command).config("http.followRedirects", true).fails().says(limit);
    }
}

#[test]
fn absurd_settings_do_not_overflow() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let keys = "maxRetries maxRetryTime lowSpeedLimit lowSpeedTime postBuffer maxRequests keepAliveIdle keepAliveInterval keepAliveCount";
    for value in [i64::MAX, i64::MIN] {
        server.fault(Kind::LsRefs, 1, Act::status(503, &[("retry-after", "0")]));
        let run = keys.split(' ').fold(sandbox.ours(&format!("ls-remote {url}")), |run, key| {
            run.config(&format!("http.{key}"), value)
        });
        crate::lists_refs(run.finish());
    }
}
