//! Reads a text file however an editor saved it.

use std::io::{self, Read};

const MAX_BYTES: u64 = 1 << 20;

/// Reads UTF-8, with or without a byte-order mark, or UTF-16 with one. Line ends become LF.
pub fn read(input: impl Read) -> io::Result<String> {
    read_up_to(input, MAX_BYTES)
}

/// Reads like [`read`], but refuses only a file of over `most` bytes.
pub fn read_up_to(input: impl Read, most: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    input.take(most + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > most {
        return Err(io::Error::other(format!("it is over {} MiB, which is the limit", most >> 20)));
    }
    decode(&bytes).map_err(io::Error::other)
}

/// Says whether a character that is not ASCII shows as nothing, or as a space.
pub fn is_invisible(c: char) -> bool {
    let formats = matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
    formats || (!c.is_ascii() && c.is_whitespace())
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |units: &[u8], unit: fn([u8; 2]) -> u16| match units.as_chunks() {
        (pairs, []) => {
            char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
        }
        _ => None,
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => Some(String::from_utf8(bytes.into()).map_err(|error| {
            let line = 1 + bytes[..error.utf8_error().valid_up_to()]
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?),
    };
    let text = text
        .filter(|text| !text.contains('\0'))
        .ok_or("its encoding is unknown; save the file as UTF-8")?;
    // DOS tools end a file with Ctrl-Z.
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\x1a')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decodes_what_is_marked_and_refuses_to_guess() {
        for bytes in
            [&b"\xef\xbb\xbf\xc3\xa9\r\n"[..], b"\xff\xfe\xe9\0\r\0\n\0", b"\xfe\xff\0\xe9\0\r"]
        {
            assert_eq!(decode(bytes).unwrap(), "é\n");
        }
        assert!(decode(b"a\n\xe9").unwrap_err().starts_with("line 2"));
        assert!(decode(b"a\0b\0").unwrap_err().contains("UTF-8"));
    }
}
