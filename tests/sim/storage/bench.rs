//! A cache without an engine, on a disk that records every step, so that the power can be cut at any.
//!
//! The disk here promises no more than POSIX does. A change to a file is safe once that file has
//! been synced, and a change to a name once its folder has. Any other may be lost, or torn.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{fs, io};

use millpond::cache::disk::{Done, Folder, FolderWriter, Job, Medium, Step};
use millpond::cache::{
    Cache, Identity, Kind, Need, Reader, Record, SegmentMeta, SplicePoint, Tiers, TitleKey,
};
use millpond::clock::Instant;
use millpond::config::{Layering, Policy};
use millpond::wire::rtp::{Flags, Media};
use tempfile::TempDir;

use crate::world::*;

/// One change, with its paths counted from the cache folder. Files are known by numbers.
#[derive(Clone)]
enum Change {
    /// The name now stands for this file, or for a folder.
    Link(PathBuf, Option<usize>),
    Rename(PathBuf, PathBuf, usize),
    Unlink(PathBuf),
    Write(usize, usize, Vec<u8>),
    Empty(usize),
    SyncFile(usize),
    SyncFolder(PathBuf),
}

impl Change {
    fn is_made_safe_by(&self, later: &Self) -> bool {
        match (self, later) {
            (Self::Write(file, ..) | Self::Empty(file), Self::SyncFile(synced)) => file == synced,
            (
                Self::Link(name, _) | Self::Rename(name, ..) | Self::Unlink(name),
                Self::SyncFolder(synced),
            ) => name.parent() == Some(synced),
            _ => false,
        }
    }
}

/// What a disk has.
#[derive(Clone, Default)]
struct Image {
    names: BTreeMap<PathBuf, Option<usize>>,
    files: BTreeMap<usize, Vec<u8>>,
}

impl Image {
    fn of(root: &Path) -> Self {
        let mut image = Self::default();
        let folders = fs::read_dir(root).unwrap().map(Result::unwrap);
        for folder in folders.filter(|entry| entry.path().is_dir()) {
            image.names.insert(folder.file_name().into(), None);
            for file in fs::read_dir(folder.path()).unwrap().map(Result::unwrap) {
                let name = Path::new(&folder.file_name()).join(file.file_name());
                image.names.insert(name, Some(image.files.len()));
                image.files.insert(image.files.len(), fs::read(file.path()).unwrap());
            }
        }
        image
    }

