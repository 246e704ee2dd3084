//! What an origin has said to one viewer of a title, kept so that we can say it to the next.

use crate::engine::{Phrase, ViewerHandle};
use crate::frontend::rtsp::Context;
use crate::upstream::rtsp::{Client, END_OF_STREAM, NOTICE_HEADERS};
use crate::wire::rtsp::{Frame, Framer, Message};

/// The headers that tell nothing of the viewer who was sent them.
const IMPERSONAL: [&str; 8] =
    ["allow", "event-type", "notice", "public", "require", "server", "user-agent", "x-notice"];
/// The headers whose place is kept, and whose value is each viewer's own.
const PERSONAL: [&str; 3] = ["cseq", "range", "session"];
/// These stand for a URL of the viewer's own, which may hold a token.
const DESCRIBED_URL: &str = "described";
const PLAYED_URL: &str = "played";

pub fn learn_pause_reply(cx: &mut Context<'_>, viewer: &ViewerHandle, reply: &Message) {
    learn(cx, viewer, Phrase::PauseReply, reply.clone());
}

/// How the origin has answered a PAUSE in another viewer's session.
pub fn pause_reply(cx: &Context<'_>, viewer: &ViewerHandle) -> Option<Message> {
    recall(cx, viewer, Phrase::PauseReply)
}

pub fn learn_open_range(cx: &mut Context<'_>, viewer: &ViewerHandle) {
    let title = viewer.title(cx.engine).identity.key;
    cx.engine.learn_phrase(title, cx.now, Phrase::OpenRange, &[]);
}

/// Whether the origin has left the end out of its reply to a PLAY that named none.
pub fn leaves_range_open(cx: &Context<'_>, viewer: &ViewerHandle) -> bool {
    cx.engine.phrase(viewer.title(cx.engine).identity.key, Phrase::OpenRange).is_some()
}

pub fn learn_end_notice(
    cx: &mut Context<'_>,
    viewer: &ViewerHandle,
    origin: &Client,
    notice: &Message,
) {
    let url = match notice.url() {
        Some("*") => "*",
        url if url == origin.presentation.described_url() => DESCRIBED_URL,
        _ => PLAYED_URL,
    };
    learn(cx, viewer, Phrase::EndNotice, notice.clone().with_url(url));
}

/// The request that tells of the title's end, still without its `CSeq` and `Session`. If the origin's
/// own wording is not known, it has the header under each name that vendors use.
pub fn end_notice(cx: &Context<'_>, viewer: &ViewerHandle, origin: &Client) -> Message {
    let notice = recall(cx, viewer, Phrase::EndNotice).unwrap_or_else(|| {
        let mut notice = Message::request("ANNOUNCE", PLAYED_URL).with("CSeq", 0);
        for name in NOTICE_HEADERS {
            notice.set(name, format!("{END_OF_STREAM} \"End-of-Stream Reached\""));
        }
        notice
    });
    let played_url = origin.last_play().and_then(Message::url);
    let url = match notice.url() {
        Some(DESCRIBED_URL) => origin.presentation.described_url().or(played_url),
        Some(PLAYED_URL) => played_url,
        _ => None,
    };
    notice.with_url(url.unwrap_or("*"))
}

fn learn(cx: &mut Context<'_>, viewer: &ViewerHandle, phrase: Phrase, message: Message) {
    if message.body().is_empty() {
        let title = viewer.title(cx.engine).identity.key;
        cx.engine.learn_phrase(title, cx.now, phrase, without_viewer(message).as_bytes());
    }
}

fn recall(cx: &Context<'_>, viewer: &ViewerHandle, phrase: Phrase) -> Option<Message> {
    let mut framer = Framer::default();
    framer.push(cx.engine.phrase(viewer.title(cx.engine).identity.key, phrase)?);
    match framer.pop()? {
        Frame::Message(message) => Some(message),
        _ => None,
    }
}

fn without_viewer(mut message: Message) -> Message {
    let names: Vec<_> = message.all_headers().map(|(name, _)| name.to_ascii_lowercase()).collect();
    for name in names {
        if PERSONAL.contains(&name.as_str()) {
            message = message.with(&name, 0);
        } else if !IMPERSONAL.contains(&name.as_str()) {
            message = message.without(&name);
        }
    }
    message
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_of_one_viewer_is_kept_for_the_next() {
        let notice = Message::request("ANNOUNCE", "*").with("Session", "secret");
        let kept = without_viewer(notice.with("x-token", "secret").with("Notice", 2101));
        assert_eq!(kept.as_bytes(), b"ANNOUNCE * RTSP/1.0\r\nSession: 0\r\nNotice: 2101\r\n\r\n");
    }
}
