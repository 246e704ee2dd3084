//! Installs and removes the firewall rules, sets and policy route. Their text is in `iptables/`.

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::ops::RangeInclusive;

use super::ipset::{ALIVE_SECONDS, Set};
use super::links::Links;
use super::routes::FALLBACK_PRIORITY;
use super::tool::run;
pub use super::tool::{Error, NoTools, stop_tools};
use super::{Family, Mark, OUTPUT_PROBE_PORT, PROXY_PORT, QUEUE_PROBE_PORT, queue};
use crate::config::{Config, Intercept};

const RULES: &str = include_str!("../../iptables/millpond.rules");
const SETS: &str = include_str!("../../iptables/millpond.ipset");
const ROUTE: &str = include_str!("../../iptables/millpond.route");

const CHAIN_PREFIX: &str = "MILLPOND";
const TABLE: &str = "9554";
/// The priorities of the policy rules in `iptables/millpond.route`.
const PRIORITIES: RangeInclusive<u32> = 952..=955;

/// Everything that one address family needs.
#[derive(Debug)]
pub struct Rules {
    family: Family,
    links: Links,
    /// The bridges that the viewers' ports belong to.
    bridges: BTreeSet<String>,
    sets: String,
    route: String,
    rules: String,
}

impl Rules {
    /// Makes the rules for the interfaces that the box has now.
    pub fn new(config: &Config, family: Family) -> Self {
        Self::with_links(config, family, Links::read())
    }

    fn with_links(config: &Config, family: Family, links: Links) -> Self {
        let bridges = config.intercept.lan.iter().filter_map(|lan| links.bridge_of(lan));
        let bridges: BTreeSet<_> = bridges.map(String::from).collect();
        let (from_viewers, to_viewers) = viewers_side(&config.intercept, family, &links);
        let mark = |mark: Mark| vec![masked(mark)];
        let one = |value: &dyn ToString| vec![value.to_string()];
        let servers = || {
            config
                .dsmcc
                .iter()
                .map(|dsmcc| dsmcc.server)
                .filter(|server| Family::of(server.ip()) == family)
        };
        let values = [
            ("TO_DSMCC", servers().map(|server| format!("-d {}", server.ip())).collect()),
            (
                "TO_DSMCC_PORT",
                servers()
                    .map(|server| format!("-d {} --dport {}", server.ip(), server.port()))
                    .collect(),
            ),
            (
                "UNREACHABLE",
                one(&family.pick("-p icmp --icmp-type 3", "-p icmpv6 --icmpv6-type 1")),
            ),
            (
                "PORT_UNREACHABLE",
                one(&family.pick("-p icmp --icmp-type 3/3", "-p icmpv6 --icmpv6-type 1/4")),
            ),
            // IPv4 routers fragment what we send.
            ("TOO_BIG", family.pick(Vec::new(), one(&"-p icmpv6 --icmpv6-type 2"))),
            ("FROM_VIEWER", mark(Mark::FromViewer)),
            ("PUNCH_SET", one(&Set::Punch.name(family))),
            ("FROM_LAN", from_viewers),
            ("TO_LAN", to_viewers),
            ("BRIDGE", bridges.iter().cloned().collect()),
            ("RTSP_PORT", config.intercept.rtsp_ports.iter().map(ToString::to_string).collect()),
            ("NO_MARK", mark(Mark::None)),
            ("GATE", mark(Mark::Gate)),
            ("LOCAL", mark(Mark::Local)),
            ("UPSTREAM", mark(Mark::Upstream)),
            ("CACHED", mark(Mark::Cached)),
            ("GATE_QUEUE", one(&queue::GATE)),
            ("TAP_QUEUE", one(&queue::TAP)),
            ("HOLD_QUEUE", one(&queue::HOLD)),
            ("TAP_SET", one(&Set::Tap.name(family))),
            ("HOLD_SET", one(&Set::Hold.name(family))),
            ("ALIVE_SET", one(&Set::Alive.name(family))),
            ("ALIVE_SECONDS", one(&ALIVE_SECONDS)),
            ("SET_FAMILY", one(&family.pick("inet", "inet6"))),
            ("LOOPBACK", one(&family.loopback())),
            ("PROXY_PORT", one(&PROXY_PORT)),
            ("TABLE", one(&TABLE)),
            ("OUTPUT_PROBE_PORT", one(&OUTPUT_PROBE_PORT)),
            ("QUEUE_PROBE_PORT", one(&QUEUE_PROBE_PORT)),
        ];
        let [sets, route, rules] = [SETS, ROUTE, RULES].map(|template| fill_in(template, &values));
        Self { family, links, bridges, sets, route, rules }
    }

    /// Replaces any rules of ours that are there. On failure, leaves none.
    pub fn apply(&self) -> Result<(), Error> {
        let outcome = self.install();
        if outcome.is_err() {
            let _ = remove(self.family);
        }
        outcome
    }

