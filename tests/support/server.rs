//! A hyper server on loopback, in front of `git http-backend`, with TLS, HTTP/2 and scripted faults.

use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use bstr::ByteSlice;
use bytes::Bytes;
use http_body_util::{BodyExt, channel::Channel};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio::io::AsyncReadExt;

use super::backend::{Answer, Backend};
use super::wire::{Stream, Wire};
use super::{Sandbox, pki};

/// GOAWAY with last stream 0 and INTERNAL_ERROR.
const GO_AWAY_FRAME: &[u8] = b"\0\0\x08\x07\0\0\0\0\0\0\0\0\0\0\0\0\x02";
/// How the path of a request for [`Server::aside`] begins.
pub const ASIDE: &str = "/aside-";
/// What a reply that crawls sends in a tenth of a second.
const CRAWL_STEP: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavor {
    Plain,
    Http1,
    Http2,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Discovery,
    LsRefs,
    Fetch,
    Archive,
    /// The empty push that comes before a large one.
    Probe,
    Push,
    File,
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub method: String,
    /// With any port, under either version of HTTP.
    pub host: String,
    pub target: String,
    pub headers: http::HeaderMap,
    /// Without its content encoding.
    pub body: Bytes,
    pub is_http2: bool,
    pub connection: u64,
    /// The first bytes on the connection, as they came.
    pub opening: String,
    pub at: Instant,
}

/// How a reply stops early.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Close,
    Reset,
    Stall,
    /// HTTP says that all is well.
    Cleanly,
    StreamReset,
    GoAway,
    /// An HTTP/2 stream is reset with this code.
    Code(h2::Reason),
}

pub type Rewrite = Arc<dyn Fn(&mut Answer, Vec<u8>) -> Vec<u8> + Send + Sync>;

#[derive(Clone)]
pub enum Act {
    Pass,
    Reply(u16, Vec<(String, String)>, Vec<u8>),
    /// The real reply, from memory if the same request has had one.
    Remembered,
    /// No reply at all.
    Break(End),
    /// The real reply, up to this many bytes of its body.
    Cut(usize, End),
    /// The real reply, at 3 KB/s from this byte on for so many seconds.
    Crawl(usize, u32),
    /// The backend does its work, and then this happens instead of its reply.
    AfterWork(Box<Act>),
    /// The backend begins its work, and after this long the client gets this, as from a gateway.
    Meanwhile(std::time::Duration, Box<Act>),
    /// This happens after so long.
    Late(std::time::Duration, Box<Act>),
    /// The backend gets a push with only this many of its commands, and then this happens.
    Partly(usize, Box<Act>),
    /// A 200 with this much of a body.
    Unfinished(Vec<u8>, End),
    /// Changes the real reply's head, and gives its new body.
    Rewrite(Rewrite),
    /// Like `Rewrite`, but gives all the bytes to write on an HTTP/1 connection before it closes.
    Raw(Rewrite),
    /// A 200 with these headers and this start, then the last part over and over.
    Endless(Vec<(String, String)>, Vec<u8>, Vec<u8>),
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

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn has(&self, text: &str) -> bool {
        self.body.contains_str(text)
    }

    /// The packets before the body's first flush, each with its length.
    fn first_packets(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.body[..];
        std::iter::from_fn(move || {
            let length = usize::from_str_radix(rest.get(..4)?.to_str().ok()?, 16).ok()?;
            rest.split_off(..length).filter(|_| length > 4)
        })
    }

    /// The names of the refs that a push would change.
    pub fn pushed_refs(&self) -> Vec<String> {
        let name = |packet: &[u8]| {
            let name = packet.split(|byte| b" \0\n".contains(byte)).nth(2)?;
            name.starts_with(b"refs/").then(|| name.to_str_lossy().into_owned())
        };
        self.first_packets().filter(|_| self.kind() == Kind::Push).filter_map(name).collect()
    }

    fn with_first_commands(&self, count: usize) -> Self {
        let shallows = self.first_packets().filter(|packet| packet[4..].starts_with(b"shallow ")).count();
        let length = |count: usize| self.first_packets().take(count).map(<[u8]>::len).sum::<usize>();
        let body = [&self.body[..length(shallows + count)], &self.body[length(usize::MAX)..]].concat();
        Self { body: body.into(), ..self.clone() }
    }

