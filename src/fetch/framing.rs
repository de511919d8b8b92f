//! What each packet of a fetch's reply is, and whether the reply is whole. HTTP cannot always
//! tell, and git would wait for ever on a reply that stopped between two packets.

use std::io::Read;

use crate::base::error::{Result, fail};
use crate::git::pktline::{Packet, PacketReader, band, without_newline};

/// What a packet is to the reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role<'a> {
    /// Anything before a pack, or in a reply without one.
    Text,
    /// Without the band's byte, as is `Progress`.
    PackData(&'a [u8]),
    Progress(&'a [u8]),
    /// The flush after a pack.
    PackEnd,
    /// The server's own error, after which nothing more is due.
    Refusal,
}

/// Follows one reply, and must see each of its packets in order. Each try needs a fresh copy.
#[derive(Clone, Copy, Default)]
pub struct Framing {
    dialect: Dialect,
    /// Set once a v0 request says `done`, or its server is ready and need not hear that.
    expects_pack: bool,
    is_in_pack: bool,
    is_refused: bool,
    is_at_end: bool,
    flushes: u8,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Dialect {
    #[default]
    V2,
    Archive,
    V0 {
        has_haves: bool,
        skips_done: bool,
        has_sideband: bool,
    },
}

impl Framing {
    pub fn v2() -> Self {
        Self::default()
    }

    /// For upload-archive's reply, which ends at its second flush.
    pub fn archive() -> Self {
        Self { dialect: Dialect::Archive, ..Self::default() }
    }

    /// How a v0 or v1 reply ends depends on the request.
    pub fn v0(request: impl Read) -> Result<Self> {
        let mut expects_pack = false;
        let mut has_haves = false;
        let mut skips_done = false;
        let mut has_sideband = false;
        let mut packets = PacketReader::new(request);
        while let Some((packet, _)) = packets.next()? {
            let mut words = packet.line().unwrap_or_default().split(|byte| *byte == b' ');
            match words.next().unwrap_or_default() {
                b"done" => expects_pack = true,
                b"have" => has_haves = true,
                b"want" => {
                    for word in words {
                        skips_done |= word == b"no-done";
                        has_sideband |= word.starts_with(b"side-band");
                    }
                }
                _ => {}
            }
        }
        Ok(Self {
            dialect: Dialect::V0 { has_haves, skips_done, has_sideband },
            expects_pack,
            ..Self::default()
        })
    }

    /// Fails on a packet that cannot stand here.
    pub fn observe<'a>(&mut self, packet: Packet<'a>) -> Result<Role<'a>> {
        self.is_at_end = false;
        let payload = match packet {
            Packet::Data(payload) => payload,
            Packet::ResponseEnd => fail!("remote-curl: unexpected response end packet"),
            Packet::Delimiter => return Ok(Role::Text),
            Packet::Flush => return Ok(self.observe_flush()),
        };
        if payload.starts_with(b"ERR ") || payload.first() == Some(&band::ERROR) {
            self.is_refused = true;
            return Ok(Role::Refusal);
        }
        if matches!(payload, [band::DATA | band::PROGRESS, ..]) {
            self.observe_band();
        }
        Ok(match payload {
            [band::DATA, data @ ..] if self.is_in_pack => Role::PackData(data),
            [band::PROGRESS, text @ ..] if self.is_in_pack => Role::Progress(text),
            _ if self.is_in_pack => fail!("protocol error: a packet inside the pack has no band"),
            // With `sideband-all`, the lines before the pack are in a band too.
            [band::DATA, line @ ..] | line => self.observe_line(without_newline(line)),
        })
    }

    /// Under v0 nothing announces the pack, so the first packet in a band begins it, even before it is whole.
    pub fn observe_band(&mut self) {
        self.is_in_pack |= self.expects_pack && matches!(self.dialect, Dialect::V0 { .. });
    }

    fn observe_flush(&mut self) -> Role<'static> {
        self.flushes = self.flushes.saturating_add(1);
        self.is_at_end = match self.dialect {
            Dialect::V2 => true,
            Dialect::Archive => self.flushes > 1,
            Dialect::V0 { has_haves, .. } => self.is_in_pack || !(self.expects_pack || has_haves),
        };
        if self.is_in_pack { Role::PackEnd } else { Role::Text }
    }

    fn observe_line(&mut self, line: &[u8]) -> Role<'static> {
        match self.dialect {
            Dialect::V2 => self.is_in_pack = line == b"packfile",
            Dialect::Archive => self.is_refused |= self.flushes == 0 && line.starts_with(b"NACK "),
            Dialect::V0 { skips_done, .. } => {
                self.expects_pack |= skips_done && line.starts_with(b"ACK ") && line.ends_with(b" ready");
                self.is_at_end = line == b"NAK" && !self.expects_pack;
            }
        }
        Role::Text
    }

    /// Whether `pending` begins a pack that comes without packets around it.
    pub fn begins_bare_pack(&self, pending: &[u8]) -> bool {
        self.expects_pack && !self.has_sideband() && pending.starts_with(b"PACK")
    }

    /// False only for a v0 or v1 request that asked for none, whose pack comes bare.
    pub fn has_sideband(&self) -> bool {
        !matches!(self.dialect, Dialect::V0 { has_sideband: false, .. })
    }

    /// Whether a data packet now would be a part of the pack, and change nothing here.
    pub fn is_amid_pack(&self) -> bool {
        self.is_in_pack && !self.is_at_end
    }

    pub fn is_archive(&self) -> bool {
        self.dialect == Dialect::Archive
    }

    /// Whether the reply may end here. That is also so after the server's own error.
    pub fn is_whole(&self) -> bool {
        self.is_at_end || self.is_refused
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the reply is whole after each of its packets.
    fn wholeness(mut framing: Framing, reply: &str) -> Vec<bool> {
        let mut packets = PacketReader::new(reply.as_bytes());
        let mut seen = Vec::new();
        while let Some((packet, _)) = packets.next().unwrap() {
            framing.observe(packet).unwrap();
            seen.push(framing.is_whole());
        }
        seen
    }

    #[test]
    fn each_reply_is_whole_at_its_last_packet_and_no_sooner() {
        let v0 = |request: &str| Framing::v0(request.as_bytes()).unwrap();
        let negotiation = "001cwant x no-done side-band0000000ahave y0000";
        for (framing, reply) in [
            (Framing::v2(), "0009ready0001000cpackfile0006\x01P0000"),
            (Framing::v2(), "000aERR no"),
            (Framing::archive(), "0007ACK00000006\x01t0000"),
            (v0("000awant x0000"), "000dshallow x0000"),
            (v0(negotiation), "00000010ACK y common0007NAK"),
            (v0(negotiation), "000fACK y ready0007NAK0009ACK y0006\x01P0000"),
            (v0("0014want x side-band00000008done"), "00000007NAK0006\x02p0006\x01P0000"),
        ] {
            let mut seen = wholeness(framing, reply);
            assert_eq!(seen.pop(), Some(true), "{reply}");
            assert!(!seen.contains(&true), "{reply}");
        }
    }
}
