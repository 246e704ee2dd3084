//! A real cache folder, served on the caller's thread and by the simulated clock.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use millpond::cache::Cache;
use millpond::cache::disk::{
    Address, Done, FileSystem, Folder, FolderWriter, Job, Medium, Read, Step, Write, table,
};
use millpond::clock::Instant;
use tempfile::TempDir;

use super::Micros;

pub struct Disk {
    dir: TempDir,
    folder: Folder,
    writer: FolderWriter<Fickle>,
    fails_sync: Arc<AtomicBool>,
    /// After this many more jobs it stops answering.
    pub jobs_left: usize,
    /// How long each read takes, one after the other.
    pub read_time: Micros,
    reads: VecDeque<(Instant, Read)>,
    /// How long the read of a table takes, beside the other reads.
    pub table_time: Option<Micros>,
    table_reads: VecDeque<(Instant, Read)>,
    pub blocks_read: usize,
    pub tables_read: usize,
}

/// The file system without the waits for the real disk, which only a power cut would need.
pub struct Unsynced;

impl Medium for Unsynced {
    fn apply(&mut self, path: &Path, step: Step<'_>) -> io::Result<()> {
        match step {
            Step::Sync => fs::metadata(path).map(drop),
            _ => FileSystem.apply(path, step),
        }
    }

    fn takes_large_files(&mut self, _: &Path) -> bool {
        true
    }
}

/// The same, but it can be told to lose a media file's bytes at its next sync, as Linux may.
struct Fickle(Arc<AtomicBool>);

impl Medium for Fickle {
    fn apply(&mut self, path: &Path, step: Step<'_>) -> io::Result<()> {
        let is_media = path.file_name().unwrap().to_string_lossy().starts_with("media");
        if is_media && matches!(step, Step::Sync) && self.0.swap(false, SeqCst) {
            fs::write(path, vec![0; fs::metadata(path)?.len() as usize])?;
            return Err(io::Error::other("a write has failed"));
        }
        Unsynced.apply(path, step)
    }

    fn takes_large_files(&mut self, _: &Path) -> bool {
        true
    }
}

/// A segment as a table in format 2 lists it.
pub struct StoredSegment {
    pub entry: table::Entry,
    generation: u64,
    folder: PathBuf,
}

impl Disk {
    pub fn empty() -> Self {
        Self::within(TempDir::new().unwrap())
    }

    /// For a test that makes thousands of small ones.
    pub fn in_memory() -> Self {
        Self::within(TempDir::new_in("/dev/shm").unwrap())
    }

    fn within(dir: TempDir) -> Self {
        let folder = Folder::open(dir.path()).unwrap();
        let fails_sync = Arc::<AtomicBool>::default();
        Self {
            writer: FolderWriter::new(&folder, Fickle(fails_sync.clone())),
            fails_sync,
            folder,
            dir,
            jobs_left: usize::MAX,
            read_time: Micros::ZERO,
            reads: VecDeque::new(),
            table_time: None,
            table_reads: VecDeque::new(),
            blocks_read: 0,
            tables_read: 0,
        }
    }

