"""What the box costs traffic that it does not serve: misses, and other protocols."""

import json
from functools import partial
from statistics import median

from lab.bench import load, print_table
from lab.bench.load import Report
from lab.box import Box
from lab.network import ORIGIN, Lab
from lab.origins import url
from lab.wait import wait_until

ROUNDS = 7
BARE_LOOPS = {"Bare accept loop, one by one": ["--singly"], "Bare accept loop, in batches": []}


def misses() -> None:
    title = load.recording("8-mbit.mp4")

    def through(way: str) -> Report:
        with Lab() as lab:
            pid = load.start_origin(lab, title, "--singly").pid
            if way in BARE_LOOPS:
                pid = load.start(lab.box, "accept", "1", *BARE_LOOPS[way]).pid
                lab.box.sh("iptables -t mangle -A POSTROUTING -p udp -j NFQUEUE --queue-num 1")
            elif way == "millpond":
                box = Box(lab)
                box.start()
                pid = box.pid
            return load.view(lab.viewer, url("{}"), title, pid, viewers=50)

    def row(way: str, report: Report) -> list[str]:
        added = (report.delay_ms or 0.0) - (reports["No box"].delay_ms or 0.0)
        own = ["", ""] if way == "No box" else [f"{report.cores:.2f}", f"{report.peak_mib:.0f}"]
        return [way, f"{report.held} of {report.viewers}", f"{added:.2f}", *report.pacing, *own]

    reports = load.in_turns(
        {way: partial(through, way) for way in ("No box", *BARE_LOOPS, "millpond")}
    )
    heading = [
        "Through",
        "Viewers held",
        "Added at the median, ms",
        *load.PACING,
        "Cores",
        "Peak MiB",
    ]
    print_table(
        "UDP misses, 50 titles at 8 Mbit/s", heading, [row(*each) for each in reports.items()]
    )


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
