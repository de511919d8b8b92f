//! The keeper's connections, in one pool for each spec that a command has come with.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::HeaderValue;

use crate::auth::Authenticator;
use crate::base::error::{Context, Result};
use crate::base::secret::{Login, Secret};
use crate::base::url::{Origin, UserInfo};
use crate::dial::{Network, ProxySession};
use crate::git::credential::Prompt;
use crate::persist::spec::{ProxySpec, Spec};
use crate::settings::network::NetworkSettings;
use crate::settings::tls::TlsSettings;
use crate::tls::Tls;
use crate::transport::{Pool, Route};

/// After this a name is looked up, and a chain checked, afresh.
const LONGEST_USE: Duration = Duration::from_secs(3600);
/// The keeper goes on reading while a command is slow, so this much can pile up for each reply.
const STREAM_WINDOW: u32 = 32 << 20;

/// By the key that [`Spec::seal`] gives.
#[derive(Default)]
pub struct Pools(RefCell<HashMap<String, Rc<KeptPool>>>);

/// The connections for one spec, with what decides how long they stay.
pub struct KeptPool {
    pub connections: Pool,
    origin: Origin,
    tls: Option<Arc<Tls>>,
    proxy: Option<Arc<ProxySession>>,
    /// How many requests may be dialing with the proxy's login.
    dialing: Cell<usize>,
    made_at: SystemTime,
    wanted_until: Cell<SystemTime>,
}

/// The proxy's password is forgotten when the last of these goes.
pub struct ProxyLoan<'a>(&'a KeptPool);

impl Pools {
    /// Makes a new pool if `key` has none, or if that `is_distrusted`. This reads the TLS files, and never prompts.
    pub fn for_spec(&self, key: &str, spec: &Spec, is_distrusted: bool) -> Result<Rc<KeptPool>> {
        self.tidy();
        let mut pools = self.0.borrow_mut();
        if let Some(pool) = pools.get(key).filter(|_| !is_distrusted) {
            return Ok(pool.clone());
        }
        let pool = Rc::new(KeptPool::new(spec)?);
        pools.insert(key.to_owned(), pool.clone());
        Ok(pool)
    }

    /// Drops the pools that are unwanted or too old, or have outlived a certificate. Each lives on until its last
    /// exchange ends.
    pub fn tidy(&self) {
        self.0.borrow_mut().retain(|_, pool| {
            pool.is_sound() && (Rc::strong_count(pool) > 1 || pool.wanted_until.get() > SystemTime::now())
        });
    }

    /// As `host:port`, sorted, and each once.
    pub fn origins(&self) -> Vec<String> {
        let mut origins: Vec<String> =
            self.0.borrow().values().map(|pool| pool.origin.endpoint.to_string()).collect();
        origins.sort_unstable();
        origins.dedup();
        origins
    }
}

fn load(settings: Option<&TlsSettings>) -> Result<Option<Arc<Tls>>> {
    settings.map(|settings| Tls::new(settings, Prompt::Never).map(Arc::new)).transpose()
}

impl KeptPool {
    fn new(spec: &Spec) -> Result<Self> {
        let session = |spec: &ProxySpec| -> Result<Arc<ProxySession>> {
            let mut proxy = spec.proxy.clone();
            proxy.login = spec
                .login
                .as_ref()
                .map(|(user, _)| UserInfo { user: Secret::new(&user[..]), password: None });
            let user_agent = HeaderValue::from_bytes(&spec.user_agent).context("bad user agent")?;
            let auth = Authenticator::refusing("no command is dialing");
            Ok(Arc::new(ProxySession { proxy, auth, tls: load(spec.tls.as_ref())?, user_agent }))
        };
        let mut settings: NetworkSettings = spec.network.clone();
        settings.stream_window = STREAM_WINDOW;
        let route =
            Route { origin: spec.origin.clone(), offers_http2: spec.offers_http2, guards_early_reply: false };
        let network = Network { settings, family: spec.family, book: Arc::default() };
        let (tls, proxy) = (load(spec.tls.as_ref())?, spec.proxy.as_ref().map(session).transpose()?);
        Ok(Self {
            connections: Pool::new(&route, network, tls.clone(), proxy.clone())?,
            origin: route.origin,
            tls,
            proxy,
            dialing: Cell::new(0),
            made_at: SystemTime::now(),
            wanted_until: Cell::new(SystemTime::now()),
        })
    }

    fn is_sound(&self) -> bool {
        let mut parties = self.tls.iter().chain(self.proxy.iter().flat_map(|session| &session.tls));
        self.made_at.elapsed().is_ok_and(|age| age < LONGEST_USE)
            && !parties.any(|tls| tls.has_outlived_a_certificate())
    }

    /// Keeps it wanted for at least `time` from now.
    pub fn keep_for(&self, time: Duration) {
        self.wanted_until.update(|until| until.max(SystemTime::now() + time));
    }

    /// Lets the pool dial its proxy with the login in `spec` while the loan lives. Loans that overlap share the
    /// first one's login.
    pub fn borrow_login(&self, spec: Option<ProxySpec>) -> ProxyLoan<'_> {
        if let (0, Some(session), Some(spec)) = (self.dialing.get(), &self.proxy, spec) {
            let login = spec.login.map(|(user, password)| Login {
                user: Secret::new(user),
                password: Secret::new(&password[..]),
            });
            // Under any other scheme, no challenge is answered.
            let scheme = spec
                .auth_scheme
                .map(|name| ["Basic", "Digest"].into_iter().find(|known| *known == name).unwrap_or_default());
            session.auth.borrow_login(login, scheme);
        }
        self.dialing.update(|count| count + 1);
        ProxyLoan(self)
    }
}

impl Drop for ProxyLoan<'_> {
    fn drop(&mut self) {
        self.0.dialing.update(|count| count - 1);
        if let (0, Some(session)) = (self.0.dialing.get(), &self.0.proxy) {
            session.auth.borrow_login(None, None);
        }
    }
}
