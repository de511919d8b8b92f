use crate::support::{Act, End, Flavor, Kind, Sandbox, Server};
use crate::{converse, served};

fn bundle_server() -> (Sandbox, Server, String) {
    let (sandbox, server, _) = served(Flavor::Plain);
    sandbox.shell("seq 100000 >srv/file; mkdir out");
    let commands = format!("option progress true\nget {} out/file\n\n", server.url("dumb/file"));
    (sandbox, server, commands)
}

#[test]
fn a_clone_starts_from_a_bundle_uri() {
    let (sandbox, server, url) = served(Flavor::Http2);
    sandbox.git("-C srv/repo.git bundle create -q ../repo.bundle main");
    sandbox.ours(&format!("clone --bundle-uri={} {url} work", server.url("dumb/repo.bundle"))).succeeds();
    assert!(sandbox.git("-C work for-each-ref refs/bundles").contains(&sandbox.tip("work", "main")));
}

#[test]
fn a_cut_download_continues_by_range_for_as_long_as_it_gains() {
    let (sandbox, server, commands) = bundle_server();
    server.always(Kind::File, Act::Cut(30_000, End::Close));
    converse(&sandbox, &server.url(""), &commands).retries(2).succeeds().says("Downloading bundle: ");
    assert!(sandbox.read("out/file") == sandbox.read("srv/file"));
    let second = &server.seen()[1];
    assert_eq!((second.header("range"), second.header("if-range").is_some()), (Some("bytes=30000-"), true));
}

#[test]
fn a_file_that_changed_or_has_no_validator_is_fetched_whole() {
    let (sandbox, server, commands) = bundle_server();
    let (path, mut is_first) = (sandbox.path("srv/file"), true);
    server.script(move |_| {
        if std::mem::take(&mut is_first) {
            return Act::Cut(1000, End::Close);
        }
        std::fs::write(&path, "changed ".repeat(1000)).unwrap();
        Act::Pass
    });
    converse(&sandbox, &server.url(""), &commands).retries(1).succeeds();
    assert_eq!(sandbox.read("out/file"), "changed ".repeat(1000));

    server.fault(
        Kind::File,
        1,
        Act::raw(|_, _| b"HTTP/1.1 200 OK\r\nETag: W/\"weak\"\r\nContent-Length: 99\r\n\r\nstart".to_vec()),
    );
    converse(&sandbox, &server.url(""), &commands).retries(1).succeeds();
    assert_eq!(server.seen()[1].header("range"), None);
}

#[test]
fn a_failed_download_leaves_nothing() {
    let (sandbox, server, commands) = bundle_server();
    for act in [Act::Cut(1000, End::Reset), Act::status(404, &[])] {
        server.always(Kind::File, act);
        converse(&sandbox, &server.url(""), &commands).fails().says("failed to download file at URL");
        assert_eq!(sandbox.shell("ls -A out"), "");
    }
}
