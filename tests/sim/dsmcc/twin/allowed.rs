//! The differences that the box is allowed to make. The comparison overlooks these and no others.
//!
//! 1. **A shorter way.** A command takes effect at the box sooner than at the server, so answers
//!    come sooner and positions differ by up to [`RESOLUTION`].
//! 2. **A move.** If the box has to move the server first, the answer takes up to [`MOVE_TIME`]
//!    longer, while any play goes on. A server lands only on key frames, so a command that it then
//!    carries out starts up to [`EARLIER_START`] earlier in the title. A normal play does not.
//! 3. **Other losses.** A lost or repeated datagram may be one of the box's own, or may never be
//!    sent. That shifts a step by up to [`RECOVERY`], and changes how many copies of an answer come.
//! 4. **A repeated jump moves the viewer once.** The run with no box is spared such repeats.
//! 5. **A forgotten viewer goes back.** The protocol has no goodbye, so a box with bounded memory has
//!    to forget a viewer who is silent for [`FORGETTING_TIME`], and can leave its server only on a
//!    key frame. The next media starts up to [`EARLIER_START`] earlier in the title.
//!
//! A viewer stays ahead or behind by what these add up to. If that is enough for a play to end by
//! itself before a command in one run and after it in the other, the dialogues have parted, and the
//! comparison of that viewer ends.

use crate::dsmcc::lab::DELAY;
use crate::dsmcc::title::{PACK_TIME, PACKS_PER_GOP};
use crate::world::Micros;

/// A round trip and a datagram, at the speed of fast play.
pub const RESOLUTION: Micros = Micros::millis(200);
/// Ten round trips, each with the pause that the box leaves after an answer.
pub const MOVE_TIME: Micros = Micros(10 * (2 * DELAY.0 + 10_000));
pub const EARLIER_START: Micros = Micros(PACK_TIME.0 * PACKS_PER_GOP as i64);
pub const FORGETTING_TIME: Micros = Micros::secs(600);
/// How long the box or a viewer takes to notice a loss and make up for it.
pub const RECOVERY: Micros = Micros::millis(500);
