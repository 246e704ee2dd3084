"""Never worse than no box: firewalls, NAT, other protocols and a dead daemon."""

import socket
from contextlib import suppress
from random import Random

import pytest

from checks import assert_plays, assert_same_frames
from lab import LabError
from lab.clips import clip
from lab.ffmpeg import view
from lab.network import ORIGIN, RTSP_PORT
from lab.origins import start_gstreamer, url
from lab.probe import Probe, watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.tcp_server import serve
from lab.wait import wait_until


def test_after_kill_9_a_new_viewer_plays_directly(lab, box, transport):
    title = clip("bframes.mp4")
    start_gstreamer(lab, {"clip": title})
    direct = view(lab, url(), transport)
    box.start()
    view(lab, url(), transport, seconds=3)

    box.kill()

    assert "MILLPOND" in lab.box.sh("iptables-save")
    seen = view(lab, url(), transport)
    assert_same_frames(seen, direct, transport)
    assert seen.wan_bytes > 0.95 * direct.wan_bytes


def test_a_box_that_masquerades(lab, box, transport):
    title = titles.h264_and_aac(seconds=10)
    ScriptedOrigin(lab, title)
    lab.masquerade()
    box.start()

    watch(lab, url(), transport, seconds=7)
    assert_plays(watch(lab, url(), transport), title)
    assert_plays(watch(lab, url(), transport), title)
    assert box.results(3) == ["miss", "partial", "hit"]


def test_a_box_whose_input_policy_is_drop(lab, box, origin, transport):
    lab.box.sh("""
        iptables -A INPUT -i lo -j ACCEPT
        iptables -A INPUT -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
        iptables -P INPUT DROP
    """)
    box.start()

    assert_plays(watch(lab, url(), transport), origin.title)
    assert_plays(watch(lab, url(), transport), origin.title)
    assert box.results(2) == ["miss", "hit"]


@pytest.mark.parametrize("denial", [f"-A FORWARD -d {ORIGIN} -j REJECT", "-P FORWARD DROP"])
def test_an_origin_that_the_firewall_denies_stays_unreachable(lab, box, origin, denial):
    box.start()
    watch(lab, url(), "tcp")
    box.plays(1)
    origin.requests.clear()

    lab.box.sh(f"iptables {denial}")

    with pytest.raises((OSError, LabError)):
        Probe(lab, url(), "tcp")
    assert [request.start_line for request in origin.requests] == []


def test_a_connection_that_the_origin_refuses_is_refused(lab, box):
    box.start()

    with pytest.raises(ConnectionRefusedError):
        lab.viewer.connect((ORIGIN, RTSP_PORT))


OPENINGS = {
    "http": b"GET / HTTP/1.1\r\nHost: example.com\r\n\r\n",
    "tls": b"\x16\x03\x01\x02\x00\x01",
    "almost-rtsp": b"OPTIONS sip:example.com SIP/2.0\r\nCSeq: 1 OPTIONS\r\n\r\n",
    "endless-line": b"A" * 100_000,
}


@pytest.mark.parametrize("opening", OPENINGS)
def test_bytes_that_are_not_rtsp_pass_unchanged(lab, box, opening):
    upload = OPENINGS[opening] + Random(1).randbytes(500_000)
    download = Random(2).randbytes(500_000)
    received = []

    def answer_after_half_close(stream):
        received.append(_read_to_end(stream))
        stream.sendall(download)

    serve(lab, RTSP_PORT, answer_after_half_close)
    box.start()

    with lab.viewer.connect((ORIGIN, RTSP_PORT)) as stream:
        stream.sendall(upload)
        stream.shutdown(socket.SHUT_WR)
        assert _read_to_end(stream) == download
    assert received == [upload]
    reason = "tls" if opening == "tls" else "not_rtsp"
    wait_until(lambda: box.metric("bypassed_total", reason=reason) == 1, "it to be counted")


def test_a_server_that_speaks_first_and_waits_for_short_answers(lab, box):
    def greet_and_echo(stream):
        stream.sendall(b"\xff\xfb\x01login: ")
        with suppress(OSError):
            while data := stream.recv(100):
                stream.sendall(data)

    serve(lab, RTSP_PORT, greet_and_echo)
    box.start()

    with lab.viewer.connect((ORIGIN, RTSP_PORT)) as stream, stream.makefile("rb") as reader:
        assert reader.read(10) == b"\xff\xfb\x01login: "
        for keys in b"a", b"da", b"\r\n":
            stream.sendall(keys)
            assert reader.read(len(keys)) == keys


def _read_to_end(stream):
    return b"".join(iter(lambda: stream.recv(1 << 16), b""))


def test_the_box_connects_from_no_port_that_a_viewer_would_choose(lab, box):
    """A viewer's later connection from such a port would hang."""
    box.start()
    lowest = int(lab.viewer.sh("cat /proc/sys/net/ipv4/ip_local_port_range").split()[0])
    listener = lab.cleanup.enter_context(lab.origin.listen((ORIGIN, 554)))
    ports = []
    for _ in range(20):
        lab.cleanup.enter_context(lab.viewer.connect((ORIGIN, 554)))
        stream, (_, port) = listener.accept()
        lab.cleanup.enter_context(stream)
        ports.append(port)

    assert max(ports) < lowest
