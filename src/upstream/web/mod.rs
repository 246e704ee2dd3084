//! Files on a web server, made to look like titles on an RTSP origin.
//!
//! ```text
//! HTTP ─▶ file ─▶ reader ─▶ title ─▶ player ─▶ origin ─▶ the RTSP front end, as for any origin
//! ```
//!
//! So the cache, seeking, sharing and handovers need know nothing of HTTP or of file formats.

mod error;
mod file;
mod http;
mod library;
mod mount;
mod origin;
mod pieces;
mod player;
mod reader;
mod title;

use self::error::Error;
pub use self::library::Library;
pub use self::origin::{Origin, Output};
