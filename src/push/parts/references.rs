//! Disarms what a host acts on in the message of a commit on a branch: references to issues, and mentions.

/// What comes just before the number of an issue or a review, in lower case.
const BEFORE_NUMBER: [&str; 10] = [
    "#",
    "!",
    "&",
    "gh-",
    "/issues/",
    "/pull/",
    "/pulls/",
    "/merge_requests/",
    "/work_items/",
    "/discussions/",
];

/// Each reference gets the number zero, which no issue has, and so keeps the form that a rule may ask for.
/// A mention loses its `@`.
pub fn disarm(message: &[u8]) -> Vec<u8> {
    let (mut disarmed, mut is_in_reference) = (Vec::with_capacity(message.len()), false);
    for (at, &byte) in message.iter().enumerate() {
        let before = &message[..at];
        is_in_reference = byte.is_ascii_digit() && (is_in_reference || begins_reference(before));
        let is_mention = byte == b'@'
            && before.last().is_none_or(|last| last.is_ascii_whitespace() || b"([,".contains(last))
            && message.get(at + 1).is_some_and(u8::is_ascii_alphanumeric);
        if !is_mention {
            disarmed.push(if is_in_reference { b'0' } else { byte });
        }
    }
    disarmed
}

fn begins_reference(before: &[u8]) -> bool {
    let ends_with = |end: &&str| {
        before
            .len()
            .checked_sub(end.len())
            .is_some_and(|at| before[at..].eq_ignore_ascii_case(end.as_bytes()))
    };
    // A tracker's key, as in PROJ-12.
    let is_key = |word: &[u8]| {
        let key = word.iter().rev().take_while(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
        key.last().is_some_and(u8::is_ascii_uppercase)
    };
    BEFORE_NUMBER.iter().any(ends_with) || before.strip_suffix(b"-").is_some_and(is_key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_keep_their_form_and_all_else_stays() {
        for (message, expected) in [
            ("Fixes #12, a/b#3 and !4 (GH-56)", "Fixes #00, a/b#0 and !0 (GH-00)"),
            ("K8S-71: see https://host:3000/a/b2/issues/89", "K8S-00: see https://host:3000/a/b2/issues/00"),
            ("@one, thanks (@two)", "one, thanks (two)"),
        ] {
            assert_eq!(disarm(message.as_bytes()), expected.as_bytes());
        }
        let harmless =
            "Use utf-8 in v1.2 @ 2020-01-02\n\nSigned-off-by: Zoë <zoe-1@example.com>\n".as_bytes();
        assert_eq!(disarm(harmless), harmless);
    }
}
