//! Hands out a title's frames in real time, and has their bytes fetched in time for that.

use std::time::Instant;

use tokio::time::sleep_until;

use super::Error;
use super::reader::MARGIN;
use super::title::{Frame, Frames};
use crate::config::Prefetch;
use crate::wire::Micros;

/// After a stall. Any faster would overrun a set-top box.
const CATCH_UP_SPEED: i64 = 2;
const PREPARE_EVERY: Micros = Micros(MARGIN.0 / 4);

pub(super) struct Player {
    frames: Frames,
    mode: Prefetch,
    /// No frame still to come is due before this.
    pub position: Micros,
    pub until: Option<Micros>,
    next: Option<Frame>,
    /// When position zero was due. It is set by the first frame, so a slow start is no stall.
    epoch: Option<Instant>,
    /// When the last frame was handed out, or would have been but for the timer's grain.
    last: Option<(Instant, Micros)>,
    prepared: Option<Instant>,
}

impl Player {
    pub fn new(frames: Frames, position: Micros, mode: Prefetch) -> Self {
        Self {
            frames,
            mode,
            position,
            until: None,
            next: None,
            epoch: None,
            last: None,
            prepared: None,
        }
    }

    /// The next frame will be due at once.
    pub fn restart_clock(&mut self) {
        (self.epoch, self.last) = (None, None);
    }

    /// `None` at the end. Cancelling this loses nothing.
    pub async fn next(&mut self) -> Result<Option<Frame>, Error> {
        if self.next.is_none() {
            self.next = self.frames.next().await?;
        }
        let is_within = |&due: &Micros| self.until.is_none_or(|until| due < until);
        let Some(due) = self.next.as_ref().map(|frame| frame.due).filter(is_within) else {
            return Ok(None);
        };
        let ready = Instant::now();
        let epoch = *self.epoch.get_or_insert(ready + -due);
        let earliest =
            self.last.map_or(ready, |(at, last_due)| at + (due - last_due) / CATCH_UP_SPEED);
        let at = earliest.max(epoch + due);
        loop {
            let now = Instant::now();
            if self.prepared.is_none_or(|prepared| now >= prepared + PREPARE_EVERY) {
                let wants = self.frames.wants();
                self.frames.reader.prepare(self.mode, Micros::between(epoch, now), &wants);
                self.prepared = Some(now);
            }
            if now >= at {
                break;
            }
            sleep_until(at.min(now + PREPARE_EVERY).into()).await;
        }
        self.last = Some((at.max(ready + -PREPARE_EVERY), due));
        self.position = self.position.max(due);
        Ok(self.next.take())
    }
}
