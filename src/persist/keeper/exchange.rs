//! Carries one request from a command to its server, and the reply back.

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio::time::timeout;

use super::memory::Memory;
use super::pools::{KeptPool, Pools};
use crate::base::error::{Context as _, Error, Result};
use crate::base::url::Url;
use crate::fault::{HttpResult, policy, wait};
use crate::persist::wire::{Frame, FromKeeper, Headers, Reader, RelayedRequest, ToKeeper, Writer};
use crate::transport::{Begun, Head, Source, Upload};

const HEARTBEAT_EVERY: Duration = Duration::from_millis(400);
/// After this the command connects by itself, with the timeouts that its settings give it.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// The request's body: pieces, and then `None`. It is broken off if it just stops.
struct Relayed(Receiver<Option<Bytes>>);

impl Source for Relayed {
    fn poll_chunk(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        self.0.poll_recv(context).map(|piece| piece.ok_or_else(|| Error::new("the body was broken off")))
    }
}

/// Runs until the reply has ended or the command hangs up. A fault of the exchange goes to the command, so an
/// error here is one of the local socket.
pub async fn carry(
    pools: &Pools,
    memory: &RefCell<Memory>,
    request: RelayedRequest,
    reader: Reader,
    mut writer: Writer,
) -> io::Result<()> {
    let pool = match pools.for_spec(&request.key, &request.spec, request.distrusts) {
        Ok(pool) => pool,
        Err(error) => return writer.message(&FromKeeper::Failed(error.into())).await,
    };
    let persist = request.persist;
    pool.keep_for(persist);
    let turn = request.heeds_cool_down.then(|| memory.borrow_mut().take_turn(&request.spec.origin));
    if let Some(time) = turn.flatten() {
        return writer.message(&FromKeeper::Wait(time)).await;
    }

    let (pieces, body) = channel(2);
    let upload = request.has_body.then(|| Upload::relayed(Box::new(Relayed(body)), request.body_length));
    let outcome = tokio::select! {
        outcome = answer(&pool, memory, request, upload, &mut writer) => outcome,
        outcome = listen(reader, pieces) => outcome,
    };
    pool.keep_for(persist);
    outcome
}

/// Passes the body on, and ends when the command hangs up.
async fn listen(mut reader: Reader, pieces: Sender<Option<Bytes>>) -> io::Result<()> {
    let mut pieces = Some(pieces);
    loop {
        match (reader.next::<ToKeeper>().await?, &pieces) {
            (Frame::Data(piece), Some(sender)) => drop(sender.send(Some(piece)).await),
            (Frame::End, Some(sender)) => drop(sender.send(None).await),
            _ => pieces = None,
        }
    }
}

async fn answer(
    pool: &KeptPool,
    memory: &RefCell<Memory>,
    request: RelayedRequest,
    upload: Option<Arc<Upload>>,
    writer: &mut Writer,
) -> io::Result<()> {
    let origin = request.spec.origin.clone();
    let begun = match with_heartbeat(writer, timeout(CONNECT_TIMEOUT, begin(pool, request, upload))).await? {
        Ok(Ok(begun)) => begun,
        Ok(Err(fault)) => return writer.message(&FromKeeper::Failed(fault)).await,
        Err(_) => return writer.end().await,
    };
    writer
        .message(&FromKeeper::Connected { is_http2: begun.is_http2(), was_reused: begun.was_reused() })
        .await?;
    let (head, mut body) = match with_heartbeat(writer, begun.reply()).await? {
        Ok(reply) => reply,
        Err(fault) => return writer.message(&FromKeeper::Failed(fault)).await,
    };
    // Even a command that will not retry has learnt this for the others.
    if policy::limits_rate(head.status)
        && let Some(time) = wait::requested(&head.headers, head.status)
    {
        memory.borrow_mut().hold_back(origin, time);
    }
    let Head { status, status_line, headers, ends_by_close } = head;
    writer
        .message(&FromKeeper::Head { status, status_line, headers: Headers::of(&headers), ends_by_close })
        .await?;
    // They may hold a cookie, and the body may take hours.
    drop(headers);
    loop {
        match with_heartbeat(writer, body.chunk()).await? {
            Ok(Some(chunk)) => writer.data(&chunk).await?,
            Ok(None) => {
                // The connection must be free by the time that the command asks again.
                drop(body);
                return writer.end().await;
            }
            Err(fault) => return writer.message(&FromKeeper::Failed(fault)).await,
        }
    }
}

async fn begin(pool: &KeptPool, request: RelayedRequest, upload: Option<Arc<Upload>>) -> HttpResult<Begun> {
    let method = request.method.parse().context("bad method")?;
    let (url, _) = Url::parse(request.url.as_bytes())?;
    let headers = request.headers.into_map().filter(|_| url.origin() == request.spec.origin);
    let headers = headers.ok_or_else(|| Error::new("bad request"))?;
    let _loan = pool.borrow_login(request.spec.proxy);
    pool.connections.begin(&method, &url, &headers, upload.as_ref()).await
}

/// Awaits `work`. Meanwhile the command gets what is due to it, and signs of life.
async fn with_heartbeat<T>(writer: &mut Writer, work: impl Future<Output = T>) -> io::Result<T> {
    let mut work = pin!(work);
    if let Some(value) = (&mut work).now_or_never() {
        return Ok(value);
    }
    writer.flush().await?;
    loop {
        match timeout(HEARTBEAT_EVERY, &mut work).await {
            Ok(value) => return Ok(value),
            Err(_) => writer.heartbeat().await?,
        }
    }
}
