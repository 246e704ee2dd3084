//! The requests of a plain RTSP player.

use std::time::{Duration, Instant};

use http_auth::{PasswordClient, PasswordParams};

use super::failure::Failure;
use super::line::Line;
use crate::config::Url;
use crate::wire::Micros;
use crate::wire::rtsp::{Message, Range, Transport, url};
use crate::wire::sdp::Sdp;

const REPLY_TIME: Duration = Duration::from_secs(15);
/// RFC 2326 §12.37.
const DEFAULT_TIMEOUT: u16 = 60;
/// As many as the front end takes.
const MAX_TRACKS: usize = 64;
const UNSUPPORTED_TRANSPORT: u16 = 461;
const EMPTY_RTP: [u8; 12] = [0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const EMPTY_RECEIVER_REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 0];

pub(super) struct Player {
    pub line: Line,
    url: Url,
    /// What PLAY and TEARDOWN are about.
    whole: String,
    cseq: u32,
    session: Option<String>,
    authority: Option<PasswordClient>,
    keep_alive: &'static str,
    keep_alive_every: Duration,
    last_request: Instant,
}

impl Player {
    pub fn new(line: Line, url: &Url) -> Self {
        Self {
            line,
            url: url.clone(),
            whole: url.without_credentials(),
            cseq: 0,
            session: None,
            authority: None,
            keep_alive: "OPTIONS",
            keep_alive_every: Duration::MAX,
            last_request: Instant::now(),
        }
    }

    /// Sets up every track, and says how many there are.
    pub async fn set_up(&mut self) -> Result<u8, Failure> {
        let asked = self.whole.clone();
        let options = self.exchange("OPTIONS", &asked, None).await?;
        if options.header("Public").is_some_and(|methods| methods.contains("GET_PARAMETER")) {
            self.keep_alive = "GET_PARAMETER";
        }
        let accept = ("Accept", "application/sdp".into());
        let description = self.ask("DESCRIBE", &asked, Some(accept)).await?;
        let sdp = Sdp::parse(description.body());
        if !(1..=MAX_TRACKS).contains(&sdp.tracks.len()) {
            return Err(Failure::Tracks);
        }
        let stated = ["Content-Base", "Content-Location"].map(|name| description.header(name));
        let mut bases = stated.into_iter().flatten().chain(sdp.control.as_deref());
        let base = bases.find(|base| url::is_absolute(base)).unwrap_or(&asked);
        let resolve = |control: &Option<String>| {
            url::resolve(base, control.as_deref().unwrap_or_default()).swap_remove(0)
        };
        self.whole = resolve(&sdp.control);
        // TCP loses nothing, but VLC and many cameras have only UDP.
        let mut over_udp = false;
        for (number, track) in (0..).zip(&sdp.tracks) {
            let url = resolve(&track.control);
            if !over_udp {
                let channels =
                    format!("RTP/AVP/TCP;unicast;interleaved={}-{}", 2 * number, 2 * number + 1);
                match self.ask("SETUP", &url, Some(("Transport", channels))).await {
                    Err(Failure::Refused(_, UNSUPPORTED_TRANSPORT)) => over_udp = true,
                    other => drop(other?),
                }
            }
            if over_udp {
                self.set_up_udp(&url).await?;
            }
        }
        Ok(sdp.tracks.len() as u8)
    }

    pub async fn play(&mut self, from: Micros) -> Result<(), Failure> {
        let range = ("Range", Range::open(from).to_string());
        self.ask("PLAY", &self.whole.clone(), Some(range)).await.map(drop)
    }

    pub async fn watch_until(&mut self, until: Instant) -> Result<(), Failure> {
        if self.last_request.elapsed() >= self.keep_alive_every {
            self.send(self.keep_alive, &self.whole.clone(), None);
        }
        while Instant::now() < until {
            self.line.turn(until).await?;
            while self.next_reply().is_some() {}
        }
        Ok(())
    }

    /// It may take long: the origin plays on while other viewers depend on it.
    pub async fn leave(mut self) {
        if self.session.is_some() {
            let _ = self.exchange("TEARDOWN", &self.whole.clone(), None).await;
        }
        while self.line.is_lingering() && self.line.turn(Instant::now() + REPLY_TIME).await.is_ok()
        {
        }
        self.line.close();
    }

