//! Keeps a track's positions in an archive in step with the dates of the recording.
//!
//! A recorder that has nothing for an hour may go straight on with what came after it. The date then
//! *leaps*, and the media clock may or may not leap with it. The cache keeps a leap as a segment with
//! no packets, which spans that hour and takes no time to send. So a playout goes straight on too,
//! and still knows its date.

use super::context::Context;
use super::locator::Locator;
use super::splice::TimelineOffset;
use super::timing::PacketTime;
use crate::cache::Timeline;
use crate::wire::{ClockRate, Micros};

/// A frame's date may be this far from where its timestamp puts it, as when frames are dated in the
/// order in which they are sent.
const TOLERANCE: Micros = Micros::millis(500);

/// A step from one packet to the next that takes no time to play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Leap {
    /// How far the position moves.
    pub by: Micros,
    /// How far the timestamps do.
    pub ticks: u32,
}

/// Puts a track that has stored nothing yet at the `date` of its next packet. Returns false if that is
/// far from where the origin has said that it would start. The two may then be in different time
/// zones, and a date could not be asked for again.
pub(super) fn place(
    cx: &Context<'_>,
    locator: &mut Locator,
    time: PacketTime,
    date: Micros,
) -> bool {
    if locator.offset.timeline == Timeline::EXACT {
        return true;
    }
    let start = date - time.distance;
    // The title may be too young to have shown how long its groups of pictures are.
    let is_near = (start - locator.offset.start).abs() <= cx.uncertainty.max(Micros::secs(15));
    if is_near {
        locator.offset = TimelineOffset { timeline: Timeline::EXACT, start };
    }
    is_near
}

/// The leap that comes before a packet, if there is one that the track has not made yet.
pub(super) fn find_leap(
    locator: &Locator,
    clock: ClockRate,
    time: PacketTime,
    date: Option<Micros>,
) -> Option<Leap> {
    let played = clock.ticks(time.distance - locator.last.distance);
    let ticks = time.ticks.wrapping_sub(locator.last.ticks).wrapping_sub(played);
    let by_clock = clock.between(0, ticks);
    let by = match date {
        Some(date) if locator.offset.timeline == Timeline::EXACT => {
            date - (locator.offset.start + time.distance)
        }
        _ => by_clock.max(Micros::ZERO),
    };
    let ticks = if by_clock.abs() > TOLERANCE { ticks } else { 0 };
    (by.abs() > TOLERANCE).then_some(Leap { by, ticks })
}
