//! Joins one [`Uplink`] to the driver and its UDP ports.

use std::rc::Rc;
use std::task::{self, Poll};

use serde::{Deserialize, Serialize};

use super::shared::Shared;
use crate::clock::Instant;
use crate::daemon::driver::{Context, Input, Machine, Sockets};
use crate::daemon::own_ports::Ports;
use crate::engine::{Engine, ViewerStatus};
use crate::frontend::single::Uplink;
use crate::wire::ip::{Datagram, Flow};

#[derive(Serialize, Deserialize)]
pub(super) struct Fetcher {
    pub uplink: Uplink,
    #[serde(skip)]
    pub shared: Rc<Shared>,
}

impl Machine for Fetcher {
    type Udp = Ports;
    /// A datagram from a camera that cannot interleave.
    type Event = (Flow, Vec<u8>);

    fn handle(&mut self, cx: &mut Context<'_, Self>, input: Input<'_, Self::Event>) {
        match input {
            Input::Origin(bytes) => self.uplink.session.handle_bytes(cx, bytes),
            Input::OriginClosed => {
                self.uplink.handle_hang_up(cx, &mut self.shared.cameras.borrow_mut());
            }
            Input::Event((flow, payload)) => {
                let datagram = Datagram { flow, label: 0, payload: &payload };
                self.uplink.session.handle_datagram(cx.engine, cx.now, datagram);
            }
            // The other inputs are about a viewer, and this connection has none.
            _ => {}
        }
        // A session that has failed must be closed before a snapshot can be taken.
        self.poll(cx);
    }

    fn poll(&mut self, cx: &mut Context<'_, Self>) {
        let cameras = &mut self.shared.cameras.borrow_mut();
        // A camera that keeps making requests and reads no answers would fill the queue for ever.
        if cx.link.origin.is_overfull() {
            self.uplink.handle_hang_up(cx, cameras);
        }
        if self.uplink.poll(cx, cameras) {
            self.shared.wake_viewers(self.uplink.stream);
        }
    }

    fn deadline(&self, _: &Engine, _: &Sockets<Ports>) -> Option<Instant> {
        self.uplink.deadline(&self.shared.cameras.borrow())
    }

    fn is_over(&self, _: &Sockets<Ports>, _: Instant) -> bool {
        self.uplink.is_over()
    }

    fn close(&mut self, cx: &mut Context<'_, Self>) {
        self.uplink.close(cx, &mut self.shared.cameras.borrow_mut());
    }

    fn status(&self, _: &Engine) -> Option<ViewerStatus> {
        None
    }

    fn poll_event(&mut self, ports: &mut Ports, task: &mut task::Context<'_>) -> Poll<Self::Event> {
        ports.poll_recv(task)
    }
}
