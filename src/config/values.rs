//! The kinds of value in the configuration. Each refusal shows a value that would do.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::Network;

/// Below this there is no room for two segments of two tracks.
const MIN_RAM: Size = Size(256 << 10);
const UNITS: [(&str, u64); 9] = [
    ("TiB", 1 << 40),
    ("GiB", 1 << 30),
    ("MiB", 1 << 20),
    ("KiB", 1 << 10),
    ("B", 1),
    ("TB", 1_000_000_000_000),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("kB", 1_000),
];

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const WANTED: &str = "a size such as \"64MiB\" or \"1.5GiB\"";
        if text == "0" {
            return Ok(Self(0));
        }
        let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, unit) = text.split_at(digits);
        let number: f64 = number.parse().map_err(|_| WANTED)?;
        let unit = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
        let &(_, unit_bytes) = unit.ok_or(WANTED)?;
        let bytes = number * unit_bytes as f64;
        if bytes < 1e18 { Ok(Self(bytes as u64)) } else { Err(WANTED) }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, unit) =
            UNITS.into_iter().find(|&(_, unit)| unit <= self.0.max(1)).unwrap_or(("B", 1));
        write!(f, "{}{name}", (self.0 as f64 / unit as f64 * 10.0).round() / 10.0)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, |text| text.parse().ok(), "a size such as \"64MiB\" or \"1.5GiB\"")
    }
}

/// The name of a network interface, safe to put into a firewall rule. A last `+` is a wildcard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface(String);

impl Interface {
    fn new(name: &str) -> Option<Self> {
        let stem = name.strip_suffix('+').unwrap_or(name);
        let plain = stem.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        (plain && stem.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.len() < 16)
            .then(|| Self(name.into()))
    }

    pub fn matches(&self, name: &str) -> bool {
        self.0.strip_suffix('+').map_or(self.0 == name, |stem| name.starts_with(stem))
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(super) fn ram<'de, D: Deserializer<'de>>(input: D) -> Result<Size, D::Error> {
    at_least(input, MIN_RAM)
}

pub(super) fn burst<'de, D: Deserializer<'de>>(input: D) -> Result<Size, D::Error> {
    at_least(input, Size(4 << 10))
}

/// Reads a number of bytes a second.
pub(super) fn rate<'de, D: Deserializer<'de>>(input: D) -> Result<Size, D::Error> {
    at_least(input, Size(64 << 10))
}

fn at_least<'de, D: Deserializer<'de>>(input: D, least: Size) -> Result<Size, D::Error> {
    let size = Size::deserialize(input)?;
    if size < least {
        return Err(D::Error::custom(format!("{size} is too little: give it at least {least}")));
    }
    Ok(size)
}

pub(super) fn send_interval<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let allowed = Duration::from_millis(4)..=Duration::from_millis(40);
    let parse = |text: &str| parse_duration(text).filter(|time| allowed.contains(time));
    parsed(input, parse, "a time from \"4ms\" to \"40ms\"")
}

pub(super) fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    parsed(input, parse_duration, "a time such as \"90s\", \"30m\", \"1h\" or \"7d\"")
}

pub(super) fn parse_duration(text: &str) -> Option<Duration> {
    // To humantime "1M" is a month, which nobody who writes it means.
    if text.contains('M') {
        return None;
    }
    humantime::parse_duration(text).ok()
}

pub(super) fn optional_path<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<PathBuf>, D::Error> {
    absolute_path(input).map(Some)
}

pub(super) fn socket_address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    let parse = |text: &str| text.parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    parsed(input, parse, "an address and a port such as \"192.168.1.1:9554\" or \"[::1]:9554\"")
}

pub(super) fn absolute_path<'de, D: Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
    parsed(
        input,
        |text| text.starts_with('/').then(|| text.into()),
        "a full path, which must start with /",
    )
}

pub(super) fn interfaces<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Interface>, D::Error> {
    let wanted = "a list of at least one interface name, such as [\"eth1\"]";
    let list = list(input, |name| Interface::new(name.as_str()?), wanted)?;
    if list.is_empty() { Err(D::Error::custom(format!("expected {wanted}"))) } else { Ok(list) }
}

pub(super) fn networks<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Network>, D::Error> {
    let wanted = "a list of networks, such as [\"192.168.1.0/24\", \"2001:db8:1::/64\"]";
    list(input, |network| Network::new(network.as_str()?), wanted)
}

