//! Runs a scenario on the simulated clock, with or without the box.

use std::collections::VecDeque;

use millpond::cache::Tiers;
use millpond::clock::Instant;
use millpond::engine::{Calendar, Engine};
use millpond::frontend::dsmcc::{Context, Session};
use millpond::link::Verdict;
use millpond::wire::dsmcc::{Ack, Command};
use millpond::wire::ip::Datagram;

use super::content::Content;
use super::scenario::{Action, Link, Mishap, Scenario, Script, Step};
use super::viewer::{Seen, Viewer};
use crate::dsmcc::lab::{DELAY, DIALECT, Toward, Wires, flow};
use crate::dsmcc::server::{Output, Programme, Server};
use crate::world::restart::{Restarts, through_snapshot};
use crate::world::{Micros, WHEN, engine};

/// The box has this long to bring the servers to rest once the last viewer has gone.
const WIND_DOWN: Micros = Micros::secs(20);

/// One step of one viewer in one run.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub seen: Seen,
    pub server: ServerRecord,
}

/// What happened at the server during a step.
#[derive(Clone, Debug, PartialEq)]
pub struct ServerRecord {
    /// The viewer's command reached the server before the viewer had its answer.
    pub heard_viewer: bool,
    /// The box sent a command of its own before the viewer had its answer.
    pub was_moved: bool,
    /// How many commands the box sent.
    pub box_commands: usize,
    /// The viewer's access expired while the server was playing.
    pub was_cut_off: bool,
    /// The bytes of media that the server sent.
    pub cost: usize,
    /// The [`Server::margin`] at the step's end.
    pub margin: Micros,
}

/// One viewer, its session at the server, and all that lies between them.
struct Line<'a> {
    number: usize,
    script: &'a Script,
    content: &'a Content,
    viewer: Viewer<'a>,
    session: Option<Session>,
    server: Server,
    wan: VecDeque<(Instant, Toward, Vec<u8>)>,
    last_command: Vec<u8>,
    /// What is still to go wrong in the present step.
    mishap: Option<Mishap>,
    /// How many selects there are in the earlier viewers' scripts, and so far in this one's.
    selects: u8,
    is_boxed: bool,
    records: Vec<ServerRecord>,
}

/// Returns each viewer's steps.
pub fn run(scenario: &Scenario, content: &Content, is_boxed: bool) -> Vec<Vec<Record>> {
    run_with(scenario, content, is_boxed, None)
}

/// Runs through a box that keeps restarting in place.
pub fn run_with_restarts(scenario: &Scenario, content: &Content) -> Vec<Vec<Record>> {
    run_with(scenario, content, true, Some(Restarts::from(Instant::now())))
}

fn run_with(
    scenario: &Scenario,
    content: &Content,
    is_boxed: bool,
    mut restarts: Option<Restarts>,
) -> Vec<Vec<Record>> {
    let start = Instant::now();
    let calendar = Calendar { instant: start, unix: Micros::ZERO };
    let mut engine = engine(Tiers { ram: 64 << 20, disk: 0 }, calendar);
    let mut lines = Vec::new();
    let mut selects = 0;
    for (number, script) in scenario.viewers.iter().enumerate() {
        lines.push(Line {
            number,
            script,
            content,
            viewer: Viewer::new(&script.steps, content, start + script.start),
            session: None,
            server: Server::new(
                &scenario.server,
                script.access,
                content.title_len(),
                scenario.datagram_len,
            ),
            wan: VecDeque::new(),
            last_command: Vec::new(),
            mishap: None,
            selects,
            is_boxed,
            records: Vec::new(),
        });
        if let Programme::Live { since } = script.programme {
            lines[number].server.live_since = Some(start + since);
        }
        let is_select = |step: &&Step| matches!(step.action, Action::Select(_));
        selects += script.steps.iter().filter(is_select).count() as u8;
    }

    let mut now = start;
    let mut last_watched = start;
    let mut steps_in_place = 0;
    while let Some((next, index)) =
        lines.iter().filter_map(|line| Some((line.deadline(&engine)?, line.number))).min()
    {
        steps_in_place = if next > now { 0 } else { steps_in_place + 1 };
        assert!(steps_in_place < 100, "a deadline stays in the past");
        now = now.max(next);
        WHEN.set((Micros::between(start, now), index));
        if lines.iter().any(|line| line.viewer.deadline.is_some()) {
            last_watched = now;
        }
        assert!(now < last_watched + WIND_DOWN, "a session outlasts every viewer");
        if restarts.as_mut().is_some_and(|restarts| restarts.poll(&mut engine, now)) {
            for line in &mut lines {
                line.session = through_snapshot(&line.session);
            }
        }
        lines[index].poll(&mut engine, now);
    }
    lines.into_iter().map(Line::into_records).collect()
}

