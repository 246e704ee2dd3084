"""Whatever happens to the daemon, its disk, its rules or its clock, viewers get the right bytes."""

import os
import random
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest

from checks import assert_plays, costs_a_hit
from lab.network import ORIGIN, RTSP_PORT, VIEWER
from lab.origins import url
from lab.probe import Probe, watch
from lab.rtp import empty_receiver_report
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.tcp_server import serve
from lab.wait import wait_until

NO_SYN_ACK = "-p tcp --tcp-flags SYN,ACK SYN,ACK -j DROP"


def assert_caches(lab, origin, name):
    assert_plays(watch(lab, url(name), "udp"), origin.title)
    with costs_a_hit(lab):
        assert_plays(watch(lab, url(name), "udp"), origin.title)


def test_kill_9_while_filling_spilling_and_evicting(lab, box):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=5, weight=1.5))
    box.configure(ram="1MiB", disk="1536KiB")
    chance, evictions = random.Random(1), 0
    for _ in range(7):
        box.start()
        with ExitStack() as viewers:
            for name in chance.sample("abcd", 2):
                viewer = viewers.enter_context(closing(Probe(lab, url(name), "udp")))
                viewer.play()
            time.sleep(chance.uniform(1, 3.5))
            evictions += box.metric("evictions_total", tier="disk")
            box.kill()
    assert evictions > 0

    box.start()
    assert box.metric("cache_bytes", tier="disk") > 0
    for name in "abcd":
        assert_plays(watch(lab, url(name), "tcp"), origin.title)


@pytest.mark.parametrize("fault", ["full", "read-only", "gone"])
def test_a_disk_that_fails_leaves_a_cache_in_ram(lab, box, fault):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=8, weight=2))
    box.cache.mkdir()
    box.configure(ram="1MiB", cache='policy = "lru"')
    mount = f"mount -t tmpfs -o size={'600k' if fault == 'full' else '20m'} disk {box.cache}"
    box.start(under=["unshare", "--mount", "sh", "-c", f'{mount} && exec "$@"', "-"])
    assert_plays(watch(lab, url("before"), "tcp"), origin.title)
    assert box.metric("cache_bytes", tier="disk") > 0

    if fault != "full":
        option = "remount,ro" if fault == "read-only" else "ro -t tmpfs nothing"
        command = f"nsenter --mount --target {box.pid} mount -o {option} {box.cache}".split()
        wait_until(lambda: lab.box.run(*command, check=False).returncode == 0, "a quiet disk")

    # A loss shows only as it is read. It takes up to a second to act on, and a GOP to make up.
    assert_plays(watch(lab, url("before"), "tcp"), origin.title, stall=4)
    origin.title = titles.h264_and_aac(seconds=4, weight=0.7)
    assert_caches(lab, origin, "after")
    assert box.metric("disk_errors_total") > 0


def test_a_disk_that_hangs_is_left_for_the_origin(lab, box):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=8, weight=2))
    box.configure(ram="1MiB")
    box.start()
    watch(lab, url(), "tcp")
    # Opening one of these blocks for ever.
    for path in box.media_files():
        os.mkfifo(path.with_suffix(".new"))
        path.with_suffix(".new").rename(path)

    assert_plays(watch(lab, url(), "tcp"), origin.title, stall=4)
    assert "the disk does not answer" in box.log
    assert box.terminate() == 0


def test_a_stopped_daemon_lets_new_viewers_by_and_leaves_them_alone_afterwards(lab, box, origin):
    box.start()
    os.kill(box.pid, signal.SIGSTOP)

    # Its first SYNs stay in the queue.
    with Probe(lab, url(), "udp") as viewer:
        recording = viewer.play()
        viewer.receive(1)
        os.kill(box.pid, signal.SIGCONT)
        viewer.receive_to_end()
        assert viewer.request("OPTIONS").status == 200

    assert_plays(recording, origin.title)
    assert "was held up" in box.log
    assert_caches(lab, origin, "clip")


def half_open(lab):
    return lab.origin.sh("ss -Ht state syn-recv")


@pytest.mark.parametrize("seconds", [3.1, 6])
def test_a_daemon_that_stops_while_it_calls_the_origin_breaks_nothing(lab, box, origin, seconds):
    lab.origin.sh(f"iptables -A OUTPUT {NO_SYN_ACK}")
    box.start()
    with ThreadPoolExecutor() as pool:
        viewer = pool.submit(watch, lab, url(), "tcp")
        wait_until(lambda: half_open(lab), "the daemon's SYN")
        os.kill(box.pid, signal.SIGSTOP)
        lab.origin.sh(f"iptables -D OUTPUT {NO_SYN_ACK}")
        time.sleep(seconds)
        os.kill(box.pid, signal.SIGCONT)

    assert_plays(viewer.result(), origin.title)
    assert box.metric("bypassed_total", reason="local_error") == 0
    if seconds > 4:
        assert box.metric("bypassed_total", reason="held_up") == 1


