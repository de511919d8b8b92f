//! Whether to follow a redirect, and where to. What may be sent there is decided by origin, in
//! `headers` and `auth`.

use super::request::Purpose;
use crate::base::error::{Error, Result};
use crate::base::url::{Url, UserInfo};
use crate::settings::protocols::NamedBy;
use crate::settings::{Redirects, Settings};

/// As in the stock helper, all of these repeat a POST as a POST.
pub fn is_redirect(status: u16) -> bool {
    matches!(status, 301 | 302 | 303 | 307 | 308)
}

/// Whether `http.followRedirects` lets such a request follow one.
pub fn is_allowed(setting: Redirects, purpose: Purpose) -> bool {
    match setting {
        Redirects::Always => true,
        Redirects::Initial => purpose == Purpose::Initial,
        Redirects::Never => false,
    }
}

/// Also returns any login that `location` holds. Fails without a location, or if its protocol is not allowed.
pub fn target(settings: &Settings, from: &Url, location: Option<&[u8]>) -> Result<(Url, Option<UserInfo>)> {
    let location = location.ok_or_else(|| Error::new("the server redirected without a Location"))?;
    let (target, login) = from.resolve(location)?;
    settings.protocols.check(&target, NamedBy::Server)?;
    Ok((target, login))
}