    fn apply(&mut self, change: &Change) {
        match change {
            Change::Link(name, file) => {
                self.names.insert(name.clone(), *file);
                self.files.extend(file.filter(|it| !self.files.contains_key(it)).zip(Some(vec![])));
            }
            Change::Rename(from, to, file) => {
                self.names.remove(from);
                self.names.insert(to.clone(), Some(*file));
            }
            Change::Unlink(name) => self.names.retain(|other, _| !other.starts_with(name)),
            Change::Write(file, offset, bytes) => {
                let file = self.files.entry(*file).or_default();
                file.resize(file.len().max(offset + bytes.len()), 0);
                file[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Change::Empty(file) => drop(self.files.insert(*file, Vec::new())),
            Change::SyncFile(_) | Change::SyncFolder(_) => {}
        }
    }

    fn to_disk(&self) -> Disk {
        let disk = Disk::in_memory();
        for (name, file) in &self.names {
            let path = disk.path().join(name);
            match file {
                _ if !path.parent().unwrap().exists() => {}
                Some(file) => fs::write(path, self.files.get(file).unwrap_or(&vec![])).unwrap(),
                None => fs::create_dir(path).unwrap(),
            }
        }
        disk
    }
}

/// All that has been done to a cache folder.
pub struct History {
    root: PathBuf,
    at_first: Image,
    now: Image,
    changes: Vec<Change>,
    pub bytes_written: usize,
}

/// What becomes of the changes that are not yet safe when the power goes.
#[derive(Clone, Copy, Debug)]
pub enum Luck {
    AllLost,
    LastTorn,
    /// Each is lost, torn or kept at random.
    Mixed(u64),
}

impl History {
    fn record(&mut self, path: &Path, step: Step<'_>) {
        let name = path.strip_prefix(&self.root).unwrap().to_owned();
        let present = self.now.names.get(&name).copied().flatten();
        let file = present.unwrap_or(self.now.files.len());
        let len = self.now.files.get(&file).map_or(0, Vec::len);
        let mut changes = Vec::new();
        if let Step::Create(bytes) | Step::WriteAt(_, bytes) | Step::Append(bytes) = step {
            self.bytes_written += bytes.len();
            changes.extend(present.is_none().then(|| Change::Link(name.clone(), Some(file))));
        }
        changes.extend(match step {
            Step::CreateFolder => vec![Change::Link(name, None)],
            Step::Create(bytes) => vec![Change::Empty(file), Change::Write(file, 0, bytes.into())],
            Step::WriteAt(offset, bytes) => {
                vec![Change::Write(file, offset as usize, bytes.into())]
            }
            Step::Append(bytes) => vec![Change::Write(file, len, bytes.into())],
            Step::PunchHole { offset, len: hole } => {
                let zeros = vec![0; (hole as usize).min(len.saturating_sub(offset as usize))];
                vec![Change::Write(file, len.min(offset as usize), zeros)]
            }
            Step::RenameTo(to) => {
                vec![Change::Rename(name, to.strip_prefix(&self.root).unwrap().into(), file)]
            }
            Step::RemoveFile | Step::RemoveFolder => vec![Change::Unlink(name)],
            Step::Sync => vec![present.map_or(Change::SyncFolder(name), Change::SyncFile)],
        });
        for change in changes {
            self.now.apply(&change);
            self.changes.push(change);
        }
    }

    /// What a power cut leaves that comes after this many changes.
    fn cut(&self, count: usize, luck: Luck) -> Disk {
        let mut rng = fastrand::Rng::with_seed(if let Luck::Mixed(seed) = luck { seed } else { 0 });
        let mut image = self.at_first.clone();
        let changes = &self.changes[..count];
        for (at, change) in changes.iter().enumerate() {
            let is_safe = changes[at..].iter().any(|later| change.is_made_safe_by(later));
            let (is_lost, is_torn) = match luck {
                _ if is_safe => (false, false),
                Luck::AllLost => (true, false),
                Luck::LastTorn => (false, at + 1 == count),
                Luck::Mixed(_) => (rng.bool(), rng.bool()),
            };
            match change {
                _ if is_lost => {}
                Change::Write(file, offset, bytes) if is_torn => {
                    let kept = bytes[..rng.usize(..=bytes.len()) * 9 / 10].into();
                    image.apply(&Change::Write(*file, *offset, kept));
                }
                _ => image.apply(change),
            }
        }
        image.to_disk()
    }

    pub fn every_cut(&self) -> impl Iterator<Item = (usize, Luck, Disk)> {
        (0..=self.changes.len()).flat_map(move |count| {
            let lucks = [Luck::AllLost, Luck::LastTorn, Luck::Mixed(count as u64)];
            lucks.map(|luck| (count, luck, self.cut(count, luck)))
        })
    }
}

pub struct Recorder {
    history: Rc<RefCell<History>>,
    takes_large_files: bool,
}

impl Medium for Recorder {
    fn apply(&mut self, path: &Path, step: Step<'_>) -> io::Result<()> {
        assert!(self.takes_large_files || !matches!(step, Step::PunchHole { .. }));
        Unsynced.apply(path, step)?;
        self.history.borrow_mut().record(path, step);
        Ok(())
    }

    fn takes_large_files(&mut self, _: &Path) -> bool {
        self.takes_large_files
    }
}

/// A cache whose writes are recorded.
pub struct Bench {
    pub cache: Cache,
    pub now: Instant,
    pub folder: Folder,
    pub writer: FolderWriter<Recorder>,
    pub history: Rc<RefCell<History>>,
    pub dir: TempDir,
}

impl Bench {
    pub fn new(dir: TempDir, disk: u64, takes_large_files: bool) -> Self {
        seed(0);
        let image = Image::of(dir.path());
        let history = Rc::new(RefCell::new(History {
            root: dir.path().into(),
            at_first: image.clone(),
            now: image,
            changes: Vec::new(),
            bytes_written: 0,
        }));
        let folder = Folder::open(dir.path()).unwrap();
        let recorder = Recorder { history: history.clone(), takes_large_files };
        let mut cache = Cache::new(Tiers { ram: 8 << 20, disk });
        cache.set_policy(Policy::Lru, Layering::Oioo, false);
        for generation in folder.list().unwrap() {
            cache.handle_done(Done::Found(folder.load(generation, drop).unwrap().into()));
        }
        let writer = FolderWriter::new(&folder, recorder);
        Self { cache, now: Instant::now(), writer, folder, history, dir }
    }

    pub fn pass_a_second(&mut self) {
        self.cache.check_disk();
        self.do_jobs();
        self.now += std::time::Duration::from_secs(1);
        while self.writer.deadline().is_some_and(|due| due <= self.now) {
            self.writer.commit_next(self.now).1.unwrap();
        }
    }

    pub fn pass(&mut self, seconds: usize) {
        (0..seconds).for_each(|_| self.pass_a_second());
    }

    /// What a start on the disk would list now, all of which is whole.
    pub fn survivors(&self) -> BTreeSet<(String, Micros)> {
        listed(&start_on(&mut Image::of(self.dir.path()).to_disk()))
    }

    pub fn do_jobs(&mut self) {
        while let Some(job) = self.cache.poll_job() {
            let done = match job {
                Job::Read(read) => Some(self.folder.perform(read, |error| panic!("{error}"))),
                Job::Write(write) => {
                    let (done, outcome) = self.writer.perform(self.now, write);
                    outcome.unwrap();
                    done
                }
            };
            if let Some(done) = done {
                self.cache.handle_done(done);
            }
        }
    }

    /// Stores one second of a title, in packets whose bytes say which.
    pub fn add(&mut self, reader: &mut Reader, title: u8, second: u8, packets: usize) {
        let position = Micros::secs(second.into());
        self.cache.move_reader(reader, position, position..=position, Micros::ZERO);
        let last =
            self.cache.title(reader.title()).starting_in(position - secs(1.0), position).last();
        let from = last.map_or(SplicePoint::START, |id| self.cache.segment(id).unwrap().meta.to);
        let meta = SegmentMeta::empty(0, Kind::Media { random_access: true }, from);
        let hold = self.cache.begin(reader.title(), meta, Need::Vital).unwrap();
        for _ in 0..packets {
            let media = Media { flags: Flags::default(), ticks: 0, body: &body(title, second) };
            let record = Record { sent: Micros::ZERO, media };
            let meta = self.cache.append(&hold, record, false, Need::Vital).unwrap();
            meta.to.position = position + secs(1.0);
        }
        self.cache.seal(hold.id());
    }

    pub fn into_folder(self) -> TempDir {
        self.dir
    }

    pub fn steps(&self) -> usize {
        self.history.borrow().changes.len()
    }
}

pub fn identity(title: u8) -> Identity {
    let name = title.to_string();
    let key = TitleKey::new(([192, 0, 2, 1], 554).into(), &name);
    Identity { key, name, fingerprint: 0, duration: Some(secs(10.0)), recorded: true }
}

pub fn body(title: u8, second: u8) -> Vec<u8> {
    [title + 1, second + 1].repeat(700)
}

/// The seconds of each title that a cache lists.
pub fn listed(cache: &Cache) -> BTreeSet<(String, Micros)> {
    let mut all = BTreeSet::new();
    for title in cache.index().titles() {
        for id in title.starting_in(-Micros::FOREVER, Micros::FOREVER) {
            all.insert((
                title.identity.name.clone(),
                cache.segment(id).unwrap().meta.from.position,
            ));
        }
    }
    all
}

/// Starts a cache on a disk, and reads every segment that it lists. None may turn out to be damaged.
pub fn start_on(disk: &mut Disk) -> Cache {
    let mut cache = Cache::new(Tiers { ram: 8 << 20, disk: 1 << 30 });
    disk.load(&mut cache);
    for key in Vec::from_iter(cache.index().titles().map(|title| title.identity.key)) {
        let title = cache.id_of(&key).unwrap();
        cache.request_table(title);
        disk.serve(&mut cache, Instant::now());
        for id in Vec::from_iter(cache.title(title).starting_in(-Micros::FOREVER, Micros::FOREVER))
        {
            let hold = cache.hold(id);
            cache.promote(&hold);
            disk.serve(&mut cache, Instant::now());
            let segment = cache.segment(id).expect("a table lists a segment that is not whole");
            assert!(segment.stored_len() == 0 || segment.bytes().is_some());
        }
    }
    cache
}
