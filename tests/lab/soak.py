"""`make soak`: viewers come, seek, pause and vanish at the boxes of a cluster, which keep
restarting in place. Afterwards each box is as it was.
"""

import random
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from lab import LabError, clips, dsmcc
from lab.admin import restarting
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
from lab.site import ETCD, Site
from lab.web import Nginx, mount, web_url

BOXES = 2
VIEWERS = 16
RESTART_EVERY = 60  # Seconds.
TITLES = 40
LONGEST_STRAY = 5  # Seconds.
# For what the allocator keeps, and for the index of a full cache.
SPARE_KIB = 6 << 10


def soak(minutes: float) -> bool:
    title = titles.h264_and_aac(seconds=30, weight=0.5)
    film, programme = clips.clip("short.ts"), clips.clip("mpeg2.vob")
    known = [[unit.payload for unit in track.units] for track in title.tracks]
    web_bytes, dsmcc_bytes = film.path.read_bytes(), programme.path.read_bytes()
    with Site(BOXES) as site:
        site.start_etcd()
        servers = []
        for lab, box in zip(site.labs, site.boxes, strict=True):
            ScriptedOrigin(lab, title)
            Nginx(lab, {str(name): film.path for name in range(TITLES)})
            servers.append(dsmcc.Server(lab, dict.fromkeys(range(1, 5), programme)))
            tables = site.table("redirect = false"), servers[-1].box_config, mount()
            box.configure(ram="16MiB", disk="32MiB", extra="\n".join(tables))
            box.start()
        site.wait_for_all()
        before, end = _levels(site), time.monotonic() + minutes * 60

        def churn(seed: int) -> tuple[int, int]:
            chance, sessions, wrong = random.Random(seed), 0, 0
            kind, number = divmod(seed, BOXES)
            lab = site.labs[number]
            while time.monotonic() < end:
                name, sessions = str(int(TITLES * chance.random() ** 2)), sessions + 1
                if kind == 0:
                    script = chance.choice(["play end", "play wait 3 stop"])
                    seen = dsmcc.watch(servers[number], script, chance.randint(1, 4))
                    wrong += not dsmcc_bytes.startswith(seen.media)
                elif kind < 3:
                    plays = _session(lab, web_url(name), chance, film.duration)
                    wrong += sum(b"".join(it.tracks[0].payloads) not in web_bytes for it in plays)
                else:
                    plays = _session(lab, url(name, chance.choice([ORIGIN, ORIGIN6])), chance, 30)
                    wrong += sum(not _is_excerpt(play, known) for play in plays)
            return sessions, wrong

        with ThreadPoolExecutor(VIEWERS) as pool, ExitStack() as restarts:
            pauses = [restarts.enter_context(restarting(box, RESTART_EVERY)) for box in site.boxes]
            sessions, wrong = map(sum, zip(*pool.map(churn, range(VIEWERS)), strict=True))
        evictions = sum(box.metric("evictions_total", tier="disk") for box in site.boxes)
        borrowed = sum(box.metric("borrowed_bytes_total") for box in site.boxes)
        wrong += sum(int(box.metric("panics_total")) for box in site.boxes)
        # An idle DSM-CC viewer is remembered for ten minutes, unless it is found to have gone.
        deadline = time.monotonic() + 660
        while not _is_back(before, after := _levels(site)) and time.monotonic() < deadline:
            time.sleep(5)
        # The policy may evict some of a new title from a full cache. It must play all the same.
        lab, box = site.labs[0], site.boxes[0]
        wrong += not _is_excerpt(_third_play(lab, url("new"))[0], known)
        # Once there is room, a new title must be cached whole, and cost no more than any hit.
        box.command("purge", "--all")
        left_over = int(box.metric("cache_bytes"))
        play, excess = _third_play(lab, url("newer"))
        wrong += not _is_excerpt(play, known)

    heading = (
        f"{sessions} sessions and {sum(map(len, pauses))} restarts in {minutes:g} minutes; "
        f"{evictions:.0f} evictions from disk, {borrowed / 1e6:.0f} MB from siblings"
    )
    rows = [[name, before[name], after[name]] for name in before]
    rows += [["Bytes cached after a purge", "", left_over], ["Wrong plays and panics", "", wrong]]
    print_table(heading, ["", "Before", "After"], rows)
    for each in excess:
        print(f"The last hit cost too much: {each}", file=sys.stderr)
    return _is_back(before, after) and not (left_over or wrong or excess)


