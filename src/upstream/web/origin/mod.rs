//! An RTSP origin with one connection and one session, whose other end is our own front end.

mod session;
mod track;

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use tokio::sync::mpsc::{Receiver, Sender};

use self::session::Session;
use self::track::{Route, Track};
use super::library::OpenTitle;
use super::{Error, Library};
use crate::config::Config;
use crate::wire::rtsp::{Message, Pair, Profile, Transport, url};

const METHODS: &str =
    "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER, SET_PARAMETER";

/// What the origin sends.
#[derive(Debug)]
pub enum Output {
    Stream(Vec<u8>),
    Datagrams { from: u16, to: u16, packets: Vec<Vec<u8>> },
}

/// The URL that a request is to be sent on to, if any.
type Elsewhere = dyn Fn(&Message) -> Option<String>;

pub struct Origin {
    library: Rc<Library>,
    config: Rc<Config>,
    viewer: IpAddr,
    /// Opens the box's UDP ports for a track.
    ports: Box<dyn Fn(usize) -> io::Result<Pair<u16>>>,
    elsewhere: Box<Elsewhere>,
    /// With the URL that it was asked for by.
    open: Option<(String, OpenTitle)>,
    session: Option<Session>,
}

impl Origin {
    pub fn new(
        library: Rc<Library>,
        config: Rc<Config>,
        viewer: IpAddr,
        ports: impl Fn(usize) -> io::Result<Pair<u16>> + 'static,
    ) -> Self {
        let (ports, elsewhere) = (Box::new(ports), Box::new(|_: &Message| None));
        Self { library, config, viewer, ports, elsewhere, open: None, session: None }
    }

    pub fn redirecting(self, elsewhere: impl Fn(&Message) -> Option<String> + 'static) -> Self {
        Self { elsewhere: Box::new(elsewhere), ..self }
    }

    /// Returns when either channel is closed, or when the title cannot be played on. That is a
    /// hang-up with no goodbye, so that nobody takes it for the title's end.
    pub async fn run(mut self, mut requests: Receiver<Message>, output: Sender<Output>) {
        loop {
            let outputs = tokio::select! {
                biased;
                request = requests.recv() => {
                    let Some(request) = request else { return };
                    vec![Output::Stream(self.answer(&request).await.as_bytes().into())]
                }
                Some(outputs) = async { Some(self.session.as_mut()?.play().await) } => match outputs {
                    Ok(outputs) => outputs,
                    Err(error) => {
                        let name = self.open.as_ref().map(|(name, _)| url::redacted(name));
                        return log::warn!("{} stops short: {error}", name.unwrap_or_default());
                    }
                },
            };
            for one in outputs {
                if output.send(one).await.is_err() {
                    return;
                }
            }
        }
    }

    async fn answer(&mut self, request: &Message) -> Message {
        let (method, asked) =
            (request.method().unwrap_or_default(), request.url().unwrap_or_default());
        let session =
            self.session.as_mut().filter(|session| request.session() == Some(&session.id));
        let ok = Message::reply(200, "OK");
        let reply = match (method, session) {
            _ if request.header("Require").is_some() => {
                Ok(Message::reply(551, "Option Not Supported")
                    .with("Unsupported", request.header("Require").unwrap_or_default()))
            }
            ("OPTIONS", _) => Ok(ok.with("Public", METHODS)),
            ("DESCRIBE", None) if let Some(location) = (self.elsewhere)(request) => {
                Ok(Message::reply(302, "Moved Temporarily").with("Location", location))
            }
            ("DESCRIBE", _) => self.describe(asked).await,
            (_, None) if request.session().is_some() => {
                Ok(Message::reply(454, "Session Not Found"))
            }
            ("SETUP", _) => self.set_up(request).await,
            ("PLAY", Some(session)) => session.start(request, &self.config).await,
            ("PAUSE", Some(session)) => {
                session.pause();
                Ok(ok)
            }
            ("TEARDOWN", Some(_)) => {
                self.session = None;
                Ok(ok)
            }
            ("PLAY" | "PAUSE" | "TEARDOWN", None) => Ok(Message::reply(454, "Session Not Found")),
            ("GET_PARAMETER" | "SET_PARAMETER", _) if request.body().is_empty() => Ok(ok),
            ("GET_PARAMETER" | "SET_PARAMETER", _) => {
                Ok(Message::reply(451, "Parameter Not Understood"))
            }
            _ => Ok(Message::reply(405, "Method Not Allowed").with("Allow", METHODS)),
        };
        let mut reply = reply.unwrap_or_else(|error| {
            log::warn!("cannot play {} for {}: {error}", url::redacted(asked), self.viewer);
            error.reply()
        });
        reply.set("CSeq", request.header("CSeq").unwrap_or("0"));
        if let Some(session) =
            self.session.as_ref().filter(|_| method == "SETUP" || request.session().is_some())
        {
            reply.set("Session", &session.id);
        }
        reply.with("Server", concat!("millpond/", env!("CARGO_PKG_VERSION")))
    }