    /// A disk with a copy of the titles in `tests/fixtures/<name>`.
    pub fn from_fixture(name: &str) -> Self {
        let disk = Self::empty();
        copy_fixture(name, disk.path());
        disk
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// Starts a cache on the disk. What the last one had not committed is lost.
    pub fn load(&mut self, cache: &mut Cache) {
        self.writer = FolderWriter::new(&self.folder, Fickle(self.fails_sync.clone()));
        self.table_reads.clear();
        self.reads.clear();
        for done in self.folder.load_lists() {
            cache.handle_done(done.unwrap());
        }
        for generation in self.folder.list().unwrap() {
            if let Some(found) = self.folder.load(generation, drop) {
                cache.handle_done(Done::Found(found.into()));
            }
        }
    }

    pub fn fail_next_sync(&mut self) {
        self.fails_sync.store(true, SeqCst);
    }

    pub fn commit(&mut self) {
        self.writer.perform(Instant::now(), Write::Commit).1.unwrap();
    }

    /// The segments that have been committed, each title's in the order of their writing.
    pub fn segments(&self) -> Vec<StoredSegment> {
        let mut generations = self.folder.list().unwrap();
        generations.sort_unstable();
        let mut segments = Vec::new();
        for generation in generations {
            let folder = self.path().join(format!("title-{generation:016x}"));
            let bytes = fs::read(folder.join("table")).unwrap_or_default();
            for entry in table::replay(generation, &bytes).entries {
                segments.push(StoredSegment { entry, generation, folder: folder.clone() });
            }
        }
        segments
    }

    pub fn serve(&mut self, cache: &mut Cache, now: Instant) {
        while self.jobs_left > 0 {
            let is_due = |(due, _): &mut (Instant, Read)| *due <= now;
            let read = self.table_reads.pop_front_if(is_due);
            let done = if let Some((_, read)) = read.or_else(|| self.reads.pop_front_if(is_due)) {
                self.blocks_read += usize::from(matches!(read, Read::Block { .. }));
                self.tables_read += usize::from(matches!(read, Read::Table(_)));
                Some(self.folder.perform(read, drop))
            } else if self.writer.deadline().is_some_and(|due| due <= now) {
                self.writer.commit_next(now).0
            } else {
                match cache.poll_job() {
                    Some(Job::Write(write)) => self.writer.perform(now, write).0,
                    Some(Job::Read(read @ Read::Table(_))) if let Some(time) = self.table_time => {
                        self.table_reads.push_back((now + time, read));
                        continue;
                    }
                    Some(Job::Read(read)) => {
                        let start = self.reads.back().map_or(now, |&(due, _)| due);
                        self.reads.push_back((start + self.read_time, read));
                        continue;
                    }
                    None => return,
                }
            };
            self.jobs_left -= 1;
            if let Some(done) = done {
                cache.handle_done(done);
            }
        }
    }
}

impl StoredSegment {
    pub fn len(&self) -> usize {
        self.entry.place.stored_len()
    }

    pub fn title_file(&self) -> PathBuf {
        self.folder.join("title")
    }

    /// The file that has its records, and where they start there.
    pub fn location(&self) -> (PathBuf, u64) {
        let Address::Packed(address) = self.entry.place.address else {
            panic!("it is in format 1")
        };
        (self.folder.join(format!("media-{:016x}", address >> 30)), address % (1 << 30))
    }

    /// Turns its records into zeros from this byte on.
    pub fn erase_from(&self, at: usize) {
        let (path, offset) = self.location();
        if let Ok(file) = File::options().write(true).open(path) {
            file.write_all_at(&vec![0; self.len() - at], offset + at as u64).unwrap();
        }
    }

    /// Cuts its file short at this byte of its records.
    pub fn truncate(&self, at: usize) {
        let (path, offset) = self.location();
        if let Ok(file) = File::options().write(true).open(path) {
            file.set_len(file.metadata().unwrap().len().min(offset + at as u64)).unwrap();
        }
    }

    pub fn flip_bit(&self, at: usize) {
        let (path, offset) = self.location();
        let file = File::options().read(true).write(true).open(path).unwrap();
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset + at as u64).unwrap();
        file.write_all_at(&[byte[0] ^ 1], offset + at as u64).unwrap();
    }

    /// Changes one byte of its entry in the table.
    pub fn spoil_entry(&self, at: usize, byte: u8) {
        let path = self.folder.join("table");
        let mut bytes = fs::read(&path).unwrap();
        let entry = table::encode_added(self.generation, &self.entry);
        let start = bytes.windows(entry.len()).position(|window| window == entry).unwrap();
        bytes[start + at] = byte;
        fs::write(path, bytes).unwrap();
    }
}

pub fn copy_fixture(name: &str, into: &Path) {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    for title in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        let copy = into.join(title.file_name());
        fs::create_dir(&copy).unwrap();
        for file in fs::read_dir(title.path()).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), copy.join(file.file_name())).unwrap();
        }
    }
}
