"""Web origins: how soon a miss starts, and what each prefetch mode stalls and wastes."""

import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from statistics import median

from lab import clips, rtp
from lab.bench import print_table
from lab.box import Box
from lab.clips import Clip
from lab.network import ORIGIN, Lab
from lab.probe import Probe, watch
from lab.recording import Track
from lab.web import Nginx, limit_link, mount, web_url

ROUNDS = 15
MODES = "on-demand", "window", "half", "active"
# What a player holds before it shows anything.
BUFFER = 0.3
LEAVE_AFTER = [2 + 0.21 * step for step in range(10)]


def start_up() -> None:
    rows = []
    for minutes in 1, 100:
        title = _looped("thin.mp4", minutes * 60)
        with Lab() as lab:
            Nginx(lab, {str(name): title.path for name in range(ROUNDS)})
            box = Box(lab)
            box.configure(extra=mount())
            box.start()
            index = title.size - title.path.read_bytes().rindex(b"moov")
            first = median(_first_packet(lab, web_url(str(name))) for name in range(ROUNDS))
            fetch = median(_fetch_tail(lab, index) for _ in range(ROUNDS))
        rows.append([f"{minutes} min", f"{index:,}", f"{fetch * 1e3:.1f}", f"{first * 1e3:.1f}"])
    heading = "Title", "Index, bytes", "A bare fetch of it, ms", "Connect to first packet, ms"
    print_table(f"A miss on a web title: medians of {ROUNDS}", heading, rows)


def prefetch() -> None:
    title = clips.clip("40-s.mp4")
    cases = [(share, mode) for share in (3, 1.3, 0.8) for mode in MODES]
    with ThreadPoolExecutor(len(cases)) as pool:
        rows = list(pool.map(lambda case: _on_a_narrow_link(title, *case), cases))
    heading = "Link, of the title's rate", "Mode", "Stalls", "Stalled, s", "Wasted, kB a viewer"
    print_table("Prefetch modes", heading, rows)


def _looped(name: str, seconds: int) -> Clip:
    source = clips.clip(name)
    loops = round(seconds / source.duration) - 1
    return clips.rewrap(f"{seconds}-s-{name}", source, f"-stream_loop {loops}", "")


def _first_packet(lab: Lab, url: str) -> float:
    began = time.monotonic()
    with Probe(lab, url, "udp") as probe:
        video, _ = probe.play().tracks
        while not video.rtp:
            probe.receive(0.01)
        return video.rtp[0].time - began


def _fetch_tail(lab: Lab, length: int) -> float:
    began, client = time.monotonic(), HTTPConnection(ORIGIN)
    with lab.box.connect((ORIGIN, 80)) as client.sock:
        client.request("GET", "/media/0", headers={"Range": f"bytes=-{length}"})
        client.getresponse().read()
    return time.monotonic() - began


def _on_a_narrow_link(title: Clip, share: float, mode: str) -> list[object]:
    """A link that is slower than the title gets a cached first half to cover for it."""
    with Lab() as lab:
        Nginx(lab, {str(name): title.path for name in ["clip", *LEAVE_AFTER]})
        box = Box(lab)
        box.configure(extra=mount(prefetch=mode))
        box.start()
        if share < 1:
            watch(lab, web_url(), "udp", seconds=title.duration / 2)
            # Until the origin has been seen to seek, every mode asks at once.
            watch(lab, web_url(), "udp", seconds=4)
        limit_link(lab, share * title.size * 8 / title.duration)
        before = box.metric("web_unplayed_bytes_total")
        for seconds in LEAVE_AFTER:
            watch(lab, web_url(str(seconds)), "udp", seconds=seconds)
            time.sleep(0.3)
        wasted = (box.metric("web_unplayed_bytes_total") - before) / len(LEAVE_AFTER)
        stalls = _stalls(watch(lab, web_url(), "udp").tracks[0])
    return [f"{share:.0%}", mode, len(stalls), f"{sum(stalls):.2f}", f"{wasted / 1e3:.0f}"]


def _stalls(track: Track) -> list[float]:
    """How long a player waits, each time that a picture is late. It then fills its buffer again."""
    packets, stalls = track.packets, []
    epoch = track.rtp[0].time + BUFFER
    for arrival, packet in zip(track.rtp, packets, strict=True):
        ticks = rtp.ticks_between(packets[0].timestamp, packet.timestamp)
        if (late := arrival.time - epoch - ticks / track.clock_rate) > 0:
            stalls.append(late + BUFFER)
            epoch += late + BUFFER
    return stalls
