//! `millpond run` starts the daemon.

use super::{ConfigFile, Outcome, print};

#[derive(Debug, clap::Args)]
pub(super) struct Run {
    /// Leave the rules alone: they are installed already, and are to stay
    #[arg(long)]
    no_rules: bool,
}

impl Run {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        crate::logbook::install();
        Ok(crate::daemon::run(&file.config, !self.no_rules)?)
    }
}

/// `millpond rehearse`, which a daemon runs before it restarts in place.
pub(super) fn rehearse(file: &ConfigFile) -> Outcome {
    print(format!("{}\n", crate::daemon::rehearse(&file.config)?))
}
