//! Movie fragments (ISO/IEC 14496-12 §8.8), and the two kinds of index that lead to them.

use super::boxes::Fields;
use super::{Error, Movie, Sample};
use crate::wire::Micros;

/// A fragment is held whole, so it is limited to about half an hour of video and audio.
const MAX_SAMPLES: usize = 200_000;
const NOT_A_KEY_FRAME: u32 = 0x1_0000;

/// The values for those samples of a run that do not state their own.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Defaults {
    pub duration: u32,
    pub size: u32,
    pub flags: u32,
}

/// An entry of an index, which says where in the file to look for a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signpost {
    pub position: Micros,
    pub offset: u64,
}

impl Movie {
    /// Returns each track's samples in the `moof` box that starts at `offset`. A fragment need not
    /// state its time, so `times` has where each track has got to, and is moved on.
    pub fn fragment(
        &self,
        body: &[u8],
        offset: u64,
        times: &mut [i64],
    ) -> Result<Vec<Vec<Sample>>, Error> {
        let mut tracks = vec![Vec::new(); self.tracks.len()];
        let mut next_data = offset;
        let mut room = MAX_SAMPLES;
        for boxes in Fields::new(*b"moof", body).all(b"traf") {
            let mut header = boxes.child(b"tfhd")?;
            let (flags, _) = header.full()?;
            let id = header.u32()?;
            let mut optional =
                |bit, len| (flags & bit != 0).then(|| header.number(len)).transpose();
            let base =
                optional(0x1, 8)?.unwrap_or(if flags & 0x2_0000 != 0 { offset } else { next_data });
            optional(0x2, 4)?;
            let usual =
                self.defaults.iter().find(|(other, _)| *other == id).map(|&(_, usual)| usual);
            let usual = usual.ok_or(Error::Missing(*b"trex"))?;
            let defaults = Defaults {
                duration: optional(0x8, 4)?.map_or(usual.duration, |value| value as u32),
                size: optional(0x10, 4)?.map_or(usual.size, |value| value as u32),
                flags: optional(0x20, 4)?.map_or(usual.flags, |value| value as u32),
            };

            let index = self.tracks.iter().position(|track| track.id == id);
            let mut time = match boxes.child(b"tfdt") {
                Ok(mut stated) => stated.full().and_then(|(_, len)| time(&mut stated, len))?,
                Err(_) => index.map_or(0, |index| times[index]),
            };
            let mut samples = Vec::new();
            next_data = base;
            for fields in boxes.all(b"trun") {
                let count = fields.skip(4)?.u32()? as usize;
                room = room.checked_sub(count).ok_or(Error::TooLarge("a fragment"))?;
                run(fields, defaults, base, &mut next_data, &mut time, &mut samples)?;
            }
            if let Some(index) = index {
                for sample in &samples {
                    sample.check(self.file_len)?;
                }
                tracks[index].append(&mut samples);
                times[index] = time;
            }
        }
        Ok(tracks)
    }

    /// Says whether the fragment can be played without those before it.
    pub fn states_its_time(body: &[u8]) -> bool {
        Fields::new(*b"moof", body).all(b"traf").all(|boxes| boxes.child(b"tfdt").is_ok())
    }

    /// Lists, from the body of an `mfra` box, the fragments in which the lead track has a key
    /// frame.
    pub fn random_access_index(&self, body: &[u8]) -> Result<Vec<Signpost>, Error> {
        let lead = self.lead();
        let mut signposts = Vec::new();
        for mut fields in Fields::new(*b"mfra", body).all(b"tfra") {
            let (_, len) = fields.full()?;
            let id = fields.u32()?;
            let widths = fields.u32()?;
            if id != lead.id {
                continue;
            }
            let numbers_len =
                [0, 2, 4].map(|shift| (widths >> shift & 3) as usize + 1).iter().sum();
            for _ in 0..fields.u32()? {
                let time = time(&mut fields, len)?;
                let offset = fields.number(len)?;
                fields.bytes(numbers_len)?;
                signposts.push(Signpost { position: lead.position(time), offset });
            }
        }
        Ok(signposts)
    }

    /// Reads the body of a `sidx` box that ends at `end`. The list is empty unless the box is for
    /// the lead track.
    pub fn segment_index(&self, body: &[u8], end: u64) -> Result<Vec<Signpost>, Error> {
        let mut fields = Fields::new(*b"sidx", body);
        let (_, len) = fields.full()?;
        let id = fields.u32()?;
        let timescale = fields.u32()?;
        let lead = self.lead();
        if id != lead.id || timescale != lead.timescale {
            return Ok(Vec::new());
        }
        let mut time = time(&mut fields, len)?;
        let mut offset = fields.number(len)?.saturating_add(end);
        let mut signposts = Vec::new();
        for _ in 0..fields.u32()? & 0xffff {
            let size = fields.u32()? & !(1 << 31);
            let duration = fields.u32()?;
            fields = fields.skip(4)?;
            signposts.push(Signpost { position: lead.position(time), offset });
            time += i64::from(duration);
            offset = offset.saturating_add(size.into());
        }
        Ok(signposts)
    }
}

/// Takes a time, which must be small enough to add any file's durations to.
fn time(fields: &mut Fields<'_>, len: usize) -> Result<i64, Error> {
    let time = fields.number(len)? as i64;
    if (0..1 << 60).contains(&time) { Ok(time) } else { Err(fields.damaged()) }
}

/// Adds the samples of a `trun` box, and moves `offset` and `time` past them.
fn run(
    mut fields: Fields<'_>,
    defaults: Defaults,
    base: u64,
    offset: &mut u64,
    time: &mut i64,
    samples: &mut Vec<Sample>,
) -> Result<(), Error> {
    let (flags, _) = fields.full()?;
    let count = fields.u32()?;
    let mut optional = |bit| (flags & bit != 0).then(|| fields.u32()).transpose();
    if let Some(distance) = optional(0x1)? {
        *offset = base.saturating_add_signed((distance as i32).into());
    }
    let mut first_flags = optional(0x4)?;
    for _ in 0..count {
        let duration = optional(0x100)?.unwrap_or(defaults.duration);
        let len = optional(0x200)?.unwrap_or(defaults.size);
        let own_flags = first_flags.take().or(optional(0x400)?).unwrap_or(defaults.flags);
        let delay = optional(0x800)?.unwrap_or(0) as i32;
        let key = own_flags & NOT_A_KEY_FRAME == 0;
        samples.push(Sample { offset: *offset, len, time: *time, delay, duration, key });
        *offset = offset.saturating_add(len.into());
        *time += i64::from(duration);
    }
    Ok(())
}
