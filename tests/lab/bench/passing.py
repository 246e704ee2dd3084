"""What the box costs traffic that it does not serve: misses, and other protocols."""

import json
from statistics import median

from lab.bench import load, print_table
from lab.box import Box
from lab.network import ORIGIN, Lab
from lab.origins import url
from lab.wait import wait_until

ROUNDS = 7


def misses() -> None:
    title, rows, delays = load.recording("8-mbit.mp4"), [], []
    for way in "No box", "Bare accept loop", "millpond":
        with Lab() as lab:
            pid = load.start_origin(lab, title, "--singly").pid
            if way == "Bare accept loop":
                pid = load.start(lab.box, "accept", "1").pid
                lab.box.sh("iptables -t mangle -A POSTROUTING -p udp -j NFQUEUE --queue-num 1")
            elif way == "millpond":
                box = Box(lab)
                box.start()
                pid = box.pid
            report = load.view(lab.viewer, url("{}"), title, pid, viewers=50)
        own = [f"{report.cpu_seconds / report.seconds:.2f}", f"{report.peak_mib:.0f}"]
        held = f"{report.held} of {report.viewers}"
        delays.append(report.delay_ms or 0.0)
        added = f"{delays[-1] - delays[0]:.2f}"
        rows.append([way, held, added, *(["", ""] if way == "No box" else own)])
    heading = "Through", "Viewers held", "Added at the median, ms", "Cores", "Peak MiB"
    print_table("UDP misses, 50 titles at 8 Mbit/s", heading, rows)


def other_traffic() -> None:
    kinds = {"TCP": "--reverse", "UDP, 1,400 bytes": "--reverse --udp --bitrate 0 --length 1400"}
    with Lab() as plain, Lab() as tracking, Lab() as boxed:
        labs = plain, tracking, boxed
        tracking.box.sh("iptables -A FORWARD -m conntrack --ctstate INVALID -j DROP")
        Box(boxed).start()
        for lab in labs:
            lab.origin.spawn("iperf3", "--server", "--affinity", "0")
            wait_until(lambda lab=lab: lab.origin.sh("ss -Hlt"), "iperf3")  # type: ignore[misc]
        rows = []
        for kind, options in kinds.items():
            rounds = [[_rate(lab, options) for lab in labs] for _ in range(ROUNDS)]
            shares = (median(each[at] / each[0] for each in rounds) for at in (1, 2))
            rate = median(each[0] for each in rounds) / 1e9
            rows.append([kind, f"{rate:.1f}", *(f"{share:.1%}" for share in shares)])
    heading = "Traffic", "No rules, Gbit/s", "One conntrack rule", "millpond's rules"
    print_table(f"Forwarding that is not ours: medians of {ROUNDS}", heading, rows)


def _rate(lab: Lab, options: str) -> float:
    """One core does it all, so that the rate shows the work."""
    report = lab.viewer.sh(f"iperf3 --client {ORIGIN} --affinity 0 --time 1 --json {options}")
    return float(json.loads(report)["end"]["sum_received"]["bits_per_second"])
