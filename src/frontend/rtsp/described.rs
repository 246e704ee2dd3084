//! Finds the description that a viewer's SETUP is for.

use serde::{Deserialize, Serialize};

use super::Context;
use super::handshake::{self, Exchange};
use crate::metrics::Bypass;
use crate::upstream::rtsp::{Description, Policy, is_same_asker, objection};
use crate::wire::ip::Flow;
use crate::wire::rtsp::Message;

/// What a connection's last DESCRIBE has shown. The next session is set up from it.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Described {
    Nothing,
    Title(Box<Description>),
    Uncacheable(Bypass),
}

impl Described {
    /// Reads the origin's agreement to a DESCRIBE.
    pub fn read(flow: Flow, policy: &Policy, request: &Message, reply: &Message) -> Self {
        match objection(policy, request, reply) {
            Some(reason) => Self::Uncacheable(reason),
            None => match Description::new(flow.to, policy, request, reply) {
                Some(description) => Self::Title(Box::new(description)),
                None => Self::Nothing,
            },
        }
    }

    /// The description for a session's first SETUP: this connection's, or else one that the viewer has
    /// had over another, or else the one that a SETUP with no DESCRIBE implies.
    pub fn for_setup(
        &self,
        cx: &Context<'_>,
        flow: Flow,
        policy: &Policy,
        setup: &Message,
    ) -> Result<Description, Bypass> {
        let described = match self {
            Self::Nothing => &Self::elsewhere(cx, flow, policy, setup),
            here => here,
        };
        match described {
            Self::Title(description) => Ok(Description::clone(description)),
            Self::Uncacheable(reason) => Err(*reason),
            Self::Nothing => {
                Description::implied(flow.to, policy, setup).ok_or(Bypass::UnknownTitle)
            }
        }
    }

    fn elsewhere(cx: &Context<'_>, flow: Flow, policy: &Policy, setup: &Message) -> Self {
        let describes_it = |Exchange { request, reply }: &Exchange| {
            is_same_asker(request, setup)
                && Description::new(flow.to, policy, request, reply)
                    .is_some_and(|description| description.has_track(setup))
        };
        match handshake::recall(cx, flow, None).into_iter().rfind(describes_it) {
            Some(found) => Self::read(flow, policy, &found.request, &found.reply),
            None => Self::Nothing,
        }
    }
}
