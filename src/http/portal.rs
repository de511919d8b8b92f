//! Tells a server from a sign-in portal that has taken its place, as happens when a laptop changes networks.
//!
//! A portal's answer becomes a fault of the network before anything else sees it. So it is not followed, its cookies
//! are not kept, and nothing is handed over because of it. Until a server has answered, nothing counts as a portal.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;

use super::redirect;
use super::request::{Purpose, Request};
use super::response::Response;
use crate::base::error::Error;
use crate::base::url::Origin;
use crate::fault::{Cause, Dial, Fault, HttpResult, policy};

#[derive(Default)]
pub struct PortalWatch {
    answered: RefCell<HashSet<Origin>>,
    has_lost_pack: Cell<bool>,
}

impl PortalWatch {
    /// For a pack that was cut, and had come with no redirect and not as a web page. From now on, neither of those is
    /// the server's own answer to a fetch.
    pub fn note_lost_pack(&self) {
        self.has_lost_pack.set(true);
    }

    /// Passes on what came of an exchange with `origin`, unless something else has answered in its place.
    pub(super) fn screen(
        &self,
        request: &Request,
        origin: Origin,
        outcome: HttpResult<Response>,
    ) -> HttpResult<Response> {
        if !self.answered.borrow().contains(&origin) {
            self.answered.borrow_mut().extend(outcome.is_ok().then_some(origin));
            return outcome;
        }
        let is_suspect =
            self.has_lost_pack.get() && matches!(request.purpose, Purpose::Query | Purpose::Knock);
        let sign = match outcome {
            Err(fault) if fault.may_be_stranger() => fault.to_string(),
            // The server has shaken hands with us before, so it does not need the stock helper for that.
            Err(fault) if matches!(fault.cause(), Cause::Dial(_)) => {
                return Err(fault.map(Error::past_hand_over));
            }
            Ok(Response { status, .. })
                if policy::is_from_network(status) || (is_suspect && redirect::is_redirect(status)) =>
            {
                format!("HTTP {status}")
            }
            Ok(response) if is_suspect && response.is_success() && response.is_web_page() => {
                "a web page".into()
            }
            outcome => return outcome,
        };
        let message = format!("something else answers in the server's place ({sign})");
        Err(Fault::new(Dial::Intercepted, message).hint("the network may want you to sign in"))
    }
}
