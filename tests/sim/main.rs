//! Viewers, the box and an origin on a simulated clock. The box is the real front end, engine and
//! cache; only its sockets are not.

#![allow(clippy::unwrap_used)]

mod dsmcc;
mod faults;
mod hits;
mod origins;
mod paths;
mod policies;
mod preloads;
mod quirks;
mod random;
mod replaced;
mod seams;
mod sharing;
mod siblings;
mod splices;
mod storage;
mod twin;
mod world;
