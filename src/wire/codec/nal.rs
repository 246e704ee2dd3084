//! H.264 (RFC 6184) and H.265 (RFC 7798) payloads.

use super::Codec;

/// What a payload means to the cache.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Role {
    /// The payload starts a key frame, or the parameter sets that lead into one.
    pub random_access: bool,
    /// The payload holds parameter sets and nothing else.
    pub filler: bool,
    /// The payload holds a sequence parameter set.
    pub has_sps: bool,
}

impl Role {
    pub const KEY_FRAME: Self = Self { random_access: true, filler: false, has_sps: false };
}

const FRAGMENT_START: u8 = 0x80;

pub(super) fn h264(payload: &[u8]) -> Role {
    const STAP_A: u8 = 24;
    const FU_A: u8 = 28;
    const RECOVERY_POINT: u8 = 6;
    let single = |nal: &[u8]| match (nal.first().map(|header| header & 0x1f), nal.get(1)) {
        (Some(5), _) | (Some(6), Some(&RECOVERY_POINT)) => Role::KEY_FRAME,
        (Some(kind @ (7 | 8)), _) => {
            Role { random_access: kind == 7, filler: true, has_sps: kind == 7 }
        }
        _ => Role::default(),
    };
    match *payload {
        [header, ref rest @ ..] if header & 0x1f == STAP_A => aggregate(rest, single),
        [header, fragment, ..] if header & 0x1f == FU_A => {
            fragment_of(fragment, single(&[fragment]))
        }
        _ => single(payload),
    }
}

pub(super) fn h265(payload: &[u8]) -> Role {
    const AGGREGATE: u8 = 48;
    const FRAGMENT: u8 = 49;
    let kind = |header: u8| (header >> 1) & 0x3f;
    let single = |nal: &[u8]| match nal.first().copied().map(kind) {
        Some(16..=21) => Role::KEY_FRAME,
        Some(kind @ 32..=34) => {
            Role { random_access: kind != 34, filler: true, has_sps: kind == 33 }
        }
        _ => Role::default(),
    };
    match *payload {
        [header, _, ref rest @ ..] if kind(header) == AGGREGATE => aggregate(rest, single),
        [header, _, fragment, ..] if kind(header) == FRAGMENT => {
            fragment_of(fragment, single(&[fragment << 1]))
        }
        _ => single(payload),
    }
}

fn fragment_of(fragment: u8, whole: Role) -> Role {
    let random_access = whole.random_access && fragment & FRAGMENT_START != 0;
    Role { random_access, ..whole }
}

fn aggregate(rest: &[u8], single: impl Fn(&[u8]) -> Role) -> Role {
    units(rest).map(single).fold(Role { filler: true, ..Role::default() }, |all, role| Role {
        random_access: all.random_access || role.random_access,
        filler: all.filler && role.filler,
        has_sps: all.has_sps || role.has_sps,
    })
}

/// Whether other pictures may depend on what a payload is part of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dependency {
    /// Pictures at its own temporal level may depend on it, or it is not known to be dispensable.
    pub is_needed: bool,
    /// The temporal level, which is `None` if the payload holds no slice.
    pub level: Option<u8>,
}

impl Dependency {
    const NEEDED: Self = Self { is_needed: true, level: None };

    pub fn of(codec: Codec, payload: &[u8]) -> Self {
        let (single, rest): (fn(&[u8]) -> Self, _) = match (codec, payload) {
            (Codec::H264, [header, rest @ ..]) if header & 0x1f == 24 => (Self::h264, rest),
            (Codec::H264, [header, kind, ..]) if header & 0x1f == 28 => {
                return Self::h264(&[header & 0xe0 | kind & 0x1f]);
            }
            (Codec::H264, _) => return Self::h264(payload),
            (Codec::H265, [header, _, rest @ ..]) if header >> 1 == 48 => (Self::h265, rest),
            (Codec::H265, [header, level, kind, ..]) if header >> 1 == 49 => {
                return Self::h265(&[(kind & 0x3f) << 1, *level]);
            }
            (Codec::H265, _) => return Self::h265(payload),
            _ => return Self::NEEDED,
        };
        units(rest).map(single).fold(Self::default(), Self::and)
    }

    pub fn and(self, other: Self) -> Self {
        Self { is_needed: self.is_needed || other.is_needed, level: self.level.max(other.level) }
    }

    /// H.264 §7.4.1: `nal_ref_idc` is zero in a picture that none refers to.
    fn h264(unit: &[u8]) -> Self {
        match unit.first().map(|header| (header >> 5, header & 0x1f)) {
            Some((importance, 1..=5)) => Self { is_needed: importance != 0, level: Some(0) },
            // These are supplemental information, delimiters and padding.
            Some((_, 6 | 9 | 12)) => Self::default(),
            _ => Self::NEEDED,
        }
    }

    /// H.265 §7.4.2.2: no picture at its own level refers to one of an even type up to 14.
    fn h265(unit: &[u8]) -> Self {
        match unit.first_chunk().map(|[header, level]| (header >> 1, level & 7)) {
            Some((kind @ ..32, level)) => {
                Self { is_needed: kind > 14 || kind % 2 == 1, level: Some(level) }
            }
            Some((35 | 38..=40, _)) => Self::default(),
            _ => Self::NEEDED,
        }
    }
}

/// Lists the NAL units of an aggregation packet.
fn units(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let [high, low, ref tail @ ..] = *rest else { return None };
        let len = usize::from(u16::from_be_bytes([high, low]));
        let (unit, after) = tail.split_at(tail.len().min(len));
        rest = after;
        Some(unit)
    })
}
