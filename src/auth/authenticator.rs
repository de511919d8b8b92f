//! Answers the challenges of one server or one proxy: which credential to try next, in which
//! scheme, and what to tell `git credential` about the outcome. Sending is left to the caller.

use std::sync::Mutex;

use http::HeaderValue;

use super::challenge::Challenges;
use super::method::Method;
use super::netrc;
use crate::base::error::Result;
use crate::base::lock;
use crate::base::secret::{Login, Secret};
use crate::base::url::{Url, UserInfo};
use crate::fault::{Fault, HttpResult, Reply};
use crate::git::credential::{Credential, Prompt};
use crate::settings::proxy::Proxy;
use crate::settings::{AuthSettings, Proactive, Settings};
use crate::trace::curl;

/// Names the credential that a request carried, so that parallel requests count as one try.
#[derive(Clone, Copy, PartialEq, Default)]
pub struct Round(u64);

/// The login of one origin or one proxy. Any method that looks for a credential or gives a verdict on one may
/// block on `git credential` or Kerberos. With [`Prompt::Never`] it never prompts, stores or erases.
pub struct Authenticator(Mutex<State>);

/// The places that a credential can come from, in the order that they are tried.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Kerberos,
    Url,
    Netrc,
    /// The URL's user name alone, which is how some hosts take a token; or `http.emptyAuth`.
    EmptyPassword,
    Git,
    /// The credential helpers once more, after what they gave was refused.
    Renewal,
}

#[derive(Default)]
struct State {
    host: String,
    settings: AuthSettings,
    login_in_url: Option<UserInfo>,
    /// What to ask `git credential` about, for a proxy. A server's follows from the URL.
    proxy_question: Option<Credential>,
    only_scheme: Option<&'static str>,
    may_prompt: bool,
    untried: Vec<Source>,
    current: Option<Current>,
    round: Round,
    offered: Vec<String>,
    last_challenges: Option<Challenges>,
    untried_before_anticipating: Option<Vec<Source>>,
    /// Why nothing worked, for the final error.
    notes: Vec<String>,
    /// Since the server last took a credential with retries on, and else in the whole run.
    has_renewed: bool,
    /// Whether a password or token has been refused, after which nothing is handed over.
    has_met_refusal: bool,
    /// With retries on, what must not be sent again.
    refused: Vec<Secret>,
}

struct Current {
    method: Method,
    source: Source,
    /// What `git credential` is to store or erase.
    credential: Option<Credential>,
    is_proven: bool,
    was_asked_for: bool,
}

impl Authenticator {
    /// `host` has no port, and selects the netrc entry and the Kerberos service. `login` is the one in the URL.
    pub fn for_server(host: &str, login: Option<UserInfo>, settings: &AuthSettings, prompt: Prompt) -> Self {
        let has_password = login.as_ref().is_some_and(|login| login.password.is_some());
        let wanted = [
            (Source::Kerberos, settings.empty_auth != Some(false) || login.is_some()),
            (Source::Url, has_password),
            (Source::Netrc, !has_password),
            (Source::EmptyPassword, !has_password && (login.is_some() || settings.empty_auth == Some(true))),
            (
                Source::Git,
                !has_password || login.as_ref().is_some_and(|login| login.user.expose().is_empty()),
            ),
        ];
        Self(Mutex::new(State {
            host: host.to_owned(),
            settings: settings.clone(),
            login_in_url: login,
            may_prompt: prompt == Prompt::Allowed,
            untried: wanted
                .into_iter()
                .filter_map(|(source, is_wanted)| is_wanted.then_some(source))
                .collect(),
            ..State::default()
        }))
    }

    /// As in the stock helper, a password is looked for only if the proxy's URL names a user.
    pub fn for_proxy(proxy: &Proxy, settings: &Settings, prompt: Prompt) -> Self {
        let only_scheme = settings.proxy.auth_scheme;
        let mut state = State {
            host: proxy.endpoint.host.clone(),
            login_in_url: proxy.login.clone(),
            proxy_question: Some(Credential::for_host(proxy.scheme(), &proxy.written_host)),
            only_scheme,
            may_prompt: prompt == Prompt::Allowed,
            untried: vec![Source::Kerberos],
            ..State::default()
        };
        state.settings.renews = settings.auth.renews;
        match &proxy.login {
            Some(login) => {
                state.untried.push(if login.password.is_some() { Source::Url } else { Source::Git });
                state.settings.proactive = (only_scheme == Some("Basic")).then_some(Proactive::Auto);
            }
            None => state.notes.push("name your user in the proxy's URL: http://USER@HOST:PORT".into()),
        }
        Self(Mutex::new(state))
    }