    pub fn kind(&self) -> Kind {
        match self.target.split('?').next().unwrap().rsplit('/').next().unwrap() {
            "refs" => Kind::Discovery,
            "git-upload-pack" if self.has("command=ls-refs") => Kind::LsRefs,
            "git-upload-pack" => Kind::Fetch,
            "git-upload-archive" => Kind::Archive,
            "git-receive-pack" if self.header("content-length") == Some("4") => Kind::Probe,
            "git-receive-pack" => Kind::Push,
            _ => Kind::File,
        }
    }
}

/// `text` as one pkt-line.
pub fn packet(text: &str) -> String {
    format!("{:04x}{text}", text.len() + 4)
}

pub fn owned(headers: &[(&str, &str)]) -> Vec<(String, String)> {
    Answer::of(0, headers, "").headers
}

impl Act {
    pub fn status(status: u16, headers: &[(&str, &str)]) -> Self {
        Self::Reply(status, owned(headers), Vec::new())
    }

    pub fn typed(status: u16, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self::Reply(status, owned(&[("content-type", content_type)]), body.into())
    }

    pub fn rewrite(rewrite: impl Fn(&mut Answer, Vec<u8>) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::Rewrite(Arc::new(rewrite))
    }

    pub fn raw(rewrite: impl Fn(&mut Answer, Vec<u8>) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::Raw(Arc::new(rewrite))
    }

    pub fn while_at_work(self, milliseconds: u64) -> Self {
        Self::Meanwhile(std::time::Duration::from_millis(milliseconds), Box::new(self))
    }

    pub fn late(self, milliseconds: u64) -> Self {
        Self::Late(std::time::Duration::from_millis(milliseconds), Box::new(self))
    }

