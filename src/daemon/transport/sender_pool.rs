//! The sender pool sends datagrams from more than one core.
//!
//! Most of a hit's cost is the kernel's work in `sendmsg`. While the engine's thread has time to
//! spare it does that itself, straight from the cache. As it gets busy, it leaves more and more
//! viewers to other threads, which costs a copy.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use prometheus::IntCounter;
use tokio::sync::Notify;

use crate::clock::Instant;
use crate::daemon::supervisor;
use crate::link::Parts;
use crate::net::udp::Sender;
use crate::wire::ip::Flow;

const MAX_THREADS: usize = 7;
/// The most that may wait for the threads on behalf of one viewer.
const MAX_VIEWER_BYTES: usize = 256 << 10;
/// The most that may wait for the threads in all.
const MAX_BYTES: usize = 4 << 20;
/// Viewers fall at random into this many groups, and are left to the threads a group at a time.
const GROUPS: u8 = 8;
/// Groups are moved so as to keep the engine's thread busy for about this share of the time.
const TARGET_LOAD: Range<f64> = 0.4..0.7;
const MEASURE_EVERY: Duration = Duration::from_millis(250);
/// A thread is woken once for this many viewers, or when the engine's has nothing else to do.
const VIEWERS_PER_WAKE_UP: usize = 32;
/// How soon a socket whose buffer is full is tried again.
const RETRY_AFTER: Duration = Duration::from_millis(2);
/// How long a restart in place waits for the threads.
const FINISHING_TIME: Duration = Duration::from_millis(150);

type SharedFlows = Arc<Mutex<Flows>>;

/// The sender threads, and how many of the viewers are left to them.
pub struct SenderPool {
    /// The threads are started when the engine's thread first gets busy.
    threads: OnceCell<Vec<mpsc::Sender<Vec<SharedFlows>>>>,
    next_thread: Cell<usize>,
    /// Viewers in the groups below this number are left to the threads.
    offloaded_groups: Cell<u8>,
    /// These viewers have datagrams waiting, and no thread has been told yet.
    pending: RefCell<Vec<SharedFlows>>,
    has_pending: Notify,
    totals: Arc<Totals>,
}

struct Totals {
    waiting_bytes: AtomicUsize,
    gso_fallbacks: IntCounter,
}

/// One viewer's sockets. Its datagrams leave in order, whichever thread sends them.
pub struct Outbox {
    pool: Rc<SenderPool>,
    flows: SharedFlows,
    group: u8,
}

/// The part of an [`Outbox`] that the threads share.
struct Flows {
    senders: Vec<(Flow, Sender)>,
    /// Whenever this is not empty, exactly one thread is responsible for emptying it.
    waiting: VecDeque<Batch>,
    totals: Arc<Totals>,
}

/// Datagrams of one flow, copied end to end.
struct Batch {
    flow: Flow,
    bytes: Vec<u8>,
    lengths: VecDeque<usize>,
}

impl SenderPool {
    pub fn new(gso_fallbacks: IntCounter) -> Self {
        Self {
            threads: OnceCell::new(),
            next_thread: Cell::new(0),
            offloaded_groups: Cell::new(0),
            pending: RefCell::default(),
            has_pending: Notify::new(),
            totals: Arc::new(Totals { waiting_bytes: AtomicUsize::new(0), gso_fallbacks }),
        }
    }

    /// Hands out work and balances the load. It must run on the engine's thread, which it measures.
    pub async fn run(self: Rc<Self>) {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut ticks = tokio::time::interval(MEASURE_EVERY);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        ticks.reset();
        let mut measured_at = Instant::now();
        let mut cpu_before = cpu_seconds();
        loop {
            tokio::select! {
                () = self.has_pending.notified() => self.dispatch(),
                _ = ticks.tick() => {
                    let cpu = cpu_seconds();
                    let load = (cpu - cpu_before) / measured_at.elapsed().as_secs_f64();
                    measured_at = Instant::now();
                    cpu_before = cpu;
                    self.balance(load, cores);
                }
            }
        }
    }

