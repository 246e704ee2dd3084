//! Rewrites an origin's datagrams where they stand in the queue, for a viewer that we cannot send to.
//!
//! A viewer who has been served from the cache knows our sequence numbers, so the origin's packets
//! are dropped, and sent again with those. If the firewall refuses what we send, each dropped packet
//! is kept in the queue instead, as a *carrier*. It then goes on its way with the new bytes.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::rc::Rc;

use crate::link::Parts;
use crate::net::queue::{Message, Queue, Verdict};
use crate::wire::ip::{self, Flow};

/// This is enough for a key frame that has come ahead of the reply to its PLAY.
const MAX_PER_PORT: usize = 256;
/// This leaves most of the queue to other viewers. Beyond it, each port keeps only one.
const MAX_TOTAL: usize = 1024;

pub(super) struct Carriers {
    queue: Rc<Queue>,
    /// The waiting packets for each viewer's port that needs them, the oldest first.
    waiting: RefCell<HashMap<SocketAddr, VecDeque<Message>>>,
}

impl Carriers {
    pub fn new(queue: Rc<Queue>) -> Self {
        Self { queue, waiting: RefCell::default() }
    }

    /// Starts to keep the packets for this port.
    pub fn start(&self, viewer: SocketAddr) {
        self.waiting.borrow_mut().entry(viewer).or_default();
    }

    pub fn stop(&self, viewer: SocketAddr) {
        for message in self.waiting.borrow_mut().remove(&viewer).into_iter().flatten() {
            self.queue.decide(message, Verdict::Drop);
        }
    }

    /// Drops the packets that are waiting, which no other program could give a verdict on.
    pub fn drop_all(&self) {
        for message in self.waiting.borrow_mut().values_mut().flat_map(std::mem::take) {
            self.queue.decide(message, Verdict::Drop);
        }
    }

    pub fn are_needed(&self) -> bool {
        !self.waiting.borrow().is_empty()
    }

    pub fn are_kept_for(&self, viewer: SocketAddr) -> bool {
        self.waiting.borrow().contains_key(&viewer)
    }

    /// Takes a packet for a port that they [are kept for](Self::are_kept_for).
    pub fn keep(&self, viewer: SocketAddr, message: Message) {
        let mut all = self.waiting.borrow_mut();
        let total: usize = all.values().map(VecDeque::len).sum();
        let waiting = all.entry(viewer).or_default();
        if (waiting.len() >= MAX_PER_PORT || total >= MAX_TOTAL)
            && let Some(oldest) = waiting.pop_front()
        {
            self.queue.decide(oldest, Verdict::Drop);
        }
        waiting.push_back(message);
    }

    /// Lets the latest packet go on as it is.
    pub fn pass_latest(&self, viewer: SocketAddr) {
        if let Some(latest) =
            self.waiting.borrow_mut().get_mut(&viewer).and_then(VecDeque::pop_back)
        {
            self.queue.decide(latest, Verdict::Accept);
        }
    }

    /// Sends a datagram in a waiting packet. Returns false if there is none.
    pub fn send(&self, flow: Flow, datagram: Parts<'_>) -> bool {
        let oldest = self.waiting.borrow_mut().get_mut(&flow.to).and_then(VecDeque::pop_front);
        let Some(mut message) = oldest else { return false };
        let payload = [datagram.head, datagram.body].concat();
        let Some(packet) = ip::rewrite(message.packet(), flow.from.port(), &payload) else {
            self.queue.decide(message, Verdict::Drop);
            return false;
        };
        message.set_packet(packet);
        self.queue.decide(message, Verdict::Accept);
        true
    }
}
