//! `doctor`: tries a connection step by step, with the helper's own code, up to the first failure.
//!
//! It never prompts or retries, and it stores and erases no credential.

mod report;

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Duration;

use super::status::{HelperInUse, find_remote};
use crate::base::block_on;
use crate::base::error::{Error, Result};
use crate::base::url::Url;
use crate::dial::{Dialer, Stream};
use crate::dumb::RefList;
use crate::fault::{Attempts, Cause, Connection, Fault, HttpResult, Reply};
use crate::git::credential::Prompt;
use crate::git::object::hash_name;
use crate::http::Client;
use crate::settings::config::Config;
use crate::settings::{HandOver, Settings};
use crate::smart::{Discovery, Listing, Remote, Service};
use crate::tls::Hello;
use crate::tls::certificate::Certificate;
use report::{Check, Diagnosis};

const STEP_TIMEOUT: Duration = Duration::from_secs(30);

/// Prints the report on stdout. A failed step is not an `Err`: it sets the exit code. `None` examines `origin`.
pub fn examine(remote: Option<&OsString>, as_json: bool) -> Result<ExitCode> {
    let mut report = Diagnosis::new(as_json);
    block_on(async {
        // The failure is in the report.
        let _: Option<()> = run_steps(&mut report, remote).await;
        Ok(report.finish())
    })
}

async fn run_steps(report: &mut Diagnosis, remote: Option<&OsString>) -> Option<()> {
    let helper = report.check(Check::Helper, HelperInUse::find("https"))?;
    let advice = (!helper.is_ours).then(|| "to switch this helper on: git https enable".to_owned());
    report.pass_with(Check::Helper, &helper, advice.into_iter().collect());

    let opened = open_client(report, remote);
    let (client, url) = report.check(Check::Settings, opened)?;
    let given = client
        .settings
        .in_force
        .iter()
        .map(|given| format!("{} = {} ({})", given.name, given.value, given.source));
    let mut given: Vec<String> = given.collect();
    if report.hand_over == HandOver::Always {
        given.push(
            "git commands for this remote are handed over to git's own helper; the steps below try ours"
                .into(),
        );
    }
    report.pass_with(Check::Settings, &url, given);

    let stream = connect(report, &client, &url).await?;
    check_tls(report, &client, &url, stream).await?;
    let mut remote = Remote { client, url, verbosity: 0, shows_progress: false };
    let discovery = discover(report, &mut remote).await?;
    describe_repository(report, &remote, &discovery)
}

fn open_client(report: &mut Diagnosis, remote: Option<&OsString>) -> Result<(Client, Url)> {
    let config = Config::load()?;
    let (remote, written) = find_remote(remote, &config)?;
    let usage = "name an http or https URL, or a remote that has one";
    let written = written.ok_or_else(|| Error::new("there is no remote called origin here").hint(usage))?;
    report.hand_over = HandOver::for_url(&config, &written)?;
    let (url, login) = Url::parse_typed(&written).map_err(|error| error.hint(usage))?;
    let mut settings = Settings::resolve(&config, remote.as_encoded_bytes(), &written)?;
    settings.retry.max_retries = 0;
    settings.auth.renews = false;
    Ok((Client::new(settings, &url, login, Prompt::Never)?, url.with_trailing_slash()?))
}

/// A stream that reaches the server, or the proxy that will be handed whole requests.
async fn connect(report: &mut Diagnosis, client: &Client, url: &Url) -> Option<Box<dyn Stream>> {
    let origin = url.origin();
    let network = client.connections.network();
    let session = report.check(Check::Proxy, client.connections.proxy_for(&origin))?;
    report.pass(Check::Proxy, session.as_ref().map_or("none".into(), |session| session.proxy.to_string()));

    let advise = |error: Error| client.advise_on_route(error, &origin);
    let first_hop = session.as_ref().map_or(&origin.endpoint, |session| &session.proxy.endpoint);
    let mut direct = None;
    if session.as_ref().is_none_or(|session| session.proxy.socket.is_none()) {
        let addresses =
            report.check(Check::Dns, in_time(network.resolve(first_hop)).await.map_err(advise))?;
        let addresses: Vec<String> = addresses.iter().map(|address| address.ip().to_string()).collect();
        report.pass(Check::Dns, format_args!("host {} is {}", first_hop.host, addresses.join(", ")));
        let cure = "check the host and port, and whether a firewall here needs http.proxy";
        let connected = in_time(network.connect(first_hop)).await.map_err(|error| advise(error.hint(cure)));
        direct = Some(report.check(Check::Tcp, connected)?);
        report.pass(Check::Tcp, format_args!("connected to {first_hop}"));
    }
    match session.filter(|session| origin.is_https || !session.proxy.kind.speaks_http()) {
        None => direct,
        proxy => {
            drop(direct);
            let dialer = Dialer { network, target: origin.endpoint.clone(), proxy };
            let stream = report.check(Check::Tunnel, in_time(dialer.open()).await.map_err(advise))?;
            report.pass(Check::Tunnel, format_args!("the proxy connected to {}", dialer.target));
            Some(stream)
        }
    }
}

