//! Child git processes that never outlive the helper.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::process::{Command, Stdio};

use bstr::ByteSlice;

use crate::base::deadline;
use crate::base::error::{Context, Error, Result};
use crate::base::shutdown::{self, Watched};
use crate::os::process::ProcessId;
use crate::os::{pipes, text};
use crate::trace::trace2;

/// A git command with piped stdin and stdout, since ours carry the conversation with git.
///
/// Git puts its exec path first on `PATH`, so this is the same git that started us.
pub fn git<S: AsRef<OsStr>>(arguments: impl IntoIterator<Item = S>) -> Command {
    let mut command = Command::new("git");
    command.args(arguments).envs(trace2::child_environment()).stdin(Stdio::piped()).stdout(Stdio::piped());
    command
}

/// Whether git has started us for what a partial clone lacks, which it tells only by this setting.
pub fn is_lazy_fetch() -> bool {
    let settings = std::env::var_os("GIT_CONFIG_PARAMETERS").unwrap_or_default();
    settings.as_encoded_bytes().contains_str("'fetch.negotiationAlgorithm'='noop'")
}

/// `--name=value`, for a value that need not be UTF-8.
pub fn flag(name: &str, value: &[u8]) -> std::ffi::OsString {
    text::from_git(&[name.as_bytes(), b"=", value].concat())
}

/// Buffers small writes to a git. A full packet is larger than the buffer, and so is not copied.
pub fn buffered(pipe: File) -> BufWriter<File> {
    pipes::enlarge(&pipe);
    BufWriter::with_capacity(60 << 10, pipe)
}

/// A git that stops reading has ended, and has said why if there was anything to say.
pub fn write_to_git(git: &mut impl Write, bytes: &[u8]) -> Result<()> {
    git.write_all(bytes).map_err(git_is_gone)
}

/// The error for a failed write to a git. A broken pipe gives one that prints nothing.
pub fn git_is_gone(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe if shutdown::is_git_gone() => {
            Error::already_reported().classified(shutdown::interruption())
        }
        io::ErrorKind::BrokenPipe => Error::already_reported(),
        _ => Error::new(format!("cannot pass data to git: {error}")),
    }
}

/// A running git, which is stopped if it is dropped before it has ended.
/// Its methods block, and so does that drop.
pub struct Child {
    process: std::process::Child,
    _watched: Watched,
}

impl Child {
    pub fn start(command: &mut Command) -> Result<Self> {
        let (process, _watched) = Watched::spawn(command).map_err(|cause| Error::of_start("git", &cause))?;
        Ok(Self { process, _watched })
    }

    /// The child's stdin and stdout. They can be taken only once, and [`Self::output`] needs them too.
    pub fn pipes(&mut self) -> Result<(File, File)> {
        pipes::of_child(&mut self.process).ok_or_else(|| Error::new("a child git has no pipes"))
    }

    /// Waits for the end. A git that fails has said why on stderr, unless the deadline has ended it.
    pub fn finish(mut self) -> Result<()> {
        if self.process.wait().context("cannot wait for git")?.success() {
            Ok(())
        } else {
            deadline::check().and(Err(Error::already_reported()))
        }
    }

    /// The output of a git that reads no input.
    pub fn output(self) -> Result<Vec<u8>> {
        self.output_given(io::empty())
    }

    /// The output of a git whose input is no pipe of ours.
    pub fn output_alone(mut self) -> Result<Vec<u8>> {
        let mut output = Vec::new();
        if let Some(mut stdout) = self.process.stdout.take() {
            stdout.read_to_end(&mut output).context("cannot read from git")?;
        }
        self.finish().map(|()| output)
    }

    /// The output of a git that reads all of `input` before it writes much.
    pub fn output_given(mut self, mut input: impl Read) -> Result<Vec<u8>> {
        let (mut stdin, mut stdout) = self.pipes()?;
        let mut writer = BufWriter::with_capacity(64 << 10, &mut stdin);
        let fed = io::copy(&mut input, &mut writer).and_then(|_| writer.flush());
        drop(writer);
        drop(stdin);
        let mut output = Vec::new();
        stdout.read_to_end(&mut output).context("cannot read from git")?;
        self.finish()?;
        fed.context("cannot write to git")?;
        Ok(output)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Ok(None) = self.process.try_wait() {
            ProcessId::of(&self.process).ask_to_end();
            let _ = self.process.wait();
        }
    }
}
