//! Stream control after ISO/IEC 13818-1 Annex B: one command or acknowledgement in a PES packet.
//!
//! The layout is the one that public decoders agree on. `docs/dsmcc.md` says what is unconfirmed.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{ClockRate, Micros};

const START: [u8; 4] = [0, 0, 1, 0xf2];
const CONTROL: u8 = 1;
const ACK: u8 = 2;

const SELECT: u16 = 0x8000;
const RETRIEVAL: u16 = 0x4000;
const STORAGE: u16 = 0x2000;
const ERROR: u16 = 0x1000;

const JUMP: u16 = 0x8000;
const PLAY: u16 = 0x4000;
const PAUSE: u16 = 0x2000;
const RESUME: u16 = 0x1000;
const STOP: u16 = 0x0800;

/// A position or a span in 90 kHz ticks, which wrap at 33 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pts(u64);

impl Pts {
    const MODULUS: i64 = 1 << 33;

    pub fn new(ticks: u64) -> Self {
        Self(ticks % Self::MODULUS as u64)
    }

    pub fn ticks(self) -> u64 {
        self.0
    }

    pub fn span(self) -> Micros {
        ClockRate::MPEG.span(self.0 as i64)
    }

    pub fn plus(self, span: Micros) -> Self {
        let ticks = (i128::from(span.0) * 9 + 50).div_euclid(100) + i128::from(self.0);
        Self(ticks.rem_euclid(Self::MODULUS.into()) as u64)
    }

    /// Returns the time since `earlier`, going the shorter way round the wrap.
    pub fn since(self, earlier: Self) -> Micros {
        let half = Self::MODULUS / 2;
        ClockRate::MPEG
            .span((self.0 as i64 - earlier.0 as i64 + half).rem_euclid(Self::MODULUS) - half)
    }

    /// Reads the five-byte form that PES headers and MPEG-1 packs also use. Returns `None` if a
    /// marker bit is missing.
    pub fn parse(bytes: [u8; 5]) -> Option<Self> {
        let [a, b, c, d, e] = bytes.map(u64::from);
        (a & c & e & 1 == 1)
            .then_some(Self((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1))
    }

    fn encode(self) -> [u8; 5] {
        let ticks = self.0;
        [(ticks >> 30) << 1 | 1, ticks >> 22, ticks >> 14 | 1, ticks >> 7, ticks << 1 | 1]
            .map(|byte| byte as u8)
    }
}

/// What a client asks. A `span` of `None` is unbounded. `direction` is the bit as it is sent,
/// since sources disagree on which value means forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    Select { bitstream: u32, for_retrieval: bool },
    Jump { direction: bool, span: Option<Pts> },
    Play { normal_speed: bool, direction: bool, span: Option<Pts> },
    Pause,
    Resume,
    Stop,
    Record { span: Option<Pts> },
    StopRecording,
}

/// The kind of command that an acknowledgement answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    Select,
    Retrieval,
    Storage,
    /// It answers no command. The server has met the end of the stream, or a fault.
    Error,
}

/// What a server answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    pub subject: Subject,
    pub accepted: bool,
    /// The stream's position, which is given only for an accepted retrieval or storage command.
    pub position: Option<Pts>,
}

