//! The replies that we give in the origin's place, modelled on its own.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::engine::ViewerHandle;
use crate::frontend::rtsp::{Context, play};
use crate::upstream::rtsp::changes_speed;
use crate::wire::rtsp::{Message, Range, TimeBase};

/// The headers that belong to the reply to one kind of request.
const PARTICULAR: [&str; 7] =
    ["Range", "RTP-Info", "Scale", "Speed", "Transport", "Public", "Content-Length"];

/// The origin's latest replies in one session.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Replies {
    /// Its agreement to play the title as it is, to the end if it has been asked for that.
    play: Option<Message>,
    /// The end in that reply is the one that the request named.
    is_play_bounded: bool,
    /// Its answer to a PAUSE, which is a refusal if it has no such method.
    pause: Option<Message>,
    /// Its agreement to anything else.
    other: Option<Message>,
}

impl Replies {
    /// Takes the origin's reply to a request of the viewer's or of ours.
    pub fn note(&mut self, time_base: TimeBase, request: &Message, reply: &Message) {
        if request.method() == Some("PAUSE") && is_conclusive(reply) {
            self.pause = Some(reply.clone());
        }
        if !reply.is_success() || !reply.body().is_empty() {
            return;
        }
        let range = request.header("Range").map_or(Some(Range::UNSTATED), |it| time_base.parse(it));
        if let (Some("PLAY"), Some(range)) = (request.method(), range)
            && changes_speed(request) != Some(true)
            && (range.end.is_none() || self.play.is_none())
        {
            self.play = Some(reply.clone().without("Scale").without("Speed"));
            self.is_play_bounded = range.end.is_some();
        }
        self.other = Some(PARTICULAR.into_iter().fold(reply.clone(), Message::without));
    }

    /// Takes the answer that another session has had, unless this one has had its own. That has been
    /// stripped of all that could be personal, so it is given the headers of this session's replies.
    pub fn assume_pause_reply(&mut self, reply: Option<Message>) {
        let (None, Some(mut reply)) = (&self.pause, reply) else { return };
        for (name, value) in self.other.iter().flat_map(Message::all_headers) {
            if reply.header(name).is_none() {
                reply.set(name, value);
            }
        }
        self.pause = Some(reply);
    }

    /// The session has gone on to another title, which the last reply to PLAY says nothing about.
    pub fn forget_play(&mut self) {
        self.play = None;
    }

    pub fn has_accepted_pause(&self) -> bool {
        self.pause.as_ref().is_some_and(Message::is_success)
    }

    /// Whether the end in a [modelled](Self::model) reply to PLAY belongs to another request.
    pub fn is_play_bounded(&self) -> bool {
        self.is_play_bounded
    }

    /// The origin's refusal of a PAUSE, if it has given one.
    pub fn pause_refusal(&self) -> Option<&Message> {
        self.pause.as_ref().filter(|reply| !reply.is_success())
    }

    /// What the origin would answer. A reply to PLAY or PAUSE still needs its numbers to be put right.
    pub fn model(&self, cx: &Context<'_>, request: &Message) -> Message {
        let other = || self.other.clone().unwrap_or_else(|| Message::reply(200, "OK"));
        let mut reply = match (request.method(), &self.play, &self.pause) {
            (Some("PLAY"), Some(play), _) => play.clone(),
            (Some("PLAY"), None, _) => other().with("Range", "npt=0-").with("RTP-Info", ""),
            (Some("PAUSE"), _, Some(pause)) => pause.clone(),
            // Only the origin can give a transport or a description.
            (Some("SETUP" | "DESCRIBE"), ..) => Message::reply(503, "Service Unavailable"),
            _ => other(),
        };
        if request.method() == Some("PLAY") {
            // An origin states the speed if the request does (RFC 2326 §12.34).
            for name in ["Scale", "Speed"] {
                if let Some(speed) = request.header(name) {
                    reply.set(name, speed);
                }
            }
        }
        if reply.header("Date").is_some() {
            let seconds = cx.engine.calendar.unix_at(cx.now).as_secs_f64() as u32;
            let now = UNIX_EPOCH + Duration::from_secs(seconds.into());
            reply.set("Date", httpdate::fmt_http_date(now));
        }
        reply
    }
}

/// Makes any `Range` in a reply to PAUSE say where the cache has brought the viewer, since the origin
/// has stopped somewhere else.
pub(super) fn with_pause_point(
    cx: &Context<'_>,
    viewer: Option<&ViewerHandle>,
    time_base: TimeBase,
    mut reply: Message,
) -> Message {
    let recording = viewer.filter(|viewer| !viewer.is_live(cx.engine));
    match recording.and_then(|viewer| viewer.position(cx.engine)) {
        Some(position) => {
            play::correct_range(&mut reply, time_base, position, None);
            reply
        }
        None => reply.without("Range"),
    }
}

/// Whether a reply says if the origin has the method at all, and not only how things stand.
pub(super) fn is_conclusive(reply: &Message) -> bool {
    reply.is_success() || matches!(reply.status(), Some(405 | 501 | 551))
}
