//! The admin port's secret.

use std::fmt;

use serde::{Deserialize, Deserializer};
use sha2::{Digest, Sha256};

/// This many characters are too many to guess over the network.
const MIN_CHARS: usize = 16;
const MAX_CHARS: usize = 256;

/// The bearer token that allows changes through the admin port. It prints as dots.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(String);

impl Token {
    pub const WANTED: &str =
        "16 to 256 ASCII characters with no spaces, such as `openssl rand -hex 16` prints";

    pub fn new(text: &str) -> Option<Self> {
        let plain = text.bytes().all(|byte| byte.is_ascii_graphic());
        (plain && (MIN_CHARS..=MAX_CHARS).contains(&text.len())).then(|| Self(text.into()))
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// Compares hashes, so that the time taken says nothing of how much was right.
    pub fn matches(&self, offered: &str) -> bool {
        Sha256::digest(&self.0) == Sha256::digest(offered)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("...")
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        super::values::parsed(input, Self::new, Self::WANTED)
    }
}
