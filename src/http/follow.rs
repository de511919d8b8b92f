//! One try of a request, through its redirects and rounds of authentication.

use std::rc::Rc;
use std::time::Duration;

use super::client::Client;
use super::exchange::Answered;
use super::redirect;
use super::request::{Purpose, Request};
use super::response::Response;
use crate::auth::{Authenticator, Challenges, Round};
use crate::base::error::Error;
use crate::base::limits::{AUTH_ROUNDS, REDIRECTS};
use crate::base::secret;
use crate::base::url::Url;
use crate::fault::policy::{self, Absence};
use crate::fault::{Attempts, BodySent, Connection, Fault, HttpResult, Reply};
use crate::settings::RetryOn;
use crate::settings::protocols::NamedBy;
use crate::trace::{curl, trace2};

/// A connection that ends later than this after a push was not stale: the server was at work.
const STALE_SHOWS_WITHIN: Duration = Duration::from_secs(1);

impl Client {
    /// Returns once a 2xx reply begins. It spends no retry.
    pub(super) async fn follow(&self, request: &Request, attempts: &Attempts) -> HttpResult<Response> {
        let Some(plain) = request.uncompressed() else {
            return Box::pin(self.follow_as_it_is(request, attempts)).await;
        };
        if !self.may_compress() {
            return Box::pin(self.follow_as_it_is(&plain, attempts)).await;
        }
        match Box::pin(self.follow_as_it_is(request, attempts)).await {
            Err(fault) if fault.may_want_plain_body() => {
                curl::info(format_args!("{fault}; sending the request again without compression"));
                trace2::data("http/uncompressed", fault.summary());
                let outcome = Box::pin(self.follow_as_it_is(&plain, attempts)).await;
                // If it is refused in both forms, its size may be why, and compression helps with that.
                self.may_compress.set(outcome.as_ref().is_err_and(Fault::is_refusal));
                outcome
            }
            outcome => outcome,
        }
    }

    async fn follow_as_it_is(&self, request: &Request, attempts: &Attempts) -> HttpResult<Response> {
        let moved = self.moved.borrow().clone().filter(|(asked, _)| *asked == request.url);
        let mut url = moved.map_or_else(|| request.url.clone(), |(_, reached)| reached);
        self.follow_from(&mut url, request, attempts).await.map_err(|fault| {
            let fault = self.advise(fault, &url.origin());
            // Anyone on the way can speak for a cleartext hop, and the stock helper would log in there.
            if self.logins.is_downgrade(&url.origin()) { fault.map(Error::past_hand_over) } else { fault }
        })
    }

