//! Requests on their way to the origin, and whose each reply is.
//!
//! Until we make a request of our own, the viewer's go through unchanged. After that every
//! request is renumbered, so that the origin sees one rising `CSeq` and the viewer gets its own back.

use std::collections::VecDeque;
use std::time::Instant;

use super::Context;
use crate::link::Parts;
use crate::wire::Micros;
use crate::wire::rtsp::Message;

/// Older requests are forgotten. Players keep one or two open.
const MAX_PENDING: usize = 16;
/// After this an unanswered request no longer holds up the next.
const PATIENCE: Micros = Micros::secs(10);

/// A request that has been sent.
#[derive(Debug)]
pub(super) struct Pending<P> {
    /// As the viewer sent it, or as we made it.
    pub request: Message,
    pub purpose: P,
    pub sent: Instant,
    cseq: Option<u32>,
    /// We have stopped waiting for the reply.
    pub overdue: bool,
}

#[derive(Debug)]
pub(super) struct Exchange<P> {
    pending: VecDeque<Pending<P>>,
    last_cseq: u32,
    renumbering: bool,
    /// The origin is down, and requests are only noted, for a stand-in to answer.
    pub offline: bool,
    pub last_sent: Option<Instant>,
}

impl<P: Copy> Exchange<P> {
    pub fn new() -> Self {
        Self {
            pending: VecDeque::new(),
            last_cseq: 0,
            renumbering: false,
            offline: false,
            last_sent: None,
        }
    }

    /// Whether the origin has seen anything but the viewer's own requests.
    pub fn has_interfered(&self) -> bool {
        self.renumbering
    }

    /// The purposes of the requests whose replies are still expected.
    pub fn awaited(&self) -> impl Iterator<Item = P> {
        self.pending.iter().filter(|pending| !pending.overdue).map(|pending| pending.purpose)
    }

    pub fn go_offline(&mut self) {
        (self.offline, self.renumbering) = (true, true);
    }

    pub fn take_oldest(&mut self) -> Option<Pending<P>> {
        self.pending.pop_front()
    }

    pub fn is_idle(&self) -> bool {
        self.awaited().next().is_none()
    }

    /// Sends `edited` on behalf of the viewer's `request`.
    pub fn relay(
        &mut self,
        cx: &mut Context<'_>,
        request: Message,
        mut edited: Message,
        purpose: P,
    ) {
        if self.renumbering {
            edited.set("CSeq", self.last_cseq.wrapping_add(1));
        }
        let cseq = edited.cseq();
        (self.last_cseq, self.last_sent) = (cseq.unwrap_or(self.last_cseq), Some(cx.now));
        if !self.offline {
            cx.link.to_origin(edited.as_bytes());
        }
        if self.pending.len() == MAX_PENDING {
            self.pending.pop_front();
        }
        self.pending.push_back(Pending { request, purpose, sent: cx.now, cseq, overdue: false });
    }

    /// Sends a request of our own.
    pub fn send(&mut self, cx: &mut Context<'_>, request: Message, purpose: P) {
        self.renumbering = true;
        self.relay(cx, request.clone(), request, purpose);
    }

    /// The request that `reply` answers. Some origins
    /// answer with the wrong `CSeq` or none, so the order decides if that does not.
    pub fn resolve(&mut self, reply: &Message) -> Option<Pending<P>> {
        let by_number = self
            .pending
            .iter()
            .position(|pending| pending.cseq.is_some() && pending.cseq == reply.cseq());
        let by_order = || self.pending.iter().position(|pending| !pending.overdue);
        self.pending.remove(by_number.or_else(by_order).unwrap_or(0))
    }

    /// Passes a reply on to the viewer who made `request`.
    pub fn answer(&self, cx: &mut Context<'_>, request: &Message, mut reply: Message) {
        if let Some(cseq) = request.header("CSeq").filter(|_| self.renumbering) {
            reply.set("CSeq", cseq);
        }
        cx.link.to_viewer(&[Parts::whole(reply.as_bytes())]);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.pending.iter().find(|pending| !pending.overdue).map(|pending| pending.sent + PATIENCE)
    }

    /// Gives up on the next request that has waited too long, and returns its purpose.
    pub fn expire(&mut self, now: Instant) -> Option<P> {
        let late = self
            .pending
            .iter_mut()
            .find(|pending| !pending.overdue && now >= pending.sent + PATIENCE)?;
        late.overdue = true;
        Some(late.purpose)
    }

    /// The connection is gone, and no reply will come to any of these.
    pub fn abandon(&mut self) -> VecDeque<Pending<P>> {
        std::mem::take(&mut self.pending)
    }
}

/// Answers the viewer without troubling the origin.
pub(super) fn answer_locally(cx: &mut Context<'_>, request: &Message, mut reply: Message) {
    for (name, value) in [("CSeq", request.header("CSeq")), ("Session", request.session())] {
        value.into_iter().for_each(|value| reply.set(name, value));
    }
    cx.link.to_viewer(&[Parts::whole(reply.as_bytes())]);
}
