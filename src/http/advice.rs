//! Names the setting that is likely to be behind a failure, where the failure itself cannot know of it.

use super::client::Client;
use crate::base::error::Error;
use crate::base::secret;
use crate::base::url::{ENCODING_HINT, Origin};
use crate::fault::Fault;

impl Client {
    /// For the failure of a request to `origin`.
    pub(super) fn advise(&self, fault: Fault, origin: &Origin) -> Fault {
        let mut cures = Vec::new();
        // A server that gets two logins, or one that it cannot read, often calls that a bad request.
        if matches!(fault.cause().status(), Some(400 | 403))
            && *origin == self.home
            && let Some(source) = self.settings.source_of_login_header()
        {
            cures.push(format!(
                "http.extraHeader in {source} sets an Authorization header, which may be outdated"
            ));
        }
        if fault.cause().status() == Some(403)
            && !origin.is_https
            && let Ok(Some(session)) = self.connections.proxy_for(origin)
        {
            cures.extend(
                session.advice_on_403().filter(|_| session.proxy.kind.speaks_http()).map(str::to_owned),
            );
        }
        fault.map(|error| self.advise_on_route(cures.into_iter().fold(error, Error::hint), origin))
    }

    /// For any failure to get through to `origin`.
    pub fn advise_on_route(&self, error: Error, origin: &Origin) -> Error {
        let of_url = secret::conceals_any().then(|| ENCODING_HINT.to_owned());
        let of_proxy = self.settings.proxy.advice_on_no_proxy(&self.home, origin);
        of_url.into_iter().chain(of_proxy).fold(error, Error::hint)
    }
}
