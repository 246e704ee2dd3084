//! The driver loop, which runs a sans-IO state machine with real sockets and the real clock.
//!
//! Every conversation is a [`Machine`] and its [`Sockets`] in a [`Driver`], on a task of its own.
//! The driver waits for the sockets, the machine's events and its deadline. It applies
//! back-pressure, reconnects to the origin, lists the viewer for the status page, and closes
//! everything in good order when the machine is over or the daemon stops.
//!
//! Intercepted datagrams do not go through the task, because the kernel is waiting for a verdict on
//! each. Their reader calls [`Driver::with`] for each one and [`Driver::poll`] after a burst, which
//! wakes the task only if it has something new to wait for. The [`Metronome`] does the same at
//! deadlines that follow each other closely.
//!
//! A machine that panics is not called again, except to close it. Every other one goes on.

mod machine;
mod metronome;
mod sockets;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::consume_budget;
use tokio::time::{sleep, timeout};

pub(super) use self::machine::{Context, Input, Machine};
use self::metronome::Alarm;
pub(super) use self::metronome::Metronome;
pub(super) use self::sockets::Sockets;
use self::sockets::{Connecting, SavedSockets, Side};
use super::state::{Lifecycle, Registry, SharedEngine, StatusSource, Viewer};
use super::supervisor::{self, Vital};
use super::transport::{Peer, Pipe};
use crate::clock::Instant;
use crate::engine::{Engine, ViewerStatus};
use crate::net::descriptors::{Inherited, Passing};
use crate::{link, net};

const READ_BYTES: usize = 32 << 10;
/// How long the last bytes get to leave, and the origin to read our TEARDOWN.
const CLOSING_TIME: Duration = Duration::from_secs(5);
/// After a restart in place, a connection that takes nothing for this long is really full.
const RESUMING_TIME: Duration = Duration::from_millis(20);
/// How often a machine is reminded of back-pressure while its viewer reads nothing.
const BACK_PRESSURE_INTERVAL: Duration = Duration::from_millis(500);
/// How long the task sleeps when the machine has no deadline.
const MAX_SLEEP: Duration = Duration::from_secs(3_600);

thread_local! {
    /// All drivers read into this one buffer, so that an idle connection holds none.
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_BYTES].into());
}

/// What every driver needs of the daemon.
#[derive(Clone)]
pub(super) struct Host {
    pub engine: SharedEngine,
    pub lifecycle: Lifecycle,
    pub registry: Registry,
    pub metronome: Rc<Metronome>,
}

/// Runs one state machine.
pub(super) struct Driver<M: Machine> {
    host: Host,
    /// The machine is shared only with a snapshot that is being written.
    machine: Rc<RefCell<M>>,
    sockets: RefCell<Sockets<M::Udp>>,
    /// What the task was waiting for when it last went to sleep.
    waiting_for: Cell<Wait>,
    wake: Notify,
    has_panicked: Cell<bool>,
    stage: Cell<Stage>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The connections have just been taken over from a snapshot.
    Resuming,
    Running,
    /// The machine has been closed, and its last bytes are being sent.
    Closing,
}

/// A machine and its connections in a snapshot.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedDriver<M> {
    pub machine: Rc<RefCell<M>>,
    sockets: SavedSockets,
    has_panicked: bool,
    is_closing: bool,
}

/// What the task waits for, apart from room to write.
#[derive(Clone, Copy)]
struct Wait {
    deadline: Instant,
    reads_viewer: bool,
    reads_upstream: bool,
}

impl<M: Machine> Driver<M> {
    pub fn new(host: Host, machine: M, sockets: Sockets<M::Udp>) -> Self {
        Self::in_stage(Stage::Running, host, Rc::new(RefCell::new(machine)), sockets)
    }

    /// Goes on from a snapshot. `sockets` has the machine's UDP flows, and no connection yet.
    pub fn resume(
        host: Host,
        saved: SavedDriver<M>,
        mut sockets: Sockets<M::Udp>,
        inherited: &mut Inherited,
    ) -> Self {
        sockets.resume(saved.sockets, inherited);
        let stage = if saved.is_closing { Stage::Closing } else { Stage::Resuming };
        let driver = Self::in_stage(stage, host, saved.machine, sockets);
        driver.has_panicked.set(saved.has_panicked);
        driver
    }

