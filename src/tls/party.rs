//! TLS towards one party, the server or a proxy: a rustls config built from git's settings, and
//! plain words for its failures.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::{Either, TryFutureExt, select};
use rustls::client::{ClientSessionMemoryCache, Resumption};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{ServerName, UnixTime};
use rustls::{AlertDescription as Alert, CertificateError, ClientConfig, NamedGroup, PeerIncompatible};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::client::TlsStream;

use super::hello::HelloWatch;
use super::identity::Identity;
use super::verifier::Verifier;
use super::{ciphers, key_exchange, pacing};
use crate::base::error::{Context, Error, Result};
use crate::base::lock;
use crate::base::url::Endpoint;
use crate::fault::explain::{self, Phase, find};
use crate::fault::{Cause, Connection, Dial, Fault, HttpResult, Reply};
use crate::git::credential::Prompt;
use crate::settings::tls::TlsSettings;
use crate::trace::curl;

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

/// One is shared by all connections under the same settings, with their sessions and what their handshakes showed.
pub struct Tls {
    full_config: ClientConfig,
    small_config: ClientConfig,
    /// The hello that has got through to each peer.
    proven_hellos: Mutex<HashMap<Endpoint, Hello>>,
    verifier: Arc<Verifier>,
    identity: Arc<Identity>,
    sessions: Arc<ClientSessionMemoryCache>,
    key_prefix: &'static str,
    tls13_only: bool,
}

/// The post-quantum key share makes a ClientHello span two packets, which some middleboxes drop.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Hello {
    Full,
    /// Without the post-quantum key share.
    Small,
}

impl Tls {
    /// Reads the CA file, the pin and the client's key, and may block on a prompt for that key's passphrase.
    pub fn new(settings: &TlsSettings, prompt: Prompt) -> Result<Self> {
        Self::check_settings(settings)?;
        let mut provider = provider();
        if let Some(list) = &settings.cipher_list
            && !settings.tls13_only
        {
            provider.cipher_suites = ciphers::select(list, &provider.cipher_suites)?;
        }
        let verifier = Arc::new(Verifier::new(settings, provider.signature_verification_algorithms)?);
        let identity = Arc::new(Identity::load(settings, &provider, prompt)?);
        let sessions = Arc::new(ClientSessionMemoryCache::new(32));
        let key_log = Arc::new(rustls::KeyLogFile::new());
        let versions = if settings.tls13_only { &[&rustls::version::TLS13] } else { rustls::ALL_VERSIONS };
        let config = |provider: CryptoProvider| -> Result<ClientConfig> {
            let mut config = ClientConfig::builder_with_provider(Arc::new(provider))
                .with_protocol_versions(versions)
                .context("cannot set up TLS")?
                .dangerous()
                .with_custom_certificate_verifier(verifier.clone())
                .with_client_cert_resolver(identity.clone());
            config.key_log = key_log.clone();
            config.resumption = Resumption::store(sessions.clone());
            Ok(config)
        };
        let mut classical = provider.clone();
        classical.kx_groups.retain(|group| group.name() != NamedGroup::X25519MLKEM768);
        Ok(Self {
            full_config: config(provider)?,
            small_config: config(classical)?,
            proven_hellos: Mutex::default(),
            verifier,
            identity,
            sessions,
            key_prefix: settings.key_prefix,
            tls13_only: settings.tls13_only,
        })
    }

    /// What can be told without opening a file.
    pub fn check_settings(settings: &TlsSettings) -> Result<()> {
        settings.check_supported()?;
        ciphers::check_directives(settings.cipher_list.as_deref().unwrap_or_default())
    }

    /// The one that has got through to `peer`, or else the full one.
    pub fn first_hello(&self, peer: &Endpoint) -> Hello {
        lock(&self.proven_hellos).get(peer).copied().unwrap_or(Hello::Full)
    }

    fn note_proven(&self, peer: &Endpoint, hello: Hello) {
        if hello == Hello::Small {
            curl::info("only a ClientHello without a post-quantum key share got through");
        }
        lock(&self.proven_hellos).insert(peer.clone(), hello);
    }

    fn config(&self, hello: Hello, offers_http2: bool) -> ClientConfig {
        let mut config =
            if hello == Hello::Full { self.full_config.clone() } else { self.small_config.clone() };
        if offers_http2 {
            config.alpn_protocols.push(b"h2".to_vec());
        }
        config.alpn_protocols.push(b"http/1.1".to_vec());
        config
    }

