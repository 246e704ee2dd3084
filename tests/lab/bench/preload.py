"""How fast titles are preloaded, and what that costs a viewer."""

import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

from lab import LabError, clips, rtp
from lab.admin import call
from lab.bench import print_table
from lab.box import Box
from lab.network import ORIGIN, Lab
from lab.origins import url
from lab.probe import Probe
from lab.recording import Track
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until
from lab.web import Nginx, limit_link, mount, web_url

# The cap, and the link's rate in Mbit/s if it has a limit.
WEB_CASES = ("8MiB", None), ("1GiB", 200), ("1GiB", None)
RTSP_SECONDS = 120


def speed() -> None:
    heading = (
        *("`web_rate`", "Link, Mbit/s", "A bare download, Mbit/s", "Preload, Mbit/s"),
        *("Times real time", "Fetched, of the file", "A viewer's latest packet before, ms"),
        "And meanwhile, ms",
    )
    print_table("Preloading a web title", heading, [_from_web(*case) for case in WEB_CASES])
    with ThreadPoolExecutor() as pool:
        rows = list(pool.map(_from_rtsp, (1, 3, 8)))
    columns = "`ranges`", "Time, s", "Times real time", "Fetched, of the title"
    print_table(f"Preloading {RTSP_SECONDS} s from an RTSP origin", columns, rows)


def _from_web(cap: str, link: int | None) -> list[object]:
    source = clips.clip("8-mbit.mp4")
    title = clips.rewrap("240-s-8-mbit.mp4", source, "-stream_loop 9", "")
    with Lab() as lab:
        Nginx(lab, {"clip": title.path, "watched": source.path})
        box = Box(lab)
        box.configure(extra=f'{mount()}\n[preload]\nweb_rate = "{cap}"')
        box.start()
        _preload(lab, web_url("watched"))
        if link:
            limit_link(lab, link * 1e6)
        bare = _download(lab)
        before = box.metric("web_bytes_total")
        with ThreadPoolExecutor() as pool, Probe(lab, web_url("watched"), "udp") as viewer:
            video, _ = viewer.play().tracks
            viewer.receive(2)
            after_fast_start = len(video.rtp)
            viewer.receive(5)
            began = len(video.rtp)
            preload = pool.submit(_preload, lab, web_url())
            while not preload.done():
                viewer.receive(0.1)
        fetched = box.metric("web_bytes_total") - before
    took, _ = preload.result()
    mbits = title.size * 8 / 1e6
    return [
        *(cap, link or "no limit", f"{mbits / bare:.0f}", f"{mbits / took:.0f}"),
        *(f"{title.duration / took:.0f}", f"{fetched / title.size:.1%}"),
        f"{_latest(video, slice(after_fast_start, began)) * 1e3:.0f}",
        f"{_latest(video, slice(began, None)) * 1e3:.0f}",
    ]


def _from_rtsp(ranges: int) -> list[object]:
    with Lab() as lab:
        origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=RTSP_SECONDS, weight=0.5))
        box = Box(lab)
        box.configure(extra=f"[preload]\nranges = {ranges}")
        box.start()
        took, fetched = _preload(lab, url())
    return [
        ranges,
        f"{took:.0f}",
        f"{RTSP_SECONDS / took:.1f}",
        f"{fetched / origin.title.size:.0%}",
    ]


def _preload(lab: Lab, address: str) -> tuple[float, int]:
    """Returns the seconds that it took, and the bytes that it fetched."""
    began = time.monotonic()
    call(lab.box, "/api/preloads", {"url": address})
    wait_until(lambda: call(lab.box, "/api/preloads")[1][-1]["state"] != "running", address, 300)
    took, outcome = time.monotonic() - began, call(lab.box, "/api/preloads")[1][-1]
    if outcome["state"] != "done":
        raise LabError(f"{address}: {outcome['error']}")
    return took, outcome["origin_bytes"]


def _download(lab: Lab) -> float:
    began, client = time.monotonic(), HTTPConnection(ORIGIN)
    with lab.box.connect((ORIGIN, 80)) as client.sock:
        client.request("GET", "/media/clip")
        response = client.getresponse()
        while response.read(2**20):
            pass
    return time.monotonic() - began


def _latest(track: Track, part: slice) -> float:
    """How much later than the most punctual packet the latest one came, by their timestamps."""
    packets = track.packets
    offsets = [
        arrival.time - rtp.ticks_between(packets[0].timestamp, packet.timestamp) / track.clock_rate
        for arrival, packet in zip(track.rtp[part], packets[part], strict=True)
    ]
    return max(offsets) - min(offsets)
