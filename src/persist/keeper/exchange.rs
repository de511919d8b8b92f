//! Carries one request from a command to its server, and the reply back.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio::time::{sleep, timeout};

use super::kept_pool::KeptPool;
use super::loans::{Borrower, Loan};
use super::state::Keeper;
use super::throttles::Turn;
use crate::base::error::{Context as _, Error, Result};
use crate::base::url::Url;
use crate::fault::{Connection, Fault, HttpResult, policy, wait};
use crate::persist::spec::Spec;
use crate::persist::wire::{Frame, FromKeeper, Headers, Heeds, Reader, RelayedRequest, ToKeeper, Writer};
use crate::transport::{Begun, Head, ReplyBody, Source, Upload};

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
    keeper: &Keeper,
    request: RelayedRequest,
    reader: Reader,
    mut writer: Writer,
) -> io::Result<()> {
    let borrower =
        keeper.borrowers.borrow().get(&request.borrower).cloned().ok_or(io::ErrorKind::NotFound)?;
    let Ok(_place) = keeper.places.try_acquire_many(borrower.exchanges.get().min(1) as u32) else {
        return writer.message(&FromKeeper::Full).await;
    };
    let turn = match request.heeds {
        Heeds::Nothing => None,
        heeds => keeper.throttles.take_turn(&request.caller, heeds == Heeds::CoolDownAndPace),
    };
    let (pieces, body) = channel(2);
    let upload = request.has_body.then(|| Upload::relayed(Box::new(Relayed(body)), request.body_length));
    let work = async {
        match turn {
            Some(turn) => hold_back(turn, &mut writer).await,
            None => answer(keeper, &borrower, request, upload, &mut writer).await,
        }
    };
    borrower.exchanges.update(|count| count + 1);
    let outcome = tokio::select! {
        outcome = work => outcome,
        outcome = listen(reader, pieces) => outcome,
    };
    borrower.exchanges.update(|count| count - 1);
    outcome
}

/// The command hangs up when it has waited enough.
async fn hold_back(turn: Turn, writer: &mut Writer) -> io::Result<()> {
    let (mut comes, mut news) = (pin!(turn.comes()), Some(turn.forecast));
    while let Some(forecast) = news {
        writer.message(&FromKeeper::Wait(forecast)).await?;
        let next = async {
            tokio::select! {
                () = &mut comes => None,
                later = turn.is_put_off() => Some(later),
            }
        };
        news = with_heartbeat(writer, next).await?;
    }
    writer.end().await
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
    keeper: &Keeper,
    borrower: &Borrower,
    request: RelayedRequest,
    upload: Option<Arc<Upload>>,
    writer: &mut Writer,
) -> io::Result<()> {
    let loan = borrower.loan_for(&request, &mut keeper.idle.borrow_mut());
    let loan = match loan {
        Ok(loan) => loan,
        Err(error) => return writer.message(&FromKeeper::Unfit(error.to_string())).await,
    };
    loan.is_clean.set(false);
    loan.pool.may_show_origin.update(|may_show| may_show || request.may_show_origin);
    let (caller, trial, sent_at) = (request.caller.clone(), Trial::under(&request.spec), SystemTime::now());
    let host = request.host.clone();
    let connecting = timeout(CONNECT_TIMEOUT, begin(&loan.pool, request, upload.as_ref()));
    let begun = match with_heartbeat(writer, connecting).await? {
        Ok(Ok(begun)) => begun,
        Ok(Err(fault)) => return writer.message(&FromKeeper::Failed(fault)).await,
        Err(_) => return writer.end().await,
    };
    writer
        .message(&FromKeeper::Connected { is_http2: begun.is_http2(), was_reused: begun.was_reused() })
        .await?;
    let (head, mut body) = match with_heartbeat(writer, reply(keeper, &loan, begun, trial)).await? {
        Ok(reply) => reply,
        Err(fault) => return writer.message(&FromKeeper::Failed(fault)).await,
    };
    // Even a command that will not retry has learnt this for the others.
    if policy::limits_rate(head.status) {
        keeper.throttles.note_refusal(caller, |pacer, now| {
            pacer.note_refusal(sent_at, now);
            pacer.hold_back(wait::requested(&head.headers, head.status).unwrap_or_default(), now);
        });
    } else if (200..300).contains(&head.status) {
        keeper.throttles.note_success(&caller, sent_at);
        keeper.outages.borrow_mut().note_up(&host);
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
                loan.is_clean.set(upload.is_none_or(|upload| upload.time_since_complete().is_some()));
                // The connection must be free by the time that the command asks again, or ends.
                drop((body, loan));
                return writer.end().await;
            }
            Err(fault) => return writer.message(&FromKeeper::Failed(fault)).await,
        }
    }
}

/// How long a connection that only earlier commands have seen working may keep the first reply waiting.
struct Trial {
    without_sign_of_life: Duration,
    /// Even a live one is given up before `http.lowSpeedTime` would fail the command.
    in_all: Duration,
}

impl Trial {
    fn under(spec: &Spec) -> Self {
        let in_all = spec.network.low_speed.map_or(Duration::MAX, |rule| rule.time * 3 / 4);
        Self { without_sign_of_life: spec.longest_silence.min(in_all), in_all }
    }

    async fn fails(self, has_shown_life: impl Fn() -> bool) {
        sleep(self.without_sign_of_life).await;
        if has_shown_life() {
            sleep(self.in_all - self.without_sign_of_life).await;
        }
    }
}

async fn reply(keeper: &Keeper, loan: &Loan, begun: Begun, trial: Trial) -> HttpResult<(Head, ReplyBody)> {
    let is_on_trial = !loan.is_proved.get() && begun.was_reused();
    let has_shown_life = begun.watch_for_life();
    tokio::select! {
        biased;
        reply = begun.reply() => reply.inspect(|_| loan.is_proved.set(true)),
        () = trial.fails(has_shown_life), if is_on_trial => {
            keeper.idle.borrow_mut().forget(&loan.pool.origin);
            Err(Fault::new(Connection::Stale, "the connection that was kept is silent"))
        }
    }
}

async fn begin(pool: &KeptPool, request: RelayedRequest, upload: Option<&Arc<Upload>>) -> HttpResult<Begun> {
    let method = request.method.parse().context("bad method")?;
    let (url, _) = Url::parse(request.url.as_bytes())?;
    let headers = request.headers.into_map().filter(|_| url.origin() == request.spec.origin);
    let headers = headers.ok_or_else(|| Error::new("bad request"))?;
    let _dialing = pool.dial_with(request.spec.proxy);
    pool.connections.begin(&method, &url, &headers, upload).await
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
