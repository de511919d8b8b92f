//! Every passing fault, at every kind of request, over both HTTP versions.

use rustix::process::Signal;

use crate::support::daemons::free_port;
use crate::support::{Act, End, Flavor, Kind, Sandbox, Server, wait_for};
use crate::{cloned, converse, lists_refs, served};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    Discovery,
    LsRefs,
    FetchV0,
    FetchV2,
    SmallPush,
    LargePush,
    Dumb,
    Get,
}

fn faults(flavor: Flavor) -> Vec<(String, Act)> {
    let mut ends = vec![End::Close, End::Reset, End::Stall];
    if flavor == Flavor::Http2 {
        ends.extend([End::StreamReset, End::GoAway]);
    }
    let statuses =
        [408, 429, 500, 502, 503, 504, 520, 524].map(|status| (status.to_string(), Act::status(status, &[])));
    let forbidden_for_now = ("403".to_owned(), Act::status(403, &[("retry-after", "0")]));
    let breaks = ends.into_iter().flat_map(|end| {
        [(format!("{end:?}"), Act::Break(end)), (format!("{end:?} in the body"), Act::Cut(3, end))]
    });
    statuses.into_iter().chain([forbidden_for_now]).chain(breaks).collect()
}

impl Work {
    fn kind(self) -> Kind {
        match self {
            Self::Discovery => Kind::Discovery,
            Self::LsRefs => Kind::LsRefs,
            Self::FetchV0 | Self::FetchV2 => Kind::Fetch,
            Self::SmallPush | Self::LargePush => Kind::Push,
            Self::Dumb | Self::Get => Kind::File,
        }
    }

    fn prepare<'a>(self, sandbox: &'a Sandbox, server: &Server) -> crate::support::Run<'a> {
        sandbox.remove("result");
        sandbox.git("-C srv/repo.git update-server-info");
        match self {
            Self::Discovery | Self::LsRefs | Self::FetchV2 => {
                sandbox.ours(&format!("clone {} result", server.url("repo.git")))
            }
            Self::FetchV0 => {
                sandbox.ours(&format!("-c protocol.version=0 clone {} result", server.url("repo.git")))
            }
            Self::Dumb => sandbox.ours(&format!("clone {} result", server.url("dumb/repo.git"))),
            Self::Get => converse(
                sandbox,
                &server.url(""),
                &format!("get {} result\n\n", server.url("dumb/repo.git/config")),
            ),
            Self::SmallPush | Self::LargePush => {
                sandbox.commit("work", if self == Self::SmallPush { 10 } else { 1_200_000 });
                sandbox.ours("-C work -c pack.compression=0 push")
            }
        }
    }

    fn check(self, sandbox: &Sandbox) {
        match self {
            Self::Get => assert_eq!(sandbox.read("result"), sandbox.read("srv/repo.git/config")),
            Self::SmallPush | Self::LargePush => {
                assert_eq!(sandbox.tip("srv/repo.git", "main"), sandbox.tip("work", "main"))
            }
            _ => {
                assert_eq!(sandbox.tip("result", "main"), sandbox.tip("srv/repo.git", "main"));
                sandbox.assert_clean("result");
            }
        }
    }

    fn survives_every_fault(self, flavor: Flavor) {
        let (sandbox, server, _) = cloned(flavor);
        for (name, act) in faults(flavor) {
            println!("{name}");
            let mut run = self.prepare(&sandbox, &server).retries(3);
            if self.kind() == Kind::Push {
                // With no time to watch the refs, a push gets one look.
                run = run.config("http.maxRetryTime", 0);
            }
            if name.starts_with("Stall") {
                run = run.config("http.lowSpeedLimit", 1).config("http.lowSpeedTime", 1);
            }
            // A closed idle connection gets one more try for free, so it takes two to spend a retry.
            let times = if matches!(act, Act::Break(End::Close | End::Reset | End::GoAway)) { 2 } else { 1 };
            let (kind, mut left, mut target) = (self.kind(), times, None);
            server.script(move |request| {
                let is_due = request.kind() == kind && !request.target.ends_with("HEAD") && left > 0;
                if !is_due || *target.get_or_insert(request.target.clone()) != request.target {
                    return Act::Pass;
                }
                left -= 1;
                if matches!(act, Act::Break(End::GoAway)) && !request.is_http2 {
                    Act::Break(End::Close)
                } else {
                    act.clone()
                }
            });
            run.succeeds().says("seconds before retry 1 of 3").traces("http/retry-cause:");
            self.check(&sandbox);
        }
    }

    /// HTTP/2 reads on by itself, so a reply that woke up would fill its whole window in memory.
    fn hangs_up_on_a_stalled_reply_before_waiting(self) {
        let (sandbox, server, _) = cloned(Flavor::Http2);
        server.always(self.kind(), Act::Cut(3, End::Stall));
        let settings =
            [("lowSpeedLimit", 1), ("lowSpeedTime", 2), ("retryAfter", 9999), ("maxRetryTime", 9999)];
        let run = (settings.into_iter())
            .fold(self.prepare(&sandbox, &server).retries(1), |run, (key, value)| {
                run.config(&format!("http.{key}"), value)
            })
            .start();
        wait_for("the wait", || run.stderr().contains("waiting"));
        let connections = format!("ss -Htn state established dst 127.0.0.1:{}", server.port);
        wait_for("the helper to hang up", || sandbox.shell(&connections).is_empty());
        run.signal_all(Signal::INT);
        assert_eq!(run.finish().code, None);
    }
}

