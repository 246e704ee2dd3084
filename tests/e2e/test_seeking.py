"""Seeks, closed ranges, some of the tracks, and the requests that only the origin can answer."""

from dataclasses import replace

import pytest

from checks import STALL, assert_excerpt, assert_plays, assert_same
from lab.origins import url
from lab.probe import Probe, confirm, watch
from lab.rtsp import npt_range
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin

# Of a title's size: the requests, and a key frame for each PLAY that the origin is shown.
ALMOST_NOTHING = 0.06


@pytest.fixture
def title():
    return titles.h264_and_aac(seconds=8)


@pytest.fixture
def origin(lab, title):
    return ScriptedOrigin(lab, title)


@pytest.fixture
def cached(lab, box, origin):
    box.start()
    watch(lab, url(), "tcp")
    confirm(lab, url())
    box.plays(2)


@pytest.mark.usefixtures("cached")
def test_a_first_play_in_mid_title_starts_at_the_key_frame_before(lab, box, title, transport):
    seen = watch(lab, url(), transport, start=5.3)

    assert_plays(seen, title, start=4)
    assert npt_range(seen.reply.header("Range"))[0] == pytest.approx(4, abs=0.1)
    assert seen.wan_bytes < ALMOST_NOTHING * title.size
    assert box.results(3) == ["miss", "miss", "hit"]


@pytest.mark.usefixtures("cached")
def test_seeks_forwards_and_backwards_are_served_from_the_cache(lab, title, transport):
    wan_before = lab.wan_bytes()
    with Probe(lab, url(), transport) as probe:
        for target, key_frame in (0, 0), (4, 4), (3.9, 2), (0.5, 0):
            seen = probe.play(target)
            probe.receive(0.7)
            probe.pause()
            probe.receive(0.3)

            video, audio = assert_excerpt(seen, title)
            assert (video[0], audio[0]) == (key_frame, pytest.approx(key_frame, abs=0.05))
            for track in seen.tracks:
                assert int(seen.rtp_info(track)["seq"]) == track.packets[0].seq
    assert lab.wan_bytes() - wan_before < ALMOST_NOTHING * title.size


@pytest.mark.parametrize("title", [titles.h264_and_aac(seconds=12)], ids=[""])
def test_a_seek_past_what_is_cached_and_back_again(lab, box, origin, title, transport):
    box.start()
    watch(lab, url(), transport, seconds=5)

    with Probe(lab, url(), transport) as probe:
        probe.play()
        probe.receive(0.5)
        probe.pause()
        probe.receive(0.3)
        beyond = probe.play(8.5)
        probe.receive(2)
        probe.pause()
        probe.receive(0.3)
        back = probe.play(2.5)
        probe.receive_to_end()

    assert assert_excerpt(beyond, title)[0][0] == 8
    assert_plays(back, title, start=2)


@pytest.mark.usefixtures("cached")
def test_a_closed_range_stops_at_its_end(lab, title, transport):
    wan_before = lab.wan_bytes()
    with Probe(lab, url(), transport) as probe:
        seen = probe.play(Range="npt=2.000-5.000")
        probe.receive(4 + STALL)

    for span in assert_excerpt(seen, title):
        assert span == pytest.approx((2, 5), abs=0.2)
    assert lab.wan_bytes() - wan_before < ALMOST_NOTHING * title.size


def test_a_closed_range_does_not_shorten_the_title_for_the_next_viewer(lab, box, origin, title):
    box.start()
    with Probe(lab, url(), "udp") as probe:
        probe.play(Range="npt=0.000-5.000")
        probe.receive_to_end()

    assert_plays(watch(lab, url(), "udp"), title)


@pytest.mark.parametrize(("track", "transport"), [(0, "udp"), (1, "tcp")], ids=["video", "audio"])
@pytest.mark.usefixtures("cached")
def test_one_track_of_a_cached_title_is_a_hit(lab, box, title, track, transport):
    confirm(lab, url(), tracks=[track])

    seen = watch(lab, url(), transport, tracks=[track])

    assert_plays(seen, replace(title, tracks=[title.tracks[track]]))
    assert box.results(4) == ["miss", "miss", "miss", "hit"]
    assert seen.wan_bytes < ALMOST_NOTHING * title.size


def test_a_viewer_of_one_track_leaves_the_next_with_both(lab, box, origin, title):
    box.start()
    watch(lab, url(), "udp", tracks=[0])

    assert_plays(watch(lab, url(), "udp"), title)
    assert_plays(watch(lab, url(), "udp"), title)
    assert box.results(3)[-1] == "hit"


UNUSUAL = {
    "scale": ({"Scale": "4"}, "trick_play"),
    "speed": ({"Speed": "2"}, "trick_play"),
    "clock": ({"Range": "clock=20260101T000004Z-"}, "unknown_range"),
}


@pytest.mark.parametrize("request_for", UNUSUAL)
def test_the_origin_plays_what_is_unusual_and_none_of_it_is_stored(lab, box, origin, request_for):
    headers, reason = UNUSUAL[request_for]

    def play():
        with Probe(lab, url(), "udp") as probe:
            seen = probe.play(**headers)
            probe.receive_to_end()
        return seen

    direct = play()
    box.start()
    seen = play()

    for track, expected in zip(seen.tracks, direct.tracks, strict=True):
        assert_same(track.payloads, expected.payloads, "payloads")
    assert box.metric("bypassed_total", reason=reason) == 1
    assert box.metric("cache_bytes") == 0


@pytest.mark.usefixtures("cached")
def test_fast_forward_comes_from_the_origin_and_then_the_cache_takes_over(lab, title, transport):
    with Probe(lab, url(), transport) as probe:
        probe.play()
        probe.receive(0.5)
        probe.pause()
        probe.receive(0.3)
        skimmed = probe.play(2, Scale="4")
        probe.receive(0.8)
        probe.pause()
        probe.receive(0.3)
        wan_before = lab.wan_bytes()
        normal = probe.play(4, Scale="1")
        probe.receive_to_end()

    assert skimmed.reply.header("Scale") == "4"
    assert [set(track.payloads) for track in skimmed.tracks] == [{titles.SPS}, set()]
    assert_plays(normal, title, start=4)
    assert lab.wan_bytes() - wan_before < ALMOST_NOTHING * title.size
