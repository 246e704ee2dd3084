//! Follows an imagined packet through the output of `nft --json list ruleset`.
//!
//! A packet must be accepted by every table, so the rules that millpond adds to iptables' own cannot
//! save it from another. Only the common matches are understood, and any other may or may not hold.

use serde::Deserialize;
use serde_json::{Value, json};

/// The kernel allows no more jumps than this.
const MAX_DEPTH: u8 = 16;

#[derive(Debug, Default, Deserialize)]
pub(super) struct Ruleset {
    #[serde(rename = "nftables")]
    objects: Vec<Object>,
}

#[derive(Debug, Deserialize)]
struct Object {
    chain: Option<Chain>,
    rule: Option<Rule>,
}

#[derive(Debug, Deserialize)]
pub(super) struct Chain {
    pub family: String,
    pub table: String,
    pub name: String,
    hook: Option<String>,
    policy: Option<String>,
}

#[derive(Debug, Deserialize)]
struct Rule {
    family: String,
    table: String,
    chain: String,
    expr: Vec<Value>,
}

/// What a rule can ask of a packet. Values are spelt as nft spells them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Packet<'a> {
    pub protocol: &'a str,
    pub destination_port: u16,
    pub state: &'a str,
    pub mark: u32,
    /// These are `None` where they are not known.
    pub input: Option<&'a str>,
    pub output: Option<&'a str>,
}

/// What a chain does with a packet.
#[derive(Debug, Default)]
pub(super) struct Fate {
    /// It is dropped, unless it is accepted first.
    pub is_dropped: bool,
    /// A rule that cannot be judged from here may accept it first.
    pub may_be_accepted: bool,
    pub may_be_offloaded: bool,
    /// A rule may give it a new mark that keeps nothing of the old.
    pub may_lose_mark: bool,
}

impl Chain {
    /// Whether this is one of iptables' chains, at whose head millpond puts its own rules.
    pub fn is_iptables(&self) -> bool {
        self.family != "inet"
            && ["raw", "mangle", "nat", "filter", "security"].contains(&self.table.as_str())
            && self.hook.as_ref().is_some_and(|hook| self.name == hook.to_uppercase())
    }
}

impl Ruleset {
    /// Lists the chains that see IP packets at this hook.
    pub fn chains_at(&self, hook: &str) -> impl Iterator<Item = &Chain> {
        self.objects.iter().filter_map(|object| object.chain.as_ref()).filter(move |chain| {
            chain.hook.as_deref() == Some(hook)
                && ["inet", "ip", "ip6"].contains(&chain.family.as_str())
        })
    }

    pub fn fate(&self, chain: &Chain, packet: Packet<'_>) -> Fate {
        let mut fate = Fate::default();
        if !self.walk(chain, &chain.name, packet, MAX_DEPTH, &mut fate) {
            fate.is_dropped = chain.policy.as_deref() == Some("drop");
        }
        fate
    }

    /// Goes through the chain `name` of the same table as `base`. Returns true if the packet is sure
    /// to be accepted or dropped there.
    fn walk(
        &self,
        base: &Chain,
        name: &str,
        packet: Packet<'_>,
        depth: u8,
        fate: &mut Fate,
    ) -> bool {
        let rules = self.objects.iter().filter_map(|object| object.rule.as_ref());
        let is_here = |rule: &&Rule| {
            rule.family == base.family && rule.table == base.table && rule.chain == name
        };
        for rule in rules.filter(is_here) {
            let mut is_sure = true;
            for (kind, value) in rule.expr.iter().filter_map(Value::as_object).flatten() {
                match kind.as_str() {
                    "match" => match holds(value, packet) {
                        Some(true) => {}
                        Some(false) => break,
                        None => is_sure = false,
                    },
                    "limit" | "quota" | "xt" => is_sure = false,
                    "accept" if is_sure => return true,
                    "accept" | "vmap" => fate.may_be_accepted = true,
                    "drop" | "reject" if is_sure => {
                        fate.is_dropped = true;
                        return true;
                    }
                    "return" if is_sure => return false,
                    "flow" => fate.may_be_offloaded = true,
                    "mangle" => {
                        fate.may_lose_mark |= value["key"] == json!({"meta": {"key": "mark"}})
                            && value["value"].is_u64();
                    }
                    "jump" | "goto" if depth > 0 => {
                        let target = value["target"].as_str().unwrap_or_default();
                        let is_settled = self.walk(base, target, packet, depth - 1, fate);
                        if is_sure && (is_settled || kind == "goto") {
                            return is_settled;
                        }
                        fate.may_be_accepted |= is_settled && !fate.is_dropped;
                        fate.is_dropped = false;
                    }
                    _ => {}
                }
            }
        }
        false
    }
}

