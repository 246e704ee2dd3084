//! The cluster's shared secret, and the keys that are derived from it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;
use ring::hmac::{self, HMAC_SHA256, Key};

use crate::config::text;

const MIN_BYTES: usize = 16;
const MAX_BYTES: usize = 4 << 10;

/// Why the secret's file cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("cannot read {0} (cluster.secret_file): {1}")]
    Unreadable(PathBuf, io::Error),
    #[error(
        "{0} (cluster.secret_file) must have {MIN_BYTES} to {MAX_BYTES} bytes, such as \
         `openssl rand -hex 32` prints"
    )]
    Length(PathBuf),
}

/// The keys that every box of a cluster derives from the shared secret.
#[derive(Clone)]
pub struct Secret {
    /// The seed of the signing key by which siblings know each other.
    pub seed: hmac::Tag,
    /// The key that signs the values in etcd.
    entries: Key,
}

impl Secret {
    /// Reads the secret. If it is text, neither its encoding nor the space around it matters.
    pub fn load(path: &Path) -> Result<Self, SecretError> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| SecretError::Unreadable(path.into(), error))?;
        let text = text::read(&bytes[..]);
        let is_space = |c: char| c.is_whitespace() || text::is_invisible(c);
        let secret = match &text {
            Ok(text) => text.trim_matches(is_space).as_bytes(),
            Err(_) => &bytes,
        };
        if secret.len() < MIN_BYTES || bytes.len() > MAX_BYTES {
            return Err(SecretError::Length(path.into()));
        }
        Ok(Self::new(secret))
    }

    pub fn new(secret: &[u8]) -> Self {
        let derive = |purpose: &str| hmac::sign(&Key::new(HMAC_SHA256, secret), purpose.as_bytes());
        Self {
            seed: derive("millpond siblings"),
            entries: Key::new(HMAC_SHA256, derive("millpond entries").as_ref()),
        }
    }

    /// Adds a signature that holds only under this `name`.
    pub(super) fn sign(&self, name: &str, value: &str) -> String {
        let tag = hmac::sign(&self.entries, format!("{name} {value}").as_bytes());
        format!("{value} {}", BASE64.encode(tag))
    }

    pub(super) fn verify<'a>(&self, name: &str, signed: &'a str) -> Option<&'a str> {
        let (value, tag) = signed.rsplit_once(' ')?;
        let message = format!("{name} {value}");
        hmac::verify(&self.entries, message.as_bytes(), &BASE64.decode(tag).ok()?).ok()?;
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(bytes: &[u8]) -> Result<Vec<u8>, SecretError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Ok(Secret::load(file.path())?.seed.as_ref().into())
    }

    #[test]
    fn a_secret_is_the_same_from_any_editor_and_may_be_raw_bytes() {
        let text = "0123456789abcdef";
        let utf16: Vec<_> =
            format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [format!("{text}\n").into(), format!("\u{feff} {text}\r\n").into(), utf16] {
            assert_eq!(load(&saved).unwrap(), load(text.as_bytes()).unwrap());
        }
        assert_ne!(load(&[0xfe; 32]).unwrap(), load(&[0xfd; 32]).unwrap());
        for wrong in [&b"fifteen letters\n"[..], &[b'a'; MAX_BYTES + 1]] {
            assert!(matches!(load(wrong), Err(SecretError::Length(_))));
        }
    }
}
