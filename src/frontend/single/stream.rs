//! One live stream of one camera: who may watch it, and when the box should connect for it.
//!
//! A password in the file says who a viewer is, and not what it may see. The file may have the
//! passwords of other cameras, or of users who are allowed only some streams. So the camera is asked
//! once about each account.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::backlog::Backlog;
use crate::clock::Instant;
use crate::config::Account;
use crate::upstream::rtsp::LiveDescription;
use crate::wire::Micros;
use crate::wire::rtsp::url;

/// The session is kept this long after its last viewer has left, since players often come straight back.
const LINGER: Micros = Micros::secs(3);
/// The camera's word on an account holds this long, and for as long as that has viewers.
const ANSWER_LIFETIME: Micros = Micros::secs(60);
const BETWEEN_ATTEMPTS: Micros = Micros::secs(1);
/// The viewers of a camera that has been away this long are hung up on.
const MAX_OUTAGE: Micros = Micros::secs(300);

/// What becomes of the viewers who have one account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Access {
    /// The camera has yet to be asked.
    Unknown,
    Allowed,
    Refused,
    /// They need sessions of their own, as for a recording.
    Unshared,
    /// The box could not open the stream just now, so they try for themselves.
    Failed,
}

#[derive(Debug, Serialize, Deserialize)]
struct User {
    account: Account,
    access: Access,
    viewers: usize,
    /// When that was decided.
    since: Instant,
}

/// What a stream has from when the camera has first played it.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Content {
    /// It tells this from the stream's earlier contents, whose viewers cannot go on with it.
    pub serial: u64,
    pub description: LiveDescription,
    pub backlog: Backlog,
    /// When the camera's session was lost, if there has been no other since.
    interrupted: Option<Instant>,
}

/// What a stream needs while it has no connection.
#[derive(Debug, PartialEq, Eq)]
pub enum Need {
    /// Connect, and open an [`Uplink`](super::Uplink) with this account.
    Connection(Account),
    /// Ask again at this time, or when a viewer comes or goes.
    Wait(Instant),
    /// The stream can be removed.
    Nothing,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Stream {
    pub camera: SocketAddr,
    /// The URL as the first viewer wrote it, without credentials.
    pub(super) url: String,
    pub(super) content: Option<Content>,
    /// There is at most one for each line of the file.
    users: Vec<User>,
    contents: u64,
    last_left: Instant,
    next_attempt: Instant,
}

impl Stream {
    pub(super) fn new(now: Instant, camera: SocketAddr, url: &str) -> Self {
        Self {
            camera,
            url: url::without_credentials(url),
            content: None,
            users: Vec::new(),
            contents: 0,
            last_left: now,
            next_attempt: now,
        }
    }

    /// The URL as it may be shown.
    pub(super) fn name(&self) -> String {
        url::redacted(&self.url)
    }

    /// Adds a viewer. Returns true if it is the only one, and so the one that the camera plays for.
    pub(super) fn join(&mut self, now: Instant, account: &Account, url: &str) -> bool {
        self.forget_old_answers(now);
        let is_first = !self.users.iter().any(User::is_waiting_or_watching);
        // A viewer whom the camera has refused must not choose the host name for later ones.
        if is_first && self.content.is_none() {
            self.url = url::without_credentials(url);
        }
        match self.user_mut(account) {
            Some(user) => user.viewers += 1,
            None => {
                let account = account.clone();
                self.users.push(User { account, access: Access::Unknown, viewers: 1, since: now });
            }
        }
        is_first
    }

    pub(super) fn leave(&mut self, now: Instant, account: &Account) {
        let Some(user) = self.user_mut(account) else { return };
        let was_welcome = user.is_waiting_or_watching();
        user.viewers -= 1;
        if was_welcome {
            self.last_left = now;
        }
    }

    pub(super) fn access(&self, account: &Account) -> Access {
        let user = self.users.iter().find(|user| user.account == *account);
        user.map_or(Access::Unknown, |user| user.access)
    }

    pub(super) fn decide(&mut self, now: Instant, account: &Account, access: Access) {
        let name = self.name();
        if let Some(user) = self.user_mut(account) {
            log::debug!("{name}: access for {} is {access:?}", account.user);
            user.access = access;
            user.since = now;
        }
    }

