//! The one line of JSON that sums a run up, for `http.resultLog` and for trace2.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::trace2;
use crate::base::error::describe;
use crate::base::secret::scrub;
use crate::base::tally::{self, FailureClass};
use crate::base::url::anonymize;
use crate::base::{console, lock, shutdown};
use crate::os::{files, pipes};

/// A server chooses some messages, and a line must stay short enough to be appended whole.
const LONGEST_MESSAGE: usize = 500;

static PENDING: Mutex<Option<Pending>> = Mutex::new(None);

struct Pending {
    url: String,
    started: Instant,
    file: Option<PathBuf>,
}

/// From now on, the run has its line however it ends, short of `SIGKILL`. `url` may hold a login.
pub fn start(started: Instant, url: &[u8], file: Option<PathBuf>) {
    if file.is_some() || trace2::is_in_use() {
        let url = anonymize(&String::from_utf8_lossy(url));
        *lock(&PENDING) = Some(Pending { url, started, file });
        shutdown::at_early_end(|| {
            tally::note_failure(shutdown::interruption(), None, None);
            finish();
        });
    }
}

/// Writes the line, unless that has been done. A file that cannot take it gets a warning.
pub fn finish() {
    // Held to the end, so that an early end does not cut the line off.
    let mut pending = lock(&PENDING);
    let Some(run) = pending.take() else {
        return;
    };
    if tally::update(|tally| tally.has_unsettled_push) {
        tally::overrule(FailureClass::Unknown.permanent());
    }
    let line = line_for(&run);
    trace2::data_json("http/result", &line);
    if let Some(path) = &run.file
        && let Err(error) = append(path, &line)
    {
        let (path, why) = (path.display(), describe(&error));
        console::warning(format_args!("cannot write to '{path}' (http.resultLog): {why}"));
    }
}

fn append(path: &Path, line: &Value) -> io::Result<()> {
    if pipes::stdout().is_ok_and(|to_git| files::is_at(&to_git, path)) {
        return Err(io::Error::other("git reads a helper's standard output; use /dev/stderr"));
    }
    files::append_at_once(path, format!("{line}\n").as_bytes())
}

fn line_for(run: &Pending) -> Value {
    let tally = tally::update(|tally| tally.clone());
    let seconds = |time: Duration| time.as_millis() as f64 / 1000.0;
    let failure = tally.failure.as_ref();
    let reply = failure.map_or(&tally.last_reply, |failure| &failure.reply);
    let message = failure.and_then(|failure| failure.message.as_deref());
    json!({
        "time": jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%S%.3fZ").to_string(),
        "url": scrub(&run.url),
        "operation": if tally.is_push { "push" } else { "fetch" },
        "outcome": failure.map_or(json!("ok"), |failure| json!(failure.classification.class)),
        "retryable": failure.is_some_and(|failure| failure.classification.is_retryable),
        "status": reply.status,
        "request_id": reply.request_id,
        "requests": tally.requests,
        "retries": tally.retries,
        "bytes_sent": tally.bytes_sent,
        "bytes_received": tally.bytes_received,
        "bytes_resumed": tally.bytes_resumed,
        "bytes_cached": tally.bytes_cached,
        "seconds": seconds(run.started.elapsed()),
        "seconds_waited": seconds(tally::waited()),
        "error": message.map(|message| String::from_iter(scrub(message).chars().take(LONGEST_MESSAGE))),
    })
}
