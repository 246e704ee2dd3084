"""Lets a test begin only when the processors have time for it.

Most tests wait for video to play, and a few decode it. When too many of those run at once, the
players lose packets and the origins stall, with or without a box.
"""

import fcntl
import time
from pathlib import Path

SPARE_SHARE = 0.15
SAMPLE_SECONDS = 0.25
# Something other than the tests may be keeping the machine busy.
LONGEST_WAIT = 30


def wait_for_spare_time() -> None:
    """The workers take turns, so that they do not all begin in the same quiet moment."""
    deadline = time.monotonic() + LONGEST_WAIT
    with Path(__file__).open() as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        while _spare_share() < SPARE_SHARE and time.monotonic() < deadline:
            pass


def _spare_share() -> float:
    spare_before, all_before = _ticks()
    time.sleep(SAMPLE_SECONDS)
    spare_after, all_after = _ticks()
    return (spare_after - spare_before) / max(all_after - all_before, 1)


def _ticks() -> tuple[int, int]:
    """The spare and the whole time since boot. What runs at low priority is in nobody's way."""
    fields = Path("/proc/stat").read_text().split(maxsplit=9)[1:9]
    user, nice, system, idle, iowait, irq, softirq, stolen = map(int, fields)
    spare = nice + idle + iowait
    return spare, spare + user + system + irq + softirq + stolen
