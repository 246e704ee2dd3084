//! Reads the netfilter queues of UDP datagrams, and gets a verdict on each from its session.

use std::net::SocketAddr;
use std::rc::Rc;

use super::carriers::Carriers;
use super::dsmcc::DsmccSessions;
use super::heartbeat::Heartbeat;
use super::taps::{TapOwner, Taps};
use crate::clock::Instant;
use crate::daemon::supervisor;
use crate::link::Verdict;
use crate::net::Mark;
use crate::net::queue::{self, Message, Queue, Reader};
use crate::wire::ip::{self, Datagram};

pub(super) struct DatagramReader {
    taps: Rc<Taps>,
    carriers: Rc<Carriers>,
    heartbeat: Rc<Heartbeat>,
    dsmcc: Rc<DsmccSessions>,
    /// The sessions that have had a packet in the present burst.
    in_burst: Vec<Rc<dyn TapOwner>>,
}

impl DatagramReader {
    pub fn new(
        taps: Rc<Taps>,
        carriers: Rc<Carriers>,
        heartbeat: Rc<Heartbeat>,
        dsmcc: Rc<DsmccSessions>,
    ) -> Self {
        Self { taps, carriers, heartbeat, dsmcc, in_burst: Vec::new() }
    }

    pub async fn run(mut self, queue: Rc<Queue>) {
        let mut reader = Reader::new(&queue);
        loop {
            let burst = reader.next_burst().await;
            supervisor::panic_if_asked("media-queues");
            self.handle_burst(&queue, burst);
        }
    }

    fn handle_burst(&mut self, queue: &Queue, burst: Vec<Message>) {
        let now = Instant::now();
        let has_left = self.let_misses_through(queue, &burst);
        let mut dropped = Vec::new();
        for (message, has_left) in burst.into_iter().zip(has_left) {
            if has_left {
                self.handle_packet(now, &message);
                continue;
            }
            let Some(mut message) = self.handle_carrier(now, message) else { continue };
            if self.handle_packet(now, &message) == Verdict::Drop {
                dropped.push(message);
                continue;
            }
            // The operator's NAT rules come next, and may match a whole mark.
            if is_marked(&message, Mark::FromViewer) {
                message.set_mark(Mark::None.within(message.mark()));
            }
            queue.decide(message, queue::Verdict::Accept);
        }
        queue.decide_all(&dropped, queue::Verdict::Drop);
        for owner in self.in_burst.drain(..) {
            owner.handle_end_of_burst();
        }
    }

    /// Accepts the media that will pass whatever it holds, so that no viewer waits while it is
    /// stored. Returns whether each packet was among that.
    fn let_misses_through(&self, queue: &Queue, burst: &[Message]) -> Vec<bool> {
        let passes: Vec<_> = burst.iter().map(|message| self.is_sure_to_pass(message)).collect();
        let passing = burst.iter().zip(&passes).filter(|&(_, &passes)| passes);
        queue.decide_all(passing.map(|(message, _)| message), queue::Verdict::Accept);
        passes
    }

    fn is_sure_to_pass(&self, message: &Message) -> bool {
        let is_media = !is_marked(message, Mark::FromViewer) && !is_marked(message, Mark::Cached);
        if message.queue != queue::TAP || !is_media {
            return false;
        }
        let owner = ip::udp_destination(message.packet()).and_then(|to| self.taps.owner(to));
        owner.is_some_and(|owner| owner.lets_media_pass())
    }

    /// Keeps a datagram whose session needs it as a carrier, and returns any other.
    fn handle_carrier(&mut self, now: Instant, message: Message) -> Option<Message> {
        if message.queue != queue::HOLD || !self.carriers.are_needed() {
            return Some(message);
        }
        let packet = message.packet().to_vec();
        let datagram = Datagram::parse(&packet).filter(|it| self.carriers.are_kept_for(it.flow.to));
        let Some(datagram) = datagram else { return Some(message) };
        self.carriers.keep(datagram.flow.to, message);
        if self.handle_media(now, datagram) == Some(Verdict::Pass) {
            self.carriers.pass_latest(datagram.flow.to);
        }
        None
    }

    fn handle_packet(&mut self, now: Instant, message: &Message) -> Verdict {
        let is_withheld = message.queue == queue::HOLD;
        let default_verdict = if is_withheld { Verdict::Drop } else { Verdict::Pass };
        let Some(datagram) = Datagram::parse(message.packet()) else {
            self.handle_icmp(now, message);
            return default_verdict;
        };
        if is_marked(message, Mark::FromViewer) {
            return self.handle_from_viewer(now, message, datagram);
        }
        // This is a probe of our own, which has served its purpose by getting here.
        if is_marked(message, Mark::Cached) {
            return Verdict::Drop;
        }
        self.handle_media(now, datagram).unwrap_or(default_verdict)
    }

    /// Returns `None` if no session has tapped the datagram's port.
    fn handle_media(&mut self, now: Instant, datagram: Datagram<'_>) -> Option<Verdict> {
        let owner = self.add_to_burst(datagram.flow.to)?;
        self.taps.note_media(datagram.flow);
        Some(owner.handle_datagram(now, datagram))
    }

    fn handle_from_viewer(
        &self,
        now: Instant,
        message: &Message,
        datagram: Datagram<'_>,
    ) -> Verdict {
        // The clock is read afresh, because the daemon may have been held up within this burst.
        if self.heartbeat.has_lapsed(Instant::now()) {
            return Verdict::Drop;
        }
        if let Some(verdict) = self.dsmcc.handle_datagram(now, message, datagram) {
            return verdict;
        }
        self.taps.handle_punch(now, datagram.flow);
        Verdict::Pass
    }

    fn handle_icmp(&mut self, now: Instant, message: &Message) {
        if let Some(too_big) = ip::too_big(message.packet())
            && let Some(owner) = self.taps.owner(too_big.flow.to)
        {
            return owner.handle_too_big(now, too_big);
        }
        let Some((sender, viewer)) = ip::unreachable(message.packet()) else { return };
        // Only the viewer or the box itself can say that the viewer is gone.
        let is_credible = sender == viewer.ip() || message.input == 0;
        if is_credible && let Some(owner) = self.add_to_burst(viewer) {
            owner.handle_unreachable(now);
        }
    }

    /// Returns the session that has tapped this port, and remembers it for the end of the burst.
    fn add_to_burst(&mut self, viewer: SocketAddr) -> Option<Rc<dyn TapOwner>> {
        let owner = self.taps.owner(viewer)?;
        if !self.in_burst.iter().any(|other| Rc::ptr_eq(other, &owner)) {
            self.in_burst.push(owner.clone());
        }
        Some(owner)
    }
}

fn is_marked(message: &Message, mark: Mark) -> bool {
    message.mark() == mark.within(message.mark())
}
