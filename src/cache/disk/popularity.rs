//! The bytes of the file that keeps what viewers have watched. `docs/formats.md` has the layout.

use super::format::{FormatError, Reader, Writer};
use crate::cache::policy::{History, OverallHistory, Popularity};

const MAGIC: &[u8; 8] = b"MILLPPOP";
const VERSION: u16 = 1;

pub fn encode(popularity: &Popularity) -> Vec<u8> {
    let mut out = Writer::new(MAGIC, VERSION);
    let overall = &popularity.overall;
    out.put(overall.plays.to_le_bytes());
    out.put(overall.ended.to_le_bytes());
    out.put(overall.last_play.to_le_bytes());
    out.put(overall.interval.to_le_bytes());
    for weight in overall.weights {
        out.put(weight.to_le_bytes());
    }
    for share in overall.seen {
        out.put(share.to_le_bytes());
    }
    out.put((popularity.titles().len() as u32).to_le_bytes());
    for (key, title) in popularity.titles() {
        out.put(key.to_le_bytes());
        out.put(title.last_used.to_le_bytes());
        out.put(title.counted_at.to_le_bytes());
        out.put(title.first_seen.to_le_bytes());
        out.put(title.plays.to_le_bytes());
        for count in title.recent {
            out.put(count.to_le_bytes());
        }
        // No fit is above zero, and the file leaves the sign out.
        for fit in title.fits {
            out.put(fit.abs().to_le_bytes());
        }
        out.put([title.ended]);
        out.put(title.seen);
    }
    out.finish()
}

pub fn decode(bytes: &[u8]) -> Result<Popularity, FormatError> {
    let mut file = Reader::new(MAGIC, VERSION, bytes)?;
    let mut popularity = Popularity::default();
    popularity.overall = decode_overall(&mut file)?;
    for _ in 0..file.u32()? {
        let key = file.u64()?;
        popularity.insert(key, decode_title(&mut file)?);
    }
    Ok(popularity)
}

fn decode_overall(file: &mut Reader<'_>) -> Result<OverallHistory, FormatError> {
    // The counts lose their top bit, so that counting on from them cannot overflow.
    let mut overall = OverallHistory {
        plays: file.u64()? & (u64::MAX >> 1),
        ended: file.u64()? & (u64::MAX >> 1),
        last_play: read_f64(file)?,
        interval: read_f64(file)?.max(0.001),
        ..OverallHistory::default()
    };
    for weight in &mut overall.weights {
        *weight = read_f64(file)?;
    }
    for share in &mut overall.seen {
        *share = read_f32(file)?;
    }
    Ok(overall)
}

fn decode_title(file: &mut Reader<'_>) -> Result<History, FormatError> {
    let mut title = History {
        last_used: file.u64()?,
        counted_at: file.u64()?,
        first_seen: file.u64()?,
        plays: file.u32()?,
        ..History::default()
    };
    for count in &mut title.recent {
        *count = read_f32(file)?;
    }
    for fit in &mut title.fits {
        *fit = -read_f32(file)?;
    }
    [title.ended] = file.take()?;
    title.seen = file.take()?;
    Ok(title)
}

fn read_f64(file: &mut Reader<'_>) -> Result<f64, FormatError> {
    in_range(f64::from_le_bytes(file.take()?))
}

fn read_f32(file: &mut Reader<'_>) -> Result<f32, FormatError> {
    Ok(in_range(f32::from_le_bytes(file.take()?).into())? as f32)
}

/// Refuses a number that is negative, huge or not a number, since millpond writes none.
fn in_range(number: f64) -> Result<f64, FormatError> {
    if (0.0..1e15).contains(&number) { Ok(number) } else { Err(FormatError::Foreign) }
}
