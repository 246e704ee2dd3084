//! What it means when an origin ends the session of a viewer whom the cache feeds.
//!
//! The origin may have played the title to its end for us, it may be down, it may have tired of a
//! session that we have left idle, or it may have thrown the viewer off. The viewer plays on in all
//! cases but the last. To tell that from the others, the origin is asked again.

use serde::{Deserialize, Serialize};

use crate::cache::Signals;
use crate::clock::Instant;
use crate::engine::{PlayResponse, STRAGGLERS};
use crate::upstream::rtsp::{Client, PendingRequests, Purpose};
use crate::wire::Micros;

/// An origin that hangs up this close to the time at which it should reach the title's end has done so.
const BEFORE_END: Micros = Micros::millis(500);
const AFTER_END: Micros = Micros::secs(15);
/// An origin that hangs up later than this after its goodbye is not ending the title by that.
const AFTER_GOODBYE: Micros = Micros::secs(2);
/// An origin may send a BYE more than once within this time, in case one is lost.
const GOODBYE_COPIES: Micros = Micros::millis(500);
/// An origin that says goodbye sooner than this before the title's end is not ending the title by that.
const EARLIEST_GOODBYE: Micros = Micros::secs(2);
/// So many goodbyes in one session are looked into, where that costs a group of pictures each time.
const MAX_DOUBTFUL_GOODBYES: u8 = 2;
/// An origin that has sent no media for this long is not playing.
const SILENCE: Micros = Micros::millis(500);
/// An attempt to connect has failed by this time, if it is going to.
const PROBE_TIME: Micros = Micros::millis(3_500);
/// An origin that keeps hanging up is asked again ever more slowly.
const FIRST_DELAY: Micros = Micros::secs(2);
const MAX_DELAY: Micros = Micros::secs(60);
/// An origin that hangs up this soon after a TEARDOWN does so because of that.
const AFTER_TEARDOWN: Micros = Micros::millis(500);

/// What the session must do now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Task {
    /// Give the origin's session up, since its last packets are in.
    LoseSession,
    /// Set the session up again, and see whether the origin refuses.
    AskAgain,
    /// Do so unless hanging up is how the origin ends the title, and the viewer is nearly there too.
    AskUnlessOver,
    /// Connect to the origin without asking anything, since we cannot sign a request.
    Probe,
    /// Hang up on the viewer, as the origin has done although it is there.
    HangUp,
    /// Play in the present session, and see whether the origin refuses.
    Verify,
    /// Do so unless the origin is still sending. We cannot stop it, and it may be filling a gap.
    VerifyIfSilent,
    /// Stop the viewer, who has been told that its session is over.
    Stop,
}

/// How an origin has shown that a session may be over, other than by hanging up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Sign {
    /// It has sent an RTCP BYE that does not end a play. The viewer has not had that.
    Goodbye,
    /// It has said so in a request or a reply, which the viewer has had.
    Message,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Contact {
    /// When the origin will have played the title to its end, if it has not been stopped.
    plays_until: Option<Instant>,
    /// The tracks on which it has said goodbye in that play, in order, and when it first did.
    goodbyes: Vec<(usize, Instant)>,
    doubtful_goodbyes: u8,
    last_media: Option<Instant>,
    /// It is there until the origin has been asked about it.
    sign: Option<Sign>,
    draining_until: Option<Instant>,
    next: Option<(Instant, Task)>,
    delay: Micros,
    /// The origin has done so before, and has been asked why.
    has_closed_idle: bool,
    has_hung_up_at_end: bool,
}

impl Contact {
    /// The origin has agreed to play a title of this duration.
    pub fn note_play(&mut self, now: Instant, response: &PlayResponse, duration: Option<Micros>) {
        let left = response.until.or(duration).zip(response.position).map(|(end, at)| end - at);
        self.plays_until = left.map(|left| now + left.max(Micros::ZERO));
        self.goodbyes.clear();
        self.clear_sign();
    }

    pub fn note_media(&mut self, now: Instant) {
        self.last_media = Some(now);
    }

    /// Whether media has come too lately for the session to be over.
    pub fn hears_media(&self, now: Instant) -> bool {
        self.last_media.is_some_and(|at| now < at + SILENCE)
    }

    /// The origin has sent an RTCP BYE on one track.
    pub fn note_goodbye(&mut self, now: Instant, track: usize, origin: &Client) {
        let earlier = self.goodbyes.iter().find(|&&(other, _)| other == track).map(|&(_, at)| at);
        let is_untimely = !origin.is_playing()
            || earlier.is_some_and(|at| now > at + GOODBYE_COPIES)
            || self.plays_until.is_some_and(|end| now < end + -EARLIEST_GOODBYE);
        if earlier.is_none() && origin.is_playing() {
            self.goodbyes.push((track, now));
        }
        if self.is_draining() {
            // The hang-up has overtaken the BYE, and is part of the title's end after all.
            if !is_untimely && self.is_at_end(now) {
                self.next.take_if(|(_, task)| *task == Task::Probe);
            }
            return;
        }
        if origin.session_id().is_none() || self.sign.is_some() {
            return;
        }
        if origin.can_sign() {
            // An origin that is playing for us is asked again at the next gap in any case.
            if !origin.is_playing() {
                self.note_sign(now, Sign::Goodbye, origin);
            }
        } else if is_untimely && self.doubtful_goodbyes < MAX_DOUBTFUL_GOODBYES {
            self.doubtful_goodbyes += 1;
            self.note_doubt(now, Sign::Goodbye);
        }
    }