    fn in_stage(
        stage: Stage,
        host: Host,
        machine: Rc<RefCell<M>>,
        sockets: Sockets<M::Udp>,
    ) -> Self {
        // The task starts with a turn, so nothing needs to wake it before then.
        let wait = Wait { deadline: Instant::now(), reads_viewer: true, reads_upstream: true };
        Self {
            host,
            machine,
            sockets: RefCell::new(sockets),
            waiting_for: Cell::new(wait),
            wake: Notify::new(),
            has_panicked: Cell::new(false),
            stage: Cell::new(stage),
        }
    }

    /// Returns all but the UDP flows, for a snapshot.
    pub fn save(&self, passing: &mut Passing) -> SavedDriver<M> {
        SavedDriver {
            machine: self.machine.clone(),
            sockets: self.sockets.borrow().save(passing),
            has_panicked: self.has_panicked.get(),
            is_closing: self.stage.get() == Stage::Closing,
        }
    }

    /// Runs the machine to its end, and lists it for the status page if it has a `viewer`.
    ///
    /// The future must not be dropped early, or the machine is never closed.
    pub fn run(self: &Rc<Self>, viewer: Option<Viewer>) -> impl Future<Output = ()> + use<M> {
        let driver = self.clone();
        let registration = viewer.map(|viewer| self.host.registry.add(viewer, self.clone()));
        let mut shutdown = self.host.lifecycle.shutdown_signal();
        async move {
            if driver.stage.get() != Stage::Closing {
                driver.run_and_close_machine(shutdown.wait()).await;
            }
            let _ = timeout(CLOSING_TIME, driver.close_connections()).await;
            drop((registration, shutdown));
        }
    }

    async fn run_and_close_machine(self: &Rc<Self>, shutdown: impl Future<Output = ()>) {
        let mut running = pin!(self.run_until_over());
        let contained =
            poll_fn(|task| self.contain(|| running.as_mut().poll(task)).unwrap_or(Poll::Ready(())));
        tokio::select! {
            () = contained => {}
            () = shutdown => {}
        }
        // A machine that cannot be closed would hold its part of the engine for good.
        let closing = Vital("closing a session");
        self.lend(Instant::now(), |machine, cx| machine.close(cx));
        closing.finish();
        self.stage.set(Stage::Closing);
    }

    /// Lends out the machine to a caller outside the task, who then calls [`Self::poll`] or
    /// [`Self::wake`] so that what it has caused is carried out. Returns `None` if the machine has
    /// panicked, now or earlier.
    pub fn with<T>(
        &self,
        now: Instant,
        work: impl FnOnce(&mut M, &mut Context<'_, M>) -> T,
    ) -> Option<T> {
        self.contain(|| {
            supervisor::panic_if_asked("datagram");
            self.lend(now, work)
        })
    }

    /// Lends out the machine alone, to a caller that has the engine already. Returns `None` if that
    /// caller is this machine, or if it has panicked.
    pub fn with_machine<T>(&self, work: impl FnOnce(&mut M) -> T) -> Option<T> {
        let mut machine = self.machine.try_borrow_mut().ok()?;
        self.contain(|| work(&mut machine))
    }

    /// Lends out the machine's UDP flows, to be looked at.
    pub fn with_udp<T>(&self, look: impl FnOnce(&M::Udp) -> T) -> T {
        look(&self.sockets.borrow().udp)
    }

    /// Polls the machine from outside the task, and wakes the task only if it has to act.
    pub fn poll(&self) {
        self.contain(|| {
            let deadline = self.poll_in_place(Instant::now());
            if deadline.is_none_or(|deadline| deadline < self.waiting_for.get().deadline) {
                self.wake();
            }
        });
    }

    /// Has the task take a turn soon. It is safe to call while the engine is borrowed.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    /// Does `work`, unless the machine has panicked. If it does so now, the task ends it.
    fn contain<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        if self.has_panicked.get() {
            return None;
        }
        let outcome = catch_unwind(AssertUnwindSafe(work)).ok();
        if outcome.is_none() {
            log::error!("ending the session that has panicked; the others go on");
            self.has_panicked.set(true);
            self.wake();
        }
        outcome
    }