macro_rules! matrix {
    ($($name:ident: $work:ident,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn survives_every_fault_over_http1() {
                Work::$work.survives_every_fault(Flavor::Http1);
            }

            #[test]
            fn survives_every_fault_over_http2() {
                Work::$work.survives_every_fault(Flavor::Http2);
            }

            #[test]
            fn hangs_up_on_a_stalled_reply_before_waiting() {
                Work::$work.hangs_up_on_a_stalled_reply_before_waiting();
            }
        }
    )*};
}

matrix! {
    discovery: Discovery,
    ls_refs: LsRefs,
    fetch_v0: FetchV0,
    fetch_v2: FetchV2,
    small_push: SmallPush,
    large_push: LargePush,
    dumb: Dumb,
    get: Get,
}

/// The server goes away just as the request is due, and is back once the helper has been refused.
#[test]
fn a_refused_connection_is_retried_at_every_kind_of_request() {
    use Work::*;
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, _, _) = cloned(flavor);
        let address = format!("127.0.0.1:{}", free_port());
        for work in [Discovery, LsRefs, FetchV0, FetchV2, SmallPush, LargePush, Dumb, Get] {
            let server = Server::start_at(&sandbox, flavor, &address);
            sandbox.git(&format!("-C work remote set-url origin {}", server.url("repo.git")));
            server.always(work.kind(), Act::Break(End::Stall));
            let run = work
                .prepare(&sandbox, &server)
                .config("http.maxRetries", 20)
                .config("http.maxRetryTime", 1)
                .start();
            wait_for("the request", || !server.seen_of(work.kind()).is_empty());
            drop(server);
            wait_for("a refusal", || run.stderr().contains("Connection refused, waiting"));
            let _server = Server::start_at(&sandbox, flavor, &address);
            assert_eq!(run.finish().code, Some(0), "{work:?}");
            work.check(&sandbox);
        }
    }
}

/// In a network of its own with only loopback, where the name server cannot answer.
#[test]
fn a_temporary_dns_failure_is_retried() {
    let sandbox = Sandbox::new();
    let script = "unshare -rn git ls-remote https://git.example.test/repo.git";
    sandbox
        .ours_in_shell(script)
        .retries(2)
        .fails()
        .says("Could not resolve host: git.example.test, waiting 0 seconds before retry 2 of 2");
}

