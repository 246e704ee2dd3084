//! The origins whose viewers could be sharing, if the box had their Digest passwords.

use std::collections::VecDeque;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

const MAX_KEPT: usize = 50;

/// The origins that have lately agreed to a play whose requests the box could not sign.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct DigestOrigins(VecDeque<SocketAddr>);

impl DigestOrigins {
    pub fn note(&mut self, origin: SocketAddr) {
        self.0.retain(|&other| other != origin);
        self.0.truncate(MAX_KEPT - 1);
        self.0.push_front(origin);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn latest_first(&self) -> impl Iterator<Item = SocketAddr> {
        self.0.iter().copied()
    }
}
