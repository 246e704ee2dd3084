//! SAT>IP, in which a viewer tunes a receiver by the query of an RTSP URL (SAT>IP Protocol
//! Specification 1.2.2, §3.5.11), and gets its signal status in RTCP (§3.5.16.2).

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

const MAX_PID: u16 = 0x1fff;
/// The specification has about twenty parameters, none of them long.
const MAX_PARAMETERS: usize = 64;
const MAX_PARAMETER_LEN: usize = 128;
/// An APP packet has this much before its text: a header, an SSRC, a name, an id and a length.
const STATUS_HEADER_LEN: usize = 16;

/// The parts of a transport stream that a viewer wants.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pids {
    All,
    Only(BTreeSet<u16>),
}

impl Default for Pids {
    fn default() -> Self {
        Self::Only(BTreeSet::new())
    }
}

impl Pids {
    fn parse(list: &str) -> Option<Self> {
        let pid = |text: &str| text.parse().ok().filter(|&pid| pid <= MAX_PID);
        match list {
            "all" => Some(Self::All),
            "none" => Some(Self::default()),
            _ => list.split(',').map(pid).collect::<Option<_>>().map(Self::Only),
        }
    }
}

impl fmt::Display for Pids {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Only(pids) if pids.is_empty() => f.write_str("none"),
            Self::Only(pids) => {
                f.write_str(&pids.iter().map(u16::to_string).collect::<Vec<_>>().join(","))
            }
        }
    }
}

/// What a session's requests have asked for so far. Equal tunings bring the same stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tuning {
    /// The frequency and all else that chooses the transponder.
    parameters: BTreeMap<String, String>,
    /// The parameters that were given before the last retuning, and not since. Some servers keep
    /// those and some forget them, so they are not the same as ones that were given with it.
    inherited: BTreeSet<String>,
    pub pids: Pids,
}

impl Tuning {
    /// The tuning after a request with this query. Returns `None` if that cannot be told.
    pub fn after(&self, query: &str) -> Option<Self> {
        let mut next = self.clone();
        if parameters(query).any(|(name, _)| !is_about_pids(name)) {
            next.inherited = self.parameters.keys().cloned().collect();
            if self.pids != Pids::default() {
                next.inherited.insert("pids".into());
            }
        }
        for (name, value) in parameters(query) {
            next.inherited.remove(name);
            match (name, &mut next.pids) {
                ("pids", pids) => *pids = Pids::parse(value)?,
                ("addpids" | "delpids", Pids::Only(pids)) => {
                    let Pids::Only(named) = Pids::parse(value)? else { return None };
                    *pids = if name == "addpids" { &*pids | &named } else { &*pids - &named };
                }
                ("addpids" | "delpids", Pids::All) => return None,
                _ if name.len() + value.len() > MAX_PARAMETER_LEN => return None,
                _ => drop(next.parameters.insert(name.into(), value.into())),
            }
        }
        (next.parameters.len() <= MAX_PARAMETERS).then_some(next)
    }

    /// The frequency in MHz, which every tuning has.
    pub fn frequency(&self) -> Option<f64> {
        self.parameters.get("freq")?.parse().ok()
    }

    /// A query that does what `query` does and leads to this tuning, whichever PIDs are being sent.
    pub fn query_in_place_of(&self, query: &str) -> String {
        let mut rewritten = String::new();
        for (name, value) in parameters(query).filter(|(name, _)| !is_about_pids(name)) {
            rewritten += &format!("{name}={value}&");
        }
        format!("{rewritten}pids={}", self.pids)
    }
}

/// Writes all that tells one tuning from another.
impl fmt::Display for Tuning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in &self.parameters {
            write!(f, "{name}={value}&")?;
        }
        write!(f, "pids={}", self.pids)?;
        for name in &self.inherited {
            write!(f, "&{name}")?;
        }
        Ok(())
    }
}

fn parameters(query: &str) -> impl Iterator<Item = (&str, &str)> {
    query
        .split('&')
        .filter(|each| !each.is_empty())
        .map(|each| each.split_once('=').unwrap_or((each, "")))
}

fn is_about_pids(name: &str) -> bool {
    matches!(name, "pids" | "addpids" | "delpids")
}

/// Returns an APP packet with the signal status, made to list `pids`. Returns `None` for any other.
pub fn status_with_pids(packet: &[u8], pids: &Pids) -> Option<Vec<u8>> {
    let (header, rest) = packet.split_first_chunk::<STATUS_HEADER_LEN>()?;
    let [.., b'S', b'E', b'S', b'1', _, _, high, low] = *header else { return None };
    let text = str::from_utf8(rest.get(..u16::from_be_bytes([high, low]).into())?).ok()?;
    let (before, listed) = text.split_once(";pids=")?;
    let after = listed.find(';').map_or("", |at| &listed[at..]);
    let text = format!("{before};pids={pids}{after}");

    let mut status = [header, text.as_bytes()].concat();
    status.resize(status.len().next_multiple_of(4), 0);
    let words = u16::try_from(status.len() / 4 - 1).ok()?;
    status[2..4].copy_from_slice(&words.to_be_bytes());
    status[14..16].copy_from_slice(&u16::try_from(text.len()).ok()?.to_be_bytes());
    Some(status)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tuned(queries: &[&str]) -> Option<Tuning> {
        queries.iter().try_fold(Tuning::default(), |tuning, query| tuning.after(query))
    }

    #[test]
    fn the_way_to_a_tuning_makes_no_difference() {
        let direct = tuned(&["src=1&freq=11494&pids=0,17,5101"]).unwrap();
        for queries in [
            &["pids=5101,0,17&freq=11494&src=1", ""][..],
            &["src=1&freq=11494", "addpids=0,17,18", "addpids=5101&delpids=18"],
            &["src=2&freq=10744&pids=all", "src=1&freq=11494&pids=0,17,5101"],
        ] {
            assert_eq!(tuned(queries).as_ref(), Some(&direct), "{queries:?}");
        }
        assert_eq!(direct.to_string(), "freq=11494&src=1&pids=0,17,5101");
    }

    #[test]
    fn what_a_retuning_leaves_out_is_not_taken_for_given() {
        let direct = tuned(&["src=2&freq=11494&pids=0"]).unwrap().to_string();
        for query in ["freq=11494&pids=0", "src=2&freq=11494"] {
            assert_ne!(tuned(&["src=2&freq=10744&pids=0", query]).unwrap().to_string(), direct);
        }
    }

    #[test]
    fn pids_that_cannot_be_listed_leave_the_tuning_unknown() {
        for query in ["pids=8192", "pids=1,x", "pids=all&delpids=18", "addpids=all"] {
            assert_eq!(tuned(&[query]), None, "{query}");
        }
    }

    #[test]
    fn a_status_can_be_given_other_pids() {
        let packet = |words: u8, text: &str| {
            let header = [0x80, 204, 0, words, 0, 0, 0, 1, b'S', b'E', b'S', b'1', 0, 0, 0];
            let mut packet = [&header[..], &[text.len() as u8], text.as_bytes()].concat();
            packet.resize(4 * (usize::from(words) + 1), 0);
            packet
        };
        let pids = Pids::parse("0,17,5101").unwrap();
        assert_eq!(
            status_with_pids(&packet(8, "ver=1.0;pids=none"), &pids),
            Some(packet(9, "ver=1.0;pids=0,17,5101"))
        );
        assert_eq!(status_with_pids(&packet(8, "ver=1.0;pids=none")[..20], &pids), None);
    }
}
