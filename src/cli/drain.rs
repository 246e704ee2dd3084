//! `millpond drain` has a running daemon take no new viewers, and waits for those that it has.

use std::io::{self, IsTerminal};
use std::time::Duration;

use super::remote::Remote;
use super::terminal::{self, clock, count};
use super::{ConfigFile, Outcome};
use crate::admin::api;
use crate::clock::Instant;

const ASK_EVERY: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub(super) struct Drain {
    /// Give up waiting after this long, such as 30m. The daemon goes on draining
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Take new viewers again
    #[arg(long, conflicts_with = "timeout")]
    cancel: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Drain {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        self.remote.run(file, async |client| {
            let request = api::SetDrain { draining: !self.cancel };
            let mut state: api::Drain = client.post("/api/drain", &request).await?;
            let began = Instant::now();
            let mut last_count = None;
            while state.draining && state.connection_count > 0 {
                if self.timeout.is_some_and(|timeout| began.elapsed() >= timeout) {
                    terminal::show("");
                    return Err(format!("still draining, with {} left", describe(&state)).into());
                }
                let has_changed = last_count.replace(state.connection_count) != Some(state.connection_count);
                if io::stderr().is_terminal() {
                    let waited = clock(began.elapsed().as_secs_f64());
                    terminal::show(&format!("{waited}  waiting for {}", describe(&state)));
                } else if has_changed {
                    eprintln!("waiting for {}", describe(&state));
                }
                tokio::time::sleep(ASK_EVERY).await;
                state = client.get("/api/drain").await?;
            }
            terminal::show("");
            if !state.draining && !self.cancel {
                return Err("the drain was cancelled, or the daemon has been restarted".into());
            }
            self.remote.report(&state, |state| {
                if state.draining {
                    "Drained. Stop the daemon, or take viewers again with `millpond drain --cancel`.\n".into()
                } else {
                    "Taking new viewers.\n".into()
                }
            })
        })
    }
}

fn describe(state: &api::Drain) -> String {
    format!(
        "{} and {}",
        count(state.viewer_count, "viewer"),
        count(state.connection_count, "connection")
    )
}