    async fn describe(&mut self, asked: &str) -> Result<Message, Error> {
        let open = self.library.open(&self.config.web, asked).await?;
        let mut reply = Message::reply(200, "OK").with("Content-Type", "application/sdp");
        reply.set("Content-Base", format!("{}/", url::without_credentials(asked)));
        if !open.may_store {
            reply.set("Cache-Control", "no-cache");
        }
        let sdp = open.title.describe();
        self.open = Some((asked.into(), open));
        Ok(reply.with_body(sdp.as_bytes()))
    }

    async fn set_up(&mut self, request: &Message) -> Result<Message, Error> {
        let asked = request.url().unwrap_or_default();
        let (whole, number) = split_track(asked);
        let mut reply = Message::reply(200, "OK");
        let open = match self.open.clone().filter(|(name, _)| url::same(name, &whole)) {
            Some((_, open)) => open,
            None => {
                // With no description, the cache would not know which version this is.
                reply.set("Cache-Control", "no-cache");
                let open = self.library.open(&self.config.web, &whole).await?;
                self.open.insert((whole, open)).1.clone()
            }
        };
        let formats = &open.title.formats;
        let Some(number) =
            number.or((formats.len() == 1).then_some(0)).filter(|&it| it < formats.len())
        else {
            return Ok(Message::reply(404, "Not Found (the title has no such track)"));
        };
        if self
            .session
            .as_ref()
            .is_some_and(|session| !session.can_add_to(&open) || request.session().is_none())
        {
            return Ok(Message::reply(455, "Method Not Valid in This State"));
        }
        let mut offers = Transport::parse_list(request.header("Transport").unwrap_or_default());
        let Some(route) = offers.find_map(|offer| self.route(&offer, number)) else {
            return Ok(Message::reply(461, "Unsupported Transport"));
        };
        let track = Track::new(url::without_credentials(asked), formats[number].clone(), route);
        reply.set("Transport", format!("{route};ssrc={:08X}", track.ssrc));
        self.session.get_or_insert_with(|| Session::new(open.clone())).tracks[number] = Some(track);
        Ok(reply)
    }

    /// Media goes to the viewer's own address or not at all.
    fn route(&self, offer: &Transport, track: usize) -> Option<Route> {
        let is_own = offer.destination.as_deref().is_none_or(|to| to.parse() == Ok(self.viewer));
        if offer.profile != Profile::Rtp || offer.multicast || offer.record || !is_own {
            return None;
        } else if offer.over_tcp {
            let usual = Pair { rtp: 2 * track as u8, rtcp: 2 * track as u8 + 1 };
            return Some(Route::Interleaved(offer.interleaved.unwrap_or(usual)));
        }
        Some(Route::Udp { to: offer.client_port?, from: (self.ports)(track).ok()? })
    }
}

/// A track's URL as the title's and the track's number, which players put before or after a query.
fn split_track(asked: &str) -> (String, Option<usize>) {
    let split = asked.rsplit_once("/track").and_then(|(before, rest)| {
        let (number, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        Some((format!("{before}{}", query.trim_end_matches('/')), number.parse().ok()?))
    });
    split.map_or((asked.into(), None), |(whole, number)| (whole, Some(number)))
}
