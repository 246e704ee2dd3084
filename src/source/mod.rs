//! Sources that do not speak a viewer's protocol themselves.

pub mod sibling;
pub mod tls;
pub mod web;
