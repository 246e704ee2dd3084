"""What a viewer served from the cache receives, and when it must not be."""

import pytest

from checks import (
    COMPARISON,
    HEADERS,
    STALL,
    assert_one_stream,
    assert_plays,
    assert_same,
    costs_a_hit,
)
from lab import auth
from lab.network import ORIGIN
from lab.origins import url
from lab.probe import Probe, confirm, watch
from lab.rtp import ticks_between
from lab.rtsp import number_pair
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until


@pytest.fixture
def origin(lab):
    return ScriptedOrigin(lab, titles.h264_and_aac(seconds=10))


@pytest.mark.parametrize(("first", "second"), [("udp", "tcp"), ("tcp", "udp")])
def test_what_one_transport_cached_the_other_serves(lab, box, origin, first, second):
    box.start()
    assert_plays(watch(lab, url(), first), origin.title)
    confirm(lab, url())

    with costs_a_hit(lab):
        hit = watch(lab, url(), second)

    assert_plays(hit, origin.title)
    assert box.results(3) == ["miss", "miss", "hit"]


def test_the_second_play_is_compared_with_the_origin_and_then_served(lab, box, origin, transport):
    box.start()
    watch(lab, url(), transport)

    second = watch(lab, url(), transport)

    assert_plays(second, origin.title)
    assert second.wan_bytes < HEADERS * origin.title.size * COMPARISON / origin.title.duration
    assert box.results(2) == ["miss", "hit"]


@pytest.mark.parametrize("plays", [1, 2], ids=["played-once", "trusted"])
def test_other_content_under_the_same_description_is_never_served(lab, box, origin, plays):
    box.start()
    for _ in range(plays):
        watch(lab, url(), "udp")
    origin.title = titles.h264_and_aac(seconds=10, seed=1)

    assert_plays(watch(lab, url(), "udp"), origin.title)


def test_a_hit_looks_like_a_fresh_session_with_the_origin(lab, box, origin, transport):
    box.configure(extra='[fast_start]\namount = "0s"')
    box.start()
    miss = watch(lab, url(), transport)
    confirm(lab, url())

    hit = watch(lab, url(), transport)

    assert_plays(hit, origin.title)
    for track, earlier in zip(hit.tracks, miss.tracks, strict=True):
        first, info = track.packets[0], hit.rtp_info(track)
        assert (int(info["seq"]), int(info["rtptime"])) == (first.seq, first.timestamp)
        assert first.ssrc != earlier.packets[0].ssrc
        assert first.timestamp != earlier.packets[0].timestamp
        assert int(track.transport.get("ssrc", f"{first.ssrc:x}"), 16) == first.ssrc
        assert track.rtp[-1].time - track.rtp[0].time == pytest.approx(10, abs=STALL)
        assert track.said_bye
        if transport == "udp":
            rtp_port, rtcp_port = number_pair(track.transport["server_port"])
            assert {arrival.source for arrival in track.rtp} == {(ORIGIN, rtp_port)}
            assert {arrival.source for arrival in track.rtcp} == {(ORIGIN, rtcp_port)}
    _assert_reports_agree_with_the_media(hit)
    assert box.results(3) == ["miss", "miss", "hit"]


def _assert_reports_agree_with_the_media(recording):
    wall_times_of_zero = []
    for track in recording.tracks:
        first, reports = track.packets[0], track.sender_reports
        assert len(reports) >= 2
        for arrived, report in reports:
            position = ticks_between(first.timestamp, report.timestamp) / track.clock_rate
            assert report.ssrc == first.ssrc
            assert position == pytest.approx(arrived - track.rtp[0].time, abs=STALL)
            wall_times_of_zero.append(report.unix_time - position)
        _, last = reports[-1]
        assert (last.packets, last.octets) == (len(track.rtp), sum(map(len, track.payloads)))
    # This is what keeps sound and picture in step.
    assert max(wall_times_of_zero) - min(wall_times_of_zero) < 0.1


def test_metrics_and_log_account_for_each_play(lab, box, origin):
    size = origin.title.size
    box.start()
    watch(lab, url(), "udp")
    watch(lab, url(), "udp")

    miss, hit = box.plays(2)

    assert (miss.result, miss.saved) == ("miss", 0)
    fetched = box.metric("origin_bytes_total")
    assert size < fetched < size * (1.05 + COMPARISON / origin.title.duration)
    assert (hit.result, hit.saved) == ("hit", pytest.approx(2 * size - fetched, rel=0.05))
    wait_until(lambda: box.metric("plays_total") == 2, "both plays to be counted")
    assert box.metric("plays_total", result="miss") == box.metric("plays_total", result="hit") == 1
    assert box.metric("viewer_bytes_total") == pytest.approx(2 * size, rel=0.05)
    assert size <= box.metric("cache_bytes", tier="ram") < 2 * size
    assert ORIGIN not in box.get("/metrics")[1]


