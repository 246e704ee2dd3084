"""Unmodified GStreamer and mpv as viewers, with and without the box."""

from dataclasses import replace

import pytest

from checks import assert_same_frames, costs_a_hit, from_second
from lab.clips import clip
from lab.origins import start_gstreamer, url
from lab.players import mpv, rtspsrc
from lab.probe import watch

players = pytest.mark.parametrize("play", [rtspsrc, mpv])


@players
def test_miss_partial_hit_and_hit_decode_like_direct_play(lab, box, play, transport):
    title = clip("real")
    start_gstreamer(lab, {"new": title, "abandoned": title})
    direct = play(lab, url("new"), transport)
    box.start()

    assert_same_frames(play(lab, url("new"), transport), direct, transport)
    watch(lab, url("abandoned"), transport, seconds=6)
    assert_same_frames(play(lab, url("abandoned"), transport), direct, transport)
    assert_same_frames(play(lab, url("new"), transport), direct, transport)
    with costs_a_hit(lab):
        hit = play(lab, url("new"), transport)
    assert_same_frames(hit, direct, transport)

    assert box.results(5) == ["miss", "miss", "partial", "hit", "hit"]


@players
def test_a_seek_in_a_cached_title_decodes_like_direct_play(lab, box, play, transport):
    title = clip("bframes.mp4")
    start_gstreamer(lab, {"clip": title})
    box.start()
    play(lab, url(), transport)
    whole = play(lab, url(), transport)

    seen = play(lab, url(), transport, start=8)

    assert whole.video[7 * 25] not in seen.video
    if play is mpv:
        # It cuts the sound into frames from wherever it starts, so only the length can be compared.
        assert len(seen.audio) == pytest.approx(len(whole.audio) * 6 / 14, abs=30)
        seen = replace(seen, audio=whole.audio)
    assert_same_frames(from_second(9, seen, whole), from_second(9, whole, whole), transport)
    assert seen.wan_bytes < 0.1 * title.size