    /// Blocks until the threads have sent all that they have been given, or a full socket has kept
    /// them from that for too long.
    pub fn finish(&self) {
        self.dispatch();
        let began = Instant::now();
        while self.totals.waiting_bytes.load(Relaxed) > 0 && began.elapsed() < FINISHING_TIME {
            std::thread::sleep(RETRY_AFTER / 4);
        }
    }

    fn balance(&self, load: f64, cores: usize) {
        let before = self.offloaded_groups.get();
        let mut groups = before;
        if load < TARGET_LOAD.start {
            groups = before.saturating_sub(1);
        } else if load > TARGET_LOAD.end
            && !self.threads.get_or_init(|| start_threads(cores)).is_empty()
        {
            groups = GROUPS.min(before + 2);
        }
        if groups != before {
            log::debug!(
                "the engine's thread is {:.0}% busy, so sender threads take {groups} in {GROUPS} viewers",
                100.0 * load
            );
            self.offloaded_groups.set(groups);
        }
    }

    fn schedule(&self, flows: SharedFlows) {
        self.pending.borrow_mut().push(flows);
        let count = self.pending.borrow().len();
        match count {
            VIEWERS_PER_WAKE_UP => self.dispatch(),
            1 => self.has_pending.notify_one(),
            _ => {}
        }
    }

    /// Gives the pending viewers to the next thread in turn.
    fn dispatch(&self) {
        let pending = self.pending.take();
        if !pending.is_empty()
            && let Some(threads) = self.threads.get()
        {
            self.next_thread.update(|index| (index + 1) % threads.len());
            let _ = threads[self.next_thread.get()].send(pending);
        }
    }
}

impl Outbox {
    pub fn new(pool: Rc<SenderPool>) -> Self {
        let flows =
            Flows { senders: Vec::new(), waiting: VecDeque::new(), totals: pool.totals.clone() };
        Self { pool, flows: Arc::new(Mutex::new(flows)), group: fastrand::u8(..GROUPS) }
    }

    /// Lends out the sockets, each with the flow that it sends.
    pub fn with_senders<T>(&self, work: impl FnOnce(&mut Vec<(Flow, Sender)>) -> T) -> T {
        work(&mut lock(&self.flows).senders)
    }

    /// Returns how many of the bytes that were taken for `flow` since the last call have not left.
    pub fn take_unsent_bytes(&self, flow: Flow) -> u64 {
        let senders = &mut lock(&self.flows).senders;
        let sender = senders.iter_mut().find(|(other, _)| *other == flow);
        sender.map_or(0, |(_, sender)| sender.take_unsent_bytes())
    }

    /// Returns how many datagrams were taken. With no sender for the flow they are lost, as on a wire.
    pub fn send(&self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        let pool = &self.pool;
        let mut flows = lock(&self.flows);
        let pool_has_room = pool.totals.waiting_bytes.load(Relaxed) < MAX_BYTES;
        let is_offloaded = self.group < pool.offloaded_groups.get() && pool_has_room;
        if flows.waiting.is_empty() && !is_offloaded {
            return flows.send(flow, datagrams);
        }
        if !pool_has_room || flows.waiting_bytes() >= MAX_VIEWER_BYTES {
            return 0;
        }
        let batch = Batch::copy(flow, datagrams);
        pool.totals.waiting_bytes.fetch_add(batch.bytes.len(), Relaxed);
        flows.waiting.push_back(batch);
        if flows.waiting.len() == 1 {
            drop(flows);
            pool.schedule(self.flows.clone());
        }
        datagrams.len()
    }
}

impl Batch {
    fn copy(flow: Flow, datagrams: &[Parts<'_>]) -> Self {
        let mut bytes = Vec::with_capacity(datagrams.iter().map(Parts::size).sum());
        for datagram in datagrams {
            bytes.extend_from_slice(datagram.head);
            bytes.extend_from_slice(datagram.body);
        }
        Self { flow, bytes, lengths: datagrams.iter().map(Parts::size).collect() }
    }

    fn datagrams(&self) -> Vec<Parts<'_>> {
        let mut datagrams = Vec::with_capacity(self.lengths.len());
        let mut start = 0;
        for length in &self.lengths {
            datagrams.push(Parts::whole(&self.bytes[start..start + length]));
            start += length;
        }
        datagrams
    }
}