@pytest.mark.parametrize("layout", ["gateway", "bridge"])
def test_the_repeats_of_a_syn_that_went_past_the_daemon_go_past_it_too(lab, box):
    serve(lab, RTSP_PORT, lambda stream: stream.sendall(b"%d" % stream.getpeername()[1]))
    box.start()
    box.kill()
    lab.viewer.sh(f"iptables -A INPUT {NO_SYN_ACK}")
    with ThreadPoolExecutor() as pool:
        viewer = pool.submit(lab.viewer.connect, (ORIGIN, RTSP_PORT), timeout=40)
        wait_until(lambda: half_open(lab), "the viewer's SYN")
        box.start()
        time.sleep(2.5)
        lab.viewer.sh(f"iptables -D INPUT {NO_SYN_ACK}")

    # The daemon would have called from another port.
    with viewer.result() as stream:
        assert int(stream.recv(5)) == stream.getsockname()[1]


def test_what_an_overflowing_queue_lets_pass_unseen_is_not_missing_later(lab, box, origin):
    box.start()
    with Probe(lab, url(), "udp") as viewer, lab.origin.open_socket(socket.SOCK_DGRAM) as flood:
        video, _ = viewer.play().tracks
        viewer.receive(1)
        reports = VIEWER, int(video.transport["client_port"].split("-")[1])
        os.kill(box.pid, signal.SIGSTOP)
        for _ in range(10_000):
            flood.sendto(empty_receiver_report() * 100, reports)
        viewer.receive(0.5)
        os.kill(box.pid, signal.SIGCONT)
        viewer.receive_to_end()

    assert box.metric("queue_drops_total") > 0
    for _ in "to mend it", "a hit":
        assert_plays(watch(lab, url(), "udp"), origin.title)
    assert box.results(3)[-1] == "hit"


@pytest.mark.parametrize(
    "flush",
    [
        "for table in raw mangle nat filter; do iptables -t $table -F; iptables -t $table -X; done",
        "ip rule del priority 954",
    ],
    ids=["rules", "route"],
)
def test_rules_that_are_flushed_come_back(lab, box, origin, flush):
    box.start()
    lab.box.sh(flush)
    if "iptables" in flush:
        assert_plays(watch(lab, url("meanwhile"), "udp"), origin.title)

    wait_until(lambda: "they are back" in box.log, "the rules to be put back")

    assert_caches(lab, origin, "clip")
    assert box.log.count("they are back") == 1


def test_a_wall_clock_that_jumps(lab, box, origin):
    clock = box.directory / "clock"
    clock.write_text("+0")
    [library] = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    settings = f"FAKETIME_TIMESTAMP_FILE={clock} FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1"
    box.start(under=["env", f"LD_PRELOAD={library}", *settings.split()])

    for jump in "-3y", "+3y":
        with Probe(lab, url(), "udp") as viewer:
            recording = viewer.play()
            viewer.receive(2)
            clock.with_suffix(".new").write_text(jump)
            clock.with_suffix(".new").rename(clock)
            viewer.receive_to_end()
        assert_plays(recording, origin.title)

    assert box.results(2) == ["miss", "hit"]
    years = [int(line[:4]) for line in box.log.splitlines()]
    assert max(years) - min(years) >= 5


def test_at_capacity_new_viewers_go_straight_to_the_origin(lab, box, origin):
    box.start(under=["prlimit", "--nofile=176"])
    with ExitStack() as connections:
        for _ in range(8):
            connections.enter_context(Probe(lab, url(), "udp"))
        assert box.metric("connections") == 6

        assert_plays(watch(lab, url(), "udp"), origin.title)
        assert box.metric("bypassed_total", reason="at_capacity") == 3
    wait_until(lambda: box.metric("connections") == 0, "the connections to end")
    assert_caches(lab, origin, "clip")


@pytest.mark.parametrize(
    "start",
    [b"OPTIONS * RTSP/1.0\r\nX: ", b"ANNOUNCE / RTSP/1.0\r\nContent-Length: 999999999\r\n\r\n"],
    ids=["header", "body"],
)
def test_an_endless_message_is_passed_on_in_bounded_memory(lab, box, start):
    def count(stream):
        total = 0
        with suppress(OSError):
            while data := stream.recv(1 << 20):
                total += len(data)
            stream.sendall(str(total).encode())

    serve(lab, RTSP_PORT, count)
    box.start()
    before, filler = box.resident_kib, b"a" * (1 << 20)
    with lab.viewer.connect((ORIGIN, RTSP_PORT)) as stream:
        stream.sendall(start)
        for _ in range(64):
            stream.sendall(filler)
        assert box.metric("connections") == 1
        assert box.resident_kib - before < 4 << 10
        stream.shutdown(socket.SHUT_WR)
        assert int(stream.recv(100)) == len(start) + 64 * len(filler)
