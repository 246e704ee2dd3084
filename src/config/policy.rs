//! The names of the eviction policies, which both the configuration and `millpond simulate` use.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

/// An eviction policy. `docs/policies.md` describes each.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Policy {
    #[default]
    Default,
    Lru,
    Lfu,
    LfuAdmission,
    Size,
    /// A product of powers, with the exponents of frequency, size and age.
    Hybrid([f64; 3]),
    Segment,
    Prefix(Duration),
}

/// Whether a title comes in, and goes out, as one object or by layers.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    clap::ValueEnum,
    strum::Display,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Layering {
    /// Object in, object out: no layers
    #[default]
    Oioo,
    /// Object in, layer out
    Oilo,
    /// Layer in, layer out
    Lilo,
}

/// Why some text does not name a policy.
#[derive(Debug, thiserror::Error)]
pub enum BadPolicy {
    #[error(
        "that is no policy; choose from default, lru, lfu, lfu-admission, size, hybrid, segment and prefix"
    )]
    Name,
    #[error(
        "hybrid takes the exponents of frequency, size and age, each from -8 to 8, as in hybrid:2:-1.5:0"
    )]
    Exponents,
    #[error("prefix takes a time, as in prefix:30s")]
    Length,
}

impl Policy {
    /// These are the exponents that Paknikar and others found best.
    const HYBRID: Self = Self::Hybrid([2.0, -1.5, 0.0]);
    const PREFIX: Self = Self::Prefix(Duration::from_secs(30));
    pub const ALL: [Self; 8] = [
        Self::Default,
        Self::Lru,
        Self::Lfu,
        Self::LfuAdmission,
        Self::Size,
        Self::HYBRID,
        Self::Segment,
        Self::PREFIX,
    ];
}

impl FromStr for Policy {
    type Err = BadPolicy;

    fn from_str(text: &str) -> Result<Self, BadPolicy> {
        match text.split_once(':') {
            Some(("hybrid", list)) => {
                let exponent =
                    |text: &str| text.parse().ok().filter(|exponent: &f64| exponent.abs() <= 8.0);
                let list = list.split(':').map(exponent).collect::<Option<Vec<_>>>();
                list.and_then(|list| list.try_into().ok())
                    .map(Self::Hybrid)
                    .ok_or(BadPolicy::Exponents)
            }
            Some(("prefix", time)) => {
                super::values::parse_duration(time).map(Self::Prefix).ok_or(BadPolicy::Length)
            }
            _ => Self::ALL
                .into_iter()
                .find(|policy| policy.to_string() == text)
                .ok_or(BadPolicy::Name),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::Default => "default",
            Self::Lru => "lru",
            Self::Lfu => "lfu",
            Self::LfuAdmission => "lfu-admission",
            Self::Size => "size",
            Self::Segment => "segment",
            Self::HYBRID => "hybrid",
            Self::PREFIX => "prefix",
            Self::Hybrid([plays, size, age]) => return write!(f, "hybrid:{plays}:{size}:{age}"),
            Self::Prefix(time) => return write!(f, "prefix:{}s", time.as_secs_f64()),
        })
    }
}

impl<'de> Deserialize<'de> for Policy {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_reads_back_and_a_wrong_one_is_refused() {
        for text in ["lfu-admission", "hybrid", "hybrid:1:0:-0.5", "prefix", "prefix:90s"] {
            assert_eq!(text.parse::<Policy>().unwrap().to_string(), text);
        }
        for text in ["LRU ", "lru:1", "hybrid:1:2", "hybrid:1:2:NaN", "hybrid:1:2:9", "prefix:30"] {
            assert!(text.parse::<Policy>().is_err(), "{text}");
        }
    }
}
