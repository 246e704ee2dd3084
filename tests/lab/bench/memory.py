"""The daemon's size and start-up time with a terabyte on disk, and how much it writes."""

import os
import time
from pathlib import Path

from lab.admin import restart
from lab.bench import load, print_table
from lab.box import Box
from lab.network import Lab
from lab.origins import url
from lab.wait import wait_until

TERABYTE = 10**12


def idle_and_full() -> None:
    title = load.recording("4-mbit.mp4")
    with Lab() as lab:
        load.start_origin(lab, title)
        box = Box(lab)
        box.configure(disk="2TiB")
        rows = [["Empty", *_start(box), ""]]
        load.view(lab.viewer, url(), title, box.pid, viewers=1, ramp=0, seconds=load.SECONDS)
        box.terminate()
        lab.box.run(load.PROGRAM, "multiply", box.cache, str(TERABYTE), timeout=600)
        titles = len(list(box.cache.glob("title-*")))

        forget_pages(box.cache)
        row = [f"1 TB in {titles} titles", *_start(box, titles)]
        rows.append([*row, str(restart(box))])
        box.terminate()
        # No title has a summary, so every table is read.
        for table in box.cache.glob("title-*/table"):
            with table.open("ab") as file:
                file.write(b"\0")
        forget_pages(box.cache)
        rows.append(["The same, if a crash had met every title", *_start(box, titles), ""])
    heading = ["Cache", "Has every title after, s", "MiB", "Pause at a restart, ms"]
    print_table("Start-up with a cold page cache, and the index", heading, rows)


def churn() -> None:
    title = load.recording("8-mbit.mp4")
    with Lab() as lab:
        load.start_origin(lab, title)
        box = Box(lab)
        box.configure(disk="256MiB", cache='policy = "lru"')
        box.start()
        for turn in "abcd":
            load.view(lab.viewer, url(turn + "{}"), title, box.pid, viewers=10, seconds=12)
        time.sleep(4)
        io = Path(f"/proc/{box.pid}/io").read_text()
        written = int(io.split("\nwrite_bytes:")[1].split()[0])
        stored = box.metric("origin_bytes_total")
        space = sum(path.stat().st_blocks * 512 for path in box.cache.rglob("*"))
        row = [f"{size / 2**20:.0f}" for size in (stored, written, space)]
        row += [f"{written / stored:.3f}", f"{box.metric('evictions_total', tier='disk'):.0f}"]
    heading = ["Fetched, MiB", "Written, MiB", "On disk, MiB", "Written for each byte", "Evictions"]
    print_table("Forty titles through a disk of 256 MiB", heading, [row])


def forget_pages(folder: Path) -> None:
    """So that the files really come from the disk. Their inodes and folders may stay in RAM."""
    for path in folder.glob("title-*/*"):
        with path.open("rb") as file:
            os.fsync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _start(box: Box, titles: int = 0) -> list[str]:
    began = time.monotonic()
    box.start()
    wait_until(lambda: box.metric("titles") == titles, "the titles to be loaded", 300)
    return [f"{time.monotonic() - began:.2f}", f"{box.resident_kib / 1024:.1f}"]
