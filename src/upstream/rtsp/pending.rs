//! Requests on their way to the origin, and which of them each reply answers.
//!
//! Until we make a request of our own, the viewer's go through unchanged. After that every request
//! is renumbered, so that the origin sees one rising `CSeq` and the viewer gets its own back.

use std::collections::VecDeque;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::credentials::Credentials;
use super::signer::Signer;
use super::{OriginLink, Step};
use crate::clock::Instant;
use crate::config::Accounts;
use crate::link::Context;
use crate::wire::Micros;
use crate::wire::rtsp::{Direction, Message, digest, trace};

/// Older requests are forgotten. Players keep one or two open.
const MAX_PENDING: usize = 16;
/// After this an unanswered request no longer holds up a viewer's next.
const VIEWERS_PATIENCE: Micros = Micros::secs(10);
/// Some origins never answer a keep-alive. Besides two round trips, this is how long one holds up a
/// request of our own in a viewer's connection.
const KEEP_ALIVE_PATIENCE: Micros = Micros::millis(300);
/// With no viewer waiting, an origin gets longer.
const OWN_PATIENCE: Micros = Micros::secs(15);

/// Why a request was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// It is the PLAY of a viewer whom the engine knows.
    Play,
    /// It is the PAUSE of such a viewer.
    Pause,
    /// It is the TEARDOWN of a session's owner.
    Teardown,
    /// It is any other request of the owner's, with a reply that changes nothing in the engine.
    Other,
    /// A [`Client`](super::Client) made it, and no viewer must see the reply.
    Step(Step),
}

impl Purpose {
    pub fn is_step(self) -> bool {
        matches!(self, Self::Step(_))
    }

    /// Whether it is one of our own requests that lead up to a play.
    pub fn is_start(self) -> bool {
        use Step::{KeepAlive, Pause, PauseAtOnce, Teardown};
        matches!(self, Self::Step(step) if !matches!(step, KeepAlive | Pause | PauseAtOnce | Teardown))
    }

    /// Whether it is a TEARDOWN, of the owner's or of ours.
    pub fn is_teardown(self) -> bool {
        matches!(self, Self::Teardown | Self::Step(Step::Teardown))
    }
}

/// A request that has been sent.
#[derive(Debug, Serialize, Deserialize)]
pub struct Pending {
    /// The request as the viewer sent it, or as we made it.
    pub request: Message,
    pub purpose: Purpose,
    pub sent: Instant,
    /// We have stopped waiting for the reply.
    pub is_overdue: bool,
    /// When we do so.
    deadline: Instant,
    /// The origin has answered a later request, so it does not mean to answer this one.
    pub is_passed_over: bool,
    /// The number that the origin was given.
    cseq: Option<u32>,
    /// It is being sent a second time, in answer to a challenge.
    is_repeat: bool,
}

impl Pending {
    /// Whether the reply changes what a later PLAY or PAUSE means.
    fn shapes_session(&self) -> bool {
        match self.purpose {
            Purpose::Other => matches!(self.request.method(), Some("DESCRIBE" | "SETUP")),
            Purpose::Step(Step::KeepAlive) => false,
            _ => true,
        }
    }
}

/// Whose connection it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Owner {
    Viewer,
    Box,
}

/// What happens to a request on its way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Mode {
    /// It keeps its number, because the origin has seen only the viewer's own requests.
    Transparent,
    Renumbering,
    /// The origin is down, so it is only noted, for a stand-in to answer.
    Offline,
}

/// The unanswered requests of one connection to an origin.
#[derive(Debug, Serialize, Deserialize)]
pub struct PendingRequests {
    /// The viewer's or the box's end of the connection, which names it in the log.
    client: SocketAddr,
    pending: VecDeque<Pending>,
    mode: Mode,
    owner: Owner,
    /// How long the last reply took.
    round_trip: Micros,
    /// Only a session of the box's own has these.
    pub(super) credentials: Option<Credentials>,
    /// Only a viewer's connection has any use for this.
    pub(super) signer: Signer,
    last_cseq: u32,
    last_sent: Option<Instant>,
}

impl PendingRequests {
    pub fn for_viewer(viewer: SocketAddr, accounts: Accounts) -> Self {
        Self {
            client: viewer,
            pending: VecDeque::new(),
            mode: Mode::Transparent,
            owner: Owner::Viewer,
            round_trip: Micros::ZERO,
            credentials: None,
            signer: Signer::new(accounts),
            last_cseq: 0,
            last_sent: None,
        }
    }

    pub(super) fn for_box(address: SocketAddr, credentials: Option<Credentials>) -> Self {
        Self { owner: Owner::Box, credentials, ..Self::for_viewer(address, Accounts::default()) }
    }

    pub fn client(&self) -> SocketAddr {
        self.client
    }

    pub fn go_offline(&mut self) {
        self.mode = Mode::Offline;
    }

    pub fn is_offline(&self) -> bool {
        self.mode == Mode::Offline
    }

    /// Whether the origin has seen anything but the viewer's own requests.
    pub fn has_interfered(&self) -> bool {
        self.mode != Mode::Transparent
    }

    /// The purposes of the requests whose replies are still expected.
    pub fn awaited(&self) -> impl Iterator<Item = Purpose> {
        self.pending.iter().filter(|pending| !pending.is_overdue).map(|pending| pending.purpose)
    }

    pub fn is_idle(&self) -> bool {
        self.awaited().next().is_none()
    }

    /// Whether a reply is expected that changes what a PLAY or a PAUSE means.
    pub fn is_session_changing(&self) -> bool {
        self.pending.iter().any(|pending| !pending.is_overdue && pending.shapes_session())
    }

