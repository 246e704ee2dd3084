//! Sending datagrams from more than one core.
//!
//! Most of a hit's cost is the kernel's work in `sendmsg`. While the engine's thread has time to
//! spare it does that itself, straight from the cache. As it gets busy, it leaves more and more
//! viewers to other threads, which costs a copy.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use prometheus::IntCounter;
use tokio::sync::Notify;

use crate::link::Parts;
use crate::net::udp::Sender;
use crate::wire::ip::Flow;

const MAX_THREADS: usize = 7;
/// What may wait for the threads: for one viewer, and for all.
const MAX_VIEWER_BYTES: usize = 256 << 10;
const MAX_BYTES: usize = 4 << 20;
/// Viewers are left to the threads in this many steps,
const STEPS: u8 = 8;
/// to keep the engine's thread about this busy.
const BUSY: std::ops::Range<f64> = 0.4..0.7;
const MEASURE_EVERY: Duration = Duration::from_millis(250);
/// The threads are woken once for this many viewers, or when the engine's has nothing else to do.
const BUNDLE: usize = 32;
/// For a socket whose buffer is full.
const RETRY: Duration = Duration::from_millis(2);

type Shared = Arc<Mutex<Flows>>;

/// The threads, and how many viewers are theirs.
pub(super) struct Office {
    threads: OnceCell<Vec<mpsc::Sender<Vec<Shared>>>>,
    steps: Cell<u8>,
    bundle: RefCell<Vec<Shared>>,
    has_bundle: Notify,
    turn: Cell<usize>,
    totals: Arc<Totals>,
}

struct Totals {
    waiting: AtomicUsize,
    gso_fallbacks: IntCounter,
}

/// One viewer's sockets. Its datagrams leave in order, whichever thread sends them.
pub(super) struct Outbox {
    office: Rc<Office>,
    flows: Shared,
    step: u8,
}

struct Flows {
    senders: Vec<(Flow, Sender)>,
    /// Unless it is empty, one thread has been told of it.
    waiting: VecDeque<Parcel>,
    totals: Arc<Totals>,
}

/// Datagrams end to end.
struct Parcel {
    flow: Flow,
    bytes: Vec<u8>,
    lens: VecDeque<usize>,
}

impl Office {
    pub fn new(gso_fallbacks: IntCounter) -> Self {
        Self {
            threads: OnceCell::new(),
            steps: Cell::new(0),
            bundle: RefCell::default(),
            has_bundle: Notify::new(),
            turn: Cell::new(0),
            totals: Arc::new(Totals { waiting: AtomicUsize::new(0), gso_fallbacks }),
        }
    }

    /// Must run on the engine's thread.
    pub async fn run(self: Rc<Self>) {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (mut ticks, mut last) =
            (tokio::time::interval(MEASURE_EVERY), (Instant::now(), busy_time()));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        ticks.reset();
        loop {
            tokio::select! {
                () = self.has_bundle.notified() => self.hand_over(),
                _ = ticks.tick() => {
                    let (since, before) = std::mem::replace(&mut last, (Instant::now(), busy_time()));
                    self.balance((last.1 - before) / since.elapsed().as_secs_f64(), cores);
                }
            }
        }
    }

    fn balance(&self, busy: f64, cores: usize) {
        let hire = || (1..cores).take(MAX_THREADS).flat_map(|_| start_thread()).collect();
        if busy < BUSY.start {
            self.steps.update(|steps| steps.saturating_sub(1));
        } else if busy > BUSY.end && !self.threads.get_or_init(hire).is_empty() {
            self.steps.update(|steps| STEPS.min(steps + 2));
        }
    }

    fn tell(&self, flows: Shared) {
        self.bundle.borrow_mut().push(flows);
        let count = self.bundle.borrow().len();
        match count {
            BUNDLE => self.hand_over(),
            1 => self.has_bundle.notify_one(),
            _ => {}
        }
    }

    fn hand_over(&self) {
        let bundle = self.bundle.take();
        if let Some(threads) = self.threads.get().filter(|_| !bundle.is_empty()) {
            self.turn.update(|turn| (turn + 1) % threads.len());
            let _ = threads[self.turn.get()].send(bundle);
        }
    }
}

impl Outbox {
    pub fn new(office: Rc<Office>) -> Self {
        let (senders, waiting, totals) = (Vec::new(), VecDeque::new(), office.totals.clone());
        let flows = Arc::new(Mutex::new(Flows { senders, waiting, totals }));
        Self { office, flows, step: fastrand::u8(..STEPS) }
    }

    pub fn with_senders<T>(&self, work: impl FnOnce(&mut Vec<(Flow, Sender)>) -> T) -> T {
        work(&mut lock(&self.flows).senders)
    }

