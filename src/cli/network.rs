//! `millpond network` prints the `[network]` table for the disk image's scripts, a fact a line.

use std::fmt::Write;

use super::{ConfigFile, Outcome, print};
use crate::config::Vlan;

pub(super) fn execute(file: &ConfigFile) -> Outcome {
    let network = file.load()?.network.unwrap_or_default();
    let mut text = String::new();
    for Vlan { id, address, gateway } in network.segments() {
        let address = address.map_or("dhcp".into(), |address| address.to_string());
        let gateway = gateway.map(|gateway| format!(" {gateway}")).unwrap_or_default();
        writeln!(text, "vlan {id} {address}{gateway}")?;
    }
    for server in network.dns {
        writeln!(text, "dns {server}")?;
    }
    for server in network.time_servers {
        writeln!(text, "time {server}")?;
    }
    print(text)
}
