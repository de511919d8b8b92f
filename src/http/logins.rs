//! One authenticator for each origin, which is what keeps a credential from following a redirect.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bstr::ByteSlice;
use http::header::AUTHORIZATION;

use crate::auth::Authenticator;
use crate::base::secret::{Login, Secret};
use crate::base::url::{Origin, Url, UserInfo};
use crate::git::credential::Prompt;
use crate::settings::protocols::NamedBy;
use crate::settings::{AuthSettings, Settings};

pub struct Logins {
    settings: Rc<Settings>,
    /// The origin that the user named.
    home: Origin,
    prompt: Prompt,
    by_origin: RefCell<HashMap<Origin, Rc<Authenticator>>>,
}

impl Logins {
    pub(super) fn new(settings: Rc<Settings>, home: Origin, prompt: Prompt) -> Self {
        Self { settings, home, prompt, by_origin: RefCell::default() }
    }

    /// The one for the origin of `url`, made on first use. Making it runs no credential helper.
    pub fn at(&self, url: &Url) -> Rc<Authenticator> {
        let mut by_origin = self.by_origin.borrow_mut();
        by_origin.entry(url.origin()).or_insert_with_key(|origin| Rc::new(self.create(origin, None))).clone()
    }

    /// Takes up a login that came in a URL, unless the server there has accepted another.
    pub(super) fn offer(&self, url: &Url, login: Option<UserInfo>, named_by: NamedBy) {
        if login.is_some() && !self.at(url).is_proven() {
            let made = self.create(&url.origin(), login);
            let made = if matches!(named_by, NamedBy::Server) { made.named_by_server() } else { made };
            self.by_origin.borrow_mut().insert(url.origin(), Rc::new(made));
        }
    }

    /// Who the server of `url` is told that we are. It is the same for every token, which may be new in each job.
    pub fn name_at(&self, url: &Url) -> Vec<u8> {
        let header = self.settings.extra_headers.iter().rfind(|(name, _)| name == AUTHORIZATION);
        let in_header =
            header.and_then(|(_, value)| value.as_ref()).map(|value| basic_login(value.as_bytes()));
        match in_header.or_else(|| self.at(url).login_in_use()) {
            None => b"anonymous".into(),
            // Some hosts take a token in place of the user's name.
            Some(Some(Login { user, password })) if !matches!(password.expose(), b"" | b"x-oauth-basic") => {
                [b"user ", user.expose()].concat()
            }
            Some(_) => b"token".into(),
        }
    }

    /// Whether `origin` is cleartext though the user named an https one. No login or cookie may go there.
    pub fn is_downgrade(&self, origin: &Origin) -> bool {
        self.home.is_https && !origin.is_https
    }

    fn create(&self, origin: &Origin, login: Option<UserInfo>) -> Authenticator {
        if self.is_downgrade(origin) {
            return Authenticator::refusing(
                "credentials are not sent over http for an https remote; correct the redirect",
            );
        }
        // Only the host that the user named gets a credential without asking for one.
        let is_home = *origin == self.home;
        let proactive = self.settings.auth.proactive.filter(|_| is_home);
        let settings = AuthSettings { proactive, ..self.settings.auth.clone() };
        let authenticator = Authenticator::for_server(&origin.endpoint.host, login, &settings, self.prompt);
        match self.settings.source_of_login_header().filter(|_| is_home) {
            Some(source) => authenticator.muted(format!(
                "the server refused the Authorization header set by http.extraHeader in {source}"
            )),
            None => authenticator,
        }
    }
}

fn basic_login(authorization: &[u8]) -> Option<Login> {
    let (scheme, encoded) = authorization.split_once_str(" ")?;
    let decoded = Secret::new(BASE64_STANDARD.decode(encoded.trim_ascii()).ok()?);
    let (user, password) =
        decoded.expose().split_once_str(":").filter(|_| scheme.eq_ignore_ascii_case(b"basic"))?;
    Some(Login { user: Secret::new(user), password: Secret::new(password) })
}
