//! How far a session has come, and what takes it further.

use serde::{Deserialize, Serialize};

use super::bridge::Bridge;
use super::playback::Playback;
use crate::engine::{PathFault, ViewerHandle};
use crate::frontend::rtsp::Context;
use crate::frontend::{log_bypass, path};
use crate::metrics::Bypass;
use crate::upstream::rtsp::Setup;
use crate::wire::rtsp::Message;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Phase {
    /// The viewer has yet to play.
    SettingUp,
    /// The session cannot be cached. The reason is counted if the viewer goes on to play.
    Unfit(Bypass),
    /// The reason has been counted, and everything is relayed.
    Bypassed,
    /// The engine knows the viewer, who may be playing or paused.
    Viewing(Playback),
    /// The viewer has left, and its origin plays on because other viewers need it.
    Lingering(Playback),
    /// The engine has been left. Only the reply to the viewer's TEARDOWN may still be awaited.
    Ending,
}

impl Phase {
    pub fn playback(&self) -> Option<&Playback> {
        match self {
            Self::Viewing(playback) | Self::Lingering(playback) => Some(playback),
            _ => None,
        }
    }

    pub fn playback_mut(&mut self) -> Option<&mut Playback> {
        match self {
            Self::Viewing(playback) | Self::Lingering(playback) => Some(playback),
            _ => None,
        }
    }

    pub fn viewer(&self) -> Option<&ViewerHandle> {
        self.playback().map(|playback| &playback.viewer)
    }

    /// Takes note of a SETUP that the origin has accepted, in the session that the viewer knows as `id`.
    pub fn handle_setup(
        &mut self,
        cx: &mut Context<'_>,
        bridge: &mut Bridge,
        id: &str,
        request: &Message,
        reply: &Message,
    ) {
        bridge.origin.note_setup(reply);
        let setup = Setup::read(bridge.flow(), request, reply);
        let presentation = &mut bridge.origin.presentation;
        let added = match self {
            // We cannot know which of the ids would play which track.
            Self::SettingUp if reply.session().is_some_and(|other| other != id) => {
                Err(Bypass::SplitSession)
            }
            Self::SettingUp => presentation
                .note_setup(request, reply)
                .and(setup)
                .and_then(|setup| bridge.add_track(cx, request, &setup)),
            // A transport that we cannot use says more of why than a missing description does.
            Self::Unfit(Bypass::UnknownTitle) => setup.map(drop),
            Self::Viewing(playback) | Self::Lingering(playback) => {
                // The viewer has left the channel, and its next PLAY joins the new one.
                if bridge.origin.is_tuner() {
                    bridge.pause(cx, &playback.viewer);
                }
                return bridge.origin.note_late_setup(request, setup.ok());
            }
            Self::Unfit(_) | Self::Bypassed | Self::Ending => return,
        };
        if let Err(reason) = added {
            *self = Self::Unfit(reason);
        }
    }

    /// At the first PLAY, decides whether the session is the engine's business at all.
    pub fn join_or_bypass(&mut self, cx: &mut Context<'_>, bridge: &mut Bridge, play: &Message) {
        if let Self::SettingUp = self {
            *self = match join(cx, bridge, play) {
                Ok(viewer) => Self::Viewing(Playback::new(viewer)),
                Err(reason) => Self::Unfit(reason),
            };
        }
        if let Self::Unfit(reason) = *self {
            *self = Self::Bypassed;
            // The origin does not know the viewer's ports, so only we can get its packets there.
            if !bridge.origin.is_converted() {
                bridge.drop_tracks(cx);
            }
            log_bypass(cx.engine, cx.now, reason, bridge.flow(), play);
        }
    }

    /// The viewer has left. Returns true if the origin must play on, because others are watching.
    pub fn linger(&mut self, cx: &mut Context<'_>, bridge: &mut Bridge) -> bool {
        *self = match std::mem::replace(self, Self::Ending) {
            Self::Viewing(playback) if bridge.pause_alone(cx, &playback.viewer) => {
                log::debug!("{} has left; its origin plays on for others", bridge.viewer_address());
                bridge.origin.reception.abandon_ports();
                playback.viewer.upstream().reclaim(cx.engine);
                Self::Lingering(playback)
            }
            unchanged => unchanged,
        };
        matches!(self, Self::Lingering(_))
    }

    /// Leaves the engine, and logs the play.
    pub fn finish(&mut self, cx: &mut Context<'_>, bridge: &mut Bridge) {
        bridge.origin.detach(cx.engine);
        if let Self::Viewing(playback) | Self::Lingering(playback) =
            std::mem::replace(self, Self::Ending)
        {
            bridge.leave_title(cx, playback.viewer);
        }
    }
}

/// Adds the viewer to its title, and has its origin's packets shown to the engine.
fn join(cx: &mut Context<'_>, bridge: &mut Bridge, play: &Message) -> Result<ViewerHandle, Bypass> {
    let source = bridge.select_title(cx, play)?;
    let tracks = bridge.tracks();
    if cx.engine.has_remarks(&source.identity.key, cx.now) {
        return Err(Bypass::OriginEvents);
    }
    bridge.downstream.tap(cx.link.udp(), tracks).map_err(|_| Bypass::LocalError)?;
    if bridge.downstream.uses_udp() {
        path::admit(cx.engine, cx.link.udp(), cx.now, bridge.flow()).map_err(PathFault::bypass)?;
    }
    let viewer = ViewerHandle::join(cx.engine, cx.now, source);
    bridge.origin.reception.attach(viewer.upstream());
    Ok(viewer)
}
