"""Starting, stopping and the messages an operator sees."""

import os
import re

import pytest

from checks import assert_plays
from lab.box import BINARY
from lab.origins import url
from lab.probe import Probe, watch


def network_state(lab):
    """Rules, routes and sets, less comments, counters and the empty tables that iptables keeps."""
    state = lab.box.sh("""
        iptables-save; ip -4 rule; ip -4 route show table all
        ip6tables-save; ip -6 rule; ip -6 route show table all dev lo
        ipset list -name
    """)
    noise = re.compile(r"#|\*|COMMIT|:[A-Z]+ ACCEPT")
    return [
        re.sub(r" \[\d+:\d+\]", "", line) for line in state.splitlines() if not noise.match(line)
    ]


@pytest.fixture
def untouched(lab):
    """The state of a box that has a firewall of its own."""
    lab.masquerade()
    lab.box.sh("""
        iptables -t mangle -A PREROUTING -p udp --dport 53 -j MARK --set-mark 1
        iptables -A FORWARD -p tcp --dport 23 -j DROP
    """)
    return network_state(lab)


def test_rules_apply_is_idempotent_and_remove_undoes_it(lab, box, untouched):
    box.command("rules", "apply")
    applied = network_state(lab)
    assert any("MILLPOND" in line for line in applied)
    assert set(untouched) < set(applied)

    box.command("rules", "apply")
    assert network_state(lab) == applied

    for _ in range(2):
        box.command("rules", "remove")
        assert network_state(lab) == untouched


def test_rules_print_and_check_change_nothing(lab, box, untouched):
    printed = box.command("rules", "print").stdout
    box.command("check")

    assert all(word in printed for word in ("MILLPOND", "lan0", "NFQUEUE", "--queue-bypass"))
    assert network_state(lab) == untouched


def test_sigterm_during_a_play_exits_in_time_and_leaves_nothing(lab, box, origin, untouched):
    box.start()
    assert network_state(lab) != untouched
    probe = Probe(lab, url(), "udp")
    probe.play()
    probe.receive(1)

    assert box.terminate() == 0

    probe.close()
    assert network_state(lab) == untouched
    assert_plays(watch(lab, url(), "udp"), origin.title)


def test_a_start_after_kill_9_takes_over_the_old_rules(lab, box, origin):
    box.start()
    installed = network_state(lab)
    box.kill()

    box.start()

    assert network_state(lab) == installed
    watch(lab, url(), "udp")
    assert_plays(watch(lab, url(), "udp"), origin.title)
    assert box.results(2) == ["miss", "hit"]


def test_no_rules_uses_the_operators_rules_and_leaves_them(lab, box, origin):
    box.command("rules", "apply")
    applied = network_state(lab)
    box.start("--no-rules")

    assert_plays(watch(lab, url(), "udp"), origin.title)

    assert box.results(1) == ["miss"]
    assert box.terminate() == 0
    assert network_state(lab) == applied


VALID = '[intercept]\nlan = ["lan0"]\n'
MISTAKES = {
    "misspelt-key": (VALID + '[cache]\nrma = "64MiB"\n', ["line 4", "rma", r"\bram\b"]),
    "bad-size": (VALID + '\n[cache]\nram = "plenty"\n', ["line 5", "MiB"]),
    "bad-address": (VALID + '[admin]\nlisten = "9554"\n', ["line 4", "(?i)address|port"]),
    "no-lan": ("[intercept]\nrtsp_ports = [554]\n", [r"line \d", r"\blan\b"]),
    "not-toml": ('[intercept]\nlan = ["lan0" "lan1"]\n', ["line 2"]),
}


@pytest.mark.parametrize("subcommand", ["check", "run"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_bad_configuration_is_refused_with_its_line_and_the_mend(lab, box, mistake, subcommand):
    text, patterns = MISTAKES[mistake]
    box.config.write_text(text)
    before = network_state(lab)

    refusal = box.command(subcommand, check=False)

    assert refusal.returncode != 0
    for pattern in patterns:
        assert re.search(pattern, refusal.stderr)
    assert network_state(lab) == before


def test_missing_privileges_are_named(lab, box):
    unprivileged = "setpriv", "--bounding-set=-net_admin,-net_raw", "--inh-caps=-all"

    refusal = lab.box.run(*unprivileged, BINARY, "run", "--config", box.config, check=False)

    assert refusal.returncode != 0
    assert "CAP_NET_ADMIN" in refusal.stderr


IPTABLES_WITHOUT_TPROXY = """#!/bin/sh
rules=$(cat)
case $rules in *"-j TPROXY"*)
    echo "Warning: Extension TPROXY revision 0 not supported, missing kernel module?" >&2
    echo "iptables-restore v1.8.9 (nf_tables): " >&2
    echo "line 9: RULE_APPEND failed (No such file or directory): rule in chain MILLPOND" >&2
    exit 4
esac
printf '%s\\n' "$rules" | PATH=${PATH#*:} iptables-restore "$@"
"""


def test_a_missing_kernel_module_is_named(lab, box, untouched):
    fake = box.directory / "iptables-restore"
    fake.write_text(IPTABLES_WITHOUT_TPROXY)
    fake.chmod(0o755)
    path = f"PATH={box.directory}:{os.environ['PATH']}"

    refusal = lab.box.run("env", path, BINARY, "run", "--config", box.config, check=False)

    assert refusal.returncode != 0
    assert "xt_TPROXY" in refusal.stderr
    assert network_state(lab) == untouched
