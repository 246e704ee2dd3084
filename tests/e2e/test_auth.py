"""The origin authorises every viewer, whatever the cache holds."""

import pytest

from checks import assert_plays, assert_same_frames, costs_a_hit
from lab import LabError
from lab.clips import clip
from lab.ffmpeg import view
from lab.origins import start_gstreamer, url
from lab.probe import Probe, watch
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin

RIGHT, WRONG = "ada:sesame", "ada:guess"
schemes = pytest.mark.parametrize("scheme", ["basic", "digest"])


def play_hit(lab, title, scheme, play):
    """Calls `play`, and checks what it costs the origin."""
    if scheme == "basic":
        with costs_a_hit(lab):
            return play()
    # Digest credentials fit only the request they came with, so the box cannot send PAUSE. It
    # moves the PLAY to the last group of pictures instead.
    hit = play()
    assert hit.wan_bytes < title.size * 2 / title.duration
    return hit


@schemes
@pytest.mark.parametrize("guarded", ["play", "everything"])
def test_the_right_password_gets_the_whole_title_and_then_a_hit(lab, box, scheme, guarded):
    title = titles.h264_and_aac(seconds=9)
    behaviour = Behaviour(
        credentials=RIGHT, uses_digest=scheme == "digest", guards_everything=guarded == "everything"
    )
    ScriptedOrigin(lab, title, behaviour)
    box.start()

    watch(lab, url(), "udp", seconds=7, credentials=RIGHT)
    assert_plays(watch(lab, url(), "udp", credentials=RIGHT), title)
    hit = play_hit(lab, title, scheme, lambda: watch(lab, url(), "udp", credentials=RIGHT))

    assert_plays(hit, title)
    assert box.results(3)[-1] == "hit"


@schemes
def test_a_wrong_password_gets_nothing_while_another_viewer_plays(lab, box, origin, scheme):
    origin.behaviour = Behaviour(credentials=RIGHT, uses_digest=scheme == "digest")
    box.start()

    with Probe(lab, url(), "udp", credentials=RIGHT) as admitted:
        admitted.play()
        admitted.receive(3)
        for transport, start in ("udp", 0), ("tcp", 2), ("tcp", None):
            with Probe(lab, url(), transport, credentials=WRONG) as probe:
                refused = probe.play(start)
                probe.receive(0.7)
            assert refused.reply.status == 401
            assert [track.rtp + track.rtcp for track in refused.tracks] == [[], []]


@schemes
def test_ffmpeg_and_gstreamers_own_checks(lab, box, scheme):
    title = clip("real")
    start_gstreamer(lab, {"clip": title}, f"--{scheme}", RIGHT)
    box.start()

    def play_as(credentials):
        return view(lab, url().replace("//", f"//{credentials}@"), "tcp")

    miss = play_as(RIGHT)
    with pytest.raises(LabError, match="401"):
        play_as(WRONG)
    second = play_as(RIGHT)
    hit = play_hit(lab, title, scheme, lambda: play_as(RIGHT))

    assert_same_frames(second, miss, "tcp")
    assert_same_frames(hit, miss, "tcp")
    # Under Digest the origin cannot be stopped once the second play has agreed.
    assert box.results(3) == ["miss", "hit" if scheme == "basic" else "miss", "hit"]
    assert "sesame" not in box.log
