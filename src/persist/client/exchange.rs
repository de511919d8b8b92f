//! One exchange over a connection that the keeper holds.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, header};
use hyper::body::Body;
use tokio::task::JoinHandle;

use super::caller;
use super::held_back::HeldBack;
use super::keeper_client::{FULL, KeeperClient};
use crate::base::error::Result;
use crate::base::secret;
use crate::base::url::Url;
use crate::fault::{Connection, Fault, HttpResult};
use crate::persist::spec::Spec;
use crate::persist::wire::{
    Caller, Frame, FromKeeper, Headers, Heeds, Host, KEEPER_TIMEOUT, Reader, RelayedRequest, ToKeeper, Writer,
};
use crate::trace::{curl, trace2};
use crate::transport::{Head, Upload, UploadBody};

/// A push that is given up leaves its outcome in doubt, so it outwaits a keeper that is only starved.
const KEEPER_TIMEOUT_IN_WRITE: Duration = Duration::from_secs(60);

/// The keeper's connections to one origin, under this command's settings.
pub struct SharedRoute {
    keeper: Rc<KeeperClient>,
    spec: Spec,
    host: Host,
    /// From [`Spec::seal`].
    pub key: String,
}

/// What the keeper has done with a request.
pub enum Relay {
    Sent(SharedExchange),
    /// Start it again after the wait, with [`Heeds::Nothing`].
    HeldBack(HeldBack),
}

/// A request that has its connection. Dropping it cancels the exchange.
pub struct SharedExchange {
    keeper: Rc<KeeperClient>,
    reader: Reader,
    sender: JoinHandle<Writer>,
    caller: Caller,
    is_safe: bool,
    pub is_http2: bool,
    has_ended: bool,
}

impl SharedRoute {
    /// Looks at the files that `spec` names, but does not reach the keeper yet.
    pub fn new(keeper: Rc<KeeperClient>, mut spec: Spec) -> Result<Self> {
        Ok(Self { keeper, key: spec.seal()?, host: caller::host_of(&spec)?, spec })
    }

    /// The keeper's name for the host, by which commands agree on who probes it.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// `None` if nothing was sent, and the command is to connect by itself. A request `is_safe` if it changes nothing.
    /// It may start the keeper. The body then goes out in the background.
    pub async fn start(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        upload: Option<&Arc<Upload>>,
        is_safe: bool,
        heeds: Heeds,
    ) -> Option<Relay> {
        let keeper = self.keeper.clone();
        if logs_connection_in(headers) {
            keeper.leave("this login holds for a whole connection");
        }
        let (borrower, caller) = (keeper.enrol().await?, caller::of(&self.spec, headers).ok()?);
        let ask = ToKeeper::RelayedRequest(Box::new(RelayedRequest {
            borrower,
            key: self.key.clone(),
            spec: self.spec.clone(),
            distrust: keeper.distrust.get(),
            is_safe,
            host: self.host.clone(),
            caller: caller.clone(),
            may_show_origin: !secret::conceals_any(),
            heeds,
            method: method.to_string(),
            url: url.as_parsed().to_string(),
            headers: Headers::of(headers),
            has_body: upload.is_some(),
            body_length: upload.and_then(|upload| upload.length()),
        }));
        let (mut reader, writer) = keeper.open(&ask).await?;
        match keeper.hear(&mut reader, KEEPER_TIMEOUT).await? {
            Frame::Message(FromKeeper::Wait(forecast)) => {
                return Some(Relay::HeldBack(HeldBack { keeper, forecast, socket: (reader, writer) }));
            }
            Frame::Message(FromKeeper::Connected { is_http2, was_reused }) => {
                let what = if was_reused { "Re-using a connection of" } else { "Connected through" };
                curl::info(format_args!("{what} the background process to {}", self.spec.origin.endpoint));
                trace2::data("http/persist-connection", if was_reused { "reused" } else { "new" });
                let sender = tokio::spawn(send(upload.map(Upload::body), writer));
                let exchange =
                    SharedExchange { keeper, reader, sender, caller, is_safe, is_http2, has_ended: false };
                return Some(Relay::Sent(exchange));
            }
            Frame::Message(FromKeeper::Full) => keeper.leave(FULL),
            Frame::Message(FromKeeper::Unfit(why)) => keeper.leave_with_warning(why),
            // Our own try will say why, in this command's terms.
            _ => keeper.leave("it could not connect"),
        }
        None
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
    /// A kept connection that stays silent is given up as stale.
    pub async fn head(&mut self) -> HttpResult<Head> {
        match self.hear().await {
            Some(Frame::Message(FromKeeper::Head { status, status_line, headers, ends_by_close })) => {
                self.keeper.last_caller.replace(Some(self.caller.clone()));
                Ok(Head {
                    status,
                    status_line,
                    headers: headers.into_map().unwrap_or_default(),
                    ends_by_close,
                })
            }
            other => {
                let mut fault = self.failure(other);
                // What has gone to the keeper may have gone further, or not, so no timing here proves anything.
                fault.may_have_arrived = !self.is_safe;
                Err(fault)
            }
        }
    }

    /// Not yet decoded, and `None` at the end of the body. [`Self::head`] must have come first.
    pub async fn chunk(&mut self) -> HttpResult<Option<Bytes>> {
        if self.has_ended {
            return Ok(None);
        }
        match self.hear().await {
            Some(Frame::Data(chunk)) => Ok(Some(chunk)),
            Some(Frame::End) => {
                self.has_ended = true;
                Ok(None)
            }
            other => Err(self.failure(other)),
        }
    }

    async fn hear(&mut self) -> Option<Frame<FromKeeper>> {
        let limit = if self.is_safe { KEEPER_TIMEOUT } else { KEEPER_TIMEOUT_IN_WRITE };
        self.keeper.hear(&mut self.reader, limit).await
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
