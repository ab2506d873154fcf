//! Reads the text files that people write, however their editor saved them.
//!
//! # Design
//! Suites and profiles are decoded here and nowhere else. UTF-8 and UTF-16 are told apart by the byte-order mark or,
//! without one, by the zero byte in the first character, which is ASCII in every format that we read. A legacy code
//! page cannot be told from another, so it is refused with its line. Lines keep their numbers.

#![forbid(unsafe_code)]

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MOST_BYTES: u64 = 64 << 20;

/// Each message continues a sentence such as "cannot read FILE: ".
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is larger than {} MiB", MOST_BYTES >> 20)]
    TooLarge,
    #[error("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")]
    Encoding { line: usize },
}

/// The text of a file, with no byte-order mark and with `\n` at the end of each line.
pub fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MOST_BYTES + 1).read_to_end(&mut bytes)? as u64 > MOST_BYTES {
        return Err(Error::TooLarge);
    }
    decode(&bytes)
}

/// As [`read`], from bytes.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    let (text, is_whole) = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => match bytes.utf8_chunks().next() {
            Some(chunk) => (chunk.valid().to_owned(), chunk.invalid().is_empty()),
            None => (String::new(), true),
        },
    };
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    let sound = text.split('\0').next().unwrap_or_default();
    if is_whole && sound.len() == text.len() {
        Ok(text)
    } else {
        Err(Error::Encoding { line: sound.matches('\n').count() + 1 })
    }
}

/// The text up to the first fault, and whether there was none.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, rest) = bytes.as_chunks();
    let text: String = char::decode_utf16(pairs.iter().copied().map(unit)).map_while(Result::ok).collect();
    let is_whole = rest.is_empty() && text.encode_utf16().count() == pairs.len();
    (text, is_whole)
}

/// The known name that `name` is most likely a slip for, if any is near enough.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let (lower, most) = (name.to_lowercase(), if name.len() < 6 { 1 } else { 2 });
    let similar = known.into_iter().filter(|known| known.len().abs_diff(name.len()) <= most);
    let distances = similar.map(|known| (strsim::osa_distance(&lower, &known.to_lowercase()), known));
    distances.min().filter(|(distance, _)| *distance <= most).map(|(_, known)| known)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for saved in ["a = \"é𝄞\"\nb\n", "\u{FEFF}a = \"é𝄞\"\r\nb\r\n", "a = \"é𝄞\"\rb\r"] {
            let wide = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
            for bytes in [saved.as_bytes().to_vec(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a = \"é𝄞\"\nb\n");
            }
        }
    }

    #[test]
    fn other_encodings_are_refused_with_their_line() {
        let line = |bytes: &[u8]| match decode(bytes) {
            Err(Error::Encoding { line }) => line,
            other => panic!("{other:?}"),
        };
        assert_eq!(line(b"a\r\nb\r\ncaf\xE9\r\n"), 3);
        assert_eq!(line(b"\xFF\xFEa\0\n\0\x00\xD8b\0"), 2);
        assert_eq!(line(b"\xFF\xFE\0\0a\0\0\0"), 1);
    }

    #[test]
    fn only_a_near_name_is_suggested() {
        assert_eq!(nearest("tolerence", ["timeout", "tolerance"]), Some("tolerance"));
        assert_eq!(nearest("colour", ["timeout", "tolerance"]), None);
    }
}
