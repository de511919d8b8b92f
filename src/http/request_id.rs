//! The id under which a host has logged a request.

use http::HeaderMap;

/// A host's own come before those of the proxies and networks in front of it.
const HEADERS: [&str; 11] = [
    "x-github-request-id",
    "x-arequestid",
    "x-vss-e2eid",
    "x-request-id",
    "request-id",
    "x-correlation-id",
    "x-amzn-requestid",
    "x-amz-request-id",
    "x-ms-request-id",
    "x-amz-cf-id",
    "cf-ray",
];
const LONGEST: usize = 128;

/// `None` also if the value is not one short word, since it goes into messages.
pub fn of(headers: &HeaderMap) -> Option<String> {
    let is_word =
        |id: &&str| (1..=LONGEST).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic());
    let values = HEADERS.iter().filter_map(|name| headers.get(*name)?.to_str().ok());
    // Each proxy on the way may have added its own.
    values.filter_map(|list| Some(list.split(',').next()?.trim())).find(is_word).map(str::to_owned)
}
