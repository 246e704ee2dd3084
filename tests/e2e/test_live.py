"""Live streams: one from the origin for all viewers, and none of it on disk."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import STALL, assert_excerpt, assert_same, wire_size
from lab.ffmpeg import view
from lab.origins import start_camera, url
from lab.players import gstreamer_live
from lab.probe import watch
from lab.rtp import ticks_between
from lab.scripted import titles
from lab.scripted.behaviour import LIVE
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

TITLE = titles.h264_and_aac(seconds=20, weight=0.5)
IDR, FU_A = 5, 28


def watch_between(start, end, lab, transport):
    time.sleep(start)
    return watch(lab, url(), transport, seconds=end - start)


def test_later_viewers_share_the_stream_and_start_at_its_last_key_frame(lab, box, transport):
    box.start()
    ScriptedOrigin(lab, TITLE, LIVE)

    with ThreadPoolExecutor() as pool:
        plan = (0.5, transport), (1.5, transport), (5, "udp"), (7, "tcp")
        first, second, *later = [pool.submit(watch_between, at, 11, lab, way) for at, way in plan]

    # The second viewer starts from the origin, whose packets show that this is no recording.
    for viewer in first, second:
        assert_excerpt(viewer.result(), TITLE)
    for viewer, key_frame in zip(later, (4, 6), strict=True):
        video, audio = assert_excerpt(viewer.result(), TITLE)
        assert video[0] == key_frame
        assert audio[0] == pytest.approx(key_frame, abs=0.1)
        assert _sound_ahead_by(viewer.result()) == pytest.approx(video[0] - audio[0], abs=0.05)
    assert lab.wan_bytes() < 1.3 * wire_size(TITLE) * 11 / TITLE.duration
    assert [play.result for play in box.plays(4) if play.saved == 0] == ["miss"]
    assert box.terminate() == 0
    assert sum(path.stat().st_size for path in box.cache.rglob("*") if path.is_file()) < 1000


def _sound_ahead_by(recording):
    """How much later the first picture is to be shown than the first sound, by the reports."""

    def shown_at(track):
        _, report = track.sender_reports[-1]
        ticks = ticks_between(report.timestamp, track.packets[0].timestamp)
        return report.unix_time + ticks / track.clock_rate

    return shown_at(recording.tracks[0]) - shown_at(recording.tracks[1])


def test_the_stream_goes_on_when_its_first_viewer_leaves(lab, box, transport):
    box.start()
    ScriptedOrigin(lab, TITLE, LIVE)

    with ThreadPoolExecutor() as pool:
        pool.submit(watch_between, 0, 6, lab, transport)
        seen = watch_between(3, 10, lab, transport)

    video, _ = assert_excerpt(seen, TITLE)
    assert video[1] > 8


def test_a_viewer_who_comes_after_all_have_left_sees_the_present(lab, box):
    box.start()
    ScriptedOrigin(lab, TITLE, LIVE)
    watch(lab, url(), "udp", seconds=4)

    seen = watch_between(3, 5, lab, "udp")

    assert assert_excerpt(seen, TITLE)[0][0] >= 6


def test_viewers_of_gstreamers_live_source_share_it(lab, box, transport):
    start_camera(lab)
    box.start()

    with ThreadPoolExecutor() as pool:
        # One transport for all. With or without a box, this origin now and then answers 503 or
        # crashes as it adds TCP to a pipeline that is playing over UDP.
        plan = (0, 12), (1, 11), (5, 11), (6, 11)
        viewers = [pool.submit(watch_between, *times, lab, transport) for times in plan]

    first, second, *later = (viewer.result().tracks[0] for viewer in viewers)
    for track in second, *later:
        # This origin drops a few packets whenever a viewer joins, so compare with what it sent.
        assert track.longest_silence < STALL
        assert not track.said_bye
        start = first.payloads.index(track.payloads[5]) - 5
        assert_same(track.payloads, first.payloads[start : start + len(track.rtp)], "payloads")
    for track in later:
        assert next(kind for kind in map(_nal_type, track.payloads) if kind <= IDR) == IDR
    assert lab.wan_bytes() < 1.4 * sum(len(arrival.data) for arrival in first.rtp)


def _nal_type(payload):
    return payload[payload[0] & 0x1F == FU_A] & 0x1F


@pytest.mark.parametrize("lag", [0.5, 6])
def test_two_viewers_share_although_gstreamer_drops_packets_as_the_second_joins(lab, box, lag):
    start_camera(lab)
    box.start()

    with ThreadPoolExecutor() as pool:
        first = pool.submit(view, lab, url(), "udp", pictures=660)
        wait_until(lambda: box.metric("viewer_bytes_total"), "the first picture", 30)
        time.sleep(lag)
        gstreamer_live(lab, url(), "udp", pictures=420)
        first.result()

    assert max(play.saved for play in box.plays(2)) > 0
