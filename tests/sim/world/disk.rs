//! A real cache folder, served at once and on the caller's thread.

use std::fs;
use std::path::{Path, PathBuf};

use millpond::cache::Cache;
use millpond::cache::disk::{Done, Folder};
use tempfile::TempDir;

pub struct Disk {
    dir: TempDir,
    folder: Folder,
    /// After this many more jobs it stops answering.
    pub jobs_left: usize,
}

impl Disk {
    pub fn empty() -> Self {
        let dir = TempDir::new().unwrap();
        Self { folder: Folder::open(dir.path()).unwrap(), dir, jobs_left: usize::MAX }
    }

    /// A disk with a copy of the titles in `tests/fixtures/<name>`.
    pub fn from_fixture(name: &str) -> Self {
        let disk = Self::empty();
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
        for title in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
            let copy = disk.path().join(title.file_name());
            fs::create_dir(&copy).unwrap();
            for file in fs::read_dir(title.path()).unwrap().map(Result::unwrap) {
                fs::copy(file.path(), copy.join(file.file_name())).unwrap();
            }
        }
        disk
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    pub fn load(&self, cache: &mut Cache) {
        for done in self.folder.load_lists() {
            cache.handle_done(done.unwrap());
        }
        for generation in self.folder.list().unwrap() {
            if let Some(found) = self.folder.load(generation, drop) {
                cache.handle_done(Done::Found(found));
            }
        }
    }

    pub fn segment_files(&self) -> Vec<PathBuf> {
        let list = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        let files = list(self.path().to_owned()).filter(|path| path.is_dir()).flat_map(list);
        files.filter(|file| file.extension().is_some_and(|extension| extension == "seg")).collect()
    }

    pub fn serve(&mut self, cache: &mut Cache) {
        while self.jobs_left > 0
            && let Some(job) = cache.poll_job()
        {
            self.jobs_left -= 1;
            if let Some(done) = self.folder.perform(job).0 {
                cache.handle_done(done);
            }
        }
    }
}
