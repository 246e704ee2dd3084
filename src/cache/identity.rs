//! How titles are named and told apart.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::wire::Micros;

/// Names what a viewer asked for. It is a cryptographic hash, so that no URL can be crafted to
/// stand for another, and no token in a URL reaches the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TitleKey(pub(super) [u8; 32]);

impl TitleKey {
    /// Makes a key. `server` is where the connection really went, whatever host `name` mentions.
    pub fn new(server: SocketAddr, name: &str) -> Self {
        Self(Sha256::digest(format!("{server} {name}")).into())
    }

    /// Reads exactly what `Display` writes.
    pub fn from_hex(text: &str) -> Option<Self> {
        let mut key = Self([0; 32]);
        for (at, byte) in key.0.iter_mut().enumerate() {
            *byte = u8::from_str_radix(text.get(2 * at..2 * at + 2)?, 16).ok()?;
        }
        (key.to_string() == text).then_some(key)
    }

    /// Returns enough of the key to tell titles apart where a mistake would do no harm.
    pub fn short(self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|at| self.0[at]))
    }

    /// Derives another key, for another way of asking for the same thing.
    pub fn variant(self, name: &str) -> Self {
        Self(Sha256::new().chain_update(self.0).chain_update(name).finalize().into())
    }
}

impl fmt::Display for TitleKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for byte in self.0 {
            write!(f, "{byte:02x}")?;
        }
        Ok(())
    }
}

/// What an origin says of a title before playing it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub key: TitleKey,
    /// The title's name with secrets left out, so that it is safe to show.
    pub name: String,
    /// A hash of the description. Another fingerprint under the same key means other content.
    pub fingerprint: u64,
    pub duration: Option<Micros>,
    /// The title is known not to be live, by its duration or by its protocol.
    pub recorded: bool,
}

impl Identity {
    /// Leaves it to the content to show whether the title is a recording.
    pub fn forget_duration(&mut self) {
        self.duration = None;
        self.recorded = false;
    }
}
