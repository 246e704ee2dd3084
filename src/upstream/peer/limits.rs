//! What all of a box's transfers share.

use std::collections::HashSet;
use std::time::Duration;

use crate::cache::TitleKey;
use crate::clock::Instant;

/// The most segments that may be on their way here. Each is held outside the cache's budget.
const MAX_DOWNLOADS: usize = 4;

#[derive(Debug)]
pub(super) struct Limits {
    /// The titles of which a segment has been chosen and has yet to come. Transfers of one title
    /// take turns, so that each segment comes once.
    turns: HashSet<TitleKey>,
    downloads: usize,
    /// The bytes a second that copies to keep may use between them.
    copy_rate: u64,
    /// Copies to keep order nothing before this.
    copying_resumes: Option<Instant>,
}

impl Limits {
    pub fn new(copy_rate: u64) -> Self {
        Self { turns: HashSet::new(), downloads: 0, copy_rate, copying_resumes: None }
    }

    pub fn is_turn_free(&self, key: &TitleKey) -> bool {
        !self.turns.contains(key)
    }

    pub fn take_turn(&mut self, key: TitleKey) {
        self.turns.insert(key);
    }

    pub fn end_turn(&mut self, key: &TitleKey) {
        self.turns.remove(key);
    }

    pub fn may_download(&self) -> bool {
        self.downloads < MAX_DOWNLOADS
    }

    pub fn start_download(&mut self) {
        self.downloads += 1;
    }

    pub fn end_download(&mut self) {
        self.downloads -= 1;
    }

    pub fn set_copy_rate(&mut self, copy_rate: u64) {
        self.copy_rate = copy_rate;
    }

    /// When copies to keep may order their next segment, which is `now` at the earliest.
    pub fn copying_resumes(&self, now: Instant) -> Instant {
        self.copying_resumes.map_or(now, |resumes| resumes.max(now))
    }

    pub fn count_copied(&mut self, now: Instant, bytes: u64) {
        let pause = Duration::from_secs_f64(bytes as f64 / self.copy_rate.max(1) as f64);
        self.copying_resumes = Some(self.copying_resumes(now) + pause);
    }
}
