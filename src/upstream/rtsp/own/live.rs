//! What a session of the box's own tells its owner about a live stream.

use serde::{Deserialize, Serialize};

use crate::config::Account;
use crate::engine::TrackSpec;
use crate::upstream::rtsp::Description;
use crate::wire::rtcp::SenderReport;
use crate::wire::rtp::{Flags, SeqNo};
use crate::wire::rtsp::url;

/// Tracks are numbered as in the description.
#[derive(Debug, Serialize, Deserialize)]
pub enum LiveEvent {
    /// The origin has agreed to play. This comes first, and once.
    Playing(Box<LiveDescription>),
    Packet {
        track: usize,
        seq: SeqNo,
        flags: Flags,
        ticks: u32,
        body: Vec<u8>,
    },
    Report {
        track: usize,
        report: SenderReport,
        cname: Option<String>,
    },
    /// The origin has sent an RTCP BYE.
    Goodbye,
    /// This is the answer to [`OwnSession::ask_about`](super::OwnSession::ask_about).
    Answered(Account, Answer),
}

/// Whether the origin would let an account watch the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Yes,
    No,
    /// It cannot be found out on this connection.
    Unclear,
}

/// A live stream as its origin has described it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LiveDescription {
    pub tracks: Vec<TrackSpec>,
    description: Description,
}

impl LiveDescription {
    pub(super) fn new(description: Description, tracks: Vec<TrackSpec>) -> Self {
        Self { tracks, description }
    }

    /// The URL that the description's relative ones start from.
    pub fn base(&self) -> &str {
        self.description.base()
    }

    /// The description without the SSRCs, which hold only for the box's own session.
    pub fn sdp_for_viewers(&self) -> Vec<u8> {
        self.lines().filter(|line| !line.starts_with(b"a=ssrc")).flatten().copied().collect()
    }

    /// The track that a SETUP is for. The URL may name the origin differently than the box has.
    pub fn track_at(&self, asked: &str) -> Option<usize> {
        let host = self.base().strip_suffix(url::path(self.base()))?;
        let renamed = format!("{host}{}", url::path(asked));
        let spec =
            [asked, &renamed].iter().find_map(|url| self.description.track(url, false).ok())?;
        self.tracks.iter().position(|track| *track == spec)
    }

    /// Whether a player that has had this description can decode the stream of the `other`.
    pub fn has_same_formats(&self, other: &Self) -> bool {
        self.tracks == other.tracks && self.formats().eq(other.formats())
    }

    fn formats(&self) -> impl Iterator<Item = &[u8]> {
        self.lines().filter_map(|line| match line {
            // The payload types follow the kind of media and a port, which may be new each time.
            [b'm', b'=', media @ ..] => media.splitn(3, |&byte| byte == b' ').nth(2),
            _ if line.starts_with(b"a=rtpmap") || line.starts_with(b"a=fmtp") => Some(line),
            _ => None,
        })
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.description.body.split_inclusive(|&byte| byte == b'\n')
    }
}

/// Whether a description gives the stream an end, in seconds or as a date.
pub(super) fn is_recording(description: &Description) -> bool {
    let has_last_date = |line: &str| {
        line.starts_with("a=range:") && line.contains("clock=") && !line.trim_end().ends_with('-')
    };
    description.identity.duration.is_some()
        || String::from_utf8_lossy(&description.body).lines().any(has_last_date)
}
