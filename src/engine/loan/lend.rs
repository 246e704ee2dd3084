//! The lender's side.

use std::time::Instant;

use super::{Confirmation, Lot, Offer, Order, Query};
use crate::cache::disk::{FileName, SegmentHeader};
use crate::cache::{Freshness, Layers, Segment, SegmentHold, SegmentMeta};
use crate::cluster::Mark;
use crate::engine::Engine;
use crate::wire::Micros;

const MAX_LOTS: usize = 256;
/// No segment of a steady track is longer.
const SEGMENT_SPAN: Micros = Micros::secs(5);
/// For a check that lies in the future, and so was made under another clock.
const AGES: Micros = Micros::secs(1 << 30);

/// The answer to an [`Order`].
#[derive(Debug)]
pub enum Parcel {
    /// A byte that says whether the segment is still open, and its file.
    Ready(Vec<u8>),
    /// It is coming from the disk. Hold this, and ask again.
    Soon(SegmentHold),
    Gone,
}

impl Engine {
    /// `None` if there is nothing that a sibling may have.
    pub fn offer(&mut self, now: Instant, query: &Query) -> Option<Offer> {
        let is_in_step =
            self.directory.own.is_some() && self.cache.purges().applied >= query.purges;
        let (id, unix_now) = (self.cache.id_of(&query.key)?, self.calendar.unix_at(now));
        let (Freshness::Checked(checked), true) = (self.cache.title(id).freshness(), is_in_step)
        else {
            return None;
        };
        if query.is_play {
            self.cache.count_play(id, unix_now);
        }
        let (cache, title) = (&self.cache, self.cache.title(id));
        let mark = Mark {
            run: title.generation() ^ self.calendar.unix.0 as u64,
            revision: title.revision(),
        };
        let (from, until) = (Micros(query.from), Micros(query.until));
        let is_wanted = |segment: &&Segment| {
            let SegmentMeta { track, to, layers, .. } = segment.meta;
            let is_due = match query.since {
                // A viewer starts at the key frame before its target.
                None => to.position >= from - title.gop(),
                Some(since) => {
                    segment.is_newer_than(if since.run == mark.run { since.revision } else { 0 })
                        && !segment.is_open()
                }
            };
            is_due
                && layers != Layers::Thinned
                && (query.tracks.is_empty() || query.tracks.contains(&track))
        };
        let start = if query.since.is_some() { from } else { from - title.gop() - SEGMENT_SPAN };
        let segments = title.starting_in(start, until).filter_map(|id| cache.segment(id));
        let lot = |segment: &Segment| {
            let name = FileName { generation: title.generation(), serial: segment.serial() };
            let (meta, len) = (segment.meta, segment.stored_len());
            Lot {
                header: SegmentHeader { name, meta, len, body_crc: 0 },
                is_open: segment.is_open(),
            }
        };
        let lots: Vec<_> = segments.filter(is_wanted).take(MAX_LOTS).map(lot).collect();
        Some(Offer {
            identity: title.identity.clone(),
            generation: title.generation(),
            age: if checked <= unix_now { unix_now - checked } else { AGES },
            notes: title.notes().into(),
            mark,
            is_complete: until >= Micros::FOREVER / 2
                && query.since.is_none()
                && cache.index().coverage(title).complete,
            is_cut: lots.len() == MAX_LOTS,
            lots,
        })
    }

    pub fn parcel(&mut self, order: &Order) -> Parcel {
        let (cache, position) = (&self.cache, Micros(order.position));
        let found = cache.find(&order.key).and_then(|title| {
            let there = title.starting_in(position, position + Micros(1));
            let mut segments = there.filter_map(|id| Some((id, cache.segment(id)?)));
            Some((title.generation(), segments.find(|(_, it)| it.serial() == order.serial)?))
        });
        let Some((generation, (id, segment))) = found else { return Parcel::Gone };
        let Some(records) = segment.bytes().or((segment.stored_len() == 0).then_some(&[])) else {
            // Our own viewers come first.
            if !cache.ram().can_hold(segment.stored_len() as u64) {
                return Parcel::Gone;
            }
            let pin = self.cache.hold(id);
            self.cache.promote(&pin);
            return Parcel::Soon(pin);
        };
        let name = FileName { generation, serial: order.serial };
        let header = SegmentHeader::describing(name, segment.meta, records).encode();
        self.metrics.lent_bytes.inc_by(records.len() as u64);
        Parcel::Ready([&[segment.is_open().into()], &header[..], records].concat())
    }

    /// A sibling has compared our copy with the origin's.
    pub fn take_confirmation(
        &mut self,
        now: Instant,
        Confirmation { key, generation, age }: Confirmation,
    ) {
        let checked = self.calendar.unix_at(now) - Micros(age.max(0));
        let is_news = |&id: &_| {
            let title = self.cache.title(id);
            title.generation() == generation && !self.is_fresh(title, now)
        };
        if let Some(id) = self.cache.id_of(&key).filter(is_news) {
            self.cache.confirm(id, checked);
        }
    }
}
