//! Where one authenticator's credentials come from, which is in use, and what `git credential` is told of it.

use super::challenge::Challenges;
use super::method::Method;
use super::netrc;
use crate::base::error::Result;
use crate::base::secret::{Login, Secret};
use crate::base::tally::FailureClass;
use crate::base::url::{Url, UserInfo};
use crate::fault::{Fault, Reply};
use crate::git::credential::{Credential, Prompt};
use crate::git::stock_helper::StockHelper;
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
    /// Why the helpers are asked, where the stock helper would not have asked them yet.
    pub occasion: Option<&'static str>,
    /// The login in the URL, as the helpers are to store it. It is taken once they have.
    pub unstored: Option<Credential>,
    pub has_begun: bool,
    /// Whether `http.extraHeader` has a login, which takes the place of any that is found here.
    pub is_muted: bool,
    /// Whether the user wrote the URL, and not a server in its redirect.
    pub is_users_own: bool,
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
    /// Whether it follows an earlier stage of one login.
    pub is_later_stage: bool,
}

impl Current {
    fn new(method: Method, source: Source, credential: Option<Credential>) -> Self {
        Self {
            method,
            source,
            credential,
            is_proven: false,
            was_asked_for: true,
            is_volunteered: false,
            is_later_stage: false,
        }
    }
}

impl State {
    pub fn begin_unasked(&mut self, proactive: Proactive, base: Option<&Url>) -> Result<()> {
        let source = self.untried.iter().copied().find(|source| matches!(source, Source::Url | Source::Git));
        if let Some(source) = source {
            self.untried.retain(|other| *other != source);
            let challenges =
                Challenges::assumed_basic(proactive == Proactive::Basic && self.login_in_url.is_none());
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
            let begin =
                |state: &mut Self| state.begin(quiet_source, &Challenges::assumed_basic(false), Some(base));
            if let Ok(Some(found)) = self.on_occasion("the server limits anonymous downloads", begin)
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

    /// If `work` has to wait for a credential helper, the user is told `occasion`.
    pub fn on_occasion<T>(&mut self, occasion: &'static str, work: impl FnOnce(&mut Self) -> T) -> T {
        self.occasion = Some(occasion);
        let outcome = work(self);
        self.occasion = None;
        outcome
    }

    /// What `git credential` is asked about, with the URL's user.
    fn question(&self, base: Option<&Url>) -> Credential {
        let question = self.proxy_question.clone().or(base.map(Credential::for_url)).unwrap_or_default();
        match self.login_in_url.as_ref().filter(|login| !login.user.expose().is_empty()) {
            Some(login) => question.with("username", login.user.expose()),
            None if self.settings.has_sections_for_users => question.keeping_its_helpers(),
            None => question,
        }
    }

    /// Git stores nothing without a user's name, but takes an empty one.
    fn with_url_password(question: Credential, password: &Secret) -> Credential {
        let named = if question.get("username").is_some() {
            question
        } else {
            question.keeping_its_helpers().with("username", b"")
        };
        named.with("password", password.expose())
    }

    /// Notes the URL's password before the first request. As in the stock helper, any success then stores it, even if
    /// nobody has asked for it: the next repository on that host may.
    pub fn note_first_request(&mut self, base: Option<&Url>) {
        if !std::mem::replace(&mut self.has_begun, true)
            && self.is_users_own
            && let Some(password) = self.login_in_url.as_ref().and_then(|login| login.password.as_ref())
        {
            self.unstored = Some(Self::with_url_password(self.question(base), password));
        }
    }

    pub fn prove(&mut self) {
        (self.has_asked_after_403, self.untried_before_anticipating) = (false, None);
        let mut to_store = self.unstored.take().filter(|_| !self.has_met_refusal);
        if let Some(current) = self.current.as_mut().filter(|current| !current.is_proven) {
            current.is_proven = true;
            self.has_renewed &= !self.settings.renews;
            if current.source != Source::Url || !self.is_users_own {
                to_store = current.credential.clone();
            }
        }
        to_store.iter().filter(|_| self.may_prompt).for_each(Credential::approve);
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
        // A login in stages may be needed again, and may then be the very same.
        let is_stage = current.credential.as_ref().is_some_and(Credential::continues)
            || (current.is_later_stage && current.is_proven);
        if self.settings.renews && !is_stage {
            self.refused.extend(current.method.identity());
        }
        match current.credential {
            Some(credential) if credential.continues() => {
                let next = self.ask_git(credential, challenges, current.source)?;
                let next = next.filter(|next| !self.was_refused(next));
                self.current = next.map(|next| Current { is_later_stage: true, ..next });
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
        let question = self.question(base);
        let with_password = |password| Login { user: user.cloned().unwrap_or_default(), password };
        let (method, credential) = match source {
            Source::Git | Source::Renewal => return self.ask_git(question, challenges, source),
            Source::Kerberos if !challenges.offers("Negotiate") => (None, None),
            Source::Kerberos => match Method::negotiate(&self.host, self.settings.delegation) {
                Ok(method) => (Some(method), None),
                Err(error) if error.needs_stock_helper().is_some() && self.can_hand_over() => {
                    return Err(error);
                }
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
                // A server that takes only tokens will not see this password, and a helper may have one.
                if !challenges.takes_password()
                    && !challenges.rule_out_passwords()
                    && !challenges.raw().is_empty()
                {
                    self.untried.push(Source::Renewal);
                }
                let credential = Self::with_url_password(question, &login.password);
                (Method::with_password(login, challenges), Some(credential))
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

    fn can_hand_over(&self) -> bool {
        self.settings.may_hand_over && !self.has_met_refusal && StockHelper::find("https").is_some()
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
        let usual = if self.has_met_refusal { "the last login was refused" } else { "a login is needed" };
        let credential = match question.fill(challenges.raw(), prompt, self.occasion.unwrap_or(usual)) {
            Err(error) if error.is_out_of_time() => {
                return Err(error.reword(|why| format!("{why} while waiting for a login")));
            }
            Err(_) if source == Source::Renewal => return Ok(None),
            Err(error) if prompt == Prompt::Never && error.needs_stock_helper().is_none() => {
                self.notes.push("no credential helper has a credential for this host".into());
                return Ok(None);
            }
            filled => filled.map_err(|error| error.classified(FailureClass::Auth.permanent()))?,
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

    /// If the last refusal named no scheme, and nothing has been sent.
    pub fn cure_for_no_challenge(&self) -> Option<&'static str> {
        (self.offered.is_empty() && !self.has_met_refusal && !self.is_muted).then_some(match self.proxy_question {
            None => "the server names no authentication scheme; to send your login anyway, set http.proactiveAuth=basic",
            Some(_) => "the proxy names no authentication scheme; to send your login anyway, set http.proxyAuthMethod=basic",
        })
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
        let offered = self.offered.join(", ");
        if challenges.offers("NTLM") && !challenges.takes_password() {
            let why = format!("the {who} asks for NTLM, which is not supported");
            refusal.map(
                |error| if self.has_met_refusal { error.hint(why) } else { error.stock_only_because(why) },
            )
        } else if self.is_muted && (challenges.offers("Digest") || challenges.offers("Negotiate")) {
            // Curl sends these beside the user's own header.
            refusal.map(|error| {
                error.stock_only_because("a second login beside that of http.extraHeader is not supported")
            })
        } else if let Some(cure) = self.cure_for_no_challenge() {
            refusal.hint(cure)
        } else if !challenges.takes_password() && !offered.is_empty() && !self.has_met_refusal {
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