@pytest.mark.parametrize("result", ["miss", "hit"])
def test_pause_stops_the_media_and_play_resumes_it(lab, box, origin, transport, result):
    box.start()
    if result == "hit":
        watch(lab, url(), transport)

    with Probe(lab, url(), transport) as probe:
        before = probe.play()
        probe.receive(3)
        probe.pause()
        probe.receive(STALL)
        received = [len(track.rtp) for track in before.tracks]
        probe.receive(2)
        assert [len(track.rtp) for track in before.tracks] == received
        after = probe.play(None)
        probe.receive_to_end()

    for head, tail, source in zip(before.tracks, after.tracks, origin.title.tracks, strict=True):
        assert_same(head.payloads + tail.payloads, [u.payload for u in source.units], "payloads")
        assert_one_stream(tail)
        last, first = head.packets[-1], tail.packets[0]
        assert (first.ssrc, first.seq) == (last.ssrc, (last.seq + 1) % 2**16)
        assert int(after.rtp_info(tail)["seq"]) == first.seq
    assert box.results(2 if result == "hit" else 1)[-1] == result


def test_a_seek_lands_where_the_origin_would_and_then_uses_the_cache(lab, box, transport):
    title = titles.h264_and_aac()
    ScriptedOrigin(lab, title)
    box.start()
    watch(lab, url(), transport)

    with Probe(lab, url(), transport) as probe:
        probe.play()
        probe.receive(1)
        probe.pause()
        probe.receive(STALL)
        wan_before = lab.wan_bytes()
        after_seek = probe.play(5.3)
        probe.receive_to_end()

    assert_plays(after_seek, title, start=4)
    for track in after_seek.tracks:
        assert int(after_seek.rtp_info(track)["seq"]) == track.packets[0].seq
    assert lab.wan_bytes() - wan_before < title.size * 5 / 14


def test_the_origin_decides_who_watches_a_cached_title(lab, box, origin, transport):
    origin.behaviour = Behaviour(credentials="ada:sesame")
    box.start()

    def play_as(credentials):
        with Probe(lab, url(), transport) as probe:
            probe.headers["Authorization"] = auth.basic(credentials)
            recording = probe.play()
            probe.receive_to_end()
        return recording

    play_as("ada:sesame")
    refused = play_as("eve:guess")
    admitted = play_as("ada:sesame")

    assert refused.reply.status == 401
    assert refused.reply.header("WWW-Authenticate") == 'Basic realm="lab"'
    assert [len(track.rtp) for track in refused.tracks] == [0, 0]
    assert_plays(admitted, origin.title)
    wait_until(lambda: box.metric("plays_total", result="hit") == 1, "the hit to be counted")


def test_no_cache_is_obeyed_unless_overridden(lab, box, origin):
    origin.behaviour = Behaviour(no_cache=True)
    box.start()
    watch(lab, url(), "udp")

    second = watch(lab, url(), "udp")

    assert_plays(second, origin.title)
    assert second.wan_bytes > origin.title.size
    assert box.metric("bypassed_total", reason="no_cache") >= 2
    assert box.metric("cache_bytes") == 0


def test_a_changed_description_drops_the_title(lab, box, origin):
    box.start()
    watch(lab, url(), "udp")
    origin.title = titles.h264_and_aac(seconds=6, seed=1)

    assert_plays(watch(lab, url(), "udp"), origin.title)
    assert box.results(2) == ["miss", "miss"]


def test_a_hit_plays_where_the_device_refuses_gso(lab, box, origin):
    box.start()
    watch(lab, url(), "udp")
    confirm(lab, url())
    # Older kernels refuse GSO without checksum offload; all refuse segments larger than the MTU.
    lab.box.sh("ethtool -K lan0 tx off; ip link set lan0 mtu 1280")

    assert_plays(watch(lab, url(), "udp"), origin.title)
    assert box.results(3) == ["miss", "miss", "hit"]
    assert box.metric("gso_fallbacks_total") >= 1
