//! Writes the daemon's state down and reads it back, for a restart in place.
//!
//! A snapshot is CBOR, with every field and variant under its name. So the definitions of the
//! types that derive [`Serialize`] are a format, which the next release must be able to read. A new
//! field needs `#[serde(default)]`, and one that is renamed needs `#[serde(alias)]`. A field may
//! simply be removed. `docs/development.md` says what to do about a larger change.

pub mod compact;
pub mod shared;
pub mod text;

use std::convert::Infallible;

use minicbor_serde::error::{DecodeError, EncodeError};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why a snapshot cannot be written or read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Write(#[from] EncodeError<Infallible>),
    #[error(transparent)]
    Read(#[from] DecodeError),
}

/// Adds `value` to the end of `output`.
pub fn write(output: &mut Vec<u8>, value: &impl Serialize) -> Result<(), Error> {
    Ok(value.serialize(&mut minicbor_serde::Serializer::new(output))?)
}

pub fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let _table = shared::Table::open();
    Ok(minicbor_serde::from_slice(bytes)?)
}