    /// One that answers no challenge, for the given reason.
    pub fn refusing(reason: &str) -> Self {
        Self(Mutex::new(State { notes: vec![reason.to_owned()], ..State::default() }))
    }

    /// Starts afresh with `login` alone, for a proxy that the background process dials for a command.
    pub fn borrow_login(&self, login: Option<Login>, only_scheme: Option<&'static str>) {
        let mut state = State {
            untried: login.iter().map(|_| Source::Url).collect(),
            login_in_url: login.map(|Login { user, password }| UserInfo { user, password: Some(password) }),
            only_scheme,
            ..State::default()
        };
        state.settings.proactive = (only_scheme == Some("Basic")).then_some(Proactive::Auto);
        *lock(&self.0) = state;
    }

    /// Answers `challenges`, which an earlier command met here, without waiting to hear them again.
    /// It never prompts, and says whether it found a credential.
    /// `was_user_enough` is what [`Self::is_user_enough`] told that command.
    pub fn anticipate(&self, challenges: &Challenges, was_user_enough: bool, base: &Url) -> bool {
        let mut state = lock(&self.0);
        if state.current.is_some() || state.settings.proactive.is_some() {
            return false;
        }
        let before = (state.untried.clone(), state.notes.clone());
        state.untried.retain(|source| was_user_enough || *source != Source::EmptyPassword);
        let may_prompt = std::mem::replace(&mut state.may_prompt, false);
        let is_found = state.try_next_source(challenges, Some(base)).unwrap_or(false);
        state.may_prompt = may_prompt;
        match is_found {
            true => state.untried_before_anticipating = Some(before.0),
            false => (state.untried, state.notes) = before,
        }
        state.last_challenges = is_found.then(|| challenges.clone());
        is_found
    }

    /// The challenges that the accepted credential answers, if a later command can answer them unasked.
    pub fn reusable_challenges(&self) -> Option<Challenges> {
        let state = lock(&self.0);
        let current = state.current.as_ref().filter(|current| current.is_proven)?;
        let is_reusable = matches!(current.method, Method::Basic(_) | Method::Token(_));
        // These are preferred where they can be used, and each of their challenges is for one use.
        state
            .last_challenges
            .clone()
            .filter(|last| is_reusable && !last.offers("Digest") && !last.offers("Negotiate"))
    }

    /// Whether the credential in use is the URL's user name, or none, with an empty password.
    pub fn is_user_enough(&self) -> bool {
        lock(&self.0).current.as_ref().is_some_and(|current| current.source == Source::EmptyPassword)
    }

    /// The authorization for one request. `base` is the repository, for a server.
    /// The header is a secret, and `None` while no credential is in use. Proactive authentication may prompt here.
    /// Hand the round to [`Self::accepted`] or [`Self::challenged`] when the reply comes.
    pub fn answer(
        &self,
        method: &str,
        target: &str,
        base: Option<&Url>,
    ) -> Result<(Option<HeaderValue>, Round)> {
        let mut state = lock(&self.0);
        if let Some(proactive) = state.settings.proactive.take() {
            state.begin_unasked(proactive, base)?;
        }
        let answer = state.current.as_mut().map(|current| current.method.header(method, target));
        Ok((answer.transpose()?, state.round))
    }

    /// The user and password for SOCKS or a child process, which have no challenge to wait for.
    /// It may prompt. `None` if no password is in use and the URL leads to none.
    pub fn password_login(&self, base: Option<&Url>) -> Result<Option<Login>> {
        let mut state = lock(&self.0);
        if state.current.is_none() && state.login_in_url.is_some() {
            state.begin_unasked(Proactive::Auto, base)?;
        }
        Ok(state.current.as_ref().and_then(|current| current.method.login().cloned()))
    }

    /// Takes the proxy's answer to [`Self::password_login`], and has the helpers store or erase that login.
    pub fn socks_verdict(&self, is_accepted: bool) {
        let mut state = lock(&self.0);
        if is_accepted {
            state.prove();
        } else if let Some(credential) = state.current.take().and_then(|current| current.credential) {
            state.erase(credential, &Challenges::default());
        }
    }

    /// Marks the credential as proven, and has the helpers store it the first time. An outdated `round` does nothing.
    pub fn accepted(&self, round: Round) {
        let mut state = lock(&self.0);
        if round == state.round {
            state.prove();
        }
    }

