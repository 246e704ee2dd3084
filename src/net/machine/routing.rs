//! Checks whether viewers' packets will reach the daemon, and the daemon's will reach them.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::{Finding, Findings, Subject};
use crate::config::Intercept;
use crate::net::links::{Link, Links};
use crate::net::{Family, tool};

/// The part of `ip -json route` that matters here.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct KernelRoute {
    dst: String,
    dev: String,
}

/// The viewers' side of the box, as it is now.
struct ViewerSide<'a> {
    intercept: &'a Intercept,
    links: &'a Links,
    /// The interfaces that `intercept.lan` names.
    lan: Vec<&'a Link>,
    /// The IPv4 routes of every table.
    routes: Vec<KernelRoute>,
}

pub(super) fn examine(intercept: &Intercept, links: &Links) -> Vec<Finding> {
    // Every machine has loopback, so with no interfaces `ip` is at fault, which is reported
    // elsewhere.
    if links.iter().next().is_none() {
        return Vec::new();
    }
    let named = |link: &&Link| intercept.lan.iter().any(|lan| lan.matches(&link.name));
    let routes = tool::run("ip", &["-4", "-json", "route", "show", "table", "all"], "");
    let routes = serde_json::from_str(&routes.unwrap_or_default()).unwrap_or_default();
    let side = ViewerSide { intercept, links, lan: links.iter().filter(named).collect(), routes };

    let mut findings = side.interfaces();
    if !side.lan.is_empty() {
        findings.extend(side.forwarding());
        findings.extend(side.reverse_path());
    }
    findings
}

