//! The one place where a user's file becomes text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

#[derive(Debug)]
pub(crate) struct NotText {
    pub(crate) line: Option<usize>,
    pub(crate) cause: String,
}

pub(crate) fn read_limited(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!("the file is larger than the limit of {} KiB", limit >> 10)));
    }
    Ok(bytes)
}

/// UTF-8 or UTF-16, with or without a byte-order mark. Every kind of line end becomes LF.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked(bytes), 0));
    let (text, flawed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = with_plain_line_ends(&text);
    if flawed || text.contains('\0') {
        let line = text.lines().position(|line| line.contains(['\u{FFFD}', '\0'])).map(|index| index + 1);
        return Err(NotText {
            line,
            cause: format!("this is not {} text; save the file as UTF-8", encoding.name()),
        });
    }
    Ok(text)
}

pub(crate) fn with_plain_line_ends(text: &str) -> String {
    // Files joined with `cat` keep their marks, and old editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{FEFF}", "\n")
}

/// Only UTF-16 puts zero bytes into text, and their places give the byte order away.
fn unmarked(bytes: &[u8]) -> &'static Encoding {
    let zeros = |start: usize| bytes.iter().skip(start).step_by(2).filter(|byte| **byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > even + bytes.len() / 32 => UTF_16LE,
        (even, odd) if even > odd + bytes.len() / 32 => UTF_16BE,
        _ => UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_way_of_saving_gives_the_same_text() {
        let text = "id = \"ТП-1\"\nbaud = 9600\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for saved in [
            [b"\xEF\xBB\xBF", text.as_bytes()].concat(),
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            [b"\xFF\xFE", &little[..]].concat(),
            [b"\xFE\xFF", &big[..]].concat(),
            little,
            big,
        ] {
            assert_eq!(decode(&saved).unwrap(), text);
        }
    }

    #[test]
    fn a_code_page_is_named_by_line_and_not_guessed() {
        assert_eq!(decode(b"a = 1\nb = \"\xcc\xe5\"\n").unwrap_err().line, Some(2));
    }
}
