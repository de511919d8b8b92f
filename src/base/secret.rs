//! Values that must never be printed.

use std::fmt;
use std::sync::RwLock;

use zeroize::Zeroizing;

/// What is shown in place of a secret.
pub const REDACTED: &str = "<redacted>";

/// Each text that no message or trace may hold, and what stands for it.
static CONCEALED: RwLock<Vec<(String, String)>> = RwLock::new(Vec::new());

/// From now on, [`scrub`] puts the second of each pair in place of the first, and nothing else. This is for a secret
/// that has been taken for something else, and so may turn up in any message.
pub fn conceal(texts: Vec<(String, String)>) {
    if let Ok(mut concealed) = CONCEALED.write() {
        *concealed = texts;
    }
}

/// Ends [`conceal`], once the text has turned out to be no secret.
pub fn reveal() {
    conceal(Vec::new());
}

pub fn conceals_any() -> bool {
    CONCEALED.read().is_ok_and(|concealed| !concealed.is_empty())
}

/// `text` without what is [concealed](conceal).
pub fn scrub(text: &str) -> String {
    let concealed = CONCEALED.read();
    let pairs = concealed.iter().flat_map(|pairs| pairs.iter());
    pairs.fold(text.to_owned(), |text, (secret, mask)| text.replace(secret, mask))
}

/// Bytes that print masked and are wiped when dropped.
#[derive(Clone, Default, PartialEq)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(Zeroizing::new(bytes.into()))
    }

    /// A copy of these bytes is neither masked nor wiped.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REDACTED)
    }
}

/// The user name is a secret too, since some hosts take a token there.
#[derive(Clone, Debug, PartialEq)]
pub struct Login {
    pub user: Secret,
    pub password: Secret,
}

/// Whether a header's name suggests a credential, as `Authorization` and `Private-Token` do.
pub fn is_secret_header(name: &str) -> bool {
    const TELLING: [&str; 11] = [
        "auth",
        "cookie",
        "credential",
        "jwt",
        "key",
        "pass",
        "secret",
        "session",
        "signature",
        "ticket",
        "token",
    ];
    let name = name.to_ascii_lowercase();
    TELLING.iter().any(|word| name.contains(word))
}
