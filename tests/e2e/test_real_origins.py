"""Unmodified ffmpeg playing from unmodified GStreamer and VLC, with and without the box."""

import pytest

from checks import (
    assert_one_stream,
    assert_same,
    assert_same_frames,
    assert_steps,
    costs_a_hit,
    from_second,
    partial_hit_cost,
)
from lab.clips import clip
from lab.ffmpeg import view
from lab.origins import start_gstreamer, start_vlc, url
from lab.probe import Probe, Refused, watch

ORIGINS = {"gstreamer": start_gstreamer, "vlc": start_vlc}


@pytest.mark.parametrize(
    ("server", "name", "transport"),
    [
        ("gstreamer", "bframes.mp4", "udp"),
        ("gstreamer", "bframes.mp4", "tcp"),
        ("gstreamer", "real", "udp"),
        ("gstreamer", "real", "tcp"),
        ("gstreamer", "h265.mp4", "udp"),
        ("gstreamer", "silent.mp4", "tcp"),
        ("vlc", "bframes.mp4", "udp"),
        ("vlc", "real", "udp"),
    ],
)
def test_miss_partial_hit_and_hit_decode_like_direct_play(lab, box, server, name, transport):
    title = clip(name)
    watched = round(title.duration * 0.65)
    ORIGINS[server](lab, {"new": title, "abandoned": title})
    direct = view(lab, url("new"), transport)
    box.configure(ignore_no_cache=server == "vlc")
    box.start()

    miss = view(lab, url("new"), transport)
    assert_same_frames(miss, direct, transport, from_vlc=server == "vlc")

    watch(lab, url("abandoned"), transport, seconds=watched)
    partial = view(lab, url("abandoned"), transport)
    assert_same_frames(partial, direct, transport, from_vlc=server == "vlc")

    view(lab, url("new"), transport, seconds=2)
    with costs_a_hit(lab):
        hit = view(lab, url("new"), transport)
    assert_same_frames(hit, direct, transport, from_vlc=server == "vlc")

    *results, _, last = box.results(5)
    assert (results, last) == (["miss", "miss", "partial"], "hit")
    assert partial.wan_bytes < partial_hit_cost(title.size, title.duration, watched)
    assert partial.wan_bytes < direct.wan_bytes


def test_vlc_refuses_tcp_through_the_box_as_it_does_directly(lab, box):
    start_vlc(lab, {"clip": clip("bframes.mp4")})
    with pytest.raises(Refused, match="461"):
        Probe(lab, url(), "tcp")

    box.configure(ignore_no_cache=True)
    box.start()
    watch(lab, url(), "udp", seconds=5)
    with pytest.raises(Refused, match="461"):
        Probe(lab, url(), "tcp")


def test_a_seam_with_gstreamer_cannot_be_seen_in_the_packets(lab, box, transport):
    start_gstreamer(lab, {"clip": clip("bframes.mp4")})
    direct = watch(lab, url(), transport)
    box.start()

    watch(lab, url(), transport, seconds=7)
    partial = watch(lab, url(), transport)

    for track, expected, wobble in zip(partial.tracks, direct.tracks, (1, 256), strict=True):
        assert_one_stream(track)
        assert_same(track.payloads, expected.payloads, "payloads")
        assert_steps(track.timestamp_steps, expected.timestamp_steps, tolerance=wobble)
        assert track.said_bye
    assert box.results(2) == ["miss", "partial"]
    assert box.metric("handovers_total", result="matched") >= 1


def test_a_transport_stream_with_no_duration_is_cached_once_viewers_agree(lab, box):
    title = clip("bframes.ts")
    start_gstreamer(lab, {"clip": title})
    direct = view(lab, url(), "tcp")
    box.start()

    for _ in range(2):
        assert_same_frames(view(lab, url(), "tcp"), direct, "tcp")
    with costs_a_hit(lab):
        assert_same_frames(view(lab, url(), "tcp"), direct, "tcp")

    assert box.results(3)[-1] == "hit"


def test_ffmpeg_seeks_in_a_cached_title(lab, box, transport):
    start_gstreamer(lab, {"clip": clip("bframes.mp4")})
    direct = view(lab, url(), transport, start=6)
    box.start()

    whole = view(lab, url(), transport)
    seen = view(lab, url(), transport, start=6)

    # ffmpeg plays from 0 before it seeks, and how much of that it keeps varies from run to run.
    assert len(direct.video) < len(whole.video) - 100
    assert_same_frames(from_second(7, seen, whole), from_second(7, direct, whole), transport)
    assert abs(len(seen.video) - len(direct.video)) < 50
    assert box.plays(2)[-1].saved > 0
