//! Which title a session is about, as far as its DESCRIBE and SETUP requests have shown.

use serde::{Deserialize, Serialize};

use super::{Description, NotCached, Policy, Setup, Track, manner, objection};
use crate::clock::Instant;
use crate::engine::Source;
use crate::metrics::{Bypass, Metrics};
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtp::Media;
use crate::wire::rtsp::{Message, Path, url};

/// Each track costs two sockets. Discs with every language and subtitle stay under this.
pub(super) const MAX_TRACKS: usize = 64;

/// Viewers' sessions and the box's own both name their titles here, so they cannot disagree.
#[derive(Debug, Serialize, Deserialize)]
pub struct Presentation {
    /// The control connection, from the owner to the origin.
    pub flow: Flow,
    pub policy: Policy,
    description: Option<Description>,
    not_cached: Option<NotCached>,
}

impl Presentation {
    pub fn new(flow: Flow, policy: Policy, description: Option<Description>) -> Self {
        Self { flow, policy, description, not_cached: None }
    }

    /// The description, for as long as the session's media can be taken for that title.
    pub fn description(&self) -> Result<&Description, NotCached> {
        match self.not_cached {
            Some(reason) => Err(reason),
            None => self.description.as_ref().ok_or(NotCached::Undescribed),
        }
    }

    /// The description, for as long as a session that is set up from it can be made like this one.
    pub(super) fn description_to_renew(&self) -> Option<&Description> {
        let can_renew = matches!(
            self.not_cached,
            None | Some(
                NotCached::ParameterSet
                    | NotCached::UnknownMethod
                    | NotCached::TrackAdded
                    | NotCached::TrackRemoved
                    | NotCached::Path(_)
            )
        );
        self.description.as_ref().filter(|_| can_renew)
    }

    /// The URL by which the owner asked for the description.
    pub fn described_url(&self) -> Option<&str> {
        self.description.as_ref()?.request.as_ref()?.url()
    }

    /// The first reason is the one that is kept, unless it has let the session be set up again.
    pub fn stop_caching(&mut self, reason: NotCached) {
        if self.description_to_renew().is_some() && self.not_cached != Some(reason) {
            log::debug!("the session of {} is not cached any more: {reason}", self.flow.from);
            self.not_cached = Some(reason);
        }
    }

    /// Stops caching, counts that and returns true, if this packet shows an implied description to
    /// be wrong.
    pub(super) fn stops_caching_at(
        &mut self,
        metrics: &Metrics,
        now: Instant,
        media: &Media<'_>,
    ) -> bool {
        let Ok(description) = self.description() else { return false };
        if !description.is_belied_by(media) {
            return false;
        }
        let title = Some(description.identity.name.clone());
        metrics.bypass(now, Bypass::UnknownTitle, self.flow, title);
        self.stop_caching(NotCached::NotMpeg);
        true
    }

    /// Takes in what the reply to a SETUP says about caching.
    pub fn note_setup(&mut self, request: &Message, reply: &Message) -> Result<(), Bypass> {
        if let Some(reason) = objection(&self.policy, request, reply) {
            return Err(reason);
        }
        let Some(description) = &mut self.description else { return Ok(()) };
        description.note_caching(&self.policy, request, reply);
        if description.is_same_version(request, reply) { Ok(()) } else { Err(Bypass::NoCache) }
    }

    /// Whether the reply to a PLAY forbids caching what follows it, or serving that from the cache.
    pub fn forbids_caching(&self, play: &Message, reply: &Message) -> bool {
        self.policy.forbids_caching(reply)
            || self.description().is_ok_and(|title| !title.is_same_version(play, reply))
    }

    /// The track that a SETUP adds to `tracks`. It replaces one with the same spec.
    pub(super) fn new_track(
        &self,
        tracks: &[Track],
        request: &Message,
        setup: &Setup,
    ) -> Result<Track, Bypass> {
        let description = self.description().map_err(NotCached::bypass)?;
        let spec = description.track(request.url().unwrap_or_default(), setup.is_bare)?;
        if description.is_back_channel(spec, request) {
            return Err(Bypass::Record);
        }
        // An origin that has been stopped could not make up for a packet that the cache has sent.
        if description.repairs_loss(spec) && matches!(setup.path, Path::Udp(_)) {
            return Err(Bypass::Retransmission);
        }
        if tracks.len() == MAX_TRACKS {
            return Err(Bypass::AtCapacity);
        }
        // Two tracks on one port or channel could not be told apart.
        if tracks.iter().any(|other| other.spec != spec && other.path().overlaps(&setup.path)) {
            return Err(Bypass::UnknownTransport);
        }
        Ok(Track::new(spec, request, setup))
    }

    /// Checks that a PLAY is about all that has been set up, and nothing else.
    pub fn check_play(&self, tracks: &[Track], play: &Message) -> Result<&Description, Bypass> {
        let description = self.description().map_err(NotCached::bypass)?;
        let asked = play.url().unwrap_or_default();
        let is_only_track = matches!(tracks, [only] if url::same(only.url(), asked));
        if !is_only_track && !description.is_whole(asked) {
            return Err(Bypass::UnknownTitle);
        }
        Ok(description)
    }

    /// The track that a request is about, if that is only one of several.
    pub(super) fn single_track(&self, tracks: &[Track], request: &Message) -> Option<usize> {
        let asked = request.url()?;
        if tracks.len() < 2 || self.description.as_ref()?.is_whole(asked) {
            return None;
        }
        tracks.iter().position(|track| url::same(track.url(), asked))
    }

    /// What the engine is told of the session at its first PLAY.
    pub fn source(
        &self,
        tracks: &[Track],
        play: &Message,
        unix_now: Micros,
    ) -> Result<Source, Bypass> {
        let description = self.check_play(tracks, play)?;
        Ok(Source {
            server: self.flow.to,
            identity: description.identity.clone(),
            tracks: tracks.iter().map(|track| track.spec).collect(),
            over_udp: tracks.iter().any(|track| matches!(track.path(), Path::Udp(_))),
            pauses_in_place: true,
            prefetch: self.policy.prefetch,
            lifetime: description.lifetime(unix_now),
            manner: Some(manner::of(description, tracks, play)),
        })
    }

    /// Reads the reply to another DESCRIBE. Returns `None` if it describes other content.
    pub(super) fn confirm(&self, request: &Message, reply: &Message) -> Option<Description> {
        let new = Description::new(self.flow.to, &self.policy, request, reply)?;
        self.description_to_renew()?.is_confirmed_by(&new).then_some(new)
    }
}
