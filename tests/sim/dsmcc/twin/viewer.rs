//! A viewer who follows a script, and writes down all that it sees.

use millpond::clock::Instant;
use millpond::wire::dsmcc::{Ack, Command, Pts, Subject};

use super::content::Content;
use super::scenario::{Action, Step};
use crate::dsmcc::lab::PLAY;
use crate::dsmcc::server::Piece;
use crate::dsmcc::title::{position_of, time_of};
use crate::world::Micros;

/// How long a viewer waits for an answer before it sends a command again.
pub const RETRY: Micros = Micros::millis(250);
const MAX_TRIES: usize = 20;
/// A command with a reserved command id.
const UNKNOWN: [u8; 9] = [0, 0, 1, 0xf2, 0, 3, 3, 0, 1];

/// What a viewer saw from sending one command until sending the next.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Seen {
    pub acks: Vec<Ack>,
    /// How long the answer took, if one came.
    pub delay: Option<Micros>,
    /// The first datagram of each stretch of media that does not go on from the one before.
    pub starts: Vec<Piece>,
    /// How many bytes came that are in none of the server's files.
    pub foreign: usize,
    /// The longest wait for a datagram of media, from the answer on.
    pub longest_wait: Micros,
    /// Where the last datagram or acknowledgement has left the viewer.
    pub position: Micros,
}

pub struct Viewer<'a> {
    steps: &'a [Step],
    content: &'a Content,
    pub transcript: Vec<Seen>,
    /// When the viewer next sends something, unless it has gone.
    pub deadline: Option<Instant>,
    /// The command that awaits its answer, and how often it has been sent.
    unanswered: Option<(Command, usize)>,
    sent_at: Instant,
    /// When the answer came, or any media since.
    last_heard: Instant,
    last_piece: Option<Piece>,
    /// A jump or a select has been accepted, or trick play has ended, since the last media.
    has_moved: bool,
}

impl<'a> Viewer<'a> {
    pub fn new(steps: &'a [Step], content: &'a Content, start: Instant) -> Self {
        Self {
            steps,
            content,
            transcript: Vec::new(),
            deadline: Some(start),
            unanswered: None,
            sent_at: start,
            last_heard: start,
            last_piece: None,
            has_moved: false,
        }
    }

    /// Returns the datagram to send at the deadline, or `None` if the script is over.
    pub fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.deadline = Some(now + RETRY);
        if let Some((command, tries)) = self.unanswered.take()
            && tries < MAX_TRIES
        {
            self.unanswered = Some((command, tries + 1));
            return Some(command.encode());
        }
        let Some(step) = self.steps.get(self.transcript.len()) else {
            self.deadline = None;
            return None;
        };
        let position = self.transcript.last().map_or(Micros::ZERO, |seen| seen.position);
        log::debug!("step {} is {:?}, at {position} s", self.transcript.len(), step.action);
        self.transcript.push(Seen { position, ..Seen::default() });
        self.sent_at = now;
        self.last_heard = now;
        let Some(command) = command_for(step.action, position) else {
            self.deadline = Some(now + step.wait);
            return Some(UNKNOWN.into());
        };
        self.unanswered = Some((command, 1));
        Some(command.encode())
    }

    pub fn awaits_answer(&self) -> bool {
        self.unanswered.is_some()
    }

    pub fn receive(&mut self, now: Instant, datagram: &[u8]) {
        match Ack::parse(datagram) {
            _ if self.deadline.is_none() => {}
            Some(ack) => self.receive_ack(now, ack),
            None => self.receive_media(now, datagram),
        }
    }

    fn receive_ack(&mut self, now: Instant, ack: Ack) {
        log::debug!("the viewer gets {ack} {:?}", ack.position.map(position_of));
        let step = self.steps[self.transcript.len() - 1];
        let seen = self.transcript.last_mut().unwrap();
        seen.acks.push(ack);
        // Trick play skips about, so only its end shows that the next is another stretch.
        self.has_moved |=
            ack.subject == Subject::Error && self.last_piece.is_some_and(|last| last.is_trick);
        if ack.subject == Subject::Select {
            seen.position = Micros::ZERO;
        } else if let Some(pts) = ack.position {
            seen.position = position_of(pts);
        }
        if self.unanswered.take_if(|(command, _)| subject_of(*command) == ack.subject).is_some() {
            seen.delay = Some(Micros::between(self.sent_at, now));
            self.last_heard = now;
            self.deadline = Some(now + step.wait);
            let moves = matches!(
                step.action,
                Action::Select(_) | Action::JumpTo(_) | Action::JumpToStart | Action::JumpToEnd
            );
            self.has_moved |= moves && ack.accepted;
        }
    }

    fn receive_media(&mut self, now: Instant, datagram: &[u8]) {
        let seen = self.transcript.last_mut().unwrap();
        if self.unanswered.is_none() {
            seen.longest_wait = seen.longest_wait.max(Micros::between(self.last_heard, now));
            self.last_heard = now;
        }
        let Some(piece) = self.content.locate(datagram, self.last_piece) else {
            seen.foreign += datagram.len();
            return;
        };
        // Trick play skips about, so only normal play has to go on at the very next byte.
        let goes_on = self.last_piece.is_some_and(|last| {
            last.file() == piece.file() && (piece.is_trick || last.end == piece.start)
        });
        if std::mem::take(&mut self.has_moved) || !goes_on {
            log::debug!("the viewer gets {piece:?}, after {:?}", self.last_piece);
            seen.starts.push(piece);
        }
        seen.position = time_of(piece.end);
        self.last_piece = Some(piece);
    }
}

fn command_for(action: Action, position: Micros) -> Option<Command> {
    let span = |length: Micros| Some(Pts::default().plus(length.abs()));
    Some(match action {
        Action::Select(bitstream) => Command::Select { bitstream, for_retrieval: true },
        Action::Play => PLAY,
        Action::PlayFor(millis) => Command::Play {
            normal_speed: true,
            direction: true,
            span: span(Micros::millis(millis)),
        },
        Action::Fast => Command::Play { normal_speed: false, direction: true, span: None },
        Action::Reverse => Command::Play { normal_speed: true, direction: false, span: None },
        Action::Pause => Command::Pause,
        Action::Resume => Command::Resume,
        Action::Stop => Command::Stop,
        Action::JumpTo(second) => {
            // No position is this far into a millisecond, so this is never a jump by nothing.
            let length = Micros::millis(second * 1_000 + 500) + Micros(20) - position;
            Command::Jump { direction: length > Micros::ZERO, span: span(length) }
        }
        Action::AskPosition => Command::Jump { direction: true, span: span(Micros::ZERO) },
        Action::JumpToStart => Command::Jump { direction: false, span: None },
        Action::JumpToEnd => Command::Jump { direction: true, span: None },
        Action::Record => Command::Record { span: None },
        Action::Unknown => return None,
    })
}

fn subject_of(command: Command) -> Subject {
    match command {
        Command::Select { .. } => Subject::Select,
        Command::Record { .. } | Command::StopRecording => Subject::Storage,
        _ => Subject::Retrieval,
    }
}
