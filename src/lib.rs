//! The inside of millpond, a transparent cache for streaming video.
//!
//! **This library is internal.** It is public only so that the binary, the tests and the
//! benchmarks can share it, and it changes without notice. What users can rely on is the command
//! line, the configuration, the metrics and the cache files.
//!
//! `docs/architecture.md` follows a hit and a miss through the code. Each module imports only from those above it:
//!
//! | Module | Job | I/O |
//! |---|---|---|
//! | [`clock`], [`snapshot`] | times and state that outlast a restart in place | reads the clock |
//! | [`wire`] | bytes to values | none |
//! | [`metrics`], [`config`], `logbook` | names, settings and the log | reads one file, writes the log |
//! | [`cache`] | titles, segments, the two tiers | in [`cache::disk`] alone |
//! | [`cluster`] | who has what, and who should keep it | reads one file |
//! | [`engine`] | for each title: its viewers, upstreams, fills and playouts | none |
//! | [`link`] | the sockets, as a front end or an upstream sees them | none |
//! | [`upstream`] | fetching from RTSP, DSM-CC, web servers and siblings | HTTP, for the last two |
//! | [`frontend`] | the viewer's half of each protocol | none |
//! | [`observe`] | what the box would save, from copies of packets | none |
//! | [`simulate`] | replays a trace against the policies | reads one file |
//! | [`net`] | queues, transparent sockets, rules, etcd | system calls |
//! | `admin` | the status page, the API and its client, `/metrics` | HTTP |
//! | `daemon` | joins the above on tokio | all |
//! | [`cli`] | one file a subcommand | |
//!
//! Bad input is an error or is relayed untouched. Only a broken invariant of our own panics.

mod admin;
pub mod cache;
pub mod cli;
pub mod clock;
pub mod cluster;
pub mod config;
mod daemon;
pub mod engine;
pub mod frontend;
pub mod link;
mod logbook;
pub mod metrics;
pub mod net;
pub mod observe;
pub mod simulate;
pub mod snapshot;
pub mod upstream;
pub mod wire;
