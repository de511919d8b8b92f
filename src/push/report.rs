//! The server's reply to a push. Its messages go on at once; its report is held until it is whole.

use std::collections::HashMap;
use std::io::{BufWriter, Write};
use std::time::Duration;

use bstr::{BString, ByteSlice};

use super::commands::Commands;
use super::verdict::LastTry;
use crate::base::error::{Error, Result};
use crate::base::limits::{ERROR_BODY, PUSH_REPORT};
use crate::base::spool::Spool;
use crate::fault::server_errors::{classify, names_internal_error};
use crate::fault::{BodySent, Connection, Fault, HttpResult, Reply, ServerError};
use crate::git::command::{git_is_gone, write_to_git};
use crate::git::pktline::{self, FLUSH, MAX_PACKET_SIZE, Packet, PacketBuffer, PacketReader, band};
use crate::http::Response;
use crate::settings::RetryOn;
use crate::smart::{RemoteMessages, hint_at_login};
use crate::transport::Upload;

/// How long to wait for the rest of a reply from a server that has given up in mid-upload.
const LAST_WORDS_TIMEOUT: Duration = Duration::from_secs(3);
const NO_REPORT: &str = "the reply ended before the server's report";

/// The server's whole report on one request.
pub struct Report {
    /// Its packets, without any side band.
    held: Spool,
    is_whole: bool,
    /// Why the server could not use the pack.
    pub unpack_error: Option<BString>,
    /// Only for the refs that were sent, so that a server cannot make this grow.
    by_ref: HashMap<Vec<u8>, LastTry>,
    /// The last 64 KiB of what the server said beside its report, as it came.
    pub messages: Vec<u8>,
}

/// Reads one reply to `commands`.
pub struct ReportReader<'a> {
    report: Report,
    commands: &'a Commands,
    upload: &'a Upload,
    /// The report's own packets, which a side band may have split anywhere.
    lines: PacketBuffer,
    /// An `ERR` packet, or what came on the error band.
    server_error: Option<Vec<u8>>,
    /// Whether the flush that ends the side band has come.
    has_ended: bool,
    send_pack: Option<&'a mut dyn Write>,
    console: RemoteMessages,
}

impl<'a> ReportReader<'a> {
    /// The server's messages go to `send_pack` if there is one and it has written its whole request. Otherwise
    /// they are printed.
    pub fn new(commands: &'a Commands, upload: &'a Upload, send_pack: Option<&'a mut dyn Write>) -> Self {
        let by_ref = commands.updates.iter().map(|update| (update.name.clone(), LastTry::Nothing)).collect();
        let report =
            Report { held: Spool::new(), is_whole: false, unpack_error: None, by_ref, messages: Vec::new() };
        let (lines, console) = Default::default();
        Self { report, commands, upload, lines, server_error: None, has_ended: false, send_pack, console }
    }

    /// Also stops the upload. A report that rejects refs is no fault, unless it shows that the same request can
    /// go again.
    pub async fn read(mut self, response: Response, retry_on: &RetryOn) -> HttpResult<Report> {
        let result = self.read_to_end(response).await;
        self.console.finish();
        let body_sent = self.upload.stop().await;
        let source_error = self.upload.source_error().filter(|_| !self.report.is_whole);
        match source_error.map(Fault::from).or_else(|| self.find_fault(result, body_sent, retry_on)) {
            None => Ok(self.report),
            Some(mut fault) => {
                fault.body_sent = body_sent;
                Err(fault)
            }
        }
    }

