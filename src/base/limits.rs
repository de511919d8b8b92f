//! How much a server may make us read, hold or repeat. `docs/limits.md` states the same figures.

use super::error::{Error, Result};
use super::progress::{grouped, size};

/// A ceiling, with the words that name it in an error.
#[derive(Clone, Copy)]
pub struct Limit {
    what: &'static str,
    /// The largest amount that passes, in bytes or as a count.
    pub most: u64,
    is_bytes: bool,
}

pub const HEADER_COUNT: Limit = Limit::count("header lines in a reply", 1_000);
pub const HEADER_BYTES: Limit = Limit::bytes("a reply's headers", 384 << 10);
pub const ERROR_BODY: Limit = Limit::bytes("an error message", 64 << 10);
pub const CAPABILITIES: Limit = Limit::bytes("the capability list", 1 << 20);
pub const REF_LIST_BYTES: Limit = Limit::bytes("the ref list", 1 << 30);
pub const REF_LIST_LINES: Limit = Limit::count("lines in the ref list", 8_000_000);
pub const PUSH_REPORT: Limit = Limit::bytes("the push report", 1 << 30);
pub const CONTENT_ENCODINGS: Limit = Limit::count("content encodings of a reply", 5);
pub const REDIRECTS: Limit = Limit::count("redirects", 20);
pub const AUTH_ROUNDS: Limit = Limit::count("authentication rounds", 10);
pub const COOKIES: Limit = Limit::count("cookies set in one run", 3_000);
pub const COOKIE_BYTES: Limit = Limit::bytes("a cookie", 8 << 10);
pub const ALTERNATES: Limit = Limit::count("alternate object stores", 100);
pub const DUMB_LISTING: Limit = Limit::bytes("a listing of packs or alternates", 4 << 20);
pub const DUMB_INDEXES: Limit = Limit::bytes("the pack indexes", 1 << 30);
pub const LOOSE_BLOB: Limit = Limit::bytes("a loose object", 16 << 30);
pub const LINKING_OBJECT: Limit = Limit::bytes("a commit, tree or tag", 128 << 20);
pub const DELTA_OBJECT: Limit = Limit::bytes("a delta or its base", 2 << 30);
pub const SETTINGS_FILE: Limit = Limit::bytes("a certificate, cookie or netrc file", 64 << 20);

impl Limit {
    const fn count(what: &'static str, most: u64) -> Self {
        Self { what, most, is_bytes: false }
    }

    const fn bytes(what: &'static str, most: u64) -> Self {
        Self { what, most, is_bytes: true }
    }

    /// `amount` is the total so far, since a limit keeps no count.
    pub fn check(self, amount: u64) -> Result<()> {
        if amount > self.most {
            return Err(self.exceeded());
        }
        Ok(())
    }

    pub fn exceeded(self) -> Error {
        let Self { what, most, is_bytes } = self;
        Error::new(if is_bytes {
            format!("the size of {what} is over the limit of {}", size(most))
        } else {
            format!("the number of {what} is over the limit of {}", grouped(most))
        })
    }
}
