"""`millpond check` finds each fault of the machine, and the mend that it names works."""

import json
import re

import pytest

from lab.box import BINARY
from lab.network import ORIGIN
from lab.origins import url
from lab.probe import watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin

CONF = "/proc/sys/net/ipv4/conf"
WITHOUT_PRIVILEGE = 'set -- setpriv --bounding-set=-all --inh-caps=-all "$@"'


def check(lab, box, *options, after=":"):
    """Runs it with mounts of its own, after the shell commands `after`."""
    script = f'{after}\nexec "$@"'
    command = BINARY, "check", "--config", box.config, *options
    return lab.box.run("unshare", "--mount", "sh", "-ec", script, "sh", *command, check=False)


def troubles(lab, box, after=":"):
    """The findings other than "ok", which the text, the JSON and the exit status must agree on."""
    text, answer = check(lab, box, after=after), check(lab, box, "--json", after=after)
    report = json.loads(answer.stdout)
    found = [finding for finding in report["machine"] if finding["status"] != "ok"]
    faults = [finding["detail"] for finding in found if finding["status"] == "fault"]
    assert (report["ok"], report["problems"]) == (not faults, faults)
    assert text.returncode == answer.returncode == (1 if faults else 0)
    for finding in found:
        assert finding["mend"]
        # Free space changes between two runs.
        assert re.search(rf"{finding['status']} +{finding['subject']} .*\n +to mend: ", text.stdout)
    # A kernel that has everything built in may have no folder of modules.
    return [f for f in found if (f["subject"], f["status"]) != ("modules", "warning")]


def mend(lab, finding):
    commands = re.findall("`(.*?)`", finding["mend"].replace("ROUTER", "192.0.2.1"))
    # It would load a module into the host's kernel, which has it already.
    lab.box.sh("\n".join(c for c in commands if not c.startswith("modprobe")))


@pytest.mark.parametrize("layout", ["gateway", "bridge", "beside"])
def test_a_sound_machine_passes_even_with_strict_rp_filter_and_a_running_daemon(lab, box):
    lab.box.sh(f"echo 1 > {CONF}/all/rp_filter")
    box.configure(disk="1MiB")
    box.start()

    assert troubles(lab, box) == []


UNFILTERED = """
    echo 0 > /proc/sys/net/bridge/bridge-nf-call-iptables
    ip link set br0 type bridge nf_call_iptables 0
"""
NO_ROUTE = f"ip -4 address flush lan0; echo 1 > {CONF}/all/rp_filter"
HOOK = "type filter hook {} priority 0;"
OLD_POLICY_RULE = "priority 954 fwmark 0x2000000/0x7000000 lookup 9554"


def chain(hook, rules):
    return f"nft 'table inet own {{ chain {hook} {{ {HOOK.format(hook)} {rules}; }}; }}'"


FAULTS = {
    "no-forwarding": ("gateway", f"echo 0 > {CONF}/all/forwarding", "forwarding", "fault"),
    "none-from-lan": ("gateway", f"echo 0 > {CONF}/lan0/forwarding", "forwarding", "fault"),
    "no-ipv6": ("gateway", "sysctl net.ipv6.conf.all.forwarding=0", "forwarding", "warning"),
    "redirects": ("beside", f"echo 1 > {CONF}/all/send_redirects", "forwarding", "warning"),
    "unfiltered": ("bridge", UNFILTERED, "forwarding", "fault"),
    "down": ("gateway", "ip link set lan0 down", "interfaces", "fault"),
    "no-default-route": ("bridge", "ip route del default", "interfaces", "warning"),
    "strict-without-route": ("gateway", NO_ROUTE, "rp_filter", "fault"),
    "output-drop": ("gateway", chain("output", "policy drop; oif lo accept"), "firewall", "fault"),
    "input-drop": ("bridge", chain("input", "policy drop"), "firewall", "fault"),
    "output-unsure": (
        "gateway",
        chain("output", "policy drop; ip daddr 192.0.2.0/24 accept"),
        "firewall",
        "warning",
    ),
    "mark-overwritten": (
        "gateway",
        chain("prerouting", "iifname lan0 meta mark set 0x64"),
        "firewall",
        "fault",
    ),
}