impl Flows {
    fn waiting_bytes(&self) -> usize {
        self.waiting.iter().map(|batch| batch.bytes.len()).sum()
    }

    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        let Some((_, sender)) = self.senders.iter_mut().find(|(other, _)| *other == flow) else {
            return datagrams.len();
        };
        let had_fallen_back = sender.has_fallen_back();
        let taken = sender.send(datagrams);
        if sender.has_fallen_back() && !had_fallen_back {
            self.totals.gso_fallbacks.inc();
        }
        taken
    }

    /// Returns true if a socket is full, so that some datagrams are still waiting.
    fn send_waiting(&mut self) -> bool {
        while let Some(mut batch) = self.waiting.pop_front() {
            let taken = self.send(batch.flow, &batch.datagrams());
            let sent_bytes = batch.lengths.drain(..taken).sum();
            self.totals.waiting_bytes.fetch_sub(sent_bytes, Relaxed);
            if !batch.lengths.is_empty() {
                batch.bytes.drain(..sent_bytes);
                self.waiting.push_front(batch);
                return true;
            }
        }
        false
    }
}

impl Drop for Flows {
    fn drop(&mut self) {
        self.totals.waiting_bytes.fetch_sub(self.waiting_bytes(), Relaxed);
    }
}

/// Starts a thread for each core but the engine's, or as many of those as the system allows.
fn start_threads(cores: usize) -> Vec<mpsc::Sender<Vec<SharedFlows>>> {
    (1..cores).take(MAX_THREADS).filter_map(|_| start_thread().ok()).collect()
}

fn start_thread() -> io::Result<mpsc::Sender<Vec<SharedFlows>>> {
    let (sender, receiver) = mpsc::channel();
    supervisor::spawn_thread("send", move || run_thread(&receiver))?;
    Ok(sender)
}

fn run_thread(receiver: &mpsc::Receiver<Vec<SharedFlows>>) {
    let mut viewers = Vec::new();
    loop {
        let wait = if viewers.is_empty() { Duration::MAX } else { RETRY_AFTER };
        match receiver.recv_timeout(wait) {
            Ok(more) => viewers.extend(more),
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        }
        // What a full socket refuses is tried again, unless its viewer has left.
        viewers.retain(|flows| lock(flows).send_waiting() && Arc::strong_count(flows) > 1);
    }
}

fn lock(flows: &SharedFlows) -> MutexGuard<'_, Flows> {
    flows.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns the processor time that this thread has used.
fn cpu_seconds() -> f64 {
    let Ok(usage) = getrusage(UsageWho::RUSAGE_THREAD) else { return 0.0 };
    (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_viewers_datagrams_stay_in_order_as_they_move_between_threads() {
        let pool = Rc::new(SenderPool::new(IntCounter::new("a", "a").unwrap()));
        let [viewer, own] = [0, 1].map(|_| UdpSocket::bind("127.0.0.1:0").unwrap());
        viewer.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        let flow = Flow { from: own.local_addr().unwrap(), to: viewer.local_addr().unwrap() };
        let outbox = Outbox::new(pool.clone());
        outbox.with_senders(|all| all.push((flow, Sender::new(own.into(), flow.to).unwrap())));

        for round in 0..50u8 {
            for (number, load) in (0..).zip([0.0, 1.0, 0.0]) {
                for _ in 0..GROUPS {
                    pool.balance(load, 3);
                }
                assert_eq!(outbox.send(flow, &[Parts { head: &[round], body: &[number] }]), 1);
            }
            // The third is behind the second, although the engine has time again.
            assert_eq!(lock(&outbox.flows).waiting.len(), 2);
            pool.dispatch();
            for number in 0..3 {
                let mut datagram = [0; 2];
                viewer.recv(&mut datagram).unwrap();
                assert_eq!(datagram, [round, number]);
            }
        }
        assert!(lock(&outbox.flows).waiting.is_empty());
        assert_eq!(pool.totals.waiting_bytes.load(Relaxed), 0);
    }
}
