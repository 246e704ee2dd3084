//! Whether the daemon is starting, running, draining or stopping.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

/// How long connections get to tear down their sessions at their origins.
const GRACE_PERIOD: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Starting,
    Running,
    /// The viewers who are there play on, and no new ones are taken.
    Draining,
    Stopping,
}

#[derive(Clone, Default)]
pub struct Lifecycle(watch::Sender<Phase>);

/// Tells a task when to stop. The daemon then waits a moment for it to be dropped.
pub struct ShutdownSignal(watch::Receiver<Phase>);

impl Lifecycle {
    /// Whether new viewers are being intercepted.
    pub fn is_running(&self) -> bool {
        *self.0.borrow() == Phase::Running
    }

    pub fn is_draining(&self) -> bool {
        *self.0.borrow() == Phase::Draining
    }

    /// Changes nothing while the daemon is starting or stopping.
    pub fn set_draining(&self, is_draining: bool) {
        if is_draining && self.is_running() {
            log::info!("draining: new viewers go straight to their origins");
            self.0.send_replace(Phase::Draining);
        } else if !is_draining && self.is_draining() {
            log::info!("taking new viewers again");
            self.start();
        }
    }

    pub fn is_stopping(&self) -> bool {
        *self.0.borrow() == Phase::Stopping
    }

    pub fn shutdown_signal(&self) -> ShutdownSignal {
        ShutdownSignal(self.0.subscribe())
    }

    pub fn start(&self) {
        self.0.send_replace(Phase::Running);
    }

    /// Goes on as the program before a restart in place was.
    pub fn resume(&self, is_draining: bool) {
        self.0.send_replace(if is_draining { Phase::Draining } else { Phase::Running });
    }

    /// Stops the interception of new viewers, and gives every connection a moment to end.
    pub async fn stop(&self) {
        self.0.send_replace(Phase::Stopping);
        if timeout(GRACE_PERIOD, self.0.closed()).await.is_err() {
            log::debug!("not waiting for {} connections to close", self.0.receiver_count());
        }
    }
}

impl ShutdownSignal {
    /// Resolves once the daemon is stopping.
    pub async fn wait(&mut self) {
        let _ = self.0.wait_for(|&phase| phase == Phase::Stopping).await;
    }
}
