//! Hosts that turn a fetch away for its form, by mistake, or for lack of a login.

use crate::served;
use crate::support::{Act, Flavor, Kind, Outcome};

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
