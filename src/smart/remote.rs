//! The other end of a conversation.

use std::time::Duration;

use super::service::Service;
use crate::base::error::{Error, Result};
use crate::base::url::Url;
use crate::fault::{Attempts, Connection, Fault, HttpResult};
use crate::http::{Client, Purpose, Request};

/// A connection that began during an outage may not notice its end for minutes.
const KNOCK_TIMEOUT: Duration = Duration::from_secs(15);

/// A repository on a server, and how much to say while talking to it.
pub struct Remote {
    pub client: Client,
    /// Ends with a slash. A redirected discovery moves it.
    pub url: Url,
    /// As git counts it: 0 for `--quiet`, 1 by default, and one more for each `--verbose`.
    pub verbosity: i64,
    pub shows_progress: bool,
}

impl Remote {
    /// Names `service` only if smart HTTP is on, and `version` only if it is above 0.
    pub fn discovery_request(&self, service: Service, version: u8) -> Result<Request> {
        let mut tail = "info/refs".to_owned();
        if self.client.settings.smart_http {
            tail += &format!("{}service={}", if self.url.has_query() { '&' } else { '?' }, service.name());
        }
        let mut request = Request::get(&self.url, &tail, Purpose::Initial)?.uncached();
        if version > 0 {
            request = request.header("git-protocol", format!("version={version}"));
        }
        Ok(request)
    }

    /// Sends one small request, to see whether the server can be reached. It spends no retry, and never prompts for
    /// the server's login or erases it.
    pub async fn knock(&self, withholds_login: bool) -> HttpResult<()> {
        let discovery = self.discovery_request(Service::UploadPack, 2)?;
        let request = Request { purpose: Purpose::Knock, withholds_login, ..discovery };
        let mut attempts = Attempts::new();
        let sending = self.client.send_without_backoff(&request, &mut attempts);
        let mut response = (self.client.admission.timeout(KNOCK_TIMEOUT, sending).await)
            .unwrap_or_else(|| Err(Fault::new(Connection::Stall, "the server is silent")))
            .inspect_err(|fault| self.client.distrust_connections(fault))?;
        response.finish().await;
        Ok(())
    }

    /// Whether the stock helper will take over after `error`, so that nothing is to be said of it.
    pub fn will_hand_over(&self, error: &Error) -> bool {
        self.client.settings.hand_over.stock_helper_after(error, self.url.scheme()).is_some()
    }
}
