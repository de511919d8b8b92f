//! `http.pushPartSize`: the objects of a large push go ahead in parts, to a temporary ref, so that the
//! push itself has next to nothing left to carry.

mod holder;
mod pack;
mod plan;
mod request;
mod sending;
mod sizing;

pub use request::CUTS_BEFORE_SHRINKING;
pub use sending::Parts;
