"""The transports and behaviour of IPTV servers and set-top boxes."""

import pytest

from checks import assert_plays, costs_a_hit
from lab.origins import url
from lab.probe import watch
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin

ANNOUNCES = Behaviour(says_bye=False, announces_end=True)


@pytest.mark.parametrize(
    ("profile", "make_title"),
    [
        ("RAW/RAW/UDP", titles.transport_stream),
        ("RAW/RAW/UDP", titles.program_stream),
        ("MP2T/H2221/UDP", titles.transport_stream),
        ("MP2T/UDP", titles.transport_stream),
        ("MP2T/TCP", titles.transport_stream),
        ("MP2T/RTP/UDP", titles.transport_stream),
        ("MP2T/RTP/TCP", titles.transport_stream),
    ],
)
def test_miss_partial_hit_and_hit(lab, box, profile, make_title):
    title, transport = make_title(seconds=9), profile[-3:].lower()
    ScriptedOrigin(lab, title, ANNOUNCES)
    box.start()

    watch(lab, url(), transport, profile=profile, seconds=7)
    partial = watch(lab, url(), transport, profile=profile)
    with costs_a_hit(lab):
        hit = watch(lab, url(), transport, profile=profile)

    for seen in partial, hit:
        assert_plays(seen, title)
        assert next(iter(seen.tracks[0].transport)) == profile
    assert box.results(3) == ["miss", "partial", "hit"]


@pytest.mark.parametrize("profile", ["MP2T/H2221/UDP", "RTP/AVP"])
def test_setup_without_describe(lab, box, profile):
    title = titles.transport_stream(seconds=5)
    behaviour = Behaviour(sdp_range=None, states_duration_at_play=True, says_bye=False)
    origin = ScriptedOrigin(lab, title, behaviour)
    box.start()

    for _ in range(2):
        assert_plays(watch(lab, url(), "udp", profile=profile, describes=False), title)

    assert box.results(2) == ["miss", "hit"]
    assert "DESCRIBE" not in {request.method for request in origin.requests}


def test_a_hit_ends_with_the_origins_announcement(lab, box, transport):
    title = titles.transport_stream(seconds=4)
    ScriptedOrigin(lab, title, ANNOUNCES)
    box.start()

    miss, hit = watch(lab, url(), transport), watch(lab, url(), transport)

    for seen in miss, hit:
        assert_plays(seen, title)
        [(arrived, notice)] = seen.notices
        assert (notice.method, notice.url) == ("ANNOUNCE", url())
        assert notice.header("Notice") == '2101 "End-of-Stream Reached"'
        assert notice.header("Session") == seen.reply.header("Session").split(";")[0]
        assert arrived == pytest.approx(seen.tracks[0].rtp[-1].time, abs=1)
        assert not seen.tracks[0].said_bye
    assert box.results(2) == ["miss", "hit"]