pub(super) fn ports<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<NonZeroU16>, D::Error> {
    list(input, port, "a list of ports from 1 to 65535, such as [554, 8554], with no quotes")
}

pub(super) fn optional_port<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<NonZeroU16>, D::Error> {
    port(&Value::deserialize(input)?)
        .map(Some)
        .ok_or_else(|| D::Error::custom("expected a port from 1 to 65535, with no quotes"))
}

pub(super) fn bit<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    match Value::deserialize(input)? {
        Value::Integer(bit @ (0 | 1)) => Ok(bit == 1),
        _ => Err(D::Error::custom("expected 0 or 1, with no quotes")),
    }
}

pub(super) fn speed<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    let value = Value::deserialize(input)?;
    let speed = value.as_float().or(value.as_integer().map(|speed| speed as f64));
    speed.filter(|speed| (1.0..=100.0).contains(speed)).ok_or_else(|| {
        D::Error::custom("expected a number from 1 to 100, such as 2 or 1.5, with no quotes")
    })
}

pub(super) fn ranges<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    match Value::deserialize(input)? {
        Value::Integer(ranges @ 1..=8) => Ok(ranges as usize),
        _ => Err(D::Error::custom("expected a whole number from 1 to 8, with no quotes")),
    }
}

pub(super) fn parameter_names<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Vec<String>, D::Error> {
    let name = |name: &Value| {
        name.as_str()
            .filter(|name| !name.is_empty() && !name.contains(['=', '&', '?', ' ']))
            .map(Into::into)
    };
    list(input, name, "a list of query parameters' names, such as [\"token\"]")
}

pub(super) fn host_names<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let name = |name: &Value| name.as_str().filter(|name| is_host_name(name)).map(Into::into);
    list(input, name, "a list of host names with no port, such as [\"millpond.lan\"]")
}

/// Reads a list of names or addresses of either family, and returns each as a URL writes it.
pub(super) fn hosts<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let host = |host: &Value| match host.as_str()? {
        name if is_host_name(name) => Some(name.into()),
        other => Some(format!(
            "[{}]",
            other.trim_matches(['[', ']']).parse::<std::net::Ipv6Addr>().ok()?
        )),
    };
    list(input, host, "a list of hosts with no port, such as [\"cdn.example.com\"]")
}

pub(super) fn is_host_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

pub(super) fn default_true() -> bool {
    true
}

fn port(value: &Value) -> Option<NonZeroU16> {
    NonZeroU16::new(value.as_integer()?.try_into().ok()?)
}

pub(super) fn usual_rtsp_ports() -> Vec<NonZeroU16> {
    [554, 8554].into_iter().filter_map(NonZeroU16::new).collect()
}

/// Reads a string with `parse`, or fails saying what is `wanted`. A bare 0 counts as a string,
/// since it needs no unit.
pub(super) fn parsed<'de, D: Deserializer<'de>, T>(
    input: D,
    parse: impl Fn(&str) -> Option<T>,
    wanted: &str,
) -> Result<T, D::Error> {
    let value = Value::deserialize(input)?;
    let text = value.as_str().or((value == Value::Integer(0)).then_some("0"));
    text.and_then(|text| parse(text.trim()))
        .ok_or_else(|| D::Error::custom(format!("expected {wanted}")))
}

/// Reads an array with `item`, or fails saying what is `wanted`.
pub(super) fn list<'de, D: Deserializer<'de>, T>(
    input: D,
    item: impl Fn(&Value) -> Option<T>,
    wanted: &str,
) -> Result<Vec<T>, D::Error> {
    let items =
        Value::deserialize(input)?.as_array().and_then(|items| items.iter().map(item).collect());
    items.ok_or_else(|| D::Error::custom(format!("expected {wanted}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_and_print() {
        for (text, bytes, shown) in
            [("0", 0, "0B"), ("1.5 gib", 3 << 29, "1.5GiB"), ("2MB", 2_000_000, "1.9MiB")]
        {
            assert_eq!((text.parse(), Size(bytes).to_string().as_str()), (Ok(Size(bytes)), shown));
        }
        for text in ["64", "64M", "-1MiB", "1e3MiB", "99999999999TiB", "MiB"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
