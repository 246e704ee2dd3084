//! Asks a program whether it could take over, without giving it anything that a viewer depends on.
//!
//! The program is run as `millpond rehearse --config FILE`, with a snapshot as its standard input. If
//! it could take over, it prints [`CONSENT`] and exits with 0. Every release must keep to this.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};
use tokio::time::{sleep, timeout};

use super::envelope;
use super::failure::Failure;
use super::program::Paths;
use crate::config::Config;
use crate::daemon::error::Error;

const CONSENT: &str = "ready to take over";
const TIME_LIMIT: Duration = Duration::from_secs(15);
const LOOK_EVERY: Duration = Duration::from_millis(5);
/// No more than this of what the program prints is shown.
const MAX_OUTPUT_BYTES: usize = 600;

/// The program that is being tried out. Dropping this kills it.
struct Candidate(Child);

/// The new program's side. It returns what to print.
pub fn rehearse(config_path: &Path) -> Result<&'static str, Error> {
    // If two copies of the index do not fit in memory, the kernel should kill this one.
    let _ = fs::write("/proc/self/oom_score_adj", "1000");
    let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (header, body) = envelope::read(&input).map_err(Error::NoSnapshot)?;
    let mut config = Config::parse_file(config_path, &header.config)?;
    config.read_accounts()?;
    body.decode()?.rehearse(&config)?;
    Ok(CONSENT)
}

/// The running daemon's side.
pub(super) async fn run(paths: &Paths, snapshot: File) -> Result<(), Failure> {
    let unusable = |error| Failure::Unusable(paths.program.clone(), error);
    let unfit = |reason| Failure::Unfit(paths.program.clone(), reason);
    let (mut candidate, output) = Candidate::start(paths, snapshot).map_err(unusable)?;
    let status = match timeout(TIME_LIMIT, candidate.wait()).await {
        Ok(status) => status.map_err(unusable)?,
        Err(_) => return Err(unfit(format!("it has not answered in {TIME_LIMIT:?}"))),
    };
    let mut said = [0; MAX_OUTPUT_BYTES];
    let len = output.read_at(&mut said, 0).map_err(unusable)?;
    let said = String::from_utf8_lossy(&said[..len]);
    if status.success() && said.lines().any(|line| line == CONSENT) {
        return Ok(());
    }
    let said = said.split_whitespace().collect::<Vec<_>>().join(" ");
    Err(unfit(match said.strip_prefix("millpond: ") {
        Some(reason) => reason.into(),
        None if said.contains("unrecognized subcommand") => "it is an older release".into(),
        None if said.is_empty() => format!("it has ended without a word ({status})"),
        None => format!("it has said `{said}` ({status})"),
    }))
}

impl Candidate {
    /// Also returns a file that takes all that the program prints.
    fn start(paths: &Paths, snapshot: File) -> io::Result<(Self, File)> {
        let output = File::from(memfd_create(c"millpond-rehearsal", MFdFlags::MFD_CLOEXEC)?);
        let mut command = Command::new(&paths.program);
        command.args(["rehearse", "--config"]).arg(&paths.config);
        command.stdin(snapshot).stdout(output.try_clone()?).stderr(output.try_clone()?);
        Ok((Self(command.spawn()?), output))
    }

    async fn wait(&mut self) -> io::Result<ExitStatus> {
        loop {
            match self.0.try_wait()? {
                Some(status) => return Ok(status),
                None => sleep(LOOK_EVERY).await,
            }
        }
    }
}

impl Drop for Candidate {
    fn drop(&mut self) {
        // Both do nothing if the program has ended.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
