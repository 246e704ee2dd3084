//! A DSM-CC server and one viewer at a time, with the box between them.

use std::collections::VecDeque;
use std::time::Instant;

use millpond::cache::Tiers;
use millpond::engine::{Calendar, Engine};
use millpond::frontend::dsmcc::{Context, Dialect, Session};
use millpond::link::{Parts, Udp, Verdict};
use millpond::wire::dsmcc::{Ack, Command, Pts, Subject};
use millpond::wire::ip::{Datagram, Flow};

use crate::world::{Disk, Micros, WHEN, chance, engine, secs};

pub const PACK_LEN: usize = 500;
pub const PACK_TIME: Micros = Micros::millis(20);
pub const PACKS_PER_GOP: usize = 50;
pub const PLAY: Command = Command::Play { normal_speed: true, direction: true, span: None };
const DELAY: Micros = Micros::millis(15);
/// The title starts five seconds before the 33-bit clock wraps.
const FIRST_PTS: u64 = (1 << 33) - 450_000;

/// Makes a constant-rate MPEG-2 program stream.
pub fn program_stream(seconds: usize) -> Vec<u8> {
    let pack = |index: usize| {
        let scr = Pts::new(FIRST_PTS).plus(PACK_TIME * index as i64).ticks();
        let clock = [
            0x44 | (scr >> 30) << 3 | scr >> 28 & 3,
            scr >> 20,
            (scr >> 15) << 3 | 4 | scr >> 13 & 3,
            scr >> 5,
            scr << 3 | 4,
        ];
        let mut pack =
            [&[0, 0, 1, 0xba][..], &clock.map(|byte| byte as u8), &[1, 0, 0, 3, 0xf8]].concat();
        pack.extend(if index == 0 { &[0, 0, 1, 0xbb, 0, 1, 0xff][..] } else { &[] });
        let len = (PACK_LEN - pack.len() - 6) as u16;
        pack.extend([&[0, 0, 1, 0xe0][..], &len.to_be_bytes(), &[0x80, 0, 0]].concat());
        pack.extend(if index.is_multiple_of(PACKS_PER_GOP) { &[0, 0, 1, 0xb3][..] } else { &[] });
        pack.resize(PACK_LEN, 2 + (index % 250) as u8);
        pack
    };
    (0..seconds * 50).flat_map(pack).collect()
}

#[derive(Clone, Copy, PartialEq)]
enum Toward {
    Server,
    Viewer,
}

/// What the box has sent in one step.
#[derive(Default)]
struct Wires {
    upstream: Vec<Vec<u8>>,
    downstream: Vec<Vec<u8>>,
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
    pub refuses_select: bool,
    session: Option<Session>,
    wires: Wires,
    in_flight: VecDeque<(Instant, Toward, Vec<u8>)>,
    offset: usize,
    next_datagram: Option<Instant>,
    /// For the present viewer: what reached the server, what it sent, and what the viewer got.
    pub commands: Vec<Command>,
    pub cost: usize,
    pub media: Vec<u8>,
    pub acks: Vec<Ack>,
}

fn flow() -> Flow {
    Flow { from: ([10, 0, 0, 1], 5000).into(), to: ([192, 0, 2, 7], 4000).into() }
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
            refuses_select: false,
            session: None,
            wires: Wires::default(),
            in_flight: VecDeque::new(),
            offset: 0,
            next_datagram: None,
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
        self.session =
            Some(Session::new(flow(), Dialect { media_port: None, forward: true }, self.now));
        self.in_flight.clear();
        self.commands.clear();
        self.cost = 0;
        self.media.clear();
        self.next_datagram = None;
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

    pub fn vanish(&mut self) {
        self.with(|session, cx| session.handle_unreachable(cx));
        self.run(secs(3.0));
    }

    pub fn is_quiet(&self) -> bool {
        self.next_datagram.is_none() && self.session.as_ref().is_none_or(Session::is_over)
    }

    pub fn run(&mut self, span: Micros) {
        self.run_until(span, |_| false);
    }

    pub fn play_to_end(&mut self) {
        self.run(PACK_TIME * (self.file.len() / PACK_LEN) as i64 + secs(15.0));
    }

    /// How far into the title an acknowledgement says that the server is.
    pub fn position(ack: Ack) -> Micros {
        ack.position.unwrap().since(Pts::new(FIRST_PTS))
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
            let next = [session, self.next_datagram, self.in_flight.front().map(|&(at, ..)| at)]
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
                let datagram = Datagram { flow: flow().reversed(), label: 0, payload: &bytes };
                if toward == Toward::Server {
                    self.obey(Command::parse(&bytes).unwrap());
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
            disk.serve(&mut self.engine.cache);
        }
        let Wires { upstream, downstream } = std::mem::take(&mut self.wires);
        for bytes in upstream {
            self.transmit(Toward::Server, bytes);
        }
        for bytes in downstream {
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
        let Some(due) = self.next_datagram.filter(|&due| due <= self.now) else { return };
        let bytes =
            self.file[self.offset..].chunks(self.datagram_len).next().unwrap_or_default().to_vec();
        self.offset += bytes.len();
        self.cost += bytes.len();
        self.next_datagram =
            (!bytes.is_empty()).then_some(due + PACK_TIME * bytes.len() as i64 / PACK_LEN as i64);
        self.transmit(Toward::Viewer, if bytes.is_empty() { Ack::END.encode() } else { bytes });
    }

    fn obey(&mut self, command: Command) {
        log::debug!("the server gets {command:?} at {}", self.offset / PACK_LEN);
        self.commands.push(command);
        let ack = self.carry_out(command);
        self.transmit(Toward::Viewer, ack.encode());
    }

    fn carry_out(&mut self, command: Command) -> Ack {
        match command {
            Command::Select { .. } => {
                self.offset = 0;
                self.next_datagram = None;
                let accepted = !self.refuses_select;
                return Ack { subject: Subject::Select, accepted, position: None };
            }
            Command::Jump { .. } if self.next_datagram.is_some() => return Ack::REFUSED,
            Command::Jump { direction, span: Some(span) } if span.ticks() > 0 => {
                let packs = span.span().0 / PACK_TIME.0 * if direction { 1 } else { -1 };
                let last = (self.file.len() / PACK_LEN - 1) as i64;
                let pack = ((self.offset / PACK_LEN) as i64 + packs).clamp(0, last) as usize;
                self.offset = pack / PACKS_PER_GOP * PACKS_PER_GOP * PACK_LEN;
            }
            Command::Play { .. } | Command::Resume if !self.refuses_select => {
                self.next_datagram.get_or_insert(self.now);
            }
            Command::Pause | Command::Stop => self.next_datagram = None,
            _ => {}
        }
        Ack::at(Pts::new(FIRST_PTS).plus(PACK_TIME * (self.offset / PACK_LEN) as i64))
    }
}

impl Udp for Wires {
    fn send(&mut self, _: Flow, datagrams: &[Parts<'_>]) -> usize {
        self.downstream.extend(datagrams.iter().map(|parts| [parts.head, parts.body].concat()));
        datagrams.len()
    }

    fn punch(&mut self, _: Flow, bytes: &[u8]) {
        self.upstream.push(bytes.into());
    }
}
