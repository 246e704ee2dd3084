//! The fields that the files share, and a segment's header and a title as format 1 has them.
//! Siblings send each other those two whichever format they store. `docs/formats.md` has the layouts.
//!
//! Released versions must stay readable: a change takes a new number, and a fixture in
//! `tests/fixtures`.

use crate::cache::{
    Digest, Identity, Kind, Layers, SegmentMeta, Signals, Signature, SplicePoint, SplicePointId,
    Timeline, TitleKey,
};
use crate::wire::Micros;

const VERSION: u16 = 1;
const SEGMENT_MAGIC: &[u8; 8] = b"MILLPSEG";
pub(super) const TITLE_MAGIC: &[u8; 8] = b"MILLPTTL";
/// This stands for a duration, pin, reach or period that is not there.
const ABSENT: i64 = -1;
/// No box counts this many uses of its titles, and counting on from here cannot overflow.
const MAX_STAMP: u64 = 1 << 62;

/// The number of bytes before a segment's records.
pub const SEGMENT_HEADER_LEN: usize = 189;

/// Why a file is not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it is not a millpond cache file")]
    Foreign,
    #[error("it has format version {0}, which this millpond does not read")]
    Version(u16),
    #[error("it is cut short")]
    Short,
    #[error("its checksum is wrong")]
    Checksum,
    #[error("it is not the file that its name promises")]
    Misplaced,
}

/// Names a segment on the disk, and among siblings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileName {
    pub generation: u64,
    pub serial: u64,
}

/// The start of a segment's file in format 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader {
    pub name: FileName,
    pub meta: SegmentMeta,
    pub len: usize,
    pub body_crc: u32,
}

impl SegmentHeader {
    pub fn describing(name: FileName, meta: SegmentMeta, body: &[u8]) -> Self {
        Self { name, meta, len: body.len(), body_crc: crc32fast::hash(body) }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::new(SEGMENT_MAGIC, VERSION);
        out.track_and_kind(&self.meta);
        out.put(self.name.generation.to_le_bytes());
        out.put(self.name.serial.to_le_bytes());
        out.rest_of_meta(&self.meta);
        out.put((self.len as u32).to_le_bytes());
        out.put(self.body_crc.to_le_bytes());
        out.finish()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let header = &bytes[..bytes.len().min(SEGMENT_HEADER_LEN)];
        let mut file = Reader::new(SEGMENT_MAGIC, VERSION, header)?;
        let track_and_kind = file.take()?;
        let name = FileName { generation: file.u64()?, serial: file.u64()? };
        let meta = file.rest_of_meta(track_and_kind)?;
        Ok(Self { name, meta, len: file.u32()? as usize, body_crc: file.u32()? })
    }
}

/// All that is stored of a title besides its segments. No credential or session id is in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TitleFile {
    pub generation: u64,
    pub identity: Identity,
    /// The Unix time at which the origin last delivered these bytes.
    pub checked: Micros,
    /// A stamp that is larger for a title that was used more recently.
    pub last_used: u64,
    /// The operator has pinned the segments that start before this.
    pub pinned_until: Option<Micros>,
    pub notes: Vec<u8>,
}

impl TitleFile {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::new(TITLE_MAGIC, VERSION);
        self.encode_fields(&mut out);
        out.finish()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        Self::decode_fields(Reader::new(TITLE_MAGIC, VERSION, bytes)?)
    }

    /// These come last in a file, because the name takes up the rest of it.
    pub(super) fn encode_fields(&self, out: &mut Writer) {
        out.put(self.generation.to_le_bytes());
        out.put(self.identity.key.0);
        out.put(self.identity.fingerprint.to_le_bytes());
        out.time(self.identity.duration);
        out.time(Some(self.checked));
        out.put(self.last_used.to_le_bytes());
        out.time(self.pinned_until);
        out.put([self.identity.recorded.into()]);
        out.put((self.notes.len() as u32).to_le_bytes());
        out.put(&self.notes);
        out.put(&self.identity.name);
    }

    pub(super) fn decode_fields(mut file: Reader<'_>) -> Result<Self, FormatError> {
        let generation = file.u64()?;
        let key = TitleKey(file.take()?);
        let fingerprint = file.u64()?;
        let duration = file.optional_time()?;
        let checked = file.time()?;
        let last_used = file.u64()?;
        let pinned_until = file.optional_time()?;
        let mut times = [duration, Some(checked), pinned_until].into_iter().flatten();
        if last_used > MAX_STAMP || times.any(|time| !is_in_range(time)) {
            return Err(FormatError::Foreign);
        }
        let [recorded] = file.take()?;
        let notes_len = file.u32()? as usize;
        let (notes, name) = file.0.split_at_checked(notes_len).ok_or(FormatError::Short)?;
        let name = String::from_utf8_lossy(name).into_owned();
        let identity = Identity { key, name, fingerprint, duration, recorded: recorded != 0 };
        Ok(Self { generation, identity, checked, last_used, pinned_until, notes: notes.into() })
    }
}

/// Says whether a few such times can be added up without overflow.
pub(super) fn is_in_range(time: Micros) -> bool {
    (-Micros::FOREVER..=Micros::FOREVER).contains(&time)
}

/// Builds a file: its magic and version, the fields, and a CRC-32 of all that.
pub(super) struct Writer(pub Vec<u8>);

