//! `http.pushPartSize` and `http.pushPartRef`: when to divide a push, and where its temporary refs go.

use super::lookup::Lookup;
use crate::base::error::{Error, Result};

const DEFAULT_NAMESPACE: &str = "refs/push-parts";
/// Under this many bytes, a request has no room for objects beside its commands.
pub const SMALLEST_PART: u64 = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum PartSize {
    Off,
    /// Finds a size from what the server and the link let through.
    Auto,
    /// The bytes in one request, never under [`SMALLEST_PART`].
    AtMost(u64),
}

#[derive(Clone)]
pub struct PartSettings {
    pub size: PartSize,
    /// What the names of temporary refs begin with. It lies under `refs/`, and has no slash at its end.
    pub namespace: String,
}

impl PartSettings {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let cure = "set http.pushPartSize to 'auto', to a size of 4k or more such as 90MB, or to 'off'";
        let size = match lookup.config("http.pushPartSize") {
            None => PartSize::Off,
            Some(value) if value.is_off() => PartSize::Off,
            Some(value) if value.switch() == Some(true) || value.text()?.eq_ignore_ascii_case(b"auto") => {
                PartSize::Auto
            }
            Some(value) => match value.size().map_err(|_| value.bad("size").hint(cure))? {
                size @ SMALLEST_PART.. => PartSize::AtMost(size),
                _ => return Err(Error::new("http.pushPartSize is too small").hint(cure)),
            },
        };
        let given = lookup.config("http.pushPartRef").map(|value| value.string()).transpose()?;
        let namespace = given
            .as_deref()
            .filter(|name| !name.is_empty())
            .unwrap_or(DEFAULT_NAMESPACE)
            .trim_end_matches('/');
        if !is_namespace(namespace) {
            return Err(Error::new(format!(
                "http.pushPartRef is not the start of a ref's name: '{namespace}'"
            ))
            .hint("write it as refs/NAME, such as refs/heads/tmp"));
        }
        Ok(Self { size, namespace: namespace.to_owned() })
    }
}

fn is_namespace(name: &str) -> bool {
    let is_sound = |part: &str| !part.is_empty() && !part.starts_with('.') && !part.ends_with(".lock");
    name.starts_with("refs/")
        && name.split('/').all(is_sound)
        && !["..", "@{"].iter().any(|text| name.contains(text))
        && !name.contains(|character: char| character.is_control() || " ~^:?*[\\".contains(character))
}