    fn lend<T>(&self, now: Instant, work: impl FnOnce(&mut M, &mut Context<'_, M>) -> T) -> T {
        let machine = &mut *self.machine.borrow_mut();
        let link = &mut *self.sockets.borrow_mut();
        self.host.engine.with(|engine| work(machine, &mut link::Context { engine, link, now }))
    }

    /// Polls the machine outside its task. Returns its next deadline, or `None` if the task has
    /// something to do or to wait for besides that.
    fn poll_in_place(&self, now: Instant) -> Option<Instant> {
        self.poll_and_flush(now);
        let sockets = self.sockets.borrow();
        let before = self.waiting_for.get();
        let wait = self.next_wait(now);
        let needs_task = (wait.reads_viewer && !before.reads_viewer)
            || (wait.reads_upstream && !before.reads_upstream)
            || sockets.viewer.is_blocked()
            || sockets.origin.is_blocked()
            || sockets.origin.needs_connection()
            || sockets.unreported_close().is_some()
            || self.machine.borrow().is_over(&sockets, now);
        (!needs_task).then_some(wait.deadline)
    }

    /// Leaves a deadline to the metronome and returns true, unless the task must keep it itself.
    fn set_alarm(self: &Rc<Self>, now: Instant, deadline: Instant) -> bool {
        let is_suitable = !M::HAS_EVENTS && deadline <= now + metronome::HORIZON;
        if is_suitable {
            self.host.metronome.set(deadline, Rc::<Self>::downgrade(self));
        }
        is_suitable
    }

    async fn run_until_over(self: &Rc<Self>) {
        if self.stage.replace(Stage::Running) == Stage::Resuming {
            let writable = self.sockets.borrow().viewer.writable();
            let _ = timeout(RESUMING_TIME, writable).await;
        }
        let mut timer = pin!(sleep(Duration::ZERO));
        let mut connecting: Option<Connecting> = None;
        loop {
            let now = Instant::now();
            self.take_turn(now);
            if self.machine.borrow().is_over(&self.sockets.borrow(), now) {
                return;
            }

            let wait = self.next_wait(now);
            self.waiting_for.set(wait);
            let has_alarm = self.set_alarm(now, wait.deadline);
            if !has_alarm {
                timer.as_mut().reset(wait.deadline.into());
            }
            if connecting.is_none() && self.sockets.borrow().origin.needs_connection() {
                connecting = Some(self.sockets.borrow().connect_to_origin());
            }
            let viewer_ready = self.sockets.borrow().viewer.ready(wait.reads_viewer);
            let origin_ready = self.sockets.borrow().origin.ready(wait.reads_upstream);
            // The branches that carry a value come first. Each of the others only starts a turn, in
            // which all of them are seen to, so none can starve.
            tokio::select! {
                biased;
                stream = connection(&mut connecting) => {
                    connecting = None;
                    self.finish_connecting(stream);
                }
                event = self.next_event(), if wait.reads_upstream => {
                    self.handle(Instant::now(), Input::Event(event));
                }
                () = &mut timer, if !has_alarm => {}
                () = viewer_ready => {}
                () = origin_ready => {}
                () = self.wake.notified() => {}
            }
            // A socket that is always ready must not keep the other viewers waiting.
            consume_budget().await;
        }
    }

    /// Does all that can be done without waiting.
    fn take_turn(&self, now: Instant) {
        supervisor::panic_if_asked("session");
        BUFFER.with_borrow_mut(|buffer| {
            self.read_origin(now, buffer);
            self.report_closes(now);
            self.read_viewer(now, buffer);
            self.report_closes(now);
        });
        self.poll_and_flush(now);
        // A reset may show in a write rather than in a read.
        while self.report_closes(now) {
            self.poll_and_flush(now);
        }
    }

    fn read_origin(&self, now: Instant, buffer: &mut [u8]) {
        if !self.reads_upstream() {
            return self.handle(now, Input::BackPressure);
        }
        let bytes = self.sockets.borrow_mut().origin.read(buffer);
        if let Some(bytes) = bytes {
            self.handle(now, Input::Origin(bytes));
        }
    }

    fn read_viewer(&self, now: Instant, buffer: &mut [u8]) {
        if !self.reads_viewer() {
            return;
        }
        let bytes = self.sockets.borrow_mut().viewer.read(buffer);
        if let Some(bytes) = bytes {
            self.handle(now, Input::Viewer(bytes));
        }
    }

    /// Tells the machine of each connection that has closed. Returns true if there was one.
    fn report_closes(&self, now: Instant) -> bool {
        let mut has_reported = false;
        loop {
            let Some(side) = self.sockets.borrow().unreported_close() else { return has_reported };
            self.sockets.borrow_mut().mark_reported(side);
            match side {
                Side::Viewer => self.handle(now, Input::ViewerClosed),
                Side::Origin => self.handle(now, Input::OriginClosed),
            }
            has_reported = true;
        }
    }

    fn handle(&self, now: Instant, input: Input<'_, M::Event>) {
        self.lend(now, |machine, cx| machine.handle(cx, input));
    }

    fn poll_and_flush(&self, now: Instant) {
        // This flush puts a reply ahead of the media that it announces.
        self.sockets.borrow_mut().viewer.flush();
        self.lend(now, |machine, cx| machine.poll(cx));
        let mut sockets = self.sockets.borrow_mut();
        sockets.viewer.flush();
        sockets.origin.flush();
    }

    /// A viewer who does not read holds its upstream back, unless that is filling the cache.
    fn reads_upstream(&self) -> bool {
        let viewer = &self.sockets.borrow().viewer;
        if !viewer.is_full() {
            return true;
        }
        !viewer.is_overfull() && self.machine.borrow().is_fed_from_cache(&self.host.engine.borrow())
    }

    /// A viewer is not read while its origin is behind, or while it leaves our own answers unread.
    fn reads_viewer(&self) -> bool {
        let sockets = self.sockets.borrow();
        let machine = self.machine.borrow();
        machine.is_listening()
            && !sockets.origin.is_full()
            && (!sockets.viewer.is_full() || machine.is_transparent())
    }

    fn next_wait(&self, now: Instant) -> Wait {
        let sockets = self.sockets.borrow();
        let mut deadline =
            now + if sockets.viewer.is_full() { BACK_PRESSURE_INTERVAL } else { MAX_SLEEP };
        if let Some(own) = self.machine.borrow().deadline(&self.host.engine.borrow(), &sockets) {
            deadline = deadline.min(own);
        }
        Wait { deadline, reads_viewer: self.reads_viewer(), reads_upstream: self.reads_upstream() }
    }

    fn next_event(&self) -> impl Future<Output = M::Event> {
        poll_fn(|task| {
            self.machine.borrow_mut().poll_event(&mut self.sockets.borrow_mut().udp, task)
        })
    }

    fn finish_connecting(&self, stream: Option<TcpStream>) {
        let origin = &mut self.sockets.borrow_mut().origin;
        match stream {
            Some(stream) => origin.connect(stream),
            None => origin.peer = Peer::Gone,
        }
    }

    /// Sends what is queued, and waits for the peers to close too.
    async fn close_connections(&self) {
        while !self.try_close_connections() {
            let viewer_ready = self.sockets.borrow().viewer.ready(true);
            let origin_ready = self.sockets.borrow().origin.ready(true);
            tokio::select! {
                () = viewer_ready => {}
                () = origin_ready => {}
            }
            consume_budget().await;
        }
    }

    /// Returns true once there is nothing left to wait for.
    fn try_close_connections(&self) -> bool {
        let Sockets { viewer, origin, .. } = &mut *self.sockets.borrow_mut();
        let was_reset = viewer.peer == Peer::Gone || origin.peer == Peer::Gone;
        let mut pipes = [viewer, origin];
        for pipe in &mut pipes {
            pipe.flush();
            // Closing with unread input would reset the connection, and lose our last bytes.
            BUFFER.with_borrow_mut(|buffer| {
                pipe.read(buffer);
            });
        }
        let is_drained = pipes.iter().all(|pipe| pipe.is_drained());
        if is_drained && was_reset && self.machine.borrow().is_transparent() {
            // With no box in between, one side's reset would have reached the other.
            for stream in pipes.iter().filter_map(|pipe| pipe.stream()) {
                net::sockets::abort(stream);
            }
            return true;
        }
        for pipe in &mut pipes {
            pipe.finish();
            pipe.flush();
        }
        let is_closed = |pipe: &Pipe| pipe.peer != Peer::Open || pipe.stream().is_none();
        pipes.iter().all(|pipe| pipe.is_drained() && is_closed(pipe))
    }
}

impl<M: Machine> Alarm for Driver<M> {
    fn ring(self: Rc<Self>, deadline: Instant) {
        let wait = self.waiting_for.get();
        if self.stage.get() != Stage::Running || wait.deadline != deadline {
            return;
        }
        self.contain(|| {
            supervisor::panic_if_asked("session");
            let now = Instant::now();
            match self.poll_in_place(now) {
                Some(next) if self.set_alarm(now, next) => {
                    self.waiting_for.set(Wait { deadline: next, ..wait });
                }
                _ => self.wake(),
            }
        });
    }
}

impl<M: Machine> StatusSource for Driver<M> {
    fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        self.contain(|| self.machine.borrow().status(engine))?
    }
}

/// Resolves when the attempt to connect has ended, and never if there is none.
async fn connection(connecting: &mut Option<Connecting>) -> Option<TcpStream> {
    match connecting {
        Some(connecting) => connecting.await,
        None => pending().await,
    }
}
