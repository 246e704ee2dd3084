//! How far a restart in place has got, and why the last one failed.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tokio::sync::Notify;

#[derive(Clone, Default)]
pub struct Restarts(Rc<Shared>);

#[derive(Default)]
struct Shared {
    stage: Cell<Stage>,
    wanted: Notify,
    failure: RefCell<Option<String>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Idle,
    /// A restart has been asked for, and the new program is being tried out.
    Rehearsing,
    /// The new program will do, and work that cannot be carried over is being wound down.
    Settling,
    /// This is the new program, and its firewall rules are yet to be installed.
    Finishing,
}

impl Restarts {
    /// Asks for a restart, unless one is being prepared.
    pub fn request(&self) {
        if let Stage::Idle | Stage::Finishing = self.0.stage.get() {
            self.0.stage.set(Stage::Rehearsing);
            self.0.wanted.notify_one();
        }
    }

    /// Resolves once a restart has been asked for. Only one task may wait for this.
    pub async fn requested(&self) {
        self.0.wanted.notified().await;
    }

    pub fn settle(&self) {
        self.0.stage.set(Stage::Settling);
    }

    pub fn take_over(&self) {
        self.0.stage.set(Stage::Finishing);
    }

    /// Ends a takeover, with what has gone wrong in it, if anything has.
    pub fn finish(&self, failure: Option<String>) {
        if self.0.stage.get() == Stage::Finishing {
            self.0.stage.set(Stage::Idle);
        }
        self.0.failure.replace(failure);
    }

    pub fn fail(&self, reason: String) {
        self.0.stage.set(Stage::Idle);
        self.0.failure.replace(Some(reason));
    }

    pub fn is_under_way(&self) -> bool {
        self.0.stage.get() != Stage::Idle
    }

    pub fn is_settling(&self) -> bool {
        self.0.stage.get() == Stage::Settling
    }

    /// Says why the last restart has failed, if it has.
    pub fn failure(&self) -> Option<String> {
        self.0.failure.borrow().clone()
    }
}
