//! What a state machine must offer to be run by a driver.

use std::task::{self, Poll};

use super::sockets::Sockets;
use crate::clock::Instant;
use crate::engine::{Engine, ViewerStatus};
use crate::link::{self, Udp};

/// The engine, the time, and the sockets of the machine `M`.
pub type Context<'a, M> = link::Context<'a, Sockets<<M as Machine>::Udp>>;

/// Something that has happened to a machine.
pub enum Input<'a, E> {
    /// These bytes have come over the viewer's connection.
    Viewer(&'a [u8]),
    /// The viewer will send no more. This comes again if a half-closed connection is then reset.
    ViewerClosed,
    /// These bytes have come over the connection to the origin.
    Origin(&'a [u8]),
    /// The origin has hung up or cannot be reached. A machine that goes on without it calls
    /// [`Sockets::forget_origin`].
    OriginClosed,
    /// The origin and the machine's events are being left unread, because the viewer is not reading.
    BackPressure,
    /// [`Machine::poll_event`] has returned this.
    Event(E),
}

/// A sans-IO state machine: it is given bytes and the time, and nothing that it does blocks.
///
/// The driver calls [`poll`](Self::poll) after any input and at the [`deadline`](Self::deadline).
/// Once the machine [`is_over`](Self::is_over), or the daemon stops, the driver calls
/// [`close`](Self::close) exactly once.
pub trait Machine: Sized + 'static {
    /// The UDP flows that the machine sends on.
    type Udp: Udp;
    /// What arrives other than over the two TCP connections, such as a web upstream's packets.
    type Event;

    /// Whether [`Self::poll_event`] can return anything. If not, the machine is polled at a near
    /// deadline without its task being woken.
    const HAS_EVENTS: bool = true;

    fn handle(&mut self, cx: &mut Context<'_, Self>, input: Input<'_, Self::Event>);

    /// Does whatever is due. The driver flushes the connections before and afterwards.
    fn poll(&mut self, cx: &mut Context<'_, Self>);

    fn deadline(&self, engine: &Engine, sockets: &Sockets<Self::Udp>) -> Option<Instant>;

    /// Whether the conversation has ended. Neither a closed connection nor
    /// [`Sockets::is_hung_up`] ends it by itself, as other viewers may still need its upstream.
    fn is_over(&self, sockets: &Sockets<Self::Udp>, now: Instant) -> bool;

    /// Gives back what the machine holds of the engine. What it writes here is still sent.
    fn close(&mut self, cx: &mut Context<'_, Self>);

    /// Says what the viewer is watching, for the status page.
    fn status(&self, engine: &Engine) -> Option<ViewerStatus>;

    /// Polls the machine's own channel or UDP sockets. Back-pressure suspends this, as it does the
    /// reading of an origin.
    fn poll_event(
        &mut self,
        _udp: &mut Self::Udp,
        _task: &mut task::Context<'_>,
    ) -> Poll<Self::Event> {
        Poll::Pending
    }

    /// While this is false, the viewer's bytes are left unread.
    fn is_listening(&self) -> bool {
        true
    }

    /// Whether the upstream's media is bound for the cache alone, so that a slow viewer need not
    /// hold it up.
    fn is_fed_from_cache(&self, _engine: &Engine) -> bool {
        false
    }

    /// Whether each side has seen only what the other sent, so that they could be talking directly.
    fn is_transparent(&self) -> bool {
        false
    }
}