@pytest.mark.parametrize(("layout", "damage", "subject", "status"), FAULTS.values(), ids=FAULTS)
def test_the_commands_in_a_mend_put_it_right(lab, box, damage, subject, status):
    box.configure(disk="0")
    lab.box.sh(damage)

    (finding,) = troubles(lab, box)

    assert (finding["subject"], finding["status"]) == (subject, status)
    mend(lab, finding)
    assert [f for f in troubles(lab, box) if f["subject"] == subject] == []


def test_src_valid_mark_is_no_fault_and_does_not_stop_caching(lab, box):
    ScriptedOrigin(lab, titles.h264_and_aac(seconds=2))
    lab.box.sh(f"""
        echo 1 | tee {CONF}/all/src_valid_mark {CONF}/all/rp_filter
        ip route add default via {ORIGIN}
    """)
    box.configure(disk="0")
    box.start()
    watch(lab, url(), "tcp", seconds=0.5)

    assert box.results(1) == ["miss"]
    assert troubles(lab, box) == []


FIREWALLS = {
    "firewalld": f"""
        chain pre {{ {HOOK.format("prerouting")} fib saddr . mark . iif oif missing drop; }}
        chain in {{ {HOOK.format("input")} ct state established accept; iif lo accept; reject; }}
    """,
    "open-to-the-lan": f"""
        chain lan {{ oifname {{ lo, lan0 }} accept; }}
        chain out {{ {HOOK.format("output")} policy drop; jump lan; tcp dport 500-9000 accept; }}
    """,
}


@pytest.mark.parametrize("chains", FIREWALLS.values(), ids=FIREWALLS)
def test_a_firewall_that_does_no_harm_passes(lab, box, chains):
    box.configure(disk="0")
    lab.box.sh(f"nft 'table inet own {{ {chains} }}'; iptables -P OUTPUT DROP")

    assert troubles(lab, box) == []


def test_a_vpn_passes_unless_the_daemon_could_not_follow_it(lab, box):
    box.configure(disk="0")
    lab.add_vpn()
    lab.box.sh(f"ip route add default via {ORIGIN}; ip rule add iif lan0 lookup 100")
    assert troubles(lab, box) == []

    for damage, words in [
        ("ip route replace default via 198.51.100.3 table 100", "cannot follow"),
        ("ip rule add fwmark 0x1000000 lookup 100", "millpond's bits"),
        ("iptables -t nat -A POSTROUTING -m mark --mark 0x64 -j MASQUERADE", "do not match"),
    ]:
        lab.box.sh(damage)
        assert any(words in finding["detail"] for finding in troubles(lab, box))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ("iptables -t mangle -F MILLPOND_MEDIA", "no media is queued"),
        ("ip rule del priority 954", "policy rule has gone"),
        (f"ip rule del priority 954; ip rule add {OLD_POLICY_RULE}", "systemd-networkd"),
    ],
    ids=["media", "policy", "unprotected"],
)
def test_rules_of_its_own_that_are_not_as_they_should_be(lab, box, damage, words):
    box.configure(disk="0")
    box.command("rules", "apply")
    lab.box.sh(damage)

    (finding,) = troubles(lab, box)

    assert words in finding["detail"]
    assert "`millpond rules apply`" in finding["mend"]
    box.command("rules", "apply")
    assert troubles(lab, box) == []


def test_the_smallest_known_mtu_is_shown(lab, box):
    lab.box.sh("ip route add 10.0.0.0/8 via 192.0.2.2 mtu 1300")

    assert re.search(r"mtu +the smallest known .* is 1300", check(lab, box).stdout)


def test_a_missing_interface_comes_with_those_that_there_are(lab, box):
    box.configure(disk="0")
    lab.box.sh("ip link set lan0 down; ip link set lan0 name eth7")

    (finding,) = troubles(lab, box)

    assert finding["detail"] == "there is no interface lan0"
    assert all(word in finding["mend"] for word in ("intercept.lan", "eth7", "wan0"))
    file_only = check(lab, box, "--file-only")
    assert (file_only.returncode, "machine" in file_only.stdout) == (0, False)


