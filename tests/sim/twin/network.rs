//! One run of a scenario on the simulated clock. The viewers' side of the middle has no delay.

use std::collections::VecDeque;

use millpond::clock::Instant;

use super::content::Content;
use super::middlebox::{Effect, Middle};
use super::origin::{Origin, Output, Peer, PlayAsked};
use super::scenario::Scenario;
use super::transcript::Transcript;
use super::viewer::{self, Viewer};
use crate::world::{Micros, WHEN};

enum InTransit {
    /// These two are on their way to the origin.
    Bytes(Peer, Vec<u8>),
    Close(Peer),
    FromOrigin(Output),
}

pub struct Outcome {
    pub transcripts: Vec<Transcript>,
    /// For each viewer, when the middle first sent on its behalf what it had not just been given.
    pub stood_in_since: Vec<Option<Micros>>,
    /// For each viewer, how many RTP packets the origin has sent.
    pub packets_sent: Vec<usize>,
    /// For each viewer, when it has sent the last of them.
    pub last_sent: Vec<Micros>,
    pub near_end_throw_offs: Vec<Micros>,
    pub first_ignored_plays: Vec<Option<Micros>>,
    pub ends_sent: Vec<Option<Micros>>,
    pub plays: Vec<PlayAsked>,
}

struct Network<'a> {
    scenario: &'a Scenario,
    start: Instant,
    now: Instant,
    viewers: Vec<Viewer<'a>>,
    middle: &'a mut dyn Middle,
    /// Everything takes the same time to cross the WAN, so one queue holds both directions in order.
    wan: VecDeque<(Instant, InTransit)>,
    origin: Origin<'a>,
    /// What the middle has been given in this step, and for which viewer.
    given: Vec<(usize, Vec<u8>)>,
    stood_in_since: Vec<Option<Micros>>,
}

pub fn run(
    scenario: &Scenario,
    content: &Content,
    start: Instant,
    middle: &mut dyn Middle,
) -> Outcome {
    let tracks = content.title().tracks.len();
    let mut network = Network {
        scenario,
        start,
        now: start,
        viewers: scenario
            .viewers
            .iter()
            .map(|script| Viewer::new(scenario, script, tracks))
            .collect(),
        middle,
        wan: VecDeque::new(),
        origin: Origin::new(scenario, content),
        given: Vec::new(),
        stood_in_since: vec![None; scenario.viewers.len()],
    };
    let mut steps_in_place = 0;
    while let Some(next) = network.deadline()
        && next <= start + scenario.end()
    {
        steps_in_place = if next > network.now { 0 } else { steps_in_place + 1 };
        assert!(steps_in_place < 100, "a deadline stays in the past");
        network.now = network.now.max(next);
        network.step();
    }

    let transcripts = network.viewers.into_iter().map(|viewer| viewer.transcript).collect();
    Outcome {
        transcripts,
        stood_in_since: network.stood_in_since,
        packets_sent: network.origin.packets_sent,
        last_sent: network.origin.last_sent,
        near_end_throw_offs: network.origin.near_end_throw_offs,
        first_ignored_plays: network.origin.first_ignored_plays,
        ends_sent: network.origin.ends_sent,
        plays: network.origin.plays,
    }
}

impl Network<'_> {
    fn elapsed(&self) -> Micros {
        Micros::between(self.start, self.now)
    }

    fn deadline(&self) -> Option<Instant> {
        let ends = self.viewers.iter().map(Viewer::deadline).chain([self.origin.deadline()]);
        let at_ends = ends.flatten().min().map(|at| self.start + at);
        let on_wan = self.wan.front().map(|&(at, _)| at);
        [at_ends, on_wan, self.middle.deadline()].into_iter().flatten().min()
    }

    fn step(&mut self) {
        let elapsed = self.elapsed();
        WHEN.set((elapsed, 0));
        self.given.clear();
        self.origin.poll(elapsed);
        while let Some((_, arrived)) = self.wan.pop_front_if(|(at, _)| *at <= self.now) {
            match arrived {
                InTransit::Bytes(peer, bytes) => self.origin.receive(elapsed, peer, &bytes),
                InTransit::Close(peer) => self.origin.closed(peer),
                InTransit::FromOrigin(output) => {
                    self.given
                        .extend(output.contents().map(|(viewer, bytes)| (viewer, bytes.to_vec())));
                    self.middle.handle_origin(self.now, output);
                }
            }
        }
        self.middle.poll(self.now);
        for viewer in &mut self.viewers {
            viewer.poll(elapsed);
        }
        while self.carry_from_middle() | self.carry_from_viewers() {}
        for output in std::mem::take(&mut self.origin.output) {
            self.send_over_wan(InTransit::FromOrigin(output));
        }
    }

    fn note_if_new(&mut self, effect: &Effect) {
        let contents = match effect {
            Effect::ToViewer(output) => output.contents(),
            Effect::ToOrigin(peer, bytes) => Some((peer.viewer, &bytes[..])),
            Effect::CloseOrigin(_) => None,
        };
        if let Some((viewer, bytes)) = contents
            && !bytes.is_empty()
            && !self.given.iter().any(|given| given.0 == viewer && given.1 == bytes)
        {
            let elapsed = self.elapsed();
            self.stood_in_since[viewer].get_or_insert(elapsed);
        }
    }

    fn send_over_wan(&mut self, item: InTransit) {
        self.wan.push_back((self.now + self.scenario.wan_delay, item));
    }

    /// Returns true if there was anything to carry.
    fn carry_from_middle(&mut self) -> bool {
        let elapsed = self.elapsed();
        let effects = self.middle.take_effects();
        let any = !effects.is_empty();
        for effect in effects {
            self.note_if_new(&effect);
            match effect {
                Effect::ToOrigin(peer, bytes) => self.send_over_wan(InTransit::Bytes(peer, bytes)),
                Effect::CloseOrigin(peer) => self.send_over_wan(InTransit::Close(peer)),
                Effect::ToViewer(Output::Stream(peer, bytes)) => {
                    self.viewers[peer.viewer].receive(elapsed, peer.number, &bytes);
                }
                Effect::ToViewer(Output::HangUp(peer)) => {
                    self.viewers[peer.viewer].handle_hang_up(elapsed, peer.number);
                }
                Effect::ToViewer(Output::Datagram { viewer, from, to, bytes }) => {
                    if self.viewers[viewer].has_left {
                        self.middle.handle_unreachable(self.now, viewer);
                    } else {
                        self.viewers[viewer].receive_datagram(elapsed, from, to, &bytes);
                    }
                }
            }
        }
        any
    }

    /// Returns true if there was anything to carry.
    fn carry_from_viewers(&mut self) -> bool {
        let elapsed = self.elapsed();
        let mut any = false;
        for (viewer, Viewer { output, .. }) in self.viewers.iter_mut().enumerate() {
            for output in output.drain(..) {
                any = true;
                match output {
                    viewer::Output::Stream(number, bytes) => {
                        self.given.push((viewer, bytes.clone()));
                        self.middle.handle_viewer(self.now, Peer { viewer, number }, bytes);
                    }
                    viewer::Output::Close(number) => {
                        self.middle.handle_viewer_closed(self.now, Peer { viewer, number });
                    }
                    viewer::Output::AskToBeThrownOff => self.origin.throw_off(elapsed, viewer),
                }
            }
        }
        any
    }
}
