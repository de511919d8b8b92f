//! A hyper server on loopback, in front of `git http-backend`, with TLS, HTTP/2 and scripted faults.

mod act;
mod respond;
mod seen;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use bstr::ByteSlice;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

#[allow(unused_imports)]
pub use self::act::{Act, End, owned};
use self::respond::respond;
pub use self::seen::{Kind, Seen};
use super::backend::Backend;
use super::wire::{Stream, Wire};
use super::{Sandbox, pki};

/// How the path of a request for [`Server::aside`] begins.
pub const ASIDE: &str = "/aside-";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavor {
    Plain,
    Http1,
    Http2,
}

type Script = Box<dyn FnMut(&Seen) -> Act + Send>;

pub struct Server {
    pub port: u16,
    flavor: Flavor,
    state: Arc<State>,
    runtime: Option<tokio::runtime::Runtime>,
}

struct State {
    backend: Backend,
    script: Mutex<Script>,
    early_script: Mutex<Script>,
    seen: Mutex<Vec<Seen>>,
    connections: AtomicU64,
    written: Arc<AtomicU64>,
    stalled_replies: AtomicU64,
    /// How many more connections get this TLS setup in place of the server's own.
    impostor: Mutex<Option<(usize, tokio_rustls::TlsAcceptor)>>,
    /// Takes the requests whose paths begin with [`ASIDE`].
    aside: OnceLock<Arc<State>>,
}

impl State {
    fn new(sandbox: &Sandbox) -> Arc<Self> {
        Arc::new(Self {
            backend: Backend::new(sandbox),
            script: Mutex::new(Box::new(|_| Act::Pass)),
            early_script: Mutex::new(Box::new(|_| Act::Pass)),
            seen: Mutex::default(),
            connections: 0.into(),
            written: Arc::default(),
            stalled_replies: 0.into(),
            impostor: Mutex::default(),
            aside: OnceLock::new(),
        })
    }
}

/// `text` as one pkt-line.
pub fn packet(text: &str) -> String {
    format!("{:04x}{text}", text.len() + 4)
}

impl Server {
    pub fn start(sandbox: &Sandbox, flavor: Flavor) -> Self {
        Self::start_at(sandbox, flavor, "127.0.0.1:0")
    }

