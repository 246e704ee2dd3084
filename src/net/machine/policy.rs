//! Checks whether the daemon's packets can go the way that viewers' and origins' go, and are not too
//! big for it.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Finding, Findings, Subject};
use crate::config::Intercept;
use crate::net::links::Links;
use crate::net::{Family, Mark, tool};

/// The part of `ip -details -json rule` that matters here.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Rule {
    priority: u32,
    iif: Option<String>,
    fwmark: Option<String>,
    fwmask: Option<String>,
    table: Option<String>,
    protocol: String,
}

/// The part of `ip -details -json route` that matters here.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Route {
    dst: String,
    dev: String,
    gateway: Option<String>,
    table: Option<String>,
    metrics: Vec<Metrics>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Metrics {
    mtu: Option<u32>,
}

impl Rule {
    /// The mark that the rule looks for, and its mask.
    fn mark(&self) -> Option<(u32, u32)> {
        let number = |text: &String| u32::from_str_radix(text.trim_start_matches("0x"), 16).ok();
        let mask = self.fwmask.as_ref().and_then(number).unwrap_or(u32::MAX);
        Some((number(self.fwmark.as_ref()?)?, mask))
    }

    fn is_ours(&self) -> bool {
        self.mark().is_some_and(|(_, mask)| mask == Mark::MASK)
    }

    /// Whether the rule can match a forwarded packet, and not the daemon's in its place.
    fn is_for_forwarded_only(&self) -> bool {
        self.iif.as_deref().is_some_and(|interface| interface != "lo")
            || self.mark().is_some_and(|(_, mask)| mask & Mark::MASK != 0)
    }
}

impl Route {
    fn table(&self) -> &str {
        self.table.as_deref().unwrap_or("main")
    }
}

pub(super) fn examine(intercept: &Intercept, links: &Links) -> Vec<Finding> {
    let is_lan = |name: &str| {
        let is_bridge_of = |lan| links.bridge_of(lan) == Some(name);
        intercept.lan.iter().any(|lan| lan.matches(name) || is_bridge_of(lan))
    };
    let mut found = Findings::on(Subject::PolicyRouting);
    let mut narrowest = None;
    for family in Family::BOTH {
        let rules: Vec<Rule> = list(family, &["rule", "show"]);
        let routes: Vec<Route> = list(family, &["route", "show", "table", "all"]);
        examine_our_rules(&mut found, family, &rules);
        for rule in rules.iter().filter(|rule| !rule.is_ours()) {
            examine_rule(&mut found, family, rule, &routes, is_lan);
        }
        let learned: Vec<Route> = list(family, &["route", "show", "cache"]);
        let to_viewers = routes.iter().chain(&learned).filter(|route| is_lan(&route.dev));
        let mtus = to_viewers.flat_map(|route| &route.metrics).filter_map(|metrics| metrics.mtu);
        narrowest = mtus.chain(narrowest).min();
    }
    let mut findings = found.or_ok("the daemon's packets can go the way that viewers' go");

    let own = links.iter().filter(|link| is_lan(&link.name)).map(|link| link.mtu);
    if let Some(mtu) = own.chain(narrowest).min() {
        findings.extend(Findings::on(Subject::Mtu).or_ok(format!(
            "the smallest known on the way to viewers is {mtu}; larger media goes in fragments"
        )));
    }
    findings
}

fn examine_our_rules(found: &mut Findings, family: Family, rules: &[Rule]) {
    let delivers = |rule: &&Rule| rule.is_ours() && rule.priority == 954;
    let has_any = rules.iter().any(Rule::is_ours);
    if has_any && !rules.iter().any(|rule| delivers(&rule)) {
        found.fault(
            format!("millpond's {family} policy rule has gone"),
            "run `millpond rules apply`",
        );
    } else if has_any && rules.iter().filter(delivers).all(|rule| rule.protocol != "kernel") {
        found.warn(
            format!("systemd-networkd would delete millpond's {family} policy rule"),
            "run `millpond rules apply`, or load what `millpond rules print` now prints",
        );
    }
}

fn examine_rule(
    found: &mut Findings,
    family: Family,
    rule: &Rule,
    routes: &[Route],
    is_lan: impl Fn(&str) -> bool,
) {
    let name = format!("the {family} policy rule {}", rule.priority);
    if rule.mark().is_some_and(|(mark, _)| mark & Mark::MASK != 0) {
        return found.fault(
            format!("{name} uses millpond's bits of the mark"),
            format!("choose a mark outside {:#x}", Mark::MASK),
        );
    }
    if !rule.is_for_forwarded_only() {
        return;
    }
    let main = || routes.iter().filter(|route| route.table() == "main");
    for route in routes.iter().filter(|route| Some(route.table()) == rule.table.as_deref()) {
        let covers = |other: &&Route| other.dst == route.dst || other.dst == "default";
        let is_followed = if is_lan(&route.dev) && route.dst != "default" {
            let mut same = main().filter(|other| other.dst == route.dst).peekable();
            // Our packets to viewers take the main table's route.
            match same.peek() {
                Some(_) => same.any(|other| other.dev == route.dev),
                None => route.gateway.is_none(),
            }
        } else {
            // Our packets to origins take any route of the main table's that has the right interface.
            let mut rivals =
                main().filter(covers).filter(|other| other.dev == route.dev).peekable();
            rivals.peek().is_none() || rivals.any(|other| other.gateway == route.gateway)
        };
        if !is_followed {
            return found.warn(
                format!(
                    "the daemon cannot follow {name} to {}, and caches nothing there",
                    route.dst
                ),
                "select by source or destination address, or by a mark with a mask",
            );
        }
    }
}

/// Without `ip` the list is empty, which is reported elsewhere.
fn list<T: DeserializeOwned>(family: Family, command: &[&str]) -> Vec<T> {
    let arguments = [&[family.pick("-4", "-6"), "-details", "-json"], command].concat();
    serde_json::from_str(&tool::run("ip", &arguments, "").unwrap_or_default()).unwrap_or_default()
}
