//! The connections of one run, and the TLS setup and proxies that they share.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::channel::Channel;
use crate::auth::Authenticator;
use crate::base::console;
use crate::base::error::{Error, Result, fail};
use crate::base::url::{Origin, UserInfo};
use crate::dial::{AddressBook, Family, Network, ProxySession};
use crate::git::credential::Prompt;
use crate::persist::{KeeperClient, ProxySpec, SharedRoute, Spec};
use crate::settings::Settings;
use crate::settings::network::HttpVersion;
use crate::tls::Tls;
use crate::trace::curl;
use crate::transport::{Pool, Route};

/// These change how this process finds, reaches or logs a connection, as `torsocks` does by the first.
const OWN_CONNECTION_VARIABLES: [&str; 5] =
    ["LD_PRELOAD", "HOSTALIASES", "LOCALDOMAIN", "RES_OPTIONS", "SSLKEYLOGFILE"];

const OLD_CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// Makes each route's pool, the TLS setup and each proxy's session when first needed.
pub struct Connections {
    settings: Rc<Settings>,
    /// The origin that the user named.
    home: Origin,
    prompt: Prompt,
    family: Cell<Option<Family>>,
    book: Arc<Mutex<AddressBook>>,
    offers_http2: Cell<bool>,
    hang_ups: Cell<u64>,
    tls: OnceCell<Arc<Tls>>,
    by_route: RefCell<HashMap<Route, Rc<Channel>>>,
    proxies: RefCell<HashMap<String, Arc<ProxySession>>>,
    keeper: Option<Rc<KeeperClient>>,
}

impl Connections {
    pub(super) fn new(settings: Rc<Settings>, home: Origin, prompt: Prompt) -> Self {
        // Under HTTP/2, servers refuse a `Host` that differs from the URL's.
        let offers_http2 =
            settings.network.version != Some(HttpVersion::One) && !settings.sets_header(http::header::HOST);
        // A run that may not prompt is examining the connection, and so must make it itself.
        let persist = settings.persist.filter(|_| prompt == Prompt::Allowed);
        Self {
            keeper: persist.map(|persist| Rc::new(KeeperClient::new(persist, settings.retry.max_wait))),
            settings,
            home,
            prompt,
            family: Cell::default(),
            book: Arc::default(),
            offers_http2: Cell::new(offers_http2),
            hang_ups: Cell::default(),
            tls: OnceCell::new(),
            by_route: RefCell::default(),
            proxies: RefCell::default(),
        }
    }

    /// Connects to nothing yet, but fails if the settings for this origin cannot be used.
    /// It may prompt for a key's passphrase, or warn that `http.persist` is ignored. A route that
    /// `guards_early_reply` never goes through the keeper.
    pub(super) fn to(&self, origin: Origin, guards_early_reply: bool) -> Result<Rc<Channel>> {
        let route = Route { origin, offers_http2: self.offers_http2.get(), guards_early_reply };
        if let Some(channel) = self.by_route.borrow().get(&route) {
            return Ok(channel.clone());
        }
        let tls = if route.origin.is_https { Some(self.tls()?) } else { None };
        let pool = Pool::new(&route, self.network(), tls, self.proxy_for(&route.origin)?)?;
        let shared = self.keeper().filter(|_| !guards_early_reply).and_then(|keeper| {
            let shared = self.spec(&route).and_then(|spec| SharedRoute::new(keeper.clone(), spec));
            let give_up = |why: &Error| {
                console::warning(format_args!("ignoring http.persist: {why}"));
                keeper.leave(why);
            };
            shared.inspect_err(give_up).ok()
        });
        let channel = Rc::new(Channel { pool, shared });
        self.by_route.borrow_mut().insert(route, channel.clone());
        Ok(channel)
    }

    /// The way to the background process, while this run uses one.
    pub fn keeper(&self) -> Option<&Rc<KeeperClient>> {
        self.keeper.as_ref().filter(|keeper| keeper.is_in_use())
    }

    /// The same, even after this run has left it.
    pub(super) fn keeper_if_any(&self) -> Option<&Rc<KeeperClient>> {
        self.keeper.as_ref()
    }

