//! `#[serde(with = "compact")]` leaves out the names within a large table.
//!
//! Viewers wait while a snapshot is written and read, and names would be most of it. In such a table
//! a field is known only by its place, so any change to it takes a new version of the state.

use serde::de::{DeserializeOwned, Error as _};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub fn serialize<S: Serializer>(table: &impl Serialize, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(&postcard::to_stdvec(table).map_err(S::Error::custom)?)
}

pub fn deserialize<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<T, D::Error> {
    postcard::from_bytes(<&[u8]>::deserialize(deserializer)?).map_err(D::Error::custom)
}
