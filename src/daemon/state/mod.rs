//! What the daemon's tasks share. Each type is a handle with one job, and its clones share one
//! value, so a part can be given exactly those that it needs.

mod admission;
mod config;
mod engine;
mod lifecycle;
mod loading;
mod registry;
mod restarts;

pub(super) use self::admission::{Admission, Limits, Permit};
pub(super) use self::config::{ConfigTexts, CurrentConfig};
pub(super) use self::engine::SharedEngine;
pub(super) use self::lifecycle::Lifecycle;
pub(super) use self::loading::Loading;
pub(super) use self::registry::{Registry, StatusSource, Viewer};
pub(super) use self::restarts::Restarts;
