//! Examines the box by running `millpond check` and the system's own tools. Every call here blocks.

use std::fmt::Write;
use std::io;
use std::path::Path;

use super::appliance::Appliance;
use crate::admin::api;
use crate::config::{Config, Token};
use crate::logbook;
use crate::net::tool;

/// The program that is running, even if an upgrade has put another at its path.
const THIS_PROGRAM: &str = "/proc/self/exe";
const COMMANDS: [&str; 9] = [
    "uname -srvm",
    "iptables --version",
    "ip -details address",
    "ip route show table all",
    "ip -4 rule",
    "ip -6 rule",
    "iptables-save -c",
    "ip6tables-save -c",
    "ipset list -terse",
];

/// Returns what `millpond check` says of a configuration that has not been saved.
pub(super) fn check(text: &str, appliance: Option<&Appliance>) -> io::Result<api::Checked> {
    if let Err(mistake) = Config::parse(text) {
        return Ok(api::Checked { mistake: Some(mistake.to_string()), machine: Vec::new() });
    }
    let text = appliance.map_or(Ok(text.into()), |appliance| appliance.complete(text))?;
    let output = tool::output(THIS_PROGRAM, &["check", "--json", "--config", "/dev/stdin"], &text)?;
    Ok(serde_json::from_slice(&output.stdout)?)
}

/// Writes a report for a bug. It leaves the configuration's text out, since that may hold secrets.
pub(super) fn write(
    config_path: &Path,
    appliance: Option<&Appliance>,
    status: &api::Status,
    log: &[String],
    token: Option<Token>,
) -> String {
    let mut report = String::new();
    let mut add = |heading: &str, text: &str| {
        let _ = writeln!(report, "==== {heading}\n{}\n", text.trim_end());
    };
    let system = std::fs::read_to_string("/etc/os-release").unwrap_or_default();
    let system = system.lines().find_map(|line| line.strip_prefix("PRETTY_NAME="));
    let image = appliance.and_then(|appliance| appliance.version().ok());
    let versions = format!(
        "millpond {}\nsystem {}\nimage {}",
        status.version,
        system.unwrap_or("unknown"),
        image.as_deref().unwrap_or("none")
    );
    add("versions", &versions);
    let path = config_path.to_string_lossy();
    add("millpond check", &all_output(THIS_PROGRAM, &["check", "--config", &path]));
    for command in COMMANDS {
        let words: Vec<_> = command.split(' ').collect();
        add(command, &all_output(words[0], &words[1..]));
    }
    add("status", &serde_json::to_string_pretty(status).unwrap_or_default());
    add("log", &log.join("\n"));
    add("recent dialogues", &Vec::from(logbook::recent().messages).join("\n"));
    match token {
        Some(token) => report.replace(token.reveal(), "***"),
        None => report,
    }
}

fn all_output(program: &str, arguments: &[&str]) -> String {
    match tool::output(program, arguments, "") {
        Ok(output) => String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into(),
        Err(error) => error.to_string(),
    }
}
