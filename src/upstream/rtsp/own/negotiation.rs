//! The requests with which a plain player opens a title: OPTIONS, DESCRIBE and a SETUP a track.

use serde::{Deserialize, Serialize};

use super::{Failure, OwnLink, live};
use crate::engine::Source;
use crate::upstream::rtsp::keep_alive::KeepAlive;
use crate::upstream::rtsp::presentation::MAX_TRACKS;
use crate::upstream::rtsp::{Client, Description, Policy, Presentation, Setup, objection};
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtsp::Message;

const UNSUPPORTED_TRANSPORT: u16 = 461;

/// What follows a reply.
pub(super) enum Progress {
    Ask(Message),
    Done(Source),
}

/// The request that awaits its reply.
#[derive(Debug, Serialize, Deserialize)]
enum Stage {
    Options,
    Describe,
    /// TCP loses nothing, so it is tried first. VLC and many cameras have only UDP.
    Setup {
        description: Box<Description>,
        track: usize,
        over_udp: bool,
    },
}

/// What a session is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Wanted {
    /// The engine will say what to play.
    AnyTitle,
    LiveStream,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Negotiation {
    pub wanted: Wanted,
    flow: Flow,
    policy: Policy,
    /// It has no credentials in it.
    url: String,
    keep_alive_method: String,
    stage: Stage,
}

impl Negotiation {
    /// Also returns the first request.
    pub fn start(flow: Flow, policy: Policy, url: String, wanted: Wanted) -> (Self, Message) {
        let first = request("OPTIONS", &url);
        let keep_alive_method = "OPTIONS".into();
        (Self { wanted, flow, policy, url, keep_alive_method, stage: Stage::Options }, first)
    }

    /// The method of the request that awaits its reply.
    pub fn method(&self) -> &'static str {
        match self.stage {
            Stage::Options => "OPTIONS",
            Stage::Describe => "DESCRIBE",
            Stage::Setup { .. } => "SETUP",
        }
    }

    /// Takes the reply to `asked`. The `client` is made as soon as the origin has a session, so
    /// that the session can be torn down whatever fails later.
    pub fn handle_reply<L: OwnLink + ?Sized>(
        &mut self,
        link: &mut L,
        client: &mut Option<Client>,
        asked: &Message,
        reply: &Message,
    ) -> Result<Progress, Failure> {
        match &mut self.stage {
            // An origin that refuses OPTIONS may play all the same.
            Stage::Options => {
                if reply.header("Public").is_some_and(|methods| methods.contains("GET_PARAMETER")) {
                    self.keep_alive_method = "GET_PARAMETER".into();
                }
                self.stage = Stage::Describe;
                let describe = request("DESCRIBE", &self.url).with("Accept", "application/sdp");
                return Ok(Progress::Ask(describe));
            }
            Stage::Setup { over_udp: over_udp @ false, .. }
                if reply.status() == Some(UNSUPPORTED_TRANSPORT) =>
            {
                log::debug!("{} refuses interleaved TCP, so we ask for UDP", self.flow.to);
                *over_udp = true;
            }
            _ if !reply.is_success() => return Err(Failure::from_refusal(self.method(), reply)),
            Stage::Describe => {
                let description = Box::new(self.read_description(asked, reply)?);
                self.stage = Stage::Setup { description, track: 0, over_udp: false };
            }
            Stage::Setup { description, track, .. } => {
                let client = match client {
                    Some(client) => client,
                    None => {
                        let id = reply.session().ok_or(Failure::Unusable("SETUP"))?;
                        let policy = self.policy.clone();
                        let keep_alive = KeepAlive::for_box(&self.keep_alive_method);
                        client.insert(new_client(self.flow, policy, description, id, keep_alive))
                    }
                };
                add_track(client, asked, reply)?;
                *track += 1;
            }
        }
        self.next_setup(link, client.as_ref())
    }

    fn read_description(&self, asked: &Message, reply: &Message) -> Result<Description, Failure> {
        let description = Description::new(self.flow.to, &self.policy, asked, reply);
        let description = description.ok_or(Failure::Unusable("DESCRIBE"))?;
        if !(1..=MAX_TRACKS).contains(&description.track_urls().len()) {
            return Err(Failure::Tracks);
        }
        if self.wanted == Wanted::LiveStream && live::is_recording(&description) {
            return Err(Failure::Recording);
        }
        match objection(&self.policy, asked, reply) {
            Some(reason) => Err(Failure::Bypassed(reason)),
            None => Ok(description),
        }
    }

    fn next_setup<L: OwnLink + ?Sized>(
        &self,
        link: &mut L,
        client: Option<&Client>,
    ) -> Result<Progress, Failure> {
        let Stage::Setup { description, track, over_udp } = &self.stage else {
            unreachable!("only the reply to OPTIONS leads to another stage")
        };
        let Some(url) = description.track_urls().into_iter().nth(*track) else {
            let client = client.expect("a description has a track, whose SETUP made the client");
            let play = request("PLAY", &description.title_url());
            // A preload pays no heed to when the title expires, so the date does not matter.
            let source = client.presentation.source(&client.reception.tracks, &play, Micros::ZERO);
            return source.map(Progress::Done).map_err(Failure::Bypassed);
        };
        let transport = if *over_udp {
            let ports = link.open_ports().map_err(|error| Failure::Ports(error.to_string()))?;
            format!("RTP/AVP;unicast;client_port={}-{}", ports.rtp, ports.rtcp)
        } else {
            format!("RTP/AVP/TCP;unicast;interleaved={}-{}", 2 * track, 2 * track + 1)
        };
        let mut setup = request("SETUP", &url).with("Transport", transport);
        if let Some(id) = client.and_then(Client::session_id) {
            setup.set("Session", id);
        }
        Ok(Progress::Ask(setup))
    }
}

fn request(method: &str, url: &str) -> Message {
    let name = concat!("millpond/", env!("CARGO_PKG_VERSION"));
    Message::request(method, url).with("CSeq", 0).with("User-Agent", name)
}

fn new_client(
    flow: Flow,
    policy: Policy,
    description: &Description,
    session_id: &str,
    keep_alive: KeepAlive,
) -> Client {
    let presentation = Presentation::new(flow, policy, Some(description.clone()));
    let mut client = Client::new(presentation, session_id);
    client.keep_alive = keep_alive;
    // This PLAY is never sent. The client models its own requests on it.
    client.propose_play(request("PLAY", &description.title_url()));
    client.accept_play(None);
    client
}

fn add_track(client: &mut Client, asked: &Message, reply: &Message) -> Result<(), Failure> {
    client.note_setup(reply);
    client.presentation.note_setup(asked, reply).map_err(Failure::Bypassed)?;
    let setup = Setup::read(client.presentation.flow, asked, reply).map_err(Failure::Bypassed)?;
    client.add_track(asked, &setup).map_err(Failure::Bypassed)?;
    Ok(())
}
