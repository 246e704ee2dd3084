//! What the box sends to the viewer in the server's name.

use serde::{Deserialize, Serialize};

use crate::engine::{Finish, Sink};
use crate::frontend::bare::Outflow;
use crate::link::{Parts, Udp};
use crate::upstream::dsmcc::Context;
use crate::wire::dsmcc::Ack;
use crate::wire::ip::Flow;
use crate::wire::rtp::Media;

/// Who answers the viewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Role {
    /// The server does. Commands, acknowledgements and media all pass, and are only watched.
    Relaying,
    /// The box does, and nothing passes between the viewer and the server.
    StandingIn,
    /// The server will again in a moment. Nothing passes while the box asks it something.
    Inquiring,
    /// The server will again in a moment, and its media passes already. The box is giving it the
    /// bound of the viewer's play.
    Returning,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Sender {
    /// The way that acknowledgements take, from the server to the viewer.
    flow: Flow,
    pub role: Role,
    /// What is to be left out of the next cached datagrams.
    pub outflow: Outflow,
    /// The bytes of media that the viewer has been sent in this play, by the server or the box.
    pub sent: u64,
    /// These bytes have been counted as sent, and have not left the box.
    unsent: u64,
}

impl Sender {
    pub fn new(flow: Flow) -> Self {
        Self { flow, role: Role::Relaying, outflow: Outflow::Whole, sent: 0, unsent: 0 }
    }

    pub fn is_relaying(&self) -> bool {
        self.role == Role::Relaying
    }

    /// Starts to stand in. Returns false if the server's datagrams cannot be kept from the viewer.
    pub fn stand_in(&mut self, cx: &mut Context<'_>, media_flow: Flow) -> bool {
        if self.role != Role::StandingIn {
            let withheld =
                cx.link.withhold(self.flow.to).and_then(|()| cx.link.withhold(media_flow.to));
            if let Err(error) = withheld {
                log::debug!("cannot keep the server's datagrams from {}: {error}", self.flow.to);
                return false;
            }
            log::debug!("the box answers DSM-CC viewer {} in the server's place", self.flow.to);
            self.role = Role::StandingIn;
        }
        true
    }

    pub fn relay(&mut self) {
        log::debug!("the server answers DSM-CC viewer {} again", self.flow.to);
        self.role = Role::Relaying;
    }

    pub fn acknowledge(&self, cx: &mut Context<'_>, ack: Ack) {
        log::trace!("dsmcc {} box->viewer {ack}", self.flow.to);
        cx.link.send(self.flow, &[Parts::whole(&ack.encode())]);
    }

    /// Counts the bytes that the link has taken for `flow`, less those that have not left the box.
    pub fn count_taken(&mut self, cx: &mut Context<'_>, flow: Flow, bytes: u64) {
        self.unsent += cx.link.take_unsent_bytes(flow);
        let discount = self.unsent.min(bytes);
        self.unsent -= discount;
        self.count_sent(cx, bytes - discount);
    }

    pub fn count_sent(&mut self, cx: &mut Context<'_>, bytes: u64) {
        self.sent += bytes;
        cx.engine.metrics.viewer_bytes.inc_by(bytes);
    }
}

/// Sends the cached datagrams of one poll.
pub(super) struct MediaSink<'a> {
    udp: &'a mut dyn Udp,
    flow: Flow,
    outflow: &'a mut Outflow,
    /// The viewer has halted, so datagrams are only skipped and none is sent.
    is_shut: bool,
    /// A datagram was due that the viewer has not had.
    pub has_new_media: bool,
    pub sent: u64,
    pub finish: Option<Finish>,
}

impl<'a> MediaSink<'a> {
    pub fn new(udp: &'a mut dyn Udp, flow: Flow, outflow: &'a mut Outflow, is_shut: bool) -> Self {
        Self { udp, flow, outflow, is_shut, has_new_media: false, sent: 0, finish: None }
    }
}

impl Sink for MediaSink<'_> {
    fn send(&mut self, _track: usize, packets: &[Media<'_>]) -> usize {
        self.outflow.send(packets, |datagrams| {
            self.has_new_media = true;
            let taken = if self.is_shut { 0 } else { self.udp.send(self.flow, datagrams) };
            self.sent += datagrams[..taken].iter().map(Parts::size).sum::<usize>() as u64;
            taken
        })
    }

    /// The datagrams have no sequence numbers to skip.
    fn skip(&mut self, _track: usize, _count: u16) {}

    fn end(&mut self, _track: usize, finish: Finish) {
        self.finish = Some(finish);
    }
}

/// The sink for a pause, which sends nothing here, because a DSM-CC server is stopped and never
/// paused in place.
pub(super) struct NoSink;

impl Sink for NoSink {
    fn send(&mut self, _track: usize, _packets: &[Media<'_>]) -> usize {
        0
    }

    fn skip(&mut self, _track: usize, _count: u16) {}

    fn end(&mut self, _track: usize, _finish: Finish) {}
}
