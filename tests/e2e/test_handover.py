"""Partial hits: the seam between cache and origin, against origins with real servers' behaviour."""

import pytest

from checks import (
    HEADERS,
    STALL,
    assert_one_stream,
    assert_plays,
    assert_same,
    costs_a_hit,
    partial_hit_cost,
)
from lab.origins import url
from lab.probe import confirm, watch
from lab.scripted import titles
from lab.scripted.behaviour import SERVERS, Behaviour
from lab.scripted.origin import ScriptedOrigin


@pytest.mark.parametrize("server", [name for name in SERVERS if name != "gstreamer-ts"])
def test_the_seam_is_invisible_and_the_joined_title_is_a_hit(lab, box, server, transport):
    title, behaviour = SERVERS[server].make_title(), SERVERS[server].behaviour
    origin = ScriptedOrigin(lab, title, behaviour)
    box.configure(ignore_no_cache=behaviour.no_cache)
    box.start()
    watch(lab, url(), transport, seconds=9)
    confirm(lab, url())

    partial = watch(lab, url(), transport)
    with costs_a_hit(lab):
        hit = watch(lab, url(), transport)

    for recording in partial, hit:
        assert_plays(recording, title, short_by=behaviour.ends_early_by)
        assert {track.said_bye for track in recording.tracks} == {behaviour.says_bye}
    assert box.results(4) == ["miss", "miss", "partial", "hit"]
    assert box.metric("handovers_total", result="matched") >= 1
    assert box.metric("handovers_total", result="unmatched") == 0
    assert 0 < origin.seeks()[0] <= 9
    assert partial.wan_bytes < partial_hit_cost(title.size, title.duration, watched=9)


def test_an_origin_that_ignores_range_and_states_no_duration(lab, box, transport):
    title = titles.transport_stream(seconds=8)
    ScriptedOrigin(lab, title, SERVERS["gstreamer-ts"].behaviour)
    box.start()
    watch(lab, url(), transport, seconds=5)

    for _ in range(2):
        assert_plays(watch(lab, url(), transport), title)
    with costs_a_hit(lab):
        assert_plays(watch(lab, url(), transport), title)

    assert box.results(4)[-1] == "hit"


def test_an_origin_that_ignores_range_but_states_a_duration(lab, box, transport):
    title = titles.h264_and_aac()
    ScriptedOrigin(lab, title, Behaviour(ignores_range=True, claims=lambda asked, _: asked))
    box.start()
    watch(lab, url(), transport, seconds=9)

    assert_plays(watch(lab, url(), transport), title)


def test_an_origin_that_refuses_range_is_played_from_the_start(lab, box, transport):
    title = titles.h264_and_aac()
    ScriptedOrigin(lab, title, Behaviour(refuses_seeks=True))
    box.start()
    watch(lab, url(), transport, seconds=9)

    assert_plays(watch(lab, url(), transport), title)
    assert box.metric("handovers_total", result="refused") >= 1


def test_a_play_goes_back_to_the_cache_where_it_has_more(lab, box, transport):
    title = titles.h264_and_aac(seconds=30)
    ScriptedOrigin(lab, title)
    box.start()
    watch(lab, url(), transport, seconds=5)
    watch(lab, url(), transport, start=10, seconds=17)

    recording = watch(lab, url(), transport)

    assert_plays(recording, title)
    assert box.results(3) == ["miss", "miss", "partial"]
    # The gaps are 8 s in all. Staying with the origin after the first would take 25 s or more.
    assert recording.wan_bytes < title.size * HEADERS * 21 / 30


def test_an_early_bye_does_not_shorten_the_title_for_the_next_viewer(lab, box):
    title = titles.h264_and_aac()
    origin = ScriptedOrigin(lab, title, Behaviour(ends_early_by=5))
    box.start()
    assert_plays(watch(lab, url(), "udp"), title, short_by=5)

    origin.behaviour = Behaviour()
    assert_plays(watch(lab, url(), "udp"), title)
    assert box.results(2) == ["miss", "partial"]


def test_content_swapped_under_the_same_description_is_noticed_and_dropped(lab, box, transport):
    origin = ScriptedOrigin(lab, titles.h264_and_aac())
    box.start()
    watch(lab, url(), transport, seconds=7)
    confirm(lab, url())
    origin.title = titles.h264_and_aac(seed=1)

    caught_out = watch(lab, url(), transport)

    for track, source in zip(caught_out.tracks, origin.title.tracks, strict=True):
        # With no match the play goes on from the next key frame, and those are 2 s apart.
        assert_one_stream(track, stall=STALL + 2)
        ending = [unit.payload for unit in source.units if unit.due >= 10]
        assert_same(track.payloads[-len(ending) :], ending, "the new title's ending")
    assert box.metric("handovers_total", result="unmatched") >= 1
    assert_plays(watch(lab, url(), transport), origin.title)
