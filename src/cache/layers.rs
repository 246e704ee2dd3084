//! Temporal layers. The upper one is the pictures that no other refers to, and the rest decodes
//! without it.

use std::sync::Arc;

use super::disk::Job;
use super::segment::State;
use super::{Cache, Record, Segment, SegmentId, TitleId, ram};
use crate::wire::Micros;
use crate::wire::codec::{Codec, Reliance};

/// Of the viewers who find a title thinned, one in this many gets it from the origin, which makes
/// it whole again.
const RESTORE_EVERY: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Layers {
    #[default]
    One,
    /// With the length of the base layer, or zero if that has not been measured.
    H264(u32),
    H265(u32),
    /// The upper one is gone.
    Thinned,
}

impl Layers {
    pub fn of(codec: Codec) -> Self {
        match codec {
            Codec::H264 => Self::H264(0),
            Codec::H265 => Self::H265(0),
            _ => Self::One,
        }
    }

    /// The runs of `records` that make up the base layer.
    pub(super) fn base(self, records: &[u8]) -> Vec<&[u8]> {
        let codec = if let Self::H265(_) = self { Codec::H265 } else { Codec::H264 };
        let (mut pictures, mut rest) = (Vec::<Picture>::new(), records);
        while let Some(Record { media, .. }) = Record::pop(&mut rest) {
            let (reliance, end) =
                (Reliance::of(codec, media.payload()), records.len() - rest.len());
            let before = pictures.pop_if(|last| last.ticks == media.ticks);
            let start = before.map_or(pictures.last().map_or(0, |last| last.end), |it| it.start);
            let reliance = before.map_or(reliance, |it| it.reliance.and(reliance));
            pictures.push(Picture {
                ticks: media.ticks,
                start,
                end,
                reliance,
                is_whole: start > 0 && media.flags.marker(),
            });
        }
        let top = pictures.iter().filter_map(|it| it.reliance.level).max();
        let is_upper = |it: &Picture| {
            it.is_whole
                && !it.reliance.is_needed
                && it.reliance.level.is_some()
                && it.reliance.level == top
        };
        pictures.iter().filter(|it| !is_upper(it)).map(|it| &records[it.start..it.end]).collect()
    }

    pub(super) fn measured(self, records: &[u8]) -> Self {
        let len = || self.base(records).iter().map(|run| run.len() as u32).sum();
        match self {
            Self::H264(_) => Self::H264(len()),
            Self::H265(_) => Self::H265(len()),
            Self::One | Self::Thinned => self,
        }
    }
}

#[derive(Clone, Copy)]
struct Picture {
    ticks: u32,
    start: usize,
    end: usize,
    reliance: Reliance,
    /// No part of it can be in the segment before or after.
    is_whole: bool,
}

impl Segment {
    /// `None` unless losing its upper layer would free something.
    pub(super) fn base_len(&self) -> Option<usize> {
        let (Layers::H264(len @ 1..) | Layers::H265(len @ 1..)) = self.meta.layers else {
            return None;
        };
        Some(len as usize).filter(|&len| ram::cost(len) < self.cost())
    }
}

impl Cache {
    /// Evicts a segment that nobody is using, or with `layer` 1 only its upper layer.
    pub(super) fn lose(&mut self, id: SegmentId, layer: usize) {
        let Some(segment) = self.segment(id) else { return };
        // Nothing but a gap sends a viewer who is on the way to the origin.
        let may_thin =
            layer == 1 && (self.serves_thinned || self.title(segment.title).readers.is_empty());
        let Some(len) = segment.base_len().filter(|_| may_thin) else { return self.remove(id) };
        let (meta, whole_len, whole_cost) = (segment.meta, segment.len, segment.file_cost());
        let buffer = segment.bytes().filter(|_| !segment.has_file()).and_then(|records| {
            let mut buffer = self.ram.allocate(0, len)?;
            meta.layers.base(records).into_iter().for_each(|run| buffer.extend(run));
            Some(Arc::new(buffer))
        });
        let has_file = segment.has_file();
        if !has_file && buffer.is_none() {
            return self.remove(id);
        }
        let cost = self.change(id, |segment| {
            (segment.meta.layers, segment.len, segment.buffer) = (Layers::Thinned, len, buffer);
            segment.state = if has_file { State::Spilling } else { State::Sealed };
            segment.file_cost()
        });
        if has_file {
            self.disk.used -= whole_cost - cost;
            let name = self.file_name(id);
            self.disk.jobs.push_back(Job::Thin { id, name, meta, len: whole_len });
        }
        self.titles[self.segments[id.key].title.0].thinned_plays.get_or_insert(0);
    }

    /// For a title that has just been joined. No origin can be asked for one layer, so what is
    /// thinned is fetched whole.
    pub(super) fn restore_layers(&mut self, id: TitleId) {
        let title = &mut self.titles[id.0];
        let Some(plays) = &mut title.thinned_plays else { return };
        *plays = plays.saturating_add(1);
        if title.readers.len() == 1 && (!self.serves_thinned || *plays >= RESTORE_EVERY) {
            title.thinned_plays = None;
            let all = title.starting_in(-Micros::FOREVER, Micros::FOREVER);
            let is_thinned = |id: &SegmentId| self.segments[id.key].meta.layers == Layers::Thinned;
            all.filter(is_thinned).collect::<Vec<_>>().into_iter().for_each(|id| self.remove(id));
        }
    }
}
