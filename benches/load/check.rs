//! Checks what one viewer receives against the recording.

use millpond::wire::rtp::{Packet, SeqNo};
use millpond::wire::{ClockRate, Micros};

use crate::client::now;
use crate::title::Title;

/// Compares one viewer's packets with the recording, and counts what is amiss.
#[derive(Default)]
pub struct Checker {
    /// For each track, the next sequence number and its index in the recording.
    tracks: Vec<Option<(SeqNo, usize)>>,
    pub bytes: u64,
    /// The number of packets that had not come in their turn.
    pub skipped: u64,
    /// The number of packets that came after their turn.
    pub overtaken: u64,
    pub wrong: u64,
    /// How long after each timestamp of the first track its first packet came. That is the time in
    /// the network if the timestamps are the wall clock, and otherwise has a constant added.
    pub delays: Vec<Micros>,
    /// The longest wait for a packet of the first track.
    pub longest_gap: Micros,
    /// The size of each burst of the first track: the bytes that came within a millisecond of its
    /// first packet. Over TCP there are none, because the times are not known.
    pub bursts: Vec<usize>,
    burst_began: Micros,
    last_arrival: Option<Micros>,
    last_ticks: Option<u32>,
}

impl Checker {
    pub fn take(&mut self, title: &Title, track: usize, at: Option<Micros>, bytes: &[u8]) {
        self.tracks.resize(title.tracks.len(), None);
        self.bytes += bytes.len() as u64;
        if let (0, Some(at)) = (track, at) {
            self.add_to_burst(at, bytes.len());
        }
        if track == 0 {
            // Over TCP, only the time at which a packet is read is known.
            let at = at.unwrap_or_else(now);
            let gap = at - self.last_arrival.replace(at).unwrap_or(at);
            self.longest_gap = self.longest_gap.max(gap);
        }
        let Some(Packet { seq, media, .. }) = Packet::parse(bytes) else {
            self.wrong += 1;
            return;
        };
        let (next, index) = self.tracks[track].unwrap_or((seq, 0));
        let ahead = seq.ahead_of(next) as isize;
        let expected = index.checked_add_signed(ahead).and_then(|at| title.tracks[track].get(at));
        self.wrong += u64::from(expected.map(|timed| timed.media.body) != Some(media.body));
        let Ok(missed) = usize::try_from(ahead) else {
            self.overtaken += 1;
            return;
        };
        self.tracks[track] = Some((seq.plus(1), index + missed + 1));
        self.skipped += missed as u64;
        if track == 0 && self.last_ticks.replace(media.ticks) != Some(media.ticks) {
            let Some(at) = at else { return };
            self.delays.push(ClockRate::MPEG.between(media.ticks, wall_ticks(at)));
        }
    }

    fn add_to_burst(&mut self, at: Micros, len: usize) {
        match self.bursts.last_mut() {
            Some(burst) if at - self.burst_began < Micros::millis(1) => *burst += len,
            _ => {
                self.burst_began = at;
                self.bursts.push(len);
            }
        }
    }

    /// Returns how far into the title the first track has come.
    pub fn position(&self, title: &Title) -> Micros {
        let index = self.tracks.first().copied().flatten().map_or(0, |(_, index)| index);
        let packets = &title.tracks[0];
        packets[..index.min(packets.len())].last().map_or(Micros::ZERO, |packet| packet.due)
    }
}

/// Converts a wall-clock time to a 90 kHz timestamp.
pub fn wall_ticks(at: Micros) -> u32 {
    (at.0 * 9 / 100) as u32
}