impl Line<'_> {
    fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let session = self.session.as_ref().map(|session| session.deadline(engine));
        let arrival = self.wan.front().map(|&(at, ..)| at);
        [self.viewer.deadline, session, self.server.deadline(), arrival].into_iter().flatten().min()
    }

    fn poll(&mut self, engine: &mut Engine, now: Instant) {
        if self.server.cuts_off_play(now) {
            self.record().was_cut_off = true;
        }
        while let Some(output) = self.server.poll(now) {
            let bytes = match output {
                Output::Ack(ack) => ack.encode(),
                Output::Media(piece) => {
                    self.record().cost += piece.end - piece.start;
                    self.content.bytes(piece)
                }
            };
            self.wan.push_back((now + DELAY, Toward::Viewer, bytes));
        }
        while let Some((_, toward, bytes)) = self.wan.pop_front_if(|(at, ..)| *at <= now) {
            match toward {
                Toward::Server => self.reach_server(now, &bytes),
                Toward::Viewer => self.reach_box_from_server(engine, now, &bytes),
            }
        }
        if self.viewer.deadline.is_some_and(|deadline| deadline <= now) {
            self.poll_viewer(engine, now);
        }
        self.with_session(engine, now, |_, _| Verdict::Drop, |_| {});
    }

    fn poll_viewer(&mut self, engine: &mut Engine, now: Instant) {
        if let Some(record) = self.records.last_mut() {
            record.margin = self.server.margin(now);
        }
        let Some(bytes) = self.viewer.poll(now) else {
            let leave = |session: &mut Session, cx: &mut Context<'_>| {
                session.handle_unreachable(cx);
                Verdict::Drop
            };
            return self.with_session(engine, now, leave, |_| {});
        };
        if self.records.len() < self.viewer.transcript.len() {
            let step = self.script.steps[self.records.len()];
            // With no box a repeated jump is carried out twice, which the box is allowed to prevent.
            let is_spared = !self.is_boxed && matches!(step.action, Action::JumpTo(_));
            self.mishap = if is_spared { None } else { step.mishap };
            self.records.push(ServerRecord {
                heard_viewer: false,
                was_moved: false,
                box_commands: 0,
                was_cut_off: false,
                cost: 0,
                margin: Micros::FOREVER,
            });
            self.last_command.clone_from(&bytes);
            if let Action::Select(_) = step.action {
                self.selects += 1;
            }
        }
        for _ in 0..self.copies(Link::Lan, Toward::Server) {
            self.reach_box_from_viewer(engine, now, &bytes);
        }
    }

    /// Treats a viewer's datagram as `daemon::intercept::dsmcc` does.
    fn reach_box_from_viewer(&mut self, engine: &mut Engine, now: Instant, bytes: &[u8]) {
        let command = Command::parse(bytes);
        if self.is_boxed && matches!(command, Some(Command::Select { .. })) {
            self.session.get_or_insert_with(|| {
                Session::new(flow(self.number, self.script.address), DIALECT, now)
            });
        }
        let judge = |session: &mut Session, cx: &mut Context<'_>| match command {
            Some(command) => session.handle_command(cx, command),
            None => session.handle_unknown_command(bytes),
        };
        self.with_session(engine, now, judge, |line| line.cross_wan(now, Toward::Server, bytes));
    }

    fn reach_box_from_server(&mut self, engine: &mut Engine, now: Instant, bytes: &[u8]) {
        let datagram = Datagram {
            flow: flow(self.number, self.script.address).reversed(),
            label: 0,
            payload: bytes,
        };
        let judge =
            |session: &mut Session, cx: &mut Context<'_>| session.handle_datagram(cx, datagram);
        self.with_session(engine, now, judge, |line| line.reach_viewer(now, bytes));
    }

    fn reach_server(&mut self, now: Instant, bytes: &[u8]) {
        if bytes == self.last_command && self.viewer.awaits_answer() {
            self.record().heard_viewer = true;
        }
        if let Some(Command::Select { .. }) = Command::parse(bytes) {
            self.server.edition = match self.script.programme {
                Programme::Recording | Programme::Live { .. } => 0,
                Programme::PerViewer => self.script.address,
                Programme::PerSelect => self.selects,
            };
        }
        if let Some(ack) = self.server.handle(now, bytes) {
            self.cross_wan(now, Toward::Viewer, &ack.encode());
        }
    }

    fn reach_viewer(&mut self, now: Instant, bytes: &[u8]) {
        let is_ack = Ack::parse(bytes).is_some();
        let copies = if is_ack { self.copies(Link::Lan, Toward::Viewer) } else { 1 };
        for _ in 0..copies {
            self.viewer.receive(now, bytes);
        }
    }

    /// Lets the box `judge` an input, does `pass` unless it drops that, and then polls the box.
    fn with_session(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        judge: impl FnOnce(&mut Session, &mut Context<'_>) -> Verdict,
        pass: impl FnOnce(&mut Self),
    ) {
        let Some(mut session) = self.session.take() else { return pass(self) };
        let mut wires = Wires::default();
        let verdict = judge(&mut session, &mut Context { engine, link: &mut wires, now });
        self.send_for_box(now, std::mem::take(&mut wires));
        if verdict == Verdict::Pass {
            pass(self);
        }
        let cx = &mut Context { engine, link: &mut wires, now };
        session.poll(cx);
        if session.is_over() {
            session.close(cx);
        } else {
            self.session = Some(session);
        }
        self.send_for_box(now, wires);
    }

    fn send_for_box(&mut self, now: Instant, wires: Wires) {
        for bytes in wires.upstream {
            self.record().box_commands += 1;
            if self.viewer.awaits_answer() {
                self.record().was_moved = true;
            }
            self.cross_wan(now, Toward::Server, &bytes);
        }
        for bytes in wires.downstream {
            self.reach_viewer(now, &bytes);
        }
    }

    fn cross_wan(&mut self, now: Instant, toward: Toward, bytes: &[u8]) {
        for _ in 0..self.copies(Link::Wan, toward) {
            self.wan.push_back((now + DELAY, toward, bytes.into()));
        }
    }

    /// How many copies arrive of the next command or acknowledgement that goes this way.
    fn copies(&mut self, link: Link, toward: Toward) -> usize {
        match &mut self.mishap {
            Some(mishap) if mishap.link != link || mishap.toward != toward => 1,
            Some(mishap) if mishap.after > 0 => {
                mishap.after -= 1;
                1
            }
            mishap => mishap.take().map_or(1, |mishap| mishap.copies),
        }
    }

    fn record(&mut self) -> &mut ServerRecord {
        self.records.last_mut().unwrap()
    }

    fn into_records(self) -> Vec<Record> {
        let steps = self.viewer.transcript.into_iter().zip(self.records);
        steps.map(|(seen, server)| Record { seen, server }).collect()
    }
}
