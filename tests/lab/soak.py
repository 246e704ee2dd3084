"""`make soak`: viewers come, seek, pause and vanish, and afterwards the box is as it was."""

import random
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from lab import LabError, clips, dsmcc
from lab.bench import print_table
from lab.box import Box
from lab.cost import capture, rtsp_excess
from lab.network import ORIGIN, ORIGIN6, Lab
from lab.origins import url
from lab.probe import Probe, confirm, watch
from lab.recording import Recording
from lab.rtsp import TRANSPORTS
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.web import Nginx, mount, web_url

VIEWERS = 12
TITLES = 40
# For what the allocator keeps, and for the index of a full cache.
SPARE_KIB = 6 << 10


def soak(minutes: float) -> bool:
    with Lab() as lab:
        origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=30, weight=0.5))
        film, programme = clips.clip("short.ts"), clips.clip("mpeg2.vob")
        Nginx(lab, {str(name): film.path for name in range(TITLES)})
        server = dsmcc.Server(lab, dict.fromkeys(range(1, 5), programme))
        box = Box(lab)
        box.configure(ram="16MiB", disk="32MiB", extra=f"{server.box_config}\n{mount()}")
        box.start()
        before, end = _levels(lab, box), time.monotonic() + minutes * 60
        known = [[unit.payload for unit in track.units] for track in origin.title.tracks]
        web_bytes, dsmcc_bytes = film.path.read_bytes(), programme.path.read_bytes()

        def churn(seed: int) -> tuple[int, int]:
            chance, sessions, wrong = random.Random(seed), 0, 0
            while time.monotonic() < end:
                name, sessions = str(int(TITLES * chance.random() ** 2)), sessions + 1
                if seed == 0:
                    script = chance.choice(["play end", "play wait 3 stop"])
                    seen = dsmcc.watch(server, script, chance.randint(1, 4))
                    wrong += not dsmcc_bytes.startswith(seen.media)
                elif seed < 3:
                    plays = _session(lab, web_url(name), chance, film.duration)
                    wrong += sum(b"".join(it.tracks[0].payloads) not in web_bytes for it in plays)
                else:
                    plays = _session(lab, url(name, chance.choice([ORIGIN, ORIGIN6])), chance, 30)
                    wrong += sum(not _is_excerpt(play, known) for play in plays)
            return sessions, wrong

        with ThreadPoolExecutor(VIEWERS) as pool:
            sessions, wrong = map(sum, zip(*pool.map(churn, range(VIEWERS)), strict=True))
        evictions = box.metric("evictions_total", tier="disk")
        # An idle DSM-CC viewer is remembered for ten minutes, unless it is found to have gone.
        deadline = time.monotonic() + 660
        while not _is_back(before, after := _levels(lab, box)) and time.monotonic() < deadline:
            time.sleep(5)
        # After all that, a new title must still be cached, and cost no more than any hit.
        watch(lab, url("new"), "udp")
        confirm(lab, url("new"))
        with capture(lab) as hit:
            wrong += not _is_excerpt(watch(lab, url("new"), "udp"), known)
        excess = rtsp_excess(hit)

    title = f"{sessions} sessions in {minutes:g} minutes; {evictions:.0f} evictions from disk"
    rows = [[name, before[name], after[name]] for name in before] + [["Wrong plays", "", wrong]]
    print_table(title, ["", "Before", "After"], rows)
    for each in excess:
        print(f"The last hit cost too much: {each}", file=sys.stderr)
    return _is_back(before, after) and not wrong and not excess


def _session(lab: Lab, address: str, chance: random.Random, duration: float) -> list[Recording]:
    with closing(Probe(lab, address, chance.choice(TRANSPORTS))) as viewer:
        plays = []
        for _ in range(chance.randint(1, 3)):
            plays.append(viewer.play(chance.choice([0, chance.uniform(0, duration - 1)])))
            viewer.receive(chance.uniform(0.1, 10))
            viewer.pause()
            viewer.receive(chance.uniform(0.3, 2))
        if chance.random() < 0.7:
            viewer.request("TEARDOWN")
        else:
            viewer.play(None)
    return plays


def _is_excerpt(play: Recording, known: list[list[bytes]]) -> bool:
    def is_run(seen: list[bytes], whole: list[bytes]) -> bool:
        # Parameter sets repeat, so go by the first payload after them.
        first = whole.index(seen[2]) - 2 if len(seen) > 2 and seen[2] in whole else 0
        return len(seen) <= 2 or seen == whole[first : first + len(seen)]

    return all(
        is_run(track.payloads, whole) for track, whole in zip(play.tracks, known, strict=True)
    )


def _levels(lab: Lab, box: Box) -> dict[str, int]:
    sets = re.findall(r"^add millpond_(?!alive)", lab.box.sh("ipset save"), re.M)
    cached = int(box.metric("cache_bytes", tier="ram")) >> 10
    return {
        "KiB besides the cache": box.resident_kib - cached,
        "Descriptors": len(list(Path(f"/proc/{box.pid}/fd").iterdir())),
        "Set entries": len(sets),
        "Connections to origins": len(lab.origin.sh("ss -Ht state established").splitlines()),
        "Viewers and fills": int(box.metric("viewers") + box.metric("fills_running")),
    }


def _is_back(before: dict[str, int], after: dict[str, int]) -> bool:
    return all(after[name] <= before[name] + SPARE_KIB * ("KiB" in name) for name in before)


if __name__ == "__main__":
    try:
        sys.exit(0 if soak(float(sys.argv[1])) else 1)
    except LabError as error:
        sys.exit(f"soak: {error}")