    async fn set_up_udp(&mut self, url: &str) -> Result<(), Failure> {
        let own = self.line.open_ports().map_err(Failure::Ports)?;
        let ports = format!("RTP/AVP;unicast;client_port={}-{}", own.rtp, own.rtcp);
        let reply = self.ask("SETUP", url, Some(("Transport", ports))).await?;
        let mut chosen = Transport::parse_list(reply.header("Transport").unwrap_or_default());
        if let Some(origins) = chosen.next().and_then(|transport| transport.server_port) {
            self.line.punch(own.rtp, origins.rtp, &EMPTY_RTP);
            self.line.punch(own.rtcp, origins.rtcp, &EMPTY_RECEIVER_REPORT);
        }
        Ok(())
    }

    /// Any answer but a success is a failure.
    async fn ask(
        &mut self,
        method: &'static str,
        url: &str,
        header: Option<(&str, String)>,
    ) -> Result<Message, Failure> {
        let mut reply = self.exchange(method, url, header.clone()).await?;
        if reply.status() == Some(401) && self.take_challenge(&reply) {
            reply = self.exchange(method, url, header).await?;
        }
        match (reply.status().unwrap_or_default(), reply.header("Location")) {
            (200..=299, _) => {}
            (300..=399, Some(elsewhere)) => return Err(Failure::Moved(url::redacted(elsewhere))),
            (401, _) => return Err(Failure::Credentials),
            (404, _) => return Err(Failure::NotFound),
            (status, _) => return Err(Failure::Refused(method, status)),
        }
        if let (Some(id), "SETUP") = (reply.session(), method) {
            let stated = reply.header("Session").and_then(|value| value.split_once("timeout="));
            let timeout = stated.and_then(|(_, seconds)| seconds.trim().parse().ok());
            self.keep_alive_every =
                Duration::from_secs(timeout.unwrap_or(DEFAULT_TIMEOUT).max(2).into()) / 3;
            self.session = Some(id.into());
        }
        Ok(reply)
    }

    async fn exchange(
        &mut self,
        method: &'static str,
        url: &str,
        header: Option<(&str, String)>,
    ) -> Result<Message, Failure> {
        self.send(method, url, header);
        let (cseq, latest) = (self.cseq, Instant::now() + REPLY_TIME);
        let is_ours = |reply: &Message| reply.cseq().is_none_or(|number| number == cseq);
        while Instant::now() < latest {
            if let Some(reply) = std::iter::from_fn(|| self.next_reply()).find(is_ours) {
                return Ok(reply);
            }
            self.line.turn(latest).await?;
        }
        Err(Failure::Unanswered(method))
    }

    fn send(&mut self, method: &str, url: &str, header: Option<(&str, String)>) {
        (self.cseq, self.last_request) = (self.cseq + 1, Instant::now());
        let mut request = Message::request(method, url)
            .with("CSeq", self.cseq)
            .with("User-Agent", concat!("millpond/", env!("CARGO_PKG_VERSION")));
        let session = self.session.clone().map(|id| ("Session", id));
        let credentials = self.authorization(method, url).map(|value| ("Authorization", value));
        for (name, value) in [header, session, credentials].into_iter().flatten() {
            request.set(name, value);
        }
        self.line.send(&request);
    }

    /// Agrees to any request of the origin's on the way.
    fn next_reply(&mut self) -> Option<Message> {
        loop {
            let message = self.line.receive()?;
            match message.status() {
                Some(200..) => return Some(message),
                Some(_) => {}
                None => {
                    let cseq = message.cseq().unwrap_or_default();
                    self.line.send(&Message::reply(200, "OK").with("CSeq", cseq));
                }
            }
        }
    }

    /// False if there is no answering it.
    fn take_challenge(&mut self, reply: &Message) -> bool {
        let challenges = reply.headers("WWW-Authenticate");
        let builder = challenges.fold(PasswordClient::builder(), |all, one| all.challenges(one));
        self.authority = builder.build().ok().filter(|_| self.url.credentials().is_some());
        self.authority.is_some()
    }

    fn authorization(&mut self, method: &str, uri: &str) -> Option<String> {
        let [username, password] = &self.url.credentials()?;
        let request = PasswordParams { username, password, uri, method, body: Some(&[]) };
        self.authority.as_mut()?.respond(&request).ok()
    }
}
