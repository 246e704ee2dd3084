//! Checks for the programs and kernel modules that the rules need.

use std::fs;
use std::path::Path;

use super::{Finding, Findings, Subject};
use crate::net::tool;

const PROGRAMS: [&str; 4] = ["ip", "ipset", "iptables-restore", "iptables-save"];
const MODULES: [&str; 12] = [
    "nfnetlink_queue",
    "nf_conntrack",
    "nf_nat",
    "ip_set_hash_ipport",
    "ip_set_hash_net",
    "xt_NFQUEUE",
    "xt_TPROXY",
    "xt_CT",
    "xt_set",
    "xt_mark",
    "xt_connmark",
    "xt_conntrack",
];
const BRIDGE_MODULES: [&str; 3] = ["br_netfilter", "xt_physdev", "xt_TEE"];

pub(super) fn examine(bridged: bool) -> Vec<Finding> {
    programs().into_iter().chain(modules(bridged)).collect()
}

fn programs() -> Vec<Finding> {
    let mut found = Findings::on(Subject::Programs);
    for program in PROGRAMS.into_iter().filter(|program| !tool::is_installed(program)) {
        found.fault(
            format!("`{program}` is not installed"),
            format!("install the {} package", tool::package_of(program)),
        );
    }
    if tool::is_installed("ip") && tool::run("ip", &["-json", "link"], "").is_err() {
        found.fault(
            "`ip` cannot list the interfaces as JSON; BusyBox's is not enough",
            "install the iproute2 package, or ip-full on OpenWrt",
        );
    }
    found.or_ok("ip, ipset and iptables are installed")
}

fn modules(bridged: bool) -> Vec<Finding> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let folder = Path::new("/lib/modules").join(release.trim());
    let lists = ["modules.builtin", "modules.dep"]
        .map(|list| fs::read_to_string(folder.join(list)).unwrap_or_default());
    let available = |module: &str| {
        let file = format!("{module}.ko");
        Path::new("/sys/module").join(module).exists()
            || lists.iter().any(|list| list.contains(&format!("/{file}")))
            // OpenWrt keeps its modules in one folder, with no list.
            || folder.join(file).exists()
    };
    let mut missing = MODULES.to_vec();
    if bridged {
        missing.extend(BRIDGE_MODULES);
    }
    missing.retain(|module| !available(module));

    let mut found = Findings::on(Subject::Modules);
    match missing.join(", ") {
        _ if missing.is_empty() => {}
        missing if folder.is_dir() => found.fault(
            format!("the kernel lacks {missing}"),
            "install the package that has them (on OpenWrt, a kmod- package), or a kernel that does",
        ),
        missing => found.warn(
            format!("without {}, it is unknown if the kernel has {missing}", folder.display()),
            "reboot if the kernel was upgraded; otherwise `millpond run` names any that it lacks",
        ),
    }
    if folder.is_dir() && !available("nf_conntrack_netlink") {
        found.warn(
            "without nf_conntrack_netlink, media that goes past the daemon may not be noticed",
            "install the package that has it (on OpenWrt, kmod-nf-conntrack-netlink)",
        );
    }
    found.or_ok("the kernel has all that the rules use")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_and_the_list_for_openwrt_name_every_module() {
        for list in [
            include_str!("../../../docs/network.md"),
            include_str!("../../../appliance/openwrt/packages"),
        ] {
            for module in MODULES.iter().chain(&BRIDGE_MODULES) {
                assert!(list.contains(module), "{module}");
            }
        }
    }
}
