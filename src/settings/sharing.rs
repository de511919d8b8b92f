//! `core.sharedRepository`, for the files that we put into a repository ourselves.

use super::lookup::Lookup;
use crate::os::files::Readers;

/// Git itself refuses a bad value before it starts a helper.
pub(super) fn readers(lookup: &Lookup<'_>) -> Readers {
    let Some(value) = lookup.config("core.sharedRepository") else {
        return Readers::AtLeast(0);
    };
    named(&value.string().unwrap_or_default(), value.boolean().unwrap_or(false))
}

fn named(text: &str, is_true: bool) -> Readers {
    match (text, u32::from_str_radix(text, 8)) {
        ("all" | "world" | "everybody", _) | (_, Ok(2)) => Readers::AtLeast(0o444),
        (_, Ok(mode @ 3..)) => Readers::Exactly(mode),
        _ if is_true || text == "group" => Readers::AtLeast(0o440),
        _ => Readers::AtLeast(0),
    }
}
