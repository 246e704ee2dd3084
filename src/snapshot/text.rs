//! `#[serde(with = "text")]` writes an address as text, since serde's binary form of an IPv6 address
//! leaves out its scope.

use std::net::SocketAddr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serializer};

pub fn serialize<S: Serializer>(address: &SocketAddr, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&address.to_string())
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    <&str>::deserialize(deserializer)?.parse().map_err(D::Error::custom)
}
