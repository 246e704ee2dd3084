//! Writes the daemon's state down and reads it back, for a restart in place.
//!
//! A snapshot is MessagePack, with every field and variant under its name. So the definitions of the
//! types that derive [`Serialize`] are a format, which the next release must be able to read. A new
//! field needs `#[serde(default)]`, and one that is renamed needs `#[serde(alias)]`. A field may
//! simply be removed. `docs/formats.md` says what to do about a larger change.

pub mod compact;
pub mod shared;

use std::io::Write;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why a snapshot cannot be written or read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Write(#[from] rmp_serde::encode::Error),
    #[error(transparent)]
    Read(#[from] rmp_serde::decode::Error),
}

pub fn write(output: impl Write, value: &impl Serialize) -> Result<(), Error> {
    // Only the readable form of an IPv6 address has its scope.
    let mut serializer = rmp_serde::Serializer::new(output).with_struct_map().with_human_readable();
    Ok(value.serialize(&mut serializer)?)
}

pub fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let _table = shared::Table::open();
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
    Ok(T::deserialize(&mut deserializer)?)
}
