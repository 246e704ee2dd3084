//! The origin's media. Every payload is unique, so it tells which packet of which version it is.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};

use strum::VariantArray;
use xxhash_rust::xxh3::xxh3_64;

use super::calendar::{GAP, GAP_AT};
use super::scenario::{DURATION, Format, OriginTrait, Scenario};
use crate::world::{Micros, Recipe, Title};

/// The versions have the same shape, and differ in every payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, VariantArray)]
pub enum Version {
    Plain,
    French,
    FastForward,
}

#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub version: Version,
    pub track: usize,
    pub index: usize,
}

pub struct Content {
    versions: Vec<Title>,
    /// By the hash of the payload.
    places: HashMap<u64, Place>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Shape {
    format: Format,
    lacks_parameter_sets: bool,
    timestamps_leap: bool,
    seconds: u32,
}

impl Content {
    /// Scenarios share their content, since it takes longer to make than they take to run.
    pub fn of(scenario: &Scenario) -> Arc<Self> {
        static MADE: LazyLock<Mutex<HashMap<Shape, Arc<Content>>>> = LazyLock::new(Mutex::default);
        let seconds = match scenario.has(OriginTrait::Live) {
            true => ((scenario.end() + DURATION).as_secs_f64() as u32).next_multiple_of(32),
            false => DURATION.as_secs_f64() as u32,
        };
        let shape = Shape {
            format: scenario.format,
            lacks_parameter_sets: scenario.has(OriginTrait::ParameterSetsOnce),
            timestamps_leap: scenario.has_dated(OriginTrait::TimestampsLeap),
            seconds,
        };
        MADE.lock().unwrap().entry(shape).or_insert_with(|| Arc::new(Self::new(shape))).clone()
    }

    fn new(Shape { format, lacks_parameter_sets, timestamps_leap, seconds }: Shape) -> Self {
        let mut content = Self { versions: Vec::new(), places: HashMap::default() };
        for &version in Version::VARIANTS {
            let recipe = Recipe { seed: version as u32, ..Recipe::seconds(seconds) };
            let mut title = match format {
                Format::Film if lacks_parameter_sets => recipe.film().without_fmtp(),
                Format::Film => recipe.film(),
                Format::Opaque => recipe.opaque(),
                Format::TransportStream => in_rtp_packets(recipe.transport_stream()),
            };
            for (track, source) in title.tracks.iter_mut().enumerate() {
                for (index, unit) in source.units.iter_mut().enumerate() {
                    if timestamps_leap && unit.due >= GAP_AT {
                        unit.ticks += source.hertz * GAP.as_secs_f64() as u32;
                    }
                    content.places.insert(xxh3_64(&unit.payload), Place { version, track, index });
                }
            }
            content.versions.push(title);
        }
        content
    }

    /// The plain version, which stands for all of them in matters of timing.
    pub fn title(&self) -> &Title {
        &self.versions[0]
    }

    pub fn payload(&self, place: Place) -> &[u8] {
        &self.versions[place.version as usize].tracks[place.track].units[place.index].payload
    }

    pub fn find(&self, payload: &[u8]) -> Option<Place> {
        self.places.get(&xxh3_64(payload)).copied()
    }

    /// When in the title a packet is due.
    pub fn due(&self, track: usize, index: usize) -> Micros {
        self.title().tracks[track].units[index].due
    }
}

/// Makes one unit of every five transport packets, which leaves each key frame at the start of one.
fn in_rtp_packets(mut title: Title) -> Title {
    let mut packets = Vec::new();
    for group in title.tracks[0].units.chunks(5) {
        let mut packet = group[0].clone();
        packet.payload = group.iter().flat_map(|unit| unit.payload.clone()).collect();
        packets.push(packet);
    }
    title.tracks[0].units = packets;
    title
}
