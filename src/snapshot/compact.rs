//! `#[serde(with = "compact")]` leaves out the names within a large table.
//!
//! Viewers wait while a snapshot is written and read, and names would be most of it. In such a table
//! a field is known by its place, so a new one must come last and none may be removed.

use serde::de::{DeserializeOwned, Error as _};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub fn serialize<S: Serializer>(table: &impl Serialize, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(&rmp_serde::to_vec(table).map_err(S::Error::custom)?)
}

pub fn deserialize<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<T, D::Error> {
    rmp_serde::from_slice(<&[u8]>::deserialize(deserializer)?).map_err(D::Error::custom)
}
