//! `millpond rules` prints, installs or removes the firewall rules.

use super::{ConfigFile, Outcome, print};
use crate::net::{Family, privileges, rules};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Rules {
    /// Print them as a shell script
    Print,
    /// Install them, in place of any that are there
    Apply,
    /// Remove them
    Remove,
}

impl Rules {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        match self {
            Self::Print => {
                let config = file.load()?;
                for family in Family::BOTH {
                    print(rules::Rules::new(&config, family))?;
                }
                Ok(())
            }
            Self::Apply => {
                let config = file.load()?;
                change(|family| rules::Rules::new(&config, family).apply())
            }
            // Removal needs no configuration, so a broken one cannot stand in the way.
            Self::Remove => change(rules::remove),
        }
    }
}

/// Changes the rules of both families. A failure with IPv6 is only reported.
fn change(one_family: impl Fn(Family) -> Result<(), rules::Error>) -> Outcome {
    privileges::check()?;
    one_family(Family::IPv4)?;
    if let Err(error) = one_family(Family::IPv6) {
        eprintln!("millpond: the IPv6 rules are unchanged: {error}");
    }
    Ok(())
}