    /// Checks what can be known to be wrong without changing anything.
    pub fn check(&self) -> Result<(), Error> {
        self.bridges.iter().try_for_each(|bridge| self.links.check_filtered(bridge, self.family))
    }

    /// Replaces any rules of ours, with no moment in which a viewer's packet would find none.
    pub fn install(&self) -> Result<(), Error> {
        let family = self.family;
        let saved = Saved::read(family)?;
        self.check()?;
        run("ipset", &["restore", "-exist"], &self.sets)?;
        // A policy rule that is there already stays, since viewers' connections may depend on it.
        for line in self.route.lines() {
            match run("ip", &[family.pick("-4", "-6"), "-batch", "-"], line) {
                Err(Error::Failed { said, .. }) if said.contains("File exists") => {}
                outcome => drop(outcome?),
            }
        }
        // The old jumps go in the same transaction in which the new ones come.
        let mut script = String::new();
        for line in self.rules.lines() {
            let _ = writeln!(script, "{line}");
            script.extend(saved.0.iter().filter(|table| table.header == line).map(Table::unhook));
        }
        restore(family, &script)
    }
}

/// Returns the matches for packets that come from the viewers' side, and for those that go to it.
fn viewers_side(
    intercept: &Intercept,
    family: Family,
    links: &Links,
) -> (Vec<String>, Vec<String>) {
    let interfaces = intercept.lan.iter().map(|lan| match links.bridge_of(lan) {
        // This match is used only where it is needed, because it loads br_netfilter, which affects
        // every bridge.
        Some(_) => (
            format!("-m physdev --physdev-in {lan}"),
            format!("-m physdev --physdev-is-bridged --physdev-out {lan}"),
        ),
        None => (format!("-i {lan}"), format!("-o {lan}")),
    });
    if intercept.viewers.is_empty() {
        return interfaces.unzip();
    }
    let networks = intercept.viewers.iter().filter(|net| Family::of(net.address) == family);
    let from = interfaces
        .flat_map(|(from, _)| networks.clone().map(move |net| format!("{from} -s {net}")))
        .collect();
    (from, networks.map(|net| format!("-d {net}")).collect())
}

/// Writes the rules as a shell script.
impl fmt::Display for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { family, sets, route, rules, .. } = self;
        writeln!(f, "# {family}")?;
        writeln!(f, "ipset restore -exist <<'END'\n{sets}END")?;
        writeln!(f, "ip {} -batch - <<'END'\n{route}END", family.pick("-4", "-6"))?;
        writeln!(f, "{}-restore --noflush <<'END'\n{rules}END", family.iptables())
    }
}

/// Returns whatever of ours is installed, as text that changes only when that does.
pub fn in_place(family: Family) -> Result<String, Error> {
    let saved = run(&format!("{}-save", family.iptables()), &[], "")?;
    let ip = family.pick("-4", "-6");
    let rules: String =
        saved.split_inclusive('\n').filter(|line| line.contains(CHAIN_PREFIX)).collect();
    let policy = policy_rules(family)?.into_iter().filter(|(at, _)| PRIORITIES.contains(at));
    let policy: String = policy.map(|(_, line)| line).collect();
    // The command fails if there is no such table.
    let route = run("ip", &[ip, "route", "list", "table", TABLE], "").unwrap_or_default();
    Ok(rules + &policy + &route)
}

/// Removes whatever of ours is there, under any configuration.
pub fn remove(family: Family) -> Result<(), Error> {
    let mut script = String::new();
    for table in Saved::read(family)?.0.iter().filter(|table| !table.chains.is_empty()) {
        let each = |command: &str| {
            table.chains.iter().map(|chain| format!("{command} {chain}\n")).collect::<String>()
        };
        let _ = writeln!(
            script,
            "{}\n{}{}{}COMMIT",
            table.header,
            table.unhook(),
            each("-F"),
            each("-X")
        );
    }
    if !script.is_empty() {
        restore(family, &script)?;
    }
    remove_policy_rules(family)?;
    // The command fails if the table was never made.
    let _ = run("ip", &[family.pick("-4", "-6"), "route", "flush", "table", TABLE], "");
    let sets = run("ipset", &["list", "-name"], "")?;
    let ours = Set::ALL.map(|set| set.name(family));
    for set in sets.lines().filter(|set| ours.contains(set)) {
        run("ipset", &["destroy", set], "")?;
    }
    Ok(())
}

/// Returns a mark as iptables and ip write it.
fn masked(mark: Mark) -> String {
    format!("{:#x}/{:#x}", mark.within(0), Mark::MASK)
}

/// Returns the mark that our policy rules of this priority match, if we have any there.
fn mark_at(priority: u32) -> Option<String> {
    match priority {
        FALLBACK_PRIORITY => Some(masked(Mark::Upstream)),
        _ => PRIORITIES.contains(&priority).then(|| masked(Mark::Local)),
    }
}

