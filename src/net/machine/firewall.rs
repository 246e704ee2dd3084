//! Checks whether the operator's firewall lets the daemon's packets pass, and shows it the origins'.

use super::nftables::{Chain, Packet, Ruleset};
use super::{Finding, Findings, Subject};
use crate::config::Intercept;
use crate::net::links::{Link, Links};
use crate::net::{Family, Mark, tool};

/// Players choose their media ports from about here.
const MEDIA_PORT: u16 = 50_000;

pub(super) fn examine(intercept: &Intercept, links: &Links) -> Vec<Finding> {
    let mut found = Findings::on(Subject::Firewall);
    let mut is_readable = false;
    for family in Family::BOTH {
        if let Ok(saved) = tool::run(&format!("{}-save", family.iptables()), &[], "") {
            is_readable = true;
            examine_iptables(&mut found, family, &saved);
        }
    }
    let listing = tool::run("nft", &["--json", "list", "ruleset"], "").unwrap_or_default();
    let ruleset = serde_json::from_str(&listing).ok();
    let is_lan = |link: &&Link| intercept.lan.iter().any(|lan| lan.matches(&link.name));
    if let (Some(ruleset), Some(lan)) = (&ruleset, links.iter().find(is_lan)) {
        let rtsp_port = intercept.rtsp_ports.first().map_or(0, |port| port.get());
        examine_nftables(&mut found, ruleset, lan.bridge().unwrap_or(&lan.name), rtsp_port);
    }
    found.or_ok(match (is_readable, ruleset) {
        (false, _) => "it has not been examined, which needs root",
        (true, None) => "iptables lets millpond work; without `nft`, no other table is examined",
        (true, Some(_)) => "it lets millpond's packets pass, and offloads no media",
    })
}

fn examine_iptables(found: &mut Findings, family: Family, saved: &str) {
    let tables = family.iptables();
    if saved.contains("-j FLOWOFFLOAD") {
        found.fault(
            format!("{tables} offloads flows, whose media the daemon then cannot see"),
            "turn flow offloading off, or limit it to TCP",
        );
    }
    if saved.contains(":MILLPOND_MEDIA") && !saved.contains("-A MILLPOND_MEDIA") {
        found.fault(
            format!("the chain MILLPOND_MEDIA of {tables} is empty, so no media is queued"),
            "run `millpond rules apply`",
        );
    }
    // The daemon's packets have our bits beside the operator's, from OUTPUT on.
    let tests_whole_mark = |line: &&str| {
        let mark = line.split_once("-m mark --mark ").and_then(|(_, rest)| rest.split(' ').next());
        line.starts_with("-A POSTROUTING")
            && mark.is_some_and(|it| !it.contains('/') && it != "0x0")
    };
    if let Some(rule) = saved.lines().find(tests_whole_mark) {
        found.warn(
            format!("the daemon's connections to origins do not match the {tables} rule {rule}"),
            format!("give its mark the mask {:#x}", !Mark::MASK),
        );
    }
}

fn examine_nftables(found: &mut Findings, ruleset: &Ruleset, lan: &str, rtsp_port: u16) {
    let syn = Packet {
        protocol: "tcp",
        destination_port: rtsp_port,
        state: "new",
        mark: Mark::Local.within(0),
        input: Some("lo"),
        output: Some("lo"),
    };
    // No interface has an empty name, so this one matches no rule for a particular interface.
    let upstream = Packet { mark: Mark::Upstream.within(0), input: Some(""), output: None, ..syn };
    let media = Packet {
        protocol: "udp",
        destination_port: MEDIA_PORT,
        state: "untracked",
        mark: Mark::Cached.within(0),
        input: Some(""),
        output: Some(lan),
    };
    let from_viewer = Packet { state: "established", input: Some(lan), output: Some(""), ..syn };
    let too_big = Packet { protocol: "icmpv6", destination_port: 0, state: "untracked", ..syn };
    let outgoing =
        [("cached media", media), ("connections to origins", upstream), ("viewers' SYNs", syn)];
    let incoming =
        [("viewers' SYNs", syn), ("viewers' requests", from_viewer), ("routers' MTUs", too_big)];
    for (hook, packets) in [("output", outgoing), ("postrouting", outgoing), ("input", incoming)] {
        for chain in ruleset.chains_at(hook).filter(|chain| !chain.is_iptables()) {
            examine_chain(found, ruleset, chain, &packets);
        }
    }

    for chain in ruleset.chains_at("prerouting").filter(|chain| !chain.is_iptables()) {
        if ruleset.fate(chain, from_viewer).may_lose_mark {
            let detail = format!("{} overwrites the mark of packets for millpond", describe(chain));
            found.fault(detail, exemption(chain));
        }
    }
    let forwarded = Packet { state: "established", mark: 0, input: None, ..media };
    for chain in ruleset.chains_at("forward") {
        if ruleset.fate(chain, forwarded).may_be_offloaded {
            found.fault(
                format!("{} offloads UDP, whose media the daemon then cannot see", describe(chain)),
                "turn flow offloading off, or limit it to TCP",
            );
        }
    }
}

/// Reports the worst that a chain does to any of the `packets`, each of which has a description.
fn examine_chain(
    found: &mut Findings,
    ruleset: &Ruleset,
    chain: &Chain,
    packets: &[(&str, Packet<'_>)],
) {
    let fates = packets.iter().map(|&(what, packet)| (what, ruleset.fate(chain, packet)));
    let dropped = fates.filter(|(_, fate)| fate.is_dropped);
    match dropped.min_by_key(|(_, fate)| fate.may_be_accepted) {
        Some((what, fate)) if fate.may_be_accepted => {
            found.warn(format!("{} may drop {what}", describe(chain)), exemption(chain));
        }
        Some((what, _)) => {
            found.fault(format!("{} drops {what}", describe(chain)), exemption(chain))
        }
        None => {}
    }
}

fn describe(Chain { family, table, name, .. }: &Chain) -> String {
    format!("the chain {name} of the nftables table {family} {table}")
}

fn exemption(Chain { family, table, name, .. }: &Chain) -> String {
    format!(
        "run `nft insert rule {family} {table} {name} meta mark and {:#x} != 0 accept`, and keep that in your ruleset",
        Mark::MASK
    )
}
