//! RTSP 1.0 (RFC 2326) as devices really speak it.
//!
//! A [`Message`] keeps the bytes it came in, and an edit touches only its own header. Parsers of
//! header values return `None` for what they do not understand, which callers take as "relay it
//! and cache nothing".

pub mod auth_header;
pub mod digest;
mod frame;
mod masked;
mod message;
mod path;
mod range;
mod rtp_info;
mod time_base;
mod transport;
pub mod url;

pub use frame::{Frame, Framer, MAX_BODY_BYTES, MAX_HEAD_BYTES, interleave};
pub use masked::{DIALOGUE_TARGET, Direction, Masked, trace};
pub use message::Message;
pub use path::{Address, Lane, Path};
pub use range::Range;
pub use rtp_info::RtpInfo;
pub use time_base::{TimeBase, write_date};
pub use transport::{Pair, Profile, Transport};