@pytest.mark.parametrize(
    ("layout", "damage", "words"),
    [
        ("bridge", "ip address flush br0", "br0 has no address"),
        ("gateway", "ip route add default dev lan0", "the default route leaves by lan0"),
    ],
)
def test_a_box_that_could_not_reach_its_origins(lab, box, damage, words):
    box.configure(disk="0")
    lab.box.sh(damage)

    (finding,) = troubles(lab, box)

    assert words in finding["detail"]


@pytest.mark.parametrize("layout", ["bridge"])
def test_modules_are_found_loaded_built_in_or_on_disk_and_the_rest_named(lab, box):
    box.configure(disk="0")
    kernel = f"""
        mkdir -p {box.directory}/lib/modules
        mount -t overlay -o lowerdir={box.directory}/lib:/lib overlay /lib
        mount -t tmpfs none /lib/modules; mount -t tmpfs none /sys/module
        mkdir /lib/modules/$(uname -r); cd /lib/modules/$(uname -r)
        mkdir /sys/module/nf_conntrack /sys/module/nf_nat /sys/module/br_netfilter
        printf 'kernel/net/%s.ko\\n' xt_mark xt_connmark xt_conntrack xt_set > modules.builtin
        printf 'kernel/net/%s.ko.xz:\\n' nfnetlink_queue xt_NFQUEUE xt_CT > modules.dep
        touch ip_set_hash_ipport.ko ip_set_hash_net.ko xt_physdev.ko
    """

    (finding,) = troubles(lab, box, after=kernel)

    assert finding["detail"] == "the kernel lacks xt_TPROXY, xt_TEE"
    assert troubles(lab, box, after=f"{kernel} touch xt_TPROXY.ko xt_TEE.ko") == []


def test_a_missing_program_comes_with_its_package(lab, box):
    box.configure(disk="0")
    hide = "mount --bind /dev/null $(realpath $(command -v ipset))"

    (finding,) = troubles(lab, box, after=hide)

    assert finding["mend"] == "install the ipset package"


@pytest.mark.parametrize(
    ("damage", "status", "words"),
    [
        ("touch $cache", "fault", "is not a folder"),
        ("mkdir -p $cache; mount -o bind,ro $cache $cache", "fault", "Read-only"),
        ("mkdir -p $cache; mount -t tmpfs -o size=2g none $cache", "warning", "in RAM"),
        (f"install -d -m 700 -o nobody $cache; {WITHOUT_PRIVILEGE}", "warning", "cannot write"),
    ],
)
def test_an_unfit_cache_folder(lab, box, damage, status, words):
    (finding,) = troubles(lab, box, after=f"cache={box.cache}; {damage}")

    assert (finding["subject"], finding["status"]) == ("cache_folder", status)
    assert words in finding["detail"]


def test_tiers_that_are_larger_than_the_machine(lab, box):
    box.configure(ram="9000TiB", disk="9000TiB")

    memory, *_, disk = troubles(lab, box)

    assert (memory["status"], disk["status"]) == ("fault", "warning")
    assert "set cache.ram to at most" in memory["mend"]
    assert "set cache.disk to at most" in disk["mend"]
    assert not box.cache.exists()

    box.configure(disk="9000TiB")
    assert "the index of a full disk may take 92.2GiB more" in troubles(lab, box)[0]["detail"]


def test_the_summary_covers_fast_start_and_each_dsmcc_server(lab, box):
    extra = """
        [fast_start]
        amount = "3s"
        udp_speed = 1.5
        [[dsmcc]]
        server = "192.0.2.7:4000"
        [[dsmcc]]
        server = "192.0.2.8:4000"
        media_port = 5000
        forward_direction = 0
    """
    box.configure(extra=extra)

    summary = check(lab, box, "--file-only").stdout

    assert "the first 3s at 1.5x over UDP and 4x over TCP" in summary
    assert "192.0.2.7:4000, media to the commands' port, direction 1 is forward" in summary
    assert "192.0.2.8:4000, media to port 5000, direction 0 is forward" in summary
