//! Where one authenticator's credentials come from, which is in use, and what `git credential` is told of it.

use super::challenge::Challenges;
use super::method::Method;
use super::netrc;
use crate::base::error::Result;
use crate::base::secret::{Login, Secret};
use crate::base::url::{Url, UserInfo};
use crate::fault::{Fault, Reply};
use crate::git::credential::{Credential, Prompt};
use crate::settings::{AuthSettings, Proactive};
use crate::trace::curl;

/// Names the credential that a request carried, so that parallel requests count as one try.
#[derive(Clone, Copy, PartialEq, Default)]
pub struct Round(pub(super) u64);

/// The places that a credential can come from, in the order that they are tried.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Kerberos,
    Url,
    Netrc,
    /// The URL's user name alone, which is how some hosts take a token; or `http.emptyAuth`.
    EmptyPassword,
    Git,
    /// The credential helpers alone, with no prompt: as after what they gave was refused.
    Renewal,
}

#[derive(Default)]
pub(super) struct State {
    pub host: String,
    pub settings: AuthSettings,
    pub login_in_url: Option<UserInfo>,
    /// What to ask `git credential` about, for a proxy. A server's follows from the URL.
    pub proxy_question: Option<Credential>,
    pub only_scheme: Option<&'static str>,
    pub may_prompt: bool,
    pub untried: Vec<Source>,
    /// Those of `untried` that have been asked for a login to volunteer.
    pub volunteered: Vec<Source>,
    pub current: Option<Current>,
    pub round: Round,
    pub offered: Vec<String>,
    pub last_challenges: Option<Challenges>,
    pub untried_before_anticipating: Option<Vec<Source>>,
    /// Why nothing worked, for the final error.
    pub notes: Vec<String>,
    /// Since the server last took a credential with retries on, and else in the whole run.
    pub has_renewed: bool,
    /// Since the last request that succeeded.
    pub has_asked_after_403: bool,
    /// Whether a password or token has been refused, after which nothing is handed over.
    pub has_met_refusal: bool,
    /// With retries on, what must not be sent again.
    pub refused: Vec<Secret>,
}

pub(super) struct Current {
    pub method: Method,
    pub source: Source,
    /// What `git credential` is to store or erase.
    pub credential: Option<Credential>,
    pub is_proven: bool,
    pub was_asked_for: bool,
    /// Whether it goes only to lift a limit on anonymous requests, so that we can do without it.
    pub is_volunteered: bool,
}

impl Current {
    fn new(method: Method, source: Source, credential: Option<Credential>) -> Self {
        Self { method, source, credential, is_proven: false, was_asked_for: true, is_volunteered: false }
    }
}

impl State {
    pub fn begin_unasked(&mut self, proactive: Proactive, base: Option<&Url>) -> Result<()> {
        let source = self.untried.iter().copied().find(|source| matches!(source, Source::Url | Source::Git));
        if let Some(source) = source {
            self.untried.retain(|other| *other != source);
            let challenges = Challenges::assumed_basic(proactive == Proactive::Basic);
            let unasked = self.begin(source, &challenges, base)?;
            self.current = unasked.map(|current| Current { was_asked_for: false, ..current });
        }
        Ok(())
    }

    /// Leaves `untried` as it is, for a challenge that may yet come.
    pub fn next_volunteer(&mut self, base: &Url) -> Option<Current> {
        // A user name alone is more often half of a stored login than a token.
        for source in [Source::Url, Source::Netrc, Source::Git, Source::EmptyPassword] {
            let is_of_use = source != Source::EmptyPassword || self.login_in_url.is_some();
            if !is_of_use || !self.untried.contains(&source) || self.volunteered.contains(&source) {
                continue;
            }
            self.volunteered.push(source);
            let quiet_source = if source == Source::Git { Source::Renewal } else { source };
            if let Ok(Some(found)) = self.begin(quiet_source, &Challenges::assumed_basic(false), Some(base))
                && !self.was_refused(&found)
            {
                return Some(Current {
                    credential: None,
                    was_asked_for: false,
                    is_volunteered: true,
                    ..found
                });
            }
        }
        None
    }

    pub fn prove(&mut self) {
        (self.has_asked_after_403, self.untried_before_anticipating) = (false, None);
        if let Some(current) = self.current.as_mut().filter(|current| !current.is_proven) {
            current.is_proven = true;
            self.has_renewed &= !self.settings.renews;
            if let Some(credential) = &current.credential
                && self.may_prompt
            {
                credential.approve();
            }
        }
    }

    /// A run that may not prompt is only looking, and leaves the user's store as it is.
    pub fn erase(&self, credential: Credential, challenges: &Challenges) {
        if self.may_prompt {
            credential.reject(challenges.raw());
        }
    }

    /// Whether the challenge asks for a further step with the same credential.
    pub fn continue_current(&mut self, challenges: &Challenges) -> Result<bool> {
        let Some(mut current) = self.current.take() else {
            return Ok(false);
        };
        if current.method.continue_with(challenges, current.is_proven) {
            self.current = Some(Current { is_proven: false, ..current });
            return Ok(true);
        }
        if self.settings.renews {
            self.refused.extend(current.method.identity());
        }
        match current.credential {
            Some(credential) if credential.continues() => {
                let next = self.ask_git(credential, challenges, current.source)?;
                self.current = next.filter(|next| !self.was_refused(next));
                Ok(self.current.is_some())
            }
            // The server wants another scheme here, and has said nothing against the password.
            _ if current.method.login().is_some()
                && challenges.offers("NTLM")
                && !challenges.takes_password() =>
            {
                Ok(false)
            }
            _ => {
                self.discard(current, challenges);
                Ok(false)
            }
        }
    }

