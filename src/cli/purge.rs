//! `millpond purge` drops titles from a running daemon's cache.

use super::remote::Remote;
use super::terminal::count;
use super::{ConfigFile, Outcome};
use crate::admin::api;
use crate::config::Size;

#[derive(Debug, clap::Args)]
pub(super) struct Purge {
    /// A URL, or an id or a name from `millpond ls`
    #[arg(value_name = "TITLE", required_unless_present = "all")]
    titles: Vec<String>,
    /// Every title, pinned or not
    #[arg(long, conflicts_with = "titles")]
    all: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Purge {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        let Self { titles, all, remote } = self;
        remote.run(file, async |client| {
            let purged: api::Purged =
                client.post("/api/purge", &api::Purge { titles, all }).await?;
            remote.report(&purged, |purged| {
                let siblings = match purged.siblings_told {
                    None => "",
                    Some(true) => " Any box that is away will follow when it is back.",
                    Some(false) => " The other boxes will follow once etcd can be reached.",
                };
                let titles = count(purged.title_count, "title");
                format!("Purged {titles}, {}.{siblings}\n", Size(purged.bytes))
            })
        })
    }
}
