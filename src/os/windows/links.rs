//! Names that stand for git's programs and scripts, without symbolic links, which need an administrator.
//!
//! Each has a note of its target. For a program, the link is a copy of `git-https.exe`, which reads that note and starts
//! the target. For a script it is a few lines of shell, and for a folder an empty file. None holds anything of its
//! target, so all outlast an upgrade of git or of this helper, and fall back on git's own if the target has gone.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use super::link_notes::{self, note_of};

pub const ARE_SYMBOLIC: bool = false;

const FORWARDER: &str = "git-https.exe";
/// What git's scheduled maintenance starts, so that no window opens.
const WINDOWLESS: &str = "headless-git.exe";
/// In a program's file: where the place of its PE header stands, and where that header names a subsystem.
const HEADER_PLACE_AT: usize = 0x3c;
const SUBSYSTEM_AT: usize = 92;
const GUI_SUBSYSTEM: u8 = 2;

/// Git finds itself on `PATH`, and each program its libraries beside itself.
pub fn names_in(source: &Path) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(source)? {
        let name = PathBuf::from(entry?.file_name());
        if name == Path::new("mergetools") {
            names.extend(names_in(&source.join(&name))?.into_iter().map(|inner| name.join(inner)));
        } else if name.extension().is_none_or(|kind| kind == "exe") && name != Path::new("git.exe") {
            names.push(name);
        }
    }
    Ok(names)
}

pub fn make(target: impl AsRef<Path>, name: impl AsRef<Path>) -> io::Result<()> {
    match name.as_ref().exists() {
        true => Err(io::ErrorKind::AlreadyExists.into()),
        false => replace(target.as_ref(), name.as_ref()),
    }
}

pub fn replace(target: &Path, name: &Path) -> io::Result<()> {
    let unfit = || io::Error::other(format!("cannot make a link to '{}'", target.display()));
    let (note, text) = note_of(name).zip(target.to_str()).ok_or_else(unfit)?;
    fs::create_dir_all(note.parent().unwrap_or(&note))?;
    write_whole(&note, text.as_bytes())?;
    match name.extension() {
        // All forwarders are alike, and one that is running cannot be replaced.
        Some(_) if name.exists() => Ok(()),
        Some(_) => write_whole(name, &forwarder(name.ends_with(WINDOWLESS))?),
        None if target.is_dir() => write_whole(name, b""),
        None => write_whole(name, script_for(target)?.as_bytes()),
    }
}

pub fn target_of(name: &Path) -> Option<PathBuf> {
    link_notes::read(name)
}

fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_file_name(format!(".draft-{:016x}", getrandom::u64()?));
    fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, path)).or_else(|error| {
        let _ = fs::remove_file(&draft);
        // Another run has made it, and it is in use already.
        if fs::read(path).is_ok_and(|found| found == bytes) { Ok(()) } else { Err(error) }
    })
}

fn forwarder(is_windowless: bool) -> io::Result<Vec<u8>> {
    let mut bytes = fs::read(super::files::resolve(&std::env::current_exe()?)?.with_file_name(FORWARDER))?;
    let header =
        bytes.get(HEADER_PLACE_AT..).and_then(<[u8]>::first_chunk).map(|place| u32::from_le_bytes(*place));
    if let Some(subsystem) =
        header.filter(|_| is_windowless).and_then(|at| bytes.get_mut(at as usize + SUBSYSTEM_AT))
    {
        *subsystem = GUI_SUBSYSTEM;
    }
    Ok(bytes)
}

fn script_for(target: &Path) -> io::Result<String> {
    let mut start = Vec::new();
    File::open(target)?.take(100).read_to_end(&mut start)?;
    let quoted =
        |path: &Path| format!("'{}'", path.to_string_lossy().replace('\\', "/").replace('\'', r"'\''"));
    let depth = if target.parent().is_some_and(|folder| folder.ends_with("mergetools")) { 2 } else { 1 };
    let source = target.ancestors().nth(depth).unwrap_or(target);
    let real = format!("\"$git_https_source\"/{}", quoted(target.strip_prefix(source).unwrap_or(target)));
    let last = match start.lines().next().unwrap_or_default() {
        line if !line.starts_with(b"#!") => format!(". {real}"),
        // Perl finds git's library from the exec path.
        line if line.contains_str("perl") => format!("GIT_EXEC_PATH=$git_https_source exec {real} \"$@\""),
        _ => format!("exec {real} \"$@\""),
    };
    Ok(format!(
        "#!/bin/sh\ngit_https_source={}\ntest -e {real} || git_https_source=$(unset GIT_EXEC_PATH && git --exec-path)\n{last}\n",
        quoted(source)
    ))
}
