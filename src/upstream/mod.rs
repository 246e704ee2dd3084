//! Sources that do not speak a viewer's protocol themselves.

pub(crate) mod bare;
pub(crate) mod dsmcc;
pub mod peer;
pub mod rtsp;
pub mod tls;
pub mod web;
