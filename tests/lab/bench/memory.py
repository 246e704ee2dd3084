"""The daemon's size when idle, and its size and start-up time with a large cache."""

import time

from lab.admin import restart
from lab.bench import load, print_table
from lab.box import Box
from lab.network import Lab
from lab.origins import url
from lab.wait import wait_until

SEGMENTS = 100_000


def idle_and_full() -> None:
    title = load.recording("1-mbit.mp4")
    with Lab() as lab:
        load.start_origin(lab, title)
        box = Box(lab)
        box.configure(disk="1TiB")
        rows = [["Empty", *_start(box)]]
        empty = box.resident_kib
        load.view(lab.viewer, url(), title, box.pid, viewers=1, ramp=0, seconds=load.SECONDS)
        box.terminate()
        [folder] = box.cache.glob("title-*")
        each = len(list(folder.glob("*.seg")))
        copies = -(-SEGMENTS // each)
        lab.box.run(load.PROGRAM, "multiply", box.cache, str(copies), timeout=600)
        rows.append([f"{copies * each:,} segments in {copies:,} titles", *_start(box)])
        wait_until(lambda: box.metric("titles") == copies, "the titles to be loaded", 300)
        index = (box.resident_kib - empty) * 1024
        rows[1] += [f"{index / (copies * each):.0f}", f"{index / (copies * load.SECONDS):.0f}"]
        rows[1][2] = f"{box.resident_kib / 1024:.1f}"
        rows[1] += [str(restart(box)), f"{box.resident_kib / 1024:.1f}"]
    heading = [
        *("Cache", "Intercepting after, s", "MiB", "Bytes a segment", "Bytes a cached second"),
        *("Pause at a restart, ms", "MiB after it"),
    ]
    print_table("Start-up and the index", heading, rows)


def _start(box: Box) -> list[str]:
    began = time.monotonic()
    box.start()
    return [f"{time.monotonic() - began:.2f}", f"{box.resident_kib / 1024:.1f}"]
