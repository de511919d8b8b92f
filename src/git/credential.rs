//! `git credential`, which runs the user's helpers and prompts. Secrets reach it on pipes only.
//! A login that is lent to another child goes in that child's environment, never on a command line.
//!
//! An older git skips the attributes that it does not know, so the same input suits every version.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Mutex;

use bstr::ByteSlice;
use percent_encoding::percent_decode;
use zeroize::Zeroizing;

use super::command::{Child, git};
use crate::base::error::{Result, fail};
use crate::base::lock;
use crate::base::secret::{Login, Secret};
use crate::base::url::{Url, UrlParts};
use crate::os::text;

/// The passwords of this run that the user may have been asked for, and that are not known to be wrong.
static MAYBE_TYPED: Mutex<Vec<Credential>> = Mutex::new(Vec::new());

/// Whether the user may be asked for a credential.
#[derive(Clone, Copy, PartialEq)]
pub enum Prompt {
    Allowed,
    /// Only the helpers are asked, and their failure prints nothing.
    Never,
}

/// The attributes of one credential, in order. Those that we do not know go back to git as they came.
#[derive(Clone, Debug, Default)]
pub struct Credential(Vec<(String, Secret)>);

impl Credential {
    /// Names the protocol, host and path. A user name must be added with [`Self::with`].
    pub fn for_url(url: &Url) -> Self {
        let mut credential = Self::default();
        if let Some(parts) = UrlParts::split(url.as_written().as_bytes()) {
            let decode = |part: &[u8]| percent_decode(part).collect::<Vec<u8>>();
            credential = Self::for_host(url.scheme(), &decode(parts.host_and_port));
            let path = decode(parts.rest.trim_with(|character| character == '/'));
            if !path.is_empty() {
                credential = credential.with("path", &path);
            }
        }
        credential
    }

    /// `host` includes any port.
    pub fn for_host(protocol: &str, host: &[u8]) -> Self {
        Self::default().with("protocol", protocol.as_bytes()).with("host", host)
    }

    /// The passphrase of a client certificate, filed as the stock helper files it.
    pub fn for_certificate(path: &Path) -> Self {
        Self::for_host("cert", b"").with("path", path.as_os_str().as_encoded_bytes()).with("username", b"")
    }

    /// Appends an attribute. An earlier one of the same name stays.
    pub fn with(mut self, name: &str, value: &[u8]) -> Self {
        self.0.push((name.to_owned(), Secret::new(value)));
        self
    }

    fn without(mut self, names: &[&str]) -> Self {
        self.0.retain(|(name, _)| !names.contains(&name.as_str()));
        self
    }

    /// The first attribute of that name.
    pub fn get(&self, wanted: &str) -> Option<&Secret> {
        self.0.iter().find(|(name, _)| name == wanted).map(|(_, value)| value)
    }

    /// Whether the helper expects another round of a multi-stage scheme.
    pub fn continues(&self) -> bool {
        self.get("continue").is_some()
    }

    /// Asks for the secret, or for the next stage of one. `challenges` are the server's.
    /// Blocks on `git credential fill`, which may prompt, and fails if that gives no credential.
    pub fn fill(self, challenges: &[Vec<u8>], prompt: Prompt) -> Result<Self> {
        let mut question = Self::default().with("capability[]", b"authtype").with("capability[]", b"state");
        let known = self.without(&["capability[]", "password", "credential", "continue"]);
        question.0.extend(known.0);

        let path = question.get("path").cloned();

        let mut command = git(["credential", "fill"]);
        if prompt == Prompt::Never {
            command
                .envs([("GIT_TERMINAL_PROMPT", "0"), ("GIT_ASKPASS", ""), ("GCM_INTERACTIVE", "0")])
                .stderr(Stdio::null());
        }
        let answer = Zeroizing::new(question.with_challenges(challenges).run(&mut command)?);
        let attributes = answer.split_str("\n").filter_map(|line| line.split_once_str("="));
        let mut filled = Self::default();
        for (name, value) in attributes {
            filled = filled.with(&name.to_str_lossy(), value);
        }
        // Git drops the path from its answer, yet needs it to choose the same helpers again.
        if let Some(path) = path
            && filled.get("path").is_none()
        {
            filled = filled.with("path", path.expose());
        }
        let filled = filled.without(&["wwwauth[]"]);
        if prompt == Prompt::Allowed && filled.get("password").is_some() {
            lock(&MAYBE_TYPED).push(filled.clone());
        }
        Ok(filled)
    }

    /// Has the helpers store it, and waits for them. One that cannot says so itself, and the transfer goes on.
    pub fn approve(&self) {
        let _ = self.run(&mut git(["credential", "approve"]));
    }

    /// Has the helpers erase it, and waits for them. It is no longer lent to children either.
    pub fn reject(self, challenges: &[Vec<u8>]) {
        lock(&MAYBE_TYPED).retain(|kept| kept.0 != self.0);
        let _ = self.with_challenges(challenges).run(&mut git(["credential", "reject"]));
    }

