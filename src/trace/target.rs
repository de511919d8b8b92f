//! Where a trace goes (stderr, a descriptor, a file or a socket), and the start of its lines.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::panic::Location;
use std::path::Path;

use crate::base::console;
use crate::base::error::describe;
use crate::os::{ipc, pipes, system};

/// An open destination. Writes to it block, and their failures are ignored.
pub struct Target(File);

impl Target {
    /// `None` if the variable is not set, is off or cannot be used.
    pub fn from_variable(name: &str) -> Option<Self> {
        Self::open(name, &std::env::var_os(name)?)
    }

    /// Opens what `value` names. A value that cannot be used is reported and traces nothing.
    pub fn open(setting: &str, value: &OsStr) -> Option<Self> {
        let text = value.to_string_lossy();
        let opened = match text.to_ascii_lowercase().as_bytes() {
            b"" | b"0" | b"false" => return None,
            b"1" | b"true" => pipes::stderr(),
            [digit @ b'2'..=b'9'] => pipes::inherited(i32::from(digit - b'0')),
            _ if Path::new(value).has_root() => File::options().append(true).create(true).open(value),
            _ => match text.strip_prefix("af_unix:") {
                Some(socket) => ipc::trace_collector(socket),
                None => Err(io::Error::other("use 1, a descriptor or an absolute path")),
            },
        };
        match opened {
            Ok(file) => Some(Self(file)),
            Err(error) => {
                let cause = describe(&error);
                console::warning(format_args!("cannot trace to '{text}' for {setting}: {cause}"));
                None
            }
        }
    }

    /// One write for each line, so that processes sharing a target do not interleave.
    pub fn write_line(&self, mut line: String) {
        line.push('\n');
        let _ = (&self.0).write_all(line.as_bytes());
    }

    /// A line of the classic traces: time, source position, text.
    #[track_caller]
    pub fn write_classic(&self, text: &str) {
        let is_bare = std::env::var("GIT_TRACE_BARE").is_ok_and(|value| is_on(&value));
        let prefix = if is_bare { String::new() } else { stamp(40) };
        self.write_line(format!("{prefix}{}", console::printable(text)));
    }
}

/// Only `1`, `true`, `yes` and `on` count, in any letter case.
pub fn is_on(value: &str) -> bool {
    ["1", "true", "yes", "on"].contains(&value.to_ascii_lowercase().as_str())
}

/// The local time and the caller's position, padded to `width`.
#[track_caller]
pub fn stamp(width: usize) -> String {
    let (file, line) = caller();
    format!("{:width$}", format!("{} {file}:{line} ", local_time()))
}

/// The file's name without its folders, and the line, of the nearest caller that is not `#[track_caller]`.
#[track_caller]
pub fn caller() -> (&'static str, u32) {
    let location = Location::caller();
    let file = location.file();
    (file.rsplit(['/', '\\']).next().unwrap_or(file), location.line())
}

fn local_time() -> String {
    let now = jiff::Timestamp::now();
    let [hour, minute, second] = system::time_of_day(now.as_second());
    let micros = now.subsec_microsecond();
    format!("{hour:02}:{minute:02}:{second:02}.{micros:06}")
}
