//! The one `send()`: a request's tries, and the waits between them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use http::HeaderValue;

use super::admission::Admission;
use super::connections::Connections;
use super::cookies::CookieJar;
use super::logins::Logins;
use super::pace::Pace;
use super::portal::PortalWatch;
use super::request::{Purpose, Request};
use super::response::Response;
use super::rival::Rivalry;
use super::waiting::Waiting;
use crate::base::console;
use crate::base::error::Result;
use crate::base::url::{Origin, Url, UserInfo};
use crate::fault::policy::{Situation, Step};
use crate::fault::{Attempts, Fault, Http2, HttpResult, Reply};
use crate::git::credential::Prompt;
use crate::persist::digest;
use crate::settings::Settings;
use crate::settings::network::HttpVersion;
use crate::settings::protocols::NamedBy;
use crate::trace::{curl, trace2};

/// All HTTP of one run. Its requests share connections, logins, cookies and any cool-down.
pub struct Client {
    pub settings: Rc<Settings>,
    pub connections: Connections,
    pub logins: Logins,
    /// Consulted only with retries on.
    pub portal: PortalWatch,
    /// Of the replies that are given to it with [`Response::report_to`].
    pub pace: Rc<Pace>,
    pub(super) rivalry: Rivalry,
    /// As the user named it.
    pub(super) repository: Url,
    /// The origin of that.
    pub(super) home: Origin,
    pub admission: Rc<Admission>,
    pub(super) waiting: Waiting,
    pub(super) has_warned_of_downgrade: Cell<bool>,
    /// Whether the command lasts longer than the stock helper's would, and so may outlive its login.
    pub(super) is_prolonged: Cell<bool>,
    /// The repository whose server has last asked for a login. After a redirect, it is not the one that was named.
    pub challenger: RefCell<Option<Url>>,
    /// A URL, and where on its origin it led to a challenge. Another try starts there, since the login is for that.
    pub(super) moved: RefCell<Option<(Url, Url)>>,
    /// From when a discovery is skipped until a request succeeds, or the discovery is made after all.
    pub has_skipped_discovery: Cell<bool>,
    /// Until the server refuses a compressed request.
    pub(super) may_compress: Cell<bool>,
    pub(super) cookies: Option<RefCell<CookieJar>>,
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
        logins.offer(url, login, NamedBy::Git);
        let jar = settings.cookies.as_ref().map(|cookies| CookieJar::open(cookies, &home.endpoint.host));
        Ok(Self {
            connections: Connections::new(settings.clone(), home.clone(), prompt),
            logins,
            pace: Rc::new(Pace::new(settings.retry.new_connection_after())),
            rivalry: Rivalry::new(settings.retry.new_connection_after()),
            portal: PortalWatch::default(),
            admission: Rc::new(Admission::new(&settings.quota)),
            settings,
            repository: url.clone(),
            home,
            waiting: Waiting::default(),
            has_warned_of_downgrade: Cell::default(),
            is_prolonged: Cell::default(),
            challenger: RefCell::default(),
            moved: RefCell::default(),
            has_skipped_discovery: Cell::default(),
            may_compress: Cell::new(true),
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

    /// For the server's own error inside a reply from `base`. If a stored login may cure it, that goes with every
    /// later request, and the fault that comes back costs no retry. It may run credential helpers, but never prompts.
    pub fn with_stored_login(&self, fault: Fault, base: &Url) -> Fault {
        match self.volunteers_login(&fault, base) {
            true => Fault::with_cause(Reply::NeedsLoginAtHand, fault.into_error()),
            false => fault,
        }
    }

    pub(super) fn volunteers_login(&self, fault: &Fault, base: &Url) -> bool {
        let is_found =
            self.settings.retry.is_on() && fault.may_yield_to_login() && self.logins.at(base).volunteer(base);
        if is_found {
            trace2::data("http/stored-login", fault.summary());
            console::warning("the server limits anonymous downloads; trying your stored login");
        }
        is_found
    }

    /// Whether a request's body is still worth compressing for this server.
    pub fn may_compress(&self) -> bool {
        self.may_compress.get()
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
            attempts.use_free_try(&fault);
            curl::info(format_args!("{fault}; sending the request again"));
            return Ok(());
        }
        if fault.is(Http2::Refused) && self.settings.network.version.is_none() {
            self.connections.leave_http2();
        }
        let wait = attempts.spend(&self.settings.retry, fault.clone(), &self.repository)?;
        self.note_prolonged();
        let keeper = self.connections.keeper_if_any();
        Box::pin(self.waiting.sit_out(wait, &fault, attempts, &self.settings.retry, keeper)).await;
        Ok(())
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
