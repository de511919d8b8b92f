//! The messages in which hosts name a fault inside a 200, where no status can.

use bstr::ByteSlice;

use super::cause::ServerError;
use crate::settings::RetryOn;

/// In lower case. The first that a message holds decides.
const KNOWN: [(&str, ServerError); 13] = [
    // GitLab, for a fetch and for a push.
    ("unable to handle this request due to load", ServerError::Busy),
    ("server is busy", ServerError::Busy),
    // GitHub, Bitbucket Data Center, and Gerrit's quota and rate-limiter plugins.
    ("is temporarily limiting", ServerError::Busy),
    ("currently under heavy load", ServerError::Busy),
    ("exceeded rate limit", ServerError::Busy),
    // Git, JGit and Azure DevOps.
    ("pack exceeds maximum allowed size", ServerError::TooLarge),
    ("pack exceeds the limit of", ServerError::TooLarge),
    ("tf402462", ServerError::TooLarge),
    // Git's own programs, when the connection breaks behind a gateway.
    ("early eof", ServerError::Transient),
    ("premature end of pack file", ServerError::Transient),
    ("hung up unexpectedly", ServerError::Transient),
    ("unexpected disconnect", ServerError::Transient),
    ("read error on input", ServerError::Transient),
];

/// For a message that may come in any reply. A text that `http.retryOn` names is transient.
pub fn classify(message: &[u8], retry_on: &RetryOn) -> ServerError {
    let lower_case = message.to_ascii_lowercase();
    match KNOWN.iter().find(|(text, _)| lower_case.contains_str(text)) {
        Some((_, words)) => *words,
        None if retry_on.has_text_in(message) => ServerError::Transient,
        None => ServerError::Other,
    }
}

/// For upload-pack's own error. `was_listed` says whether the server has just listed an id, given in hex.
pub fn classify_in_fetch(
    message: &[u8],
    retry_on: &RetryOn,
    was_listed: impl Fn(&[u8]) -> bool,
) -> ServerError {
    match unknown_id(message) {
        // The refs came from one replica, and the request went to another that lags.
        Some(id) if was_listed(id) => ServerError::Transient,
        // Git says this whenever its packer dies, for lack of memory as much as for corruption.
        _ if message.contains_str("aborting due to possible repository corruption") => {
            ServerError::PackerDied
        }
        _ => classify(message, retry_on),
    }
}

/// Whether a host says that it has failed by itself, as opposed to having refused.
pub fn names_internal_error(message: &[u8]) -> bool {
    let lower_case = message.to_ascii_lowercase();
    ["internal server error", "internal error"].iter().any(|text| lower_case.contains_str(text))
}

/// Whether a host says that it limits requests without a login. Words that merely deny access do not count.
pub fn limits_anonymous(message: &[u8]) -> bool {
    let lower_case = message.to_ascii_lowercase();
    let has_any = |texts: &[&str]| texts.iter().any(|text| lower_case.contains_str(text));
    has_any(&["limit", "throttl", "too many", "quota"])
        && has_any(&["anonymous", "authenticate", "log in", "sign in"])
}

/// The id in git's "not our ref ID" or JGit's "want ID not valid".
fn unknown_id(message: &[u8]) -> Option<&[u8]> {
    match message.split_once_str("not our ref ") {
        Some((_, rest)) => rest.trim_ascii().split_str(" ").next(),
        None => message.split_once_str(" not valid")?.0.rsplit_str(" ").next(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_limit_that_a_login_lifts_invites_one() {
        for (message, is_invitation) in [
            (
                "GitHub is temporarily limiting some unauthenticated downloads. Please retry later or authenticate.",
                true,
            ),
            ("Too many anonymous clones", true),
            ("Exceeded rate limit of 10 fetch requests/hour", false),
            ("anonymous access denied", false),
        ] {
            assert_eq!(limits_anonymous(message.as_bytes()), is_invitation, "{message}");
        }
    }

    #[test]
    fn each_hosts_message_is_known_for_what_it_is() {
        for (message, words) in [
            ("GitLab is currently unable to handle this request due to load (ID 01H).", ServerError::Busy),
            ("Exceeded rate limit of 10 fetch requests/hour", ServerError::Busy),
            ("fatal: pack exceeds maximum allowed size (2.00 GiB)", ServerError::TooLarge),
            ("error Pack exceeds the limit of 1024 bytes, rejecting the pack", ServerError::TooLarge),
            ("fatal: early EOF", ServerError::Transient),
            ("access denied or repository not exported", ServerError::Other),
            ("Internal Server Error", ServerError::Other),
        ] {
            assert_eq!(classify(message.as_bytes(), &RetryOn::default()), words, "{message}");
        }
        assert_eq!(unknown_id(b"upload-pack: not our ref 12ab\n").unwrap(), b"12ab");
        assert_eq!(unknown_id(b"want 12ab not valid").unwrap(), b"12ab");
    }
}
