//! `millpond status` shows what a running daemon is doing.

use std::time::Duration;

use super::remote::Remote;
use super::terminal::{clock, count, table};
use super::{ConfigFile, Outcome};
use crate::admin::api::{self, Plays, Usage};
use crate::config::Size;

/// Only this many bypasses, faults or origins are printed. The status page and the JSON have the rest.
const MAX_BYPASSES: usize = 5;

#[derive(Debug, clap::Args)]
pub(super) struct Status {
    #[command(flatten)]
    remote: Remote,
}

impl Status {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        self.remote.run(file, async |client| {
            self.remote.report(&client.get("/api/status").await?, |status| {
                [summary, path_faults, digest_origins, siblings, viewers, bypasses]
                    .map(|part| part(status))
                    .concat()
            })
        })
    }
}

fn summary(status: &api::Status) -> String {
    let usage = |Usage { bytes, limit_bytes }| format!("{} of {}", Size(bytes), Size(limit_bytes));
    let Plays { hit, partial, miss } = status.plays;
    let mut lines = vec![
        format!(
            "millpond {} is {}, up {}",
            status.version,
            match (status.intercepting, status.draining) {
                (true, _) => "intercepting",
                (false, false) if status.observation.is_some() => "observing",
                (false, true) => "draining",
                (false, false) => "not intercepting",
            },
            rounded_duration(status.uptime_seconds)
        ),
        format!(
            "  saved    {} of the {} sent to viewers ({:.0}%)",
            Size(status.saved_bytes),
            Size(status.viewer_bytes),
            100.0 * status.byte_hit_ratio
        ),
        format!(
            "  fetched  {}, of which {} by preloads",
            Size(status.origin_bytes),
            Size(status.preloaded_bytes)
        ),
        format!("  plays    {hit} hit, {partial} partial, {miss} miss"),
        format!("  viewers  {}", status.viewer_count),
        format!("  cache    {}", count(status.title_count, "title")),
        format!("  RAM      {}", usage(status.ram)),
        format!(
            "  disk     {}",
            if status.disk.limit_bytes > 0 { usage(status.disk) } else { "none".into() }
        ),
        format!("  pinned   {}", usage(status.pinned)),
    ];
    if let Some(api::Observation { viewer_bytes, savable_bytes }) = status.observation {
        let (seen, savable) = (Size(viewer_bytes), Size(savable_bytes));
        let share = 100.0 * savable_bytes as f64 / viewer_bytes.max(1) as f64;
        lines.insert(1, format!("  would save about {savable} of the {seen} seen ({share:.0}%)"));
    }
    if status.reload_refused {
        lines.push("The last reload was refused. `millpond check` says why.".into());
    }
    if let Some(reason) = &status.restart_error {
        lines.push(format!("The last restart has failed: {reason}"));
    }
    if !status.restart_needed.is_empty() {
        lines.push(format!("A restart is needed for {}.", status.restart_needed.join(", ")));
    }
    lines.join("\n") + "\n"
}

fn path_faults(status: &api::Status) -> String {
    let entry = |fault: &api::PathFault| {
        let api::PathFault { reason, viewer, origin, meaning, .. } = fault;
        format!(
            "  {reason} (for {} more): viewer {viewer} and origin {origin}\n    {meaning} {}\n",
            rounded_duration(fault.seconds_left),
            fault.setting.as_deref().unwrap_or_default(),
        )
    };
    let entries: String = status.path_faults.iter().take(MAX_BYPASSES).map(entry).collect();
    if entries.is_empty() { entries } else { format!("\nKeeping out of these paths\n{entries}") }
}

fn digest_origins(status: &api::Status) -> String {
    let entry = |api::DigestOrigin { origin, setting, lines }: &api::DigestOrigin| {
        let lines: String = lines.iter().map(|line| format!("      {line}\n")).collect();
        format!("  {origin}\n    {setting}\n{lines}")
    };
    let entries: String = status.digest_origins.iter().take(MAX_BYPASSES).map(entry).collect();
    if entries.is_empty() {
        return entries;
    }
    format!(
        "\nThese origins ask for Digest, and with a password their viewers could share\n{entries}"
    )
}

fn siblings(status: &api::Status) -> String {
    let Some(cluster) = &status.cluster else { return String::new() };
    let state = match (cluster.address, &cluster.error) {
        (Some(address), _) => format!(
            "In the cluster as {address}, with {}",
            count(cluster.siblings.len(), "sibling")
        ),
        (None, Some(error)) => format!("Serving alone; {error}"),
        (None, None) => "Joining the cluster".into(),
    };
    let [borrowed, copied, lent] =
        [cluster.borrowed_bytes, cluster.copied_bytes, cluster.lent_bytes].map(Size);
    let row = |sibling: &api::Sibling| {
        [
            format!("{}{}", sibling.address, if sibling.reachable { "" } else { " (no answer)" }),
            sibling.viewer_count.to_string(),
            sibling.title_count.to_string(),
            format!("{} of {}", Size(sibling.kept.bytes), Size(sibling.kept.limit_bytes)),
            Size(sibling.borrowed_bytes).to_string(),
        ]
    };
    let rows = table(
        ["SIBLING", "VIEWERS", "TITLES", "KEEPS", "SAVED US"],
        cluster.siblings.iter().map(row),
    );
    let rows = if cluster.siblings.is_empty() { String::new() } else { format!("\n{rows}") };
    format!(
        "\n{state}\n  borrowed {borrowed} for viewers and {copied} to keep; lent {lent}\n{rows}"
    )
}

fn viewers(status: &api::Status) -> String {
    let row = |viewer: &api::Viewer| {
        [
            viewer.address.to_string(),
            if viewer.paused { "paused".into() } else { viewer.source.clone() },
            viewer.position_seconds.map_or("-".into(), clock),
            Size(viewer.viewer_bytes).to_string(),
            viewer.title.clone(),
        ]
    };
    if status.viewers.is_empty() {
        return String::new();
    }
    let rows = status.viewers.iter().map(row);
    format!("\n{}", table(["VIEWER", "FROM", "AT", "SENT", "TITLE"], rows))
}

fn bypasses(status: &api::Status) -> String {
    let entry = |bypass: &api::Bypass| {
        format!(
            "  {} ({}, last {} ago): {}\n    {}\n",
            bypass.reason,
            count(bypass.count as usize, "time"),
            rounded_duration(bypass.seconds_ago),
            bypass.title.clone().unwrap_or_else(|| bypass.origin.to_string()),
            [&bypass.meaning[..], bypass.setting.as_deref().unwrap_or_default()].join(" ").trim(),
        )
    };
    let entries: String = status.bypasses.iter().take(MAX_BYPASSES).map(entry).collect();
    if entries.is_empty() { entries } else { format!("\nRecent bypasses\n{entries}") }
}

fn rounded_duration(seconds: u64) -> humantime::FormattedDuration {
    let rounded = if seconds < 3_600 { seconds } else { seconds / 60 * 60 };
    humantime::format_duration(Duration::from_secs(rounded))
}
