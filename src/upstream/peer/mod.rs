//! Sibling boxes as an upstream.
//!
//! ```text
//! fetching box ─── Query ─────▶ sibling
//!              ◀── Manifest ───   the metadata of the segments that it has there
//!              ─── Order ─────▶
//!        merge ◀── segment ────   as it is on disk
//! ```
//!
//! A title fetches enough from siblings to keep a viewer's runway long enough for a handover. To
//! the rest of the engine a sibling is only a gap that moves away, so if the sibling fails, the
//! origin is asked in time. The same requests copy the titles that this box is to keep.
//!
//! | Module | Job |
//! |---|---|
//! | `fetcher` | All of the box's fetches: the one type that a driver runs |
//! | `for_viewer` | Carries out a title's commands, and chooses the siblings to ask |
//! | `transfer` | Fetches one span of one title from one sibling |
//! | `limits` | What the transfers share: turns, memory and the rate of copying |
//! | `import` | Decides which segments to take, and checks them |
//! | [`serve`] | Answers siblings |
//! | `message` | What is said |
//! | [`http`] | Carries it. Only this has I/O or a clock |

mod fetcher;
mod for_viewer;
pub mod http;
mod import;
mod limits;
mod message;
pub mod serve;
mod transfer;

pub use fetcher::{Fetcher, Output, Request, RequestId, note_failure};
pub use import::Objection;
pub use message::{Manifest, ManifestEntry, Route};
