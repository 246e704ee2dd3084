//! The `[network]` table, which only the disk image acts on.

use std::net::{IpAddr, Ipv4Addr};

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::Network;
use super::values::{is_host_name, list, parsed};

/// Each VLAN costs a bridge, and an interface for each port.
const MAX_VLANS: usize = 32;

/// How the image's bridge gets its address, and which tagged VLANs it caches on.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Networking {
    /// Without one, the box asks DHCP.
    #[serde(deserialize_with = "own_address")]
    pub address: Option<Network>,
    #[serde(deserialize_with = "gateway")]
    pub gateway: Option<Ipv4Addr>,
    #[serde(deserialize_with = "name_servers")]
    pub dns: Vec<IpAddr>,
    #[serde(deserialize_with = "time_servers")]
    pub time_servers: Vec<String>,
    #[serde(rename = "vlan")]
    pub vlans: Vec<Vlan>,
}

/// A tagged VLAN, in which the box needs an address of its own.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Vlan {
    #[serde(deserialize_with = "vlan_id")]
    pub id: u16,
    #[serde(default, deserialize_with = "own_address")]
    pub address: Option<Network>,
    #[serde(default, deserialize_with = "gateway")]
    pub gateway: Option<Ipv4Addr>,
}

impl Networking {
    /// Returns the untagged network as VLAN 0, and then the tagged ones.
    pub fn segments(&self) -> impl Iterator<Item = Vlan> {
        let untagged = Vlan { id: 0, address: self.address, gateway: self.gateway };
        [untagged].into_iter().chain(self.vlans.iter().cloned())
    }

    fn check(&self) -> Result<(), String> {
        if self.vlans.len() > MAX_VLANS {
            return Err(format!("there may be at most {MAX_VLANS} VLANs"));
        }
        for (place, Vlan { id, address, gateway }) in self.segments().enumerate() {
            match (address, gateway) {
                (None, Some(gateway)) => {
                    return Err(format!(
                        "the gateway {gateway} needs a fixed address; add address, or leave both to DHCP"
                    ));
                }
                (Some(own), Some(gateway)) if !own.contains(gateway.into()) => {
                    return Err(format!("the gateway {gateway} is outside {own}"));
                }
                (Some(own), Some(gateway)) if own.address == gateway => {
                    return Err(format!("{gateway} is both the box's address and its gateway"));
                }
                _ => {}
            }
            for earlier in self.segments().take(place) {
                if earlier.id == id {
                    return Err(format!("there are two tables for VLAN {id}; merge them"));
                }
                if let Some((one, other)) = earlier.address.zip(address)
                    && (one.contains(other.address) || other.contains(one.address))
                {
                    return Err(format!(
                        "{one} and {other} overlap; each VLAN needs its own network"
                    ));
                }
            }
        }
        Ok(())
    }
}

pub(super) fn checked<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Networking>, D::Error> {
    let networking = Networking::deserialize(input)?;
    networking.check().map_err(D::Error::custom)?;
    Ok(Some(networking))
}

fn own_address<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Network>, D::Error> {
    let parse = |text: &str| match text {
        _ if text.eq_ignore_ascii_case("dhcp") => Some(None),
        _ => Network::new(text).filter(Network::names_ipv4_host).map(Some),
    };
    parsed(
        input,
        parse,
        "the box's IPv4 address and its prefix, such as \"192.168.1.2/24\", or \"dhcp\"",
    )
}

fn gateway<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Ipv4Addr>, D::Error> {
    parsed(input, |text| text.parse().ok(), "an IPv4 address such as \"192.168.1.1\"").map(Some)
}

fn name_servers<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpAddr>, D::Error> {
    let wanted = "a list of addresses, such as [\"192.168.1.1\"]";
    list(input, |address| address.as_str()?.parse().ok(), wanted)
}

fn time_servers<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let is_host = |text: &&str| is_host_name(text) || text.parse::<IpAddr>().is_ok();
    let wanted = "a list of names or addresses, such as [\"pool.ntp.org\"]";
    list(input, |host| host.as_str().filter(is_host).map(Into::into), wanted)
}

fn vlan_id<'de, D: Deserializer<'de>>(input: D) -> Result<u16, D::Error> {
    match Value::deserialize(input)? {
        Value::Integer(id @ 1..=4094) => Ok(id as u16),
        _ => Err(D::Error::custom("expected a VLAN's number, from 1 to 4094, with no quotes")),
    }
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn what_would_leave_the_box_unreachable_is_refused_with_its_cause() {
        const FIXED: &str = "address = '192.0.2.3/24'\n";
        const VLAN: &str = "[[network.vlan]]\nid = 7\n";
        for (table, cause) in [
            ("address = '192.0.2.3'".into(), "/24"),
            ("address = '192.0.2.0/24'".into(), "the box's IPv4 address"),
            ("address = '192.0.2.255/24'".into(), "the box's IPv4 address"),
            ("gateway = '192.0.2.1'".into(), "needs a fixed address"),
            (format!("{FIXED}gateway = '198.51.100.1'"), "is outside 192.0.2.3/24"),
            (format!("{FIXED}gateway = '192.0.2.3'"), "is both"),
            ("dns = ['ns.example']".into(), "list of addresses"),
            ("time_servers = ['a b']".into(), "pool.ntp.org"),
            ("[[network.vlan]]\nid = 4095".into(), "1 to 4094"),
            (format!("{VLAN}{VLAN}"), "two tables for VLAN 7"),
            (format!("{FIXED}{VLAN}address = '192.0.2.9/25'"), "overlap"),
        ] {
            let text = format!("[intercept]\nlan = ['a']\n[network]\n{table}");
            let said = Config::parse(&text).unwrap_err().to_string();
            assert!(said.contains(cause), "{said}");
        }
    }
}
