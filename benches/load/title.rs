//! A title as some server has sent it.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use millpond::wire::Micros;
use millpond::wire::rtp::{Media, Packet};
use millpond::wire::sdp::Sdp;

use crate::Result;
use crate::client::Client;

pub struct Title {
    pub sdp: &'static [u8],
    pub tracks: Vec<Vec<Timed>>,
}

/// A packet and the time at which it is due. That time and its ticks count from the first packet.
pub struct Timed {
    pub due: Micros,
    pub media: Media<'static>,
}

/// Plays a title and saves it. The file has the description and then each packet, behind a track,
/// a time and a length.
pub fn record(url: &str, file: &Path, seconds: f64) -> Result<()> {
    let mut client = Client::play(url, true, None)?;
    let mut bytes = Vec::new();
    let mut put = |track: usize, time: Duration, body: &[u8]| {
        for number in [track as u32, time.as_micros() as u32, body.len() as u32] {
            bytes.extend(number.to_le_bytes());
        }
        bytes.extend(body);
    };
    put(0, Duration::ZERO, &client.sdp);
    let began = Instant::now();
    let mut first = None;
    while began.elapsed().as_secs_f64() < seconds {
        client.receive(|track, _, packet| {
            put(track, first.get_or_insert_with(Instant::now).elapsed(), packet)
        })?;
        std::thread::sleep(Duration::from_micros(200));
    }
    client.leave();
    Ok(fs::write(file, bytes)?)
}

impl Title {
    pub fn load(file: &Path) -> Result<Self> {
        let mut rest: &'static [u8] = fs::read(file)?.leak();
        let mut next = || {
            let head = rest.split_off(..12)?.as_chunks::<4>().0;
            let [track, time, len] = [0, 1, 2].map(|at| u32::from_le_bytes(head[at]));
            Some((track as usize, Micros(time.into()), rest.split_off(..len as usize)?))
        };
        let (.., sdp) = next().ok_or("the recording is empty")?;
        let mut tracks: Vec<Vec<_>> = Sdp::parse(sdp).tracks.iter().map(|_| Vec::new()).collect();
        let mut firsts = vec![None; tracks.len()];
        while let Some((track, due, bytes)) = next() {
            let Packet { media, .. } = Packet::parse(bytes).ok_or("the recording is damaged")?;
            let ticks = media.ticks.wrapping_sub(*firsts[track].get_or_insert(media.ticks));
            tracks[track].push(Timed { due, media: Media { ticks, ..media } });
        }
        Ok(Self { sdp, tracks })
    }
}
