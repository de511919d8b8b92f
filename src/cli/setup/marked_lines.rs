//! The lines that `setup` adds to a config file, each of which says so in a comment.
//!
//! Git drops that comment when it sets a new value, and so a line that the user has touched is theirs. The lines come
//! before all other settings, so that any of the user's wins, even in a conditional include.

use bstr::ByteSlice;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const HEADER: &str = "[http] # git https setup";
const HEADER_OF_NEW_FILE: &str = "[http] # git https setup, which made this file";

/// A name under `http`, and its value.
pub type Assignment = (&'static str, &'static str);

fn line_of((name, value): Assignment) -> String {
    format!("{name} = {value} # git https setup")
}

fn is_our_header(line: &[u8]) -> bool {
    [HEADER, HEADER_OF_NEW_FILE].iter().any(|header| line.trim_ascii() == header.as_bytes())
}

fn is_header(line: &[u8]) -> bool {
    line.trim_ascii().starts_with(b"[")
}

/// Any byte order mark, and the lines with their ends.
fn split(text: &[u8]) -> (&[u8], Vec<&[u8]>) {
    let (mark, rest) =
        text.split_at(if text.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 });
    (mark, rest.lines_with_terminator().collect())
}

/// `text` is `None` if there is no file.
pub fn add(text: Option<&[u8]>, assignments: &[Assignment]) -> Vec<u8> {
    let (mark, lines) = split(text.unwrap_or_default());
    let end = if lines.first().is_some_and(|line| line.ends_with(b"\r\n")) { "\r\n" } else { "\n" };
    let added =
        String::from_iter(assignments.iter().map(|assignment| format!("\t{}{end}", line_of(*assignment))));
    let (at, added) = match lines.iter().position(|line| is_our_header(line) && line.ends_with(b"\n")) {
        Some(header) => (header + 1, added),
        None => {
            let header = if text.is_some() { HEADER } else { HEADER_OF_NEW_FILE };
            (lines.iter().position(|line| is_header(line)).unwrap_or(0), format!("{header}{end}{added}"))
        }
    };
    [mark, &lines[..at].concat(), added.as_bytes(), &lines[at..].concat()].concat()
}

/// What is left without those of `assignments` that [`add`] has written, and which they were.
/// There is no text if the file was ours alone.
pub fn remove(text: &[u8], assignments: &[Assignment]) -> (Option<Vec<u8>>, Vec<Assignment>) {
    let (mark, mut lines) = split(text);
    let (mut found, mut is_under_http) = (Vec::new(), false);
    lines.retain(|line| {
        if is_header(line) {
            is_under_http = line.trim_ascii().to_ascii_lowercase().starts_with(b"[http]");
        }
        let ours =
            assignments.iter().find(|ours| is_under_http && line.trim_ascii() == line_of(**ours).as_bytes());
        found.extend(ours);
        ours.is_none()
    });

    let mut left = mark.to_vec();
    for (at, line) in lines.iter().enumerate() {
        let mut section = lines[at + 1..].iter().take_while(|line| !is_header(line));
        if !is_our_header(line) {
            left.extend_from_slice(line);
        } else if section.any(|line| !matches!(line.trim_ascii(), [] | [b'#' | b';', ..])) {
            left.extend([b"[http]", &line[line.trim_ascii_end().len()..]].concat());
        }
    }
    let was_ours_alone = left.is_empty() && text.contains_str(HEADER_OF_NEW_FILE);
    ((!was_ours_alone).then_some(left), found)
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOTH: [Assignment; 2] = [("maxRetries", "5"), ("cache", "true")];

    #[test]
    fn removing_gives_back_any_file_byte_for_byte() {
        for text in [
            None,
            Some(&b""[..]),
            Some(b"\n\n"),
            Some(b"# only a comment, with no end"),
            Some(b"\xef\xbb\xbf[user]\r\n\tname = \xff\r\n"),
            Some(b"; about\n\n  [http]\nproxy = x"),
            Some(b"[http]\n[http]\n\tmaxRetries = 5\n"),
        ] {
            let twice = add(Some(&add(text, &BOTH[..1])), &BOTH[1..]);
            assert_eq!(twice.find_iter("[http] #").count(), 1);
            assert_eq!(remove(&twice, &BOTH), (text.map(<[u8]>::to_vec), vec![BOTH[1], BOTH[0]]));
        }
    }

    #[test]
    fn what_the_user_has_changed_or_added_stays() {
        let ours = add(None, &BOTH);
        for (edited, left) in [
            (
                add(None, &BOTH[..1]).replace(HEADER_OF_NEW_FILE, "[x]"),
                "[x]\n\tmaxRetries = 5 # git https setup\n",
            ),
            (ours.replace("= 5", "= 9"), "[http]\n\tmaxRetries = 9 # git https setup\n"),
            (ours.replace("5 # git https setup", "5"), "[http]\n\tmaxRetries = 5\n"),
            ([&ours[..], b"[user]\n"].concat(), "[user]\n"),
            ([&ours[..], b"proxy = x\n"].concat().replace("\n", "\r\n"), "[http]\r\nproxy = x\r\n"),
        ] {
            assert_eq!(remove(&edited, &BOTH).0.unwrap().as_bstr(), left);
        }
    }
}
