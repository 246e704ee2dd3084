//! Lets a connection take up what a viewer has begun on others that have closed.
//!
//! Some viewers open a new connection for every request. So each DESCRIBE and SETUP that the origin
//! accepts is noted with its reply, and a later connection goes through those again.

use super::Context;
use crate::upstream::rtsp::Setup;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Frame, Framer, Message, Path};

/// A request, and the origin's agreement to it.
pub(super) struct Exchange {
    pub request: Message,
    pub reply: Message,
}

pub(super) fn note_description(
    cx: &mut Context<'_>,
    flow: Flow,
    request: &Message,
    reply: &Message,
) {
    let bytes = [request.as_bytes(), reply.as_bytes()].concat();
    cx.engine.handshakes.add(cx.now, flow, None, bytes);
}

/// A track that is interleaved ends with its connection, and so cannot be taken up.
pub(super) fn note_setup(cx: &mut Context<'_>, flow: Flow, request: &Message, reply: &Message) {
    let Some(id) = request.session().or(reply.session()) else { return };
    let is_first = request.session().is_none();
    if is_first {
        cx.engine.handshakes.forget(flow, id);
    } else if cx.engine.handshakes.of(cx.now, flow, Some(id)).is_empty() {
        return;
    }
    if Setup::read(flow, request, reply).is_ok_and(|setup| matches!(setup.path, Path::Udp(_))) {
        let bytes = [request.as_bytes(), reply.as_bytes()].concat();
        cx.engine.handshakes.add(cx.now, flow, Some(id), bytes);
    } else {
        cx.engine.handshakes.forget(flow, id);
    }
}

/// Forgets a session at the first request that its SETUPs would not tell of.
pub(super) fn note_request(cx: &mut Context<'_>, flow: Flow, request: &Message) {
    if let Some(id) = request.session()
        && !matches!(request.method(), Some("SETUP" | "OPTIONS" | "GET_PARAMETER"))
    {
        cx.engine.handshakes.forget(flow, id);
    }
}

/// The SETUPs of a session, or with no session the DESCRIBEs, oldest first.
pub(super) fn recall(cx: &Context<'_>, flow: Flow, session: Option<&str>) -> Vec<Exchange> {
    cx.engine.handshakes.of(cx.now, flow, session).into_iter().filter_map(read).collect()
}

fn read(bytes: &[u8]) -> Option<Exchange> {
    let mut framer = Framer::default();
    framer.push(bytes);
    let mut next = || match framer.pop()? {
        Frame::Message(message) => Some(message),
        _ => None,
    };
    Some(Exchange { request: next()?, reply: next()? })
}
