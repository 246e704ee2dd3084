//! `millpond restart` has a running daemon restart in place, and waits for the outcome.

use std::time::Duration;

use hyper::StatusCode;

use super::remote::Remote;
use super::{ConfigFile, Outcome};
use crate::admin::{Client, ClientError, api};

const ASK_EVERY: Duration = Duration::from_millis(100);
/// A request that the old program has accepted and not answered fails, and so may the next few.
const MAX_FAILED_REQUESTS: u32 = 20;

#[derive(Debug, clap::Args)]
pub(super) struct Restart {
    #[command(flatten)]
    remote: Remote,
}

/// The error when the daemon is of a release that cannot restart in place.
#[derive(Debug, thiserror::Error)]
#[error("the running daemon is too old to restart in place. Stop it and start it again")]
pub(super) struct TooOld;

impl TooOld {
    /// The package's upgrade goes by this exit status.
    pub const STATUS: u8 = 3;
}

impl Restart {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        self.remote.run(file, async |client| {
            let before: api::Restart = match client.post("/api/restart", &api::Empty {}).await {
                Err(ClientError::Refused(refusal)) if refusal.status == StatusCode::NOT_FOUND => {
                    return Err(TooOld.into());
                }
                answer => answer?,
            };
            let after = outcome(client).await?;
            let has_restarted = after.restart_count > before.restart_count;
            match (has_restarted, &after.error) {
                (true, None) => {}
                (true, Some(reason)) => return Err(format!("restarted, but {reason}").into()),
                (false, Some(reason)) => {
                    return Err(
                        format!("not restarted, so the old program carries on: {reason}").into()
                    );
                }
                (false, None) => {
                    return Err("the daemon has been stopped and started instead".into());
                }
            }
            self.remote
                .report(&after, |after| format!("Restarted as millpond {}.\n", after.version))
        })
    }
}

async fn outcome(client: &Client) -> Result<api::Restart, String> {
    let mut failed_requests = 0;
    loop {
        tokio::time::sleep(ASK_EVERY).await;
        match client.get::<api::Restart>("/api/restart").await {
            Ok(state) if state.restarting => {}
            Ok(state) => return Ok(state),
            Err(_) if failed_requests < MAX_FAILED_REQUESTS => failed_requests += 1,
            Err(error) => {
                return Err(format!("{error}\nThe daemon's log says whether it has restarted."));
            }
        }
    }
}
