//! `GET info/refs`: finds out where the repository is, and whether its server is smart or dumb.

use super::advertisement::{Advertisement, AdvertisementParser};
use super::remote::Remote;
use super::service::Service;
use crate::base::error::{Error, Result};
use crate::base::limits::REF_LIST_BYTES;
use crate::base::spool::Spool;
use crate::base::url::Url;
use crate::base::{console, secret};
use crate::fault::explain::cut_short;
use crate::fault::server_errors::classify;
use crate::fault::{Attempts, Cause, Connection, Dial, Fault, HttpResult, Reply};
use crate::http::{Request, Response};
use crate::persist::wire::Note;
use crate::settings::RetryOn;
use crate::trace::{curl, trace2};

/// What `info/refs` has answered, or what stands in for that answer.
pub struct Discovery {
    pub service: Service,
    /// As a status line has it. It is `HTTP/1.1` for a discovery that was skipped.
    pub http_version: &'static str,
    sets_cookie: bool,
    pub listing: Listing,
}

/// Which kind of server it is, and what it has listed.
pub enum Listing {
    Smart(Advertisement),
    /// The content of a static `info/refs`.
    Dumb(Spool),
}

impl Remote {
    /// `version` is the protocol to ask for, and the server may answer in an older one. With `http.persist`, a v2
    /// answer may come from the keeper without a request. It may prompt, and its error is worded for the user.
    pub async fn discover(&mut self, service: Service, version: u8) -> Result<Discovery> {
        let key = self
            .note_key(service, version)
            .map_err(|error| self.access_failure(error.into(), &Attempts::new()))?;
        if let Some(key) = &key
            && let Some(server) = self.recall(key, service).await
        {
            let listing = Listing::Smart(server);
            return Ok(Discovery { service, http_version: "HTTP/1.1", sets_cookie: false, listing });
        }
        self.discover_and_note(key, service, version).await
    }

    /// Lists the refs of a server that has taken pushes so far, with a retry budget of its own.
    pub async fn list_for_push(&mut self, version: u8) -> HttpResult<Advertisement> {
        let mut attempts = Attempts::new();
        match self.try_discover(Service::ReceivePack, version, &mut attempts).await {
            Ok(Discovery { listing: Listing::Smart(server), .. }) => Ok(server),
            Ok(_) => Err(Error::new("the server no longer lists its refs").into()),
            Err(fault) => Err(fault.clone().map(|_| self.access_failure(fault, &attempts))),
        }
    }

    /// Makes a discovery that was skipped, and brings the keeper's note up to date.
    pub async fn rediscover(&mut self, service: Service, version: u8) -> Result<Discovery> {
        curl::info("Making the discovery after all");
        trace2::data("http/persist-rediscovered", service.name());
        self.discover_and_note(self.note_key(service, version)?, service, version).await
    }

    async fn discover_and_note(
        &mut self,
        key: Option<String>,
        service: Service,
        version: u8,
    ) -> Result<Discovery> {
        let (mut attempts, asked) = (Attempts::new(), self.url.clone());
        let mut discovery = self.try_discover(service, version, &mut attempts).await;
        if discovery.as_ref().is_err_and(|fault| fault.is(Reply::NotAsRemembered)) {
            discovery = self.try_discover(service, version, &mut attempts).await;
        }
        match (key, &discovery) {
            (None, _) => {}
            (Some(key), Ok(Discovery { listing, sets_cookie, .. })) if self.url == asked => {
                // Later requests may depend on the cookie.
                let is_needed = *sets_cookie && self.client.settings.cookies.is_some();
                let server = if let (Listing::Smart(server), false) = (listing, is_needed) {
                    Some(server)
                } else {
                    None
                };
                self.remember(key, server).await
            }
            (Some(_), Err(fault)) if fault.is_transient() => {}
            (Some(key), _) => self.replace_note(key, Note::default()).await,
        }
        discovery.map_err(|fault| self.access_failure(fault, &attempts))
    }

