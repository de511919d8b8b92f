//! A sign-in portal that answers in the server's place after a cut.

use crate::cut_case::Case;
use crate::support::faults::fault;
use crate::support::pki::Certificate;
use crate::support::{Act, End, Flavor, Kind};
use crate::{LOGIN, served};

const WAITS: &str = "for the network to come back";

fn clone_over(flavor: Flavor) -> Case {
    Case::new(flavor, "sha1", ":", "", "clone -n URL copy")
}

/// Cuts the first pack, and answers the next `times` requests as the fault `name`. The server wants a login.
fn cut_and_answer(case: &Case, name: &'static str, mut times: usize) {
    let mut cut = Some(Act::Cut(case.length / 2, End::Close));
    case.server.script(move |request| match request.kind() {
        _ if cut.is_none() && times > 0 => {
            times -= 1;
            fault(name, request, 0)
        }
        _ if request.header("authorization").is_none() => fault("401", request, 0),
        Kind::Fetch => cut.take().unwrap_or(Act::Pass),
        _ => Act::Pass,
    });
}

#[test]
fn a_portals_reply_is_waited_out_and_never_followed() {
    let case = clone_over(Flavor::Plain);
    case.sandbox.credential_helper(LOGIN);
    for (name, follows) in [("302", "initial"), ("307", "true"), ("511", "initial"), ("page", "initial")] {
        cut_and_answer(&case, name, 3);
        let run = case.run().config("http.followRedirects", follows);
        run.succeeds().says(WAITS).never_says("retry").never_says("start over");
        case.assert_as_uncut();
        let seen = case.server.seen();
        assert!(seen.iter().all(|request| !request.target.contains("portal")));
        let knocks = seen.iter().skip_while(|request| request.kind() != Kind::Fetch);
        let logins = knocks
            .filter(|request| request.kind() == Kind::Discovery)
            .map(|knock| knock.header("authorization"));
        assert_eq!(Vec::from_iter(logins), [None; 3]);
    }
    assert!(!case.sandbox.read("credential.log").contains("[erase]"));

    cut_and_answer(&case, "302", usize::MAX);
    let run = case.run().config("http.maxRetryTime", 1);
    run.fails().says("in the server's place (HTTP 302)").says("sign in").says("will carry on");
    assert_eq!(case.parts().len(), 1);
}

#[test]
fn another_certificate_is_waited_out_after_a_cut_and_final_at_first_contact() {
    let case = clone_over(Flavor::Http2);
    let other_host =
        Certificate { extensions: "subjectAltName=DNS:portal.test", ..Certificate::server("portal") };
    // At first contact, this one would be left to the stock helper.
    let weak = Certificate { key: "rsa:1024", ..Certificate::authority("weak", "ca") };
    weak.make(&case.sandbox);
    let unchecked = Certificate { issuer: "weak", ..Certificate::server("unchecked") };
    for (certificate, persist) in [(other_host, 0), (other_host, 60), (unchecked, 0)] {
        certificate.make(&case.sandbox);
        let intercept = case.server.impostor(&case.sandbox, certificate.name);
        let mut cut = Some(Act::Cut(case.length / 2, End::Close));
        case.server.script(move |request| match cut.take_if(|_| request.kind() == Kind::Fetch) {
            Some(cut) => {
                intercept(3);
                cut
            }
            None => Act::Pass,
        });
        let outcome = case.run().config("http.persist", persist).may_hand_over().succeeds();
        case.sandbox.signal_keepers(rustix::process::Signal::KILL);
        assert_eq!(outcome.says(WAITS).never_says("retry").hand_overs(), 0);
        case.sandbox.shell("rm -rf tmp/*");
        case.assert_as_uncut();
    }
    case.server.impostor(&case.sandbox, "portal")(1);
    case.run().fails().says("no alternative certificate subject name").never_says("waiting");
}

#[test]
fn without_a_cut_a_redirect_or_a_web_page_is_the_servers_own() {
    let (sandbox, server, url) = served(Flavor::Plain);
    for (kind, name, words) in [
        (Kind::Fetch, "302", "http.followRedirects"),
        (Kind::Fetch, "page", "a web page"),
        (Kind::Discovery, "511", "511"),
    ] {
        server
            .script(move |request| if request.kind() == kind { fault(name, request, 0) } else { Act::Pass });
        sandbox.ours(&format!("clone {url} work")).retries(3).fails().says(words).never_says("waiting");
    }
}
