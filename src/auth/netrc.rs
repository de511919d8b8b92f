//! `.netrc`, as curl reads it.

use std::io::ErrorKind;
use std::path::Path;

use bstr::ByteSlice;

use crate::base::console::warning;
use crate::base::error::{Context, Result, fail};
use crate::base::secret::{Login, Secret};
use crate::base::text_file;

#[derive(Default)]
struct Entry {
    is_for_host: bool,
    login: Option<Secret>,
    password: Option<Secret>,
}

/// A file that cannot be used gets a warning, and the next source of credentials its turn.
/// A missing file, or one with no entry that suits, gives `None` in silence.
pub fn look_up(path: &Path, host: &str, user: Option<&Secret>) -> Option<Login> {
    let text = match text_file::read(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return None,
        text => text.map(Secret::new).context("cannot read it"),
    };
    match text.and_then(|text| find(text.expose(), host, user)) {
        Ok(login) => login,
        Err(error) => {
            warning(format_args!("ignoring '{}': {error}", path.display()));
            None
        }
    }
}

/// The first entry for `host`, or `default`, that suits `user` if one is given.
/// A missing login or password comes back empty. An error quotes nothing from `text`.
pub fn find(text: &[u8], host: &str, user: Option<&Secret>) -> Result<Option<Login>> {
    let mut words = Words { text, rest: text };
    let mut entry = Entry::default();
    while let Some(keyword) = words.keyword()? {
        match &keyword.expose().to_ascii_lowercase()[..] {
            start @ (b"machine" | b"default") => {
                if let Some(login) = entry.login_for(user) {
                    return Ok(Some(login));
                }
                let is_for_host = start == b"default"
                    || words.next()?.is_some_and(|name| name.expose().eq_ignore_ascii_case(host.as_bytes()));
                entry = Entry { is_for_host, ..Entry::default() };
            }
            field @ (b"login" | b"password") => {
                // A second pair under one machine is an entry of its own.
                if entry.login.is_some() && entry.password.is_some() {
                    if let Some(login) = entry.login_for(user) {
                        return Ok(Some(login));
                    }
                    entry = Entry { is_for_host: entry.is_for_host, ..Entry::default() };
                }
                let value = if field == b"login" { &mut entry.login } else { &mut entry.password };
                *value = words.next()?;
            }
            b"account" => {
                words.next()?;
            }
            b"macdef" => words.skip_past("\n\n"),
            _ => {}
        }
    }
    Ok(entry.login_for(user))
}

impl Entry {
    fn login_for(&self, user: Option<&Secret>) -> Option<Login> {
        let suits = user.is_none() || self.login.is_none() || self.login.as_ref() == user;
        let is_empty = self.login.is_none() && self.password.is_none();
        (self.is_for_host && suits && !is_empty).then(|| Login {
            user: user.or(self.login.as_ref()).cloned().unwrap_or_default(),
            password: self.password.clone().unwrap_or_default(),
        })
    }
}

struct Words<'a> {
    text: &'a [u8],
    rest: &'a [u8],
}

impl Words<'_> {
    /// A `#` begins a comment only where a keyword is due, so a password may begin with one.
    fn keyword(&mut self) -> Result<Option<Secret>> {
        while self.rest.trim_ascii_start().starts_with(b"#") {
            self.rest = self.rest.trim_ascii_start();
            self.skip_past("\n");
        }
        self.next()
    }

    fn skip_past(&mut self, end: &str) {
        self.rest = self.rest.split_once_str(end).map_or(b"", |(_, rest)| rest);
    }

    fn next(&mut self) -> Result<Option<Secret>> {
        self.rest = self.rest.trim_ascii_start();
        let Some(quoted) = self.rest.strip_prefix(b"\"") else {
            let end = self.rest.iter().position(u8::is_ascii_whitespace).unwrap_or(self.rest.len());
            let word = self.rest.split_off(..end).unwrap_or_default();
            return Ok((!word.is_empty()).then(|| Secret::new(word)));
        };
        let mut word = Vec::new();
        let mut bytes = quoted.iter();
        loop {
            match bytes.next() {
                Some(b'"') => break,
                Some(b'\\') => word.extend(bytes.next().map(|&escaped| match escaped {
                    b'n' => b'\n',
                    b'r' => b'\r',
                    b't' => b'\t',
                    other => other,
                })),
                Some(b'\n') | None => {
                    let line = self.text[..=self.text.len() - self.rest.len()].lines().count();
                    fail!("a quote on line {line} is not closed");
                }
                Some(&byte) => word.push(byte),
            }
        }
        self.rest = bytes.as_slice();
        Ok(Some(Secret::new(word)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_entry_for_the_host_and_user() {
        let text = include_bytes!("../../fixtures/netrc");
        for (host, user, expected) in [
            ("git.example.com", None, ("first", "#one")),
            ("git.example.com", Some("second"), ("second", "two \"words\"")),
            ("macro.example.com", None, ("anonymous", "guest")),
            ("127.0.0.1", None, ("tester", "sésame")),
        ] {
            let login = find(text, host, user.map(Secret::new).as_ref()).unwrap().unwrap();
            assert_eq!((login.user, login.password), (Secret::new(expected.0), Secret::new(expected.1)));
        }
        assert_eq!(find(text, "git.example.com", Some(&Secret::new("third"))).unwrap(), None);
    }

    #[test]
    fn of_two_logins_under_one_machine_the_first_that_suits_is_used() {
        for text in [
            "machine a login x password 1 login y password 2",
            "machine a password 1 login x password 2 login y",
        ] {
            for (user, password) in [(None, "1"), (Some("x"), "1"), (Some("y"), "2")] {
                let login = find(text.as_bytes(), "a", user.map(Secret::new).as_ref()).unwrap().unwrap();
                assert_eq!(
                    (login.user, login.password),
                    (Secret::new(user.unwrap_or("x")), Secret::new(password))
                );
            }
        }
    }

    #[test]
    fn an_open_quote_is_named_by_its_line_alone() {
        let error = find(b"machine a\npassword \"hidden\n", "a", None).unwrap_err();
        assert_eq!(error.to_string(), "a quote on line 2 is not closed");
    }
}
