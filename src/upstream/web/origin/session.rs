//! The origin's one session: where it is in the title, and whether it is playing.

use std::rc::Rc;
use std::time::{Instant, SystemTime};

use super::Output;
use super::track::Track;
use crate::config::Config;
use crate::upstream::web::Error;
use crate::upstream::web::library::OpenTitle;
use crate::upstream::web::player::Player;
use crate::upstream::web::title::Frame;
use crate::wire::Micros;
use crate::wire::rtcp::Ntp;
use crate::wire::rtsp::{Message, Range};

/// Within the five seconds of RFC 3550 §6.2.
const REPORT_EVERY: Micros = Micros::secs(4);
/// So that a goodbye does not overtake the last packets.
const BEFORE_GOODBYE: Micros = Micros::millis(150);

pub(super) struct Session {
    pub id: String,
    open: OpenTitle,
    /// One for each of the title's tracks that has been set up.
    pub tracks: Vec<Option<Track>>,
    player: Option<Player>,
    state: State,
    /// The wall-clock time that position zero stands for in this play.
    zero: Option<Ntp>,
    next_report: Micros,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Paused,
    Playing,
    Ending(Instant),
}

impl Session {
    pub fn new(open: OpenTitle) -> Self {
        Self {
            id: format!("{:016x}", fastrand::u64(..)),
            tracks: open.title.formats.iter().map(|_| None).collect(),
            open,
            player: None,
            state: State::Paused,
            zero: None,
            next_report: Micros::ZERO,
        }
    }

    /// Whether another track of this title can still be set up.
    pub fn can_add_to(&self, open: &OpenTitle) -> bool {
        self.player.is_none() && Rc::ptr_eq(&self.open.title, &open.title)
    }

    pub fn pause(&mut self) {
        self.state = State::Paused;
    }

    pub async fn start(&mut self, request: &Message, config: &Config) -> Result<Message, Error> {
        let title = &self.open.title;
        let range =
            request.header("Range").map_or(Some(Range { start: None, end: None }), Range::parse);
        let Some(range) = range.filter(|range| range.start <= Some(title.duration)) else {
            return Ok(Message::reply(457, "Invalid Range"));
        };
        let player = match (range.start, &mut self.player) {
            (None, Some(player)) => player,
            (start, player) => {
                let chosen: Vec<_> = self.tracks.iter().map(Option::is_some).collect();
                let (frames, position) = title.seek(start.unwrap_or_default(), &chosen).await?;
                let mode = config.serve.map(|serve| serve.prefetch).unwrap_or_default();
                player.insert(Player::new(frames, position, mode))
            }
        };
        player.restart_clock();
        player.until = range.end.filter(|&end| end < title.duration - Micros::millis(1));
        let (position, end) = (player.position, player.until.unwrap_or(title.duration));
        (self.state, self.zero, self.next_report) = (State::Playing, None, -Micros::FOREVER);

        let info = |track: &Track| track.info(position).to_string();
        let list: Vec<_> = self.tracks.iter().flatten().map(info).collect();
        let mut reply = Message::reply(200, "OK").with("RTP-Info", list.join(","));
        for name in ["Scale", "Speed"].into_iter().filter(|name| request.header(name).is_some()) {
            reply.set(name, 1);
        }
        Ok(reply.with("Range", Range { start: Some(position), end: Some(end) }))
    }

    /// Waits until something is due. Cancelling this loses nothing.
    pub async fn play(&mut self) -> Result<Vec<Output>, Error> {
        match (self.state, &mut self.player) {
            (State::Playing, Some(player)) => match player.next().await? {
                Some(frame) => self.send(&frame),
                None => {
                    self.state = State::Ending(Instant::now() + BEFORE_GOODBYE);
                    Ok(Vec::new())
                }
            },
            (State::Ending(at), Some(player)) => {
                tokio::time::sleep_until(at.into()).await;
                let position = player.position;
                self.state = State::Paused;
                Ok(self.reports(position, true))
            }
            _ => std::future::pending().await,
        }
    }

    fn send(&mut self, frame: &Frame) -> Result<Vec<Output>, Error> {
        let track = self.tracks[frame.track].as_mut();
        let mut outputs: Vec<_> =
            track.map(|track| track.send(frame)).transpose()?.into_iter().collect();
        if frame.due >= self.next_report {
            self.next_report = frame.due + REPORT_EVERY;
            outputs.extend(self.reports(frame.due.max(Micros::ZERO), false));
        }
        Ok(outputs)
    }

    fn reports(&mut self, position: Micros, bye: bool) -> Vec<Output> {
        let now = Ntp::from_unix(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().into());
        let ntp = self.zero.get_or_insert(now.plus(-position)).plus(position);
        self.tracks.iter().flatten().map(|track| track.report(ntp, position, bye)).collect()
    }
}
