//! `git credential`, which runs the user's helpers and prompts. Secrets reach it on pipes only.
//! A login that is lent to another child goes in that child's environment, never on a command line.
//!
//! An older git skips the attributes that it does not know, so the same input suits every version.

use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use bstr::ByteSlice;
use percent_encoding::percent_decode;
use zeroize::Zeroizing;

use super::command::{Child, git};
use crate::base::error::{Error, Result, fail};
use crate::base::secret::{Login, Secret};
use crate::base::url::{Url, UrlParts};
use crate::base::{console, deadline, lock};
use crate::os::text;

/// The passwords of this run that the user may have been asked for, and that are not known to be wrong.
static MAYBE_TYPED: Mutex<Vec<Credential>> = Mutex::new(Vec::new());

/// Whether the user may be asked for a credential.
#[derive(Clone, Copy, PartialEq)]
pub enum Prompt {
    Allowed,
    /// Only the helpers are asked, and are told not to ask the user. One may do so anyway.
    Never,
}

/// The last helper when there must be no prompt. Git would otherwise end with a complaint of its own, which could not
/// be kept from the user without hiding what the helpers say too.
const LAST_RESORT: &str = "credential.helper=!echo username=; echo password=none-of-the-helpers-has-one; :";
/// A helper that takes longer may be waiting for the user, who then needs to know why it was asked.
const EXPLAIN_WAIT_AFTER: Duration = Duration::from_secs(1);

/// The attributes of one credential, in order. Those that we do not know go back to git as they came.
#[derive(Clone, Debug, Default)]
pub struct Credential {
    attributes: Vec<(String, Secret)>,
    /// Whether its user's name is to have no say in which helpers git chooses.
    hides_user: bool,
}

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
        self.attributes.push((name.to_owned(), Secret::new(value)));
        self
    }

    fn without(mut self, names: &[&str]) -> Self {
        self.attributes.retain(|(name, _)| !names.contains(&name.as_str()));
        self
    }

    /// The first attribute of that name.
    pub fn get(&self, wanted: &str) -> Option<&Secret> {
        self.attributes.iter().find(|(name, _)| name == wanted).map(|(_, value)| value)
    }

    /// Whether the helper expects another round of a multi-stage scheme.
    pub fn continues(&self) -> bool {
        self.get("continue").is_some()
    }

    /// Has every later question and verdict go to the helpers that this one does, if it names no user. Git would
    /// otherwise also heed a `credential.<url>` section for the user whom the answer names, which the stock helper
    /// does not.
    pub fn keeping_its_helpers(self) -> Self {
        Self { hides_user: self.get("username").is_none(), ..self }
    }

    /// Asks for the secret, or for the next stage of one. `challenges` are the server's.
    /// Blocks on `git credential fill`, which may prompt, and fails if that gives no credential. If there must be no
    /// prompt and a helper takes long, the user is told the `reason` for asking it.
    pub fn fill(self, challenges: &[Vec<u8>], prompt: Prompt, reason: &str) -> Result<Self> {
        deadline::check()?;
        let mut question = self.without(&["capability[]", "password", "credential", "continue"]);
        question
            .attributes
            .splice(..0, ["authtype", "state"].map(|name| ("capability[]".into(), Secret::new(name))));
        let (path, hides_user) = (question.get("path").cloned(), question.hides_user);
        let question = question.with_challenges(challenges);
        let answer = Zeroizing::new(match prompt {
            Prompt::Allowed => question.run(&mut git(["credential", "fill"]))?,
            Prompt::Never => {
                let mut command =
                    git(["-c", "credential.interactive=false", "-c", LAST_RESORT, "credential", "fill"]);
                command.envs([("GIT_TERMINAL_PROMPT", "0"), ("GIT_ASKPASS", ""), ("GCM_INTERACTIVE", "0")]);
                explaining_wait(reason, || question.run(&mut command))?
            }
        });
        let attributes = answer.split_str("\n").filter_map(|line| line.split_once_str("="));
        let mut filled = Self { hides_user, ..Self::default() };
        for (name, value) in attributes {
            filled = filled.with(&name.to_str_lossy(), value);
        }
        match filled.get("credential").or(filled.get("password")) {
            Some(secret) if secret.expose() == b"none-of-the-helpers-has-one" => {
                fail!("no credential helper has one")
            }
            Some(_) => {}
            // `git credential` keeps such a token from us, though git's own helper gets it.
            None => {
                let why = "a credential helper gave a token without the line 'capability[]=authtype'";
                return Err(Error::new(why).stock_only());
            }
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
        lock(&MAYBE_TYPED).retain(|kept| kept.attributes != self.attributes);
        let _ = self.with_challenges(challenges).run(&mut git(["credential", "reject"]));
    }

    fn with_challenges(self, challenges: &[Vec<u8>]) -> Self {
        challenges.iter().fold(self, |all, challenge| all.with("wwwauth[]", challenge))
    }

    fn run(&self, command: &mut Command) -> Result<Vec<u8>> {
        let input = match self.get("username").filter(|_| self.hides_user) {
            None => self.encode()?,
            // Only an empty name from a URL gives way to the setting, and git applies that after it has chosen.
            Some(user) => {
                let name = Some(user.expose()).filter(|name| !name.is_empty());
                add_settings(command, name.map(|name| [b"credential.username=", name].concat()));
                let mut nameless = self.clone().without(&["username"]);
                nameless.attributes.insert(0, ("url".into(), Secret::new("https://@host")));
                nameless.encode()?
            }
        };
        Child::start(command)?.output_given(input.expose())
    }

    /// The lines that `git credential` reads. Fails if a value holds a line end or NUL.
    pub fn encode(&self) -> Result<Secret> {
        let mut lines = Vec::new();
        for (name, value) in &self.attributes {
            if value.expose().find_byteset(b"\n\r\0").is_some() {
                fail!("refusing a credential whose {name} contains a newline or NUL");
            }
            lines.extend([name.as_bytes(), b"=", value.expose(), b"\n"].into_iter().flatten());
        }
        Ok(Secret::new(lines))
    }
}

fn explaining_wait<T>(reason: &str, ask: impl FnOnce() -> T) -> T {
    let (is_asking, end) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            if end.recv_timeout(EXPLAIN_WAIT_AFTER) == Err(RecvTimeoutError::Timeout) {
                console::line(format_args!(
                    "Waiting for your credential helper, which was asked because {reason}"
                ));
            }
        });
        let answer = ask();
        drop(is_asking);
        answer
    })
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
            part.attributes.retain(|(name, _)| names.contains(&name.as_str()));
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
fn add_settings(command: &mut Command, settings: impl IntoIterator<Item: AsRef<[u8]>>) {
    let mut parameters = std::env::var_os("GIT_CONFIG_PARAMETERS").unwrap_or_default();
    for setting in settings {
        parameters.push(if parameters.is_empty() { "" } else { " " });
        parameters.push(text::from_git(&gix_quote::single(setting.as_ref().as_bstr())));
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
