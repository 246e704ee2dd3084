//! The box's interfaces, and which of them are ports of a bridge.

use serde::Deserialize;

use super::Family;
use super::tool::{Error, run};
use crate::config::Interface;

/// The part of `ip -details -json address` that matters here.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Link {
    #[serde(rename = "ifname")]
    pub name: String,
    pub mtu: u32,
    flags: Vec<String>,
    master: Option<String>,
    linkinfo: Info,
    addr_info: Vec<Address>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Info {
    info_kind: String,
    info_slave_kind: String,
    info_data: serde_json::Value,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Address {
    family: String,
    scope: String,
}

impl Link {
    /// Returns the bridge that this is a port of.
    pub fn bridge(&self) -> Option<&str> {
        if self.linkinfo.info_slave_kind == "bridge" { self.master.as_deref() } else { None }
    }

    pub fn is_bridge(&self) -> bool {
        self.linkinfo.info_kind == "bridge"
    }

    /// Says whether the interface has a flag such as `UP` or `NO-CARRIER`.
    pub fn has_flag(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    /// Says whether the interface has an address of this family that is not link-local.
    pub fn has_address(&self, family: Family) -> bool {
        let family = family.pick("inet", "inet6");
        self.addr_info.iter().any(|address| address.family == family && address.scope == "global")
    }
}

/// The box's interfaces as they are now.
#[derive(Debug, Default)]
pub(super) struct Links(Vec<Link>);

impl Links {
    /// Lists the interfaces. Without `ip` there are none, and installing the rules will say why.
    pub fn read() -> Self {
        Self::parse(&run("ip", &["-details", "-json", "address"], "").unwrap_or_default())
    }

    pub fn parse(json: &str) -> Self {
        Self(serde_json::from_str(json).unwrap_or_default())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.0.iter()
    }

    pub fn named(&self, name: &str) -> Option<&Link> {
        self.iter().find(|link| link.name == name)
    }

    /// Returns the bridge that `interface` is a port of.
    pub fn bridge_of(&self, interface: &Interface) -> Option<&str> {
        self.iter().filter(|link| interface.matches(&link.name)).find_map(Link::bridge)
    }

    /// Checks that iptables sees what a bridge forwards. We do not turn that on ourselves, because
    /// it puts all bridged traffic under the FORWARD chain.
    pub fn check_filtered(&self, bridge: &str, family: Family) -> Result<(), Error> {
        let tables = family.iptables();
        let own = self
            .named(bridge)
            .is_some_and(|link| link.linkinfo.info_data[format!("nf_call_{tables}")] == 1);
        // The file is there only while br_netfilter is loaded.
        match std::fs::read_to_string(format!("/proc/sys/net/bridge/bridge-nf-call-{tables}")) {
            Ok(every_bridge) if own || every_bridge.trim() == "1" => Ok(()),
            _ => Err(Error::Unfiltered { bridge: bridge.into(), tables }),
        }
    }
}
