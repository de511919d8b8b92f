//! A request body that streams at once and can be sent again, from a private copy.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use crate::base::error::{Context as _, Error, Result};
use crate::base::spool::{READ_BACK, Spool};
use crate::base::{lock, tally};
use crate::fault::BodySent;
use crate::trace::curl::{self, Direction};

const CHUNK_SIZE: u64 = 64 << 10;
/// Where a refusal takes longer than this to come, TCP lets little go out meanwhile.
const PAUSE: Duration = Duration::from_millis(200);

/// Where the rest of a body comes from, while it is still being made.
pub trait Source: Send {
    /// `None` at the end, after which it is not polled again. An error breaks the request off.
    fn poll_chunk(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>>>;
}

/// Call [`Self::begin_attempt`] before each try, and [`Self::stop`] after one that fails.
pub struct Upload(Mutex<State>);

struct State {
    /// All that the source has given so far, or why that could not be kept.
    copy: Result<Spool>,
    source: Option<Box<dyn Source>>,
    source_error: Option<Error>,
    /// How much the source has given, whether or not the copy holds it.
    produced: u64,
    stated_length: Option<u64>,
    needs_length: bool,
    pauses: bool,
    attempt: Attempt,
}

#[derive(Default)]
struct Attempt {
    number: u64,
    sent: u64,
    completed: Option<Instant>,
    /// Set while the body waits for its source.
    starved: Option<Waker>,
}

impl Upload {
    /// A body that is sent with its length.
    pub fn sized(content: Spool) -> Arc<Self> {
        Self::new(content, None, true)
    }

    /// The same, for a length that may be refused: it pauses after its first chunk, so that little is sent in vain.
    /// That stands in for `Expect: 100-continue`, whose answer reqwest does not pass on.
    pub fn tentative(content: Spool) -> Arc<Self> {
        let upload = Self::sized(content);
        lock(&upload.0).pauses = true;
        upload
    }

    pub fn is_tentative(&self) -> bool {
        lock(&self.0).pauses
    }

    /// The length of a tentative body whose latest attempt got no further than its pause.
    pub fn length_if_held_back(&self) -> Option<u64> {
        let state = lock(&self.0);
        state.stated_length.filter(|_| state.pauses && state.attempt.sent <= CHUNK_SIZE)
    }

    /// A body that is sent in chunks: `start`, then whatever `rest` gives.
    pub fn chunked(start: Spool, rest: Option<Box<dyn Source>>) -> Arc<Self> {
        Self::new(start, rest, false)
    }

    /// A body that is sent once, since whoever gives it has the copy. [`Self::begin_attempt`] fails on it.
    pub fn relayed(source: Box<dyn Source>, length: Option<u64>) -> Arc<Self> {
        let upload = Self::chunked(Spool::new(), Some(source));
        let mut state = lock(&upload.0);
        (state.copy, state.stated_length) = (Err(Error::new("it was only passed on")), length);
        drop(state);
        upload
    }

    fn new(copy: Spool, source: Option<Box<dyn Source>>, states_length: bool) -> Arc<Self> {
        let attempt = Attempt::default();
        Arc::new(Self(Mutex::new(State {
            produced: copy.len(),
            stated_length: states_length.then(|| copy.len()),
            needs_length: false,
            pauses: false,
            copy: Ok(copy),
            source,
            source_error: None,
            attempt,
        })))
    }

    /// One that can be sent while this is under way. Fails unless the source has come to its end.
    pub fn duplicate(&self) -> Result<Arc<Self>> {
        let state = lock(&self.0);
        match &state.copy {
            Ok(copy) if state.source.is_none() => {
                Ok(Self::new(copy.duplicate()?, None, state.stated_length.is_some()))
            }
            _ => Err(Error::new("the request's body is not all at hand")),
        }
    }

    /// In bytes, for `Content-Length`. `None` while the body goes in chunks.
    pub fn length(&self) -> Option<u64> {
        lock(&self.0).stated_length
    }

    /// How many bytes of the latest attempt were handed to the connection. Fewer may have arrived.
    pub fn sent(&self) -> u64 {
        lock(&self.0).attempt.sent
    }

    /// Stops the latest attempt, and says how far it got.
    ///
    /// A server acts on a pack without waiting for the body's last chunk, so an attempt is partial
    /// only if more data is known to follow. Finding that out may take the source's next piece.
    pub async fn stop(&self) -> BodySent {
        self.abandon();
        let sent = self.sent();
        if sent == 0 {
            return BodySent::Unsent;
        }
        while lock(&self.0).produced == sent {
            match poll_fn(|context| lock(&self.0).poll_source(context)).await {
                Ok(Some(_)) => {}
                // What a source gave before it failed may still have been all.
                Ok(None) | Err(_) => return BodySent::Whole,
            }
        }
        BodySent::Partial
    }

    /// Whether the source has come to its end.
    pub fn is_produced(&self) -> bool {
        lock(&self.0).source.is_none()
    }

    /// How long ago the latest attempt handed over its last byte, if it has.
    pub fn time_since_complete(&self) -> Option<Duration> {
        lock(&self.0).attempt.completed.map(|at| at.elapsed())
    }

    /// Whether the latest attempt is waiting for its source, which is no fault of the server's.
    pub fn is_starved(&self) -> bool {
        lock(&self.0).attempt.starved.is_some()
    }