#[test]
fn other_statuses_and_certificate_errors_are_not_retried() {
    let (sandbox, server, url) = served(Flavor::Http1);
    for status in [400, 403, 404, 409, 422, 501, 526] {
        // A 403 that names a wait is a rate limit.
        let header = if status == 403 { "x-ratelimit-reset" } else { "retry-after" };
        server.always(Kind::Discovery, Act::status(status, &[(header, "0")]));
        sandbox.ours(&format!("ls-remote {url}")).retries(3).fails().never_says("retry");
        assert_eq!(server.seen().len(), 1);
    }
    sandbox.git("config --global --unset http.sslCAInfo");
    sandbox
        .ours(&format!("ls-remote {url}"))
        .retries(3)
        .fails()
        .says("unable to get local issuer certificate")
        .never_says("retry");
}

#[test]
fn an_http2_fault_moves_to_http1_unless_the_version_is_set() {
    let (sandbox, server, url) = served(Flavor::Http2);
    for is_set in [false, true] {
        server.fault(Kind::LsRefs, 1, Act::Break(End::StreamReset));
        let run = sandbox.ours(&format!("ls-remote {url}")).retries(1);
        lists_refs(if is_set { run.config("http.version", "HTTP/2") } else { run }.finish());
        assert_eq!(
            server.seen().iter().map(|request| request.is_http2).collect::<Vec<_>>(),
            [true, true, is_set]
        );
    }
}

#[test]
fn a_ref_list_cut_between_packets_reaches_git_once() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let expected = sandbox.git("ls-remote srv/repo.git");
    for (version, kind) in [(0, Kind::Discovery), (2, Kind::LsRefs)] {
        server.fault(kind, 2, Act::rewrite(|_, body| body[..body.len() - 4].to_vec()));
        let outcome = sandbox
            .ours(&format!("ls-remote {url}"))
            .config("protocol.version", version)
            .retries(2)
            .succeeds();
        assert_eq!(outcome.stdout.trim_end(), expected);
    }
}

#[test]
fn a_server_that_requires_http1_gets_it_for_free_even_if_the_version_is_set() {
    let (sandbox, server, _) = cloned(Flavor::Http2);
    for kind in [Kind::Discovery, Kind::Push] {
        let commit = sandbox.commit("work", 10);
        let reset = Act::Break(End::Code(h2::Reason::HTTP_1_1_REQUIRED));
        server.script(
            move |request| if request.is_http2 && request.kind() == kind { reset.clone() } else { Act::Pass },
        );
        sandbox.ours("-C work push").config("http.version", "HTTP/2").succeeds().never_says("warning");
        assert_eq!((server.seen().len(), sandbox.tip("srv/repo.git", "main")), (3, commit));
    }
}

#[test]
fn an_unprocessed_request_is_sent_again_for_free_up_to_a_bound() {
    let (sandbox, server, url) = served(Flavor::Http2);
    let refused = Act::Break(End::Code(h2::Reason::REFUSED_STREAM));
    server.fault(Kind::LsRefs, 5, refused.clone());
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
    server.always(Kind::LsRefs, refused);
    sandbox.ours(&format!("ls-remote {url}")).fails().says("REFUSED_STREAM");
    assert_eq!(server.seen_of(Kind::LsRefs).len(), 6);

    // Each connection is dead by its second request, and each redirect needs another.
    let (sandbox, server, url) = served(Flavor::Plain);
    let (mut used, mut redirects) = (std::collections::HashSet::new(), 0..3);
    server.script(move |request| match redirects.is_empty() {
        _ if !used.insert(request.connection) => Act::Break(End::Close),
        false => redirects.next().map(|_| Act::status(302, &[("location", &request.target)])).unwrap(),
        true => Act::Pass,
    });
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
}