    /// Always asks the server, and neither reads nor writes the keeper's note. A redirect moves `self.url`, with a
    /// warning. [`Self::access_failure`] words the fault for the user.
    pub async fn try_discover(
        &mut self,
        service: Service,
        version: u8,
        attempts: &mut Attempts,
    ) -> HttpResult<Discovery> {
        self.client.has_skipped_discovery.set(false);
        let may_be_smart = self.client.settings.smart_http;
        let request = self.discovery_request(service, version)?;
        loop {
            let mut response = self.client.send(&request, attempts).await?;
            let base = request.base_at(&response.url).ok_or_else(|| lost_base(&request, &response))?;
            let is_smart = may_be_smart
                && response.content_type() == format!("application/x-{}-advertisement", service.name());
            let listing = if is_smart {
                read_advertisement(&mut response, service, &self.client.settings.retry_on)
                    .await
                    .map(Listing::Smart)
            } else {
                read_static_list(&mut response, &base).await.map(Listing::Dumb)
            };
            match listing {
                Ok(listing) => {
                    // Only a repository shows that what was taken for a host is one. A portal may answer for any.
                    if matches!(&listing, Listing::Smart(_))
                        || matches!(&listing, Listing::Dumb(list) if !list.is_empty())
                    {
                        secret::reveal();
                    }
                    if base != self.url && self.verbosity > 0 {
                        console::warning(format_args!("redirecting to {base}"));
                    }
                    self.url = base;
                    return Ok(Discovery {
                        service,
                        http_version: response.version,
                        sets_cookie: response.sets_cookie(),
                        listing,
                    });
                }
                Err(error) => {
                    // An HTTP/2 body that nobody reads would pile up during the wait.
                    drop(response);
                    self.client.recover(attempts, self.client.with_stored_login(error, &base)).await?;
                }
            }
        }
    }

    /// The stock helper's wording, which scripts match on.
    pub fn access_failure(&self, fault: Fault, attempts: &Attempts) -> Error {
        let url = &self.url;
        let (cause, retry_after) = (fault.cause(), fault.retry_after);
        fault.into_error().reword(|why| match cause {
            _ if cause.status() == Some(404) => format!("repository '{url}' not found"),
            Cause::Reply(Reply::Unauthorized) => {
                format!(
                    "Authentication failed for '{}'",
                    self.client.challenger.borrow().as_ref().unwrap_or(url)
                )
            }
            Cause::Dial(Dial::PinMismatch) => {
                format!("unable to access '{url}' with http.pinnedPubkey configuration: {why}")
            }
            Cause::Reply(Reply::Status(429)) if attempts.is_exhausted() => {
                match retry_after.filter(|delay| !delay.is_zero()) {
                    Some(delay) => {
                        format!("rate limited by '{url}', please try again in {} seconds", delay.as_secs())
                    }
                    None => format!("rate limited by '{url}', please try again later"),
                }
            }
            Cause::Reply(Reply::Unexpected | Reply::Said(_)) => why.to_owned(),
            _ => format!("unable to access '{url}': {why}"),
        })
    }
}

async fn read_advertisement(
    response: &mut Response,
    service: Service,
    retry_on: &RetryOn,
) -> HttpResult<Advertisement> {
    let mut parser = AdvertisementParser::new(service);
    while let Some(chunk) = response.chunk().await? {
        let is_whole = parser.feed(&chunk).map_err(|error| match &parser.refusal {
            Some(message) => Fault::said(classify(message, retry_on), message),
            None => Fault::protocol(error),
        })?;
        if is_whole {
            response.finish().await;
            return parser.finish().map_err(Fault::protocol);
        }
    }
    Err(Fault::new(Connection::ReplyCut, parser.shortfall()))
}

async fn read_static_list(response: &mut Response, base: &Url) -> HttpResult<Spool> {
    let mut list = Spool::new();
    let mut last_byte = b'\n';
    while let Some(chunk) = response.chunk().await? {
        let looks_wrong = |start: &[u8]| !start.iter().take(40).all(u8::is_ascii_hexdigit);
        if list.is_empty() && looks_wrong(&chunk) {
            let error = Error::new(format!("{base}info/refs not valid: is this a git repository?"));
            return Err(Fault::protocol(hint_at_login(error, response)));
        }
        list.append(&chunk);
        REF_LIST_BYTES.check(list.len())?;
        last_byte = chunk.last().copied().unwrap_or(last_byte);
    }
    if last_byte == b'\n' { Ok(list) } else { Err(cut_short()) }
}

fn lost_base(request: &Request, response: &Response) -> Fault {
    let (asked, got) = (&request.url, &response.url);
    let error = Error::new(format!(
        "unable to update url base from redirection:\nasked for: {asked}\n redirect: {got}"
    ));
    Fault::protocol(hint_at_login(error, response))
}

/// Adds a hint if the reply is a web page, which is likely to be a login form.
pub fn hint_at_login(error: Error, response: &Response) -> Error {
    match response.is_web_page() {
        true => error.hint(
            "the server sent a web page, so a login is probably needed: sign in to the network or \
             the site, or give git a token (see http.proactiveAuth and http.cookieFile)",
        ),
        false => error,
    }
}