impl Command {
    /// Returns `None` for a malformed command, and for one that asks for nothing or for two things.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let mut fields = Fields::open(datagram, CONTROL)?;
        let command = match fields.marked()? & 0xe000 {
            SELECT => {
                let high = fields.marked()?;
                let middle = fields.marked()?;
                let [last] = fields.take()?;
                let bitstream =
                    u32::from(high) << 16 | u32::from(middle) << 1 | u32::from(last >> 6);
                match last & 0x3f {
                    mode @ (0b011 | 0b101) => {
                        Self::Select { bitstream, for_retrieval: mode == 0b101 }
                    }
                    _ => return None,
                }
            }
            RETRIEVAL => match fields.marked()? & 0xf800 {
                JUMP => {
                    Self::Jump { direction: fields.take::<1>()?[0] & 1 != 0, span: fields.time()? }
                }
                PLAY => {
                    let [modes] = fields.take()?;
                    Self::Play {
                        normal_speed: modes & 0x80 != 0,
                        direction: modes & 0x40 != 0,
                        span: fields.time()?,
                    }
                }
                PAUSE => Self::Pause,
                RESUME => Self::Resume,
                STOP => Self::Stop,
                _ => return None,
            },
            STORAGE => match fields.take::<1>()?[0] & 3 {
                2 => Self::Record { span: fields.time()? },
                1 => Self::StopRecording,
                _ => return None,
            },
            _ => return None,
        };
        fields.0.is_empty().then_some(command)
    }

    /// A jump of no length moves nothing, and only asks for the position.
    pub fn is_position_query(self) -> bool {
        matches!(self, Self::Jump { span: Some(span), .. } if span.ticks() == 0)
    }

    pub fn is_storage(self) -> bool {
        matches!(self, Self::Record { .. } | Self::StopRecording)
    }

    pub fn encode(self) -> Vec<u8> {
        let marked = |word: u16| (word | 1).to_be_bytes().to_vec();
        let retrieval = |action, rest: Vec<u8>| [marked(RETRIEVAL), marked(action), rest].concat();
        let body = match self {
            Self::Select { bitstream, for_retrieval } => {
                let last = (bitstream as u8) << 6 | if for_retrieval { 0b101 } else { 0b011 };
                [
                    marked(SELECT),
                    marked((bitstream >> 16) as u16),
                    marked((bitstream >> 1) as u16),
                    vec![last],
                ]
                .concat()
            }
            Self::Jump { direction, span } => {
                retrieval(JUMP, [vec![direction.into()], time(span)].concat())
            }
            Self::Play { normal_speed, direction, span } => retrieval(
                PLAY,
                [vec![u8::from(normal_speed) << 7 | u8::from(direction) << 6], time(span)].concat(),
            ),
            Self::Pause => retrieval(PAUSE, vec![]),
            Self::Resume => retrieval(RESUME, vec![]),
            Self::Stop => retrieval(STOP, vec![]),
            Self::Record { span } => [marked(STORAGE), vec![2], time(span)].concat(),
            Self::StopRecording => [marked(STORAGE), vec![1]].concat(),
        };
        packet(CONTROL, &body)
    }
}

impl Ack {
    pub const END: Self = Self { subject: Subject::Error, accepted: false, position: None };
    pub const REFUSED: Self = Self { subject: Subject::Retrieval, accepted: false, position: None };

    pub fn at(position: Pts) -> Self {
        Self { subject: Subject::Retrieval, accepted: true, position: Some(position) }
    }

    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let mut fields = Fields::open(datagram, ACK)?;
        // Here the marker is the last bit but one.
        let word = u16::from_be_bytes(fields.take()?);
        if word & 2 == 0 {
            return None;
        }
        let subject = match word & 0xf000 {
            flags if flags & ERROR != 0 => Subject::Error,
            SELECT => Subject::Select,
            RETRIEVAL => Subject::Retrieval,
            STORAGE => Subject::Storage,
            _ => return None,
        };
        let accepted = word & 1 != 0;
        let position =
            if accepted && word & (RETRIEVAL | STORAGE) != 0 { fields.time()? } else { None };
        // With an error, the status and so the time are undefined.
        let position = if subject == Subject::Error { None } else { position };
        fields.0.is_empty().then_some(Self { subject, accepted, position })
    }

    pub fn encode(self) -> Vec<u8> {
        let flag = match self.subject {
            Subject::Select => SELECT,
            Subject::Retrieval => RETRIEVAL,
            Subject::Storage => STORAGE,
            Subject::Error => ERROR,
        };
        let mut body = (flag | 2 | u16::from(self.accepted)).to_be_bytes().to_vec();
        if self.accepted && flag & (RETRIEVAL | STORAGE) != 0 {
            body.extend(time(self.position));
        }
        packet(ACK, &body)
    }
}

/// Shows the command for the log. The direction is the bit as it is sent, and spans are in seconds.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let span = match *self {
            Self::Select { bitstream, for_retrieval } => {
                let mode = if for_retrieval { "retrieval" } else { "storage" };
                return write!(f, "select bitstream={bitstream} mode={mode}");
            }
            Self::Pause => return f.write_str("pause"),
            Self::Resume => return f.write_str("resume"),
            Self::Stop => return f.write_str("stop"),
            Self::StopRecording => return f.write_str("stop-recording"),
            Self::Jump { direction, span } => {
                write!(f, "jump direction={}", u8::from(direction))?;
                span
            }
            Self::Play { normal_speed, direction, span } => {
                let speed = if normal_speed { "normal" } else { "fast" };
                write!(f, "play speed={speed} direction={}", u8::from(direction))?;
                span
            }
            Self::Record { span } => {
                f.write_str("record")?;
                span
            }
        };
        match span {
            Some(span) => write!(f, " span={}", span.span()),
            None => f.write_str(" span=unbounded"),
        }
    }
}

