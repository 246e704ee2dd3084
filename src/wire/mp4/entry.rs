//! Sample descriptions: which codec a track has, and what its decoder must be told.

use super::Error;
use super::boxes::Fields;
use crate::wire::ClockRate;
use crate::wire::payload::{Format, Nals};

const VISUAL_FIELDS_LEN: usize = 78;
/// A decoder's parameters are limited because they go into the SDP, which a player must accept.
const MAX_CONFIG_LEN: usize = 4 << 10;

/// Reads a track's format from its `stsd` box.
pub(super) fn format(descriptions: Fields<'_>) -> Result<Format, Error> {
    let mut entries = descriptions.skip(8)?.children();
    let entry = entries.next().ok_or(descriptions.damaged())?;
    if entries.any(|other| other.rest != entry.rest) {
        return Err(Error::Unsupported("its format changes on the way"));
    }
    match &entry.name {
        b"avc1" | b"avc3" => h264(config(entry.skip(VISUAL_FIELDS_LEN)?.child(b"avcC")?)?),
        b"hvc1" | b"hev1" => h265(config(entry.skip(VISUAL_FIELDS_LEN)?.child(b"hvcC")?)?),
        b"mp4a" => {
            let (channels, boxes) = sound(entry)?;
            // QuickTime wraps it once more.
            let stream = boxes.child(b"esds").or_else(|_| boxes.child(b"wave")?.child(b"esds"))?;
            mpeg_4_sound(config(stream)?, channels)
        }
        b".mp3" | b"ms\0U" => Ok(Format::MpegAudio),
        b"Opus" => match sound(entry)?.1.child(b"dOps")?.rest {
            [_, channels @ (1 | 2), _, _, _, _, _, _, _, _, 0, ..] => {
                Ok(Format::Opus { stereo: *channels == 2 })
            }
            _ => Err(Error::Unsupported("RTP has no form for Opus in more than two channels")),
        },
        _ => Err(Error::Codec(entry.name)),
    }
}

fn config(fields: Fields<'_>) -> Result<Fields<'_>, Error> {
    // x265 puts a few kilobytes of its settings there, which are left out below.
    if fields.rest.len() <= 16 * MAX_CONFIG_LEN { Ok(fields) } else { Err(fields.damaged()) }
}

/// Reads an `avcC` box (ISO/IEC 14496-15 §5.3.3).
fn h264(config: Fields<'_>) -> Result<Format, Error> {
    let mut fields = config.skip(4)?;
    let length_size = fields.u8()?;
    let mut sets = Vec::new();
    for mask in [0x1f, 0xff] {
        let count = fields.u8()? & mask;
        sets.extend(units(&mut fields, count.into())?);
    }
    nals(config, length_size, sets).map(Format::H264)
}

/// Reads an `hvcC` box (ISO/IEC 14496-15 §8.3.3).
fn h265(config: Fields<'_>) -> Result<Format, Error> {
    let mut fields = config.skip(21)?;
    let length_size = fields.u8()?;
    let mut sets = Vec::new();
    for _ in 0..fields.u8()? {
        let kind = fields.u8()? & 0x3f;
        let count = fields.u16()?;
        let units = units(&mut fields, count)?;
        if (32..=34).contains(&kind) {
            sets.extend(units);
        }
    }
    nals(config, length_size, sets).map(Format::H265)
}

fn units(fields: &mut Fields<'_>, count: u16) -> Result<Vec<Vec<u8>>, Error> {
    let mut units = Vec::new();
    for _ in 0..count {
        let len = fields.u16()?;
        units.push(fields.bytes(len.into())?.into());
    }
    Ok(units)
}

fn nals(config: Fields<'_>, length_size: u8, parameter_sets: Vec<Vec<u8>>) -> Result<Nals, Error> {
    if parameter_sets.iter().map(|set| set.len() + 1).sum::<usize>() > MAX_CONFIG_LEN {
        return Err(config.damaged());
    }
    Ok(Nals { length_size: usize::from(length_size & 3) + 1, parameter_sets })
}

/// Returns the number of channels, and the boxes that follow the fields. QuickTime has three
/// versions of those fields.
fn sound(entry: Fields<'_>) -> Result<(u8, Fields<'_>), Error> {
    let channels = entry.skip(16)?.u16()? as u8;
    let fields_len = match entry.skip(8)?.u16()? {
        0 => 28,
        1 => 44,
        _ => 64,
    };
    Ok((channels, entry.skip(fields_len)?))
}

/// Reads an `esds` box (ISO/IEC 14496-1 §7.2.6).
fn mpeg_4_sound(stream: Fields<'_>, channels: u8) -> Result<Format, Error> {
    let mut fields = descriptor(stream.skip(4)?, 3)?.skip(2)?;
    let flags = fields.u8()?;
    fields = fields.skip(if flags & 0x80 != 0 { 2 } else { 0 })?;
    let url_len = if flags & 0x40 != 0 { fields.u8()? } else { 0 };
    fields = fields.skip(usize::from(url_len) + if flags & 0x20 != 0 { 2 } else { 0 })?;
    let mut decoder = descriptor(fields, 4)?;
    match decoder.u8()? {
        0x40 | 0x66..=0x68 => aac(descriptor(decoder.skip(12)?, 5)?, channels),
        0x69 | 0x6b => Ok(Format::MpegAudio),
        _ => Err(Error::Unsupported("its sound is neither AAC nor MP3")),
    }
}

fn descriptor(mut fields: Fields<'_>, tag: u8) -> Result<Fields<'_>, Error> {
    if fields.u8()? != tag {
        return Err(fields.damaged());
    }
    let mut len = 0;
    for _ in 0..4 {
        let byte = fields.u8()?;
        len = len << 7 | usize::from(byte & 0x7f);
        if byte < 0x80 {
            break;
        }
    }
    // Some muxers state too great a length.
    Ok(Fields::new(fields.name, &fields.rest[..len.min(fields.rest.len())]))
}

/// Reads an AudioSpecificConfig (ISO/IEC 14496-3 §1.6.2.1).
fn aac(config: Fields<'_>, stated_channels: u8) -> Result<Format, Error> {
    const RATES: [u32; 13] = [
        96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025,
        8_000, 7_350,
    ];
    let mut bits =
        (0..8).fold(0, |bits, at| bits << 8 | u64::from(*config.rest.get(at).unwrap_or(&0)));
    let mut take = |count: u32| {
        bits = bits.rotate_left(count);
        (bits & ((1 << count) - 1)) as u32
    };
    if take(5) == 31 {
        take(6);
    }
    let hertz = RATES.get(take(4) as usize).copied().unwrap_or_else(|| take(24));
    let channels = match take(4) as u8 {
        channels @ 1..=6 => channels,
        7 => 8,
        _ => stated_channels,
    };
    if !(2..=MAX_CONFIG_LEN).contains(&config.rest.len()) {
        return Err(config.damaged());
    }
    let clock = ClockRate::new(hertz).ok_or(config.damaged())?;
    Ok(Format::Aac { config: config.rest.into(), clock, channels })
}
