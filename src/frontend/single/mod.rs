//! The front end for an origin with `single_session`, which is a camera that takes few connections.
//!
//! The box holds one session for each of the camera's live streams, and answers viewers itself.
//!
//! ```text
//!  viewer ⇄ Connection ─┐
//!  viewer ⇄ Connection ─┼─ Stream ◀── Uplink ⇄ camera
//!  viewer ⇄ Connection ─┘
//! ```
//!
//! A live stream is never stored or spliced, and each packet is to go on as soon as it has come. So
//! there is no title in the engine, and only a short backlog stands between the camera and its viewers.
//! A connection that asks for anything else is [handed over](Handover) to the ordinary
//! [proxy](super::rtsp).
//!
//! | Module | Job |
//! |---|---|
//! | `connection` | Answers one viewer's requests |
//! | `login` | Checks that viewer's password |
//! | `session` | Sends it the tracks that it has set up |
//! | `uplink` | One connection to the camera, with the box's own session on it |
//! | `cameras` | What all connections share: the streams and the wrong guesses |
//! | `guesses` | Limits how fast passwords can be tried |
//! | `stream` | Who may watch one stream, and when to connect for it |
//! | `backlog` | Its newest packets, on clocks that run on through a reboot |

mod backlog;
mod cameras;
mod connection;
mod guesses;
mod login;
mod session;
mod stream;
#[cfg(test)]
mod tests;
mod uplink;

pub use self::cameras::{Cameras, StreamId};
pub use self::connection::{Connection, Handover};
pub use self::stream::{Need, Stream};
pub use self::uplink::Uplink;
