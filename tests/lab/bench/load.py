"""The load generator in benches/load, and the titles that it plays."""

import json
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from lab import LabError, clips
from lab.box import BINARY
from lab.namespace import Namespace
from lab.network import ORIGIN, RTSP_PORT, Lab
from lab.origins import start_gstreamer, url
from lab.process import Process
from lab.wait import wait_until

PROGRAM = BINARY.parent / "examples/load"
SECONDS = 24
ROUNDS = 3
PACING = "99% on time within, ms", "Burst, KiB: median / 99%"


@dataclass(frozen=True)
class Report:
    viewers: int
    held: int
    lost: int
    overtaken: int
    wrong: int
    gbit: float
    seconds: float
    cpu_seconds: float
    late_ms: float | None
    burst_kib: float | None
    large_burst_kib: float | None
    gap_ms: float | None
    delay_ms: float | None
    start_up_ms: float | None
    peak_mib: float

    @property
    def cores(self) -> float:
        return self.cpu_seconds / max(self.seconds, 0.01)

    @property
    def efficiency(self) -> float:
        """Gbit for each second of processor time."""
        return self.gbit / max(self.cpu_seconds, 0.01)

    @property
    def pacing(self) -> tuple[str, str]:
        """The cells under PACING. Over TCP, the time at which a packet came is not known."""
        if self.late_ms is None or self.burst_kib is None:
            return "", ""
        return f"{self.late_ms:.1f}", f"{self.burst_kib:.1f} / {self.large_burst_kib:.1f}"


def in_turns(runs: Mapping[str, Callable[[], Report]]) -> dict[str, Report]:
    """Do each run several times and keep its median, since the machine's speed drifts."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(ROUNDS)]
    return {
        name: sorted((each[name] for each in rounds), key=lambda it: it.efficiency)[ROUNDS // 2]
        for name in runs
    }


def recording(name: str) -> Path:
    """One of the clips, as GStreamer's server sends it."""
    clip = clips.clip(name)

    def write(path: Path) -> None:
        with Lab() as lab:
            start_gstreamer(lab, {"clip": clip})
            lab.viewer.run(PROGRAM, "record", url(), path, str(SECONDS + 1), timeout=60)

    return clips.once(f"{name}.packets", clip.path.name, write)


def start(host: Namespace, *arguments: str | Path) -> Process:
    process = host.spawn(PROGRAM, *arguments)
    wait_until(lambda: process.stdout or not process.running, "the load generator")
    if not process.running:
        raise LabError(process.stderr)
    return process


def start_origin(lab: Lab, title: Path, *options: str) -> Process:
    return start(lab.origin, "serve", f"{ORIGIN}:{RTSP_PORT}", title, *options)


def view(
    host: Namespace | None,
    address: str,
    title: Path,
    pid: int,
    *,
    viewers: int,
    tcp: bool = False,
    ramp: float = 4,
    seconds: float = 8,
    addresses: Sequence[str] = (),
) -> Report:
    """With no `host`, from this machine's own network."""
    command = [str(PROGRAM), "view", address, str(title), *["--tcp"] * tcp]
    command += [f"--viewers={viewers}", f"--ramp={ramp}", f"--seconds={seconds}", f"--pid={pid}"]
    command += [f"--from={each}" for each in addresses]
    if host:
        done = host.run(*command, timeout=120, check=False)
    else:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise LabError(done.stderr)
    return Report(viewers, **json.loads(done.stdout))