    fn with_challenges(self, challenges: &[Vec<u8>]) -> Self {
        challenges.iter().fold(self, |all, challenge| all.with("wwwauth[]", challenge))
    }

    fn run(&self, command: &mut Command) -> Result<Vec<u8>> {
        let input = self.encode()?;
        Child::start(command)?.output_given(input.expose())
    }

    /// The lines that `git credential` reads. Fails if a value holds a line end or NUL.
    pub fn encode(&self) -> Result<Secret> {
        let mut lines = Vec::new();
        for (name, value) in &self.0 {
            if value.expose().find_byteset(b"\n\r\0").is_some() {
                fail!("refusing a credential whose {name} contains a newline or NUL");
            }
            lines.extend([name.as_bytes(), b"=", value.expose(), b"\n"].into_iter().flatten());
        }
        Ok(Secret::new(lines))
    }
}

/// Lets a child git that contacts `url` itself use a login, without that being on its command line.
/// It replaces the user's helpers for that host. A login with a line end or NUL is not lent.
pub fn lend_login(command: &mut Command, url: &Url, login: &Login) {
    const HELPER: &str = r#"!f() { test "$1" != get ||
        printf 'username=%s\npassword=%s\n' "$GIT_HTTPS_USERNAME" "$GIT_HTTPS_PASSWORD"; }; f"#;
    let secrets = [("GIT_HTTPS_USERNAME", &login.user), ("GIT_HTTPS_PASSWORD", &login.password)];
    if secrets.iter().any(|(_, secret)| secret.expose().find_byteset(b"\n\r\0").is_some()) {
        return;
    }
    command.envs(secrets.map(|(name, secret)| (name, text::from_git(secret.expose()))));

    let key = format!("credential.{}://{}.helper", url.scheme(), url.authority());
    add_settings(command, [format!("{key}="), format!("{key}={HELPER}")]);
}

/// Spares the user a second prompt from `command`. The user's own helpers still come first, and
/// still hear whether a password worked.
/// This and [`lend_login`] set the same variable, so use only one of them on a command.
pub fn lend_typed_passwords(command: &mut Command) {
    let mut settings = Vec::new();
    for (number, credential) in lock(&MAYBE_TYPED).iter().enumerate() {
        let is_passphrase = credential.get("protocol").is_some_and(|protocol| protocol.expose() == b"cert");
        let only = |names: [&str; 2]| {
            let mut part = credential.clone();
            part.0.retain(|(name, _)| names.contains(&name.as_str()));
            part.encode()
        };
        let subject = only(["protocol", if is_passphrase { "path" } else { "host" }]);
        let (Ok(subject), Ok(login)) = (subject, only(["username", "password"])) else {
            continue;
        };
        let variable = format!("GIT_HTTPS_LOAN_{number}");
        command.env(format!("{variable}_FOR"), text::from_git(subject.expose().trim_ascii_end()));
        command.env(&variable, text::from_git(login.expose()));
        settings.push(format!(
            r#"credential.helper=!f() {{ test "$1" != get || test "$(grep -cxF "${variable}_FOR")" != 2 || printf %s "${variable}"; }}; f"#
        ));
    }
    if !settings.is_empty() {
        add_settings(command, settings);
    }
}

/// Whether this run holds a passphrase for the key of `certificate`, which [`lend_typed_passwords`] will lend.
pub fn has_passphrase_for(certificate: &Path) -> bool {
    let path = Secret::new(certificate.as_os_str().as_encoded_bytes());
    lock(&MAYBE_TYPED).iter().any(|credential| credential.get("path") == Some(&path))
}

/// This variable is read last, so not even `git -c credential.helper=` undoes it.
fn add_settings(command: &mut Command, settings: impl IntoIterator<Item = String>) {
    let mut parameters = std::env::var_os("GIT_CONFIG_PARAMETERS").unwrap_or_default();
    for setting in settings {
        parameters.push(if parameters.is_empty() { "" } else { " " });
        parameters.push(text::from_git(&gix_quote::single(setting.as_bytes().as_bstr())));
    }
    command.env("GIT_CONFIG_PARAMETERS", parameters);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(url: &str) -> Result<Secret> {
        Credential::for_url(&Url::parse(url.as_bytes()).unwrap().0).encode()
    }

    #[test]
    fn host_stays_as_written_and_path_is_decoded() {
        assert_eq!(
            encoded("https://Host.test:443/a%20b.git/").unwrap().expose(),
            b"protocol=https\nhost=Host.test:443\npath=a b.git\n"
        );
    }

    #[test]
    fn a_url_cannot_add_a_line() {
        for escape in ["%0a", "%0d", "%00"] {
            assert!(encoded(&format!("https://h.test/x{escape}host=other.test")).is_err());
        }
    }
}
