//! What the system shows of each process.

use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::path::Path;

use windows_sys::Wdk::System::Threading::{
    NtQueryInformationProcess, ProcessBasicInformation, ProcessCommandLineInformation,
};
use windows_sys::Win32::Foundation::{FILETIME, STILL_ACTIVE, UNICODE_STRING};
use windows_sys::Win32::System::JobObjects::IsProcessInJob;
use windows_sys::Win32::System::ProcessStatus::K32EnumProcesses;
use windows_sys::Win32::System::Threading::{
    GetExitCodeProcess, GetProcessTimes, PROCESS_QUERY_LIMITED_INFORMATION, QueryFullProcessImageNameW,
};

use super::children::JOB;
use super::process::ProcessId;
use super::system;
use super::win32::{check, until_nul};

/// The longest path or command line.
const MOST_UNITS: usize = 32 << 10;

#[derive(Clone, PartialEq)]
pub struct ProcessEntry {
    pub id: u32,
    pub parent: u32,
    pub started: u64,
    /// Without `.exe`, in lower case.
    pub name: Vec<u8>,
}

impl ProcessEntry {
    /// There are no sessions to leave, so a daemon is a child that we have not tied to us.
    pub fn has_left(&self, other: &Self) -> bool {
        let is_tied = |(process, job): (OwnedHandle, &OwnedHandle)| {
            let mut is_in_job = 0;
            // SAFETY: both handles are open.
            unsafe {
                IsProcessInJob(process.as_raw_handle(), job.as_raw_handle(), &mut is_in_job) != 0
                    && is_in_job != 0
            }
        };
        self.parent == other.id && !open(self.id).zip(JOB.as_ref()).is_some_and(is_tied)
    }
}

/// A start is a time of day here, so no restart repeats one.
pub fn scope() -> String {
    system::host_name().to_string_lossy().into_owned()
}

pub fn ids() -> Vec<u32> {
    let (mut ids, mut size) = (vec![0; 1 << 16], 0);
    // SAFETY: it writes no more bytes than it is told, and says how many.
    unsafe { K32EnumProcesses(ids.as_mut_ptr(), size_of_val(&ids[..]) as u32, &mut size) };
    ids.truncate(size as usize / size_of::<u32>());
    ids
}

fn open(id: u32) -> Option<OwnedHandle> {
    ProcessId(id).open(PROCESS_QUERY_LIMITED_INFORMATION).ok()
}

/// In words, for the sake of its alignment.
fn ask(process: &OwnedHandle, class: i32, words: usize) -> Option<Vec<usize>> {
    let mut answer = vec![0; words];
    let size = size_of_val(&answer[..]) as u32;
    // SAFETY: it writes no more than `size`.
    (unsafe {
        NtQueryInformationProcess(process.as_raw_handle(), class, answer.as_mut_ptr().cast(), size, &mut 0)
    } >= 0)
        .then_some(answer)
}

pub fn look_up(id: u32) -> Option<ProcessEntry> {
    let (process, mut code, mut path) = (open(id)?, 0, vec![0; MOST_UNITS]);
    let [mut start, mut end, mut kernel, mut user] = [FILETIME::default(); 4];
    // SAFETY: the handle is open, and each pointer is to a live local of the size that is needed or told.
    unsafe {
        let handle = process.as_raw_handle();
        check(GetExitCodeProcess(handle, &mut code)).ok().filter(|()| code == STILL_ACTIVE as u32)?;
        check(GetProcessTimes(handle, &mut start, &mut end, &mut kernel, &mut user)).ok()?;
        check(QueryFullProcessImageNameW(handle, 0, path.as_mut_ptr(), &mut (MOST_UNITS as u32))).ok()?;
    }
    let path = String::from_utf16_lossy(until_nul(&path)).to_lowercase();
    Some(ProcessEntry {
        id,
        // The last field of `PROCESS_BASIC_INFORMATION`.
        parent: ask(&process, ProcessBasicInformation, 6)?[5] as u32,
        started: u64::from(start.dwHighDateTime) << 32 | u64::from(start.dwLowDateTime),
        name: Path::new(&path).file_stem()?.as_encoded_bytes().into(),
    })
}

/// Good enough to tell a git's command: a quote inside an argument is not understood.
pub fn arguments(id: u32) -> Vec<Vec<u8>> {
    let Some(answer) = open(id).and_then(|process| ask(&process, ProcessCommandLineInformation, MOST_UNITS))
    else {
        return Vec::new();
    };
    // SAFETY: the answer begins with this struct, which points to text further on in it.
    let line = unsafe {
        let text = &*answer.as_ptr().cast::<UNICODE_STRING>();
        let units = (!text.Buffer.is_null())
            .then(|| std::slice::from_raw_parts(text.Buffer, usize::from(text.Length) / 2));
        String::from_utf16_lossy(units.unwrap_or_default())
    };
    let mut is_quoted = false;
    let words = line.split(|letter| {
        is_quoted ^= letter == '"';
        letter == ' ' && !is_quoted
    });
    words.filter(|word| !word.is_empty()).skip(1).map(|word| word.replace('"', "").into()).collect()
}

pub fn end(id: u32, _is_forced: bool) {
    ProcessId(id).ask_to_end();
}
