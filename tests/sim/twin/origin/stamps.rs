//! The header extension with which the model origin dates each frame, if it is an ONVIF recorder.

use millpond::wire::rtcp::Ntp;

use crate::twin::calendar::{self, GAP_AT};
use crate::twin::scenario::Scenario;
use crate::world::{Micros, Track};

const CLEAN_POINT: u8 = 0x80;
const END_OF_SECTION: u8 = 0x40;
const DISCONTINUITY: u8 = 0x20;
const TERMINAL: u8 = 0x10;

/// What one play adds to the stamps of one track.
#[derive(Clone, Copy, Default)]
pub struct Stamps {
    pub cseq: u32,
    /// The next frame does not follow the last that was sent.
    pub has_jumped: bool,
}

impl Stamps {
    /// The extension for a track's packet in a play that stops at `until`. Only the first packet of a
    /// frame has one.
    pub fn next(
        &mut self,
        scenario: &Scenario,
        track: &Track,
        index: usize,
        until: Micros,
    ) -> Option<Vec<u8>> {
        let unit = &track.units[index];
        let before = index.checked_sub(1).map(|index| &track.units[index]);
        if !scenario.has_stamps() || before.is_some_and(|before| before.due == unit.due) {
            return None;
        }
        let next = track.units[index..].iter().map(|next| next.due).find(|&due| due > unit.due);
        let is_last = next.is_none_or(|next| next >= until);
        let flags = [
            (CLEAN_POINT, unit.key),
            (END_OF_SECTION, is_last || scenario.has_gap() && next == Some(GAP_AT)),
            (DISCONTINUITY, std::mem::take(&mut self.has_jumped)),
            (TERMINAL, is_last),
        ];
        let flags = flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum();
        let date = Ntp::from_unix(calendar::date_of(scenario, unit.due));
        let date = date.0.to_be_bytes();
        Some([&[0xab, 0xac, 0, 3][..], &date, &[flags, self.cseq as u8, 0, 0]].concat())
    }
}
