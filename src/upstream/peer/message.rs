//! What siblings say to each other.
//!
//! Requests are JSON. Titles and segments travel in the format of their files.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cache::disk::{FormatError, SEGMENT_HEADER_LEN, SegmentHeader, TitleFile};
use crate::cache::{Identity, Record, TitleKey};
use crate::cluster::Watermark;
use crate::wire::Micros;

/// No box puts as much as this in a segment, or in a manifest.
pub(super) const MAX_RESPONSE_BYTES: usize = 2 << 20;
/// How long a whole exchange may take. A viewer's runway allows for one sibling that takes this
/// long.
pub(super) const TIMEOUT: Duration = Duration::from_secs(3);

const IS_COMPLETE: u8 = 1;
const IS_CUT: u8 = 2;

/// What a sibling can be asked. Each has a path of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
pub enum Route {
    #[strum(serialize = "/v1/offer")]
    Manifest,
    #[strum(serialize = "/v1/segment")]
    Segment,
    #[strum(serialize = "/v1/confirm")]
    Confirm,
    #[strum(serialize = "/v1/preload")]
    Preload,
    #[strum(serialize = "/v1/progress")]
    Progress,
    #[strum(serialize = "/v1/cancel")]
    Cancel,
}

pub(super) fn to_json(request: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(request).expect("these types have no maps")
}

/// Asks a sibling what it has of a title. Times are in microseconds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Query {
    pub key: TitleKey,
    /// The tracks that are wanted, or none for all of them.
    pub tracks: Vec<u8>,
    pub from: i64,
    pub until: i64,
    /// A copy to keep wants only what is newer than this. A viewer gives none.
    pub since: Option<Watermark>,
    /// A viewer has just begun, which counts towards the title's popularity.
    pub is_play: bool,
    /// The last purge that the sibling must have carried out.
    pub purges: u64,
}

impl Query {
    /// Asks for every track of a span, as a viewer that has begun earlier would.
    pub fn new(key: TitleKey, from: Micros, until: Micros) -> Self {
        let tracks = Vec::new();
        Self { key, tracks, from: from.0, until: until.0, since: None, is_play: false, purges: 0 }
    }
}

/// Asks a sibling for one segment of its manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Order {
    pub key: TitleKey,
    pub serial: u64,
    pub position: i64,
}

/// Tells a sibling that its copy is what the origin sent `age` microseconds ago.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Confirmation {
    pub key: TitleKey,
    /// Released boxes send and expect this field under its older name.
    #[serde(rename = "edition")]
    pub generation: u64,
    pub age: i64,
}

/// One segment that a sibling has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ManifestEntry {
    pub header: SegmentHeader,
    /// The sibling is still filling it.
    pub is_open: bool,
}

/// A sibling's answer to a query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    pub identity: Identity,
    pub generation: u64,
    /// How long ago the origin last delivered the title. It is not a date, because boxes' clocks
    /// need not agree.
    pub age: Micros,
    pub notes: Vec<u8>,
    pub mark: Watermark,
    /// The sibling has all of the title. It says so only to a viewer who wants all the rest.
    pub is_complete: bool,
    /// There are more segments, from the last entry's position on.
    pub is_cut: bool,
    /// The segments, in the order of their starts.
    pub entries: Vec<ManifestEntry>,
}

impl Manifest {
    /// Where to ask from for the rest, if there is more.
    pub fn resumes_at(&self) -> Option<Micros> {
        if self.is_cut { Some(self.entries.last()?.header.meta.from.position) } else { None }
    }

    /// Writes the mark (16 bytes), the flags (1) and the number of entries (2). Then each entry has
    /// a byte that says whether it is open, and its header. Last comes a title file, with the age
    /// in place of the time of its last check.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.mark.run.to_le_bytes().to_vec();
        bytes.extend(self.mark.revision.to_le_bytes());
        bytes.push((u8::from(self.is_complete) * IS_COMPLETE) | (u8::from(self.is_cut) * IS_CUT));
        bytes.extend((self.entries.len() as u16).to_le_bytes());
        for entry in &self.entries {
            bytes.push(entry.is_open.into());
            bytes.extend(entry.header.encode());
        }
        let title = TitleFile {
            generation: self.generation,
            identity: self.identity.clone(),
            checked: self.age,
            last_used: 0,
            pinned_until: None,
            notes: self.notes.clone(),
        };
        bytes.extend(title.encode());
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, FormatError> {
        let run = u64::from_le_bytes(take(&mut bytes)?);
        let revision = u64::from_le_bytes(take(&mut bytes)?);
        let [flags] = take(&mut bytes)?;
        let count = u16::from_le_bytes(take(&mut bytes)?);
        let mut entries = Vec::new();
        for _ in 0..count {
            let [is_open] = take(&mut bytes)?;
            let header = SegmentHeader::decode(&take::<SEGMENT_HEADER_LEN>(&mut bytes)?)?;
            entries.push(ManifestEntry { header, is_open: is_open != 0 });
        }
        let title = TitleFile::decode(bytes)?;
        Ok(Self {
            identity: title.identity,
            generation: title.generation,
            age: title.checked,
            notes: title.notes,
            mark: Watermark { run, revision },
            is_complete: flags & IS_COMPLETE != 0,
            is_cut: flags & IS_CUT != 0,
            entries,
        })
    }
}

/// A sibling's answer to an order: a byte that says whether the segment is still open, and its file.
#[derive(Clone, Copy, Debug)]
pub(super) struct SegmentFile<'a> {
    pub is_open: bool,
    pub header: SegmentHeader,
    pub records: &'a [u8],
}

impl<'a> SegmentFile<'a> {
    pub fn encode(&self) -> Vec<u8> {
        [&[self.is_open.into()], &self.header.encode()[..], self.records].concat()
    }

    /// Checks that the records are whole, and are the ones that the header describes.
    pub fn decode(mut bytes: &'a [u8]) -> Result<Self, FormatError> {
        let [is_open] = take(&mut bytes)?;
        let header = SegmentHeader::decode(bytes)?;
        let records = bytes.get(SEGMENT_HEADER_LEN..).ok_or(FormatError::Short)?;
        let mut rest = records;
        while Record::pop(&mut rest).is_some() {}
        if !rest.is_empty()
            || header != SegmentHeader::describing(header.name, header.meta, records)
        {
            return Err(FormatError::Checksum);
        }
        Ok(Self { is_open: is_open != 0, header, records })
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], FormatError> {
    let (head, rest) = bytes.split_first_chunk().ok_or(FormatError::Short)?;
    *bytes = rest;
    Ok(*head)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Boxes of different releases share a cluster, so these names must never change.
    #[test]
    fn requests_have_the_fields_that_released_boxes_expect() {
        let key = TitleKey::new(([192, 0, 2, 1], 554).into(), "rtsp://192.0.2.1/film");
        let fields = |request: Vec<u8>| {
            let object: serde_json::Map<_, _> = serde_json::from_slice(&request).unwrap();
            let mut names: Vec<_> = object.keys().cloned().collect();
            names.sort();
            names.join(" ")
        };
        let query = Query::new(key, Micros::ZERO, Micros::FOREVER);
        assert_eq!(fields(to_json(&query)), "from is_play key purges since tracks until");
        let order = Order { key, serial: 1, position: 0 };
        assert_eq!(fields(to_json(&order)), "key position serial");
        let confirmation = Confirmation { key, generation: 1, age: 0 };
        assert_eq!(fields(to_json(&confirmation)), "age edition key");
        assert_eq!(Route::Manifest.to_string(), "/v1/offer");
    }
}