impl ViewerSide<'_> {
    fn interfaces(&self) -> Vec<Finding> {
        let mut found = Findings::on(Subject::Interfaces);
        let others = self.links.iter().filter(|link| !link.has_flag("LOOPBACK"));
        let others = others.map(|link| link.name.as_str()).collect::<Vec<_>>().join(", ");
        for lan in &self.intercept.lan {
            if !self.lan.iter().any(|link| lan.matches(&link.name)) {
                found.fault(
                    format!("there is no interface {lan}"),
                    format!("set intercept.lan to the one that faces the viewers, of: {others}"),
                );
            }
        }
        for link @ Link { name, .. } in &self.lan {
            if !link.has_flag("UP") {
                found.fault(format!("{name} is down"), format!("run `ip link set {name} up`"));
            } else if link.has_flag("NO-CARRIER") {
                found.warn(format!("{name} has no link"), "plug in its cable, if it has viewers");
            }
        }
        for Link { name, .. } in self.routed() {
            if self.intercept.viewers.is_empty() && self.default_routes().any(|dev| dev == name) {
                found.warn(
                    format!("the default route leaves by {name}, and origins that way are not cached"),
                    "name the viewers' interface in intercept.lan or, beside a router, their networks in intercept.viewers",
                );
            }
        }
        for bridge in self.bridges() {
            let Link { name, .. } = bridge;
            if !Family::BOTH.into_iter().any(|family| bridge.has_address(family)) {
                found.fault(
                    format!("{name} has no address, so the box cannot reach viewers or origins"),
                    format!("give {name} an address and a default route, by DHCP or by hand"),
                );
            } else if bridge.has_address(Family::IPv4) && self.default_routes().next().is_none() {
                found.warn(
                    "there is no default route, so origins on other networks are not cached",
                    format!("run `ip route add default via ROUTER dev {name}`"),
                );
            }
        }
        let describe = |link: &&Link| match link.bridge() {
            Some(bridge) => format!("{} is a port of {bridge}", link.name),
            None => format!("{} is up", link.name),
        };
        found.or_ok(self.lan.iter().map(describe).collect::<Vec<_>>().join(", "))
    }

    fn forwarding(&self) -> Vec<Finding> {
        let mut found = Findings::on(Subject::Forwarding);
        for link @ Link { name, .. } in self.routed() {
            if setting("ipv4", name, "forwarding") == 0 {
                let mend = match setting("ipv4", "all", "forwarding") {
                    0 => sysctl("net.ipv4.ip_forward=1"),
                    _ => sysctl(&assignment(name, "forwarding", 1)),
                };
                let or = ". If it is only to bridge, set intercept.lan to the viewers' port of it";
                let or = if link.is_bridge() { or } else { "" };
                found.fault(format!("IPv4 from {name} is not forwarded"), mend + or);
            }
            if link.has_address(Family::IPv6) && setting("ipv6", "all", "forwarding") == 0 {
                found.warn(
                    format!("{name} has an IPv6 address, but IPv6 is not forwarded"),
                    sysctl("net.ipv6.conf.all.forwarding=1"),
                );
            }
            if !self.intercept.viewers.is_empty()
                && self.default_routes().any(|dev| dev == name)
                && let Some(assignments) = turning_off(name, "send_redirects")
            {
                found.warn(
                    format!("{name} sends redirects, which can lead traffic past the box"),
                    sysctl(&assignments),
                );
            }
        }
        for bridge @ Link { name, .. } in self.bridges() {
            for family in Family::BOTH {
                if self.links.check_filtered(name, family).is_ok() {
                    continue;
                }
                let tables = family.iptables();
                let detail = format!("{tables} does not see what {name} bridges");
                let mend = format!(
                    "run `modprobe br_netfilter` and `ip link set {name} type bridge nf_call_{tables} 1`"
                );
                match family {
                    Family::IPv4 => found.fault(detail, mend),
                    Family::IPv6 if bridge.has_address(family) => found.warn(detail, mend),
                    Family::IPv6 => {}
                }
            }
        }
        found.or_ok("viewers' packets are passed on, and iptables sees them")
    }

    /// Checks reverse path filtering. Strict filtering does no harm by itself, so only what makes
    /// its look-up go wrong is reported.
    fn reverse_path(&self) -> Vec<Finding> {
        let mut found = Findings::on(Subject::RpFilter);
        for Link { name, .. } in self.routed() {
            let strict = ["all", name].map(|scope| setting("ipv4", scope, "rp_filter"));
            if strict.into_iter().max() == Some(1)
                && self.routes.iter().all(|route| route.dev != *name)
            {
                found.fault(
                    format!("{name} filters strictly and no route leaves by it, so it drops viewers' packets"),
                    format!(
                        "add a route to the viewers by {name}, or {}",
                        sysctl(&assignment(name, "rp_filter", 2))
                    ),
                );
            }
        }
        found.or_ok("it lets the packets for millpond through")
    }

    fn routed(&self) -> impl Iterator<Item = &Link> {
        self.lan.iter().copied().filter(|link| link.bridge().is_none())
    }

    fn bridges(&self) -> impl Iterator<Item = &Link> {
        let names: BTreeSet<_> = self.lan.iter().filter_map(|link| link.bridge()).collect();
        names.into_iter().filter_map(|name| self.links.named(name))
    }

    /// Lists the interfaces that default routes leave by, but for loopback, which is our own route.
    fn default_routes(&self) -> impl Iterator<Item = &str> {
        let defaults = self.routes.iter().filter(|route| route.dst == "default");
        defaults.map(|route| route.dev.as_str()).filter(|&dev| dev != "lo")
    }
}

/// Reads one of an interface's sysctl settings. A setting that cannot be read counts as off.
fn setting(family: &str, interface: &str, key: &str) -> u32 {
    let text = std::fs::read_to_string(format!("/proc/sys/net/{family}/conf/{interface}/{key}"));
    text.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
}

/// Returns the assignments that turn a flag off, if it is on. Such a flag is on if either `all` or
/// the interface has it.
fn turning_off(interface: &str, key: &str) -> Option<String> {
    let on = ["all", interface].into_iter().filter(|scope| setting("ipv4", scope, key) != 0);
    on.map(|scope| assignment(scope, key, 0)).reduce(|one, other| format!("{one} {other}"))
}

fn assignment(interface: &str, key: &str, value: u32) -> String {
    // sysctl reads a dot as a separator, so a VLAN's is written as a slash.
    format!("net.ipv4.conf.{}.{key}={value}", interface.replace('.', "/"))
}

fn sysctl(assignments: &str) -> String {
    format!("run `sysctl -w {assignments}`, and keep that in /etc/sysctl.d")
}
