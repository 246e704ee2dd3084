"""Hits, beside GStreamer's server and a bare loop that send the same packets from the box."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from lab import LabError, clips
from lab.admin import reload, restarting
from lab.bench import load, print_table
from lab.bench.load import Report
from lab.bench.memory import forget_pages
from lab.box import Box
from lab.network import BOX_LAN, RTSP_PORT, Lab
from lab.origins import start_gstreamer, url

HEADING = (
    *("Server", "Gbit a CPU-second", "Cores", "Viewers held"),
    *(*load.PACING, "Start-up, ms", "Peak MiB"),
)
VIEWERS = 100
MAX_CROWD, CROWD_STEP = 4000, 125
# A crowd counts as held only if 99% of its packets are this close to their schedule.
CROWD_LATENESS_MS = 50
CROWD_ADDRESSES = [f"192.0.2.{host}" for host in range(100, 108)]


def udp() -> None:
    rows = _compare("8-mbit.mp4")
    if other := os.environ.get("URL"):
        rows["Other"] = _other_server(other, int(os.environ.get("PID") or 0))
    _print("UDP, 100 viewers at 8 Mbit/s", rows)


def transport_stream() -> None:
    _print("TS in RTP, 100 viewers at 8 Mbit/s", _compare("8-mbit.ts"))


def tcp() -> None:
    _print("Interleaved TCP, 100 viewers at 8 Mbit/s", _compare("8-mbit.mp4", tcp=True))


def disk() -> None:
    title, rows = load.recording("8-mbit.mp4"), {}
    with _filled(title, titles=VIEWERS, ram="320MiB", disk="4GiB") as (lab, box):
        for label, ram in ("millpond, 320 MiB", "320MiB"), ("millpond, 64 MiB", "64MiB"):
            box.terminate()
            forget_pages(box.cache)
            box.configure(ram=ram, disk="4GiB")
            box.start()
            _confirm(lab, box, title, VIEWERS)
            fetched, sent = box.metric("origin_bytes_total"), box.metric("viewer_bytes_total")
            report = load.view(lab.viewer, url("{}"), title, box.pid, viewers=VIEWERS)
            fetched = box.metric("origin_bytes_total") - fetched
            share = 1 - fetched / (box.metric("viewer_bytes_total") - sent)
            rows[f"{label} ({share:.0%} from the cache)"] = report
    rows["GStreamer"] = _gstreamer("8-mbit.mp4")
    _print("UDP, 100 titles at 8 Mbit/s from disk", rows)


def crowd() -> None:
    title = load.recording("1-mbit.mp4")

    def own(viewers: int) -> Report:
        with _filled(title) as (lab, box):
            before = len(box.plays(2))
            report = _view_as_crowd(lab, url("0"), title, box.pid, viewers)
            # A viewer that the box has had to leave to its origin is not one that it holds.
            with suppress(LabError):
                box.plays(before + viewers)
            hits = box.results(0)[before:].count("hit")
            return replace(report, held=min(report.held, hits))

    def bare(viewers: int) -> Report:
        with Lab() as lab:
            server = load.start(lab.box, "serve", f"{BOX_LAN}:{RTSP_PORT}", title)
            return _view_as_crowd(lab, url(host=BOX_LAN), title, server.pid, viewers)

    rows: dict[str, Report] = {}
    most = {}
    for name, play in ("millpond", own), ("Bare loop", bare):
        reports = _search(play)
        rows |= {f"{name}, {report.viewers}": report for report in reports}
        most[name] = max((each.viewers for each in reports if _is_held(each)), default=0)
    _print("UDP, many viewers at 1 Mbit/s with sound", rows)
    print_table(f"The most viewers held, to within {CROWD_STEP}", list(most), [list(most.values())])


def _search(play: Callable[[int], Report]) -> list[Report]:
    """Halve the range until it is known how many viewers a server holds. Return every run."""
    reports, held, too_many = [], 0, MAX_CROWD
    while too_many - held > CROWD_STEP:
        viewers = (held + too_many) // 2
        reports.append(play(viewers))
        if _is_held(reports[-1]):
            held = viewers
        else:
            too_many = viewers
    return sorted(reports, key=lambda report: report.viewers)


def _is_held(report: Report) -> bool:
    return report.held == report.viewers and (report.late_ms or 0) <= CROWD_LATENESS_MS


def _view_as_crowd(lab: Lab, address: str, title: Path, pid: int, viewers: int) -> Report:
    lab.viewer.sh("\n".join(f"ip address add {each}/24 dev eth0" for each in CROWD_ADDRESSES))
    return load.view(
        lab.viewer, address, title, pid, viewers=viewers, ramp=10, addresses=CROWD_ADDRESSES
    )


def bursts() -> None:
    title, rows = load.recording("8-mbit.mp4"), {}
    with _filled(title) as (lab, box):
        settings = [f'max_interval = "{millis}ms"' for millis in (4, 16, 32)]
        settings += [f'burst = "{size}KiB"' for size in (16, 8)]
        for setting in settings:
            box.configure(extra=f"[send]\n{setting}")
            reload(box)
            rows[f"millpond, {setting}"] = _hits(lab, box, title)
    _print("Bursts: UDP, 100 viewers at 8 Mbit/s", rows)


def restarts() -> None:
    title, rows = load.recording("1-mbit.mp4"), []
    # Each miss is of a title of its own, which the box has never seen.
    kinds = [
        ("500 hits, UDP", 500, False, ("0", "0")),
        ("500 hits, TCP", 500, True, ("0", "0")),
        ("200 misses, UDP", 200, False, ("a{}", "b{}")),
        ("500 misses, UDP", 500, False, ("c{}", "d{}")),
    ]

    def row(kind: str, seen: Report, pauses: list[int]) -> list[object]:
        faults = seen.lost, seen.overtaken + seen.wrong
        longest = max(pauses, default=""), f"{seen.gap_ms or 0:.0f}"
        return [kind, len(pauses), seen.held, *faults, *longest, *seen.pacing, f"{seen.cores:.2f}"]

    with _filled(title, ram="256MiB", disk="0") as (lab, box):
        for kind, viewers, tcp, (first, second) in kinds:
            play = partial(load.view, title=title, pid=box.pid, viewers=viewers, tcp=tcp, ramp=8)
            rows.append(row(kind, play(lab.viewer, url(first)), []))
            with restarting(box, every=3) as pauses:
                seen = play(lab.viewer, url(second))
            rows.append(row(kind, seen, pauses))
    heading = [
        *("Viewers", "Restarts", "Viewers held", "Packets lost", "Repeated, late or wrong"),
        *("Longest pause, ms", "Longest gap, ms", *load.PACING, "Cores"),
    ]
    print_table("Restarts in place, at 1 Mbit/s with sound", heading, rows)


def _compare(name: str, tcp: bool = False) -> dict[str, Report]:
    title = load.recording(name)
    with _filled(title) as (lab, box):
        servers: dict[str, Callable[[], Report]] = {
            "millpond": lambda: _hits(lab, box, title, tcp=tcp),
            "GStreamer": lambda: _gstreamer(name, tcp),
            "Bare loop": lambda: _bare_loop(title, tcp=tcp),
        }
        return load.in_turns(servers)


@contextmanager
def _filled(
    title: Path, titles: int = 1, ram: str = "64MiB", disk: str = "1GiB"
) -> Iterator[tuple[Lab, Box]]:
    with Lab() as lab:
        load.start_origin(lab, title)
        box = Box(lab)
        box.configure(ram=ram, disk=disk)
        box.start()
        whole = load.SECONDS
        load.view(
            lab.viewer, url("{}"), title, box.pid, viewers=titles, tcp=True, ramp=1, seconds=whole
        )
        box.plays(titles)
        _confirm(lab, box, title, titles)
        yield lab, box


def _confirm(lab: Lab, box: Box, title: Path, titles: int) -> None:
    """Play the start of each title again, after which the box trusts its copies."""
    load.view(lab.viewer, url("{}"), title, box.pid, viewers=titles, tcp=True, ramp=2, seconds=2)


def _hits(
    lab: Lab, box: Box, title: Path, viewers: int = VIEWERS, tcp: bool = False, ramp: float = 4
) -> Report:
    before = len(box.plays(0))
    report = load.view(lab.viewer, url("0"), title, box.pid, viewers=viewers, tcp=tcp, ramp=ramp)
    if others := [result for result in box.results(before + viewers)[before:] if result != "hit"]:
        raise LabError(f"{len(others)} of the plays were no hits, but {others[0]}")
    return report


def _gstreamer(name: str, tcp: bool = False) -> Report:
    title = load.recording(name)
    with Lab() as lab:
        lab.origin = lab.box
        lab.box.sh("ip address add 198.51.100.2/32 dev lo")
        server = start_gstreamer(lab, {"clip": clips.clip(name)})
        return load.view(lab.viewer, url(), title, server.pid, viewers=VIEWERS, tcp=tcp)


def _bare_loop(title: Path, viewers: int = VIEWERS, tcp: bool = False, ramp: float = 4) -> Report:
    with Lab() as lab:
        server = load.start(lab.box, "serve", f"{BOX_LAN}:{RTSP_PORT}", title)
        address = url(host=BOX_LAN)
        return load.view(
            lab.viewer, address, title, server.pid, viewers=viewers, tcp=tcp, ramp=ramp
        )


def _other_server(address: str, pid: int) -> Report:
    if not pid:
        raise LabError("URL needs PID: the id of that server's process")
    with tempfile.NamedTemporaryFile() as title:
        command = [str(load.PROGRAM), "record", address, title.name, str(load.SECONDS)]
        if subprocess.run(command, check=False).returncode:
            raise LabError(f"cannot play {address}")
        return load.view(None, address, Path(title.name), pid, viewers=VIEWERS)


def _print(title: str, reports: dict[str, Report]) -> None:
    def shown(number: float | None) -> str:
        return "" if number is None else f"{number:.1f}"

    def row(name: str, report: Report) -> list[str]:
        counts = report.lost, report.overtaken, report.wrong
        faults = " ({} missing, {} came later, {} wrong)".format(*counts) * any(counts)
        cost = f"{report.efficiency:.2f}", f"{report.cores:.2f}"
        # Viewers that get no processor miss their time for measuring.
        return [
            *(name, *(cost if report.seconds > 1 else ("overloaded", ""))),
            f"{report.held} of {report.viewers}{faults}",
            *(*report.pacing, shown(report.start_up_ms), f"{report.peak_mib:.0f}"),
        ]

    print_table(title, HEADING, [row(*each) for each in reports.items()])
