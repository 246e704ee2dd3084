//! A viewer's questions to an origin that we have stopped or moved.
//!
//! The answer may depend on where the session stands and on whether it is playing, so the origin is
//! first brought to where the viewer is. It lands on a key frame before that, so a position in its
//! answer is then put right.

use serde::{Deserialize, Serialize};

use super::attempt::read_request;
use super::bridge::Bridge;
use super::phrases;
use crate::engine::ViewerHandle;
use crate::frontend::rtsp::Context;
use crate::wire::Micros;
use crate::wire::rtsp::{Message, Range};

/// No origin lands further than this from where it is asked to. A number that is further from the
/// viewer's position is in another unit.
const NEAR: Micros = Micros::secs(15);

/// Whether a request asks for nothing. Some versions of live555's client send a blank line as the body.
pub(super) fn is_keep_alive(request: &Message) -> bool {
    matches!(request.method(), Some("OPTIONS" | "GET_PARAMETER"))
        && request.body().trim_ascii().is_empty()
}

/// Whether a request asks for the session's position, and for nothing else.
fn is_about_position(request: &Message) -> bool {
    request.method() == Some("GET_PARAMETER")
        && request.body().trim_ascii().eq_ignore_ascii_case(b"position")
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Queries {
    /// The origin has been brought to the viewer for the request that is waiting.
    is_aligned: bool,
    /// The origin has been seen to give its position in seconds, so it need not be moved for that.
    counts_in_seconds: bool,
}

impl Queries {
    /// Has the origin brought to the viewer, if this request needs that.
    pub fn prepare(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        viewer: &ViewerHandle,
        request: &Message,
    ) {
        if request.method() == Some("PAUSE") {
            bridge.replies.assume_pause_reply(phrases::pause_reply(cx, viewer));
        }
        // A position can be corrected in the answer, which is better than a stall at the next gap.
        if is_about_position(request) && viewer.should_fill_on(cx.engine, cx.now) {
            return;
        }
        // A live stream may be resumed where it was paused, so that has to be the right place.
        let pause_has_place = viewer.is_live(cx.engine) && bridge.replies.pause_refusal().is_none();
        let has_session = bridge.origin.session_id().is_some();
        let is_for_one_track = bridge.origin.single_track(request).is_some();
        let depends_on_state = match request.method() {
            // A tuner has no position, and a PLAY has it send again by itself.
            _ if bridge.origin.is_tuner() => false,
            Some("GET_PARAMETER") => {
                let is_position = is_about_position(request);
                !(is_keep_alive(request) || is_position && self.counts_in_seconds && has_session)
            }
            Some("SET_PARAMETER") => {
                bridge.origin.precedent().change_by(request).is_some() && !has_session
            }
            Some("PAUSE" | "TEARDOWN") if is_for_one_track => !has_session,
            Some("SETUP") => !has_session,
            // The other tracks go on meanwhile, and come from the origin afterwards.
            Some("PLAY") if is_for_one_track => true,
            Some("PAUSE") => pause_has_place,
            // With no date, it may go on from where the origin stands.
            Some("PLAY") if bridge.time_base().is_dated() => {
                request.header("Range").and_then(Range::parse).is_some_and(|it| it.start.is_none())
            }
            // The cache cannot serve this, and the origin must not go on from where we stopped it.
            Some("PLAY") if viewer.is_live(cx.engine) && request.header("Range").is_none() => {
                !read_request(cx.engine, viewer, bridge, request).0.plain
            }
            Some("OPTIONS" | "DESCRIBE" | "PING" | "PLAY" | "TEARDOWN") => false,
            _ => true,
        };
        // This is done only once for each request.
        self.is_aligned = depends_on_state && !self.is_aligned;
        if self.is_aligned {
            bridge.align_origin(cx, viewer);
        }
    }

    /// Whether a request is waiting for the origin to be brought to the viewer.
    pub fn is_waiting(&self) -> bool {
        self.is_aligned
    }

    /// The request has been put to the origin.
    pub fn note_sent(&mut self) {
        self.is_aligned = false;
    }

    /// Puts the viewer's `position` in place of the origin's, in the answer to a GET_PARAMETER.
    pub fn correct_position(&mut self, reply: Message, position: Micros) -> Message {
        let Ok(body) = str::from_utf8(reply.body()) else { return reply };
        let mut corrected = String::new();
        for line in body.split_inclusive('\n') {
            corrected += &self.correct_line(line, position).unwrap_or_else(|| line.into());
        }
        if corrected == body { reply } else { reply.with_body(corrected.as_bytes()) }
    }

    fn correct_line(&mut self, line: &str, position: Micros) -> Option<String> {
        let (name, value) = line.split_once(':')?;
        let number = value.trim();
        let is_decimal = number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if !name.trim().eq_ignore_ascii_case("position") || !is_decimal {
            return None;
        }
        let stated: f64 = number.parse().ok()?;
        let is_near = (stated - position.as_secs_f64()).abs() <= NEAR.as_secs_f64();
        // Zero is the same in every unit.
        self.counts_in_seconds |= is_near && stated >= 1.0;
        if !is_near && !self.counts_in_seconds {
            return None;
        }
        let decimals = number.split_once('.').map_or(0, |(_, fraction)| fraction.len().min(6));
        let ours = format!("{:.decimals$}", position.as_secs_f64());
        Some(format!("{name}:{}", value.replacen(number, &ours, 1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_position_in_seconds_is_corrected() {
        let correct = |queries: &mut Queries, body: &str| {
            let reply = Message::reply(200, "OK").with_body(body.as_bytes());
            let reply = queries.correct_position(reply, Micros::millis(61_500));
            String::from_utf8(reply.body().into()).unwrap()
        };
        let queries = &mut Queries::default();
        assert_eq!(correct(queries, "position: 60000\r\n"), "position: 60000\r\n");
        assert_eq!(correct(queries, "position: 0:01:00\r\n"), "position: 0:01:00\r\n");
        assert_eq!(correct(queries, "scale: 60\nPosition:60.00"), "scale: 60\nPosition:61.50");
        assert_eq!(correct(queries, "position: 0.0\r\n"), "position: 61.5\r\n");
    }
}
