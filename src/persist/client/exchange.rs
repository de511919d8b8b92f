//! One exchange over a connection that the keeper holds.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, header};
use hyper::body::Body;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::keeper_client::KeeperClient;
use crate::base::console;
use crate::base::error::Result;
use crate::base::url::Url;
use crate::fault::{Connection, Fault, HttpResult};
use crate::persist::spec::Spec;
use crate::persist::wire::{Frame, FromKeeper, Headers, Reader, RelayedRequest, ToKeeper, Writer};
use crate::trace::{curl, trace2};
use crate::transport::{Head, Upload, UploadBody};

/// A connection from before a suspend or a change of network is silent rather than closed.
const OLD_CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// The keeper's connections to one origin, under this command's settings.
pub struct SharedRoute {
    keeper: Rc<KeeperClient>,
    spec: Spec,
    /// From [`Spec::seal`].
    pub key: String,
    is_new_to_run: Cell<bool>,
    /// How much of this run's distrust the keeper has heard of for this route.
    distrust_told: Cell<u32>,
}

/// A request that has its connection. Dropping it cancels the exchange.
pub struct SharedExchange {
    keeper: Rc<KeeperClient>,
    reader: Reader,
    sender: JoinHandle<Writer>,
    pub is_http2: bool,
    /// How long a connection that this run has yet to see working may be silent.
    longest_silence: Duration,
    has_ended: bool,
}

impl SharedRoute {
    /// Looks at the files that `spec` names, but does not reach the keeper yet.
    pub fn new(keeper: Rc<KeeperClient>, mut spec: Spec) -> Result<Self> {
        Ok(Self {
            keeper,
            key: spec.seal()?,
            spec,
            is_new_to_run: Cell::new(true),
            distrust_told: Cell::new(0),
        })
    }

    /// `None` if nothing was sent, and the command is to connect by itself.
    /// It may start the keeper, or wait out a cool-down with a warning. The body then goes out in the background.
    pub async fn start(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        upload: Option<&Arc<Upload>>,
    ) -> Option<SharedExchange> {
        let keeper = &self.keeper;
        if logs_connection_in(headers) {
            keeper.leave("this login holds for a whole connection");
        }
        let mut heeds_cool_down = true;
        loop {
            let ask = ToKeeper::RelayedRequest(Box::new(RelayedRequest {
                key: self.key.clone(),
                spec: self.spec.clone(),
                persist: keeper.persist,
                distrusts: self.distrust_told.replace(keeper.distrust.get()) != keeper.distrust.get(),
                heeds_cool_down,
                method: method.to_string(),
                url: url.as_parsed().to_string(),
                headers: Headers::of(headers),
                has_body: upload.is_some(),
                body_length: upload.and_then(|upload| upload.length()),
            }));
            let (mut reader, writer) = keeper.open(&ask).await?;
            match keeper.hear(&mut reader).await? {
                Frame::Message(FromKeeper::Wait(time)) => {
                    heeds_cool_down = false;
                    self.cool_down(time).await;
                }
                Frame::Message(FromKeeper::Connected { is_http2, was_reused }) => {
                    let what = if was_reused { "Re-using a connection of" } else { "Connected through" };
                    curl::info(format_args!(
                        "{what} the background process to {}",
                        self.spec.origin.endpoint
                    ));
                    trace2::data("http/persist-connection", if was_reused { "reused" } else { "new" });
                    let is_doubtful = self.is_new_to_run.replace(false) && was_reused;
                    let before_low_speed =
                        self.spec.network.low_speed.map_or(Duration::MAX, |rule| rule.time * 3 / 4);
                    let longest_silence = if is_doubtful {
                        OLD_CONNECTION_TIMEOUT.min(before_low_speed)
                    } else {
                        Duration::MAX
                    };
                    let sender = tokio::spawn(send(upload.map(Upload::body), writer));
                    return Some(SharedExchange {
                        keeper: keeper.clone(),
                        reader,
                        sender,
                        is_http2,
                        longest_silence,
                        has_ended: false,
                    });
                }
                // Our own try will say why, in this command's terms.
                _ => {
                    keeper.leave("it could not connect");
                    return None;
                }
            }
        }
    }

    async fn cool_down(&self, time: Duration) {
        if time <= self.keeper.longest_wait {
            trace2::data("http/persist-cool-down-ms", time.as_millis());
            if time >= Duration::from_secs(1) {
                let seconds = time.as_secs_f64().round();
                console::warning(format_args!(
                    "the server has told another git to wait; waiting {seconds} seconds"
                ));
            }
            sleep(time).await;
        }
    }
}

fn logs_connection_in(headers: &HeaderMap) -> bool {
    let mut logins = [header::AUTHORIZATION, header::PROXY_AUTHORIZATION]
        .into_iter()
        .flat_map(|name| headers.get_all(name));
    logins.any(|login| {
        let scheme = login.as_bytes().split(|byte| *byte == b' ').next().unwrap_or_default();
        ["Negotiate", "NTLM", "Kerberos"].iter().any(|name| scheme.eq_ignore_ascii_case(name.as_bytes()))
    })
}

/// Gives the writer back, since closing it would cancel the exchange.
async fn send(body: Option<UploadBody>, mut writer: Writer) -> Writer {
    let Some(mut body) = body else {
        return writer;
    };
    let _ = async {
        while !body.is_end_stream() {
            match poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
                None => break,
                Some(Ok(frame)) => writer.data(&frame.into_data().unwrap_or_default()).await?,
                // Anything but data or an end breaks the body off.
                Some(Err(_)) => return writer.heartbeat().await,
            }
            writer.flush().await?;
        }
        writer.end().await
    }
    .await;
    writer
}

impl SharedExchange {
    /// Waits for the reply's head. If the request `is_repeatable`, an old connection that stays silent is
    /// given up as stale within ten seconds.
    pub async fn head(&mut self, is_repeatable: bool) -> HttpResult<Head> {
        let longest_silence = if is_repeatable { self.longest_silence } else { Duration::MAX };
        let heard = timeout(longest_silence, self.keeper.hear(&mut self.reader)).await;
        let Ok(heard) = heard else {
            self.keeper.distrust_connections();
            return Err(Fault::new(Connection::Stale, "the connection that was kept is silent"));
        };
        match heard {
            Some(Frame::Message(FromKeeper::Head { status, status_line, headers, ends_by_close })) => {
                Ok(Head {
                    status,
                    status_line,
                    headers: headers.into_map().unwrap_or_default(),
                    ends_by_close,
                })
            }
            other => {
                let mut fault = self.failure(other);
                // Another command's request may have broken the connection under this one.
                fault.may_have_arrived = !is_repeatable;
                Err(fault)
            }
        }
    }

    /// Not yet decoded, and `None` at the end of the body. [`Self::head`] must have come first.
    pub async fn chunk(&mut self) -> HttpResult<Option<Bytes>> {
        if self.has_ended {
            return Ok(None);
        }
        match self.keeper.hear(&mut self.reader).await {
            Some(Frame::Data(chunk)) => Ok(Some(chunk)),
            Some(Frame::End) => {
                self.has_ended = true;
                Ok(None)
            }
            other => Err(self.failure(other)),
        }
    }

    fn failure(&self, heard: Option<Frame<FromKeeper>>) -> Fault {
        if let Some(Frame::Message(FromKeeper::Failed(fault))) = heard {
            return fault;
        }
        self.keeper.leave("it has broken off");
        Fault::new(Connection::KeeperLost, "the background process that held the connection is gone")
    }
}

impl Drop for SharedExchange {
    fn drop(&mut self) {
        self.sender.abort();
    }
}