def _third_play(lab: Lab, address: str) -> tuple[Recording, list[str]]:
    """That play of a new title, and each way in which it has cost more than a hit does."""
    watch(lab, address, "udp")
    confirm(lab, address)
    with capture(lab) as traffic:
        play = watch(lab, address, "udp")
    return play, rtsp_excess(traffic)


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
    for play in plays:
        _drop_strays(play)
    return plays


def _drop_strays(play: Recording) -> None:
    """A viewer may be given the port of a DSM-CC viewer who has just left, and then gets what that
    one's server sends until the box has stopped it."""
    for track in play.tracks:
        strays = [it.time for it in track.rtp + track.rtcp if it.source[1] == dsmcc.PORT]
        if strays and max(strays) - min(strays) > LONGEST_STRAY:
            raise LabError(f"an RTSP viewer got {len(strays)} datagrams from a DSM-CC server")
        track.rtp = [it for it in track.rtp if it.source[1] != dsmcc.PORT]


def _is_excerpt(play: Recording, known: list[list[bytes]]) -> bool:
    def is_run(seen: list[bytes], whole: list[bytes]) -> bool:
        # Parameter sets repeat, so go by the first payload after them.
        first = whole.index(seen[2]) - 2 if len(seen) > 2 and seen[2] in whole else 0
        return len(seen) <= 2 or seen == whole[first : first + len(seen)]

    return all(
        is_run(track.payloads, whole) for track, whole in zip(play.tracks, known, strict=True)
    )


def _levels(site: Site) -> dict[str, int]:
    """What each box holds, by names that have the box's number."""
    levels: dict[str, int] = {}
    for number, (lab, box) in enumerate(zip(site.labs, site.boxes, strict=True), 1):
        levels |= {f"Box {number}: {name}": it for name, it in _levels_of(lab, box).items()}
    return levels


def _levels_of(lab: Lab, box: Box) -> dict[str, int]:
    sets = re.findall(r"^add millpond_(?!alive)", lab.box.sh("ipset save"), re.M)
    descriptors = list(Path(f"/proc/{box.pid}/fd").iterdir())
    # The RAM tier is a file in memory, of which only the part in use counts as resident.
    arena = next(it for it in descriptors if "millpond-ram" in str(it.readlink()))
    cached = int(box.metric("cache_bytes", tier="ram")) >> 10
    status = Path(f"/proc/{box.pid}/status").read_text()
    heap = int(status.split("RssAnon:")[1].split()[0])
    # A connection to a sibling or to etcd stays open once it has been made.
    in_cluster = lab.box.sh(f"ss -Ht state established dst {ETCD}/24").splitlines()
    to_origins = lab.origin.sh("ss -Ht state established").splitlines()
    return {
        "KiB besides the cache": heap + arena.stat().st_blocks // 2 - cached,
        "descriptors": len(descriptors) - len(in_cluster),
        "set entries": len(sets),
        "connections to origins": len(to_origins),
        "viewers and fills": int(box.metric("viewers") + box.metric("fills_running")),
    }


def _is_back(before: dict[str, int], after: dict[str, int]) -> bool:
    return all(after[name] <= before[name] + SPARE_KIB * ("KiB" in name) for name in before)


if __name__ == "__main__":
    try:
        sys.exit(0 if soak(float(sys.argv[1])) else 1)
    except LabError as error:
        sys.exit(f"soak: {error}")
