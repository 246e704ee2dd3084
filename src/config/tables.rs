//! Tables that may be repeated. One that could never apply is refused, not ignored.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::{Dsmcc, Origin, Web};

pub(super) fn origins<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Origin>, D::Error> {
    let rules = Vec::<Origin>::deserialize(input)?;
    for rule in rules.iter().filter(|rule| rule.single_session) {
        let problem = match rule {
            Origin { bypass: true, .. } => "bypass too; remove one of them",
            Origin { credentials_file: None, .. } => {
                "no passwords to check viewers against; add credentials_file"
            }
            _ => continue,
        };
        let address = rule.address;
        return Err(D::Error::custom(format!(
            "the table for {address} has single_session, and {problem}"
        )));
    }
    match hidden(&rules, |earlier, later| earlier.address.includes(later.address)) {
        None => Ok(rules),
        Some(Origin { address, .. }) => Err(D::Error::custom(format!(
            "the table for {address} would never apply, since an earlier one covers it; merge them, or put the narrower one first"
        ))),
    }
}

pub(super) fn dsmcc<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Dsmcc>, D::Error> {
    let servers = Vec::<Dsmcc>::deserialize(input)?;
    match hidden(&servers, |earlier, later| earlier.server == later.server) {
        None => Ok(servers),
        Some(Dsmcc { server, .. }) => {
            Err(D::Error::custom(format!("there are two tables for {server}; merge them")))
        }
    }
}

pub(super) fn web<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Web>, D::Error> {
    let mounts = Vec::<Web>::deserialize(input)?;
    match hidden(&mounts, |earlier, later| earlier.mount == later.mount) {
        None => Ok(mounts),
        Some(Web { mount, .. }) => {
            Err(D::Error::custom(format!("there are two tables for {mount}; merge them")))
        }
    }
}

/// Returns the first table that an earlier one `hides`.
fn hidden<T>(tables: &[T], hides: impl Fn(&T, &T) -> bool) -> Option<&T> {
    for (index, later) in tables.iter().enumerate() {
        if tables[..index].iter().any(|earlier| hides(earlier, later)) {
            return Some(later);
        }
    }
    None
}
