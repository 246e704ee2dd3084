//! `millpond run` starts the daemon.

use std::io::Write;

use super::{ConfigFile, Outcome, print};

#[derive(Debug, clap::Args)]
pub(super) struct Run {
    /// Leave the rules alone: they are installed already, and are to stay
    #[arg(long)]
    no_rules: bool,
}

impl Run {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        // Only our own lines are logged, because libraries would log once for each bad packet.
        env_logger::Builder::from_env(
            env_logger::Env::new().filter_or("MILLPOND_LOG", "millpond=info"),
        )
        .format(|out, record| {
            writeln!(out, "{} {:5} {}", out.timestamp_millis(), record.level(), record.args())
        })
        .init();
        Ok(crate::daemon::run(&file.config, !self.no_rules)?)
    }
}

/// `millpond rehearse`, which a daemon runs before it restarts in place.
pub(super) fn rehearse(file: &ConfigFile) -> Outcome {
    print(format!("{}\n", crate::daemon::rehearse(&file.config)?))
}
