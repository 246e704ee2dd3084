//! Messages on their way to the viewer.

use std::net::SocketAddr;

use super::Context;
use crate::link::Parts;
use crate::upstream::rtsp::PendingRequests;
use crate::wire::rtsp::{Direction, Message, trace};

pub(super) fn send(cx: &mut Context<'_>, viewer: SocketAddr, message: &Message) {
    trace(Direction::ToViewer, viewer, message);
    cx.link.to_viewer(&[Parts::whole(message.as_bytes())]);
}

/// Passes on the origin's reply to `request`, with the number that the viewer gave that.
pub(super) fn pass_reply(
    cx: &mut Context<'_>,
    requests: &PendingRequests,
    request: &Message,
    mut reply: Message,
) {
    if requests.has_interfered()
        && let Some(cseq) = request.header("CSeq")
    {
        reply.set("CSeq", cseq);
    }
    send(cx, requests.client(), &reply);
}

/// Answers a request that has not been put to the origin.
pub(super) fn answer(
    cx: &mut Context<'_>,
    viewer: SocketAddr,
    request: &Message,
    mut reply: Message,
) {
    if let Some(cseq) = request.header("CSeq") {
        reply.set("CSeq", cseq);
    }
    if let Some(id) = request.session() {
        reply.set("Session", id);
    }
    send(cx, viewer, &reply);
}
