"""Viewers who overlap share one stream from the origin."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import assert_excerpt, assert_plays, wire_size
from lab.origins import url
from lab.probe import Probe, watch
from lab.rtsp import TRANSPORTS
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin


def watch_after(delay, lab, transport):
    time.sleep(delay)
    return watch(lab, url(), transport)


def test_twenty_viewers_within_ten_seconds_cost_little_more_than_one(lab, box):
    title = titles.h264_and_aac(seconds=60, weight=0.2)
    ScriptedOrigin(lab, title)
    box.start()

    with ThreadPoolExecutor(20) as pool:
        viewers = [pool.submit(watch_after, n / 2, lab, TRANSPORTS[n % 2]) for n in range(20)]

    for viewer in viewers:
        assert_plays(viewer.result(), title)
    assert lab.wan_bytes() <= 1.2 * wire_size(title)


def test_sharing_needs_no_disk_and_no_room_for_the_whole_title(lab, box):
    title = titles.h264_and_aac(seconds=14)
    ScriptedOrigin(lab, title)
    box.configure(ram="1MiB", disk="0")
    box.start()

    with ThreadPoolExecutor() as pool:
        viewers = [pool.submit(watch_after, n, lab, TRANSPORTS[n % 2]) for n in range(3)]

    for viewer in viewers:
        assert_plays(viewer.result(), title)
    assert lab.wan_bytes() <= 1.2 * wire_size(title)


def _seek(probe):
    probe.pause()
    probe.play(10)


DEPARTURES = {
    "pauses": Probe.pause,
    "seeks": _seek,
    "leaves": lambda probe: probe.request("TEARDOWN"),
    "vanishes": Probe.close,
}


@pytest.mark.parametrize("first_viewer", DEPARTURES)
def test_followers_see_no_break_when_the_first_viewer(lab, box, first_viewer, transport):
    title = titles.h264_and_aac(seconds=12, weight=0.3)
    ScriptedOrigin(lab, title)
    box.start()

    first = Probe(lab, url(), transport)
    first.play()
    with ThreadPoolExecutor() as pool:
        followers = [pool.submit(watch_after, 1 + n, lab, TRANSPORTS[n]) for n in range(2)]
        first.receive(6)
        DEPARTURES[first_viewer](first)
    first.close()

    for follower in followers:
        assert_plays(follower.result(), title)
    # One copy, what a handover fetches again, and the seek. Apart, they would take 2.5 or more.
    assert lab.wan_bytes() < 1.7 * wire_size(title)


@pytest.mark.parametrize("place", ["first", "second"])
def test_a_tcp_viewer_who_stops_reading_holds_up_no_one(lab, box, place):
    title = titles.h264_and_aac(seconds=10, weight=3)
    ScriptedOrigin(lab, title)
    # Or the kernel would take the whole title on the viewer's behalf.
    lab.viewer.sh("echo 4096 32768 32768 > /proc/sys/net/ipv4/tcp_rmem")
    lab.box.sh("echo 4096 32768 32768 > /proc/sys/net/ipv4/tcp_wmem")
    box.start()

    with ThreadPoolExecutor() as pool, Probe(lab, url(), "tcp") as stalled:
        other = pool.submit(watch_after, 1 if place == "first" else 0, lab, "udp")
        time.sleep(0 if place == "first" else 1)
        seen = stalled.play()
        assert_plays(other.result(), title)
        stalled.receive(2)

    assert assert_excerpt(seen, title, stall=60)[0][0] == 0
