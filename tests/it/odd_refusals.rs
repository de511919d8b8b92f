//! Hosts that turn a fetch away for its form, by mistake, or for lack of a login.

use crate::cut_case::Case;
use crate::served;
use crate::support::{Act, End, Flavor, Kind, Outcome, Seen};

const MANY_REFS: &str = "for n in $(seq 60); do git branch b$n $(git commit-tree -m $n -p main main:); done";

fn is_compressed(request: &Seen) -> bool {
    request.header("content-encoding").is_some()
}

#[test]
fn gits_last_line_after_a_refused_request_is_the_one_under_the_stock_helper() {
    let (sandbox, server, url) = served(Flavor::Plain);
    // The stock helper can still be writing when git has ended.
    let last_line =
        |outcome: Outcome| outcome.stderr.lines().rfind(|line| line.starts_with("fatal:")).map(str::to_owned);
    for (version, kind) in [(2, Kind::Fetch), (2, Kind::LsRefs), (0, Kind::Fetch)] {
        for (status, retries) in [(400, 0), (400, 1), (413, 0), (413, 1), (403, 1), (503, 1)] {
            server.always(kind, Act::status(status, &[]));
            let clone = format!("-c protocol.version={version} clone {url} work");
            let ours =
                sandbox.ours(&clone).retries(retries).fails().says(&format!("RPC failed; HTTP {status}"));
            assert!(ours.stderr.lines().last().unwrap().starts_with("fatal:"), "{}", ours.stderr);
            assert!(version == 0 || !ours.stderr.contains("hung up"), "{}", ours.stderr);
            assert_eq!(
                last_line(ours),
                last_line(sandbox.stock(&clone).fails()),
                "{version} {kind:?} {status}"
            );
        }
    }
}

#[test]
fn a_host_that_refuses_compression_gets_one_compressed_request_at_most() {
    for (status, version, flavor) in [(400, 2, Flavor::Http2), (415, 0, Flavor::Plain)] {
        let clone = format!("clone -n -c protocol.version={version} URL copy");
        let case = Case::new(flavor, "sha1", MANY_REFS, "", &clone);
        let mut cut = Some(Act::Cut(case.length / 2, End::Close));
        case.server.script(move |request| match request.kind() {
            _ if is_compressed(request) => Act::status(status, &[]),
            Kind::Fetch => cut.take().unwrap_or(Act::Pass),
            _ => Act::Pass,
        });
        case.run().succeeds().says("resuming").never_says("retry").traces("http/uncompressed:HTTP 4");
        case.assert_as_uncut();
        assert_eq!(case.server.seen().iter().filter(|request| is_compressed(request)).count(), 1);
        case.sandbox.ours_in_shell(&case.script).fails().says(&format!("HTTP {status}"));
    }
}

#[test]
fn a_request_that_is_refused_in_both_forms_fails_as_under_the_stock_helper() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.shell(&format!("cd srv/repo.git; {MANY_REFS}"));
    server.always(Kind::Fetch, Act::status(400, &[]));
    sandbox.ours(&format!("clone {url} work")).retries(3).fails().says("RPC failed; HTTP 400");
    assert_eq!(Vec::from_iter(server.seen_of(Kind::Fetch)[..2].iter().map(is_compressed)), [true, false]);
}
