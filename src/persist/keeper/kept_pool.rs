//! What is lent to one command at a time: the connections for one spec, with their TLS setup and proxy.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::HeaderValue;

use crate::auth::Authenticator;
use crate::base::error::{Context, Result, fail};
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

pub struct KeptPool {
    pub connections: Pool,
    /// From [`Spec::seal`].
    pub key: String,
    pub origin: Origin,
    /// Whether any command has said that the origin is no secret.
    pub may_show_origin: Cell<bool>,
    tls: Option<Arc<Tls>>,
    proxy: Option<Arc<ProxySession>>,
    /// How many requests may be dialing with the proxy's login.
    dialing: Cell<usize>,
    made_at: SystemTime,
}

/// The proxy's password is forgotten when the last of these goes.
pub struct Dialing<'a>(&'a KeptPool);

fn load(settings: Option<&TlsSettings>) -> Result<Option<Arc<Tls>>> {
    settings.map(|settings| Tls::new(settings, Prompt::Never).map(Arc::new)).transpose()
}

impl KeptPool {
    /// Reads the TLS files, and never prompts. Fails unless they are the very files from which `key` was made.
    pub fn new(key: &str, spec: &Spec) -> Result<Self> {
        if spec.clone().seal()? != key {
            fail!("it sees other files than this command");
        }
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
        // As late as leaves time for the answer, since some servers count PINGs against a client.
        settings.ping_after = Some(spec.longest_silence * 7 / 10);
        let route =
            Route { origin: spec.origin.clone(), offers_http2: spec.offers_http2, guards_early_reply: false };
        let network = Network { settings, family: spec.family, book: Arc::default() };
        let (tls, proxy) = (load(spec.tls.as_ref())?, spec.proxy.as_ref().map(session).transpose()?);
        Ok(Self {
            connections: Pool::new(&route, network, tls.clone(), proxy.clone())?,
            key: key.to_owned(),
            origin: route.origin,
            may_show_origin: Cell::new(false),
            tls,
            proxy,
            dialing: Cell::new(0),
            made_at: SystemTime::now(),
        })
    }

    pub fn origin_to_show(&self) -> Option<Origin> {
        self.may_show_origin.get().then(|| self.origin.clone())
    }

    /// Whether another command may have it: it is not too old, and has outlived no certificate.
    pub fn is_sound(&self) -> bool {
        let mut parties = self.tls.iter().chain(self.proxy.iter().flat_map(|session| &session.tls));
        self.made_at.elapsed().is_ok_and(|age| age < LONGEST_USE)
            && !parties.any(|tls| tls.has_outlived_a_certificate())
    }

    /// Lets the pool dial its proxy with the login in `spec` while the result lives.
    pub fn dial_with(&self, spec: Option<ProxySpec>) -> Dialing<'_> {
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
        Dialing(self)
    }
}

impl Drop for Dialing<'_> {
    fn drop(&mut self) {
        self.0.dialing.update(|count| count - 1);
        if let (0, Some(session)) = (self.0.dialing.get(), &self.0.proxy) {
            session.auth.borrow_login(None, None);
        }
    }
}