    /// Hooks that run after the refs have moved may still talk, or fail, after the report.
    async fn read_to_end(&mut self, mut response: Response) -> HttpResult<()> {
        let mut packets = PacketBuffer::default();
        while self.server_error.is_none() {
            let has_given_up =
                !self.upload.is_produced() && (self.report.is_whole || self.last_fatal().is_some());
            let chunk = if has_given_up {
                tokio::time::timeout(LAST_WORDS_TIMEOUT, response.chunk()).await.unwrap_or(Ok(None))?
            } else {
                response.chunk().await?
            };
            let Some(chunk) = chunk else {
                break;
            };
            packets.extend(&chunk);
            while self.server_error.is_none()
                && let Some((packet, framed)) =
                    packets.next().map_err(|error| Fault::protocol(hint_at_login(error, &response)))?
            {
                self.take(packet, framed).map_err(Fault::protocol)?;
            }
        }
        Ok(())
    }

    /// `None` if the report is the server's last word on this push.
    fn find_fault(&self, result: HttpResult<()>, body_sent: BodySent, retry_on: &RetryOn) -> Option<Fault> {
        if self.report.is_whole {
            // No hook has run and no ref has moved, so the same request can go again.
            let Some(why) = &self.report.unpack_error else {
                let is_empty = self.report.by_ref.values().all(|status| *status == LastTry::Nothing);
                return is_empty.then(|| {
                    Fault::new(ServerError::Transient, "the server's report names none of the refs")
                });
            };
            let kind = classify(&[why, &self.report.messages[..]].join(&b'\n'), retry_on);
            let said = match kind {
                ServerError::Busy => Fault::said(kind, why),
                ServerError::Transient => Fault::said(ServerError::UnpackFailed, why),
                _ => return None,
            };
            return Some(said);
        }
        let fatal = self.last_fatal().map(|line| Fault::said(classify(line, retry_on), line));
        Some(match (fatal, &self.server_error, result) {
            (Some(fatal), ..) if fatal.is(ServerError::TooLarge) => fatal,
            (_, Some(message), _) if names_internal_error(message) => {
                Fault::said(ServerError::Transient, message)
            }
            (_, Some(message), _) => Fault::said(classify(message, retry_on), message),
            // After the whole body, these may be the words of a hook that goes on.
            (Some(fatal), ..) if body_sent != BodySent::Whole => fatal,
            (.., Err(fault)) => fault,
            _ if !self.commands.asks_for_report => {
                Fault::new(Reply::Unexpected, "the server does not report on pushes")
            }
            // The server has finished, which no other end of a reply shows.
            _ if self.has_ended || names_internal_error(&self.report.messages) => {
                Fault::new(ServerError::Transient, NO_REPORT)
            }
            _ => Fault::new(Connection::ReplyCut, NO_REPORT),
        })
    }

    fn last_fatal(&self) -> Option<&[u8]> {
        self.report
            .messages
            .rsplit(|byte| b"\r\n".contains(byte))
            .find_map(|line| line.strip_prefix(b"fatal: "))
    }

    fn take(&mut self, packet: Packet<'_>, framed: &[u8]) -> Result<()> {
        let part = match packet {
            Packet::Data([b'E', b'R', b'R', b' ', message @ ..] | [band::ERROR, message @ ..]) => {
                if self.report.is_whole {
                    return self.show(&[message.trim_ascii_end(), b"\n"].concat());
                }
                self.server_error = Some(message.to_vec());
                return Ok(());
            }
            _ if !self.commands.has_sideband => framed,
            Packet::Data([band::PROGRESS, message @ ..]) => return self.show(message),
            Packet::Data([band::DATA, part @ ..]) => part,
            Packet::Flush => {
                self.has_ended = true;
                return Ok(());
            }
            _ => return Err(Error::new("protocol error: a packet in the push report has no band")),
        };
        if self.report.is_whole || part.is_empty() {
            return Ok(());
        }
        self.lines.extend(part);
        while !self.report.is_whole
            && let Some((packet, framed)) = self.lines.next()?
        {
            self.report.held.append(framed);
            PUSH_REPORT.check(self.report.held.len())?;
            match packet.line() {
                Some(line) => self.report.note(line),
                None => self.report.is_whole = packet == Packet::Flush,
            }
        }
        Ok(())
    }