    /// Gets ready for another try after `refusal`, or hands that back with the reasons.
    /// It may erase the refused credential and prompt for another. An outdated `round` only needs sending again.
    pub fn challenged(
        &self,
        round: Round,
        challenges: &Challenges,
        base: Option<&Url>,
        refusal: Fault,
    ) -> HttpResult<()> {
        let mut state = lock(&self.0);
        if round != state.round {
            return Ok(());
        }
        state.round.0 += 1;
        state.offered = challenges.schemes();
        state.last_challenges = Some(challenges.clone());
        // The repository may have moved or become public, so this says nothing against the credential yet.
        let is_proven = state.current.as_ref().is_some_and(|current| current.is_proven);
        if let Some(untried) = state.untried_before_anticipating.take().filter(|_| !is_proven) {
            (state.current, state.untried) = (None, untried);
            state.offered.clear();
            return Err(Fault::with_cause(Reply::NotAsRemembered, refusal.into_error()));
        }
        let challenges = challenges.clone().restricted_to(state.only_scheme);
        if state.continue_current(&challenges)? || state.try_next_source(&challenges, base)? {
            return Ok(());
        }
        Err(state.give_up(refusal, &challenges))
    }

    /// After a 403 to a login that has worked, which is how some hosts answer a signature that has grown old.
    /// Says whether the helpers now give another. Nothing is erased, since a 403 has many other meanings.
    /// It never prompts. An outdated `round` gives `true`, since another request has moved on already.
    pub fn renew(&self, round: Round, base: &Url) -> Result<bool> {
        let mut state = lock(&self.0);
        if round != state.round {
            return Ok(true);
        }
        let is_renewable =
            |current: &&Current| current.is_proven && matches!(current.source, Source::Git | Source::Renewal);
        let Some(old) = state.current.as_ref().filter(is_renewable).map(|current| current.method.identity())
        else {
            return Ok(false);
        };
        let challenges = state.last_challenges.clone().unwrap_or_else(|| Challenges::assumed_basic(false));
        let new = state.begin(Source::Renewal, &challenges, Some(base))?;
        let Some(new) = new.filter(|new| new.method.identity() != old && !state.was_refused(new)) else {
            return Ok(false);
        };
        state.current = Some(new);
        state.round.0 += 1;
        Ok(true)
    }

    /// Whether a credential is in use that the other side has accepted.
    pub fn is_proven(&self) -> bool {
        lock(&self.0).current.as_ref().is_some_and(|current| current.is_proven)
    }

    /// Whether a credential is in use that the server has yet to accept. One that was sent proactively does not count.
    pub fn is_on_trial(&self) -> bool {
        lock(&self.0).current.as_ref().is_some_and(|current| !current.is_proven && current.was_asked_for)
    }

    /// The schemes of the last challenge, to show. Empty before any has come.
    pub fn offered_schemes(&self) -> Vec<String> {
        lock(&self.0).offered.clone()
    }

    /// The login that the URL gave, in the form that the server took if it has asked for one.
    /// `None` if the URL names no user, or no password for that user is known yet.
    pub fn login_from_url(&self) -> Option<Login> {
        let state = lock(&self.0);
        let UserInfo { user, password } = state.login_in_url.clone()?;
        let in_use = state.current.as_ref().and_then(|current| current.method.login().cloned());
        in_use.or(password.map(|password| Login { user, password }))
    }
}

impl State {
    fn begin_unasked(&mut self, proactive: Proactive, base: Option<&Url>) -> Result<()> {
        let source = self.untried.iter().copied().find(|source| matches!(source, Source::Url | Source::Git));
        if let Some(source) = source {
            self.untried.retain(|other| *other != source);
            let challenges = Challenges::assumed_basic(proactive == Proactive::Basic);
            let unasked = self.begin(source, &challenges, base)?;
            self.current = unasked.map(|current| Current { was_asked_for: false, ..current });
        }
        Ok(())
    }

    fn prove(&mut self) {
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
    fn erase(&self, credential: Credential, challenges: &Challenges) {
        if self.may_prompt {
            credential.reject(challenges.raw());
        }
    }

    /// Whether the challenge asks for a further step with the same credential.
    fn continue_current(&mut self, challenges: &Challenges) -> Result<bool> {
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

    fn was_refused(&self, candidate: &Current) -> bool {
        candidate.method.identity().is_some_and(|identity| self.refused.contains(&identity))
    }

    fn try_next_source(&mut self, challenges: &Challenges, base: Option<&Url>) -> Result<bool> {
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

    fn begin(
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
        Ok(method.map(|method| Current { method, source, credential, is_proven: false, was_asked_for: true }))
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
        Ok(method.map(|method| Current {
            method,
            source,
            credential: Some(credential),
            is_proven: false,
            was_asked_for: true,
        }))
    }

    fn give_up(&self, mut refusal: Fault, challenges: &Challenges) -> Fault {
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