    pub fn last_sent(&self) -> Option<Instant> {
        self.last_sent
    }

    /// A session has come from another connection, on which the origin last heard of it at this time.
    pub fn note_sent_elsewhere(&mut self, at: Option<Instant>) {
        self.last_sent = at;
    }

    /// Sends `edited` on behalf of the viewer's `request`.
    pub fn relay<L: OriginLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        request: Message,
        mut edited: Message,
        purpose: Purpose,
    ) {
        if self.has_interfered() {
            edited.set("CSeq", self.last_cseq.wrapping_add(1));
        }
        match &mut self.credentials {
            Some(credentials) => credentials.sign(&mut edited),
            None if purpose.is_step() => self.signer.sign_own(&mut edited),
            None => self.signer.pass(&mut edited),
        }
        let cseq = edited.cseq();
        self.last_cseq = cseq.unwrap_or(self.last_cseq);
        self.last_sent = Some(cx.now);
        if !self.is_offline() {
            self.write(cx.link, &edited);
        }
        if self.pending.len() == MAX_PENDING {
            self.pending.pop_front();
        }
        let sent = cx.now;
        let mut pending = Pending {
            request,
            purpose,
            sent,
            deadline: sent,
            cseq,
            is_overdue: false,
            is_passed_over: false,
            is_repeat: false,
        };
        pending.deadline = sent
            + match self.owner {
                Owner::Box => OWN_PATIENCE,
                Owner::Viewer if pending.shapes_session() => VIEWERS_PATIENCE,
                Owner::Viewer => VIEWERS_PATIENCE.min(KEEP_ALIVE_PATIENCE + self.round_trip * 2),
            };
        self.pending.push_back(pending);
    }

    /// Sends a request of the viewer's as it is, after the origin has refused our edit of it.
    pub fn relay_again<L: OriginLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        pending: &Pending,
    ) {
        self.signer.expect_repeat();
        self.send(cx, pending.request.clone(), pending.purpose);
    }

    /// Whether we could make requests like this one in the viewer's name.
    pub fn can_sign_like(&self, request: &Message) -> bool {
        !digest::is_signed(request) || self.signer.proven().is_some()
    }

    /// Sends a request of our own.
    pub(super) fn send<L: OriginLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        request: Message,
        purpose: Purpose,
    ) {
        if self.mode == Mode::Transparent {
            self.mode = Mode::Renumbering;
        }
        self.relay(cx, request.clone(), request, purpose);
    }

    /// Sends a message that expects no answer, such as the reply to a request of the origin's.
    pub fn write<L: OriginLink + ?Sized>(&self, link: &mut L, message: &Message) {
        trace(Direction::ToOrigin, self.client, message);
        link.send_to_origin(message.as_bytes());
    }

    /// Agrees to a request of the origin's.
    pub fn acknowledge<L: OriginLink + ?Sized>(&self, link: &mut L, request: &Message) {
        let cseq = request.header("CSeq").unwrap_or("0");
        self.write(link, &Message::reply(200, "OK").with("CSeq", cseq));
    }

    /// Takes the request that `reply` answers, unless the reply is only provisional. Some origins
    /// answer with the wrong `CSeq` or none, so the order decides if the number does not.
    pub fn resolve(&mut self, now: Instant, reply: &Message) -> Option<Pending> {
        if reply.status()? < 200 {
            return None;
        }
        let has_number = |pending: &Pending| pending.cseq.is_some() && pending.cseq == reply.cseq();
        let by_number = self.pending.iter().position(has_number);
        let by_order = self.pending.iter().position(|pending| !pending.is_overdue);
        let index = by_number.or(by_order).unwrap_or(0);
        let pending = self.pending.remove(index)?;
        for earlier in self.pending.range_mut(..index) {
            earlier.is_passed_over = true;
        }
        self.round_trip = Micros::between(pending.sent, now);
        Some(pending)
    }

    /// If `reply` is a challenge to a request of our own, and we can answer it, sends the request again
    /// and returns true. Each request is repeated once at most.
    pub fn answer_challenge<L: OriginLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        pending: &Pending,
        reply: &Message,
    ) -> bool {
        if reply.status() != Some(401) {
            return false;
        }
        let is_ours = self.owner == Owner::Box || pending.purpose.is_step();
        let can_answer = match &mut self.credentials {
            Some(credentials) => credentials.accept_challenge(reply),
            None => self.signer.accept_challenge(reply, !is_ours),
        };
        if !can_answer || !is_ours || pending.is_repeat || pending.is_overdue {
            return false;
        }
        self.send(cx, pending.request.clone(), pending.purpose);
        if let Some(repeat) = self.pending.back_mut() {
            repeat.is_repeat = true;
        }
        true
    }

    /// While the origin is down, takes the next request for a stand-in to answer.
    pub fn take_offline(&mut self) -> Option<Pending> {
        if self.is_offline() { self.pending.pop_front() } else { None }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let awaited = self.pending.iter().filter(|pending| !pending.is_overdue);
        awaited.map(|pending| pending.deadline).min()
    }

    /// Gives up on the next request that has waited too long, and returns it.
    pub fn expire(&mut self, now: Instant) -> Option<&Pending> {
        let mut awaited = self.pending.iter_mut().filter(|pending| !pending.is_overdue);
        let late = awaited.find(|pending| now >= pending.deadline)?;
        late.is_overdue = true;
        Some(late)
    }

    /// The connection is gone, and no reply will come to any of these.
    pub fn abandon(&mut self) -> VecDeque<Pending> {
        std::mem::take(&mut self.pending)
    }
}
