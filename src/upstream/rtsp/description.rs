//! A title as DESCRIBE gave it, and which URLs belong to it.
//!
//! Media is stored under the described URL only if every SETUP and PLAY names a URL that the
//! origin's own description leads to. Otherwise a viewer could describe one title, play another,
//! and so plant it for everyone else.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::caching::{Expiry, Variant};
use super::objection::{requires_back_channel, requires_replay};
use super::{Policy, Tuner};
use crate::cache::{Identity, Title, TitleKey};
use crate::engine::TrackSpec;
use crate::metrics::Bypass;
use crate::wire::codec::Codec;
use crate::wire::rtp::Media;
use crate::wire::rtsp::{Message, Range, url};
use crate::wire::sdp::Sdp;
use crate::wire::{ClockRate, Micros};

/// This bit is set in a track's number for its form without RTP, which is stored apart.
const BARE: u8 = 0x80;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    /// The DESCRIBE, unless the viewer went straight to SETUP.
    pub request: Option<Message>,
    #[serde(with = "serde_bytes")]
    pub body: Vec<u8>,
    pub identity: Identity,
    /// Relative control URLs start from one of these, and players differ in which. The first is
    /// the one that RFC 2326 §C.1.1 prescribes.
    bases: Vec<String>,
    sdp: Sdp,
    /// The key of the title's URL, from which that of each of its versions is derived.
    url_key: TitleKey,
    variant: Variant,
    expiry: Option<Expiry>,
}

impl Description {
    /// Reads the reply to a DESCRIBE. Returns `None` if the request has no URL.
    pub fn new(
        server: SocketAddr,
        policy: &Policy,
        request: &Message,
        reply: &Message,
    ) -> Option<Self> {
        let asked = request.url()?;
        let sdp = Sdp::parse(reply.body());
        let stated = [
            reply.header("Content-Base"),
            reply.header("Content-Location"),
            sdp.control.as_deref(),
        ];
        let absolute = stated.into_iter().flatten().filter(|base| url::is_absolute(base));
        let mut url_key = policy.key(server, asked);
        // Such a description has one more track, and would take the plain one for a change.
        if requires_back_channel(request) {
            url_key = url_key.variant("back channel");
        }
        if requires_replay(request) {
            url_key = url_key.variant("replay");
        }
        let mut description = Self {
            request: Some(request.clone()),
            body: reply.body().into(),
            bases: absolute.chain([asked]).map(Into::into).collect(),
            identity: Identity {
                key: url_key,
                name: url::redacted(asked),
                fingerprint: sdp.fingerprint,
                duration: sdp.duration,
                recorded: sdp.duration.is_some(),
            },
            sdp,
            url_key,
            variant: Variant::default(),
            expiry: None,
        };
        description.note_caching(policy, request, reply);
        Some(description)
    }

    /// Takes in what the reply to a DESCRIBE or a SETUP says about caching the title.
    pub(super) fn note_caching(&mut self, policy: &Policy, request: &Message, reply: &Message) {
        self.variant.extend(request, reply);
        self.identity.key = self.variant.key(self.url_key);
        if !policy.ignore_no_cache {
            self.expiry = self.expiry.or(Expiry::read(reply));
        }
    }

    /// Whether a request and its reply are about the version of the title that has been described.
    pub fn is_same_version(&self, request: &Message, reply: &Message) -> bool {
        self.variant.covers(request, reply)
    }

    /// How long a copy may be served before it is compared with the origin, if the origin has said.
    pub(super) fn lifetime(&self, unix_now: Micros) -> Option<Micros> {
        Some(self.expiry?.lifetime(unix_now))
    }

    /// Whether a new DESCRIBE has described the same content.
    pub(super) fn is_confirmed_by(&self, new: &Self) -> bool {
        new.url_key == self.url_key
            && new.sdp.undated_fingerprint == self.sdp.undated_fingerprint
            && new.identity.duration == self.identity.duration
    }

    /// The fingerprint by which a viewer looks the title up. It leaves out a range in dates, which may
    /// slide, unless the cache has the title under this very range. A preload stores it so.
    pub(super) fn viewers_fingerprint(&self, stored: Option<&Title>) -> u64 {
        let stored = stored.map(|title| title.identity.fingerprint);
        stored.filter(|&it| it == self.sdp.fingerprint).unwrap_or(self.sdp.undated_fingerprint)
    }

    /// The description that a set-top box does not ask for, since all that it plays is one MPEG
    /// transport stream.
    pub fn implied(server: SocketAddr, policy: &Policy, setup: &Message) -> Option<Self> {
        let reply = Message::reply(200, "OK").with_body(b"m=video 0 RTP/AVP 33");
        let mut implied = Self::new(server, policy, setup, &reply)?;
        implied.request = None;
        implied.body.clear();
        // Under the same key, this and a real description would take each other for a change.
        implied.url_key = implied.url_key.variant("undescribed");
        implied.identity.key = implied.url_key;
        Some(implied)
    }