    /// A config that calls `on_hello` as each handshake begins.
    pub fn watched_config(
        &self,
        hello: Hello,
        offers_http2: bool,
        on_hello: impl Fn() + Send + Sync + 'static,
    ) -> ClientConfig {
        let mut config = self.config(hello, offers_http2);
        let watch = HelloWatch { sessions: self.sessions.clone(), on_hello: Box::new(on_hello) };
        config.resumption = Resumption::store(Arc::new(watch));
        config
    }

    /// reqwest wants a config even for plain HTTP. This one trusts nobody and loads nothing.
    pub fn unused_config() -> Result<ClientConfig> {
        Ok(ClientConfig::builder_with_provider(Arc::new(provider()))
            .with_safe_default_protocol_versions()
            .context("cannot set up TLS")?
            .with_root_certificates(rustls::RootCertStore::empty())
            .with_no_client_auth())
    }

    /// Secures `stream`, or else `another`, which is opened only if the first hello is not answered.
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        another: impl Future<Output = HttpResult<S>>,
        peer: &Endpoint,
        offers_http2: bool,
    ) -> HttpResult<TlsStream<S>> {
        let name = server_name(peer)?;
        let shake_hands = |hello: Hello, stream: S| {
            let connector = tokio_rustls::TlsConnector::from(Arc::new(self.config(hello, offers_http2)));
            connector
                .connect(name.clone(), stream)
                .map_err(|error| explain(&error, Phase::Connecting, peer, Some(self)))
        };
        let with_small_hello = async { shake_hands(Hello::Small, another.await?).await };
        self.with_either_hello(peer, shake_hands(self.first_hello(peer), stream), with_small_hello, || true)
            .await
    }

    /// Awaits `first`. If its hello `has_gone_out` and meets an end or silence, `small` gets a try.
    /// The hello that works is remembered for `peer`, and from then on only `first` is awaited.
    pub async fn with_either_hello<T>(
        &self,
        peer: &Endpoint,
        first: impl Future<Output = HttpResult<T>>,
        small: impl Future<Output = HttpResult<T>>,
        has_gone_out: impl Fn() -> bool,
    ) -> HttpResult<T> {
        // Once a hello has worked, its failure is a transient fault like any other.
        if lock(&self.proven_hellos).contains_key(peer) {
            return first.await;
        }
        let mut first = pin!(first.inspect_ok(|_| self.note_proven(peer, Hello::Full)));
        let small = small.inspect_ok(|_| self.note_proven(peer, Hello::Small)).map_err(|fault| {
            // Some old servers, IIS among them, hang up where others would send an alert.
            let why = "the server ends every TLS handshake, and may need an old version or cipher";
            if fault.is(Dial::Unreachable) { fault.map(|error| error.stock_only_because(why)) } else { fault }
        });
        loop {
            match tokio::time::timeout(HELLO_TIMEOUT, &mut first).await {
                Ok(Err(fault)) if fault.is(Dial::Unreachable) && has_gone_out() => return small.await,
                Ok(outcome) => return outcome,
                Err(_) if has_gone_out() => break,
                Err(_) => {}
            }
        }
        match select(first, pin!(small)).await {
            Either::Left((Err(fault), small)) if fault.is_transient() => small.await,
            Either::Right((Err(fault), first)) if fault.is_transient() => first.await,
            Either::Left((outcome, _)) | Either::Right((outcome, _)) => outcome,
        }
    }

    fn explain(&self, failure: &rustls::Error, phase: Phase) -> Fault {
        use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
        if let InvalidCertificate(CertificateError::Other(other)) = failure
            && let Some(ours) = other.0.downcast_ref::<Fault>()
        {
            return match ours.cause() {
                Cause::Permanent => Fault::with_cause(Dial::Untrusted, ours.clone().into_error()),
                _ => ours.clone(),
            };
        }
        let is_handshake = phase == Phase::Connecting;
        if is_handshake && *failure == InvalidMessage(rustls::InvalidMessage::InvalidContentType) {
            return Fault::new(Dial::NotTls, "TLS handshake failed: the other side does not speak TLS")
                .hint("check the port, and whether the URL should begin with http://");
        }
        // This alert is also how a server refuses the signature made with a client's key.
        let is_bad_signature =
            *failure == AlertReceived(Alert::DecryptError) && !self.identity.was_asked_for();
        if is_damage(failure) || is_bad_signature {
            let cause: Cause = match phase {
                Phase::Connecting => Dial::Unreachable.into(),
                Phase::AwaitingReply => Connection::NoReply.into(),
                Phase::ReadingBody => Connection::ReplyCut.into(),
            };
            return Fault::new(cause, format!("the TLS connection broke: {failure}"));
        }
        let is_old_version = matches!(
            failure,
            AlertReceived(Alert::ProtocolVersion)
                | rustls::Error::PeerIncompatible(
                    PeerIncompatible::ServerDoesNotSupportTls12Or13
                        | PeerIncompatible::ServerTlsVersionIsDisabledByOurConfig
                )
        );
        let error = match failure {
            _ if is_old_version && self.tls13_only => Error::new("no TLS version in common: http.sslVersion asks for TLS 1.3"),
            _ if is_old_version => Error::new("no TLS version in common: TLS before 1.2 is not supported").stock_only(),
            AlertReceived(Alert::HandshakeFailure | Alert::NoRenegotiation) if !is_handshake && !self.identity.was_asked_for() => {
                let error = Error::new("the server asked for TLS renegotiation, which is not supported").stock_only();
                let cause = if phase == Phase::AwaitingReply { Reply::Renegotiation.into() } else { Cause::Permanent };
                return Fault::with_cause(cause, error);
            }
            AlertReceived(alert) if self.identity.was_asked_for() => self.identity.explain_refusal(*alert, self.key_prefix),
            AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity) => Error::new(
                "TLS handshake failed: nothing in common; old ciphers (CBC, RSA or DHE key exchange) and RSA-PSS keys are not supported",
            )
            .stock_only(),
            rustls::Error::PeerIncompatible(_) => Error::new(format!("TLS failed: {failure}")).stock_only(),
            other => Error::new(format!("TLS failed: {other}")),
        };
        error.into()
    }

    /// Whether a server's certificate has run out since it was checked.
    pub fn has_outlived_a_certificate(&self) -> bool {
        self.verifier.earliest_expiry.load(Ordering::Relaxed) < UnixTime::now().as_secs() as i64
    }

    /// Whether there is a client certificate to present.
    pub fn has_certificate(&self) -> bool {
        self.identity.exists()
    }

    /// Whether opening the client's key took a passphrase from `git credential`.
    pub fn needed_passphrase(&self) -> bool {
        self.identity.needed_passphrase
    }

    /// In any handshake so far, and whether or not there was one to give.
    pub fn was_asked_for_certificate(&self) -> bool {
        self.identity.was_asked_for()
    }

    /// A server that wants a certificate for one path asks only after the handshake.
    /// So this marks `error` as `stock_only` if we have a certificate that no handshake has asked for.
    pub fn explain_403(&self, error: Fault) -> Fault {
        if !self.identity.exists() || self.identity.was_asked_for() {
            return error;
        }
        let why = "the server did not ask for your certificate in the handshake; asking later, by renegotiation or \
                   post-handshake authentication, is not supported";
        error.map(|error| error.stock_only_because(why))
    }
}

