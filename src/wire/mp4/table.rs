//! A track's sample tables (ISO/IEC 14496-12 §8.6, §8.7), kept as compact as the file has them.

use super::boxes::Fields;
use super::{Error, Sample};

/// Where each of a track's samples is. It is empty in a file that is all fragments.
#[derive(Debug, Default)]
pub struct Table {
    count: u32,
    /// The size of each sample. It is empty if all have the `common_size`.
    sizes: Vec<[u32; 1]>,
    common_size: u32,
    /// Runs of samples, each as a count and the duration that they share.
    durations: Vec<[u32; 2]>,
    /// Runs of samples, each as a count and the composition offset that they share.
    delays: Vec<[u32; 2]>,
    /// Runs of chunks, each as its first chunk, counted from 1, and the samples in each chunk.
    chunking: Vec<[u32; 3]>,
    chunks: Vec<u64>,
    /// The numbers of the key frames, counted from 1, or `None` if every sample is one.
    key_frames: Option<Vec<[u32; 1]>>,
}

/// A place in a [`Table`], at first its start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    index: u32,
    time: i64,
    duration: Run,
    delay: Run,
    key_frame: usize,
    /// The number of chunks entered so far.
    chunk: u32,
    /// The run that the present chunk is in.
    chunking: usize,
    left_in_chunk: u32,
    offset: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Run {
    row: usize,
    used: u32,
}

impl Run {
    fn next(&mut self, rows: &[[u32; 2]]) -> Option<u32> {
        while self.used >= rows.get(self.row)?[0] {
            *self = Self { row: self.row + 1, used: 0 };
        }
        self.used += 1;
        Some(rows[self.row][1])
    }
}

impl Table {
    /// Reads an `stbl` box. Only a walk through it shows that the tables agree.
    pub(super) fn parse(boxes: Fields<'_>) -> Result<Self, Error> {
        let body = |name| boxes.child(name)?.skip(4);
        let mut sizes = body(b"stsz")?;
        let common_size = sizes.u32()?;
        // The count is read from a copy, because `rows` reads it again.
        let mut at_count = sizes;
        let count = at_count.u32()?;
        let chunks = match body(b"co64") {
            Ok(mut wide) => wide
                .rows()?
                .iter()
                .map(|&[high, low]| u64::from(high) << 32 | u64::from(low))
                .collect(),
            Err(_) => body(b"stco")?.rows()?.iter().map(|&[offset]| offset.into()).collect(),
        };
        let key_frames = body(b"stss").ok().map(|mut fields| fields.rows()).transpose()?;
        Ok(Self {
            count,
            sizes: if common_size == 0 { sizes.rows()? } else { Vec::new() },
            common_size,
            durations: body(b"stts")?.rows()?,
            delays: body(b"ctts").map_or(Ok(Vec::new()), |mut fields| fields.rows())?,
            chunking: body(b"stsc")?.rows()?,
            chunks,
            key_frames,
        })
    }

    pub fn sample_count(&self) -> u32 {
        self.count
    }

    /// Returns the sample `at` a cursor and moves it on. Returns `None` at the end, and where a
    /// table ends too soon.
    pub fn next(&self, at: &mut Cursor) -> Option<Sample> {
        if at.index == self.count {
            return None;
        }
        while at.left_in_chunk == 0 {
            at.offset = *self.chunks.get(at.chunk as usize)?;
            at.chunk += 1;
            while self.chunking.get(at.chunking + 1).is_some_and(|&[first, ..]| first <= at.chunk) {
                at.chunking += 1;
            }
            at.left_in_chunk = self.chunking.get(at.chunking)?[1];
        }
        let len = self.sizes.get(at.index as usize).map_or(self.common_size, |&[size]| size);
        let duration = at.duration.next(&self.durations)?;
        // Version 0 has these unsigned, but muxers write negative ones there too.
        let delay = at.delay.next(&self.delays).unwrap_or(0) as i32;
        at.index += 1;
        let key = self.key_frames.as_ref().is_none_or(|rows| {
            while rows.get(at.key_frame).is_some_and(|&[number]| number < at.index) {
                at.key_frame += 1;
            }
            rows.get(at.key_frame) == Some(&[at.index])
        });
        let sample = Sample { offset: at.offset, len, time: at.time, delay, duration, key };
        at.offset = at.offset.saturating_add(len.into());
        at.left_in_chunk -= 1;
        at.time += i64::from(duration);
        Some(sample)
    }
}
