//! An RTSP origin as an upstream. There is no I/O here and no clock.
//!
//! A [`Client`] is one session at an origin. It turns the engine's commands into requests, and
//! replies and packets into the engine's events. Its *owner* makes the first DESCRIBE and SETUP,
//! and is one of two:
//!
//! - A viewer, who lends the session to the title. The front end in `frontend::rtsp` then drives
//!   the client, which speaks in the viewer's name.
//! - The box itself. An [`OwnSession`] then drives the client, given only a URL.
//!
//! | Part | Job |
//! |---|---|
//! | [`PendingRequests`] | numbers and signs a connection's requests, and matches replies to them |
//! | `Signer` | signs them in a viewer's name, with a password that the operator has given |
//! | `RequestQueue` | holds the requests that a client has yet to make |
//! | `RequestWriter` | writes them, modelled on the owner's |
//! | `Precedent` | tells whether a request of the owner's may change the media |
//! | [`Reception`] | takes all tracks' packets to the engine |
//! | `RtpReceiver` | tells which of one track's packets belong to the present play |
//! | [`Description`], [`Setup`] | read the replies to DESCRIBE and SETUP |
//! | [`Presentation`] | says which title the session is about, or why it is not cached |
//! | [`Selection`] | says which day of an archive or which channel that is |
//! | [`Tuner`] | follows the tuning of a SAT>IP session, and words our requests for it |

mod caching;
mod client;
mod credentials;
mod description;
mod keep_alive;
mod manner;
mod objection;
mod own;
mod parameters;
mod pending;
mod policy;
mod precedent;
mod presentation;
mod queue;
mod receiver;
mod reception;
mod refusal;
mod selection;
mod setup;
mod signer;
mod stamps;
mod track;
mod tuner;
mod writer;

pub use self::client::{Client, Outcome};
pub use self::credentials::Credentials;
pub use self::description::Description;
pub use self::manner::is_same_asker;
pub use self::objection::{NotCached, alters_media, changes_speed, objection};
pub use self::own::{Answer, Failure, LiveDescription, LiveEvent, OwnLink, OwnSession};
pub use self::pending::{Pending, PendingRequests, Purpose};
pub use self::policy::Policy;
pub use self::presentation::Presentation;
pub use self::queue::Step;
pub use self::receiver::Arrival;
pub use self::reception::{Inbound, Received, Reception, ends_session};
pub use self::refusal::{blames_position, is_final_refusal, is_forbidden, is_session_unknown};
pub use self::selection::{Selection, key_with_metadata};
pub use self::setup::Setup;
pub use self::track::{Track, read_rtp_info};
pub use self::tuner::Tuner;
use crate::link::Link;
use crate::wire::ip::Flow;

/// The header that announces the end of a title. Vendors agree on the number, if not on the name.
pub const NOTICE_HEADERS: [&str; 2] = ["Notice", "x-notice"];
pub const END_OF_STREAM: &str = "2101";

/// The way to an origin. Nothing blocks.
pub trait OriginLink {
    /// Takes all of it for the control connection.
    fn send_to_origin(&mut self, bytes: &[u8]);
    /// Sends one datagram from a port that media comes to, which opens any NAT on the way.
    fn punch_origin(&mut self, flow: Flow, bytes: &[u8]);
}

impl<L: Link + ?Sized> OriginLink for L {
    fn send_to_origin(&mut self, bytes: &[u8]) {
        self.to_origin(bytes);
    }

    fn punch_origin(&mut self, flow: Flow, bytes: &[u8]) {
        self.udp().punch(flow, bytes);
    }
}
