//! The other end of a conversation.

use super::service::Service;
use crate::base::error::{Error, Result};
use crate::base::url::Url;
use crate::http::{Client, Purpose, Request};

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

    /// Whether the stock helper will take over after `error`, so that nothing is to be said of it.
    pub fn will_hand_over(&self, error: &Error) -> bool {
        self.client.settings.hand_over.stock_helper_after(error, self.url.scheme()).is_some()
    }
}
