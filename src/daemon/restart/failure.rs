//! The reasons for which a restart in place is called off.

use std::io;
use std::path::PathBuf;

use crate::config;

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error("cannot run {0}: {1}")]
    Unusable(PathBuf, io::Error),
    #[error("{0} cannot take over: {1}")]
    Unfit(PathBuf, String),
    #[error("{0} has changed while the restart was being prepared. Restart again")]
    Replaced(PathBuf),
    #[error("the disk or the firewall's tools do not answer")]
    Busy,
    #[error("cannot write the daemon's state down: {0}")]
    Snapshot(io::Error),
}
