//! `http.maxRate`: no request goes sooner than one interval after the last.

use std::fs::File;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use super::folder::HostFiles;
use super::line::{FAR_BACK, Waiter, microseconds_now};
use crate::base::deadline;
use crate::base::error::Result;
use crate::os::{files, locks};

/// The lock is held for microseconds, so a holder who takes this long has been stopped.
const LONGEST_HOLD: Duration = Duration::from_millis(500);

/// Waits for this request's turn, and counts it. The inner error is for a turn that would come after the deadline.
pub async fn take_turn(files: &HostFiles, interval: Duration) -> io::Result<Result<()>> {
    let mut waiter = Waiter::new(files, "rate-line.", "http.maxRate");
    let (mut ahead, mut locked_out_since) = (waiter.ahead(usize::MAX)?, None);
    let queue = interval.saturating_mul(ahead.try_into().unwrap_or(u32::MAX));
    let mut forecast = Some(queue);
    loop {
        let file = files::open_shared(&files.path("rate"))?;
        let may_go = ahead == 0
            && (locks::try_claim_file(&file)?
                || locked_out_since.get_or_insert_with(Instant::now).elapsed() > LONGEST_HOLD);
        let (last, now) = (read_time(&file), microseconds_now());
        let wait = interval.saturating_sub(Duration::from_micros(now.saturating_sub(last)));
        // A time ahead of ours, as after a change of the clock, must not hold everyone up until it comes.
        if may_go && (wait.is_zero() || last > now) {
            files::write_all_at(&file, format!("{now:020}\n").as_bytes(), 0)?;
        }
        drop(file);
        if may_go && wait.is_zero() {
            return Ok(Ok(()));
        }
        let expected = wait.saturating_add(forecast.take().unwrap_or_default());
        if let Err(error) = deadline::check_wait(expected, "for a turn under http.maxRate") {
            return Ok(Err(error));
        }
        match may_go {
            true => {
                locked_out_since = None;
                waiter.pause(wait).await?
            }
            false => waiter.pause_behind(ahead).await?,
        }
        ahead = waiter.ahead(FAR_BACK)?;
    }
}

/// Long ago, if the file is new or damaged.
fn read_time(file: &File) -> u64 {
    let mut text = String::new();
    let _ = file.take(20).read_to_string(&mut text);
    text.parse().unwrap_or(0)
}
