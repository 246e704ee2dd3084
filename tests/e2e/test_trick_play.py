"""Unmodified GStreamer changes rate, pauses and seeks in a cached title from GStreamer's server.

The title has 25 pictures a second, all different, and every 50th is a key frame.
"""

import re

import pytest

from checks import assert_same, assert_same_frames, costs_a_hit
from lab.clips import clip
from lab.cost import capture, rtsp_excess
from lab.origins import start_gstreamer, url
from lab.players import gstreamer, remote_control, rtspsrc
from lab.probe import watch

# The steps that cause each PLAY, and the picture at which it starts.
# With or without a box, rtspsrc can stall if it seeks over UDP while it plays.
TRICKS = [
    ("play", 0),
    ("pause, speed 2 8.5, play", 200),
    ("pause, scale 2 6.5, play", 150),
    ("pause, seek 2.5, play", 50),
]
WATCHED = 40


def from_picture(first, run, pictures):
    """With or without a box, rtspsrc can show some pictures from before a seek after it."""
    assert pictures[first] in run
    start = max(i for i, picture in enumerate(run) if picture == pictures[first])
    assert pictures[first - 1] not in run[:start][-1:], f"it started before picture {first}"
    return run[start:]


def assert_watched(first, run, pictures):
    assert_same(run[:WATCHED], pictures[first : first + WATCHED], f"pictures from {first}")


def check_tricks(lab, transport, pictures):
    steps = [f"{step}, until {pictures[first + WATCHED]}" for step, first in TRICKS]
    steps.append(f"until {pictures[300]}")
    runs = remote_control(lab, url(), transport, ", ".join(steps))

    for run, (_, first) in zip(runs, TRICKS, strict=True):
        assert_watched(first, from_picture(first, run, pictures), pictures)


def check_pauses(lab, transport, pictures):
    steps = "play, until {40}, pause, seek 6.5, play, until {190}, pause, play, until {290}"
    before, after = remote_control(lab, url(), transport, steps.format(*pictures))

    assert_watched(0, before, pictures)
    after = from_picture(150, after, pictures)
    assert_watched(150, after, pictures)
    # With or without a box, rtspsrc can drop what is on its way at a pause.
    intact = [pictures.index(picture) for picture in after if picture in pictures]
    assert intact == sorted(set(intact))
    assert_watched(250, after[after.index(pictures[250]) :], pictures)


@pytest.fixture
def pictures(lab, transport):
    """Those of the file, which the origin now serves."""
    title = clip("bframes.mp4")
    start_gstreamer(lab, {"clip": title})
    return gstreamer(lab, str(title.path), transport).video


def start_with_the_title_cached(lab, box):
    box.start()
    watch(lab, url(), "tcp")
    rtspsrc(lab, url(), "tcp")
    box.plays(2)


def test_after_trick_play_the_cache_serves_again(lab, box, transport, pictures):
    direct = rtspsrc(lab, url(), transport)
    check_tricks(lab, transport, pictures)
    start_with_the_title_cached(lab, box)

    with capture(lab) as traffic:
        check_tricks(lab, transport, pictures)
    requests = b"".join(packet.payload for packet in traffic.origin if not packet.outgoing)
    assert re.findall(rb"(Speed|Scale): 2\r", requests) == [b"Speed", b"Scale"]
    # rtspsrc names no speed when it goes back to normal, so the origin may have kept the last one.
    # It is stopped once it has been seen not to, which takes two groups of pictures out of five.
    [stopped_late] = rtsp_excess(traffic, plays=len(TRICKS))
    assert "before the PAUSE was sent" in stopped_late
    resumed = max(packet.time for packet in traffic.origin if packet.payload.startswith(b"PLAY"))
    fetched = sum(len(p.payload) for p in traffic.origin if p.outgoing and p.time > resumed)
    seen = sum(len(p.payload) for p in traffic.viewer if not p.outgoing and p.time > resumed)
    assert not traffic.overflowed
    assert 0 < fetched < 0.6 * seen

    with costs_a_hit(lab):
        later = rtspsrc(lab, url(), transport)
    assert_same_frames(later, direct, transport)
    assert box.results(4)[-1] == "hit"


def test_a_hit_is_paused_and_moved_like_direct_play(lab, box, transport, pictures):
    check_pauses(lab, transport, pictures)
    start_with_the_title_cached(lab, box)

    check_pauses(lab, transport, pictures)

    assert box.results(3) == ["miss", "hit", "hit"]
