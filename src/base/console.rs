//! Everything that we say on stderr. All of it passes [`printable`], so no caller has to remember
//! which parts of a message came from a server.

use std::fmt::{Display, Write as _};
use std::io::Write as _;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};

use super::secret::scrub;

static METER_IS_SHOWING: AtomicBool = AtomicBool::new(false);

pub fn warning(message: impl Display) {
    labelled("warning", message);
}

pub fn hint(message: impl Display) {
    labelled("hint", message);
}

pub fn labelled(label: &str, message: impl Display) {
    line(format_args!("{label}: {message}"));
}

/// Prints on stderr, below any meter line that is showing. A failure to write is ignored.
pub fn line(message: impl Display) {
    let was_showing = METER_IS_SHOWING.swap(false, Ordering::Relaxed);
    let start = if was_showing { "\n" } else { "" };
    write(&format!("{start}{}\n", printable(&message.to_string())));
}

/// Prints our own text on stdout, as the whole result of a run.
/// Nothing is escaped here, so any other text must pass [`printable`] first. The code tells of a failed write.
pub fn answer(text: impl Display) -> ExitCode {
    match writeln!(std::io::stdout(), "{text}") {
        Ok(()) => ExitCode::SUCCESS,
        Err(_) => ExitCode::FAILURE,
    }
}

/// Shows a line that the next meter line overwrites, unless `is_last`.
pub fn meter(text: &str, is_last: bool) {
    METER_IS_SHOWING.store(!is_last, Ordering::Relaxed);
    let end = if is_last { '\n' } else { '\r' };
    write(&format!("{}    {end}", printable(text)));
}

fn write(text: &str) {
    // With stderr gone there is nowhere to report that, and the transfer can still succeed.
    let _ = std::io::stderr().write_all(text.as_bytes());
}

/// Takes out what is concealed, and escapes whatever could drive a terminal or reorder its text. Lines after the
/// first are indented, so that they cannot pass for messages of their own.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in scrub(text).chars() {
        match character {
            '\n' => safe.push_str("\n  "),
            '\t' => safe.push('\t'),
            _ if character.is_control() || is_bidi_override(character) => {
                let _ = write!(safe, "{}", character.escape_unicode());
            }
            _ => safe.push(character),
        }
    }
    safe
}

fn is_bidi_override(character: char) -> bool {
    matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::printable;

    #[test]
    fn control_characters_are_escaped_and_text_is_kept() {
        assert_eq!(printable("a\x1b[2J\r\u{9b}é\t"), "a\\u{1b}[2J\\u{d}\\u{9b}é\t");
        assert_eq!(printable("x\nfatal: y"), "x\n  fatal: y");
        assert_eq!(printable("\u{202e}"), "\\u{202e}");
    }
}
