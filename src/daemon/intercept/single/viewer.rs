//! Joins one viewer's [`Connection`] to the driver and its UDP ports.

use std::convert::Infallible;
use std::rc::{Rc, Weak};

use serde::{Deserialize, Serialize};

use super::shared::{Shared, Wake};
use crate::clock::Instant;
use crate::daemon::driver::{Context, Driver, Input, Machine, Sockets};
use crate::daemon::intercept::ports::TappedPorts;
use crate::daemon::intercept::taps::TapOwner;
use crate::daemon::transport::{Peer, Pipe};
use crate::engine::{Engine, ViewerStatus};
use crate::frontend::nat::PortMatch;
use crate::frontend::rtsp;
use crate::frontend::single::{Connection, StreamId};
use crate::link::Verdict;
use crate::net::routes::Egress;
use crate::wire::ip::{Datagram, Flow, TooBig};

#[derive(Serialize, Deserialize)]
pub(super) struct Watcher {
    pub flow: Flow,
    pub egress: Egress,
    pub connection: Connection,
    /// The viewer's socket, once the connection has been handed over and this machine closed.
    #[serde(skip)]
    pub released: Option<Pipe>,
    #[serde(skip)]
    shared: Rc<Shared>,
    #[serde(skip)]
    driver: Option<Weak<dyn Wake>>,
    /// The stream whose news wakes the driver.
    #[serde(skip)]
    followed: Option<StreamId>,
    /// Whether the viewer was waiting for the camera at the last look.
    #[serde(skip)]
    was_waiting: bool,
}

impl Watcher {
    pub fn new(flow: Flow, egress: Egress, connection: Connection) -> Self {
        let shared = Rc::default();
        Self {
            flow,
            egress,
            connection,
            released: None,
            shared,
            driver: None,
            followed: None,
            was_waiting: false,
        }
    }

    /// Call this before the driver runs, for a new machine as for one from a snapshot.
    pub fn attach(&mut self, shared: Rc<Shared>, driver: Weak<Driver<Self>>) {
        self.shared = shared;
        self.driver = Some(driver);
    }

    /// Has the connection's present stream wake the driver, and tells the streams of any change.
    fn follow_stream(&mut self) {
        let stream = self.connection.stream();
        // A viewer who begins to wait may have left its stream and joined it again.
        let is_waiting = !self.connection.is_listening();
        let was_waiting = std::mem::replace(&mut self.was_waiting, is_waiting);
        if stream == self.followed && is_waiting == was_waiting {
            return;
        }
        if let Some(old) = std::mem::replace(&mut self.followed, stream) {
            self.shared.remove_viewer(old, self.flow);
        }
        if let (Some(new), Some(driver)) = (stream, &self.driver) {
            self.shared.add_viewer(new, self.flow, driver.clone());
        }
        self.shared.membership_changed.notify_one();
    }
}

fn connection_context<'a>(cx: &'a mut Context<'_, Watcher>) -> rtsp::Context<'a> {
    rtsp::Context { engine: cx.engine, link: cx.link, now: cx.now }
}

impl Machine for Watcher {
    type Udp = TappedPorts;
    type Event = Infallible;

    fn handle(&mut self, _: &mut Context<'_, Self>, input: Input<'_, Infallible>) {
        if let Input::Viewer(bytes) = input {
            self.connection.handle_viewer(bytes);
        }
    }

    fn poll(&mut self, cx: &mut Context<'_, Self>) {
        self.connection.poll(&mut connection_context(cx), &mut self.shared.cameras.borrow_mut());
        self.follow_stream();
    }

    fn deadline(&self, _: &Engine, _: &Sockets<TappedPorts>) -> Option<Instant> {
        self.connection.deadline()
    }

    fn is_over(&self, sockets: &Sockets<TappedPorts>, _: Instant) -> bool {
        sockets.is_hung_up()
            || sockets.viewer.peer != Peer::Open
            || self.connection.handover.is_some()
    }

    fn close(&mut self, cx: &mut Context<'_, Self>) {
        self.connection.close(&mut connection_context(cx), &mut self.shared.cameras.borrow_mut());
        self.follow_stream();
        if self.connection.handover.is_some() {
            self.released = Some(std::mem::replace(&mut cx.link.viewer, Pipe::new(None)));
        }
    }

    fn status(&self, _: &Engine) -> Option<ViewerStatus> {
        self.connection.status(&self.shared.cameras.borrow())
    }

    fn is_listening(&self) -> bool {
        self.connection.is_listening()
    }
}

impl TapOwner for Driver<Watcher> {
    /// The camera sends this viewer nothing, so whatever comes to its ports is not ours.
    fn handle_datagram(&self, _: Instant, _: Datagram<'_>) -> Verdict {
        Verdict::Pass
    }

    fn handle_end_of_burst(&self) {}

    fn handle_tap_lost(&self) {}

    fn handle_too_big(&self, now: Instant, message: TooBig<'_>) {
        self.with(now, |_, cx| cx.link.udp.handle_too_big(message));
    }

    fn punch_claim(&self, _: Instant, flow: Flow) -> Option<PortMatch> {
        self.with_machine(|watcher| watcher.connection.match_punch(flow))?
    }

    fn handle_punch(&self, now: Instant, flow: Flow, is_certain: bool) {
        if is_certain {
            self.with(now, |watcher, cx| {
                watcher.connection.handle_punch(&mut connection_context(cx), flow);
            });
        }
    }
}
