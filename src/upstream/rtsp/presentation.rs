//! Which title a session is about, as far as its DESCRIBE and SETUP requests have shown.

use serde::{Deserialize, Serialize};

use super::objection::requires_replay;
use super::{Description, NotCached, Policy, Selection, Setup, Track, manner, objection};
use crate::cache::{Cache, Identity};
use crate::clock::Instant;
use crate::engine::{Source, TitleKind};
use crate::metrics::{Bypass, Metrics};
use crate::wire::Micros;
use crate::wire::codec::Codec;
use crate::wire::ip::Flow;
use crate::wire::rtp::Media;
use crate::wire::rtsp::{Message, Path, Range, url};

/// Each track costs two sockets. Discs with every language and subtitle stay under this.
pub(super) const MAX_TRACKS: usize = 64;

/// Viewers' sessions and the box's own both name their titles here, so they cannot disagree.
#[derive(Debug, Serialize, Deserialize)]
pub struct Presentation {
    /// The control connection, from the owner to the origin.
    pub flow: Flow,
    pub policy: Policy,
    pub selection: Selection,
    description: Option<Description>,
    not_cached: Option<NotCached>,
}

impl Presentation {
    pub fn new(flow: Flow, policy: Policy, description: Option<Description>) -> Self {
        Self { flow, policy, selection: Selection::default(), description, not_cached: None }
    }

    /// The description, for as long as the session's media can be taken for that title.
    pub fn description(&self) -> Result<&Description, NotCached> {
        match self.not_cached {
            Some(reason) => Err(reason),
            None => self.description.as_ref().ok_or(NotCached::Undescribed),
        }
    }

    /// Where the title starts and ends, as far as the origin has said. An archive does neither.
    pub fn title_range(&self) -> Range {
        match self.description() {
            Ok(description) if !self.selection.time_base.is_dated() => description.range(),
            _ => Range::UNSTATED,
        }
    }

    /// Whether the viewer has asked, by the time of this PLAY, that a recorder date each frame.
    pub fn is_replay(&self, tracks: &[Track], play: &Message) -> bool {
        let describe = self.description.as_ref().and_then(|it| it.request.as_ref());
        let setups = tracks.iter().map(|track| &track.setup);
        describe.into_iter().chain(setups).chain([play]).any(requires_replay)
    }

    /// Whether the cache could keep the dates of a replay with their frames. It cuts a transport
    /// stream's packets up, and an undated play may be of a live stream.
    pub fn can_keep_dates(&self, tracks: &[Track]) -> bool {
        self.selection.time_base.is_dated()
            && tracks.iter().all(|track| !matches!(track.spec.codec, Codec::Mp2t | Codec::Bare))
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
        let spec = description.track(self.url_of(request)?, setup.is_bare)?;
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

    /// The title under which a session with only this SETUP's track would be cached.
    pub fn check_setup(&self, request: &Message, setup: &Setup) -> Result<&Identity, Bypass> {
        self.new_track(&[], request, setup)?;
        Ok(&self.description().map_err(NotCached::bypass)?.identity)
    }

    /// Checks that a PLAY is about all that has been set up, and nothing else.
    pub fn check_play(&self, tracks: &[Track], play: &Message) -> Result<&Description, Bypass> {
        let description = self.description().map_err(NotCached::bypass)?;
        let asked = self.url_of(play)?;
        let is_only_track = matches!(tracks, [only] if url::same(only.url(), asked));
        if !is_only_track && !description.is_whole(asked) {
            return Err(Bypass::UnknownTitle);
        }
        Ok(description)
    }

    /// The URL that a request is about. A tuner's requests are all about its one description.
    fn url_of<'a>(&'a self, request: &'a Message) -> Result<&'a str, Bypass> {
        match &self.selection.tuner {
            Some(tuner) if tuner.tuning_after(request).is_some() => Ok(tuner.server()),
            Some(_) => Err(Bypass::UnknownTitle),
            None => Ok(request.url().unwrap_or_default()),
        }
    }

    /// The track that a request is about, if that is only one of several.
    pub(super) fn single_track(&self, tracks: &[Track], request: &Message) -> Option<usize> {
        let asked = request.url()?;
        if tracks.len() < 2 || self.description.as_ref()?.is_whole(asked) {
            return None;
        }
        tracks.iter().position(|track| url::same(track.url(), asked))
    }

    /// What the engine is told of a viewer's session, at the first PLAY of the selected title.
    pub fn viewers_source(
        &self,
        tracks: &[Track],
        play: &Message,
        cache: &Cache,
        unix_now: Micros,
    ) -> Result<Source, Bypass> {
        let mut source = self.source(tracks, play, unix_now)?;
        let description = self.description().map_err(NotCached::bypass)?;
        self.selection.narrow(&mut source, (description, tracks, play), cache);
        Ok(source)
    }

    /// What the engine is told of a session that plays the title at the described URL.
    pub(super) fn source(
        &self,
        tracks: &[Track],
        play: &Message,
        unix_now: Micros,
    ) -> Result<Source, Bypass> {
        let description = self.check_play(tracks, play)?;
        Ok(Source {
            server: self.flow.to,
            identity: description.identity.clone(),
            kind: TitleKind::Ordinary,
            tracks: tracks.iter().map(|track| track.spec).collect(),
            over_udp: tracks.iter().any(Track::reaches_owner_over_udp),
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
