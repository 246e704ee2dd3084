//! Parsers and writers for the protocols and media formats. Nothing here does I/O or reads a clock,
//! and no input makes it panic.

pub mod capture;
pub mod codec;
pub mod dsmcc;
pub mod ip;
pub mod mp4;
pub mod mpeg;
pub mod onvif;
pub mod payload;
pub mod rtcp;
pub mod rtp;
pub mod rtsp;
pub mod satip;
pub mod sdp;
mod time;

pub use time::{ClockRate, Micros};