    /// What the keeper needs to connect as we would. We have loaded the same files by now, so
    /// nothing is shared with a command that could not have connected.
    fn spec(&self, route: &Route) -> Result<Spec> {
        let (settings, session) = (&self.settings, self.proxy_for(&route.origin)?);
        let tls = self.tls.get().filter(|_| route.origin.is_https);
        if tls
            .into_iter()
            .chain(session.iter().flat_map(|session| &session.tls))
            .any(|tls| tls.needed_passphrase())
        {
            fail!("a client key with a passphrase is not lent to a background process");
        }
        if let Some(name) = OWN_CONNECTION_VARIABLES
            .iter()
            .find(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty()))
        {
            fail!("{name} is set, and would not apply to a background process");
        }
        // Where the proxy is handed whole requests, each carries its own login.
        let tunnel = session
            .as_ref()
            .map(|session| &session.proxy)
            .filter(|proxy| route.origin.is_https || !proxy.kind.speaks_http());
        let login = match tunnel.and_then(|proxy| Some((proxy, proxy.login.clone()?))) {
            None => None,
            Some((proxy, UserInfo { user, password })) => {
                let stored =
                    || Authenticator::for_proxy(proxy, settings, Prompt::Never).password_login(None).ok()?;
                let Some(password) = password.or_else(|| Some(stored()?.password)) else {
                    fail!("no credential helper has the proxy's password");
                };
                Some((user.expose().to_vec(), password.expose().to_vec().into()))
            }
        };
        let proxy = session.map(|session| ProxySpec {
            proxy: session.proxy.clone(),
            tls: session.tls.as_ref().map(|_| settings.proxy.tls.clone()),
            user_agent: settings.user_agent.as_bytes().to_vec(),
            auth_scheme: settings.proxy.auth_scheme.map(str::to_owned),
            login,
        });
        Ok(Spec {
            origin: route.origin.clone(),
            offers_http2: route.offers_http2,
            network: settings.network.clone(),
            longest_silence: settings.retry.new_connection_after().min(OLD_CONNECTION_TIMEOUT),
            family: self.family.get(),
            tls: tls.map(|_| settings.tls.clone()),
            proxy,
        })
    }

    /// Lets go of every connection that no request is using. The keeper will make new ones too.
    pub fn hang_up(&self) {
        self.keeper.iter().for_each(|keeper| keeper.distrust_connections());
        self.by_route.borrow_mut().clear();
        self.hang_ups.update(|count| count + 1);
    }

    /// While this stays the same, a request may get a connection that an earlier one had.
    pub(super) fn hang_ups(&self) -> u64 {
        self.hang_ups.get()
    }

    /// Later requests of this run offer only HTTP/1.1.
    pub(super) fn leave_http2(&self) {
        if self.offers_http2.replace(false) {
            curl::info("continuing with HTTP/1.1");
        }
    }

    /// The first call loads the certificates and the client's key, and may prompt for a passphrase.
    pub fn tls(&self) -> Result<Arc<Tls>> {
        if let Some(tls) = self.tls.get() {
            return Ok(tls.clone());
        }
        let tls = Arc::new(Tls::new(&self.settings.tls, self.prompt)?);
        Ok(self.tls.get_or_init(|| tls).clone())
    }

    /// `None` until [`Self::tls`] has loaded it.
    pub(super) fn tls_in_use(&self) -> Option<&Arc<Tls>> {
        self.tls.get()
    }

    /// `None` for a direct connection. Origins with one proxy share its session, and so its login.
    /// The first call for an https:// proxy may prompt for a key's passphrase.
    pub fn proxy_for(&self, origin: &Origin) -> Result<Option<Arc<ProxySession>>> {
        let Some(proxy) = self.settings.proxy.choose(&self.home, origin)? else {
            return Ok(None);
        };
        let name = proxy.to_string();
        let mut proxies = self.proxies.borrow_mut();
        if !proxies.contains_key(&name) {
            curl::info(format_args!("Using proxy {name}"));
            proxies.insert(name.clone(), Arc::new(ProxySession::new(proxy, &self.settings, self.prompt)?));
        }
        Ok(proxies.get(&name).cloned())
    }

    /// For dialing as this run does. What it learns of addresses is shared with the run.
    pub fn network(&self) -> Network {
        Network {
            settings: self.settings.network.clone(),
            family: self.family.get(),
            book: self.book.clone(),
        }
    }

    /// `None` allows both IPv4 and IPv6. A change lets go of the open connections.
    pub fn restrict_family(&self, family: Option<Family>) {
        if self.family.replace(family) != family {
            self.by_route.borrow_mut().clear();
        }
    }
}
