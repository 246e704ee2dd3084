//! A title: its identity, and the index of its segments.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;
use std::net::SocketAddr;
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::policy::SLICES;
use super::reader::Claim;
use super::segment::{Segment, SegmentId};
use super::splice_point::SplicePointId;
use crate::wire::Micros;

/// For cutting a title that states no duration into slices.
const USUAL_LENGTH: Micros = Micros::secs(7_200);

/// What a viewer asked for. A cryptographic hash, so that no URL can be crafted to stand for
/// another, and no token in a URL reaches the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TitleKey(pub(super) [u8; 32]);

impl TitleKey {
    /// `server` is where the connection really went, whatever host `name` may mention.
    pub fn new(server: SocketAddr, name: &str) -> Self {
        Self(Sha256::digest(format!("{server} {name}")).into())
    }

    /// Reads what `Display` writes.
    pub fn from_hex(text: &str) -> Option<Self> {
        let byte = |at: usize| u8::from_str_radix(text.get(2 * at..2 * at + 2)?, 16).ok();
        let key = Self(std::array::from_fn(|at| byte(at).unwrap_or_default()));
        (key.to_string() == text).then_some(key)
    }

    /// Enough to tell titles apart where a mistake would do no harm.
    pub fn short(self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|at| self.0[at]))
    }

    /// Another key, for another way of asking for the same thing.
    pub fn variant(self, name: &str) -> Self {
        Self(Sha256::new().chain_update(self.0).chain_update(name).finalize().into())
    }
}

impl fmt::Display for TitleKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// What an origin says of a title before playing it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub key: TitleKey,
    /// Safe to show.
    pub name: String,
    /// Another fingerprint under the same key means other content.
    pub fingerprint: u64,
    pub duration: Option<Micros>,
    /// It is known not to be live, by its duration or by its protocol.
    pub recorded: bool,
}

/// Valid while a [`Reader`] of the title exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TitleId(pub(super) usize);

/// Whether the stored media can be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It has no duration and has been played once, so it may be live. Never written to disk.
    Provisional,
    /// Only its last moments are kept, in RAM, and only while someone is watching.
    Live,
    /// The origin last delivered these bytes at this Unix time.
    Checked(Micros),
    /// The origin has other content now. Those who are watching may finish.
    Retired,
}

/// One version of a title's content.
#[derive(Debug)]
pub struct Title {
    pub identity: Identity,
    pub(super) freshness: Freshness,
    /// Names the title's folder.
    pub(super) generation: u64,
    pub(super) has_folder: bool,
    pub(super) last_used: u64,
    pub(super) successors: HashMap<(u8, SplicePointId), SegmentId>,
    pub(super) timeline: BTreeSet<(Micros, SegmentId)>,
    /// The length of each of its slices.
    slice: Micros,
    pub(super) readers: Vec<Rc<Claim>>,
    pub(super) ram_bytes: u64,
    /// Of its sealed segments: their lengths, the time that they take, and a bit for each track.
    pub(super) bytes: u64,
    pub(super) micros: u64,
    pub(super) tracks: u64,
    /// Since some of it was thinned, if any is.
    pub(super) thinned_plays: Option<u8>,
    pub(super) gop: Micros,
    pub(super) revision: u64,
    /// Per track, where the origin last stopped without convincing us that the title was over.
    pub(super) stops: HashMap<u8, SplicePointId>,
    /// Breaks that have been seen in a stream with no sequence numbers.
    pub(super) flaws: HashSet<u64>,
    pub(super) notes: Vec<u8>,
    pub(super) kept_until: Option<Micros>,
    /// [`Self::recent_plays`] as it was at a Unix time.
    pub(super) heat: (f64, Micros),
}

impl Title {
    pub(super) fn new(identity: Identity, freshness: Freshness, generation: u64) -> Self {
        Self {
            slice: identity.duration.unwrap_or(USUAL_LENGTH).max(Micros::ZERO) / SLICES as i64
                + Micros(1),
            identity,
            freshness,
            generation,
            has_folder: false,
            last_used: 0,
            successors: HashMap::new(),
            timeline: BTreeSet::new(),
            ram_bytes: 0,
            bytes: 0,
            micros: 0,
            tracks: 0,
            thinned_plays: None,
            readers: Vec::new(),
            gop: Micros::ZERO,
            revision: 0,
            stops: HashMap::new(),
            flaws: HashSet::new(),
            notes: Vec::new(),
            kept_until: None,
            heat: (0.0, Micros::ZERO),
        }
    }

    pub fn freshness(&self) -> Freshness {
        self.freshness
    }

    /// Random, and another for each version of the content.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// What a front end has asked to have kept with the title.
    pub fn notes(&self) -> &[u8] {
        &self.notes
    }

    /// The segment that starts at `splice_point`.
    pub fn after(&self, track: u8, splice_point: SplicePointId) -> Option<SegmentId> {
        self.successors.get(&(track, splice_point)).copied()
    }

    /// Segments of every track, in the order of their starts, that start in this stretch.
    pub fn starting_in(
        &self,
        from: Micros,
        to: Micros,
    ) -> impl DoubleEndedIterator<Item = SegmentId> {
        let first = SegmentId { key: 0, serial: 0 };
        self.timeline.range((from, first)..(to.max(from), first)).map(|&(_, id)| id)
    }

    pub fn reader_count(&self) -> usize {
        self.readers.len()
    }

    /// Here and through siblings. With steady demand, it is the plays in an hour.
    pub fn recent_plays(&self, unix_now: Micros) -> f64 {
        let (plays, then) = self.heat;
        plays * (-(unix_now - then).as_secs_f64().max(0.0) / 3_600.0).exp()
    }

    pub fn segment_count(&self) -> usize {
        self.timeline.len()
    }

    /// The longest distance seen between two random access points of a track.
    pub fn gop(&self) -> Micros {
        self.gop
    }

    /// Changes whenever there is a new splice point.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub(super) fn note(&mut self, segment: &mut Segment) {
        self.gop = self.gop.max(segment.meta.gop);
        self.revision += 1;
        segment.revision = self.revision as u32;
        if segment.meta.layers == super::Layers::Thinned {
            self.thinned_plays.get_or_insert(0);
        }
    }

    /// Going by what is stored. Zero if nothing is.
    pub fn bytes_a_second(&self) -> f64 {
        self.bytes as f64 * f64::from(self.tracks.count_ones()) * 1e6 / self.micros.max(1) as f64
    }

    /// What its slices add up to.
    pub(super) fn length(&self) -> Micros {
        self.slice * SLICES as i64
    }

    pub(super) fn slice_at(&self, position: Micros) -> usize {
        (position.0 / self.slice.0).clamp(0, SLICES as i64 - 1) as usize
    }

    /// The segments that start there.
    pub(super) fn in_slice(&self, slice: usize) -> impl DoubleEndedIterator<Item = SegmentId> {
        let edge = |slice| match slice {
            0 => Micros(i64::MIN),
            SLICES => Micros(i64::MAX),
            _ => self.slice * slice as i64,
        };
        self.starting_in(edge(slice), edge(slice + 1))
    }
}
