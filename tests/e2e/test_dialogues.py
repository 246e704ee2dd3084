"""Dialogues beyond play, pause and seek, in a hit from GStreamer's server."""

import pytest

from checks import assert_same
from lab.clips import clip
from lab.origins import start_gstreamer, url
from lab.probe import Probe, watch
from lab.rtsp import npt_range


@pytest.fixture
def miss(lab, box):
    start_gstreamer(lab, {"clip": clip("bframes.mp4")}, "--lasting")
    box.start()
    return watch(lab, url(), "udp")


@pytest.mark.parametrize("closes", [True, False], ids=["closed", "kept"])
def test_a_session_goes_on_over_other_connections(lab, box, miss, closes):
    def change_connection(seconds):
        if closes:
            probe.disconnect()
        probe.receive(seconds)
        probe.connect_again()

    with Probe(lab, url(), "udp") as probe:
        before = probe.play()
        change_connection(3)
        probe.pause()
        probe.receive(0.5)
        paused_at = len(before.tracks[0].rtp)
        change_connection(1)
        assert len(before.tracks[0].rtp) == paused_at
        after = probe.play(None)
        probe.receive_to_end()

    for first, second, whole in zip(before.tracks, after.tracks, miss.tracks, strict=True):
        assert len(first.payloads) > len(whole.payloads) / 8
        assert_same(first.payloads + second.payloads, whole.payloads, "payloads")
    assert box.results(2) == ["miss", "hit"]


@pytest.mark.usefixtures("miss")
def test_a_viewer_who_closes_its_ports_too_is_gone_at_once(lab, box):
    watch(lab, url(), "udp", seconds=4)
    probe = Probe(lab, url(), "udp")
    probe.play()
    probe.receive(1)
    probe.close()

    first, _, last = box.results(3)
    assert (first, last) == ("miss", "hit")


@pytest.mark.usefixtures("miss")
def test_fast_forward_goes_on_from_where_the_viewer_is(lab, box):
    with Probe(lab, url(), "udp") as probe:
        probe.play()
        probe.receive(6)
        fast = probe.play(None, Scale="2")
        probe.receive(1)

    # The fast start puts the viewer a second ahead, and key frames are 2 s apart.
    assert 4 <= npt_range(fast.reply.header("Range"))[0] <= 8
    assert fast.tracks[0].rtp
    assert box.metric("bypassed_total", reason="trick_play") == 1
