//! The one `send()`: a request's tries, redirects and rounds of authentication.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio::time::Instant;

use super::connections::Connections;
use super::cookies::CookieJar;
use super::headers::{self, Hop};
use super::logins::Logins;
use super::redirect;
use super::request::{Purpose, Request};
use super::response::Response;
use super::watchdog::{Timeouts, Watchdog};
use crate::auth::{Authenticator, Challenges, Round};
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::limits::{AUTH_ROUNDS, REDIRECTS};
use crate::base::url::{Origin, Url, UserInfo};
use crate::dial::ProxySession;
use crate::fault::policy::{self, Absence, Situation, Step};
use crate::fault::{Attempts, BodySent, Connection, Fault, Http2, HttpResult};
use crate::git::credential::Prompt;
use crate::persist::digest;
use crate::settings::network::HttpVersion;
use crate::settings::protocols::NamedBy;
use crate::settings::{RetryOn, Settings};
use crate::trace::curl;

/// A connection that ends later than this after a push was not stale: the server was at work.
const STALE_SHOWS_WITHIN: Duration = Duration::from_secs(1);

/// All HTTP of one run. Its requests share connections, logins, cookies and any cool-down.
pub struct Client {
    pub settings: Rc<Settings>,
    pub connections: Connections,
    pub logins: Logins,
    /// The origin that the user named.
    home: Origin,
    last_origin: RefCell<Origin>,
    /// All requests wait for this, so that parallel ones share a cool-down.
    not_before: Cell<Option<Instant>>,
    has_warned_of_downgrade: Cell<bool>,
    /// Whether the command lasts longer than the stock helper's would, and so may outlive its login.
    is_prolonged: Cell<bool>,
    cookies: Option<RefCell<CookieJar>>,
}

/// A reply, with the credentials that were sent to get it.
struct Answered {
    response: Response,
    server: (Rc<Authenticator>, Round),
    proxy: Option<(Arc<ProxySession>, Round)>,
}

impl Client {
    /// `url` is the one that the user named, and `login` came in it. This reads the cookie file, but connects to
    /// nothing.
    pub fn new(settings: Settings, url: &Url, login: Option<UserInfo>, prompt: Prompt) -> Result<Self> {
        let (settings, home) = (Rc::new(settings), url.origin());
        // A proxy that cannot be parsed is reported before anything else.
        settings.proxy.choose(&home, &home)?;
        if !home.is_https && settings.network.version == Some(HttpVersion::Two) {
            curl::info("HTTP/2 needs https, so http.version=HTTP/2 falls back to HTTP/1.1");
        }
        let logins = Logins::new(settings.clone(), home.clone(), prompt);
        logins.offer(url, login);
        let jar = settings.cookies.as_ref().map(|cookies| CookieJar::open(cookies, &home.endpoint.host));
        Ok(Self {
            connections: Connections::new(settings.clone(), home.clone(), prompt),
            logins,
            settings,
            last_origin: RefCell::new(home.clone()),
            home,
            not_before: Cell::default(),
            has_warned_of_downgrade: Cell::default(),
            is_prolonged: Cell::default(),
            cookies: jar.map(RefCell::new),
        })
    }

    /// Sends `request` until a 2xx reply begins or no try is left.
    ///
    /// It may run credential helpers, prompt, and wait between tries with a warning.
    /// A write that is in doubt comes back at once: only its sender can find out what happened.
    pub async fn send(&self, request: &Request, attempts: &mut Attempts) -> HttpResult<Response> {
        self.settings.protocols.check(&request.url, NamedBy::Git)?;
        loop {
            match Box::pin(self.follow(request, attempts)).await {
                Ok(response) => return Ok(response),
                Err(fault) => self.act_on(fault, attempts, request.purpose != Purpose::Write).await?,
            }
        }
    }

