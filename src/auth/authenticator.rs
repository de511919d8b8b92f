//! Answers the challenges of one server or one proxy: what each reply means for the credential
//! in use. `sources.rs` finds the next one, and sending is left to the caller.

use std::sync::Mutex;

use http::HeaderValue;

use super::challenge::Challenges;
use super::method::Method;
use super::sources::{Current, Round, Source, State};
use crate::base::error::{Error, Result};
use crate::base::lock;
use crate::base::secret::Login;
use crate::base::url::{Url, UserInfo};
use crate::fault::{Fault, HttpResult};
use crate::git::credential::{Credential, Prompt};
use crate::settings::proxy::Proxy;
use crate::settings::{AuthSettings, Proactive, Settings};

/// The login of one origin or one proxy. Any method that looks for a credential or gives a verdict on one may
/// block on `git credential` or Kerberos. With [`Prompt::Never`] it never prompts, stores or erases.
pub struct Authenticator(Mutex<State>);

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
            is_users_own: true,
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
            is_users_own: true,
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

    /// The same, for a login that came in a redirect. That is stored only once it has been accepted.
    pub fn named_by_server(self) -> Self {
        lock(&self.0).is_users_own = false;
        self
    }

    /// One that answers no challenge, for the given reason.
    pub fn refusing(reason: &str) -> Self {
        Self(Mutex::new(State { notes: vec![reason.to_owned()], ..State::default() }))
    }

    /// The same, for a server that gets the login of `http.extraHeader`. A success still stores the password in the URL.
    pub fn muted(self, reason: String) -> Self {
        let mut state = lock(&self.0);
        (state.untried, state.settings.proactive, state.notes) = (Vec::new(), None, vec![reason]);
        state.is_muted = true;
        drop(state);
        self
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
        let occasion = "this repository needed a login last time, which http.persist remembers";
        let is_found = state
            .on_occasion(occasion, |state| state.try_next_source(challenges, Some(base)))
            .unwrap_or(false);
        state.may_prompt = may_prompt;
        match is_found {
            true => state.untried_before_anticipating = Some(before.0),
            false => (state.untried, state.notes) = before,
        }
        state.last_challenges = is_found.then(|| challenges.clone());
        is_found
    }

    /// Goes back to how things were before [`Self::anticipate`], if the request of `round` carried that login and the
    /// server has yet to accept it. The repository may have moved or become public, so nothing is erased.
    pub fn stop_anticipating(&self, round: Round) -> bool {
        let mut state = lock(&self.0);
        let is_current = round == state.round;
        let Some(untried) = state.untried_before_anticipating.take_if(|_| is_current) else {
            return false;
        };
        (state.current, state.untried, state.last_challenges) = (None, untried, None);
        state.round.0 += 1;
        true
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
        state.note_first_request(base);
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
        state.note_first_request(base);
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

    /// For a proxy that has let a request through: has the helpers store its URL's password, unless they have.
    pub fn store_login_in_url(&self) {
        let mut state = lock(&self.0);
        if !state.has_begun {
            state.note_first_request(None);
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
        let challenges = challenges.clone().restricted_to(state.only_scheme);
        let cure = state.cure_for_no_challenge();
        let advise = |error: Error| cure.into_iter().fold(error, Error::hint);
        if state.continue_current(&challenges)? || state.try_next_source(&challenges, base).map_err(advise)? {
            return Ok(());
        }
        Err(state.give_up(refusal, &challenges))
    }

    /// After a 403 to a login that has worked, which is how some hosts answer a signature that has grown old.
    /// Says whether the helpers now give another. Nothing is erased, since a 403 has many other meanings.
    /// It never prompts, and asks once until a request succeeds. An outdated `round` gives `true`, since another
    /// request has moved on already.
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
        if std::mem::replace(&mut state.has_asked_after_403, true) {
            return Ok(false);
        }
        let challenges = state.last_challenges.clone().unwrap_or_else(|| Challenges::assumed_basic(false));
        let new = state.begin(Source::Renewal, &challenges, Some(base))?;
        let Some(new) = new.filter(|new| new.method.identity() != old && !state.was_refused(new)) else {
            return Ok(false);
        };
        state.current = Some(new);
        state.round.0 += 1;
        Ok(true)
    }

    /// Takes up the next stored login for a server that has not challenged us, and says whether there was one.
    /// It never prompts. Nothing is stored or erased over this login, since the server may not even look at it.
    pub fn volunteer(&self, base: &Url) -> bool {
        let mut state = lock(&self.0);
        if state.current.is_some() {
            return false;
        }
        state.current = state.next_volunteer(base);
        state.round.0 += u64::from(state.current.is_some());
        state.current.is_some()
    }

    /// Goes on without the login from [`Self::volunteer`], and says whether the request of `round` carried that.
    /// If it `is_refused` as wrong, it is not sent again.
    pub fn withdraw(&self, round: Round, is_refused: bool) -> bool {
        let mut state = lock(&self.0);
        let is_current = round == state.round;
        let Some(volunteer) = state.current.take_if(|current| is_current && current.is_volunteered) else {
            return false;
        };
        state.refused.extend(volunteer.method.identity().filter(|_| is_refused));
        state.round.0 += 1;
        true
    }

    /// For a redirect to another repository, which must not get a login that was volunteered for this one.
    pub fn withdraw_for_move(&self, round: Round) {
        if self.withdraw(round, false) {
            lock(&self.0).volunteered.clear();
        }
    }

    /// `None` without a credential, and `Some(None)` with one that is no user and password.
    pub fn login_in_use(&self) -> Option<Option<Login>> {
        lock(&self.0).current.as_ref().map(|current| current.method.login().cloned())
    }

    /// Whether no credential is in use, and none has been asked for.
    pub fn is_anonymous(&self) -> bool {
        let state = lock(&self.0);
        state.current.is_none() && state.last_challenges.is_none()
    }

    /// The challenges that the login in use answers, if that is the blank one of `http.emptyAuth`. A current curl does
    /// not send it, so whatever the server makes of it, they still stand.
    pub fn challenges_behind_blank(&self) -> Option<Challenges> {
        let is_blank = self.is_user_enough() && !self.is_proven();
        let state = lock(&self.0);
        state.last_challenges.clone().filter(|_| is_blank && state.login_in_url.is_none())
    }

    /// Whether the URL names a user, for whom nothing has been sent or asked.
    pub fn has_unsent_login(&self) -> bool {
        self.is_anonymous() && lock(&self.0).login_in_url.is_some()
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
