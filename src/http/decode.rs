//! Undoes a reply's `Content-Encoding`, a bounded piece at a time whatever the ratio.

use bytes::{Buf, Bytes};
use flate2::{Decompress, FlushDecompress, Status};

use crate::base::error::{Context, Error, Result, fail};
use crate::base::limits::CONTENT_ENCODINGS;

const PIECE_SIZE: usize = 128 << 10;
const WINDOW_BITS: u8 = 15;

/// Undoes each encoding in turn. With none, it passes its input on.
pub struct Decoder {
    /// The one that was applied last comes first.
    layers: Vec<Layer>,
    plain: Option<Bytes>,
}

impl Decoder {
    /// `encodings` is a list with commas, in the order that they were applied.
    /// An unknown one is an error that leaves the command to the stock helper.
    pub fn new(encodings: &str) -> Result<Self> {
        let mut layers = Vec::new();
        for encoding in encodings.rsplit(',') {
            layers.extend(Layer::for_encoding(encoding)?);
            CONTENT_ENCODINGS.check(layers.len() as u64)?;
        }
        Ok(Self { layers, plain: None })
    }

    /// Takes more input, once [`Self::next_piece`] has run dry.
    pub fn feed(&mut self, input: Bytes) {
        match self.layers.first_mut() {
            Some(layer) => layer.input = input,
            None => self.plain = Some(input),
        }
    }

    /// `None` when it needs more input, which does not mean that the body is whole.
    pub fn next_piece(&mut self) -> Result<Option<Bytes>> {
        match self.plain.take() {
            Some(piece) => Ok(Some(piece)),
            None => next_piece_of(&mut self.layers),
        }
    }

    /// Whether a compressed stream has begun and not ended, so that an end of the body now is a cut.
    pub fn is_mid_stream(&self) -> bool {
        self.layers.iter().any(|layer| layer.stream.is_some())
    }
}

fn next_piece_of(layers: &mut [Layer]) -> Result<Option<Bytes>> {
    let Some((inner, outer)) = layers.split_last_mut() else {
        return Ok(None);
    };
    loop {
        if let Some(piece) = inner.next_piece()? {
            return Ok(Some(piece));
        }
        match next_piece_of(outer)? {
            Some(input) => inner.input = input,
            None => return Ok(None),
        }
    }
}

struct Layer {
    is_gzip: bool,
    /// `None` before the stream begins and after each gzip member.
    stream: Option<Decompress>,
    has_ended_once: bool,
    input: Bytes,
}

impl Layer {
    /// `None` if the body is not encoded.
    fn for_encoding(encoding: &str) -> Result<Option<Self>> {
        let is_gzip = match encoding.trim().to_ascii_lowercase().as_str() {
            "" | "identity" | "none" => return Ok(None),
            "gzip" | "x-gzip" => true,
            "deflate" => false,
            other => {
                let message =
                    format!("the server used the content encoding '{other}', which was not offered");
                return Err(Error::new(message).stock_only());
            }
        };
        Ok(Some(Self { is_gzip, stream: None, has_ended_once: false, input: Bytes::new() }))
    }

    fn next_piece(&mut self) -> Result<Option<Bytes>> {
        loop {
            let stream = match (&mut self.stream, self.input.first()) {
                (Some(stream), _) => stream,
                (None, None) => return Ok(None),
                (None, Some(&first)) if self.has_ended_once && !(self.is_gzip && first == 0x1f) => {
                    fail!("the reply goes on after the end of its compressed data")
                }
                (None, Some(_)) if self.is_gzip => self.stream.insert(Decompress::new_gzip(WINDOW_BITS)),
                // Some servers send `deflate` without the zlib wrapper that it should have.
                (None, Some(first)) => self.stream.insert(Decompress::new(first & 0x8f == 0x08)),
            };
            let mut piece = Vec::with_capacity(PIECE_SIZE);
            let before = stream.total_in();
            let status = stream
                .decompress_vec(&self.input, &mut piece, FlushDecompress::None)
                .context("cannot decompress the reply")?;
            let used = (stream.total_in() - before) as usize;
            self.input.advance(used);
            if status == Status::StreamEnd {
                self.stream = None;
                self.has_ended_once = true;
            }
            if !piece.is_empty() {
                return Ok(Some(piece.into()));
            }
            if used == 0 && status != Status::StreamEnd {
                return Ok(None);
            }
        }
    }
}
