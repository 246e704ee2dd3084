//! One connection to a camera, whose session feeds one stream.

use serde::{Deserialize, Serialize};

use super::cameras::{Cameras, StreamId};
use super::stream::{Access, Stream};
use crate::clock::Instant;
use crate::config::Account;
use crate::link::Context;
use crate::upstream::rtsp::{Answer, Failure, LiveEvent, OwnLink, OwnSession};
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtp::Media;

/// A camera that has sent no media for this long has most likely lost its power or its link.
const MAX_SILENCE: Micros = Micros::secs(10);
/// A camera that hangs up this soon after a BYE is going down. Otherwise it has ended the stream.
const AFTER_GOODBYE: Micros = Micros::secs(2);

/// Pass what arrives to the [`session`](Self::session), call [`Self::poll`] after each input and at
/// [`Self::deadline`], hang up once it [`is_over`](Self::is_over), and end with [`Self::close`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Uplink {
    pub stream: StreamId,
    pub session: OwnSession,
    account: Account,
    state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum State {
    Opening,
    /// The camera last sent media, or agreed to, at this time.
    Playing(Instant),
    /// The camera sent a BYE at this time, and no media since.
    Ending(Instant),
    Over,
}

impl Uplink {
    /// Sends the first request. `flow` is the connection, from the box to the camera.
    pub fn open<L: OwnLink + ?Sized>(
        cx: &mut Context<'_, L>,
        flow: Flow,
        (id, stream): (StreamId, &Stream),
        account: Account,
    ) -> Self {
        let session = OwnSession::open_live(cx, flow, &stream.url, &account);
        Self { stream: id, session, account, state: State::Opening }
    }

    /// Returns true if the stream has something new for its viewers.
    pub fn poll<L: OwnLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        cameras: &mut Cameras,
    ) -> bool {
        let max_bytes = cameras.backlog_bytes(cx.engine);
        let Some(stream) = cameras.get_mut(self.stream).filter(|_| !self.is_over()) else {
            return false;
        };
        if let Some(content) = &mut stream.content {
            content.backlog.trim(cx.now, max_bytes);
        }
        let outcome = self.session.poll(cx);
        let events = self.session.take_events();
        let has_news = !events.is_empty();
        for event in events {
            self.handle_event(cx.now, stream, event);
        }

        let is_due = |time: Instant| cx.now >= time;
        match (outcome, self.state) {
            (Err(failure), _) => self.handle_failure(cx.now, stream, &failure),
            (_, State::Playing(last)) if is_due(last + MAX_SILENCE) => {
                stream.interrupt(cx.now, "the camera has fallen silent");
            }
            (_, State::Ending(since)) if is_due(since + AFTER_GOODBYE) => {
                log::debug!("{}: the camera has ended the stream", stream.name());
                stream.end(cx.now);
            }
            _ if stream.unwanted_from().is_some_and(is_due) => {
                log::debug!("{}: the last viewer has left", stream.name());
                stream.end(cx.now);
            }
            _ => {
                if let Some(account) = stream.undecided() {
                    self.session.ask_about(cx, account);
                }
                return has_news;
            }
        }
        self.end(cx);
        has_news
    }

    /// The camera has hung up.
    pub fn handle_hang_up<L: OwnLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        cameras: &mut Cameras,
    ) {
        // Some cameras hang up at a wrong password, and would again each time that we asked.
        if let (Some(account), Some(stream)) =
            (self.session.asked_about(), cameras.get_mut(self.stream))
        {
            stream.decide(cx.now, account, Access::Unshared);
        }
        self.session.handle_hang_up(cx.engine, cx.now);
    }

    pub fn deadline(&self, cameras: &Cameras) -> Option<Instant> {
        let own = match self.state {
            State::Opening | State::Over => None,
            State::Playing(last) => Some(last + MAX_SILENCE),
            State::Ending(since) => Some(since + AFTER_GOODBYE),
        };
        let unwanted = cameras.get(self.stream).and_then(Stream::unwanted_from);
        [own, unwanted, self.session.deadline()].into_iter().flatten().min()
    }

    pub fn is_over(&self) -> bool {
        self.state == State::Over
    }

    /// Ends a session that is not over by itself, as when the daemon stops or the driver has met a bug.
    pub fn close<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>, cameras: &mut Cameras) {
        if !self.is_over()
            && let Some(stream) = cameras.get_mut(self.stream)
        {
            stream.end(cx.now);
            self.end(cx);
        }
    }

    /// Says TEARDOWN, if there is a session.
    fn end<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>) {
        self.state = State::Over;
        self.session.close(cx);
    }

    fn handle_event(&mut self, now: Instant, stream: &mut Stream, event: LiveEvent) {
        match (event, &mut stream.content) {
            (LiveEvent::Playing(description), _) => {
                self.state = State::Playing(now);
                stream.begin(now, &self.account, *description);
            }
            (LiveEvent::Answered(account, answer), _) => {
                let access = match answer {
                    Answer::Yes => Access::Allowed,
                    Answer::No => Access::Refused,
                    Answer::Unclear => Access::Unshared,
                };
                stream.decide(now, &account, access);
            }
            // The tracks of a session that has yet to play need not be those of the backlog.
            _ if self.state == State::Opening => {}
            (LiveEvent::Packet { track, seq, flags, ticks, body }, Some(content)) => {
                self.state = State::Playing(now);
                content.backlog.push(now, track, seq, Media { flags, ticks, body: &body });
            }
            (LiveEvent::Report { track, report, cname }, Some(content)) => {
                content.backlog.note_report(track, report, cname);
            }
            (LiveEvent::Goodbye, _) if matches!(self.state, State::Playing(_)) => {
                self.state = State::Ending(now);
            }
            _ => {}
        }
    }

    fn handle_failure(&self, now: Instant, stream: &mut Stream, failure: &Failure) {
        match failure {
            Failure::Credentials | Failure::Refused(_, 403) => {
                log::info!("{}: the camera refuses {}", stream.name(), self.account.user);
                stream.decide(now, &self.account, Access::Refused);
                if stream.content.is_some() {
                    stream.interrupt(now, "the camera refuses the password");
                }
            }
            Failure::Recording | Failure::Bypassed(_) | Failure::Tracks | Failure::Moved(_)
                if stream.content.is_none() =>
            {
                log::debug!("{}: its viewers need sessions of their own: {failure}", stream.name());
                stream.turn_away(now, Access::Unshared);
            }
            _ => stream.interrupt(now, &failure.to_string()),
        }
    }
}