    /// Why the source failed or the copy could not be read. It outranks the connection's fault that follows.
    pub fn source_error(&self) -> Option<Error> {
        lock(&self.0).source_error.clone()
    }

    /// Fails if the source has failed or there is no copy, as when the disk was full.
    pub fn check_repeatable(&self) -> Result<()> {
        let state = lock(&self.0);
        match (&state.source_error, &state.copy) {
            (Some(error), _) => Err(error.clone()),
            (None, Err(error)) => {
                Err(error.clone().reword(|why| format!("cannot send the data again: {why}")))
            }
            (None, Ok(_)) => Ok(()),
        }
    }

    /// Stops the latest attempt, whose reply has shown that the rest is not wanted.
    fn abandon(&self) {
        let attempt = &mut lock(&self.0).attempt;
        attempt.number += 1;
        if let Some(waker) = attempt.starved.take() {
            waker.wake();
        }
    }

    /// Has later attempts state the length, and says whether that is a change.
    pub fn stop_chunking(&self) -> bool {
        let mut state = lock(&self.0);
        state.needs_length = state.stated_length.is_none();
        state.needs_length
    }

    /// Takes in the rest of the body, and gives all of it away. It cannot be sent after that.
    pub async fn take_whole(&self) -> Result<Spool> {
        self.abandon();
        self.measure().await?;
        std::mem::replace(&mut lock(&self.0).copy, Err(Error::new("it was given away")))
    }

    /// Takes in the rest of the body, to learn its length.
    async fn measure(&self) -> Result<()> {
        self.check_repeatable()?;
        while poll_fn(|context| lock(&self.0).poll_source(context)).await?.is_some() {
            self.check_repeatable()?;
        }
        let mut state = lock(&self.0);
        state.stated_length = Some(state.produced);
        Ok(())
    }

    /// Stops any earlier attempt and goes back to the first byte, or fails if the body cannot be repeated.
    /// After [`Self::stop_chunking`], it first waits for all of the source.
    pub async fn begin_attempt(&self) -> Result<()> {
        self.abandon();
        let needs_length = {
            let mut state = lock(&self.0);
            state.attempt = Attempt { number: state.attempt.number, ..Attempt::default() };
            std::mem::take(&mut state.needs_length)
        };
        if needs_length {
            self.measure().await?;
        }
        self.check_repeatable()
    }

    /// The body of the latest attempt. Of several, only one may ever be read.
    pub fn body(self: &Arc<Self>) -> UploadBody {
        let state = lock(&self.0);
        UploadBody {
            upload: self.clone(),
            number: state.attempt.number,
            left: state.stated_length,
            pause: None,
        }
    }
}

impl State {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        let offset = self.attempt.sent;
        let Some(copy) = self.copy.as_ref().ok().filter(|copy| offset < copy.len()) else {
            return self.poll_source(context);
        };
        let mut chunk = vec![0; (copy.len() - offset).min(CHUNK_SIZE) as usize];
        let count = copy.read_at(&mut chunk, offset).context(READ_BACK)?;
        chunk.truncate(count);
        Poll::Ready(Ok(Some(chunk.into())))
    }

    fn poll_source(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        let Some(source) = &mut self.source else {
            return Poll::Ready(Ok(None));
        };
        if let Some(error) = &self.source_error {
            return Poll::Ready(Err(error.clone()));
        }
        let chunk = ready!(source.poll_chunk(context))
            .inspect_err(|error| self.source_error = Some(error.clone()))?;
        self.produced += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        match (&chunk, &mut self.copy) {
            (None, _) => self.source = None,
            (Some(chunk), Ok(copy)) => {
                copy.append(chunk);
                if let Err(error) = copy.check_disk() {
                    curl::info(format_args!("going on without a copy of the request: {error}"));
                    self.copy = Err(error);
                }
            }
            (Some(_), Err(_)) => {}
        }
        Poll::Ready(Ok(chunk))
    }
}

/// One attempt at sending an [`Upload`].
pub struct UploadBody {
    upload: Arc<Upload>,
    number: u64,
    left: Option<u64>,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Body for UploadBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        let mut state = lock(&this.upload.0);
        if state.attempt.number != this.number {
            return Poll::Ready(Some(Err(io::Error::other("the upload was abandoned"))));
        }
        if state.pauses && state.attempt.sent > 0 && this.left != Some(0) {
            ready!(this.pause.get_or_insert_with(|| Box::pin(sleep(PAUSE))).as_mut().poll(context));
        }
        let next = state.poll_next(context);
        state.attempt.starved = next.is_pending().then(|| context.waker().clone());
        Poll::Ready(match ready!(next) {
            Ok(Some(chunk)) => {
                curl::data(Direction::Send, &chunk);
                this.left = this.left.map(|left| left.saturating_sub(chunk.len() as u64));
                state.attempt.sent += chunk.len() as u64;
                tally::update(|tally| tally.bytes_sent += chunk.len() as u64);
                state.attempt.completed = (this.left == Some(0)).then(Instant::now);
                Some(Ok(Frame::data(chunk)))
            }
            Ok(None) => {
                state.attempt.completed.get_or_insert_with(Instant::now);
                None
            }
            // An error, not an end: the server must not take a part for the whole.
            Err(error) => {
                state.source_error = Some(error);
                Some(Err(io::Error::other("the upload's source failed")))
            }
        })
    }

    fn is_end_stream(&self) -> bool {
        self.left == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}
