//! The bytes of a segment's file and a title's. `docs/formats.md` has the layout as a table.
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
const TITLE_MAGIC: &[u8; 8] = b"MILLPTTL";
/// This stands for a duration, pin, reach or period that is not there.
const ABSENT: i64 = -1;

/// The number of bytes before a segment's records.
pub const SEGMENT_HEADER_LEN: usize = 189;

/// Why a file is not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it is not a millpond cache file")]
    Foreign,
    #[error("it has format version {0}, and this millpond reads version {VERSION}")]
    Version(u16),
    #[error("it is cut short")]
    Short,
    #[error("its checksum is wrong")]
    Checksum,
    #[error("it is not the file that its name promises")]
    Misplaced,
}

/// Which file holds a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileName {
    pub generation: u64,
    pub serial: u64,
}

/// The start of a segment's file.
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
        let Self { name, meta, .. } = self;
        let kind = match meta.kind {
            Kind::Media { random_access } => u8::from(random_access),
            Kind::End(Signals { goodbye, notice, hang_up }) => {
                2 | u8::from(goodbye) | u8::from(notice) << 2 | u8::from(hang_up) << 3
            }
        };
        let mut out = Writer::new(SEGMENT_MAGIC);
        out.put([meta.track, kind]);
        out.put(name.generation.to_le_bytes());
        out.put(name.serial.to_le_bytes());
        out.splice_point(&meta.from);
        out.splice_point(&meta.to);
        out.put(meta.ticks.to_le_bytes());
        out.time(Some(meta.sent));
        out.time(Some(meta.lead_in));
        out.time(Some(meta.gop));
        out.put(meta.digest.units.to_le_bytes());
        out.put(meta.digest.hash.to_le_bytes());
        let (layers, base_len) = match meta.layers {
            Layers::One => (0, 0),
            Layers::H264(len) => (1, len),
            Layers::H265(len) => (2, len),
            Layers::Thinned => (3, 0),
        };
        out.put([layers]);
        out.put(base_len.to_le_bytes());
        out.put((self.len as u32).to_le_bytes());
        out.put(self.body_crc.to_le_bytes());
        out.finish()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut file = Reader::new(SEGMENT_MAGIC, &bytes[..bytes.len().min(SEGMENT_HEADER_LEN)])?;
        let [track, kind] = file.take()?;
        let name = FileName { generation: file.u64()?, serial: file.u64()? };
        let meta = SegmentMeta {
            track,
            kind: match kind & 2 {
                0 => Kind::Media { random_access: kind & 1 != 0 },
                _ => Kind::End(Signals {
                    goodbye: kind & 1 != 0,
                    notice: kind & 4 != 0,
                    hang_up: kind & 8 != 0,
                }),
            },
            from: file.splice_point()?,
            to: file.splice_point()?,
            ticks: file.u32()?,
            sent: file.time()?,
            lead_in: file.time()?,
            gop: file.time()?,
            digest: Digest { units: file.u32()?, hash: file.u64()? },
            layers: match (file.take()?, file.u32()?) {
                ([0], _) => Layers::One,
                ([1], len) => Layers::H264(len),
                ([2], len) => Layers::H265(len),
                _ => Layers::Thinned,
            },
        };
        Ok(Self { name, meta, len: file.u32()? as usize, body_crc: file.u32()? })
    }
}

/// All that is stored of a title besides its segments. No credential or session id is in it.
///
/// In order, little-endian: magic (8 bytes), version (2), generation (8), key (32), fingerprint
/// (8), duration (8), checked (8), last used (8), pinned until (8), recorded (1), the notes' length
/// (4), the notes, the name, and a CRC-32 of all that (4). Times are in microseconds.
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
        let mut out = Writer::new(TITLE_MAGIC);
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
        out.finish()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut file = Reader::new(TITLE_MAGIC, bytes)?;
        let generation = file.u64()?;
        let key = TitleKey(file.take()?);
        let fingerprint = file.u64()?;
        let duration = file.optional_time()?;
        let checked = file.time()?;
        let last_used = file.u64()?;
        let pinned_until = file.optional_time()?;
        let [recorded] = file.take()?;
        let notes_len = file.u32()? as usize;
        let (notes, name) = file.0.split_at_checked(notes_len).ok_or(FormatError::Short)?;
        let name = String::from_utf8_lossy(name).into_owned();
        let identity = Identity { key, name, fingerprint, duration, recorded: recorded != 0 };
        Ok(Self { generation, identity, checked, last_used, pinned_until, notes: notes.into() })
    }
}

/// Builds a file: its magic and version, the fields, and a CRC-32 of all that.
pub(super) struct Writer(Vec<u8>);

impl Writer {
    pub fn new(magic: &[u8; 8]) -> Self {
        Self([&magic[..], &VERSION.to_le_bytes()].concat())
    }

    pub fn put(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.extend_from_slice(bytes.as_ref());
    }

    fn time(&mut self, time: Option<Micros>) {
        self.put(time.map_or(ABSENT, |time| time.0).to_le_bytes());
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
    pub fn new(magic: &[u8; 8], bytes: &'a [u8]) -> Result<Self, FormatError> {
        let (checked, crc) = bytes.split_last_chunk().ok_or(FormatError::Short)?;
        let mut reader = Self(checked);
        if reader.take()? != *magic {
            return Err(FormatError::Foreign);
        }
        match u16::from_le_bytes(reader.take()?) {
            VERSION if crc32fast::hash(checked) == u32::from_le_bytes(*crc) => Ok(reader),
            VERSION => Err(FormatError::Checksum),
            other => Err(FormatError::Version(other)),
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

    fn time(&mut self) -> Result<Micros, FormatError> {
        self.take().map(i64::from_le_bytes).map(Micros)
    }

    fn optional_time(&mut self) -> Result<Option<Micros>, FormatError> {
        Ok(Some(self.time()?).filter(|time| time.0 != ABSENT))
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
