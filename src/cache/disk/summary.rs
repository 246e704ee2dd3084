//! What the cache knows of a title while its table is only on the disk, and the bytes of the
//! `title` file that has it.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::file_cost;
use super::format::{FormatError, Reader, TITLE_MAGIC, TitleFile, Writer, is_in_range};
use super::table::Entry;
use crate::cache::inventory::{self, CachedPrefix, Span};
use crate::cache::layers::{BASE_LAYER, LAYERS, UPPER_LAYER};
use crate::cache::policy::Slices;
use crate::cache::slicing::Slicing;
use crate::cache::totals::Totals;
use crate::cache::{Layers, SplicePointId};
use crate::metrics::Tier;
use crate::wire::Micros;

const VERSION: u16 = 2;
/// Of a title that is in more pieces than this, a summary lists the longest.
const MAX_SPANS: usize = 128;
/// No title is as large as this, and sums of such sizes cannot overflow.
const MAX_SIZE: u64 = 1 << 44;

/// A title's segments on the disk, summed up. It is enough to list, rank and advertise the title.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// The length of the table's file when this was stored. It is `None` until it has been.
    pub(in crate::cache) table_len: Option<u64>,
    pub(in crate::cache) segment_count: usize,
    /// The space that the segments take.
    pub(in crate::cache) cost: u64,
    pub(in crate::cache) bytes_a_second: f64,
    pub(in crate::cache) gop: Micros,
    pub(in crate::cache) is_thinned: bool,
    /// For each layer, the slices that have something of it.
    pub(in crate::cache) slices: [Slices; LAYERS],
    pub(in crate::cache) pin: Option<Pin>,
    pub(in crate::cache) tracks: BTreeMap<u8, Track>,
    /// The stretches that are stored of the largest track.
    pub(in crate::cache) spans: Vec<(Micros, Micros)>,
}

/// What was pinned when a summary was made.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::cache) struct Pin {
    pub until: Micros,
    pub cost: u64,
    /// The slices that have a segment which is not pinned.
    pub evictable: Slices,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::cache) struct Track {
    pub bytes: u64,
    pub prefix: CachedPrefix,
}

/// A `title` file.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredTitle {
    pub file: TitleFile,
    /// There is none in format 1, or while the title's segments are changing.
    pub summary: Option<Summary>,
}

impl Summary {
    pub fn of(title: &TitleFile, entries: &[Entry]) -> Self {
        let slicing = Slicing::of(title.identity.duration);
        let pin = title.pinned_until.map(|until| Pin { until, cost: 0, evictable: 0 });
        let mut summary = Self { segment_count: entries.len(), pin, ..Self::default() };
        let mut totals = Totals::default();
        for Entry { meta, place, .. } in entries {
            let len = place.stored_len();
            let slice = 1 << slicing.slice_at(meta.from.position);
            totals.add_sealed(meta, len);
            summary.cost += file_cost(len);
            summary.gop = summary.gop.max(meta.gop);
            summary.is_thinned |= meta.layers == Layers::Thinned;
            summary.tracks.entry(meta.track).or_default().bytes += len as u64;
            summary.slices[BASE_LAYER] |= slice;
            if meta.layers.base_len(len).is_some() {
                summary.slices[UPPER_LAYER] |= slice;
            }
            match &mut summary.pin {
                Some(pin) if meta.from.position < pin.until => pin.cost += file_cost(len),
                Some(pin) => pin.evictable |= slice,
                None => {}
            }
        }
        summary.bytes_a_second = totals.bytes_a_second();
        summary.find_prefixes(entries);
        summary.find_spans(entries);
        summary
    }

    /// Returns the summary as it is stored beside a table's file of this length.
    pub fn stored_with(self, table_len: u64) -> Self {
        Self { table_len: Some(table_len), ..self }
    }

    /// Says whether the summary was made under a pin up to `until`.
    pub(in crate::cache) fn is_for_pin(&self, until: Option<Micros>) -> bool {
        self.pin.map(|pin| pin.until) == until
    }

    /// Returns the space that is pinned by a pin up to `until`, or no less than that.
    pub(in crate::cache) fn pinned_cost(&self, until: Option<Micros>) -> u64 {
        match (until, self.pin) {
            (None, _) => 0,
            (Some(until), Some(pin)) if until == pin.until => pin.cost,
            (Some(_), _) => self.cost,
        }
    }

    /// Returns the slices in which a pin up to `until` may leave something of a layer to evict.
    pub(in crate::cache) fn evictable(&self, layer: usize, until: Option<Micros>) -> Slices {
        match self.pin {
            Some(pin) if until == Some(pin.until) => self.slices[layer] & pin.evictable,
            _ => self.slices[layer],
        }
    }

