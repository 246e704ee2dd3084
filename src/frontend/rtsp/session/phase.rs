//! How far a session has come.

use super::playback::Playback;
use crate::engine::ViewerHandle;
use crate::metrics::Bypass;

#[derive(Debug)]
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
}
