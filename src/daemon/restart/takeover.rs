//! The new program's side of a restart in place.

use std::env;
use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::timeout;

use super::envelope::{self, Body, Header};
use super::program::{self, FAILURE_VARIABLE, SNAPSHOT_VARIABLE};
use crate::clock::Instant;
use crate::daemon::error::Error;
use crate::daemon::parts::{Daemon, Prepared};
use crate::daemon::state::{ConfigTexts, CurrentConfig};
use crate::daemon::supervisor;
use crate::metrics::RestartResult;
use crate::net::descriptors::{Inherited, Passed};

/// Signals wait while the new rules are installed, but for no longer than this.
const RULES_TIME: Duration = Duration::from_secs(2);

/// What the program that ran before has left.
pub struct Takeover {
    snapshot: Passed,
    header: Header,
    body: Body,
    inherited: Inherited,
    outcome: Outcome,
}

/// How the restart has gone.
enum Outcome {
    /// This is the new program. The old one stopped serving at this time.
    Restarted(Instant),
    /// This is the old program again, because the new one has failed for this reason.
    GivenBack(String),
}

impl Takeover {
    /// Returns `None` at an ordinary start. It must be called before anything is opened.
    pub fn find() -> io::Result<Option<Self>> {
        let Ok(number) = env::var(SNAPSHOT_VARIABLE) else { return Ok(None) };
        let snapshot = Passed(number.parse().map_err(io::Error::other)?);
        let mut inherited = Inherited::default();
        inherited.adopt(snapshot)?;
        let (header, body) = envelope::read(&File::from(inherited.copy(snapshot)?))?;
        for &passed in &header.descriptors {
            inherited.adopt(passed)?;
        }
        let outcome = match env::var(FAILURE_VARIABLE) {
            Ok(reason) => Outcome::GivenBack(reason),
            Err(_) => Outcome::Restarted(header.began),
        };
        Ok(Some(Self { snapshot, header, body, inherited, outcome }))
    }

    /// Returns the path at which the next restart is to look for its program.
    pub fn program(&self) -> PathBuf {
        self.header.program.clone().into()
    }

    /// Starts the daemon from the snapshot, and logs and counts the restart.
    pub async fn start(self, config_path: &Path, manage_rules: bool) -> Result<Daemon, Error> {
        let (prepared, inherited, outcome) = self.prepare(config_path, manage_rules)?;
        let mut daemon = prepared.start(inherited).await;
        match outcome {
            Outcome::Restarted(stopped) => {
                daemon.host.engine.metrics().restarts.of(RestartResult::Done).inc();
                log::info!(
                    "restarted in place version={} connections={} pause_ms={}",
                    env!("CARGO_PKG_VERSION"),
                    daemon.host.registry.count(),
                    (daemon.at_work_since - stopped).as_millis()
                );
                daemon.restarts.take_over();
                let replaced = timeout(RULES_TIME, daemon.interception.rules_replaced()).await;
                let error = replaced.ok().and_then(Result::err);
                daemon
                    .restarts
                    .finish(error.map(|it| format!("the old rules are still in place: {it}")));
            }
            Outcome::GivenBack(reason) => daemon.note_failed_restart(reason),
        }
        Ok(daemon)
    }

    /// If the daemon cannot be prepared, the old program gets the snapshot back.
    fn prepare(
        self,
        config_path: &Path,
        manage_rules: bool,
    ) -> Result<(Prepared, Inherited, Outcome), Error> {
        let Self { snapshot, header, body, inherited, outcome } = self;
        let is_new = matches!(outcome, Outcome::Restarted(_));
        supervisor::log_panics(|| {});
        let prepare = || {
            supervisor::panic_if_asked("takeover");
            let state = body.decode()?;
            let texts = if is_new {
                ConfigTexts { started: header.config.clone(), reloaded: None }
            } else {
                program::restore_name(header.program.as_ref());
                state.config.clone()
            };
            let config = CurrentConfig::new(config_path, texts)?;
            Prepared::new(config, manage_rules, Some(state), &inherited)
        };
        let error = match catch_unwind(AssertUnwindSafe(prepare)).unwrap_or(Err(Error::Panicked)) {
            Ok(prepared) => return Ok((prepared, inherited, outcome)),
            Err(error) => error,
        };
        if is_new && let Some(old_program) = header.old_program {
            let old_program = inherited.copy(old_program)?;
            let reason = format!("{} could not take over: {error}", header.program.display());
            let go_back = || program::go_back(&old_program, snapshot, &reason);
            let failure = inherited.pass_on().keep_open_for(go_back);
            log::error!("cannot go back to the old program: {failure}");
        }
        Err(error)
    }
}