/// Explains a library's error on a connection that `tls` secures, if any does.
pub fn explain(
    error: &(dyn std::error::Error + 'static),
    phase: Phase,
    peer: &Endpoint,
    tls: Option<&Tls>,
) -> Fault {
    match (find::<rustls::Error>(error), tls) {
        (Some(failure), Some(tls)) => tls.explain(failure, phase),
        _ => explain::explain(error, phase, peer),
    }
}

/// Whether a link that changes or loses bytes explains `failure`, rather than anyone's verdict.
fn is_damage(failure: &rustls::Error) -> bool {
    use rustls::Error::*;
    match failure {
        AlertReceived(alert) => matches!(
            alert,
            Alert::BadRecordMac
                | Alert::CloseNotify
                | Alert::DecodeError
                | Alert::DecryptionFailed
                | Alert::IllegalParameter
                | Alert::InternalError
                | Alert::RecordOverflow
                | Alert::UnexpectedMessage
                | Alert::UserCanceled
                | Alert::Unknown(_)
        ),
        // Our verifier says this only of the signature on the handshake.
        InvalidCertificate(CertificateError::BadSignature) => true,
        DecryptError | InvalidMessage(_) | PeerMisbehaved(_) | PeerSentOversizedRecord => true,
        InappropriateMessage { .. } | InappropriateHandshakeMessage { .. } => true,
        _ => false,
    }
}

fn provider() -> CryptoProvider {
    CryptoProvider {
        cipher_suites: pacing::CIPHER_SUITES.clone(),
        kx_groups: key_exchange::GROUPS.to_vec(),
        secure_random: &key_exchange::SystemRandom,
        ..rustls::crypto::aws_lc_rs::default_provider()
    }
}

/// A host that rustls will not take as a name is an error marked `stock_only`.
pub fn server_name(peer: &Endpoint) -> Result<ServerName<'static>> {
    ServerName::try_from(peer.host.clone())
        .map_err(|_| Error::new(format!("'{}' is not a valid host name for TLS", peer.host)).stock_only())
}
