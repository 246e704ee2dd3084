//! The bytes of the file that keeps what viewers have watched. `docs/cache.md` has the layout.

use super::format::{FormatError, Reader, Writer};
use crate::cache::policy::{Capabilities, History, Popularity};

const MAGIC: &[u8; 8] = b"MILLPPOP";

pub fn encode(popularity: &Popularity) -> Vec<u8> {
    let (mut out, capabilities) = (Writer::new(MAGIC), &popularity.capabilities);
    [capabilities.plays, capabilities.ended]
        .into_iter()
        .for_each(|count| out.put(count.to_le_bytes()));
    let reals =
        [capabilities.last_play, capabilities.interval].into_iter().chain(capabilities.weights);
    reals.for_each(|real| out.put(real.to_le_bytes()));
    capabilities.seen.into_iter().for_each(|share| out.put(share.to_le_bytes()));
    out.put((popularity.titles().len() as u32).to_le_bytes());
    for (&key, title) in popularity.titles() {
        [key, title.last_used, title.counted_at, title.first_seen]
            .into_iter()
            .for_each(|it| out.put(it.to_le_bytes()));
        out.put(title.plays.to_le_bytes());
        title
            .recent
            .into_iter()
            .chain(title.scores.map(f32::abs))
            .for_each(|count| out.put(count.to_le_bytes()));
        out.put([title.ended]);
        out.put(title.seen);
    }
    out.finish()
}

pub fn decode(bytes: &[u8]) -> Result<Popularity, FormatError> {
    let (mut file, mut popularity) = (Reader::new(MAGIC, bytes)?, Popularity::default());
    let Capabilities { plays, ended, last_play, interval, weights, seen } =
        &mut popularity.capabilities;
    (*plays, *ended) = (file.u64()? & (u64::MAX >> 1), file.u64()? & (u64::MAX >> 1));
    for real in [last_play, &mut *interval].into_iter().chain(weights) {
        *real = sane(f64::from_le_bytes(file.take()?))?;
    }
    *interval = interval.max(0.001);
    for share in seen {
        *share = sane(f32::from_le_bytes(file.take()?).into())? as f32;
    }
    for _ in 0..file.u32()? {
        let (key, last_used, counted_at, first_seen, plays) =
            (file.u64()?, file.u64()?, file.u64()?, file.u64()?, file.u32()?);
        let mut title = History { last_used, counted_at, first_seen, plays, ..History::default() };
        for count in title.recent.iter_mut().chain(&mut title.scores) {
            *count = sane(f32::from_le_bytes(file.take()?).into())? as f32;
        }
        title.scores = title.scores.map(|shortfall| -shortfall);
        ([title.ended], title.seen) = (file.take()?, file.take()?);
        popularity.insert(key, title);
    }
    Ok(popularity)
}

fn sane(real: f64) -> Result<f64, FormatError> {
    Some(real).filter(|real| (0.0..1e15).contains(real)).ok_or(FormatError::Foreign)
}
