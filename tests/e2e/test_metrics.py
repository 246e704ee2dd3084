"""Each metric moves when, and only when, its event happens."""

import os
import re
import signal
import socket
import subprocess

from lab import REPOSITORY
from lab.admin import daemon_pid, report
from lab.clips import clip
from lab.dsmcc import Client, Server
from lab.network import VIEWER
from lab.origins import url
from lab.probe import Probe, confirm, watch
from lab.wait import wait_until


def series(text):
    return {line.rpartition(" ")[0] for line in text.splitlines() if not line.startswith("#")}


def test_a_miss_a_hit_and_a_preload_show_in_series_that_were_there_from_the_start(lab, box, origin):
    box.start()
    at_start = box.get("/metrics")[1]
    for source, fills in ("origin", 1), ("cache", 0):
        if source == "cache":
            confirm(lab, url())
        with Probe(lab, url(), "udp") as viewer:
            viewer.play()
            viewer.receive(2)
            assert (box.metric("viewers"), box.metric("viewers", source=source)) == (1, 1)
            assert box.metric("fills_running") == fills
            [seen] = report(box, "status")["viewers"]
            assert (seen["address"], seen["title"], seen["source"]) == (VIEWER, url(), source)
            assert 1 < seen["position_seconds"] <= seen["duration_seconds"] == 6
            viewer.receive_to_end()
        assert box.metric("startup_seconds_count", source=source) == 1
        assert (box.metric("send_lateness_seconds_count") > 50) == (source == "cache")
    box.command("preload", url("other"), "--seconds", "1")

    sent, fetched = box.metric("viewer_bytes_total"), box.metric("origin_bytes_total")
    preloaded, saved = box.metric("preloaded_bytes_total"), box.metric("saved_bytes_total")
    assert 2.2 * origin.title.size < sent < 2.3 * origin.title.size
    assert preloaded > origin.title.size / 8
    assert saved == sent - fetched + preloaded > 0.9 * origin.title.size
    assert (box.metric("hit_ratio"), box.metric("byte_hit_ratio")) == (1 / 3, saved / sent)
    assert [box.metric(name) for name in ("plays_total", "fills_total", "viewers")] == [3, 3, 0]
    assert box.metric("startup_seconds_count") == 3
    assert box.metric("fills_running") == 0

    at_end = box.get("/metrics")[1]
    assert series(at_start) == series(at_end)
    for text in at_start, at_end:
        subprocess.run(["promtool", "check", "metrics"], input=text.encode(), check=True)
    manual = (REPOSITORY / "docs/metrics.md").read_text()
    names = re.findall(r"TYPE millpond_(\w+)", at_end) + re.findall(r'reason="(\w+)"', at_end)
    assert [name for name in names if not re.search(f"`{name}[`{{]", manual)] == []


def test_a_daemon_that_falls_behind_shows_as_lateness_and_queue_drops(lab, box, origin):
    box.start()
    watch(lab, url(), "tcp")
    pid = daemon_pid(lab)
    with Probe(lab, url(), "tcp") as hit, Probe(lab, url("other"), "udp") as miss:
        hit.play()
        port = int(miss.play().tracks[0].transport["client_port"].split("-")[0])
        hit.receive(0.5)
        assert box.metric("queue_drops_total") == 0
        os.kill(pid, signal.SIGSTOP)
        try:
            with lab.origin.open_socket(socket.SOCK_DGRAM) as flood:
                for _ in range(10_000):
                    flood.sendto(bytes(1400), (VIEWER, port))
            hit.receive(1)
        finally:
            os.kill(pid, signal.SIGCONT)
        hit.receive(0.5)

    assert box.metric("queue_drops_total") > 0
    on_time = box.metric("send_lateness_seconds_bucket", le="0.5")
    assert 0 < on_time < box.metric("send_lateness_seconds_count")


def test_a_dsmcc_viewer_is_counted_and_listed(lab, box):
    server = Server(lab, {1: clip("mpeg2.vob")})
    box.configure(extra=server.box_config)
    box.start()
    Client(server)
    wait_until(lambda: box.metric("startup_seconds_count", source="origin") == 1, "the media")
    assert (box.metric("viewers", source="origin"), box.metric("fills_running")) == (1, 1)
    [seen] = report(box, "status")["viewers"]
    assert (seen["address"], seen["title"]) == (VIEWER, report(box, "ls")[0]["name"])
