//! Puts a track's packets back in order, and decides when one is lost.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::InboundPacket;
use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::rtp::{Flags, Media, SeqNo};

/// How long a missing packet is waited for.
const PATIENCE: Micros = Micros::millis(100);
const MAX_HELD_PACKETS: usize = 1024;
const MAX_HELD_BYTES: usize = 512 << 10;
/// A larger step is a new numbering rather than loss (RFC 3550 A.1).
const MAX_STEP: u16 = 3000;

/// A copy of a packet that came before its turn.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Held {
    pub arrival: Instant,
    seq: SeqNo,
    flags: Flags,
    ticks: u32,
    #[serde(with = "serde_bytes")]
    body: Vec<u8>,
    doubtful: bool,
    date: Option<Micros>,
    #[serde(default)]
    due: Option<Micros>,
}

impl Held {
    pub fn packet(&self) -> InboundPacket<'_> {
        let media = Media { flags: self.flags, ticks: self.ticks, body: &self.body };
        InboundPacket {
            seq: self.seq,
            media,
            doubtful: self.doubtful,
            date: self.date,
            due: self.due,
        }
    }
}

/// One track's reordering buffer.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Reorder {
    next: Option<SeqNo>,
    started: bool,
    /// They are in the order of their sequence numbers.
    held: VecDeque<Held>,
    held_bytes: usize,
    /// The numbering has jumped, which counts as the loss of one packet.
    renumbered: bool,
}

impl Reorder {
    /// `first` is the origin's announcement, which lets us notice the loss of the very first packet.
    pub fn new(first: Option<SeqNo>) -> Self {
        Self {
            next: first,
            started: false,
            held: VecDeque::new(),
            held_bytes: 0,
            renumbered: false,
        }
    }

    /// Returns true if the packet is next and nothing is held, so that the caller can use it
    /// uncopied. Otherwise it is a duplicate, or will come out of [`Self::pop`]. With `hold`, it is
    /// kept even if it is next.
    pub fn offer(&mut self, arrival: Instant, packet: &InboundPacket<'_>, hold: bool) -> bool {
        let step = match self.next.map(|next| packet.seq.ahead_of(next)) {
            // A first packet that lies before the announced one shows that announcement to be wrong.
            Some(step) if step.unsigned_abs() < MAX_STEP && (self.started || step >= 0) => step,
            _ => {
                self.next = Some(packet.seq);
                self.renumbered = self.started;
                self.held.clear();
                self.held_bytes = 0;
                0
            }
        };
        self.started = true;
        if step == 0 && self.held.is_empty() && !hold && !self.renumbered {
            self.next = Some(packet.seq.plus(1));
            return true;
        }
        if step >= 0
            && let Err(place) =
                self.held.binary_search_by_key(&0, |held| held.seq.ahead_of(packet.seq))
        {
            let InboundPacket { seq, media: Media { flags, ticks, body }, doubtful, date, due } =
                *packet;
            self.held_bytes += body.len();
            self.held.insert(
                place,
                Held { arrival, seq, flags, ticks, body: body.into(), doubtful, date, due },
            );
        }
        false
    }

    /// The next held packet if its turn has come, and how many were lost before it.
    pub fn pop(&mut self, now: Instant) -> Option<(Held, u16)> {
        let mut lost = self.held.front()?.seq.ahead_of(self.next?) as u16;
        if lost > 0 && !self.is_full() && self.deadline().is_some_and(|deadline| now < deadline) {
            return None;
        }
        let held = self.held.pop_front()?;
        self.held_bytes -= held.body.len();
        self.next = Some(held.seq.plus(1));
        if std::mem::take(&mut self.renumbered) {
            lost = lost.max(1);
        }
        Some((held, lost))
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.held.len() >= MAX_HELD_PACKETS || self.held_bytes >= MAX_HELD_BYTES
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held.front().map(|held| held.arrival + PATIENCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers the packets at one instant, then waits. Returns each packet and the loss before it.
    fn sort(first: Option<u16>, arrivals: &[u16]) -> Vec<(u16, u16)> {
        let now = Instant::now();
        let mut reorder = Reorder::new(first.map(SeqNo));
        let mut out = Vec::new();
        let drain = |reorder: &mut Reorder, out: &mut Vec<_>, now| {
            out.extend(
                std::iter::from_fn(|| reorder.pop(now)).map(|(held, lost)| (held.seq.0, lost)),
            );
        };
        for &seq in arrivals {
            let media = Media { flags: Flags::default(), ticks: 0, body: b"x" };
            if reorder.offer(
                now,
                &InboundPacket { seq: SeqNo(seq), media, doubtful: false, date: None, due: None },
                false,
            ) {
                out.push((seq, 0));
            }
            drain(&mut reorder, &mut out, now);
        }
        drain(&mut reorder, &mut out, now + PATIENCE);
        out
    }

    #[test]
    fn mends_order_and_duplicates_across_the_wrap() {
        assert_eq!(sort(Some(65_535), &[0, 0, 65_535, 65_535, 1]), [(65_535, 0), (0, 0), (1, 0)]);
    }

    #[test]
    fn counts_loss_from_the_announced_start() {
        assert_eq!(sort(Some(5), &[6, 9]), [(6, 1), (9, 2)]);
    }

    #[test]
    fn a_false_announcement_is_not_loss_but_a_later_jump_is() {
        assert_eq!(sort(Some(0), &[43_915, 43_916, 9_000]), [(43_915, 0), (43_916, 0), (9_000, 1)]);
    }
}
