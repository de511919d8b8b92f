//! Progress meters and amounts, written the way git writes them.

use std::time::{Duration, Instant};

use super::console;

const REDRAW_EVERY: Duration = Duration::from_millis(200);

/// A meter that stays hidden for work that ends before its first redraw is due.
pub struct Meter {
    title: &'static str,
    enabled: bool,
    started: Instant,
    drawn: Option<Instant>,
    /// Items done and items known, for work that has any.
    items: Option<(u64, u64)>,
    bytes: u64,
}

impl Meter {
    /// One that is not `enabled` never prints.
    pub fn new(title: &'static str, enabled: bool) -> Self {
        Self { title, enabled, started: Instant::now(), drawn: None, items: None, bytes: 0 }
    }

    pub fn add_bytes(&mut self, count: usize) {
        self.bytes += count as u64;
        self.redraw_if_due();
    }

    /// Both are totals, and `known` may grow as the work goes on.
    pub fn set_items(&mut self, done: u64, known: u64) {
        self.items = Some((done, known));
        self.redraw_if_due();
    }

    /// Prints the `done.` line if the meter has been shown or counts items. Dropping a meter prints nothing.
    pub fn finish(&mut self) {
        if self.drawn.take().is_some() || (self.enabled && self.items.is_some()) {
            console::meter(&format!("{}, done.", self.text()), true);
        }
    }

    fn redraw_if_due(&mut self) {
        if self.enabled && self.drawn.unwrap_or(self.started).elapsed() >= REDRAW_EVERY {
            self.drawn = Some(Instant::now());
            console::meter(&self.text(), false);
        }
    }

    fn text(&self) -> String {
        let mut parts = Vec::new();
        if let Some((done, known)) = self.items {
            let percent = (done * 100).checked_div(known).unwrap_or(100);
            parts.push(format!("{percent:3}% ({done}/{known})"));
        }
        if self.bytes > 0 {
            let rate = self.bytes as f64 / self.started.elapsed().as_secs_f64().max(0.001);
            parts.push(format!("{} | {}/s", size(self.bytes), size(rate as u64)));
        }
        format!("{}: {}", self.title, parts.join(", "))
    }
}

/// An amount in binary units: `1023 bytes`, `1.50 KiB`.
pub fn size(bytes: u64) -> String {
    for (shift, unit) in [(30, "GiB"), (20, "MiB"), (10, "KiB")] {
        if bytes >> shift > 0 {
            return format!("{:.2} {unit}", bytes as f64 / (1u64 << shift) as f64);
        }
    }
    format!("{bytes} bytes")
}

/// A count with its thousands set apart: `81,204`.
pub fn grouped(count: u64) -> String {
    match count / 1000 {
        0 => count.to_string(),
        thousands => format!("{},{:03}", grouped(thousands), count % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_read_as_in_git() {
        assert_eq!(size(1023), "1023 bytes");
        assert_eq!(size(1536), "1.50 KiB");
        assert_eq!(size(312 << 20), "312.00 MiB");
        assert_eq!(grouped(7), "7");
        assert_eq!(grouped(1_081_004), "1,081,004");
    }
}
