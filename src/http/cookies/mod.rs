//! The cookie jar behind `http.cookieFile` and `http.saveCookies`.

pub mod cookie;

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use http::{HeaderMap, HeaderValue, header};

use crate::base::error::{Context, Result};
use crate::base::limits::{COOKIE_BYTES, COOKIES};
use crate::base::shutdown::TemporaryPath;
use crate::base::url::Url;
use crate::base::{console, text_file};
use crate::os::files::Access;
use crate::os::locks::FolderLock;
use crate::settings::CookieSettings;
use crate::trace::curl;
use cookie::{Cookie, Line};

const FILE_HEADER: &[u8] = b"# Netscape HTTP Cookie File\n";

/// The file's cookies and this run's. Nothing is written before [`Self::save`].
pub struct CookieJar {
    cookies: Vec<Cookie>,
    /// What servers set or removed in this run.
    changes: Vec<Cookie>,
    save_to: Option<PathBuf>,
    /// The host that a cookie without a domain in the file is for.
    host: String,
}

impl CookieJar {
    /// Warns of a file or a line that cannot be read, and goes on without it. `host` is the one that the user named.
    pub fn open(settings: &CookieSettings, host: &str) -> Self {
        let save_to = if settings.save { settings.file.clone() } else { None };
        let mut jar = Self { cookies: Vec::new(), changes: Vec::new(), save_to, host: host.to_owned() };
        let Some(path) = &settings.file else {
            return jar;
        };
        let text = read(path).context(format_args!("cannot read http.cookieFile '{}'", path.display()));
        let text = text.inspect_err(|error| console::warning(error)).unwrap_or_default();
        let mut unreadable = None;
        for (number, line) in (1..).zip(text.lines()) {
            match Line::parse(line, host, now()) {
                Line::Cookie(cookie) => jar.cookies.push(cookie),
                Line::Comment => {}
                Line::Unreadable => unreadable = unreadable.or(Some(number)),
            }
        }
        if let Some(number) = unreadable {
            console::warning(format_args!(
                "ignoring line {number} of '{}': a cookie is seven fields with tabs between, or a Set-Cookie line",
                path.display()
            ));
        }
        jar
    }

    /// The `Cookie` value, which is a secret. `None` if no cookie is due.
    pub fn header_for(&self, url: &Url) -> Option<HeaderValue> {
        let origin = url.origin();
        let now = now();
        let mut due: Vec<&Cookie> = Vec::new();
        for cookie in
            self.cookies.iter().chain(&self.changes).filter(|cookie| cookie.is_for(&origin, url.path()))
        {
            match due.iter_mut().find(|older| cookie.replaces(older)) {
                Some(older) => *older = cookie,
                None => due.push(cookie),
            }
        }
        due.retain(|cookie| !cookie.is_expired(now));
        // Of equals, the one that was first set last goes first.
        due.sort_by_key(|cookie| cookie.rank());
        due.reverse();
        let pairs: Vec<Vec<u8>> = due.into_iter().map(Cookie::pair).collect();
        HeaderValue::from_bytes(&bstr::join("; ", pairs)).ok().filter(|value| !value.is_empty())
    }

    /// Takes in a reply's `Set-Cookie` headers. Only the trace tells of one that is dropped.
    pub fn accept(&mut self, url: &Url, headers: &HeaderMap) {
        for value in headers.get_all(header::SET_COOKIE) {
            let within_limits =
                COOKIE_BYTES.check(value.len() as u64).and(COOKIES.check(self.changes.len() as u64 + 1));
            match (within_limits, Cookie::from_server(value.as_bytes(), url, now())) {
                (Err(error), _) => curl::info(format_args!("dropping a cookie: {error}")),
                (_, None) => curl::info("dropping a cookie that is malformed or not for this host"),
                (_, Some(cookie)) => {
                    self.changes.retain(|older| !cookie.replaces(older));
                    self.changes.push(cookie);
                }
            }
        }
    }

    /// Merges this run's changes into the file, if `http.saveCookies` is on. It blocks while another run does so.
    pub fn save(&self) -> Result<()> {
        let Some(path) = &self.save_to else {
            return Ok(());
        };
        self.merge_into(path).context(format_args!("cannot save cookies to '{}'", path.display()))
    }

    /// Reads the file anew and keeps every line that this run did not replace, so that neither a
    /// parallel run's cookies nor the user's own lines are lost.
    fn merge_into(&self, path: &Path) -> io::Result<()> {
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        // A device of Windows can be opened, but not looked at.
        if (path.exists() || File::open(&path).is_ok()) && (self.changes.is_empty() || !path.is_file()) {
            return Ok(());
        }
        let folder = path.parent().unwrap_or(&path);
        // Parallel runs take turns, where the folder can be locked.
        let _turn = FolderLock::wait_for(folder);
        let old = read(&path)?;
        let now = now();
        let mut text = if old.is_empty() { FILE_HEADER.to_vec() } else { Vec::new() };
        for line in old.lines() {
            let is_outdated = match Line::parse(line, &self.host, now) {
                Line::Cookie(cookie) => {
                    cookie.is_expired(now) || self.changes.iter().any(|newer| newer.replaces(&cookie))
                }
                Line::Comment | Line::Unreadable => false,
            };
            if !is_outdated {
                text.extend([line, b"\n"].concat());
            }
        }
        text.extend(self.changes.iter().filter(|cookie| !cookie.is_expired(now)).flat_map(Cookie::to_line));

        let (temporary, mut file) = TemporaryPath::file(folder, ".tmp_cookies_", Access::Private)?;
        file.write_all(&text)?;
        file.sync_all()?;
        temporary.rename_to(&path)
    }
}

/// A jar that does not exist yet is empty.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    match text_file::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        text => text,
    }
}

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}