/// Lists the policy rules that are ours, each with its priority.
fn policy_rules(family: Family) -> Result<Vec<(u32, String)>, Error> {
    let ours = |line: &str| {
        let priority = line.split_once(':')?.0.parse().ok()?;
        line.contains(&mark_at(priority)?).then(|| (priority, line.into()))
    };
    let listing = run("ip", &[family.pick("-4", "-6"), "rule", "list"], "")?;
    Ok(listing.split_inclusive('\n').filter_map(ours).collect())
}

fn remove_policy_rules(family: Family) -> Result<(), Error> {
    let mut script = String::new();
    for (priority, _) in policy_rules(family)? {
        let mark = mark_at(priority).unwrap_or_default();
        let _ = writeln!(script, "rule del priority {priority} fwmark {mark}");
    }
    run("ip", &[family.pick("-4", "-6"), "-batch", "-"], &script).map(drop)
}

fn restore(family: Family, script: &str) -> Result<(), Error> {
    run(&format!("{}-restore", family.iptables()), &["--noflush", "--wait"], script).map(drop)
}

/// Drops comments, and repeats a line for each value of the names in it.
fn fill_in(template: &str, values: &[(&str, Vec<String>)]) -> String {
    let wanted = template.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let mut lines: Vec<_> = wanted.map(|line| format!("{line}\n")).collect();
    for (name, values) in values {
        let name = format!("@{name}@");
        let expand = |line: String| {
            if line.contains(&name) {
                values.iter().map(|value| line.replace(&name, value)).collect()
            } else {
                vec![line]
            }
        };
        lines = lines.into_iter().flat_map(expand).collect();
    }
    lines.concat()
}

/// Our part of the running firewall.
struct Saved(Vec<Table>);

struct Table {
    header: String,
    chains: Vec<String>,
    /// The rules in other chains that lead to ours, without their `-A`.
    jumps: Vec<String>,
}

impl Saved {
    fn read(family: Family) -> Result<Self, Error> {
        let mut tables: Vec<Table> = Vec::new();
        for line in run(&format!("{}-save", family.iptables()), &[], "")?.lines() {
            let words: Vec<_> = line.split(' ').collect();
            match (&words[..], tables.last_mut()) {
                ([header], _) if header.starts_with('*') => tables.push(Table {
                    header: line.into(),
                    chains: Vec::new(),
                    jumps: Vec::new(),
                }),
                (["-A", from, .., "-j", to], Some(table))
                    if to.starts_with(CHAIN_PREFIX) && !from.starts_with(CHAIN_PREFIX) =>
                {
                    table.jumps.push(words[1..].join(" "));
                }
                ([first, ..], Some(table)) => {
                    if let Some(chain) = first.strip_prefix(':')
                        && chain.starts_with(CHAIN_PREFIX)
                    {
                        table.chains.push(chain.into());
                    }
                }
                _ => {}
            }
        }
        Ok(Self(tables))
    }
}

impl Table {
    /// Returns the commands that delete the jumps to our chains.
    fn unhook(&self) -> String {
        self.jumps.iter().map(|jump| format!("-D {jump}\n")).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_is_filled_in_and_lists_repeat_their_line() {
        let config =
            Config::parse("[intercept]\nlan = ['a', 'b']\nrtsp_ports = [1, 2, 3]").unwrap();
        for family in Family::BOTH {
            let script = Rules::with_links(&config, family, Links::default()).to_string();
            assert!(!script.contains('@'), "{script}");
            assert_eq!(script.matches("-j MILLPOND_FROM_LAN").count(), 2);
            assert_eq!(script.matches("--syn").count(), 3);
            assert!(!script.contains("physdev") && !script.contains("TEE"), "{script}");
        }
    }

    #[test]
    fn only_a_port_of_a_bridge_is_matched_as_one() {
        let links = Links::parse(
            r#"[{"ifname": "a1", "master": "br0", "linkinfo": {"info_slave_kind": "bridge"}},
                {"ifname": "b", "master": "red", "linkinfo": {"info_slave_kind": "vrf"}},
                {"ifname": "lo"}]"#,
        );
        let config = Config::parse("[intercept]\nlan = ['a+', 'b']").unwrap();
        let script = Rules::with_links(&config, Family::IPv4, links).to_string();
        for wanted in ["--physdev-in a+ -j", "-i b -j", "-i br0 "] {
            assert!(script.contains(wanted), "{script}");
        }
    }

    #[test]
    fn a_family_with_no_viewers_is_left_alone() {
        let config = Config::parse("[intercept]\nlan = ['a']\nviewers = ['192.0.2.0/24']").unwrap();
        let [v4, v6] = Family::BOTH
            .map(|family| Rules::with_links(&config, family, Links::default()).to_string());
        assert!(v4.contains("-i a -s 192.0.2.0/24 -j MILLPOND_FROM_LAN"), "{v4}");
        assert!(!v6.contains("-j MILLPOND_FROM_LAN"), "{v6}");
    }
}
