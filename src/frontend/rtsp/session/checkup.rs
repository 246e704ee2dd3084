//! Carries out what a session's [`Contact`](super::contact::Contact) has decided on, to learn whether
//! the origin still has the viewer.

use super::bridge::Bridge;
use super::contact::{Sign, Task};
use crate::engine::{Engine, ViewerHandle};
use crate::frontend::rtsp::Context;
use crate::upstream::rtsp::PendingRequests;
use crate::wire::Micros;

/// A viewer who is this close to the title's end stops in time even if the origin throws it off unseen.
const NEARLY_OVER: Micros = Micros::secs(4);

/// What has become of the origin's session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    /// It is gone, and the viewer plays on.
    Session,
    /// The origin will not have the viewer any more.
    Viewer,
}

/// Does the task that is due, if there is one.
pub(super) fn poll(
    cx: &mut Context<'_>,
    bridge: &mut Bridge,
    viewer: &ViewerHandle,
    requests: &PendingRequests,
) -> Option<Loss> {
    match bridge.contact.poll(cx.now)? {
        Task::LoseSession => return Some(Loss::Session),
        Task::Stop => return Some(Loss::Viewer),
        task @ (Task::Verify | Task::VerifyIfSilent)
            if !requests.is_idle() || bridge.origin.is_busy() =>
        {
            bridge.contact.postpone(cx.now, task);
        }
        Task::Verify => bridge.verify_session(cx, viewer),
        Task::VerifyIfSilent => return verify_without_password(cx, bridge, viewer, requests),
        // Something else may have made a new session meanwhile.
        _ if bridge.origin.session_id().is_some() => {}
        Task::AskUnlessOver if is_nearly_over(cx.engine, viewer) => {}
        Task::AskAgain | Task::AskUnlessOver => bridge.align_origin(cx, viewer),
        // Origins skip an empty line before a request.
        Task::Probe => cx.link.to_origin(b"\r\n"),
        Task::HangUp => return Some(Loss::Viewer),
    }
    None
}

/// Repeats the viewer's last PLAY, which is the only request that we have a signature for.
fn verify_without_password(
    cx: &mut Context<'_>,
    bridge: &mut Bridge,
    viewer: &ViewerHandle,
    requests: &PendingRequests,
) -> Option<Loss> {
    // A viewer who has paused gets no more media before the origin has agreed to its next PLAY.
    let is_in_doubt = !bridge.contact.hears_media(cx.now)
        && viewer.is_fed_from_cache(cx.engine)
        && !viewer.is_paused(cx.engine);
    if is_in_doubt && bridge.origin.can_ask(requests) {
        bridge.verify_session(cx, viewer);
    } else if is_in_doubt && bridge.contact.sign() == Some(Sign::Message) {
        return Some(Loss::Viewer);
    } else {
        bridge.contact.clear_sign();
    }
    None
}

/// Whether the origin ends the title by hanging up, and the viewer is about to get there.
fn is_nearly_over(engine: &Engine, viewer: &ViewerHandle) -> bool {
    let duration = viewer.title(engine).identity.duration;
    let left = duration.zip(viewer.position(engine)).map(|(end, position)| end - position);
    viewer.end_signals(engine).is_some_and(|end| end.hang_up)
        && left.is_none_or(|left| left <= NEARLY_OVER)
}
