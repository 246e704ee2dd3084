//! A session with a SAT>IP server, whose requests tune a receiver.
//!
//! Such a server has no PAUSE, and a TEARDOWN would let someone else take the receiver. So it is stopped
//! by being asked for no PIDs. The session then keeps its receiver, and still gets its signal status.

use serde::{Deserialize, Serialize};

use super::Step;
use crate::wire::rtsp::{Message, digest, url};
use crate::wire::satip::{Pids, Tuning};

#[derive(Debug, Serialize, Deserialize)]
pub struct Tuner {
    /// The server's URL, with no path.
    server: String,
    /// The path by which the session names its stream.
    path: String,
    /// What the viewer's requests have asked for so far.
    tuning: Tuning,
    /// The tuning of the title that the viewer has joined.
    pub(super) title: Tuning,
    /// We have asked for other PIDs than the viewer, who knows nothing of that.
    has_been_stopped: bool,
}

impl Tuner {
    /// Returns `None` unless a session's first SETUP has tuned a receiver.
    pub fn new(setup: &Message, reply: &Message) -> Option<Self> {
        let id: u16 = reply.header("com.ses.streamID")?.parse().ok()?;
        let asked = setup.url()?;
        let ("/" | "", query) = path_and_query(asked) else { return None };
        let tuning = Tuning::default().after(query)?;
        // A signature would not fit the URLs that we make.
        if tuning.frequency().is_none() || digest::is_signed(setup) {
            return None;
        }
        Some(Self {
            server: asked.strip_suffix(url::path(asked))?.into(),
            path: format!("/stream={id}"),
            title: tuning.clone(),
            tuning,
            has_been_stopped: false,
        })
    }

    pub(super) fn server(&self) -> &str {
        &self.server
    }

    /// The PIDs that the viewer has asked for.
    pub fn pids(&self) -> &Pids {
        &self.tuning.pids
    }

    /// The tuning that a request of the viewer's leads to, if that can be told.
    pub(super) fn tuning_after(&self, request: &Message) -> Option<Tuning> {
        let (path, query) = path_and_query(request.url()?);
        let is_own_stream = path == self.path || matches!(path, "/" | "");
        self.tuning.after(query).filter(|_| is_own_stream)
    }

    /// The server has agreed to a request of the viewer's. Returns false if the tuning is not known
    /// any more.
    pub(super) fn note_agreement(&mut self, request: &Message) -> bool {
        let Some(tuning) = self.tuning_after(request) else { return false };
        self.tuning = tuning;
        true
    }

    /// Makes a PLAY of the viewer's undo our stop.
    pub(super) fn restore_pids(&self, play: Message) -> Message {
        let (true, Some(asked)) = (self.has_been_stopped, play.url()) else { return play };
        let (stream, query) = asked.split_once('?').unwrap_or((asked, ""));
        let query = match self.tuning_after(&play) {
            Some(tuning) => tuning.query_in_place_of(query),
            None => format!("pids={}&{query}", self.tuning.pids),
        };
        let url = format!("{stream}?{query}");
        play.with_url(&url)
    }

    /// Turns a request of our own into one that does the same at this server.
    pub(super) fn translate(&mut self, step: Step, request: Message) -> Message {
        let pids = match step {
            Step::Pause | Step::PauseAtOnce | Step::PauseToSeek => Pids::default(),
            Step::PlayFrom(_) => self.tuning.pids.clone(),
            _ => return request.with_url(&format!("{}{}", self.server, self.path)),
        };
        self.has_been_stopped = true;
        let mut play =
            Message::request("PLAY", &format!("{}{}?pids={pids}", self.server, self.path));
        for (name, value) in request.without("Range").all_headers() {
            play.set(name, value);
        }
        play
    }
}

fn path_and_query(asked: &str) -> (&str, &str) {
    let rest = url::path(asked);
    rest.split_once('?').unwrap_or((rest, ""))
}