    pub fn after_work(self) -> Self {
        Self::AfterWork(Box::new(self))
    }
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

async fn respond(
    state: Arc<State>,
    wire: Wire,
    connection: u64,
    request: http::Request<Incoming>,
) -> io::Result<http::Response<Channel<Bytes, io::Error>>> {
    let (head, mut body) = request.into_parts();
    let state = state.aside.get().filter(|_| head.uri.path().starts_with(ASIDE)).unwrap_or(&state).clone();
    wire.count_in(state.written.clone());
    let mut seen = Seen {
        method: head.method.to_string(),
        host: (head.uri.authority().map(|host| host.as_str()))
            .or_else(|| head.headers.get("host")?.to_str().ok())
            .unwrap_or_default()
            .to_owned(),
        target: head.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
        is_http2: head.version == http::Version::HTTP_2,
        headers: head.headers,
        body: Bytes::new(),
        connection,
        opening: wire.opening(),
        at: Instant::now(),
    };
    let mut act = state.early_script.lock().unwrap()(&seen);
    let mut busy = None;
    if matches!(act, Act::Pass) {
        seen.body = (&mut body).collect().await.map_err(io::Error::other)?.to_bytes();
        if seen.header("content-encoding") == Some("gzip") {
            let mut plain = Vec::new();
            flate2::read::GzDecoder::new(&seen.body[..]).read_to_end(&mut plain)?;
            seen.body = plain.into();
        }
        // A test may hear of the request from its script, and settle before the backend has started.
        busy = Some(state.backend.busy());
        act = state.script.lock().unwrap()(&seen);
    }
    let busy = busy.filter(|_| matches!(act, Act::AfterWork(_) | Act::Partly(..)));
    state.seen.lock().unwrap().push(seen.clone());
    if let Act::AfterWork(then) = act {
        state.backend.answer(&seen).await.take_body().await;
        act = *then;
    } else if let Act::Partly(count, then) = act {
        state.backend.answer(&seen.with_first_commands(count)).await.take_body().await;
        act = *then;
    } else if let Act::Meanwhile(delay, then) = act {
        let (state, seen) = (state.clone(), seen.clone());
        tokio::spawn(async move { state.backend.answer(&seen).await.take_body().await });
        tokio::time::sleep(delay).await;
        act = *then;
    } else if let Act::Late(delay, then) = act {
        tokio::time::sleep(delay).await;
        act = *then;
    }

    drop(busy);

    let (mut cut, mut filler, mut crawl) = (None, None, 0..0);
    let mut answer = match act {
        Act::Break(end) => return Err(finish(&wire, end).await),
        Act::Reply(status, headers, body) => Answer { headers, ..Answer::of(status, &[], body) },
        Act::Endless(headers, start, repeated) => {
            filler = Some(Bytes::from(repeated));
            Answer { headers, ..Answer::of(200, &[], start) }
        }
        Act::Unfinished(body, end) => {
            cut = Some((body.len(), end));
            Answer::of(200, &[], body)
        }
        Act::Pass | Act::AfterWork(_) | Act::Partly(..) | Act::Meanwhile(..) | Act::Late(..) => {
            state.backend.answer(&seen).await
        }
        Act::Remembered => state.backend.remembered(&seen).await,
        Act::Crawl(after, seconds) => {
            crawl = after..after + CRAWL_STEP * 10 * seconds as usize;
            state.backend.answer(&seen).await
        }
        Act::Cut(after, end) => {
            cut = Some((after, end));
            state.backend.answer(&seen).await
        }
        Act::Rewrite(ref rewrite) | Act::Raw(ref rewrite) => {
            let mut answer = state.backend.answer(&seen).await;
            answer.headers.retain(|(name, _)| name != "content-length");
            let body = answer.take_body().await;
            let body = rewrite(&mut answer, body);
            if matches!(act, Act::Raw(_)) {
                wire.send(&body).await;
                return Err(finish(&wire, End::Close).await);
            }
            Answer { body: Box::new(io::Cursor::new(body)), ..answer }
        }
    };

    // An unfinished reply can come in mid-upload, which then goes on until the reply's end.
    let unread = cut.is_some().then_some(body);
    let (mut sender, body) = Channel::new(1);
    let response =
        answer.headers.iter().fold(http::Response::builder(), |head, (name, value)| head.header(name, value));
    let response = response.status(answer.status).body(body).unwrap();
    tokio::spawn(async move {
        let _unread = unread;
        let mut body = (&mut answer.body).take(cut.map_or(u64::MAX, |(after, _)| after as u64));
        let mut sent = 0;
        loop {
            let size = if crawl.contains(&sent) {
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
                CRAWL_STEP
            } else {
                crawl.start.checked_sub(sent).filter(|left| *left > 0).unwrap_or(usize::MAX).min(64 << 10)
            };
            let mut chunk = Vec::with_capacity(size);
            let count = body.read_buf(&mut chunk).await.unwrap();
            if count == 0 || sender.send_data(chunk.into()).await.is_err() {
                break;
            }
            sent += count;
        }
        while let Some(filler) = &filler
            && sender.send_data(filler.clone()).await.is_ok()
        {}
        if let Some((_, end)) = cut.filter(|(_, end)| body.limit() == 0 && *end != End::Cleanly) {
            drop(answer);
            state.stalled_replies.fetch_add(u64::from(end == End::Stall), SeqCst);
            wire.settle().await;
            tokio::select! {
                error = finish(&wire, end) => sender.abort(error),
                () = tokio::time::sleep(std::time::Duration::from_secs(600)) => {}
            }
        }
    });
    Ok(response)
}

/// Hyper takes a stream's reset code from an error's source.
#[derive(Debug)]
struct ResetWith(h2::Error);

impl std::fmt::Display for ResetWith {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for ResetWith {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

/// The error makes hyper reset the stream, or close an HTTP/1 connection.
async fn finish(wire: &Wire, end: End) -> io::Error {
    match end {
        End::StreamReset => return io::Error::other("scripted"),
        End::Code(reason) => return io::Error::other(ResetWith(reason.into())),
        End::Stall => {}
        End::Close | End::Cleanly => wire.close(),
        End::Reset => {
            wire.reset();
            return io::Error::other("scripted");
        }
        End::GoAway => {
            wire.send(GO_AWAY_FRAME).await;
            wire.close();
        }
    }
    std::future::pending().await
}
