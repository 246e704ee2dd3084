//! Joins one [`Server`] to the driver, its UDP ports and its web upstream.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::task::{self, Poll};

use super::ports::Ports;
use super::redirect::Redirects;
use crate::clock::Instant;
use crate::daemon::driver::{Context, Input, Machine, Sockets};
use crate::daemon::state::CurrentConfig;
use crate::engine::{Engine, ViewerStatus};
use crate::frontend::server::{self, Server, ServerLink};
use crate::link::{Parts, Udp};
use crate::upstream::web::{self, Library};
use crate::wire::ip::Flow;
use crate::wire::rtsp::Pair;

/// What one connection has besides its TCP socket.
pub struct Resources {
    pub viewer: IpAddr,
    pub config: CurrentConfig,
    pub library: Rc<Library>,
    /// A preload is never redirected, and has no UDP ports.
    pub redirects: Option<Rc<Redirects>>,
    pub ports: Option<Ports>,
    /// It is spawned by the first request for a title.
    pub web: Option<web::Task>,
}

impl Machine for Server {
    type Udp = Resources;
    /// There is no output if the upstream's task has panicked.
    type Event = Option<web::Output>;

    fn handle(&mut self, cx: &mut Context<'_, Self>, input: Input<'_, Self::Event>) {
        let cx = &mut server_context(cx);
        match input {
            Input::Viewer(bytes) => self.handle_viewer(cx, bytes),
            Input::ViewerClosed => self.handle_viewer_closed(cx),
            Input::BackPressure => self.handle_back_pressure(cx),
            Input::Event(Some(output)) => self.handle_web(cx, output),
            Input::Event(None) => cx.link.hang_up(),
            // There is no connection to an origin.
            Input::Origin(_) | Input::OriginClosed => {}
        }
    }

    fn poll(&mut self, cx: &mut Context<'_, Self>) {
        Server::poll(self, &mut server_context(cx));
    }

    fn deadline(&self, engine: &Engine, _: &Sockets<Resources>) -> Option<Instant> {
        Server::deadline(self, engine)
    }

    fn is_over(&self, sockets: &Sockets<Resources>, _: Instant) -> bool {
        sockets.is_hung_up()
    }

    fn close(&mut self, cx: &mut Context<'_, Self>) {
        Server::close(self, &mut server_context(cx));
    }

    fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        Server::status(self, engine)
    }

    fn poll_event(
        &mut self,
        resources: &mut Resources,
        cx: &mut task::Context<'_>,
    ) -> Poll<Self::Event> {
        match &mut resources.web {
            Some(web) => web.poll_recv(cx),
            None => Poll::Pending,
        }
    }

    fn is_fed_from_cache(&self, engine: &Engine) -> bool {
        Server::is_fed_from_cache(self, engine)
    }
}

fn server_context<'a>(cx: &'a mut Context<'_, Server>) -> server::Context<'a> {
    server::Context { engine: cx.engine, link: cx.link, now: cx.now }
}

impl ServerLink for Sockets<Resources> {
    fn open_ports(&mut self, track: u8, ports: Pair<u16>) -> io::Result<Pair<Flow>> {
        self.udp.ports.as_mut().ok_or(io::ErrorKind::Unsupported)?.open(track, ports)
    }

    fn redirect(&mut self, engine: &Engine, now: Instant, url: &str) -> Option<String> {
        let Resources { redirects, config, viewer, .. } = &self.udp;
        redirects.as_ref()?.location(engine, &config.get(), now, *viewer, url)
    }

    fn to_web(&mut self, request: web::Request) {
        let Resources { web, library, config, .. } = &mut self.udp;
        let spawn = || web::Task::spawn(library.clone(), config.get(), web::Pace::RealTime);
        web.get_or_insert_with(spawn).send(request);
    }

    fn close_web(&mut self) {
        self.udp.web = None;
    }
}

/// The box is the sender of all the media, so there is nothing to tap and no NAT to open.
impl Udp for Resources {
    fn send(&mut self, flow: Flow, datagrams: &[Parts<'_>]) -> usize {
        match &mut self.ports {
            Some(ports) => ports.send(flow, datagrams),
            None => datagrams.len(),
        }
    }

    fn take_unsent_bytes(&mut self, flow: Flow) -> u64 {
        self.ports.as_ref().map_or(0, |ports| ports.take_unsent_bytes(flow))
    }

    fn punch(&mut self, _: Flow, _: &[u8]) {}
}
