//! One viewer's place in one title.

use std::ops::Range;
use std::time::Duration;

use millpond::clock::Instant;
use millpond::wire::Micros;
use millpond::wire::dsmcc::{Ack, Command, Pts};

use super::title::Title;

const FAST: i64 = 4;
/// The protocol has no goodbye, so a session is forgotten once it has been idle for this long.
const FORGET_AFTER: Duration = Duration::from_secs(3600);

pub struct Session<'a> {
    title: &'a Title,
    /// The next byte to send.
    offset: usize,
    state: State,
    last_active: Instant,
}

enum State {
    Stopped,
    /// It is paused with this much of the play left.
    Paused(Micros),
    Playing(Play),
}

struct Play {
    next_at: Instant,
    left: Micros,
    speed: i64,
    /// In reverse, each group of pictures is sent forwards, and then the one before it.
    reversing: Option<Range<usize>>,
}

pub enum Output<'a> {
    Media(&'a [u8]),
    Ack(Ack),
}

impl<'a> Session<'a> {
    pub fn new(now: Instant, title: &'a Title) -> Self {
        Self { title, offset: 0, state: State::Stopped, last_active: now }
    }

    /// A repeated stop, pause or resume is accepted and changes nothing.
    pub fn handle(&mut self, now: Instant, command: Command, forward: bool) -> Ack {
        let length = |span: Option<Pts>| span.map_or(Micros::FOREVER, Pts::span);
        self.last_active = now;
        match (command, &self.state) {
            (Command::Play { normal_speed, direction, span }, _) => {
                self.state = State::Playing(Play {
                    next_at: now,
                    left: length(span),
                    speed: if normal_speed { 1 } else { FAST },
                    reversing: (direction != forward).then_some(self.offset..self.offset),
                });
            }
            (Command::Jump { direction, span }, State::Stopped) => {
                let span = if direction == forward { length(span) } else { -length(span) };
                if span != Micros::ZERO {
                    self.offset = self.title.landing(self.offset, span);
                }
            }
            (Command::Pause, State::Playing(play)) => self.state = State::Paused(play.left),
            (Command::Resume, &State::Paused(left)) => {
                self.state = State::Playing(Play { next_at: now, left, speed: 1, reversing: None });
            }
            (Command::Stop, _) => self.state = State::Stopped,
            (Command::Pause, State::Paused(_)) | (Command::Resume, State::Playing(_)) => {}
            _ => return Ack::REFUSED,
        }
        Ack::at(self.title.position(self.offset))
    }

    /// When [`Self::poll`] next has something.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Playing(play) => Some(play.next_at),
            _ => None,
        }
    }

    pub fn is_abandoned(&self, now: Instant) -> bool {
        now > self.last_active + FORGET_AFTER
    }

    pub fn poll(&mut self, now: Instant, datagram_size: usize) -> Option<Output<'a>> {
        let play = match &mut self.state {
            State::Playing(play) if play.next_at <= now => play,
            _ => return None,
        };
        self.last_active = now;
        if let Some(group) = &mut play.reversing
            && group.end == self.offset
        {
            *group = self.title.group_before(group.start);
            self.offset = group.start;
        }
        let limit = play.reversing.as_ref().map_or(self.title.bytes.len(), |group| group.end);
        if self.offset == limit || play.left <= Micros::ZERO {
            self.state = State::Stopped;
            let bound_reached = Ack::at(self.title.position(self.offset));
            return Some(Output::Ack(if self.offset == limit { Ack::END } else { bound_reached }));
        }
        let sent = self.offset..limit.min(self.offset + datagram_size);
        let lasts = self.title.due(sent.end) - self.title.due(sent.start);
        play.next_at = play.next_at + lasts / play.speed;
        play.left = play.left - lasts;
        self.offset = sent.end;
        Some(Output::Media(&self.title.bytes[sent]))
    }
}
