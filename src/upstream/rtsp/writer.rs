//! Writes a client's requests, with the URLs, credentials and name that the session's owner used.

use serde::{Deserialize, Serialize};

use super::parameters::Parameters;
use super::{Description, Presentation, Step, Track, signer};
use crate::config::Account;
use crate::wire::Micros;
use crate::wire::rtsp::{Message, Range, TimeBase, digest};

/// A PLAY of the owner's, on which our requests are modelled.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Model {
    pub play: Message,
    /// Its credentials, if it has any, would do for other requests, or we know their password.
    pub can_sign: bool,
    /// It has been put to the origin.
    pub was_sent: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct RequestWriter {
    /// The origin's id for the session. There is none while the session is torn down or lost.
    pub session_id: Option<String>,
    /// The Digest account that the owner has proved to be its own.
    pub account: Option<Account>,
    /// The owner's last PLAY that was agreed to.
    pub last_play: Option<Model>,
    /// The owner's PLAY that has yet to be answered.
    pub pending_play: Option<Model>,
    /// The description that a new session is being set up from.
    pub new_description: Option<Description>,
    pub parameters: Parameters,
    /// The origin refuses `npt=now-`, or takes it for something else.
    pub mistakes_now: bool,
    /// Where our next PLAY is to stop.
    pub until: Option<Micros>,
}

impl RequestWriter {
    /// The request with the origin's present session id, if there is one.
    pub fn in_session(&self, request: Message) -> Option<Message> {
        let id = self.session_id.as_ref()?;
        Some(if request.session() == Some(id) { request } else { request.with("Session", id) })
    }

    /// Returns `None` if the step needs a session or a description that is not there.
    pub fn write(
        &self,
        step: Step,
        presentation: &Presentation,
        tracks: &[Track],
    ) -> Option<Message> {
        // A tuner's new session would have another stream, by a URL that the viewer does not know.
        let selection = &presentation.selection;
        let description = presentation.description_to_renew().filter(|_| selection.tuner.is_none());
        match step {
            // The owner's signatures were for a nonce that a new session does not have.
            Step::Greet | Step::Describe | Step::Setup(_) if !self.can_sign() => None,
            Step::Setup(_) if description.is_none() => None,
            Step::Greet => {
                let url = description?.request.as_ref()?.url()?;
                Some(Message::request("OPTIONS", url).with("CSeq", 0))
            }
            Step::Describe => Some(self.in_new_session(description?.request.clone()?)),
            Step::Setup(track) => self.setup(&tracks[track]),
            Step::SetParameter(index) => {
                self.in_session(self.parameters.requests().get(index)?.clone())
            }
            Step::PlayFrom(position) => self.play(position, selection.time_base),
            _ => self.simple(step.method()),
        }
    }

    /// Whether we can make requests in the owner's name.
    pub fn can_sign(&self) -> bool {
        self.pending_play.as_ref().or(self.last_play.as_ref()).is_none_or(|model| model.can_sign)
    }

    /// Whether we could, were this the owner's last PLAY. Basic credentials do for any request.
    pub fn can_sign_like(&self, play: &Message) -> bool {
        !digest::is_signed(play)
            || self.account.as_ref().is_some_and(|account| signer::is_signed_by(account, play))
    }

    pub fn propose_play(&mut self, play: Message) {
        let can_sign = self.can_sign_like(&play);
        self.pending_play = Some(Model { play, can_sign, was_sent: false });
    }

    /// A request that needs no header of its own, such as PAUSE. There is none if we cannot sign
    /// it: an origin that refused it might change its nonce, and so refuse the owner's next.
    pub fn simple(&self, method: &str) -> Option<Message> {
        let model = self.pending_play.as_ref().or(self.last_play.as_ref())?;
        let Model { play: model, can_sign: true, .. } = model else { return None };
        let mut request = Message::request(method, model.url()?).with("CSeq", 0);
        if let Some(name) = model.header("User-Agent") {
            request.set("User-Agent", name);
        }
        if let Some(credentials) = model.header("Authorization") {
            request.set("Authorization", credentials);
        }
        self.in_session(request)
    }

    fn play(&self, from: Option<Micros>, time_base: TimeBase) -> Option<Message> {
        let model = self.last_play.as_ref()?.play.clone();
        self.in_session(match from {
            Some(_) => model.with("Range", time_base.write(Range { start: from, end: self.until })),
            None if self.mistakes_now || time_base.is_dated() => model.without("Range"),
            // With no `Range`, an origin with a time-shift buffer would go on from where we paused it.
            None => model.with("Range", Range::UNSTATED),
        })
    }

    fn setup(&self, track: &Track) -> Option<Message> {
        let description = self.new_description.as_ref()?;
        let url = description.track_url_again(track.spec.number, track.setup.url()?)?;
        Some(self.in_new_session(track.setup.clone().with_url(&url)))
    }

    /// The request with the id of the session being set up, once that has one.
    fn in_new_session(&self, request: Message) -> Message {
        let request = request.without("Session");
        match &self.session_id {
            Some(id) => request.with("Session", id),
            None => request,
        }
    }
}