impl Writer {
    pub fn new(magic: &[u8; 8], version: u16) -> Self {
        Self([&magic[..], &version.to_le_bytes()].concat())
    }

    pub fn put(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.extend_from_slice(bytes.as_ref());
    }

    pub fn time(&mut self, time: Option<Micros>) {
        self.put(time.map_or(ABSENT, |time| time.0).to_le_bytes());
    }

    pub fn meta(&mut self, meta: &SegmentMeta) {
        self.track_and_kind(meta);
        self.rest_of_meta(meta);
    }

    fn track_and_kind(&mut self, meta: &SegmentMeta) {
        let kind = match meta.kind {
            Kind::Media { random_access } => u8::from(random_access),
            Kind::End(Signals { goodbye, notice, hang_up }) => {
                2 | u8::from(goodbye) | u8::from(notice) << 2 | u8::from(hang_up) << 3
            }
        };
        self.put([meta.track, kind]);
    }

    fn rest_of_meta(&mut self, meta: &SegmentMeta) {
        self.splice_point(&meta.from);
        self.splice_point(&meta.to);
        self.put(meta.ticks.to_le_bytes());
        self.time(Some(meta.sent));
        self.time(Some(meta.lead_in));
        self.time(Some(meta.gop));
        self.put(meta.digest.units.to_le_bytes());
        self.put(meta.digest.hash.to_le_bytes());
        let (layers, base_len) = match meta.layers {
            Layers::One => (0, 0),
            Layers::H264(len) => (1, len),
            Layers::H265(len) => (2, len),
            Layers::Thinned => (3, 0),
        };
        self.put([layers]);
        self.put(base_len.to_le_bytes());
    }

    fn splice_point(&mut self, splice_point: &SplicePoint) {
        self.put(splice_point.id.0.to_le_bytes());
        self.time(Some(splice_point.position));
        self.put(splice_point.timeline.0.to_le_bytes());
        self.put(splice_point.trailing.to_le_bytes());
        self.put(splice_point.signature.map_or(0, |signature| signature.hash).to_le_bytes());
        self.time(splice_point.signature.map(|signature| signature.reach));
        self.time(splice_point.signature.and_then(|signature| signature.period));
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.put(crc32fast::hash(&self.0).to_le_bytes());
        self.0
    }
}

/// Reads the fields of a file whose magic, version and checksum are right.
pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(magic: &[u8; 8], version: u16, bytes: &'a [u8]) -> Result<Self, FormatError> {
        let (checked, crc) = bytes.split_last_chunk().ok_or(FormatError::Short)?;
        let mut reader = Self(checked);
        if reader.take()? != *magic {
            return Err(FormatError::Foreign);
        }
        match u16::from_le_bytes(reader.take()?) {
            other if other != version => Err(FormatError::Version(other)),
            _ if crc32fast::hash(checked) == u32::from_le_bytes(*crc) => Ok(reader),
            _ => Err(FormatError::Checksum),
        }
    }

    pub fn take<const N: usize>(&mut self) -> Result<[u8; N], FormatError> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(FormatError::Short)?;
        self.0 = rest;
        Ok(*bytes)
    }

    pub fn u32(&mut self) -> Result<u32, FormatError> {
        self.take().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, FormatError> {
        self.take().map(u64::from_le_bytes)
    }

    pub fn time(&mut self) -> Result<Micros, FormatError> {
        self.take().map(i64::from_le_bytes).map(Micros)
    }

    pub fn optional_time(&mut self) -> Result<Option<Micros>, FormatError> {
        Ok(Some(self.time()?).filter(|time| time.0 != ABSENT))
    }

    pub fn meta(&mut self) -> Result<SegmentMeta, FormatError> {
        let track_and_kind = self.take()?;
        self.rest_of_meta(track_and_kind)
    }

    fn rest_of_meta(&mut self, [track, kind]: [u8; 2]) -> Result<SegmentMeta, FormatError> {
        Ok(SegmentMeta {
            track,
            kind: match kind & 2 {
                0 => Kind::Media { random_access: kind & 1 != 0 },
                _ => Kind::End(Signals {
                    goodbye: kind & 1 != 0,
                    notice: kind & 4 != 0,
                    hang_up: kind & 8 != 0,
                }),
            },
            from: self.splice_point()?,
            to: self.splice_point()?,
            ticks: self.u32()?,
            sent: self.time()?,
            lead_in: self.time()?,
            gop: self.time()?,
            digest: Digest { units: self.u32()?, hash: self.u64()? },
            layers: match (self.take()?, self.u32()?) {
                ([0], _) => Layers::One,
                ([1], len) => Layers::H264(len),
                ([2], len) => Layers::H265(len),
                _ => Layers::Thinned,
            },
        })
    }

    fn splice_point(&mut self) -> Result<SplicePoint, FormatError> {
        let id = SplicePointId(self.u64()?);
        let position = self.time()?;
        let timeline = Timeline(self.u64()?);
        let trailing = self.u32()?;
        let hash = self.u64()?;
        let reach = self.optional_time()?;
        let period = self.optional_time()?;
        let signature = reach.map(|reach| Signature { hash, reach, period });
        Ok(SplicePoint { id, position, timeline, trailing, signature })
    }
}
