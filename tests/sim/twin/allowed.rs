//! The differences that any play from the cache may have. The comparison overlooks these and no others.
//!
//! 1. **Offsets.** A track may have another SSRC, and its sequence numbers and timestamps may be
//!    offset. RTP-Info and the sender reports must be offset with them.
//! 2. **A faster start.** Replies may come sooner, and the viewer may be ahead by what the fast start
//!    gains: see [`lead`].
//! 3. **An earlier key frame.** A play may start at the key frame before the one that the origin
//!    would start at, and is then behind by as much: see [`EARLIER_START`].
//! 4. **Less loss.** A packet that the WAN would have lost may arrive.
//! 5. **Parameter sets that the viewer has had** may be repeated at other times than the origin would.
//! 6. **Sender reports** may come at other times: see [`BETWEEN_REPORTS`].

use super::middlebox::{FAST_START, TCP_SPEED, UDP_SPEED};
use super::scenario::{FRAME, GOP, Scenario, Script, ViewerTrait};
use crate::world::Micros;

/// How much earlier in the title a play may start.
pub const EARLIER_START: Micros = GOP;

/// The Range of a resume starts 250 ms before the last picture that was sent, so that no B-frame lies
/// before it. That picture may be a frame old.
pub const RESUME_MARGIN: Micros = Micros(250_000 + FRAME.0);

/// The longest that a track plays without a sender report.
pub const BETWEEN_REPORTS: Micros = Micros::secs(5);

/// How finely the timing of media is compared. Pictures come 100 ms apart, and a PAUSE takes effect
/// at the box half a round trip sooner than at the origin, so the two runs drift a little.
pub const RESOLUTION: Micros = Micros::millis(250);

/// How far ahead in the title a fast start leaves this viewer.
pub fn lead(scenario: &Scenario, script: &Script) -> Micros {
    if !scenario.fast_start {
        return Micros::ZERO;
    }
    let speed = if script.has(ViewerTrait::Tcp) { TCP_SPEED } else { UDP_SPEED };
    FAST_START.scaled(1.0 - speed.recip())
}
