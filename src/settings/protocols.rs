//! Git's allow-list of URL schemes: `GIT_ALLOW_PROTOCOL` and `protocol.<name>.allow`.

use bstr::ByteSlice;

use super::lookup::Lookup;
use crate::base::error::{Error, Result, fail};
use crate::base::url::Url;

pub struct ProtocolPolicy {
    http: Allowed,
    https: Allowed,
    user_is_present: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Allowed {
    Always,
    FromUser,
    Never,
}

/// Who named a URL.
#[derive(Clone, Copy, PartialEq)]
pub enum NamedBy {
    /// The remote's own URL, as git gave it to us.
    Git,
    /// A redirect or an alternate, which the policy `user` never allows.
    Server,
}

impl ProtocolPolicy {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let list = lookup.variable("GIT_ALLOW_PROTOCOL");
        let allowed = |scheme: &str| -> Result<Allowed> {
            if let Some(list) = &list {
                let is_listed = list.text()?.split_str(":").any(|name| name == scheme.as_bytes());
                return Ok(if is_listed { Allowed::Always } else { Allowed::Never });
            }
            let own = lookup.config(&format!("protocol.{scheme}.allow"));
            let Some(value) = own.or_else(|| lookup.config("protocol.allow")) else {
                return Ok(Allowed::Always);
            };
            match value.string()?.to_ascii_lowercase().as_str() {
                "always" => Ok(Allowed::Always),
                "user" => Ok(Allowed::FromUser),
                "never" => Ok(Allowed::Never),
                other => fail!("unknown value for config '{}': {other}", value.name),
            }
        };
        let from_user = lookup.variable("GIT_PROTOCOL_FROM_USER");
        Ok(Self {
            http: allowed("http")?,
            https: allowed("https")?,
            user_is_present: match from_user {
                Some(value) => value.boolean()?,
                None => true,
            },
        })
    }

    /// Only the URL's scheme is judged.
    pub fn check(&self, url: &Url, named_by: NamedBy) -> Result<()> {
        let scheme = url.scheme();
        let allowed = if scheme == "https" { self.https } else { self.http };
        match allowed {
            Allowed::Always => Ok(()),
            Allowed::FromUser if self.user_is_present && named_by == NamedBy::Git => Ok(()),
            _ => Err(Error::new(format!("Protocol \"{scheme}\" not supported or disabled"))
                .hint(format!("see protocol.{scheme}.allow and GIT_ALLOW_PROTOCOL"))),
        }
    }
}
