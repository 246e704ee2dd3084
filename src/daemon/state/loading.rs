//! Whether the cache of the last run is still being read from disk.

use tokio::sync::watch;

#[derive(Clone, Default)]
pub struct Loading {
    is_finished: watch::Sender<bool>,
}

impl Loading {
    pub fn is_finished(&self) -> bool {
        *self.is_finished.borrow()
    }

    /// Resolves once every title on disk is in the cache.
    pub async fn finished(&self) {
        let _ = self.is_finished.subscribe().wait_for(|&is_finished| is_finished).await;
    }

    pub fn finish(&self) {
        self.is_finished.send_replace(true);
    }
}
