//! DESCRIBE and SETUP: which title a viewer wants, which of its tracks, and by what transport.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::{Context, reply};
use crate::engine::TrackSpec;
use crate::frontend::rtp::RtpSender;
use crate::frontend::transport::{can_send, describe_path, interleaved_path};
use crate::metrics::Bypass;
use crate::upstream::rtsp::alters_media;
use crate::upstream::web::Description;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, Path, Transport, url};

/// The name by which the box goes in its sender reports.
const CNAME: &str = "millpond";

/// A title that has been opened for the viewer.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Described {
    pub title: Rc<Description>,
    /// Why plays of the title must leave the cache alone, if they must.
    bypass: Option<Bypass>,
}

/// A session that has yet to play.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Setup {
    /// From the viewer to the box.
    pub flow: Flow,
    pub title: Rc<Description>,
    /// Why the session must leave the cache alone, if it must.
    pub bypass: Option<Bypass>,
    /// The tracks that have been set up, by their numbers.
    pub tracks: BTreeMap<u8, Track>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Track {
    pub spec: TrackSpec,
    /// The URL by which the viewer knows the track.
    pub url: String,
    pub sender: RtpSender,
}

impl Described {
    /// `request` is the DESCRIBE that asked for the title, or a SETUP that came with none before it.
    pub fn new(title: Rc<Description>, request: &Message) -> Self {
        // A viewer who has not asked for the description may have one of another version.
        let bypass = if !title.may_store || request.method() != Some("DESCRIBE") {
            Some(Bypass::NoCache)
        } else {
            alters_media(request)
        };
        Self { title, bypass }
    }

    pub fn is_at(&self, url: &str) -> bool {
        url::same(&self.title.url, url)
    }

    /// Returns the reply to DESCRIBE.
    pub fn reply(&self) -> Message {
        let mut reply = reply::ok().with("Content-Type", "application/sdp");
        reply.set("Content-Base", format!("{}/", url::without_credentials(&self.title.url)));
        if !self.title.may_store {
            reply.set("Cache-Control", "no-cache");
        }
        reply.with_body(self.title.sdp.as_bytes())
    }

    /// Returns the track that a SETUP is for. The title's own URL will do if it has only one.
    pub fn track(&self, request: &Message) -> Option<TrackSpec> {
        let (_, number) = split_track(request.url()?);
        match (number, &self.title.tracks[..]) {
            (Some(number), tracks) => tracks.get(number).copied(),
            (None, [only]) => Some(*only),
            (None, _) => None,
        }
    }
}

impl Setup {
    pub fn new(flow: Flow, described: &Described) -> Self {
        let title = described.title.clone();
        Self { flow, title, bypass: described.bypass, tracks: BTreeMap::new() }
    }

    /// Sets a track up, or gives it another transport. Returns the reply to the SETUP.
    pub fn add(&mut self, cx: &mut Context<'_>, spec: TrackSpec, request: &Message) -> Message {
        let mut offers = Transport::parse_list(request.header("Transport").unwrap_or_default());
        let Some(path) = offers.find_map(|offer| self.accept(cx, &offer, spec.number)) else {
            return Message::reply(461, "Unsupported Transport");
        };
        self.bypass = self.bypass.or(alters_media(request));
        let sender = RtpSender::new(path, spec.clock, None, CNAME.into());
        let transport = format!("{};ssrc={:08X}", describe_path(path), sender.ssrc());
        let url = url::without_credentials(request.url().unwrap_or_default());
        self.tracks.insert(spec.number, Track { spec, url, sender });
        reply::ok().with("Transport", transport)
    }

    /// Returns the path for a transport that the viewer offers, if we can send that way.
    fn accept(&self, cx: &mut Context<'_>, offer: &Transport, track: u8) -> Option<Path> {
        let viewer = self.flow.from.ip();
        if !can_send(offer, viewer) {
            return None;
        }
        if offer.over_tcp {
            return Some(interleaved_path(offer, track));
        }
        match cx.link.open_ports(track, offer.client_port?) {
            Ok(flows) => Some(Path::Udp(flows)),
            Err(error) => {
                log::debug!("cannot open UDP ports for {viewer}: {error}");
                None
            }
        }
    }
}

/// Splits a track's URL into the title's URL and the track's number. Players put the track's name
/// before or after a query.
pub(super) fn split_track(url: &str) -> (String, Option<usize>) {
    if let Some((before, rest)) = url.rsplit_once("/track") {
        let (number, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        if let Ok(number) = number.parse() {
            return (format!("{before}{}", query.trim_end_matches('/')), Some(number));
        }
    }
    (url.into(), None)
}