    /// The description of whatever a SAT>IP server may be tuned to.
    pub fn of_tuner(server: SocketAddr, policy: &Policy, tuner: &Tuner) -> Option<Self> {
        Self::implied(server, policy, &Message::request("SETUP", tuner.server()))
    }

    /// Whether a SETUP is for one of its tracks.
    pub fn has_track(&self, setup: &Message) -> bool {
        let asked = setup.url().unwrap_or_default();
        self.sdp.tracks.iter().any(|track| self.leads_to(track.control.as_deref(), asked))
    }

    /// Whether the description is only implied, and this packet is not of a transport stream.
    pub(super) fn is_belied_by(&self, media: &Media<'_>) -> bool {
        const SYNC_BYTE: u8 = 0x47;
        self.request.is_none() && media.payload().first().is_some_and(|&byte| byte != SYNC_BYTE)
    }

    /// Whether a picture's parameter sets must come in the stream, because they are not given here.
    pub fn lacks_parameter_sets(&self) -> bool {
        let mut tracks = self.sdp.tracks.iter();
        tracks.any(|track| track.codec.has_parameter_sets() && !track.has_parameter_sets)
    }

    /// Whether a session that has been played to its end stays silent until it is paused, although it
    /// agrees to play. live555 leaves such a stream marked as playing (`afterPlayingStreamState`).
    pub fn needs_pause_after_end(&self) -> bool {
        self.sdp.is_from_live555 && self.sdp.duration.is_some()
    }

    /// Whether a SETUP for this track is for sound that goes from the viewer to the camera. Some cameras
    /// mark their own tracks `sendonly`, so that counts only if the viewer has asked for a back channel.
    pub(super) fn is_back_channel(&self, track: TrackSpec, setup: &Message) -> bool {
        let track = self.sdp.tracks.get(usize::from(track.number));
        track.is_some_and(|track| track.is_send_only)
            && self.request.iter().chain([setup]).any(requires_back_channel)
    }

    /// Whether the origin offers to make up for a track's lost packets.
    pub(super) fn repairs_loss(&self, track: TrackSpec) -> bool {
        self.sdp.tracks.get(usize::from(track.number)).is_some_and(|track| track.repairs_loss)
    }

    /// Where the title starts and ends, as far as the origin has said.
    pub fn range(&self) -> Range {
        Range { start: self.sdp.start, end: self.sdp.duration }
    }

    /// The URL that relative control URLs start from.
    pub(super) fn base(&self) -> &str {
        &self.bases[0]
    }

    /// The URL that a player would play the whole title by.
    pub(super) fn title_url(&self) -> String {
        self.resolve(self.sdp.control.as_deref())
    }

    /// The URLs that a player would set the tracks up by.
    pub(super) fn track_urls(&self) -> Vec<String> {
        self.sdp.tracks.iter().map(|track| self.resolve(track.control.as_deref())).collect()
    }

    /// The track that a SETUP for `asked` is about.
    pub(super) fn track(&self, asked: &str, is_bare: bool) -> Result<TrackSpec, Bypass> {
        let tracks = self.sdp.tracks.iter().enumerate();
        let mut named = tracks.filter(|(_, track)| self.leads_to(track.control.as_deref(), asked));
        let (number, track) = named.next().ok_or(Bypass::UnknownTitle)?;
        if named.next().is_some() {
            return Err(Bypass::UnknownTitle);
        }
        if self.sdp.encrypted {
            return Err(Bypass::Srtp);
        }
        // The cache's timestamps have an offset of their own.
        if self.sdp.has_reference_clock {
            return Err(Bypass::ReferenceClock);
        }
        let Ok(number @ ..BARE) = u8::try_from(number) else { return Err(Bypass::UnknownTitle) };
        if is_bare {
            return Ok(TrackSpec {
                number: number | BARE,
                codec: Codec::Bare,
                clock: ClockRate::MPEG,
            });
        }
        let clock = track.clock.ok_or(Bypass::UnknownClock)?;
        Ok(TrackSpec { number, codec: track.codec, clock })
    }

    /// The URL that sets a track up again. It is the one used `before`, unless the origin has
    /// named the track anew.
    pub(super) fn track_url_again(&self, number: u8, before: &str) -> Option<String> {
        let control = self.sdp.tracks.get(usize::from(number & !BARE))?.control.as_deref();
        if self.leads_to(control, before) {
            return Some(before.into());
        }
        Some(self.resolve(Some(control?)))
    }

    /// Whether a PLAY for `asked` is about the whole title.
    pub(super) fn is_whole(&self, asked: &str) -> bool {
        self.leads_to(None, asked) || self.leads_to(self.sdp.control.as_deref(), asked)
    }

    fn resolve(&self, control: Option<&str>) -> String {
        url::resolve(&self.bases[0], control.unwrap_or_default()).swap_remove(0)
    }

    fn leads_to(&self, control: Option<&str>, asked: &str) -> bool {
        let control = control.unwrap_or_default();
        let mut urls = self.bases.iter().flat_map(|base| url::resolve(base, control));
        urls.any(|url| url::same(&url, asked))
    }
}
