//! `millpond run` starts the daemon.

use std::io::Write;

use super::{ConfigFile, Outcome};

#[derive(Debug, clap::Args)]
pub(super) struct Run {
    /// Leave the rules alone: they are installed already, and are to stay
    #[arg(long)]
    no_rules: bool,
}

impl Run {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        let config = file.load()?;
        // Only our own lines are logged, because libraries would log once for each bad packet.
        env_logger::Builder::from_env(
            env_logger::Env::new().filter_or("MILLPOND_LOG", "millpond=info"),
        )
        .format(|out, record| {
            writeln!(out, "{} {:5} {}", out.timestamp_millis(), record.level(), record.args())
        })
        .init();
        Ok(crate::daemon::run(config, &file.config, !self.no_rules)?)
    }
}
