//! A title as DESCRIBE gave it, and which URLs belong to it.
//!
//! Media is stored under the described URL only if every SETUP and PLAY names a URL that the
//! origin's own description leads to. Otherwise a viewer could describe one title, play another,
//! and so plant it for everyone else.

use std::net::SocketAddr;

use super::Policy;
use crate::cache::Identity;
use crate::engine::TrackSpec;
use crate::metrics::Bypass;
use crate::wire::rtp::Media;
use crate::wire::rtsp::{Message, url};
use crate::wire::sdp::Sdp;
use crate::wire::{ClockRate, Micros, codec::Codec};

/// Set in a track's number for its form without RTP, which is stored apart.
const BARE: u8 = 0x80;

#[derive(Clone, Debug)]
pub(super) struct Description {
    /// `None` for a viewer who went straight to SETUP.
    pub request: Option<Message>,
    pub body: Vec<u8>,
    pub identity: Identity,
    /// Relative control URLs start from one of these: players differ.
    bases: Vec<String>,
    sdp: Sdp,
}

impl Description {
    pub fn new(
        server: SocketAddr,
        policy: &Policy,
        request: &Message,
        reply: &Message,
    ) -> Option<Self> {
        let (asked, sdp) = (request.url()?, Sdp::parse(reply.body()));
        let stated =
            ["Content-Base", "Content-Location"].into_iter().filter_map(|name| reply.header(name));
        let absolute = stated.chain(sdp.control.as_deref()).filter(|base| url::is_absolute(base));
        Some(Self {
            request: Some(request.clone()),
            body: reply.body().into(),
            bases: absolute.chain([asked]).map(Into::into).collect(),
            identity: Identity {
                key: policy.key(server, asked),
                name: url::redacted(asked),
                fingerprint: sdp.fingerprint,
                duration: sdp.duration,
                recorded: sdp.duration.is_some(),
            },
            sdp,
        })
    }

    /// For a set-top box that needs no description, since all that it plays is one MPEG stream.
    pub fn implied(server: SocketAddr, policy: &Policy, setup: &Message) -> Option<Self> {
        let implied = Self::new(
            server,
            policy,
            setup,
            &Message::reply(200, "OK").with_body(b"m=video 0 RTP/AVP 33"),
        )?;
        // Under a key of its own, or it and a real description would take each other for a change.
        let key = implied.identity.key.variant("undescribed");
        Some(Self {
            request: None,
            body: Vec::new(),
            identity: Identity { key, ..implied.identity },
            ..implied
        })
    }

    /// Whether the description is only implied, and this packet is not the MPEG stream that it implies.
    pub fn is_belied_by(&self, media: &Media<'_>) -> bool {
        const SYNC_BYTE: u8 = 0x47;
        self.request.is_none() && media.payload().first().is_some_and(|&byte| byte != SYNC_BYTE)
    }

    /// Whether a play from `position` is a play from the title's first packet.
    pub fn starts_at(&self, position: Micros) -> bool {
        self.sdp.start.is_some_and(|start| position <= start + Micros::millis(1))
    }

    /// The track that a SETUP for `asked` is about.
    pub fn track(&self, asked: &str, bare: bool) -> Result<TrackSpec, Bypass> {
        let mut named = self
            .sdp
            .tracks
            .iter()
            .enumerate()
            .filter(|(_, track)| self.leads_to(&track.control, asked));
        let (Some((number, track)), None) = (named.next(), named.next()) else {
            return Err(Bypass::UnknownTitle);
        };
        if self.sdp.encrypted {
            return Err(Bypass::Srtp);
        }
        let number = u8::try_from(number)
            .ok()
            .filter(|number| number & BARE == 0)
            .ok_or(Bypass::UnknownTitle)?;
        Ok(match bare {
            true => TrackSpec { number: number | BARE, codec: Codec::Bare, clock: ClockRate::MPEG },
            false => TrackSpec {
                number,
                codec: track.codec,
                clock: track.clock.ok_or(Bypass::UnknownClock)?,
            },
        })
    }

    /// The URL that sets a track up, for an origin that may have named it anew.
    pub fn track_url(&self, number: u8, before: &str) -> Option<String> {
        let control = &self.sdp.tracks.get(usize::from(number & !BARE))?.control;
        match self.leads_to(control, before) {
            true => Some(before.into()),
            false => url::resolve(&self.bases[0], control.as_deref()?).into_iter().next(),
        }
    }

    /// Whether a PLAY for `asked` is about the whole title.
    pub fn is_whole(&self, asked: &str) -> bool {
        self.leads_to(&None, asked) || self.leads_to(&self.sdp.control, asked)
    }

    fn leads_to(&self, control: &Option<String>, asked: &str) -> bool {
        let control = control.as_deref().unwrap_or_default();
        self.bases
            .iter()
            .flat_map(|base| url::resolve(base, control))
            .any(|way| url::same(&way, asked))
    }
}

/// Whether a reply forbids a shared cache to keep the media (RFC 2326 §12.8).
pub(super) fn forbids_caching(reply: &Message) -> bool {
    let mut directives = reply.headers("Cache-Control").flat_map(|list| list.split([',', ';']));
    directives.any(|word| {
        ["no-cache", "no-store", "private"].iter().any(|no| word.trim().eq_ignore_ascii_case(no))
    })
}

/// Whether a request asks for anything but the title as it is.
pub(super) fn alters_media(request: &Message) -> bool {
    let is_one = |value: &str| value.parse() == Ok(1.0);
    let paced = ["Scale", "Speed"].iter().flat_map(|name| request.headers(name)).all(is_one);
    let unpaced =
        request.header("Rate-Control").is_some_and(|value| !value.eq_ignore_ascii_case("yes"));
    let shaped = ["Frames", "Blocksize", "Bandwidth", "Require"]
        .iter()
        .any(|name| request.header(name).is_some());
    // Either makes live555 start playing with no PLAY.
    let starts = request.method() == Some("SETUP")
        && ["x-playNow", "Range"].iter().any(|name| request.header(name).is_some());
    !paced || unpaced || shaped || starts
}
