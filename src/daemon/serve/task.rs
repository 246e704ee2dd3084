//! A web origin at work.

use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::task::{JoinHandle, spawn_local};

use crate::upstream::web::{Origin, Output};
use crate::wire::rtsp::Message;

/// A viewer who asks more than this without waiting for answers is hung up on.
const MAX_REQUESTS: usize = 16;
const MAX_OUTPUTS: usize = 2;

/// Dropping it stops the origin, and with that any transfer that is for this viewer alone.
pub(super) struct Task {
    pub requests: Sender<Message>,
    pub outputs: Receiver<Output>,
    handle: JoinHandle<()>,
}

impl Task {
    pub fn start(origin: Origin) -> Self {
        let ((requests, asked), (output, outputs)) =
            (mpsc::channel(MAX_REQUESTS), mpsc::channel(MAX_OUTPUTS));
        Self { requests, outputs, handle: spawn_local(origin.run(asked, output)) }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.handle.abort();
    }
}