    /// Returns how many were taken. With no sender for the flow they are lost, as on a wire.
    pub fn send(&self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        let (mut flows, office) = (lock(&self.flows), &self.office);
        let has_room = office.totals.waiting.load(Relaxed) < MAX_BYTES;
        let own: usize = flows.waiting.iter().map(|parcel| parcel.bytes.len()).sum();
        if flows.waiting.is_empty() && (self.step >= office.steps.get() || !has_room) {
            return flows.send(flow, datagrams);
        } else if !has_room || own >= MAX_VIEWER_BYTES {
            return 0;
        }
        let mut bytes = Vec::with_capacity(datagrams.iter().map(Parts::size).sum());
        datagrams.iter().flat_map(|it| [it.head, it.body]).for_each(|piece| bytes.extend(piece));
        office.totals.waiting.fetch_add(bytes.len(), Relaxed);
        let lens = datagrams.iter().map(Parts::size).collect();
        flows.waiting.push_back(Parcel { flow, bytes, lens });
        if flows.waiting.len() == 1 {
            drop(flows);
            office.tell(self.flows.clone());
        }
        datagrams.len()
    }
}

impl Flows {
    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        let Some((_, sender)) = self.senders.iter_mut().find(|(other, _)| *other == flow) else {
            return datagrams.len();
        };
        let (had_fallen_back, taken) = (sender.has_fallen_back(), sender.send(datagrams));
        if sender.has_fallen_back() && !had_fallen_back {
            self.totals.gso_fallbacks.inc();
        }
        taken
    }

    /// True if some are still waiting.
    fn send_waiting(&mut self) -> bool {
        while let Some(mut parcel) = self.waiting.pop_front() {
            let mut rest = &parcel.bytes[..];
            let datagrams = parcel.lens.iter().flat_map(|&len| rest.split_off(..len));
            let taken = self.send(parcel.flow, &datagrams.map(Parts::whole).collect::<Vec<_>>());
            let sent = parcel.lens.drain(..taken).sum();
            self.totals.waiting.fetch_sub(sent, Relaxed);
            if !parcel.lens.is_empty() {
                parcel.bytes.drain(..sent);
                self.waiting.push_front(parcel);
                return true;
            }
        }
        false
    }
}

impl Drop for Flows {
    fn drop(&mut self) {
        let unsent = self.waiting.iter().map(|parcel| parcel.bytes.len()).sum();
        self.totals.waiting.fetch_sub(unsent, Relaxed);
    }
}

fn start_thread() -> io::Result<mpsc::Sender<Vec<Shared>>> {
    let (sender, bundles) = mpsc::channel::<Vec<Shared>>();
    let work = move || {
        let mut blocked = Vec::new();
        loop {
            let patience = if blocked.is_empty() { Duration::MAX } else { RETRY };
            match bundles.recv_timeout(patience) {
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
                bundle => blocked.extend(bundle.unwrap_or_default()),
            }
            // Nobody waits for what a viewer who has left could not take.
            blocked.retain(|flows| lock(flows).send_waiting() && Arc::strong_count(flows) > 1);
        }
    };
    std::thread::Builder::new().name("send".into()).spawn(work).map(|_| sender)
}

fn lock(flows: &Shared) -> MutexGuard<'_, Flows> {
    flows.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The seconds that this thread has run.
fn busy_time() -> f64 {
    let usage = getrusage(UsageWho::RUSAGE_THREAD);
    usage.map_or(0.0, |it| (it.user_time() + it.system_time()).num_microseconds() as f64 / 1e6)
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_viewers_datagrams_stay_in_order_as_they_move_between_threads() {
        let office = Rc::new(Office::new(IntCounter::new("a", "a").unwrap()));
        let [viewer, own] = [0, 1].map(|_| UdpSocket::bind("127.0.0.1:0").unwrap());
        viewer.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        let flow = Flow { from: own.local_addr().unwrap(), to: viewer.local_addr().unwrap() };
        let outbox = Outbox::new(office.clone());
        outbox.with_senders(|all| all.push((flow, Sender::new(own.into(), flow.to).unwrap())));

        for round in 0..50u8 {
            for (number, busy) in (0..).zip([0.0, 1.0, 0.0]) {
                (0..STEPS).for_each(|_| office.balance(busy, 3));
                assert_eq!(outbox.send(flow, &[Parts { head: &[round], body: &[number] }]), 1);
            }
            // The third is behind the second, although the engine has time again.
            assert_eq!(lock(&outbox.flows).waiting.len(), 2);
            office.hand_over();
            for number in 0..3 {
                let mut datagram = [0; 2];
                viewer.recv(&mut datagram).unwrap();
                assert_eq!(datagram, [round, number]);
            }
        }
        assert!(lock(&outbox.flows).waiting.is_empty());
        assert_eq!(office.totals.waiting.load(Relaxed), 0);
    }
}
