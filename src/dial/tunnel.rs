//! A tunnel through an HTTP proxy, with as many rounds of authentication as it needs.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use http::{HeaderValue, Request, header};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;

use super::network::{Network, Stream};
use super::proxy_session::ProxySession;
use crate::auth::Challenges;
use crate::base::error::Context;
use crate::base::limits::{AUTH_ROUNDS, HEADER_COUNT};
use crate::base::url::Endpoint;
use crate::fault::explain::Phase;
use crate::fault::wait;
use crate::fault::{Fault, HttpResult, Reply};
use crate::tls;
use crate::trace::curl::{self, Direction};

/// How long to read a refusal's body for the sake of keeping the connection.
const REUSE_TIMEOUT: Duration = Duration::from_secs(1);

/// A stream to `target`, once the proxy has accepted a CONNECT. A 407 may prompt, or run `git credential`.
pub async fn open(
    session: &ProxySession,
    network: &Network,
    target: &Endpoint,
) -> HttpResult<Box<dyn Stream>> {
    let lost = |error: hyper::Error| {
        tls::explain(&error, Phase::Connecting, &session.proxy.endpoint, session.tls.as_deref())
    };
    let target = target.to_string();
    let mut kept: Option<SendRequest<String>> = None;
    for _ in 0..=AUTH_ROUNDS.most {
        let is_reused = kept.is_some();
        let mut sender = match kept.take() {
            Some(sender) => sender,
            None => speak_http(session.connect(network).await?).await.map_err(lost)?,
        };
        let (authorization, round) = session.auth.answer("CONNECT", &target, None)?;
        let response = match sender.send_request(request(session, &target, authorization)?).await {
            Err(_) if is_reused => continue,
            response => response.map_err(lost)?,
        };
        let status = response.status();
        curl::head(
            Direction::Receive,
            &format!("HTTP/1.1 {status}"),
            &curl::header_lines(response.headers(), true),
        );
        if status.is_success() {
            session.auth.accepted(round);
            return Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(lost)?)));
        }

        let status = status.as_u16();
        // The proxy may have ended this connection with any last words while a password was typed.
        if is_reused && status != 407 {
            continue;
        }
        let mut refusal =
            Fault::new(Reply::Status(status), format!("CONNECT tunnel failed, response {status}"));
        refusal.retry_after = wait::requested(response.headers(), status);
        if status != 407 {
            // The proxy's 404 is not the repository's.
            if !refusal.is_transient() {
                let wait = refusal.retry_after;
                refusal = refusal.into_error().into();
                refusal.retry_after = wait;
            }
            let refusal = refusal.hint(format!("the proxy {} would not connect to {target}", session.proxy));
            return Err(session
                .advice_on_403()
                .filter(|_| status == 403)
                .into_iter()
                .fold(refusal, Fault::hint));
        }
        let challenges = Challenges::of(response.headers(), status);
        let readiness =
            tokio::time::timeout(REUSE_TIMEOUT, make_ready(&mut sender, response.into_body())).await;
        if let Ok(true) = readiness {
            kept = Some(sender);
        }
        session.auth.challenged(round, &challenges, None, refusal)?;
    }
    Err(AUTH_ROUNDS.exceeded().into())
}

async fn speak_http(stream: Box<dyn Stream>) -> hyper::Result<SendRequest<String>> {
    let (sender, connection) = Builder::new()
        .title_case_headers(true)
        .max_headers(HEADER_COUNT.most as usize)
        .allow_obsolete_multiline_headers_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .handshake(TokioIo::new(stream))
        .await?;
    tokio::spawn(connection.with_upgrades());
    Ok(sender)
}

/// Holds nothing of the origin's but its name.
fn request(
    session: &ProxySession,
    target: &str,
    authorization: Option<HeaderValue>,
) -> HttpResult<Request<String>> {
    let mut request = Request::connect(target)
        .header(header::HOST, target)
        .header(header::USER_AGENT, &session.user_agent)
        .header("proxy-connection", "Keep-Alive")
        .body(String::new())
        .context("cannot build the request to the proxy")?;
    if let Some(value) = authorization {
        request.headers_mut().insert(header::PROXY_AUTHORIZATION, value);
    }
    curl::request_head("CONNECT", target, "HTTP/1.1", &curl::header_lines(request.headers(), true));
    Ok(request)
}

async fn make_ready(sender: &mut SendRequest<String>, mut body: Incoming) -> bool {
    while let Some(Ok(_)) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {}
    sender.ready().await.is_ok()
}