    /// The token may have expired, and once it is erased its helper may give a new one.
    fn discard(&mut self, refused: Current, challenges: &Challenges) {
        self.has_met_refusal |= refused.method.identity().is_some();
        if let Some(credential) = refused.credential {
            self.erase(credential, challenges);
        }
        let is_from_git = matches!(refused.source, Source::Git | Source::Renewal);
        if is_from_git && !self.has_renewed && (refused.is_proven || self.settings.renews) {
            self.has_renewed = true;
            self.untried.push(if self.settings.renews { Source::Renewal } else { Source::Git });
        }
    }

    pub fn was_refused(&self, candidate: &Current) -> bool {
        candidate.method.identity().is_some_and(|identity| self.refused.contains(&identity))
    }

    pub fn try_next_source(&mut self, challenges: &Challenges, base: Option<&Url>) -> Result<bool> {
        while self.current.is_none() && !self.untried.is_empty() {
            let source = self.untried.remove(0);
            match self.begin(source, challenges, base)? {
                // Another source had it too, so the helpers have not yet been told that it is wrong.
                Some(same) if self.was_refused(&same) && source == Source::Git => {
                    self.discard(same, challenges)
                }
                Some(same) if self.was_refused(&same) => {}
                next => self.current = next,
            }
        }
        Ok(self.current.is_some())
    }

    pub fn begin(
        &mut self,
        source: Source,
        challenges: &Challenges,
        base: Option<&Url>,
    ) -> Result<Option<Current>> {
        let user = self.login_in_url.as_ref().map(|login| &login.user);
        let mut question = self.proxy_question.clone().or(base.map(Credential::for_url)).unwrap_or_default();
        if let Some(user) = user.filter(|user| !user.expose().is_empty()) {
            question = question.with("username", user.expose());
        }
        let with_password = |password| Login { user: user.cloned().unwrap_or_default(), password };
        let (method, credential) = match source {
            Source::Git | Source::Renewal => return self.ask_git(question, challenges, source),
            Source::Kerberos if !challenges.offers("Negotiate") => (None, None),
            Source::Kerberos => match Method::negotiate(&self.host, self.settings.delegation) {
                Ok(method) => (Some(method), None),
                Err(error) => {
                    curl::info(&error);
                    self.notes.push(error.to_string());
                    (None, None)
                }
            },
            Source::Url => {
                let login = with_password(
                    self.login_in_url.clone().and_then(|login| login.password).unwrap_or_default(),
                );
                let credential = question.with("password", login.password.expose());
                let is_named = credential.get("username").is_some();
                (Method::with_password(login, challenges), is_named.then_some(credential))
            }
            Source::Netrc => {
                let login =
                    self.settings.netrc.as_ref().and_then(|path| netrc::look_up(path, &self.host, user));
                (login.and_then(|login| Method::with_password(login, challenges)), None)
            }
            Source::EmptyPassword => {
                (Method::with_password(with_password(Default::default()), challenges), None)
            }
        };
        Ok(method.map(|method| Current::new(method, source, credential)))
    }

    fn ask_git(
        &mut self,
        question: Credential,
        challenges: &Challenges,
        source: Source,
    ) -> Result<Option<Current>> {
        // A typed password is of no use to NTLM or Negotiate, though a helper's token may be.
        let may_prompt = self.may_prompt && source != Source::Renewal && !challenges.rule_out_passwords();
        let prompt = if may_prompt { Prompt::Allowed } else { Prompt::Never };
        let credential = match question.fill(challenges.raw(), prompt) {
            Err(_) if source == Source::Renewal => return Ok(None),
            Err(_) if prompt == Prompt::Never => {
                self.notes.push("no credential helper has a credential for this host".into());
                return Ok(None);
            }
            filled => filled?,
        };
        let part = |name: &str| credential.get(name).cloned().unwrap_or_default();
        let method = match credential.get("credential") {
            Some(token) => Some(Method::token(&part("authtype"), token)?),
            None => Method::with_password(
                Login { user: part("username"), password: part("password") },
                challenges,
            ),
        };
        Ok(method.map(|method| Current::new(method, source, Some(credential))))
    }

    pub fn give_up(&self, mut refusal: Fault, challenges: &Challenges) -> Fault {
        let is_proxy = self.proxy_question.is_some();
        let who = if is_proxy { "proxy" } else { "server" };
        if !is_proxy {
            let wait = refusal.retry_after;
            refusal = Fault::with_cause(Reply::Unauthorized, refusal.into_error());
            refusal.retry_after = wait;
        }
        for note in &self.notes {
            refusal = refusal.hint(note);
        }
        let offered = if self.offered.is_empty() { "none".into() } else { self.offered.join(", ") };
        if challenges.offers("NTLM") && !challenges.takes_password() {
            let why = format!("the {who} asks for NTLM, which is not supported");
            refusal.map(
                |error| if self.has_met_refusal { error.hint(why) } else { error.stock_only_because(why) },
            )
        } else if !challenges.takes_password() {
            refusal.hint(format!("no credential suits the {who}'s authentication schemes: {offered}"))
        } else if challenges.offers("NTLM") && self.has_met_refusal {
            refusal.hint(format!(
                "the {who} also offers NTLM, which was not tried; http.stockHelper=always for this URL would try it"
            ))
        } else if is_proxy && self.login_in_url.is_some() {
            refusal.hint("the proxy refused the user name or password")
        } else {
            refusal
        }
    }
}
