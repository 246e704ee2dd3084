//! The box's own RTSP server, and the web servers whose files it plays.

use std::net::SocketAddr;
use std::path::PathBuf;

use hyper::Uri;
use serde::{Deserialize, Deserializer, Serialize};

use super::values;

/// The `[serve]` table, which sets up the box's own RTSP server.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Serve {
    #[serde(deserialize_with = "values::socket_address")]
    pub listen: SocketAddr,
    #[serde(default)]
    pub prefetch: Prefetch,
}

/// How early to ask for the next piece of a title.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Prefetch {
    /// A piece is asked for when it is needed.
    OnDemand,
    /// A piece is asked for when the one before it begins to play.
    Window,
    /// A piece is asked for when the one before it is half played.
    Half,
    /// A piece is asked for as early as the measured speed of the link makes necessary.
    #[default]
    Active,
}

/// A `[[web]]` table, which offers a folder of a web server over RTSP.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Web {
    /// The path under which the folder is offered. It begins and ends with a slash.
    #[serde(deserialize_with = "mount")]
    pub mount: String,
    /// The folder's URL, whose path ends with a slash.
    #[serde(deserialize_with = "origin")]
    pub origin: Uri,
    #[serde(default, deserialize_with = "proxy")]
    pub proxy: Option<Uri>,
    /// The hosts that the origin may redirect to, besides its own. A name that begins with a dot
    /// stands for all hosts under it.
    #[serde(default, deserialize_with = "values::hosts")]
    pub redirect_hosts: Vec<String>,
    /// Certificates to trust in place of the system's.
    #[serde(default, deserialize_with = "values::optional_path")]
    pub ca_file: Option<PathBuf>,
    #[serde(default)]
    pub ignore_no_cache: bool,
}

fn mount<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    values::parsed(input, plain_folder, "a path of letters, digits and -_.~ such as \"/films/\"")
}

fn origin<'de, D: Deserializer<'de>>(input: D) -> Result<Uri, D::Error> {
    let wanted = "a folder's URL with no password or query, such as \"https://192.0.2.9/films/\"";
    values::parsed(input, |text| server(&folder(text), &["http", "https"]), wanted)
}

fn proxy<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Uri>, D::Error> {
    let parse = |text: &str| server(text, &["http"]).filter(|url| url.path() == "/").map(Some);
    values::parsed(input, parse, "a proxy with no password, such as \"http://192.0.2.3:3128\"")
}

pub(super) fn plain_folder(text: &str) -> Option<String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-_.~".contains(c);
    (text.starts_with('/') && text.chars().all(is_plain)).then(|| folder(text))
}

fn folder(text: &str) -> String {
    format!("{}/", text.strip_suffix('/').unwrap_or(text))
}

/// Reads a server's URL that has one of these schemes, and no password, query or fragment.
pub(super) fn server(text: &str, schemes: &[&str]) -> Option<Uri> {
    if text.contains(['?', '#', '@']) {
        return None;
    }
    let url: Uri = text.parse().ok()?;
    let authority = url.authority()?.as_str();
    let host = url.host()?;
    let has_good_port = authority == host || url.port_u16().is_some_and(|port| port > 0);
    (schemes.contains(&url.scheme_str()?) && !host.is_empty() && has_good_port).then_some(url)
}
