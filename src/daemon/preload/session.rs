//! An attempt that runs on a task of its own.

use std::rc::Rc;

use tokio::task::{JoinHandle, spawn_local};
use tokio::time::timeout_at;

use super::attempt::{Attempt, LEAVING_TIME};
use super::environment::Environment;
use crate::clock::Instant;
use crate::daemon::driver::Driver;

pub struct Session {
    pub driver: Rc<Driver<Attempt>>,
    task: JoinHandle<()>,
}

impl Session {
    pub fn spawn(env: &Environment, attempt: Driver<Attempt>) -> Self {
        let driver = Rc::new(attempt);
        let running = driver.run(None);
        let counted = env.sessions.clone();
        let task = spawn_local(async move {
            running.await;
            drop(counted);
        });
        Self { driver, task }
    }

    /// Asks for no more at once. The future waits a little for the session to end, whose task goes
    /// on by itself if viewers still depend on it.
    pub fn end(self) -> impl Future<Output = ()> {
        let now = Instant::now();
        self.driver.with(now, |attempt, cx| attempt.finish(cx));
        self.driver.wake();
        async move {
            let _ = timeout_at((now + LEAVING_TIME).into(), self.task).await;
        }
    }
}
