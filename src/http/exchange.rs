//! One request to one URL, with the login and the cookies that belong there.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::client::Client;
use super::headers::{self, Hop};
use super::request::{Purpose, Request};
use super::response::Response;
use super::rival::Alarm;
use super::watchdog::{Timeouts, Watchdog};
use crate::auth::{Authenticator, Round};
use crate::base::url::Url;
use crate::base::{console, deadline};
use crate::dial::ProxySession;
use crate::fault::{Attempts, HttpResult};
use crate::persist::SharedRoute;
use crate::settings::Settings;
use crate::trace::{curl, trace2};

/// A reply, with the credentials that were sent to get it.
pub struct Answered {
    pub response: Response,
    pub server: (Rc<Authenticator>, Round),
    pub proxy: Option<(Arc<ProxySession>, Round)>,
}

impl Client {
    /// Returns once the reply's head has come, whatever the status. With retries on, a request that only reads and
    /// meets silence is also sent on a new connection.
    pub(super) async fn exchange(
        &self,
        request: &Request,
        url: &Url,
        base: &Url,
        attempts: &Attempts,
    ) -> HttpResult<Answered> {
        // Boxed, since these are large and there may be two.
        let send = async |request: &Request, alarm| {
            Box::pin(self.exchange_once(request, url, base, attempts, alarm)).await
        };
        if !self.settings.retry.is_on() || matches!(request.purpose, Purpose::Write | Purpose::Knock) {
            return send(request, None).await;
        }
        let hang_ups = Cell::new(self.connections.hang_ups());
        let rival = async || {
            curl::info("no reply yet; sending the request on a new connection too");
            // Parallel requests that fall silent together share the new connection.
            if self.connections.hang_ups() == hang_ups.get() {
                self.connections.hang_up();
            }
            hang_ups.set(self.connections.hang_ups());
            let answered = send(&request.duplicate().ok()?, None).await.ok()?;
            // A server that is at work on the first request may well be too busy for a second.
            (!answered.response.is_transient_failure()).then(|| {
                trace2::data("http/new-connection", "silent");
                Ok(answered)
            })
        };
        self.rivalry.race(async |alarm| send(request, Some(alarm)).await, rival).await
    }

    async fn exchange_once(
        &self,
        request: &Request,
        url: &Url,
        base: &Url,
        attempts: &Attempts,
        alarm: Option<Alarm>,
    ) -> HttpResult<Answered> {
        if let Some(upload) = request.upload() {
            upload.begin_attempt().await?;
        }
        // Only now, or a refused try's body would count as sent in this one.
        deadline::check()?;
        let origin = url.origin();
        let is_downgraded = self.logins.is_downgrade(&origin);
        if is_downgraded && !self.has_warned_of_downgrade.replace(true) {
            console::warning(format_args!("leaving https for {base}; no credentials or cookies go there"));
        }
        let is_own_origin = origin == self.home;
        let guards_early_reply = request.purpose == Purpose::Write && attempts.free_tries() > 0;
        let channel = self.connections.to(origin.clone(), guards_early_reply)?;

        self.waiting.note_host(channel.shared.as_ref().map(SharedRoute::host));

        let method = request.method();
        let server = self.logins.at(url);
        let (authorization, server_round) =
            server.answer(method.as_str(), url.path_and_query(), Some(base))?;
        let authorization = authorization.filter(|_| !request.withholds_login);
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
        let mut watchdog = Watchdog::new(timeouts, request.upload().cloned()).with_alarm(alarm);
        let outcome = deadline::bound(Box::pin(channel.exchange(
            request,
            url,
            headers,
            &self.admission,
            &mut watchdog,
        )))
        .await?;
        let outcome = outcome.map(|(head, body)| Response::new(head, body, url.clone(), watchdog));
        let response = if retry.is_on() { self.portal.screen(request, origin, outcome)? } else { outcome? };
        if response.is_success() {
            self.waiting.note_success(self.connections.keeper_if_any()).await;
        }
        if let Some(jar) = jar {
            jar.borrow_mut().accept(url, &response.headers);
        }
        Ok(Answered { response, server: (server, server_round), proxy })
    }
}
