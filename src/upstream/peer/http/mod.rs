//! The way between siblings: HTTP/2 in TLS, with a key that is derived from the shared secret.
//!
//! Every request is a POST with a JSON body.

mod client;
mod executor;
mod identity;
mod server;

pub use client::{Client, Error};
pub use executor::Local;
pub use server::{Respond, serve};