    pub fn start_at(sandbox: &Sandbox, flavor: Flavor, address: &str) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        // A child that another test is starting may hold an earlier listener for a moment.
        let mut bound = None;
        super::wait_for(address, || {
            bound = runtime.block_on(tokio::net::TcpListener::bind(address)).ok();
            bound.is_some()
        });
        let listener = bound.unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = State::new(sandbox);
        let (tls, shared) =
            ((flavor != Flavor::Plain).then(|| acceptor(sandbox, flavor, "server")), state.clone());
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(shared.clone(), stream, tls.clone()));
            }
        });
        Self { port, flavor, state, runtime: Some(runtime) }
    }

    /// A second server behind the same port and connections, for the repositories of `sandbox` whose names begin with
    /// `aside-`. It has its own script, and its own record of requests and bytes.
    pub fn aside(&self, sandbox: &Sandbox) -> Self {
        let state = self.state.aside.get_or_init(|| State::new(sandbox)).clone();
        Self { port: self.port, flavor: self.flavor, state, runtime: None }
    }

    pub fn url(&self, path: &str) -> String {
        self.url_as("", path)
    }

    /// `userinfo` ends in `@`.
    pub fn url_as(&self, userinfo: &str, path: &str) -> String {
        format!(
            "{}://{userinfo}127.0.0.1:{}/{path}",
            if self.flavor == Flavor::Plain { "http" } else { "https" },
            self.port
        )
    }

    /// Decides on each request from now on, and forgets the ones so far.
    pub fn script(&self, script: impl FnMut(&Seen) -> Act + Send + 'static) {
        *self.state.script.lock().unwrap() = Box::new(script);
        *self.state.early_script.lock().unwrap() = Box::new(|_| Act::Pass);
        self.state.seen.lock().unwrap().clear();
        self.state.written.store(0, SeqCst);
    }

    /// Like [`Self::script`], but acts before the request's body is read.
    pub fn script_early(&self, script: impl FnMut(&Seen) -> Act + Send + 'static) {
        self.script_both(script, |_| Act::Pass);
    }

    /// `script` gets the requests that `early` lets pass.
    pub fn script_both(
        &self,
        early: impl FnMut(&Seen) -> Act + Send + 'static,
        script: impl FnMut(&Seen) -> Act + Send + 'static,
    ) {
        self.script(script);
        *self.state.early_script.lock().unwrap() = Box::new(early);
    }

    /// Gives a function that has the next so many connections show the certificate `pki/NAME.pem`.
    pub fn impostor(&self, sandbox: &Sandbox, name: &str) -> impl Fn(usize) + Send + use<> {
        let (state, tls) = (Arc::downgrade(&self.state), acceptor(sandbox, self.flavor, name));
        move |count| *state.upgrade().unwrap().impostor.lock().unwrap() = Some((count, tls.clone()))
    }

    pub fn behave(&self) {
        self.script(|_| Act::Pass);
    }

    /// Does `act` to the next `times` requests of `kind`.
    pub fn fault(&self, kind: Kind, mut times: usize, act: Act) {
        self.script(move |request| match request.kind() == kind && times > 0 {
            true => {
                times -= 1;
                act.clone()
            }
            false => Act::Pass,
        });
    }

    pub fn always(&self, kind: Kind, act: Act) {
        self.fault(kind, usize::MAX, act);
    }

    /// Challenges every request that does not carry exactly `authorization`.
    pub fn require(&self, authorization: &'static str, challenge: &'static str) {
        self.script(move |request| match request.header("authorization") == Some(authorization) {
            true => Act::Pass,
            false => Act::status(401, &[("www-authenticate", challenge)]),
        });
    }

    /// Refuses to send any object that `refs` does not name, and does `act` to other fetches.
    pub fn serve_only_tips(&self, refs: String, act: Act) {
        self.script(move |request| {
            let mut wants = request.body.find_iter("want ").map(|at| &request.body[at + 5..][..40]);
            match wants.find(|id| !refs.as_bytes().contains_str(id)) {
                Some(id) => Act::typed(200, "x/y", packet(&format!("ERR not our ref {}", id.as_bstr()))),
                None if request.kind() == Kind::Fetch => act.clone(),
                None => Act::Pass,
            }
        });
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.seen.lock().unwrap().clone()
    }

    pub fn seen_of(&self, kind: Kind) -> Vec<Seen> {
        self.seen().into_iter().filter(|request| request.kind() == kind).collect()
    }

    pub fn kinds(&self) -> Vec<Kind> {
        self.seen().iter().map(Seen::kind).collect()
    }

    pub fn connections_used(&self) -> usize {
        self.seen().iter().map(|request| request.connection).collect::<std::collections::HashSet<_>>().len()
    }

    /// Waits until the backend has finished the work that no client waits for.
    pub fn settle(&self) {
        super::wait_for("the backend", || self.state.backend.at_work.load(SeqCst) == 0);
    }

    pub fn forget_replies(&self) {
        self.state.backend.memory.lock().unwrap().clear();
    }

    /// Since the last script was set: heads and bodies, before TLS.
    pub fn bytes_sent(&self) -> u64 {
        self.state.written.load(SeqCst)
    }

    /// How many replies have come to their cut and stalled there. One that is shorter than its cut just ends.
    pub fn stalled_replies(&self) -> u64 {
        self.state.stalled_replies.load(SeqCst)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_timeout(std::time::Duration::from_secs(5));
        }
    }
}

fn acceptor(sandbox: &Sandbox, flavor: Flavor, name: &str) -> tokio_rustls::TlsAcceptor {
    pki::ensure(sandbox);
    let chain = vec![CertificateDer::from_pem_file(sandbox.path(&format!("pki/{name}.pem"))).unwrap()];
    let key = PrivateKeyDer::from_pem_file(sandbox.path(&format!("pki/{name}.key"))).unwrap();
    let mut config =
        rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .unwrap();
    config.alpn_protocols.extend((flavor == Flavor::Http2).then(|| b"h2".to_vec()));
    config.alpn_protocols.push(b"http/1.1".to_vec());
    Arc::new(config).into()
}

async fn serve(
    state: Arc<State>,
    stream: tokio::net::TcpStream,
    tls: Option<tokio_rustls::TlsAcceptor>,
) -> io::Result<()> {
    let connection = state.connections.fetch_add(1, SeqCst);
    stream.set_nodelay(true)?;
    let socket = socket2::SockRef::from(&stream).try_clone()?;
    let (is_http2, stream): (bool, Box<dyn Stream>) = match tls {
        None => (false, Box::new(stream)),
        Some(tls) => {
            let impostor = state.impostor.lock().unwrap().as_mut().and_then(|(left, impostor)| {
                *left = left.checked_sub(1)?;
                Some(impostor.clone())
            });
            let stream = impostor.unwrap_or(tls).accept(stream).await?;
            (stream.get_ref().1.alpn_protocol() == Some(b"h2"), Box::new(stream))
        }
    };
    let wire = Wire::new(stream, socket, state.written.clone());
    let service =
        hyper::service::service_fn(|request| respond(state.clone(), wire.clone(), connection, request));
    let io = TokioIo::new(wire.clone());
    tokio::select! {
        () = wire.was_reset() => {}
        _ = async {
            match is_http2 {
                true => hyper::server::conn::http2::Builder::new(TokioExecutor::new()).serve_connection(io, service).await,
                false => hyper::server::conn::http1::Builder::new().serve_connection(io, service).await,
            }
        } => {}
    }
    Ok(())
}
