//! Opens the engine with its RAM, its disk and its trace, afresh or as a snapshot has them.

use std::cell::RefCell;
use std::ffi::OsString;
use std::rc::Rc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::UnboundedReceiver;

use super::disk::{DiskEvent, DiskThreads, TraceWriter};
use super::error::Error;
use super::state::{Loading, SharedEngine};
use super::{reload, supervisor, upkeep};
use crate::cache::disk::Folder;
use crate::cache::{Arena, Cache, Files, RamContents, Tiers};
use crate::clock::Instant;
use crate::config::{self, Config};
use crate::engine::{Calendar, Engine};
use crate::metrics::{Metrics, SavedMetrics};
use crate::net::descriptors::{Inherited, Passed, Passing};
use crate::net::machine;

/// The tables of the titles that are in use may take one part in this many of the machine's RAM.
const MEMORY_TO_INDEX: u64 = 4;

/// All that the engine needs, open but not yet in use.
pub(super) struct Opened {
    engine: Rc<RefCell<Engine>>,
    /// What has become of the cache's files, if it comes from a snapshot.
    files: Option<Files>,
    disk: Option<DiskThreads>,
    disk_events: UnboundedReceiver<DiskEvent>,
    trace: Option<TraceWriter>,
    storage: Storage,
}

/// Where a running engine keeps its segments.
pub(super) struct Storage {
    arena: Option<Arena>,
    folder: Option<OsString>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedStorage {
    engine: Rc<RefCell<Engine>>,
    ram: RamContents,
    arena: Option<Passed>,
    folder: Option<OsString>,
    metrics: SavedMetrics,
}

impl Opened {
    /// Changes nothing that the program which made the snapshot would miss if it came back.
    pub fn new(
        config: &Config,
        saved: Option<SavedStorage>,
        inherited: &Inherited,
    ) -> Result<Self, Error> {
        let arena = match saved.as_ref().and_then(|saved| saved.arena) {
            Some(passed) => Some(Arena::borrow(inherited.copy(passed)?)?),
            None => new_arena(),
        };
        let engine =
            saved.as_ref().map_or_else(|| new_engine(config), |saved| saved.engine.clone());
        let metrics = engine.borrow().metrics.clone();
        if let Some(arena) = &arena {
            engine.borrow_mut().cache.use_arena(arena.clone());
        }
        let is_same_folder = saved.as_ref().map(|saved| saved.is_in(&config.cache));
        if let Some(saved) = saved {
            engine.borrow_mut().cache.restore_ram(saved.ram)?;
            metrics.restore(saved.metrics);
        }
        let trace = open_trace(&config.cache)?;
        let is_loaded = is_same_folder == Some(true);
        let (disk, disk_events) = DiskThreads::start(&config.cache, &metrics, is_loaded)?;
        let files = is_same_folder
            .map(|is_same| if is_same && disk.is_some() { Files::Kept } else { Files::LeftBehind });
        let folder = disk.is_some().then(|| config.cache.dir.clone().into());
        Ok(Self { engine, files, disk, disk_events, trace, storage: Storage { arena, folder } })
    }

    /// Puts the engine to work. `loading` finishes once it knows of every title on the disk.
    pub fn start(self, config: &Config, loading: &Loading) -> (SharedEngine, Storage) {
        let Self { engine, files, disk, disk_events, trace, storage } = self;
        let disk_limit = if disk.is_some() { config.cache.disk.0 } else { 0 };
        let limits = Tiers { ram: config.cache.ram.0, disk: disk_limit };
        if let Some(arena) = &storage.arena {
            arena.take_over();
        }
        let engine = SharedEngine::new(engine, disk, trace);
        engine.with(|engine| {
            reload::configure(engine, config);
            if let Some(memory) = machine::total_memory() {
                engine.cache.limit_index(memory.0 / MEMORY_TO_INDEX);
            }
            match files {
                Some(files) => engine.resume(Instant::now(), limits, files),
                None => engine.cache.resume(limits, Files::LeftBehind),
            }
            // A new folder may be a copy of the old one, with the very files that would be written.
            engine.cache.pause_writes(files == Some(Files::LeftBehind));
        });
        supervisor::spawn_task("upkeep", upkeep::run(engine.clone(), loading.clone(), disk_events));
        (engine, storage)
    }
}

impl Storage {
    pub fn save(&self, engine: &SharedEngine, passing: &mut Passing) -> SavedStorage {
        SavedStorage {
            engine: engine.for_snapshot(),
            ram: engine.borrow().cache.ram_contents(),
            arena: self.arena.as_ref().map(|arena| passing.add(arena)),
            folder: self.folder.clone(),
            metrics: engine.metrics().save(),
        }
    }
}

impl SavedStorage {
    /// Checks, while the daemon still has its files, that it could open those in `config`.
    pub fn rehearse(&self, config: &config::Cache) -> Result<(), Error> {
        // A cache that has been running from RAM alone loses nothing by a folder that it cannot use.
        if self.folder.is_some() && config.disk.0 > 0 && !self.is_in(config) {
            Folder::open(&config.dir)?;
        }
        open_trace(config).map(drop)
    }

    fn is_in(&self, config: &config::Cache) -> bool {
        let Some(folder) = &self.folder else { return false };
        let is_same = config.dir == *folder
            || (config.dir.canonicalize().ok())
                .is_some_and(|new| std::fs::canonicalize(folder).is_ok_and(|old| old == new));
        is_same && config.disk.0 > 0
    }
}

fn new_engine(config: &Config) -> Rc<RefCell<Engine>> {
    let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().into();
    let calendar = Calendar { instant: Instant::now(), unix };
    let cache = Cache::new(Tiers::default());
    let engine = Engine::new(cache, Metrics::default(), calendar, reload::engine_settings(config));
    Rc::new(RefCell::new(engine))
}

fn new_arena() -> Option<Arena> {
    let warn =
        |error: &_| log::warn!("a restart in place will have to copy the cache's RAM: {error}");
    Arena::new().inspect_err(warn).ok()
}

fn open_trace(config: &config::Cache) -> Result<Option<TraceWriter>, Error> {
    let Some(path) = &config.trace else { return Ok(None) };
    TraceWriter::start(path.clone()).map(Some).map_err(|error| Error::Trace(path.clone(), error))
}
