//! `millpond ls` lists the titles in a running daemon's cache.

use super::remote::Remote;
use super::terminal::{clock, table};
use super::{ConfigFile, Outcome};
use crate::admin::api::Title;
use crate::config::Size;

const BAR_CELLS: u32 = 20;

#[derive(Debug, clap::Args)]
pub(super) struct Ls {
    #[command(flatten)]
    remote: Remote,
}

impl Ls {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        self.remote.run(file, async |client| {
            let mut titles: Vec<Title> = Vec::new();
            loop {
                let path = format!("/api/titles?offset={}", titles.len());
                let page: Vec<Title> = client.get(&path).await?;
                if page.is_empty() {
                    break;
                }
                titles.extend(page);
            }
            // A title that came between two pages has pushed another onto both.
            titles.dedup_by(|a, b| a.id == b.id);
            self.remote.report(&titles, |titles| {
                if titles.is_empty() {
                    return "The cache is empty.\n".into();
                }
                let headings =
                    ["ID", "SIZE", "LENGTH", "# RAM  = DISK", "STATE", "PINNED", "TITLE"];
                table(headings, titles.iter().map(row))
            })
        })
    }
}

fn row(title: &Title) -> [String; 7] {
    let pinned = match title.pinned_seconds {
        None => "-".into(),
        whole if whole == title.duration_seconds => "all".into(),
        Some(seconds) => clock(seconds),
    };
    [
        title.id.clone(),
        Size(title.bytes).to_string(),
        title.duration_seconds.map_or("-".into(), clock),
        bar(title),
        title.state.to_string(),
        pinned,
        title.name.clone(),
    ]
}

/// Draws what is stored of a title. Each cell shows the tier that has most of it, if any has.
fn bar(title: &Title) -> String {
    let last = title.spans.last().map_or(0.0, |span| span.to_seconds);
    let width = title.duration_seconds.unwrap_or(last) / f64::from(BAR_CELLS);
    let cell = |index: u32| {
        let from = f64::from(index) * width;
        let to = f64::from(index + 1) * width;
        let [ram, disk] = ["ram", "disk"].map(|tier| {
            let spans = title.spans.iter().filter(|span| span.tier == tier);
            let overlaps = spans.map(|span| span.to_seconds.min(to) - span.from_seconds.max(from));
            overlaps.filter(|&overlap| overlap > 0.0).sum::<f64>()
        });
        if disk > ram {
            '='
        } else if ram > 0.0 {
            '#'
        } else {
            '.'
        }
    };
    (0..BAR_CELLS).map(cell).collect()
}
