//! A DSM-CC server and one viewer at a time, with the box between them.

use std::collections::VecDeque;
use std::net::SocketAddr;

use millpond::cache::Tiers;
use millpond::clock::Instant;
use millpond::engine::{Calendar, Engine, PathFault};
use millpond::frontend::dsmcc::{Context, Dialect, Session};
use millpond::link::{Parts, Udp, Verdict};
use millpond::wire::dsmcc::{Ack, Command};
use millpond::wire::ip::{Datagram, Flow};

use super::server::{Access, Output, Server};
use super::title::{position_of, program_stream, time_of};
use crate::world::{Disk, Firewall, Micros, WHEN, chance, engine, secs};

pub const PLAY: Command = Command::Play { normal_speed: true, direction: true, span: None };
/// How long a datagram takes to cross the WAN.
pub const DELAY: Micros = Micros::millis(15);
pub const DIALECT: Dialect = Dialect { media_port: None, forward: true };

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Toward {
    Server,
    Viewer,
}

/// What the box has sent in one step.
#[derive(Default)]
pub struct Wires {
    pub upstream: Vec<Vec<u8>>,
    pub downstream: Vec<Vec<u8>>,
    pub firewall: Firewall,
    /// Another session has the viewer's port, so this one is shown nothing that goes there.
    pub is_port_taken: bool,
}

pub struct Lab {
    now: Instant,
    engine: Engine,
    disk: Option<Disk>,
    pub file: Vec<u8>,
    pub datagram_len: usize,
    /// The chances that a command or an acknowledgement is lost, or repeated, and that media is lost.
    pub loss: f64,
    pub repeats: f64,
    pub media_loss: f64,
    /// This many of the server's next acknowledgements are lost for certain.
    pub acks_to_lose: usize,
    pub refuses_select: bool,
    session: Option<Session>,
    wires: Wires,
    in_flight: VecDeque<(Instant, Toward, Vec<u8>)>,
    server: Server,
    /// For the present viewer: what reached the server, what it sent, and what the viewer got.
    pub commands: Vec<Command>,
    pub cost: usize,
    pub media: Vec<u8>,
    pub acks: Vec<Ack>,
}

/// The way that commands take from the viewer with this number, at the address with that number.
pub fn flow(viewer: usize, address: u8) -> Flow {
    let from = ([10, 0, 0, 1 + address], 5000 + viewer as u16);
    Flow { from: from.into(), to: ([192, 0, 2, 7], 4000).into() }
}

impl Lab {
    pub fn new(seconds: usize) -> Self {
        let now = Instant::now();
        Self {
            now,
            engine: engine(
                Tiers { ram: 64 << 20, disk: 0 },
                Calendar { instant: now, unix: Micros::ZERO },
            ),
            disk: None,
            file: program_stream(seconds),
            datagram_len: 700,
            loss: 0.0,
            repeats: 0.0,
            media_loss: 0.0,
            acks_to_lose: 0,
            refuses_select: false,
            session: None,
            wires: Wires::default(),
            in_flight: VecDeque::new(),
            server: Server::new(&[], Access::NoSelect, 0, 0),
            commands: Vec::new(),
            cost: 0,
            media: Vec::new(),
            acks: Vec::new(),
        }
    }

    pub fn mount(&mut self, disk: Disk) {
        self.engine = engine(Tiers { ram: 64 << 20, disk: 1 << 30 }, self.engine.calendar);
        self.disk.insert(disk).load(&mut self.engine.cache);
    }

    /// Replaces the viewer with a new one, and has that select the title.
    pub fn select(&mut self) -> Ack {
        self.with(|session, cx| session.close(cx));
        self.session = Some(Session::new(flow(0, 0), DIALECT, self.now));
        self.in_flight.clear();
        self.commands.clear();
        self.cost = 0;
        self.media.clear();
        let access = if self.refuses_select { Access::NoSelect } else { Access::Full };
        self.server = Server::new(&[], access, self.file.len(), self.datagram_len);
        self.command(Command::Select { bitstream: 7, for_retrieval: true })
    }

    /// Sends the command until it is answered.
    pub fn command(&mut self, command: Command) -> Ack {
        self.acks.clear();
        for _ in 0..30 {
            if self.with(|session, cx| session.handle_command(cx, command)) != Some(Verdict::Drop) {
                self.transmit(Toward::Server, command.encode());
            }
            self.run_until(secs(0.5), |lab| !lab.acks.is_empty());
            if let Some(&ack) = self.acks.first() {
                self.run_until(Micros::millis(2), |_| false);
                return ack;
            }
        }
        panic!("no answer to {command:?}");
    }

    /// With no fault, the firewall is as new.
    pub fn set_path_fault(&mut self, fault: Option<PathFault>) {
        self.wires.firewall = Firewall::default();
        self.wires.firewall.fault = fault;
    }

    pub fn has_session(&self) -> bool {
        self.session.as_ref().is_some_and(|session| !session.is_over())
    }

    pub fn viewer_bytes(&self) -> u64 {
        self.engine.metrics.viewer_bytes.get()
    }

    pub fn vanish(&mut self) {
        self.with(|session, cx| session.handle_unreachable(cx));
        self.run(secs(3.0));
    }