    fn find_prefixes(&mut self, entries: &[Entry]) {
        let metas = entries.iter().map(|entry| &entry.meta);
        let successors: HashMap<(u8, SplicePointId), _> =
            metas.map(|meta| ((meta.track, meta.from.id), meta)).collect();
        for (&number, track) in &mut self.tracks {
            let after = |splice_point| successors.get(&(number, splice_point)).copied();
            track.prefix = CachedPrefix::following(after, entries.len());
        }
    }

    fn find_spans(&mut self, entries: &[Entry]) {
        let largest = self.tracks.iter().max_by_key(|(_, track)| track.bytes);
        let Some((&largest, _)) = largest else { return };
        let mut pieces = Vec::new();
        for Entry { meta, place, .. } in entries {
            if meta.track == largest && place.stored_len() > 0 {
                pieces.push(Span::of(meta, Tier::Disk));
            }
        }
        pieces.sort_by_key(|piece| piece.from);
        let mut spans = inventory::join(pieces.into_iter());
        spans.sort_by_key(|span| span.from - span.to);
        spans.truncate(MAX_SPANS);
        self.spans = spans.iter().map(|span| (span.from, span.to)).collect();
        self.spans.sort();
    }

    fn encode(&self, table_len: u64, out: &mut Writer) {
        out.put(table_len.to_le_bytes());
        out.put((self.segment_count as u32).to_le_bytes());
        out.put(self.cost.to_le_bytes());
        out.put(self.bytes_a_second.to_le_bytes());
        out.time(Some(self.gop));
        out.put([self.is_thinned.into()]);
        for slices in self.slices {
            out.put(slices.to_le_bytes());
        }
        out.time(self.pin.map(|pin| pin.until));
        out.put(self.pin.map_or(0, |pin| pin.cost).to_le_bytes());
        out.put(self.pin.map_or(0, |pin| pin.evictable).to_le_bytes());
        out.put((self.tracks.len() as u32).to_le_bytes());
        for (&number, track) in &self.tracks {
            out.put([number, track.prefix.ended.into()]);
            out.time(Some(track.prefix.position));
            out.put(track.bytes.to_le_bytes());
        }
        out.put((self.spans.len() as u32).to_le_bytes());
        for &(from, to) in &self.spans {
            out.time(Some(from));
            out.time(Some(to));
        }
    }

    fn decode(file: &mut Reader<'_>) -> Result<Self, FormatError> {
        let mut summary = Self {
            table_len: Some(file.u64()?),
            segment_count: file.u32()? as usize,
            cost: read_size(file)?,
            bytes_a_second: f64::from_le_bytes(file.take()?),
            gop: read_position(file)?,
            is_thinned: file.take()? != [0],
            slices: [Slices::from_le_bytes(file.take()?), Slices::from_le_bytes(file.take()?)],
            ..Self::default()
        };
        let until = file.optional_time()?;
        let cost = read_size(file)?;
        let evictable = Slices::from_le_bytes(file.take()?);
        summary.pin = until.map(|until| Pin { until, cost, evictable });
        for _ in 0..file.u32()? {
            let [number, ended] = file.take()?;
            let prefix = CachedPrefix { position: read_position(file)?, ended: ended != 0 };
            summary.tracks.insert(number, Track { bytes: read_size(file)?, prefix });
        }
        for _ in 0..file.u32()? {
            summary.spans.push((read_position(file)?, read_position(file)?));
        }
        if summary.spans.len() > MAX_SPANS || !(0.0..1e30).contains(&summary.bytes_a_second) {
            return Err(FormatError::Foreign);
        }
        Ok(summary)
    }
}

impl StoredTitle {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::new(TITLE_MAGIC, VERSION);
        match &self.summary {
            Some(summary @ Summary { table_len: Some(table_len), .. }) => {
                out.put([1]);
                summary.encode(*table_len, &mut out);
            }
            _ => out.put([0]),
        }
        self.file.encode_fields(&mut out);
        out.finish()
    }

    /// Reads either format.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut file = match Reader::new(TITLE_MAGIC, VERSION, bytes) {
            Err(FormatError::Version(1)) => {
                return Ok(Self { file: TitleFile::decode(bytes)?, summary: None });
            }
            other => other?,
        };
        let summary = match file.take()? {
            [0] => None,
            _ => Some(Summary::decode(&mut file)?),
        };
        Ok(Self { file: TitleFile::decode_fields(file)?, summary })
    }
}

fn read_size(file: &mut Reader<'_>) -> Result<u64, FormatError> {
    Some(file.u64()?).filter(|&size| size < MAX_SIZE).ok_or(FormatError::Foreign)
}

fn read_position(file: &mut Reader<'_>) -> Result<Micros, FormatError> {
    Some(file.time()?).filter(|&time| is_in_range(time)).ok_or(FormatError::Foreign)
}