async fn check_tls(
    report: &mut Diagnosis,
    client: &Client,
    url: &Url,
    stream: Box<dyn Stream>,
) -> Option<()> {
    let origin = url.origin();
    if !origin.is_https {
        report.pass(Check::Tls, "none: the URL is http");
        return Some(());
    }
    let tls = report.check(Check::Tls, client.connections.tls())?;
    let proxy = report.check(Check::Proxy, client.connections.proxy_for(&origin))?;
    let dialer = Dialer { network: client.connections.network(), target: origin.endpoint, proxy };
    let stream =
        report.check(Check::Tls, in_time(tls.connect(stream, dialer.open(), &dialer.target, true)).await)?;
    let (_, session) = stream.get_ref();
    let chain = session.peer_certificates().into_iter().flatten().filter_map(|der| Certificate::parse(der));
    let chain = chain.map(|Certificate { x509, .. }| {
        format!("{}; issued by {}; until {}", x509.subject(), x509.issuer(), x509.validity().not_after)
    });
    let summary = [
        session.protocol_version().and_then(|version| version.as_str()),
        session.negotiated_cipher_suite().and_then(|suite| suite.suite().as_str()),
        session.negotiated_key_exchange_group().and_then(|group| group.name().as_str()),
        Some(if client.settings.tls.verify { "verified" } else { "NOT verified" }),
    ];
    let mut details: Vec<String> = chain.collect();
    if tls.first_hello(&dialer.target) == Hello::Small {
        details.push(
            "a ClientHello of more than one packet got no answer, so a middlebox probably drops it; \
             connecting without the post-quantum key share works, and takes one more try in each run"
                .into(),
        );
    }
    report.pass_with(Check::Tls, summary.into_iter().flatten().collect::<Vec<_>>().join(", "), details);
    Some(())
}

/// One request settles three steps, and its failure tells which of them it belongs to.
async fn discover(report: &mut Diagnosis, remote: &mut Remote) -> Option<Discovery> {
    let asked = remote.url.clone();
    let version = remote.client.settings.protocol_version;
    let mut attempts = Attempts::new();
    let outcome =
        tokio::time::timeout(STEP_TIMEOUT, remote.try_discover(Service::UploadPack, version, &mut attempts))
            .await;
    let outcome = outcome.unwrap_or_else(|_| Err(too_slow()));
    let failed_step = outcome.as_ref().err().map(|error| match error.cause() {
        Cause::Reply(Reply::Status(407)) => Check::Proxy,
        Cause::Reply(Reply::Unauthorized) | Cause::Reply(Reply::Status(403)) => Check::Auth,
        Cause::Reply(Reply::Status(404 | 410)) | Cause::Reply(Reply::Unexpected) => Check::Service,
        _ => Check::Http,
    });
    let offered = remote.client.logins.at(&remote.url).offered_schemes().join(", ");
    if !matches!(failed_step, Some(Check::Proxy | Check::Http)) {
        let moved = (remote.url != asked).then(|| format!("redirected to {}", remote.url));
        let version = outcome.as_ref().map_or("the server answered", |discovery| discovery.http_version);
        report.pass_with(Check::Http, version, moved.into_iter().collect());
    }
    if matches!(failed_step, None | Some(Check::Service)) {
        report.pass(
            Check::Auth,
            match (remote.client.logins.at(&remote.url).is_proven(), offered.is_empty()) {
                (false, true) => "not asked for".to_owned(),
                (true, true) => "a credential was sent unasked, and accepted".to_owned(),
                (_, false) => format!("the server offers {offered}, and took the credential"),
            },
        );
    }
    let step = failed_step.unwrap_or(Check::Service);
    let explain = |error| {
        let error = remote.access_failure(error, &attempts);
        let cure = "doctor never prompts, so sign in once with git ls-remote and a credential helper";
        match step {
            Check::Auth if !offered.is_empty() => error.hint(format!("the server offers {offered}; {cure}")),
            Check::Service => {
                error.hint("check the repository's path; some servers also hide one that you may not read")
            }
            Check::Auth => error.hint("check that this account or token may read the repository"),
            _ => error,
        }
    };
    report.check(step, outcome.map_err(explain))
}

fn describe_repository(report: &mut Diagnosis, remote: &Remote, discovery: &Discovery) -> Option<()> {
    let (service, protocol, hash, filters) = match &discovery.listing {
        Listing::Smart(server) => {
            ("smart", format!("v{}", server.version), server.hash, server.has_capability("filter"))
        }
        Listing::Dumb(list) => (
            "dumb",
            "none".to_owned(),
            report.check(Check::Service, RefList::new(&remote.url, list))?.hash,
            false,
        ),
    };
    report.pass(Check::Service, service);
    report.pass(Check::Protocol, protocol);
    report.pass(Check::ObjectFormat, hash_name(hash));
    report.pass(Check::Filter, if filters { "supported" } else { "not supported" });
    Some(())
}

async fn in_time<T>(step: impl Future<Output = HttpResult<T>>) -> Result<T> {
    tokio::time::timeout(STEP_TIMEOUT, step)
        .await
        .unwrap_or_else(|_| Err(too_slow()))
        .map_err(Fault::into_error)
}

fn too_slow() -> Fault {
    Fault::new(Connection::Stall, format!("no answer within {} seconds", STEP_TIMEOUT.as_secs()))
}
