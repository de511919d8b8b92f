//! Values that must never be printed.

use std::fmt;

use zeroize::Zeroizing;

/// What is shown in place of a secret.
pub const REDACTED: &str = "<redacted>";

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