    pub fn give_port_to_another_session(&mut self) {
        self.wires.is_port_taken = true;
        self.with(|_, _| ());
    }

    pub fn is_quiet(&self) -> bool {
        self.server.deadline().is_none() && self.session.as_ref().is_none_or(Session::is_over)
    }

    pub fn run(&mut self, span: Micros) {
        self.run_until(span, |_| false);
    }

    pub fn play_to_end(&mut self) {
        self.run(time_of(self.file.len()) + secs(15.0));
    }

    /// How far into the title an acknowledgement says that the server is.
    pub fn position(ack: Ack) -> Micros {
        position_of(ack.position.unwrap())
    }

    fn run_until(&mut self, most: Micros, done: impl Fn(&Self) -> bool) {
        let end = self.now + most;
        let mut steps_in_place = 0;
        while !done(self) {
            let session = self
                .session
                .as_ref()
                .filter(|session| !session.is_over())
                .map(|session| session.deadline(&self.engine));
            let next =
                [session, self.server.deadline(), self.in_flight.front().map(|&(at, ..)| at)]
                    .into_iter()
                    .flatten()
                    .min();
            let Some(next) = next.filter(|&next| next <= end) else {
                self.now = end;
                return;
            };
            steps_in_place = if next > self.now { 0 } else { steps_in_place + 1 };
            assert!(steps_in_place < 100, "a deadline stays in the past");
            self.now = self.now.max(next);
            self.send_media();
            while let Some((_, toward, bytes)) =
                self.in_flight.pop_front_if(|(at, ..)| *at <= self.now)
            {
                let datagram = Datagram { flow: flow(0, 0).reversed(), label: 0, payload: &bytes };
                if toward == Toward::Server {
                    self.obey(&bytes);
                } else if self.wires.is_port_taken {
                    self.deliver(bytes);
                } else if Ack::parse(&bytes).is_none() && !self.wires.firewall.queues() {
                    // The media has a port of its own, so the acknowledgements are still seen.
                    self.deliver(bytes);
                } else if self.with(|session, cx| session.handle_datagram(cx, datagram))
                    != Some(Verdict::Drop)
                {
                    self.deliver(bytes);
                }
            }
            self.with(|_, _| ());
        }
    }

    fn with<T>(&mut self, work: impl FnOnce(&mut Session, &mut Context<'_>) -> T) -> Option<T> {
        WHEN.set((Micros::between(self.engine.calendar.instant, self.now), 0));
        let session = self.session.as_mut()?;
        let cx = &mut Context { engine: &mut self.engine, link: &mut self.wires, now: self.now };
        let result = work(session, cx);
        session.poll(cx);
        if let Some(disk) = &mut self.disk {
            disk.serve(&mut self.engine.cache, self.now);
        }
        for bytes in std::mem::take(&mut self.wires.upstream) {
            self.transmit(Toward::Server, bytes);
        }
        for bytes in std::mem::take(&mut self.wires.downstream) {
            self.deliver(bytes);
        }
        Some(result)
    }

    fn deliver(&mut self, bytes: Vec<u8>) {
        match Ack::parse(&bytes) {
            Some(ack) => self.acks.push(ack),
            None => self.media.extend(bytes),
        }
    }

    fn transmit(&mut self, toward: Toward, bytes: Vec<u8>) {
        let copies = if toward == Toward::Server || Ack::parse(&bytes).is_some() {
            usize::from(!chance(self.loss)) + usize::from(chance(self.repeats))
        } else {
            usize::from(!chance(self.media_loss))
        };
        self.in_flight.extend(std::iter::repeat_n((self.now + DELAY, toward, bytes), copies));
    }

    fn send_media(&mut self) {
        while let Some(output) = self.server.poll(self.now) {
            let bytes = match output {
                Output::Ack(ack) => ack.encode(),
                Output::Media(piece) => {
                    self.cost += piece.end - piece.start;
                    self.file[piece.start..piece.end].to_vec()
                }
            };
            self.transmit(Toward::Viewer, bytes);
        }
    }

    fn obey(&mut self, datagram: &[u8]) {
        self.commands.push(Command::parse(datagram).unwrap());
        let ack = self.server.handle(self.now, datagram).unwrap();
        match self.acks_to_lose.checked_sub(1) {
            Some(left) => self.acks_to_lose = left,
            None => self.transmit(Toward::Viewer, ack.encode()),
        }
    }
}

impl Udp for Wires {
    fn send(&mut self, _: Flow, datagrams: &[Parts<'_>]) -> usize {
        let sent = datagrams.iter().filter(|parts| self.firewall.lets_out(parts.size()));
        self.downstream.extend(sent.map(|parts| [parts.head, parts.body].concat()));
        datagrams.len()
    }

    fn take_unsent_bytes(&mut self, _: Flow) -> u64 {
        std::mem::take(&mut self.firewall.unsent_bytes)
    }

    fn is_tapped(&self, _: SocketAddr) -> bool {
        !self.is_port_taken
    }

    fn test_path(&mut self) {
        self.firewall.test();
    }

    fn path_fault(&mut self) -> Option<PathFault> {
        self.firewall.found
    }

    fn punch(&mut self, _: Flow, bytes: &[u8]) {
        self.upstream.push(bytes.into());
    }
}