/// Shows the acknowledgement for the log. The time stamp is in seconds.
impl fmt::Display for Ack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = match self.subject {
            Subject::Select => "select",
            Subject::Retrieval => "retrieval",
            Subject::Storage => "storage",
            Subject::Error => return f.write_str("ack error"),
        };
        write!(f, "ack {subject} {}", if self.accepted { "accepted" } else { "refused" })?;
        match self.position {
            Some(position) => write!(f, " pts={}", position.span()),
            None => Ok(()),
        }
    }
}

fn packet(id: u8, body: &[u8]) -> Vec<u8> {
    [&START[..], &(1 + body.len() as u16).to_be_bytes(), &[id], body].concat()
}

fn time(time: Option<Pts>) -> Vec<u8> {
    time.map_or(vec![1], |time| [&[0][..], &time.encode()].concat())
}

/// What is left to read of a command or an acknowledgement.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn open(datagram: &'a [u8], id: u8) -> Option<Self> {
        let mut fields = Self(datagram.strip_prefix(&START)?);
        let len = u16::from_be_bytes(fields.take()?);
        (fields.0.len() == usize::from(len) && fields.take()? == [id]).then_some(fields)
    }

    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    /// Takes fifteen bits and a marker, and returns them with the marker cleared.
    fn marked(&mut self) -> Option<u16> {
        let word = u16::from_be_bytes(self.take()?);
        (word & 1 != 0).then_some(word & !1)
    }

    /// Takes a time code. The inner `None` stands for an unbounded one.
    fn time(&mut self) -> Option<Option<Pts>> {
        match self.take::<1>()?[0] & 1 {
            0 => Pts::parse(self.take()?).map(Some),
            _ => Some(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(text: &str) -> Vec<u8> {
        let digits = text.replace(' ', "");
        (0..digits.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
            .collect()
    }

    /// These bytes, and those of the next test, were decoded field by field by dvbsnoop.
    #[test]
    fn commands_encode_and_decode_exactly() {
        for (command, bytes) in [
            (
                Command::Select { bitstream: 0x1234_5679, for_retrieval: true },
                "000001f2 0008 01 8001 12352b3d45",
            ),
            (
                Command::Play { normal_speed: true, direction: true, span: None },
                "000001f2 0007 01 4001 4001 c0 01",
            ),
            (
                Command::Jump { direction: true, span: Some(Pts(5_400_000)) },
                "000001f2 000c 01 4001 8001 01 00 010149cb81",
            ),
            (Command::Stop, "000001f2 0005 01 4001 0801"),
            (Command::Pause, "000001f2 0005 01 4001 2001"),
            (Command::Resume, "000001f2 0005 01 4001 1001"),
        ] {
            assert_eq!(
                (command.encode(), Command::parse(&hex(bytes))),
                (hex(bytes), Some(command))
            );
        }
    }

    #[test]
    fn acks_encode_and_decode_exactly() {
        for (ack, bytes) in [
            (
                Ack { subject: Subject::Select, accepted: true, position: None },
                "000001f2 0003 02 8003",
            ),
            (Ack::at(Pts(0x1_2345_6789)), "000001f2 0009 02 4003 00 098d15cf13"),
        ] {
            assert_eq!((ack.encode(), Ack::parse(&hex(bytes))), (hex(bytes), Some(ack)));
        }
    }

    #[test]
    fn a_missing_marker_a_wrong_length_or_two_actions_is_malformed() {
        for bytes in [
            "000001f2 0005 01 4000 0801",
            "000001f2 0006 01 4001 0801",
            "000001f2 0005 01 4001 2801",
            "000001f2 0003 01 0001",
            "000001f2",
        ] {
            assert_eq!(Command::parse(&hex(bytes)), None, "{bytes}");
        }
    }

    #[test]
    fn messages_are_shown_decoded() {
        let jump = Command::Jump { direction: false, span: Some(Pts(135_000)) };
        assert_eq!(jump.to_string(), "jump direction=0 span=1.500");
        let play = Command::Play { normal_speed: true, direction: true, span: None };
        assert_eq!(play.to_string(), "play speed=normal direction=1 span=unbounded");
        assert_eq!(Ack::at(Pts(180_000)).to_string(), "ack retrieval accepted pts=2.000");
        assert_eq!(Ack::REFUSED.to_string(), "ack retrieval refused");
    }

    #[test]
    fn positions_wrap_at_33_bits() {
        let before = Pts::new((1 << 33) - 90_000);
        assert_eq!(before.plus(Micros::secs(3)), Pts(180_000));
        assert_eq!(
            (Pts(180_000).since(before), before.since(Pts(180_000))),
            (Micros::secs(3), Micros::secs(-3))
        );
    }
}
