"""The lab itself, with no box: the other tests mean little unless these hold."""

import signal
import sys
from pathlib import Path

import pytest

from checks import assert_plays
from lab import REPOSITORY
from lab.origins import url
from lab.probe import Probe, watch
from lab.process import DIE_WITH_PARENT, Process
from lab.rtsp import npt_range
from lab.scripted import titles
from lab.scripted.behaviour import SERVERS, Behaviour
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

# Asked for npt=7.3-, what each real server claimed and where its tracks really started.
MEASURED = {
    "gstreamer-mp4": (6, [6.0, 6.0]),
    "gstreamer-ts": (0.079, [0]),
    "vlc-mp4": (7.3, [6.0, 6.0]),
    "live555-matroska": (6.021, [6.0, 5.9]),
    "live555-ps": (7.3, [7.2, 6.4]),
    "live555-ts": (7.3, [6.0]),
}


@pytest.mark.parametrize("server", SERVERS)
def test_the_scripted_origin_seeks_like_the_real_one(lab, server):
    title = SERVERS[server].make_title()
    ScriptedOrigin(lab, title, SERVERS[server].behaviour)
    claim, starts = MEASURED[server]

    recording = watch(lab, url(), "udp", start=7.3, seconds=2)

    assert npt_range(recording.reply.header("Range"))[0] == claim
    for track, source, start in zip(recording.tracks, title.tracks, starts, strict=True):
        opening = next(payload for payload in track.payloads if len(payload) > 100)
        last_match = max(u.due for u in source.units if u.due < 7.3 and _starts(opening, u, source))
        assert last_match == pytest.approx(start, abs=0.03)
    if server == "live555-ts":
        straight = {unit.payload for unit in title.tracks[0].packets()}
        assert straight.isdisjoint(recording.tracks[0].payloads)


def _starts(payload, unit, source):
    """For TS, go by the third packet: the tables before it repeat."""
    return unit.payload == (payload[376:564] if source.is_transport_stream else payload)


@pytest.mark.parametrize("server", SERVERS)
def test_the_scripted_origin_ends_like_the_real_one(lab, server):
    title, behaviour = SERVERS[server].make_title(3), SERVERS[server].behaviour
    ScriptedOrigin(lab, title, behaviour)

    recording = watch(lab, url(), "tcp")

    assert_plays(recording, title, short_by=1.4 if server == "vlc-mp4" else 0)
    assert {track.said_bye for track in recording.tracks} == {not server.startswith("live555")}


@pytest.mark.parametrize("profile", ["RAW/RAW/UDP", "MP2T/TCP", "MP2T/RTP/UDP"])
def test_the_scripted_origin_speaks_iptv(lab, profile):
    title = titles.transport_stream(seconds=2)
    ScriptedOrigin(lab, title, Behaviour(says_bye=False, announces_end=True))

    recording = watch(lab, url(), profile[-3:].lower(), profile=profile, describes=False)

    assert_plays(recording, title)
    assert (recording.tracks[0].rtp[0].data[0] == 0x47) == ("RTP" not in profile)
    assert [notice.method for _, notice in recording.notices] == ["ANNOUNCE"]


@pytest.mark.parametrize("layout", ["viewer-nat"])
def test_only_an_origin_that_latches_reaches_a_viewer_behind_the_nat(lab, origin):
    assert watch(lab, url(), "udp", seconds=1).tracks[0].rtp == []
    origin.behaviour = Behaviour(latches=True)
    assert watch(lab, url(), "udp", seconds=1).tracks[0].rtp != []


def test_the_scripted_origin_describes_each_session_differently(lab, origin):
    with Probe(lab, url(), "udp") as first, Probe(lab, url(), "udp") as second:
        lines = [set(probe.description.body.splitlines()) for probe in (first, second)]

    assert {line[:2] for line in lines[0] ^ lines[1]} == {b"o="}


OWNER = """
import time
from lab.network import Lab
with Lab() as lab:
    guest = lab.origin.spawn("sleep", "inf", root=False)
    time.sleep(1)
    print(lab.viewer.pid, lab.box.pid, lab.origin.pid, guest.pid, flush=True)
    time.sleep(60)
"""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill-9"])
def test_nothing_outlives_the_labs_owner(how):
    environment = "env", "--default-signal", f"PYTHONPATH={REPOSITORY / 'tests'}"
    owner = Process([*DIE_WITH_PARENT, *environment, sys.executable, "-c", OWNER])
    wait_until(lambda: owner.stdout.endswith("\n"), "the lab to be built")
    namespaces = [Path(f"/proc/{pid}/ns/net") for pid in owner.stdout.split()]
    assert all(path.exists() for path in namespaces)

    owner.stop(how)

    wait_until(lambda: not any(path.exists() for path in namespaces), "the namespaces to go")
