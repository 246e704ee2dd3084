//! A model DSM-CC server's side of one viewer's session.

use millpond::clock::Instant;
use millpond::wire::dsmcc::{Ack, Command, Subject};
use strum::VariantArray;

use super::title::{PACK_LEN, PACKS_PER_GOP, pts_at, time_of};
use crate::world::Micros;

/// How many times faster than normal a fast play is.
pub const FAST: i64 = 2;
/// The server has no bitstream with this id.
pub const MISSING: u32 = 9;

/// A way in which a server differs from the one that `docs/dsmcc.md` assumes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub enum ServerTrait {
    /// It does not report the end of a title.
    EndsSilently,
    /// It refuses an unknown command, where others ignore it.
    RefusesUnknown,
    /// It takes an unknown command for a question about its position.
    AnswersUnknown,
    /// It takes an unknown command for one to go back to the start of the title.
    RewindsOnUnknown,
    RefusesTrickPlay,
    RefusesJump,
    RefusesPause,
    /// It accepts a jump while it is playing or paused.
    JumpsAnyTime,
    /// It resumes at the speed and in the direction that it was paused in.
    ResumesTrickPlay,
    /// It accepts a resume while it is stopped, and plays.
    ResumesAnyTime,
}

/// What the server lets one viewer do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    #[default]
    Full,
    NoSelect,
    NoPlay,
    /// The server accepts the first play, and no other.
    OnePlay,
    /// This long after the select, the server reports an error and forgets the viewer.
    Expires(Micros),
    /// This long after the select, the server reports an error and stops, but will play on if asked.
    Fails(Micros),
}

/// What a bitstream id stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Programme {
    #[default]
    Recording,
    /// Each viewer's address gets an edition of its own.
    PerViewer,
    /// Each select gets an edition of its own.
    PerSelect,
    /// Every play starts at the present of a feed, which begins this long into the scenario. A jump
    /// is accepted and changes nothing.
    Live { since: Micros },
}

pub enum Output {
    Ack(Ack),
    Media(Piece),
}

/// Some bytes of a title, or of the separate file that its trick play comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub bitstream: u32,
    pub edition: u8,
    pub is_trick: bool,
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Stopped,
    Paused(Play),
    Playing(Play),
}

#[derive(Clone, Copy, Debug)]
struct Play {
    due: Instant,
    /// How much of the title is left to play before the bound.
    left: Micros,
    speed: i64,
    is_forward: bool,
}

impl Piece {
    /// Tells the files apart.
    pub fn file(self) -> (u32, u8, bool) {
        (self.bitstream, self.edition, self.is_trick)
    }
}

pub struct Server {
    /// Which edition of the titles it sends.
    pub edition: u8,
    /// When the feed began, if the titles are live.
    pub live_since: Option<Instant>,
    traits: Vec<ServerTrait>,
    access: Access,
    title_len: usize,
    datagram_len: usize,
    selected: Option<u32>,
    expires_at: Option<Instant>,
    offset: usize,
    state: State,
    /// When the last play ended by itself.
    ended_at: Option<Instant>,
    /// How far apart that play's bound, the title's end and the expiry of access were.
    ends_apart: Micros,
}

impl Server {
    pub fn new(
        traits: &[ServerTrait],
        access: Access,
        title_len: usize,
        datagram_len: usize,
    ) -> Self {
        Self {
            edition: 0,
            live_since: None,
            traits: traits.into(),
            access,
            title_len,
            datagram_len,
            selected: None,
            expires_at: None,
            offset: 0,
            state: State::Stopped,
            ended_at: None,
            ends_apart: Micros::FOREVER,
        }
    }

