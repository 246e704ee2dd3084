//! What siblings say to each other. Titles and segments travel in the format of their files.

use serde::{Deserialize, Serialize};

use crate::cache::disk::{FormatError, SEGMENT_HEADER_LEN, SegmentHeader, TitleFile};
use crate::cache::{Identity, TitleKey};
use crate::cluster::Mark;
use crate::wire::Micros;

/// More than any box puts in a segment, or in an offer.
pub const MAX_PARCEL_BYTES: usize = 2 << 20;

/// What do you have of this title? Times are in microseconds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    pub key: TitleKey,
    /// Empty for all.
    pub tracks: Vec<u8>,
    pub from: i64,
    pub until: i64,
    /// For a copy to keep: only what is newer than this. `None` for a viewer.
    pub since: Option<Mark>,
    /// The viewer has just begun.
    pub is_play: bool,
    /// The last purge that the lender must have carried out.
    pub purges: u64,
    /// The borrower's own, when it asked.
    #[serde(skip)]
    pub(super) purge_count: u64,
}

/// Send this segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    pub key: TitleKey,
    pub serial: u64,
    pub position: i64,
}

/// What you lent is what the origin sent this long ago.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirmation {
    pub key: TitleKey,
    /// Released boxes send and expect this field under its older name.
    #[serde(rename = "edition")]
    pub generation: u64,
    pub age: i64,
}

/// A segment on offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lot {
    pub header: SegmentHeader,
    pub is_open: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    pub identity: Identity,
    pub generation: u64,
    /// Since the origin last delivered it. Boxes' clocks need not agree.
    pub age: Micros,
    pub notes: Vec<u8>,
    pub mark: Mark,
    /// Said only to a viewer who wants all the rest.
    pub is_complete: bool,
    /// There is more, from the last lot's position on.
    pub is_cut: bool,
    /// In the order of their starts.
    pub lots: Vec<Lot>,
}

impl Offer {
    /// Where to ask from for the rest, if there is more.
    pub fn resumes_at(&self) -> Option<Micros> {
        self.lots.last().filter(|_| self.is_cut).map(|last| last.header.meta.from.position)
    }

    /// The mark (16 bytes), flags (1) and the number of lots (2); for each lot a byte that says
    /// whether it is open, and its header; then a title file, with the age for its last check.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [self.mark.run, self.mark.revision].map(u64::to_le_bytes).concat();
        bytes.push(u8::from(self.is_complete) | u8::from(self.is_cut) << 1);
        bytes.extend((self.lots.len() as u16).to_le_bytes());
        for lot in &self.lots {
            bytes.push(lot.is_open.into());
            bytes.extend(lot.header.encode());
        }
        let title = TitleFile {
            generation: self.generation,
            identity: self.identity.clone(),
            checked: self.age,
            last_used: 0,
            pinned_until: None,
            notes: self.notes.clone(),
        };
        [bytes, title.encode()].concat()
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, FormatError> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], FormatError> {
            let (head, rest) = bytes.split_first_chunk().ok_or(FormatError::Short)?;
            *bytes = rest;
            Ok(*head)
        }
        let [run, revision] = [take(&mut bytes)?, take(&mut bytes)?].map(u64::from_le_bytes);
        let ([flags], count) = (take(&mut bytes)?, u16::from_le_bytes(take(&mut bytes)?));
        let lot = |_| {
            let [is_open, header @ ..] = take::<{ 1 + SEGMENT_HEADER_LEN }>(&mut bytes)?;
            Ok(Lot { header: SegmentHeader::decode(&header)?, is_open: is_open != 0 })
        };
        let lots = (0..count).map(lot).collect::<Result<_, _>>()?;
        let TitleFile { generation, identity, checked: age, notes, .. } = TitleFile::decode(bytes)?;
        let (mark, is_complete, is_cut) = (Mark { run, revision }, flags & 1 != 0, flags & 2 != 0);
        Ok(Self { identity, generation, age, notes, mark, is_complete, is_cut, lots })
    }
}
