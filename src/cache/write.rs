//! Making segments grow.
//!
//! An open segment has no owner: any fill that stands at its end may add to it, and any playout
//! may read it meanwhile. What has been added is final, so sealing early loses nothing.

use std::rc::Weak;
use std::sync::Arc;

use super::record::{self, MAX_BODY_LEN, Record};
use super::segment::State;
use super::{
    Cache, Need, NoRoom, Pin, Segment, SegmentId, SegmentMeta, SplicePointId, TitleId, ram,
};
use crate::config::Layering;

impl Cache {
    /// A segment should be sealed once it is this long. Every viewer pins a few, so a small cache
    /// needs small segments.
    pub fn segment_target(&self) -> usize {
        (self.ram.limit / 128).clamp(32 << 10, 1 << 20) as usize
    }

    /// Opens a segment at a splice point from which none starts yet.
    pub fn begin(&mut self, title: TitleId, meta: SegmentMeta, need: Need) -> Result<Pin, NoRoom> {
        if need == Need::Optional && self.totals.pinned.get() > self.ram.limit / 2 {
            return Err(NoRoom);
        }
        self.make_room(ram::cost(0), need)?;
        let capacity = self.segment_target() + record::HEADER_LEN + MAX_BODY_LEN;
        let buffer = self.ram.allocate(0, capacity).ok_or(NoRoom)?;
        let id = self.link(Segment {
            meta,
            title,
            serial: fastrand::u64(..),
            revision: 0,
            state: State::Open,
            unverified: false,
            len: 0,
            last_record: 0,
            buffer: Some(Arc::new(buffer)),
            pin: Weak::new(),
        });
        Ok(self.pin(id))
    }

    /// Adds a record to an open segment that is short of its target, or with `continues`, adds
    /// the record's body to the last one. Returns the outline, for the caller to bring up to date.
    pub fn append(
        &mut self,
        pin: &Pin,
        record: Record<'_>,
        continues: bool,
        need: Need,
    ) -> Result<&mut SegmentMeta, NoRoom> {
        let buffer = self.segments[pin.id.key].buffer.as_ref();
        let buffer = buffer.expect("open segments are in RAM");
        self.make_room(buffer.cost_of_growing(record.stored_len()), need)?;

        self.count(pin.id, false);
        let segment = &mut self.segments[pin.id.key];
        let buffer = segment.buffer.as_mut().and_then(Arc::get_mut);
        let buffer = buffer.expect("only sealed segments are shared with the disk");
        if continues {
            record::lengthen(buffer, segment.last_record, record.media.body);
        } else {
            segment.last_record = segment.len;
            record.push(buffer);
        }
        segment.len = buffer.bytes().len();
        self.count(pin.id, true);
        Ok(&mut self.segments[pin.id.key].meta)
    }

    /// Ends a segment where it stands, if it is still open.
    pub fn seal(&mut self, id: SegmentId) {
        if self.segment(id).is_some_and(Segment::is_open) {
            let is_layered = self.layering != Layering::Oioo;
            self.change(id, |segment| {
                segment.state = State::Sealed;
                if let Some(records) = segment.bytes().filter(|_| is_layered) {
                    segment.meta.layers = segment.meta.layers.measured(records);
                }
            });
            let segment = &mut self.segments[id.key];
            let title = &mut self.titles[segment.title.0];
            title.note(segment);
            self.disk.kept_unsaved.extend(title.keeps(segment).then_some(segment.title));
            self.disk.review = true;
        }
    }

    /// Ends an open segment at a splice point that other segments already use.
    pub fn seal_at(&mut self, pin: &Pin, splice_point: SplicePointId) {
        self.segments[pin.id.key].meta.to.id = splice_point;
        self.seal(pin.id);
    }

    /// Notes a break in the stream, and says whether an earlier fill met the very same one.
    pub fn note_flaw(&mut self, title: TitleId, flaw: u64) -> bool {
        const MAX_FLAWS: usize = 1024;
        let flaws = &mut self.titles[title.0].flaws;
        let seen = flaws.contains(&flaw);
        flaws.extend((flaws.len() < MAX_FLAWS).then_some(flaw));
        seen
    }

    /// Notes that the origin stopped at `splice_point`, and says whether it did so last time as well.
    pub fn note_stop(&mut self, title: TitleId, track: u8, splice_point: SplicePointId) -> bool {
        self.titles[title.0].stops.insert(track, splice_point) == Some(splice_point)
    }
}