    async fn follow_from(
        &self,
        url: &mut Url,
        request: &Request,
        attempts: &Attempts,
    ) -> HttpResult<Response> {
        let mut auth_rounds = 0;
        // Busy hosts challenge the odd request for a public repository. One that means it says so again.
        let mut may_doubt_challenge = self.settings.retry.is_on() && request.purpose == Purpose::Query;
        // A credential that got us a redirect is proven only once the redirect leads somewhere.
        let mut passed: Vec<(Rc<Authenticator>, Round)> = Vec::new();
        loop {
            self.waiting.cool_down().await;
            let base = request.base_at(url).unwrap_or_else(|| url.clone());
            let Answered { response, server, proxy } =
                match self.exchange(request, url, &base, attempts).await {
                    Ok(exchange) => exchange,
                    Err(fault) => return Err(after_sending(request, fault).await),
                };
            let status = response.status;
            // What was taken for the host is one, unless a proxy may be speaking for it.
            if status == 401 && proxy.is_none() && url.origin() == self.home {
                secret::reveal();
            }
            if let Some((session, round)) = &proxy
                && (status < 400 || status == 401)
            {
                session.auth.accepted(*round);
            }
            if response.is_success() {
                self.has_skipped_discovery.set(false);
                // The keeper may have made the tunnel, and it stores nothing.
                if let Ok(Some(session)) = self.connections.proxy_for(&url.origin()) {
                    session.auth.store_login_in_url();
                }
                for (authenticator, round) in passed.into_iter().chain([server]) {
                    if !request.withholds_login {
                        authenticator.accepted(round);
                    }
                }
                return Ok(response);
            }

            let location = response.header("location").map(<[u8]>::to_vec);
            let challenges = Challenges::of(&response.headers, status);
            let is_expected =
                request.purpose == Purpose::Search && policy::absence(status) >= Absence::Likely;
            let retry_on = if is_expected { &RetryOn::default() } else { &self.settings.retry_on };
            let refusal = after_sending(request, response.into_status_error(retry_on).await).await;
            match status {
                _ if request.purpose == Purpose::Knock && status != 407 => return Err(refusal),
                _ if status != 407 && self.leaves_shortcut(&refusal, &server) => {
                    return Err(Fault::with_cause(Reply::NotAsRemembered, refusal.into_error()));
                }
                _ if !is_expected
                    && refusal.may_be_about_login()
                    && server.0.withdraw(server.1, status == 401) =>
                {
                    curl::info(format_args!("{refusal}; going on without the stored login"));
                }
                401 if may_doubt_challenge && server.0.is_anonymous() => {
                    may_doubt_challenge = false;
                    curl::info("the discovery needed no login; sending the request again without one");
                }
                401 => {
                    auth_rounds += 1;
                    AUTH_ROUNDS.check(auth_rounds)?;
                    let (authenticator, round) = server;
                    self.challenger.replace(Some(base.clone()));
                    if request.purpose == Purpose::Initial && url.origin() == request.url.origin() {
                        self.moved.replace(Some((request.url.clone(), url.clone())));
                    }
                    authenticator.challenged(round, &challenges, Some(&base), refusal)?;
                }
                400 | 403 | 404 if let Some(challenges) = server.0.challenges_behind_blank() => {
                    server.0.challenged(server.1, &challenges, Some(&base), refusal)?;
                }
                407 if let Some((session, round)) = proxy => {
                    auth_rounds += 1;
                    AUTH_ROUNDS.check(auth_rounds)?;
                    session.auth.challenged(round, &challenges, None, refusal)?;
                }
                _ if request.purpose != Purpose::Write && self.volunteers_login(&refusal, &base) => {}
                411 if request.upload().is_some_and(|upload| upload.stop_chunking()) => {}
                _ if self.settings.retry.is_on()
                    && refusal.may_want_length()
                    && request.upload().is_some_and(|upload| {
                        upload.check_repeatable().is_ok() && upload.stop_chunking()
                    }) =>
                {
                    // The server's own failure has its usual wait, and a push its look at the refs.
                    if refusal.is_server_failure() {
                        return Err(refusal);
                    }
                }
                403 if self.is_prolonged.get()
                    && !is_expected
                    && !refusal.is_transient()
                    && server.0.renew(server.1, &base)? => {}
                // Only a handshake of our own shows whether the certificate was asked for.
                403 if let Some(keeper) = self.connections.keeper()
                    && self.connections.tls_in_use().is_some_and(|tls| tls.has_certificate())
                    && !server.0.is_on_trial() =>
                {
                    keeper.leave("the server answered 403 to a client certificate");
                }
                // A 403 in answer to a new login is about the login.
                403 if let Some(tls) = self.connections.tls_in_use()
                    && !server.0.is_on_trial() =>
                {
                    return Err(tls.explain_403(refusal));
                }
                _ if !redirect::is_redirect(status) => return Err(refusal),
                _ if !redirect::is_allowed(self.settings.redirects, request.purpose) => {
                    return Err(
                        refusal.hint("this is a redirect, which http.followRedirects=true would follow")
                    );
                }
                _ => {
                    REDIRECTS.check(passed.len() as u64 + 1)?;
                    let (target, login) = redirect::target(&self.settings, url, location.as_deref())?;
                    if request.purpose == Purpose::Initial && request.base_at(&target) != Some(base) {
                        server.0.withdraw_for_move(server.1);
                    }
                    self.logins.offer(&target, login, NamedBy::Server);
                    passed.push(server);
                    *url = target;
                }
            }
        }
    }

    /// Whether the request that met `refusal` rested on what an earlier command had learnt. The stock helper would
    /// have begun with a discovery and no login, and only what it would meet then counts. A limit is waited out.
    fn leaves_shortcut(&self, refusal: &Fault, (authenticator, round): &(Rc<Authenticator>, Round)) -> bool {
        match refusal.is_rate_limit() {
            true => !self.settings.retry.is_on() && authenticator.stop_anticipating(*round),
            false => authenticator.stop_anticipating(*round) || self.has_skipped_discovery.get(),
        }
    }
}

/// Stops what is left of a failed request's body, and notes how far it got.
async fn after_sending(request: &Request, mut fault: Fault) -> Fault {
    let Some(upload) = request.upload() else {
        return fault;
    };
    let body_sent = upload.stop().await;
    if let Some(source_error) = upload.source_error() {
        fault = source_error.into();
    }
    // Only a kept connection that is dead at once gets the benefit of the doubt.
    let is_late = upload.time_since_complete() > Some(STALE_SHOWS_WITHIN);
    if request.purpose == Purpose::Write && body_sent == BodySent::Whole {
        fault.may_have_arrived |= is_late || !fault.is(Connection::Stale);
    }
    fault.body_sent = body_sent;
    fault
}
