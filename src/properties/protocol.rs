//! Properties of what git and its servers say.

use bstr::ByteSlice;

use crate::base::console::printable;
use crate::base::error::Result;
use crate::base::progress::Meter;
use crate::base::spool::Spool;
use crate::base::url::Url;
use crate::dumb::{listings, loose};
use crate::fetch::framing::Framing;
use crate::git::object::{HashKind, Kind, ObjectId, is_safe_name, links};
use crate::git::pktline::{Packet, PacketBuffer};
use crate::helper::command::Command;
use crate::helper::options::Options;
use crate::pack::partial_index::PartialIndex;
use crate::pack::scanner::{Prefix, Scanner};
use crate::resume::{PartialPack, partial_folder};
use crate::smart::Service;
use crate::smart::advertisement::AdvertisementParser;
use crate::smart::fetch_request::FetchRequest;

/// No option becomes anything but one flag of ours.
pub fn commands(input: &[u8]) {
    let (mut options, mut count) = (Options::new(false), 0);
    for line in input.split_str("\n") {
        if let Command::Option { name, value } = Command::parse(line) {
            options.set(name, value);
            count += 1;
        }
    }
    for flags in [options.fetch_flags(), options.push_flags()] {
        assert!(flags.len() <= count + 2);
        for flag in flags.iter().map(|flag| flag.as_encoded_bytes()) {
            assert!(flag.starts_with(b"-") && !flag.contains(&0));
            assert!(
                !["--upload-pack", "--receive-pack", "--exec"].iter().any(|name| flag.starts_with_str(name))
            );
        }
    }
}

/// How the network splits a reply changes nothing, and nothing in it can add a line or drive a terminal.
pub fn advertisement(input: &[u8]) {
    type Refs = Vec<(Vec<u8>, ObjectId)>;
    let read = |piece_size: usize| -> Result<Option<Refs>> {
        let mut parser = AdvertisementParser::new(Service::UploadPack);
        for piece in input.chunks(piece_size) {
            if parser.feed(piece)? {
                let (server, mut refs) = (parser.finish()?, Vec::new());
                if server.version < 2 {
                    server.for_each_ref(|listed| {
                        refs.push((listed.name.to_vec(), listed.id));
                        Ok(())
                    })?;
                }
                return Ok(Some(refs));
            }
        }
        Ok(None)
    };
    let [whole, split] = [usize::MAX, 3].map(|size| read(size).map_err(|error| error.to_string()));
    assert_eq!(whole, split);
    match whole {
        Ok(refs) => (refs.into_iter().flatten().filter(|(name, _)| is_safe_name(name)))
            .for_each(|(name, _)| assert!(name.find_byteset(b"\0\n ").is_none())),
        Err(message) => assert!(printable(&message).chars().all(|c| !c.is_control() || "\n\t".contains(c))),
    }
}

/// A v2 reply is whole only at a flush or a refusal, and never holds a response-end packet.
pub fn reply(input: &[u8]) {
    for version in [0, 2] {
        if let Ok(Some(fetch)) = FetchRequest::parse(input, HashKind::Sha1, version) {
            let _ = (
                fetch.probe(&fetch.wants, &[], std::io::empty()),
                fetch.preamble_from_probes(&[Spool::holding(input.into())]),
            );
        }
    }
    let dialects = [Framing::v2(), Framing::archive()].into_iter().chain(Framing::v0(input));
    for (index, mut framing) in dialects.enumerate() {
        let (mut packets, mut is_refused) = (PacketBuffer::default(), false);
        packets.extend(input);
        while let Ok(Some((packet, _))) = packets.next()
            && framing.observe(packet).is_ok()
        {
            assert_ne!(packet, Packet::ResponseEnd);
            is_refused |= matches!(packet, Packet::Data([3, ..] | [b'E', b'R', b'R', b' ', ..]));
            assert!(index > 0 || framing.is_whole() == (is_refused || packet == Packet::Flush));
        }
    }
}

fn scan(pack: &[u8], hash: HashKind, step: usize) -> Prefix {
    let mut scanner = Scanner::new(hash);
    pack.chunks(step).for_each(|chunk| scanner.feed(chunk));
    scanner.whole
}

/// What may go to git lies within what arrived, however that was split, and shrinks with an earlier cut.
pub fn pack(input: &[u8]) {
    for hash in [HashKind::Sha1, HashKind::Sha256] {
        let found = scan(input, hash, usize::MAX);
        assert_eq!(scan(input, hash, 7), found);
        assert!(found.objects <= found.promised && found.end <= input.len() as u64);
        if found.objects > 0 {
            assert_eq!(scan(&input[..found.end as usize - 1], hash, usize::MAX).objects, found.objects - 1);
        }
    }
}

/// Whatever a kept part holds, each object that is taken from it has the id that it is filed under.
pub fn part(input: &[u8]) {
    let Some((_, mut start)) = partial_folder::parse_header(input) else {
        return;
    };
    let mut part = PartialPack::new(None);
    part.append(input, 0).unwrap();
    let mut store = PartialIndex::new(HashKind::Sha1, part, None);
    store.is_from_server = false;
    while let Ok(taken) = store.take_pack(start, &mut Meter::new("", false))
        && taken.objects > 0
    {
        assert!(start < taken.end && taken.end <= input.len() as u64);
        start = taken.end;
    }
    for (index, entry) in store.entries.clone().into_iter().enumerate() {
        let content = store.content(index).unwrap();
        let content = content.bytes().unwrap();
        let mut hasher = gix_hash::hasher(HashKind::Sha1);
        hasher.update(format!("{} {}\0", entry.kind.name(), content.len()).as_bytes());
        hasher.update(&content);
        assert_eq!(hasher.try_finalize().unwrap(), store.id(index));
    }
}

/// No file passes for an object that it is not, and no alternate leaves HTTP.
pub fn dumb_files(input: &[u8]) {
    let id = ObjectId::null(HashKind::Sha1);
    assert!(!matches!(loose::verify(id, input), Ok(Some(_))));
    for kind in [Kind::Commit, Kind::Tag, Kind::Tree] {
        assert!(links(id, kind, input).map_or(0, |links| links.len()) * 20 <= input.len());
    }
    for name in listings::parse_packs(input, HashKind::Sha1) {
        assert!(input.to_ascii_lowercase().contains_str(format!("pack-{name}.pack")));
    }
    let (base, _) = Url::parse(b"https://example.com/a/repo.git/").unwrap();
    for line in input.lines() {
        listings::parse_ref(line, HashKind::Sha1);
        if let Ok(alternate) = listings::parse_alternate(&base, line) {
            assert!(alternate.path().ends_with('/') && ["http", "https"].contains(&alternate.scheme()));
        }
    }
}