    /// Like [`Self::send`] for an idempotent request, but hands back any fault that would cost a retry.
    pub async fn send_without_backoff(
        &self,
        request: &Request,
        attempts: &mut Attempts,
    ) -> HttpResult<Response> {
        self.settings.protocols.check(&request.url, NamedBy::Git)?;
        loop {
            match Box::pin(self.follow(request, attempts)).await {
                Err(fault) if self.next_step(&fault, attempts, true) == Step::Resend => {
                    self.recover(attempts, fault).await?
                }
                outcome => return outcome,
            }
        }
    }

    /// Waits until a request that is safe to repeat may be tried again, or hands `fault` back as
    /// final. Layers that find a fault in a body come here, so that there is one budget.
    pub async fn recover(&self, attempts: &mut Attempts, fault: Fault) -> HttpResult<()> {
        self.act_on(fault, attempts, true).await
    }

    /// The same for a write, whose fault is also handed back if the write may have been processed.
    pub async fn recover_write(&self, attempts: &mut Attempts, fault: Fault) -> HttpResult<()> {
        self.act_on(fault, attempts, false).await
    }

    /// Goes on at once after a fault that came with real progress, which restores the budget.
    pub fn carry_on(&self, attempts: &mut Attempts, fault: &Fault) {
        self.distrust_connections(fault);
        self.note_prolonged();
        attempts.note_progress();
    }

    /// From now on, a 403 to a login that has worked makes us ask the credential helpers for a newer one.
    pub fn note_prolonged(&self) {
        self.is_prolonged.set(true);
    }

    fn next_step(&self, fault: &Fault, attempts: &Attempts, is_idempotent: bool) -> Step {
        let situation = Situation {
            is_idempotent,
            free_tries: attempts.free_tries(),
            may_leave_http2: self.settings.network.version.is_none(),
        };
        fault.next_step(situation)
    }

    async fn act_on(&self, fault: Fault, attempts: &mut Attempts, is_idempotent: bool) -> HttpResult<()> {
        let step = self.next_step(&fault, attempts, is_idempotent);
        if matches!(step, Step::Stop | Step::LookFirst(_)) {
            return Err(fault);
        }
        attempts.note_fault(&fault);
        self.distrust_connections(&fault);
        if step == Step::Resend {
            attempts.use_free_try();
            curl::info(format_args!("{fault}; sending the request again"));
            return Ok(());
        }
        if fault.is(Http2::Refused) && self.settings.network.version.is_none() {
            self.connections.leave_http2();
        }
        let is_rate_limit = fault.is_rate_limit();
        let wait = attempts.spend(&self.settings.retry, fault)?;
        let until = Instant::now() + wait;
        self.note_prolonged();
        if let Some(keeper) = self.connections.keeper().filter(|_| is_rate_limit) {
            let origin = self.last_origin.borrow().clone();
            keeper.hold_back(origin, wait).await;
        }
        self.not_before.set(self.not_before.get().max(Some(until)));
        self.cool_down().await;
        Ok(())
    }

    async fn cool_down(&self) {
        while let Some(until) = self.not_before.get()
            && until > Instant::now()
        {
            tokio::time::sleep_until(until).await;
        }
    }

    /// Lets go of the connections, or the HTTP version, that `fault` speaks against.
    pub fn distrust_connections(&self, fault: &Fault) {
        if fault.taints_connections() {
            self.connections.hang_up();
        }
        if fault.speaks_against_http2(self.settings.network.version.is_none()) {
            self.connections.leave_http2();
        }
    }

