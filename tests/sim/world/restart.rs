//! What a restart in place does to the engine and to a session.

use millpond::cache::Files;
use millpond::clock::Instant;
use millpond::engine::Engine;
use millpond::snapshot;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Micros;

/// Says when the next restart is due. The interval fits no rhythm of the media or of the box.
pub struct Restarts(Instant);

impl Restarts {
    const EVERY: Micros = Micros::millis(337);

    pub fn from(start: Instant) -> Self {
        Self(start)
    }

    /// Restarts the engine if it is time to, and then returns true.
    pub fn poll(&mut self, engine: &mut Engine, now: Instant) -> bool {
        if now < self.0 {
            return false;
        }
        self.0 = now + Self::EVERY;
        let mut bytes = Vec::new();
        snapshot::write(&mut bytes, &(&*engine, engine.cache.ram_contents())).unwrap();
        let (restarted, ram) = snapshot::read(&bytes).unwrap();
        *engine = restarted;
        engine.cache.restore_ram(ram).unwrap();
        engine.resume(now, engine.cache.limits(), Files::Kept);
        true
    }
}

pub fn through_snapshot<T: Serialize + DeserializeOwned>(value: &T) -> T {
    let mut bytes = Vec::new();
    snapshot::write(&mut bytes, value).unwrap();
    snapshot::read(&bytes).unwrap()
}
