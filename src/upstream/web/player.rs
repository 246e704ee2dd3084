//! Hands out a title's frames when they are wanted, and has their bytes fetched in time for that.

use std::rc::Rc;

use tokio::task::yield_now;
use tokio::time::sleep_until;

use super::Error;
use super::reader::MARGIN;
use super::reserve::ReadAhead;
use super::title::{Frame, Frames};
use crate::clock::Instant;
use crate::config::Prefetch;
use crate::wire::Micros;

/// How many times faster than real time frames go after a stall. Any faster would overrun a set-top
/// box.
const CATCH_UP_SPEED: i64 = 2;
const PREFETCH_EVERY: Micros = Micros(MARGIN.0 / 4);
/// A play with no pace lets all other tasks run each time that it has read this much.
const TURN: Micros = Micros::millis(100);

/// When a play's frames are handed out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Each frame comes when it is due.
    RealTime,
    /// Each frame comes as soon as it has been read, and the one before it has been taken.
    Unpaced,
}

pub(super) struct Player {
    frames: Frames,
    pace: Pace,
    mode: Prefetch,
    read_ahead: Rc<ReadAhead>,
    /// No frame still to come is due before this position.
    pub position: Micros,
    /// Where the play stops, if that is short of the title's end.
    pub until: Option<Micros>,
    /// A frame that has been read, and is not yet due.
    next: Option<Frame>,
    /// When position zero was due. It is set by the first frame, so a slow start is no stall.
    pub epoch: Option<Instant>,
    /// When the last frame was handed out, or would have been with a finer timer, and its position.
    last: Option<(Instant, Micros)>,
    last_prefetch: Option<Instant>,
    /// The position at which a play with no pace next lets other tasks run.
    turn_ends: Micros,
}

impl Player {
    pub fn new(
        frames: Frames,
        position: Micros,
        pace: Pace,
        mode: Prefetch,
        read_ahead: Rc<ReadAhead>,
    ) -> Self {
        Self {
            frames,
            pace,
            mode,
            read_ahead,
            position,
            until: None,
            next: None,
            epoch: None,
            last: None,
            last_prefetch: None,
            turn_ends: -Micros::FOREVER,
        }
    }

    /// Returns when the last frame that has been handed out is due, or `now` if that is later.
    pub fn sent_by(&self, now: Instant) -> Instant {
        self.epoch.map_or(now, |epoch| now.max(epoch + self.position))
    }

    /// Makes the next frame due at once.
    pub fn restart_clock(&mut self) {
        self.epoch = None;
        self.last = None;
    }

    /// Waits until the next frame that `is_wanted` is due or is to be read ahead, and returns it with
    /// its time. Returns `None` at the end. Cancelling this loses nothing.
    pub async fn next(
        &mut self,
        mut is_wanted: impl FnMut(&Frame) -> bool,
    ) -> Result<Option<(Frame, Instant)>, Error> {
        while self.next.is_none() {
            let Some(frame) = self.frames.next().await? else { break };
            self.next = is_wanted(&frame).then_some(frame);
        }
        let Some(Frame { due, .. }) = self.next else { return Ok(None) };
        if self.until.is_some_and(|until| due >= until) {
            return Ok(None);
        }
        let send_at = match self.pace {
            Pace::RealTime => self.wait_until_due(due).await,
            Pace::Unpaced => self.wait_for_turn(due).await,
        };
        self.position = self.position.max(due);
        Ok(self.next.take().map(|frame| (frame, send_at)))
    }

    /// Keeps the link busy, and leaves the thread to the viewers between turns. Returns the time.
    async fn wait_for_turn(&mut self, due: Micros) -> Instant {
        if due >= self.turn_ends {
            self.turn_ends = due + TURN;
            self.frames.fetch_ahead();
            yield_now().await;
        }
        Instant::now()
    }

    /// Waits until the frame at `due` is to be handed out, and returns when it is to be sent.
    async fn wait_until_due(&mut self, due: Micros) -> Instant {
        let ready = Instant::now();
        let epoch = *self.epoch.get_or_insert(ready + -due);
        let earliest = match self.last {
            Some((last_at, last_due)) => last_at + (due - last_due) / CATCH_UP_SPEED,
            None => ready,
        };
        let send_at = earliest.max(epoch + due);
        loop {
            let now = Instant::now();
            let lead = self.read_ahead.lead();
            if self.last_prefetch.is_none_or(|last| now >= last + PREFETCH_EVERY) {
                self.frames.prefetch(self.mode, Micros::between(epoch, now) + lead);
                self.last_prefetch = Some(now);
            }
            if now + lead >= send_at {
                break;
            }
            sleep_until((send_at + -lead).min(now + PREFETCH_EVERY).into()).await;
        }
        self.last = Some((send_at.max(ready + -PREFETCH_EVERY), due));
        send_at
    }
}