    /// One try, through its redirects and rounds of authentication.
    async fn follow(&self, request: &Request, attempts: &Attempts) -> HttpResult<Response> {
        let mut url = request.url.clone();
        self.follow_from(&mut url, request, attempts).await.map_err(|fault| {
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
        // A credential that got us a redirect is proven only once the redirect leads somewhere.
        let mut passed: Vec<(Rc<Authenticator>, Round)> = Vec::new();
        loop {
            self.cool_down().await;
            let base = request.base_at(url).unwrap_or_else(|| url.clone());
            let Answered { response, server, proxy } =
                match self.exchange(request, url, &base, attempts).await {
                    Ok(exchange) => exchange,
                    Err(fault) => return Err(after_sending(request, fault).await),
                };
            let status = response.status;
            if let Some((session, round)) = &proxy
                && status != 407
            {
                session.auth.accepted(*round);
            }
            if (200..300).contains(&status) {
                for (authenticator, round) in passed.into_iter().chain([server]) {
                    authenticator.accepted(round);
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
                401 => {
                    auth_rounds += 1;
                    AUTH_ROUNDS.check(auth_rounds)?;
                    let (authenticator, round) = server;
                    authenticator.challenged(round, &challenges, Some(&base), refusal)?;
                }
                407 if let Some((session, round)) = proxy => {
                    auth_rounds += 1;
                    AUTH_ROUNDS.check(auth_rounds)?;
                    session.auth.challenged(round, &challenges, None, refusal)?;
                }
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
                    self.logins.offer(&target, login);
                    passed.push(server);
                    *url = target;
                }
            }
        }
    }

    async fn exchange(
        &self,
        request: &Request,
        url: &Url,
        base: &Url,
        attempts: &Attempts,
    ) -> HttpResult<Answered> {
        if let Some(upload) = request.upload() {
            upload.begin_attempt().await?;
        }
        let origin = url.origin();
        let is_downgraded = self.logins.is_downgrade(&origin);
        if is_downgraded && !self.has_warned_of_downgrade.replace(true) {
            console::warning(format_args!("leaving https for {base}; no credentials or cookies go there"));
        }
        let is_own_origin = origin == self.home;
        let guards_early_reply = request.purpose == Purpose::Write && attempts.free_tries() > 0;
        self.last_origin.replace(origin.clone());
        let channel = self.connections.to(origin, guards_early_reply)?;

        let method = request.method();
        let server = self.logins.at(url);
        let (authorization, server_round) =
            server.answer(method.as_str(), url.path_and_query(), Some(base))?;
        let mut proxy_authorization = None;
        let mut proxy = None;
        if let Some(session) = channel.pool.forwarding_proxy() {
            let (answer, round) =
                session.auth.answer(method.as_str(), channel.pool.request_target(url), None)?;
            proxy_authorization = answer;
            proxy = Some((session.clone(), round));
        }
        let jar = if is_downgraded { None } else { self.cookies.as_ref() };
        let cookie = jar.and_then(|jar| jar.borrow().header_for(url));
        let hop = Hop { is_own_origin, authorization, proxy_authorization, cookie };
        let headers = headers::assemble(&self.settings, request, hop)?;

        let Settings { network, retry, .. } = &*self.settings;
        let timeouts = Timeouts::choose(network.low_speed, retry.is_on(), request.purpose, attempts.stalls());
        let mut watchdog = Watchdog::new(timeouts, request.upload().cloned());
        let (head, body) = channel.exchange(request, url, headers, &mut watchdog).await?;
        let response = Response::new(head, body, url.clone(), watchdog);
        if let Some(jar) = jar {
            jar.borrow_mut().accept(url, &response.headers);
        }
        Ok(Answered { response, server: (server, server_round), proxy })
    }

    /// The name under which the keeper files what is learnt of `url`, by a command that is like this one.
    /// `None` if `url` is not reached through the keeper. It may load the TLS setup, and so prompt.
    pub fn note_key(&self, url: &Url) -> Result<Option<String>> {
        let channel = self.connections.to(url.origin(), false)?;
        let Settings { extra_headers, user_agent, cookies, .. } = &*self.settings;
        let headers: Vec<_> = extra_headers
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_ref().map(HeaderValue::as_bytes)))
            .collect();
        let cookies = cookies.as_ref().map(|cookies| &cookies.file);
        let key =
            |route: &String| digest(&(route, url.as_written(), headers, user_agent.as_bytes(), cookies)).ok();
        Ok(channel.shared.as_ref().map(|shared| &shared.key).and_then(key))
    }

    /// Does nothing without `http.saveCookies`. It blocks while another run is saving.
    pub fn save_cookies(&self) -> Result<()> {
        match &self.cookies {
            Some(jar) => jar.borrow().save(),
            None => Ok(()),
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
