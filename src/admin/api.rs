//! The JSON under `/api/`. Users rely on every name here, and `docs/admin.md` describes them.

use std::net::{IpAddr, SocketAddr};

use hyper::StatusCode;
use serde::{Deserialize, Serialize};

/// The most viewers or titles in one answer.
pub const MAX_LISTED: usize = 200;

/// The answer to `GET /api/status`. Its totals are counted since start-up.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    pub intercepting: bool,
    #[serde(default)]
    pub draining: bool,
    /// It is there while the box only observes.
    #[serde(default)]
    pub observation: Option<Observation>,
    /// It is there while a change of the settings waits to be confirmed.
    #[serde(default)]
    pub trial_seconds_left: Option<u64>,
    pub reload_refused: bool,
    pub restart_needed: Vec<String>,
    #[serde(default)]
    pub restart_error: Option<String>,
    pub viewer_bytes: u64,
    pub origin_bytes: u64,
    pub preloaded_bytes: u64,
    pub saved_bytes: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    pub plays: Plays,
    pub ram: Usage,
    pub disk: Usage,
    pub pinned: Usage,
    pub title_count: usize,
    pub viewer_count: usize,
    pub viewers: Vec<Viewer>,
    pub bypasses: Vec<Bypass>,
    #[serde(default)]
    pub path_faults: Vec<PathFault>,
    #[serde(default)]
    pub digest_origins: Vec<DigestOrigin>,
    pub cluster: Option<Cluster>,
}

/// What a box that only observes has seen.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Observation {
    pub viewer_bytes: u64,
    pub savable_bytes: u64,
}

/// An origin whose viewers could be sharing, if the box had their Digest passwords.
#[derive(Debug, Serialize, Deserialize)]
pub struct DigestOrigin {
    pub origin: SocketAddr,
    /// What the operator should do.
    pub setting: String,
    /// The lines to add to the configuration for that, if any.
    pub lines: Vec<String>,
}

/// The body of `POST /api/drain`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetDrain {
    pub draining: bool,
}

/// The answer at `/api/drain`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Drain {
    pub draining: bool,
    pub viewer_count: usize,
    /// The RTSP connections and DSM-CC sessions, including those that are only relayed.
    pub connection_count: usize,
}

/// A body with nothing to say.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Empty {}

/// The answer at `/api/restart`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Restart {
    pub restarting: bool,
    /// How often the daemon has restarted in place.
    pub restart_count: u64,
    pub version: String,
    /// Why the last restart has failed, if it has.
    pub error: Option<String>,
}

/// The box's part in its cluster.
#[derive(Debug, Serialize, Deserialize)]
pub struct Cluster {
    pub joined: bool,
    pub address: Option<SocketAddr>,
    /// Why the box has not joined, if it has not.
    pub error: Option<String>,
    /// The bytes fetched from siblings for viewers.
    pub borrowed_bytes: u64,
    /// The bytes fetched from siblings because this box is their title's home.
    pub copied_bytes: u64,
    pub lent_bytes: u64,
    pub siblings: Vec<Sibling>,
}

/// Another box of the cluster.
#[derive(Debug, Serialize, Deserialize)]
pub struct Sibling {
    pub address: SocketAddr,
    pub reachable: bool,
    pub viewer_count: u32,
    pub title_count: usize,
    pub kept: Usage,
    pub borrowed_bytes: u64,
}

/// The numbers of plays that have ended, by where their media came from.
#[derive(Debug, Serialize, Deserialize)]
pub struct Plays {
    pub hit: u64,
    pub partial: u64,
    pub miss: u64,
}

/// How much of a budget is used.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    pub limit_bytes: u64,
}

/// A viewer of a cacheable title.
#[derive(Debug, Serialize, Deserialize)]
pub struct Viewer {
    pub address: IpAddr,
    pub title: String,
    pub source: String,
    pub paused: bool,
    pub position_seconds: Option<f64>,
    pub duration_seconds: Option<f64>,
    pub viewer_bytes: u64,
    pub origin_bytes: u64,
}

/// Connections or plays that were passed on without caching, for one reason.
#[derive(Debug, Serialize, Deserialize)]
pub struct Bypass {
    pub reason: String,
    pub meaning: String,
    /// What the operator could change to have them cached, if anything.
    pub setting: Option<String>,
    pub viewer: IpAddr,
    pub origin: SocketAddr,
    pub title: Option<String>,
    pub seconds_ago: u64,
    pub count: u64,
}

