//! Temporal layers. The upper layer is the pictures that no other picture refers to, and the base
//! layer is the rest, which decodes without it.

use serde::{Deserialize, Serialize};

use super::{Record, ram};
use crate::wire::codec::{Codec, Dependency};

pub(super) const BASE_LAYER: usize = 0;
pub(super) const UPPER_LAYER: usize = 1;
pub(super) const LAYERS: usize = 2;

/// The layers that a segment has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layers {
    /// The segment's codec has no layers that the cache can tell apart.
    #[default]
    One,
    /// H.264, with the length of the base layer, or zero if that has not been measured.
    H264(u32),
    /// H.265, with the same length.
    H265(u32),
    /// The upper layer has been evicted.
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

    /// Returns the length of the base layer of a segment of `len` bytes, if losing the upper layer
    /// would free something.
    pub(super) fn base_len(self, len: usize) -> Option<usize> {
        let (Self::H264(base_len @ 1..) | Self::H265(base_len @ 1..)) = self else { return None };
        let base_len = base_len as usize;
        (ram::cost(base_len) < ram::cost(len)).then_some(base_len)
    }

    /// Returns the runs of `records` that make up the base layer.
    pub(super) fn base(self, records: &[u8]) -> Vec<&[u8]> {
        let codec = if let Self::H265(_) = self { Codec::H265 } else { Codec::H264 };
        let pictures = pictures(codec, records);
        let top_level = pictures.iter().filter_map(|picture| picture.dependency.level).max();
        let mut runs = Vec::new();
        for Picture { start, end, dependency, is_whole, .. } in pictures {
            let is_top = dependency.level.is_some() && dependency.level == top_level;
            let is_upper = is_whole && is_top && !dependency.is_needed;
            if !is_upper {
                runs.push(&records[start..end]);
            }
        }
        runs
    }

    /// Returns the same layers with the length of the base layer filled in.
    pub(super) fn measured(self, records: &[u8]) -> Self {
        let base_len = || self.base(records).iter().map(|run| run.len() as u32).sum();
        match self {
            Self::H264(_) => Self::H264(base_len()),
            Self::H265(_) => Self::H265(base_len()),
            Self::One | Self::Thinned => self,
        }
    }
}

/// A run of records that share a timestamp.
struct Picture {
    ticks: u32,
    start: usize,
    end: usize,
    dependency: Dependency,
    /// No part of the picture can be in the segment before or after.
    is_whole: bool,
}

fn pictures(codec: Codec, records: &[u8]) -> Vec<Picture> {
    let mut pictures = Vec::<Picture>::new();
    let mut rest = records;
    while let Some(Record { media, .. }) = Record::pop(&mut rest) {
        let mut start = pictures.last().map_or(0, |last| last.end);
        let mut dependency = Dependency::of(codec, media.payload());
        if let Some(begun) = pictures.pop_if(|last| last.ticks == media.ticks) {
            start = begun.start;
            dependency = begun.dependency.and(dependency);
        }
        pictures.push(Picture {
            ticks: media.ticks,
            start,
            end: records.len() - rest.len(),
            dependency,
            is_whole: start > 0 && media.flags.marker(),
        });
    }
    pictures
}