/// Says whether a match holds for the packet, if that can be told.
fn holds(test: &Value, packet: Packet<'_>) -> Option<bool> {
    let left = &test["left"];
    // A match on a header's field implies that the packet has that header.
    if let Some(header @ ("tcp" | "udp" | "icmp" | "icmpv6")) = left["payload"]["protocol"].as_str()
        && !is_same(&header.into(), &packet.protocol.into())
    {
        return Some(false);
    }
    let is_among = is_among(&evaluate(left, packet)?, &test["right"])?;
    match test["op"].as_str()? {
        "==" | "in" => Some(is_among),
        "!=" => Some(!is_among),
        _ => None,
    }
}

fn evaluate(expression: &Value, packet: Packet<'_>) -> Option<Value> {
    if let Some([left, mask]) = expression["&"].as_array().map(Vec::as_slice) {
        return Some((evaluate(left, packet)?.as_u64()? & mask.as_u64()?).into());
    }
    if expression["ct"]["key"] == "state" {
        return Some(packet.state.into());
    }
    let name = expression["meta"]["key"].as_str().or(expression["payload"]["field"].as_str())?;
    Some(match name {
        "mark" => packet.mark.into(),
        "l4proto" | "protocol" | "nexthdr" => packet.protocol.into(),
        "dport" => packet.destination_port.into(),
        "iif" | "iifname" => packet.input?.into(),
        "oif" | "oifname" => packet.output?.into(),
        _ => return None,
    })
}

/// Returns `None` for a named set or a wildcard.
fn is_among(value: &Value, choices: &Value) -> Option<bool> {
    if let Some(members) = choices.as_array().or(choices["set"].as_array()) {
        let verdicts: Vec<_> = members.iter().map(|member| is_among(value, member)).collect();
        return if verdicts.contains(&Some(true)) {
            Some(true)
        } else {
            verdicts.iter().all(Option::is_some).then_some(false)
        };
    }
    if let Some([low, high]) = choices["range"].as_array().map(Vec::as_slice) {
        return Some((low.as_u64()?..=high.as_u64()?).contains(&value.as_u64()?));
    }
    let is_plain = choices.is_u64() || choices.as_str().is_some_and(|it| !it.contains(['@', '*']));
    is_plain.then(|| is_same(value, choices))
}

fn is_same(one: &Value, other: &Value) -> bool {
    // nft has two names for this protocol.
    let is_icmpv6 = |name: &Value| name == "icmpv6" || name == "ipv6-icmp";
    one == other || is_icmpv6(one) && is_icmpv6(other)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEDIA: Packet<'_> = Packet {
        protocol: "udp",
        destination_port: 5000,
        state: "established",
        mark: 0,
        input: None,
        output: Some("lan0"),
    };

    /// `rules` are those of a forward chain with a policy of drop, each with the chain that it is in.
    fn fate(rules: &[(&str, Value)]) -> Fate {
        let chain = json!({"chain": {
            "family": "inet", "table": "t", "name": "base", "hook": "forward", "policy": "drop"
        }});
        let rules = rules.iter().map(|(chain, expr)| {
            json!({"rule": {"family": "inet", "table": "t", "chain": chain, "expr": expr}})
        });
        let objects: Vec<_> = std::iter::once(chain).chain(rules).collect();
        let ruleset: Ruleset = serde_json::from_value(json!({ "nftables": objects })).unwrap();
        ruleset.fate(ruleset.chains_at("forward").next().unwrap(), MEDIA)
    }

    fn meta(key: &str, right: Value) -> Value {
        json!({"match": {"op": "==", "left": {"meta": {"key": key}}, "right": right}})
    }

    #[test]
    fn a_flow_table_matters_only_if_it_can_take_udp() {
        let offload = |protocols| {
            let flow = json!({"flow": {"op": "add", "flowtable": "@ft"}});
            fate(&[("base", json!([meta("l4proto", protocols), flow]))]).may_be_offloaded
        };
        assert!(offload(json!({"set": ["tcp", "udp"]})));
        assert!(!offload(json!("tcp")));
    }

    #[test]
    fn a_verdict_behind_a_jump_is_only_as_sure_as_the_jump() {
        let through = |key, verdict: &str| {
            let jump = json!([meta(key, json!("lan0")), {"jump": {"target": "zone"}}]);
            let Fate { is_dropped, may_be_accepted, .. } =
                fate(&[("base", jump), ("zone", json!([{ verdict: null }]))]);
            (is_dropped, may_be_accepted)
        };
        assert_eq!(through("oifname", "accept"), (false, false));
        assert_eq!(through("iifname", "accept"), (true, true));
        assert_eq!(through("iifname", "reject"), (true, false));
    }
}
