//! Puts a datagram that is no command of the standard to a server that the box stands in for.
//!
//! Most servers ignore or refuse such a datagram, so it is first sent to the server where that is.
//! It is sent between the box's own commands, since an answer does not say which it is for. If the
//! server accepts it and may have acted on it, it is brought to the viewer and gets it again.

use serde::{Deserialize, Serialize};

use super::feed::Feed;
use super::relay;
use crate::link::Verdict;
use crate::upstream::dsmcc::{Context, Reply, Request};
use crate::wire::dsmcc::{Ack, Pts, Subject};

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) enum UnknownCommand {
    #[default]
    None,
    /// It waits for the box to finish with the server.
    Waiting(Vec<u8>),
    /// It has been sent to the server where that is.
    Sent(Vec<u8>),
    /// It is being sent again, in the viewer's position and state. If it moves nothing, the viewer is
    /// told the `position` that it had then.
    Repeated { position: Option<Pts> },
}

impl UnknownCommand {
    /// Keeps a datagram back until [`Self::send`], unless another is not done with yet.
    pub fn hold(&mut self, datagram: &[u8]) -> Verdict {
        if !matches!(self, Self::None) {
            return Verdict::Pass;
        }
        *self = Self::Waiting(datagram.into());
        Verdict::Drop
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self, Self::Waiting(_))
    }

    pub fn awaits_reply(&self) -> bool {
        matches!(self, Self::Sent(_) | Self::Repeated { .. })
    }

    /// Sends the datagram that is waiting. None of the box's own commands must be under way.
    pub fn send(&mut self, cx: &mut Context<'_>, feed: &mut Feed) {
        let Self::Waiting(datagram) = std::mem::take(self) else { return };
        if !feed.is_standing_in() {
            return feed.server.send_unknown(cx, &datagram);
        }
        feed.playback.plan_uncached_play(cx);
        let request = Request::Unknown(datagram.clone());
        if feed.server.recorder.is_recording() {
            feed.server.try_in_place(request, None);
        } else {
            feed.server.relay_for_viewer(request);
        }
        *self = Self::Sent(datagram);
    }

    /// The verdict is for the acknowledgement that has brought the reply.
    pub fn handle_reply(&mut self, cx: &mut Context<'_>, feed: &mut Feed, reply: Reply) -> Verdict {
        let answer = match (std::mem::take(self), reply) {
            // What changes the server's files is not carried out a second time.
            (_, Reply::Answered(ack) | Reply::Disturbed(ack))
                if ack.accepted && ack.subject == Subject::Storage =>
            {
                relay::return_to_server(cx, feed, None, ack);
                return Verdict::Pass;
            }
            (_, Reply::Answered(ack)) if !ack.accepted => Some(ack),
            (Self::Sent(datagram), Reply::Answered(_) | Reply::Disturbed(_)) => {
                feed.align_server(cx, Some(Request::Unknown(datagram)));
                *self = Self::Repeated { position: feed.acceptance(cx.engine).position };
                return Verdict::Drop;
            }
            (_, Reply::Answered(ack)) if !feed.server.recorder.is_unmoved(ack) => {
                relay::return_to_server(cx, feed, None, ack);
                return Verdict::Pass;
            }
            (Self::Repeated { position }, Reply::Answered(ack)) => Some(Ack { position, ..ack }),
            (_, Reply::Undisturbed(ack)) if ack.accepted => {
                Some(Ack { subject: ack.subject, ..feed.acceptance(cx.engine) })
            }
            (_, Reply::Undisturbed(refusal)) => Some(refusal),
            _ => None,
        };
        if feed.server.recorder.is_recording() {
            feed.playback.viewer().cancel_request(cx.engine);
        } else {
            feed.release_server(cx);
        }
        if let Some(answer) = answer {
            feed.sender.acknowledge(cx, answer);
        }
        Verdict::Drop
    }
}