    fn show(&mut self, message: &[u8]) -> Result<()> {
        let kept = &mut self.report.messages;
        kept.extend_from_slice(message);
        kept.drain(..kept.len().saturating_sub(ERROR_BODY.most as usize));
        match &mut self.send_pack {
            // Send-pack colours messages as the user has set. One that is still making its pack may
            // have to be stopped, and would take them with it.
            Some(send_pack) if self.commands.has_sideband && self.upload.is_produced() => {
                write_in_band(send_pack, band::PROGRESS, message)?
            }
            _ => self.console.show(message),
        }
        Ok(())
    }
}

impl Report {
    fn note(&mut self, line: &[u8]) {
        let (word, rest) = line.split_once_str(" ").unwrap_or((line, b""));
        let (name, why) = rest.split_once_str(" ").unwrap_or((rest, b"failed"));
        match (word, self.by_ref.get_mut(name)) {
            (b"unpack", _) if rest != b"ok" => self.unpack_error = Some(rest.into()),
            (b"ok", Some(status)) => *status = LastTry::Accepted,
            (b"ng", Some(status)) => *status = LastTry::Rejected(why.into()),
            _ => {}
        }
    }

    /// `Nothing` for a ref that it leaves out, unless the pack was refused. Never `Unprocessed`.
    pub fn on(&self, name: &[u8]) -> LastTry {
        match (self.by_ref.get(name), &self.unpack_error) {
            (Some(LastTry::Nothing), Some(why)) => LastTry::Rejected(why.clone()),
            // A report that contradicts itself proves nothing.
            (Some(LastTry::Accepted), Some(_)) | (None, _) => LastTry::Nothing,
            (Some(status), _) => status.clone(),
        }
    }

    /// Whether the push was refused for its size.
    pub fn names_size_limit(&self) -> bool {
        let is_too_large = |text: &[u8]| classify(text, &RetryOn::default()) == ServerError::TooLarge;
        let is_in_a_rejection =
            |status: &LastTry| matches!(status, LastTry::Rejected(why) if is_too_large(why));
        match &self.unpack_error {
            Some(why) => is_too_large(why) || is_too_large(&self.messages),
            None => self.by_ref.values().all(is_in_a_rejection),
        }
    }
}

/// Gives send-pack the `reports` on one push as a single one, less the flush that ends a side band. An empty
/// one lets it go on to list the refs that it refused by itself.
pub fn pass_on(reports: &[&Report], has_sideband: bool, send_pack: impl Write) -> Result<()> {
    let mut send_pack = BufWriter::new(send_pack);
    let mut write = |bytes: &[u8]| match has_sideband {
        true => write_in_band(&mut send_pack, band::DATA, bytes),
        false => write_to_git(&mut send_pack, bytes),
    };
    let is_merged = reports.len() != 1;
    if is_merged {
        let why = reports.iter().find_map(|report| report.unpack_error.as_ref());
        let mut line = Vec::new();
        pktline::write_line(&mut line, &[b"unpack ", why.map_or(b"ok", |why| why)])?;
        write(&line)?;
    }
    for report in reports {
        let mut packets = PacketReader::new(report.held.reader());
        while let Some((packet, framed)) = packets.next()?.filter(|(packet, _)| *packet != Packet::Flush) {
            if !(is_merged && packet.line().is_some_and(|line| line.starts_with(b"unpack "))) {
                write(framed)?;
            }
        }
    }
    write(FLUSH)?;
    send_pack.flush().map_err(git_is_gone)
}

fn write_in_band(send_pack: &mut impl Write, band: u8, bytes: &[u8]) -> Result<()> {
    let mut pieces = bytes.chunks(MAX_PACKET_SIZE - pktline::HEADER_SIZE - 1);
    pieces.try_for_each(|piece| write_to_git(send_pack, &pktline::in_band(band, piece)))
}