    pub fn handle(&mut self, now: Instant, datagram: &[u8]) -> Option<Ack> {
        if let Some(since) = self.live_since
            && !matches!(self.state, State::Playing(_))
        {
            let packs = Micros::between(since, now).0.max(0) / time_of(PACK_LEN).0;
            self.offset = (packs as usize * PACK_LEN).min(self.title_len);
        }
        let Some(command) = Command::parse(datagram) else {
            if self.has(ServerTrait::RewindsOnUnknown) && self.selected.is_some() {
                self.offset = 0;
                return Some(Ack::at(pts_at(0)));
            }
            if self.has(ServerTrait::AnswersUnknown) && self.selected.is_some() {
                return Some(Ack::at(pts_at(self.offset)));
            }
            return self.has(ServerTrait::RefusesUnknown).then_some(Ack::REFUSED);
        };
        log::debug!("the server gets {command} at {} s", time_of(self.offset));
        Some(match command {
            Command::Select { bitstream, .. } => self.select(now, bitstream),
            Command::Record { .. } | Command::StopRecording => {
                Ack { subject: Subject::Storage, ..Ack::REFUSED }
            }
            _ if self.allows(command) && self.carry_out(now, command) => {
                if self.access == Access::OnePlay && matches!(command, Command::Play { .. }) {
                    self.access = Access::NoPlay;
                }
                Ack::at(pts_at(self.offset))
            }
            _ => Ack::REFUSED,
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = if let State::Playing(play) = self.state { Some(play.due) } else { None };
        due.into_iter().chain(self.expires_at).min()
    }

    /// Call this until it returns `None`.
    pub fn poll(&mut self, now: Instant) -> Option<Output> {
        if self.expires_at.take_if(|at| *at <= now).is_some() {
            if let Access::Expires(_) = self.access {
                self.selected = None;
            }
            let from_another_end = self.margin(now);
            self.stop_by_itself(now);
            self.ends_apart = self.ends_apart.min(from_another_end);
            return Some(Output::Ack(Ack::END));
        }
        let mut play = match self.state {
            State::Playing(play) if play.due <= now => play,
            _ => return None,
        };
        let len = self.bytes_ahead(play).min(self.datagram_len);
        if len == 0 {
            self.stop_by_itself(now);
            return (!self.has(ServerTrait::EndsSilently)).then_some(Output::Ack(Ack::END));
        }
        if play.left <= Micros::ZERO {
            self.stop_by_itself(now);
            return Some(Output::Ack(Ack::at(pts_at(self.offset))));
        }
        let start = if play.is_forward { self.offset } else { self.offset - len };
        self.offset = if play.is_forward { start + len } else { start };
        play.due = play.due + time_of(len) / play.speed;
        play.left = play.left - time_of(len);
        self.state = State::Playing(play);
        let is_trick = play.speed != 1 || !play.is_forward;
        Some(Output::Media(Piece {
            bitstream: self.selected?,
            edition: self.edition,
            is_trick,
            start,
            end: start + len,
        }))
    }

    /// How far the viewer is from a moment at which the server ends a play by itself, be that just
    /// past or still to come. It is also small if two such moments nearly coincide.
    pub fn margin(&self, now: Instant) -> Micros {
        let mut margins = vec![self.ends_apart];
        for at in self.expires_at.into_iter().chain(self.ended_at) {
            margins.push(Micros::between(at, now).abs());
        }
        if let State::Playing(play) = self.state {
            let ahead = time_of(self.bytes_ahead(play));
            margins.extend([ahead, play.left]);
        }
        margins.into_iter().min().unwrap_or(Micros::FOREVER)
    }

    /// Whether the next poll will end a play because the viewer's access has expired.
    pub fn cuts_off_play(&self, now: Instant) -> bool {
        matches!(self.state, State::Playing(_)) && self.expires_at.is_some_and(|at| at <= now)
    }

    fn has(&self, wanted: ServerTrait) -> bool {
        self.traits.contains(&wanted)
    }

    fn select(&mut self, now: Instant, bitstream: u32) -> Ack {
        let accepted = self.access != Access::NoSelect && bitstream != MISSING;
        self.selected = accepted.then_some(bitstream);
        self.offset = 0;
        self.state = State::Stopped;
        self.expires_at = match self.access {
            Access::Expires(after) | Access::Fails(after) if accepted => Some(now + after),
            _ => None,
        };
        Ack { subject: Subject::Select, accepted, position: None }
    }

    fn allows(&self, command: Command) -> bool {
        match command {
            _ if self.selected.is_none() => false,
            Command::Play { .. } | Command::Resume if self.access == Access::NoPlay => false,
            Command::Play { normal_speed: true, direction: true, .. } => true,
            Command::Play { .. } => !self.has(ServerTrait::RefusesTrickPlay),
            Command::Jump { .. } => !self.has(ServerTrait::RefusesJump),
            Command::Pause => !self.has(ServerTrait::RefusesPause),
            _ => true,
        }
    }

    /// Returns false if the command is not valid in the present state.
    fn carry_out(&mut self, now: Instant, command: Command) -> bool {
        let plain = Play { due: now, left: Micros::FOREVER, speed: 1, is_forward: true };
        self.state = match (command, self.state) {
            (Command::Play { normal_speed, direction, span }, state) => State::Playing(Play {
                due: if let State::Playing(play) = state { play.due } else { now },
                left: span.map_or(Micros::FOREVER, |span| span.span()),
                speed: if normal_speed { 1 } else { FAST },
                is_forward: direction,
            }),
            (Command::Jump { direction, span }, state)
                if matches!(state, State::Stopped) || self.has(ServerTrait::JumpsAnyTime) =>
            {
                let length = span.map_or(time_of(self.title_len), |span| span.span());
                self.jump(if direction { length } else { -length });
                state
            }
            (Command::Pause, State::Playing(play) | State::Paused(play)) => State::Paused(play),
            (Command::Resume, State::Paused(play)) if self.has(ServerTrait::ResumesTrickPlay) => {
                State::Playing(Play { due: now, ..play })
            }
            (Command::Resume, State::Paused(play)) => {
                State::Playing(Play { left: play.left, ..plain })
            }
            (Command::Resume, State::Playing(play)) => State::Playing(play),
            (Command::Resume, _) if self.has(ServerTrait::ResumesAnyTime) => State::Playing(plain),
            (Command::Stop, _) => State::Stopped,
            _ => return false,
        };
        true
    }

    /// Moves to the last key frame at or before the target.
    fn jump(&mut self, length: Micros) {
        if length != Micros::ZERO && self.live_since.is_none() {
            let last = (self.title_len / PACK_LEN - 1) as i64;
            let pack = (self.offset / PACK_LEN) as i64 + length.0 / time_of(PACK_LEN).0;
            self.offset = pack.clamp(0, last) as usize / PACKS_PER_GOP * PACKS_PER_GOP * PACK_LEN;
        }
    }

    fn bytes_ahead(&self, play: Play) -> usize {
        if play.is_forward { self.title_len - self.offset } else { self.offset }
    }

    fn stop_by_itself(&mut self, now: Instant) {
        if let State::Playing(play) = self.state {
            self.ends_apart = (time_of(self.bytes_ahead(play)) - play.left).abs();
        }
        self.state = State::Stopped;
        self.ended_at = Some(now);
    }
}