/// A path between a viewer and an origin that the box keeps out of, because the network has failed
/// it there.
#[derive(Debug, Serialize, Deserialize)]
pub struct PathFault {
    /// The reason under which the viewer's plays are bypassed meanwhile.
    pub reason: String,
    pub meaning: String,
    pub setting: Option<String>,
    pub viewer: IpAddr,
    pub origin: IpAddr,
    /// How long it is until the box tries again.
    pub seconds_left: u64,
}

/// The totals at one time. `GET /api/history` answers with a list of these.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub uptime_seconds: f64,
    pub viewer_bytes: u64,
    pub saved_bytes: u64,
}

/// Which titles `GET /api/titles` lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selection {
    /// The titles are ordered by their last use, and not by name.
    pub recent_first: bool,
    /// Only titles with this in their names are listed, in either case.
    pub search: String,
    pub offset: usize,
    pub limit: usize,
}

/// The body of `POST /api/pin`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pin {
    pub id: String,
    pub pinned: bool,
}

/// What the cache has of one title. `GET /api/titles` answers with a list of these.
#[derive(Debug, Serialize, Deserialize)]
pub struct Title {
    pub id: String,
    pub name: String,
    pub state: TitleState,
    pub duration_seconds: Option<f64>,
    pub bytes: u64,
    pub ram_bytes: u64,
    pub disk_bytes: u64,
    pub pinned_seconds: Option<f64>,
    pub viewer_count: usize,
    pub spans: Vec<Span>,
}

/// Whether a title is whole, and whether it is a recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum TitleState {
    Complete,
    Partial,
    /// The title may yet turn out to be live.
    Unconfirmed,
    Live,
}

/// A stretch of a title, and the fastest tier that has it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Span {
    pub from_seconds: f64,
    pub to_seconds: f64,
    pub tier: String,
}

/// The body of `POST /api/purge`, which must give either `titles` or `all`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Purge {
    /// The ids, names or URLs of the titles to purge.
    #[serde(default)]
    pub titles: Vec<String>,
    #[serde(default)]
    pub all: bool,
}

/// The answer to `POST /api/purge`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Purged {
    pub title_count: usize,
    pub bytes: u64,
    /// In a cluster, whether the siblings have been told. If not, they will be once etcd is back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub siblings_told: Option<bool>,
}

/// The body of `POST /api/preloads`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewPreload {
    pub url: String,
    pub seconds: Option<u32>,
    #[serde(default)]
    pub pin: bool,
}

/// How far one preload has got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Preload {
    pub id: u64,
    pub title: String,
    pub state: PreloadState,
    pub error: Option<String>,
    pub cached_seconds: f64,
    pub wanted_seconds: Option<f64>,
    pub origin_bytes: u64,
    /// The box that does the preload, if that is not this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sibling: Option<SocketAddr>,
}

/// Whether a preload has ended, and how.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PreloadState {
    #[default]
    Running,
    Done,
    Failed,
}

/// The configuration file. It is the answer at `/api/settings`, and the body of a check.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub text: String,
}

/// The body of `POST /api/settings`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewSettings {
    pub text: String,
    /// If this is given, the change is refused unless the file still has this text.
    pub replaces: Option<String>,
}

/// The answer to `POST /api/settings/check`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Checked {
    pub mistake: Option<String>,
    /// The findings of `millpond check --json`.
    pub machine: Vec<serde_json::Value>,
}

/// The answer at `/api/update`.
#[derive(Debug, Serialize)]
pub struct Update {
    /// The name of the image that is running.
    pub version: String,
    pub state: UpdateState,
    pub message: String,
}

/// How the last update of the disk image has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::EnumString)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum UpdateState {
    /// There has been none since the box started.
    Idle,
    Installing,
    Rebooting,
    /// The new system is running, and has yet to show that it works.
    OnTrial,
    Done,
    Failed,
    RolledBack,
}

impl UpdateState {
    pub fn is_under_way(self) -> bool {
        matches!(self, Self::Installing | Self::Rebooting | Self::OnTrial)
    }
}

/// The body of every answer that is not a success.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{error}")]
pub struct Refusal {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: String,
}

impl Refusal {
    pub fn new(status: StatusCode, error: impl ToString) -> Self {
        Self { status, error: error.to_string() }
    }
}
