//! The command line, with a file for each subcommand.

mod check;
mod drain;
mod generate;
mod ls;
mod network;
mod preload;
mod purge;
mod remote;
mod restart;
mod rules;
mod run;
mod simulate;
mod status;
mod terminal;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::{self, Config};

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// A transparent cache for streaming video
#[derive(Debug, Parser)]
#[command(name = "millpond", version)]
struct Cli {
    #[command(flatten)]
    file: ConfigFile,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Intercept and cache until SIGTERM
    Run(run::Run),
    /// Check the configuration, and change nothing
    Check(check::Check),
    /// Show, install or remove the firewall rules and the policy route
    #[command(subcommand)]
    Rules(rules::Rules),
    /// Show traffic saved, viewers and recent bypasses
    Status(status::Status),
    /// List the titles in the cache
    Ls(ls::Ls),
    /// Drop titles from the cache. Those who are watching may finish
    Purge(purge::Purge),
    /// Fetch titles before anyone asks for them
    Preload(preload::Preload),
    /// Take no new viewers, and wait for those who are watching
    Drain(drain::Drain),
    /// Have the daemon replace itself with the program now installed. Viewers play on
    Restart(restart::Restart),
    /// Replay plays against several policies and cache sizes
    Simulate(simulate::Simulate),
    /// Print the manual page, or a shell's completions
    #[command(hide = true)]
    Generate(generate::Generate),
    /// Print the [network] table for the disk image's scripts
    #[command(hide = true)]
    Network,
    /// Say whether this program could take over from the snapshot on standard input
    #[command(hide = true)]
    Rehearse,
}

#[derive(Debug, Args)]
struct ConfigFile {
    /// The configuration
    #[arg(short, long, global = true, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Config, config::Error> {
        Config::load(&self.config)
    }
}

/// Parses the arguments and runs the subcommand.
pub fn main() -> ExitCode {
    let Cli { file, command } = Cli::parse();
    let outcome = match command {
        Command::Run(run) => run.execute(&file),
        Command::Check(check) => check.execute(&file),
        Command::Rules(rules) => rules.execute(&file),
        Command::Status(status) => status.execute(&file),
        Command::Ls(ls) => ls.execute(&file),
        Command::Purge(purge) => purge.execute(&file),
        Command::Preload(preload) => preload.execute(&file),
        Command::Drain(drain) => drain.execute(&file),
        Command::Restart(restart) => restart.execute(&file),
        Command::Network => network::execute(&file),
        Command::Rehearse => run::rehearse(&file),
        Command::Simulate(simulate) => simulate.execute(),
        Command::Generate(generate) => generate.execute(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("millpond: {error}");
            if error.is::<restart::TooOld>() {
                restart::TooOld::STATUS.into()
            } else {
                ExitCode::FAILURE
            }
        }
    }
}

/// Prints like `print!`, except that a reader that has had enough, such as `head`, is no error.
fn print(text: impl std::fmt::Display) -> Outcome {
    use std::io::{ErrorKind, Write};
    match write!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
