//! What the status of an origin's refusal says of its cause.

use crate::wire::rtsp::Message;

const SESSION_NOT_FOUND: u16 = 454;

/// Whether a refusal may be of the range that we asked for, rather than of the viewer.
pub fn blames_position(reply: &Message) -> bool {
    !matches!(reply.status(), Some(300..=399 | 401..=404 | 407 | 453 | 454 | 503))
}

/// Whether a refusal is of the viewer or of the title, and not of something that may pass.
pub fn is_final_refusal(reply: &Message) -> bool {
    matches!(reply.status(), Some(401..=404))
}

/// Whether a refusal says that the viewer may not do this, whatever credentials it gives.
pub fn is_forbidden(reply: &Message) -> bool {
    matches!(reply.status(), Some(402 | 403))
}

pub fn is_session_unknown(reply: &Message) -> bool {
    reply.status() == Some(SESSION_NOT_FOUND)
}
