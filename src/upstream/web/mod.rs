//! Files on a web server, as an upstream.
//!
//! ```text
//! http ─▶ file ─▶ pieces ─▶ reader ─▶ title ─▶ player ─▶ task ─▶ the engine
//! ```
//!
//! A file comes out as RTP packets, so the cache, seeking, sharing and handovers need know nothing
//! of HTTP or of file formats. They come in real time for a viewer, and at once for a preload.
//!
//! The calling order, with or without a viewer:
//!
//! 1. Spawn a [`Task`] and send it [`Request::Open`]. The answer has the title's [`Description`].
//! 2. Make a [`Selection`] of its tracks, and give the engine the [`Selection::source`].
//! 3. Send the task the [`Selection::request`] for each of the engine's commands.
//! 4. [`Output::report`] to the engine whatever comes from [`Task::poll_recv`].
//!
//! Only the task does I/O. All the rest is plain data.

mod bookmark;
mod description;
mod error;
mod file;
mod http;
mod library;
mod message;
mod mount;
mod pieces;
mod player;
mod reader;
mod reserve;
mod task;
mod title;
mod worker;

pub use self::description::{Description, Selection, title_key};
pub use self::error::{Error, ErrorKind};
pub use self::library::Library;
pub use self::message::{Output, Packets, Play, Request};
pub use self::player::Pace;
pub use self::task::{SavedTask, Task};