    /// Takes a sign that is no proof by itself, from an origin whose requests we cannot sign. Some
    /// origins say goodbye in the middle of a title, or forbid a seek and play on.
    pub fn note_doubt(&mut self, now: Instant, sign: Sign) {
        if self.sign.is_none() {
            self.sign = Some(sign);
            let silent_from = self.last_media.map_or(now, |at| now.max(at + SILENCE));
            self.next = Some((silent_from, Task::VerifyIfSilent));
        }
    }

    /// The origin is asked about it if we can sign a request, and is otherwise taken at its word.
    pub fn note_sign(&mut self, now: Instant, sign: Sign, origin: &Client) {
        if self.sign.is_none() {
            self.sign = Some(sign);
            self.schedule(now, if origin.can_sign() { Task::Verify } else { Task::Stop });
        }
    }

    /// The sign that the origin has yet to answer for, if there is one.
    pub fn sign(&self) -> Option<Sign> {
        self.sign
    }

    /// The origin has shown that it still has the viewer.
    pub fn clear_sign(&mut self) {
        self.sign = None;
        self.next.take_if(|(_, task)| matches!(task, Task::Verify | Task::VerifyIfSilent));
    }

    /// Puts a task off, because another request is under way.
    pub fn postpone(&mut self, now: Instant, task: Task) {
        const WHILE: Micros = Micros::millis(50);
        self.next = Some((now + WHILE, task));
    }

    /// The origin has hung up, and packets may still be on their way.
    pub fn drain(&mut self, now: Instant) {
        self.draining_until = Some(now + STRAGGLERS);
    }

    pub fn is_draining(&self) -> bool {
        self.draining_until.is_some()
    }

    /// Whether an origin that is playing has come to the title's end about now.
    fn is_at_end(&self, now: Instant) -> bool {
        self.plays_until.is_some_and(|end| (end + -BEFORE_END..end + AFTER_END).contains(&now))
    }

    /// The origin has ended the session, or could not be reached for a new one, and we have given it
    /// no cause.
    pub fn note_loss(&mut self, now: Instant, can_sign: bool) {
        self.schedule(now, if can_sign { Task::AskAgain } else { Task::Probe });
    }

    fn schedule(&mut self, now: Instant, task: Task) {
        self.next = Some((now + self.delay, task));
        self.delay = (self.delay * 2).clamp(FIRST_DELAY, MAX_DELAY);
    }

    /// The connection has closed. Decides whether, and how, to ask the origin why. `end` is how the
    /// origin ends the title, if the cache knows that.
    pub fn note_hang_up(
        &mut self,
        now: Instant,
        origin: &Client,
        requests: &PendingRequests,
        end: Option<Signals>,
    ) {
        // If that was a probe, the origin is down.
        self.next.take_if(|(_, task)| *task == Task::HangUp);
        self.clear_sign();
        // An origin that cannot be asked again is judged by when it hangs up.
        let is_untimely = !origin.can_sign()
            && match self.goodbyes.last() {
                Some(&(_, at)) => now > at + AFTER_GOODBYE,
                None => end.is_some_and(|end| end.goodbye),
            };
        let is_tearing_down = requests.awaited().any(Purpose::is_teardown);
        if is_tearing_down || origin.session_id().is_none() && requests.is_idle() {
            // An origin that still has the viewer just closes such connections, so it is asked once.
            let is_unprompted = requests.last_sent().is_some_and(|at| now > at + AFTER_TEARDOWN);
            if (is_tearing_down || is_unprompted) && origin.can_sign() && !self.has_closed_idle {
                self.has_closed_idle = true;
                self.next = Some((now, Task::AskAgain));
            }
        } else if origin.is_playing() && self.is_at_end(now) && !is_untimely {
            if origin.can_sign() && !self.has_hung_up_at_end {
                self.has_hung_up_at_end = true;
                self.next = Some((now, Task::AskUnlessOver));
            }
        } else {
            self.note_loss(now, origin.can_sign());
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.draining_until.or(self.next.map(|(at, _)| at))
    }

    pub fn poll(&mut self, now: Instant) -> Option<Task> {
        if now < self.deadline()? {
            return None;
        }
        if self.draining_until.take().is_some() {
            return Some(Task::LoseSession);
        }
        let (_, task) = self.next.take()?;
        if task == Task::Probe {
            self.next = Some((now + PROBE_TIME, Task::HangUp));
        }
        Some(task)
    }
}