    /// An account that a viewer is waiting to hear about.
    pub(super) fn undecided(&self) -> Option<&Account> {
        let mut users = self.users.iter().filter(|user| user.viewers > 0);
        users.find(|user| user.access == Access::Unknown).map(|user| &user.account)
    }

    /// When to end the camera's session, if it has no viewer.
    pub(super) fn unwanted_from(&self) -> Option<Instant> {
        let is_wanted = self.users.iter().any(User::is_waiting_or_watching);
        (!is_wanted).then(|| self.last_left + LINGER)
    }

    /// The camera has agreed to play for `account`.
    pub(super) fn begin(&mut self, now: Instant, account: &Account, description: LiveDescription) {
        self.decide(now, account, Access::Allowed);
        let name = self.name();
        if let Some(content) = &mut self.content {
            if content.description.has_same_formats(&description) {
                log::info!("{name}: the camera is back");
                content.description = description;
                content.interrupted = None;
                return;
            }
            log::info!(
                "{name}: the camera is back with another format, so its viewers must start again"
            );
        }
        self.contents += 1;
        let backlog = Backlog::new(now, &description.tracks);
        self.content =
            Some(Content { serial: self.contents, description, backlog, interrupted: None });
    }

    /// The camera cannot be reached, or its session has failed for a `reason` that may pass.
    pub fn interrupt(&mut self, now: Instant, reason: &str) {
        let name = self.name();
        self.next_attempt = now + BETWEEN_ATTEMPTS;
        let Some(content) = &mut self.content else {
            log::warn!("{name}: no single session, so its viewers go to the camera: {reason}");
            return self.turn_away(now, Access::Failed);
        };
        content.backlog.interrupt();
        if content.interrupted.is_none() {
            log::warn!(
                "{name}: the session with the camera is lost, and its viewers wait: {reason}"
            );
        }
        if now >= *content.interrupted.get_or_insert(now) + MAX_OUTAGE {
            log::warn!("{name}: the camera is not back, so its viewers are hung up on");
            self.end(now);
        }
    }

    /// Ends the stream for its present viewers, and says what becomes of those who are waiting.
    pub(super) fn turn_away(&mut self, now: Instant, access: Access) {
        self.content = None;
        for user in self.users.iter_mut().filter(|user| user.access != Access::Refused) {
            user.access = access;
            user.since = now;
        }
    }

    /// Ends the stream for its present viewers. The camera will be asked anew about later ones.
    pub(super) fn end(&mut self, now: Instant) {
        if self.unwanted_from().is_none() {
            // The viewers have yet to leave, and nothing should be opened for them meanwhile.
            self.next_attempt = now + BETWEEN_ATTEMPTS;
        }
        self.content = None;
        for user in self.users.iter_mut().filter(|user| user.access == Access::Allowed) {
            user.access = Access::Unknown;
        }
    }

    /// Call this only while there is no connection to the camera.
    pub fn need(&mut self, now: Instant) -> Need {
        let users = self.users.iter().filter(|user| user.is_waiting_or_watching());
        match users.min_by_key(|user| user.access != Access::Allowed) {
            Some(_) if now < self.next_attempt => return Need::Wait(self.next_attempt),
            Some(user) => return Need::Connection(user.account.clone()),
            None => self.end(now),
        }
        self.forget_old_answers(now);
        if self.users.is_empty() { Need::Nothing } else { Need::Wait(now + BETWEEN_ATTEMPTS) }
    }

    fn forget_old_answers(&mut self, now: Instant) {
        self.users.retain(|user| {
            let is_answer = !matches!(user.access, Access::Unknown | Access::Failed);
            user.viewers > 0 || is_answer && now < user.since + ANSWER_LIFETIME
        });
    }

    fn user_mut(&mut self, account: &Account) -> Option<&mut User> {
        self.users.iter_mut().find(|user| user.account == *account)
    }
}

impl User {
    fn is_waiting_or_watching(&self) -> bool {
        self.viewers > 0 && matches!(self.access, Access::Unknown | Access::Allowed)
    }
}
