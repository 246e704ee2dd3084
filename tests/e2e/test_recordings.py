"""Recordings that are played by clock time, from GStreamer's ONVIF server."""

from functools import reduce
from itertools import groupby
from operator import or_

from checks import assert_one_stream, assert_same
from lab.clips import clip
from lab.origins import start_recorder, url
from lab.probe import Probe

FLAGS_AT, CSEQ_AT = 12, 13
PARAMETER_SETS = 7, 8


def replay(lab, transport, start, end, *, requests_before=0, **headers):
    """Returns the frames, once it is checked that they name the PLAY that they were sent for."""
    dates = "-".join(f"19000101T0000{second:02}Z" for second in (start, end))
    with Probe(lab, url(), transport, headers={"Require": "onvif-replay"}) as probe:
        for _ in range(requests_before):
            probe.request("OPTIONS")
        recording = probe.play(Range=f"clock={dates}", **headers)
        probe.receive_to_end()
    [track] = recording.tracks
    assert_one_stream(track)
    cseqs = {packet.extension[CSEQ_AT] for packet in track.packets}
    assert cseqs == {int(recording.reply.header("CSeq"))}
    frames = groupby(track.packets, lambda packet: packet.extension[:FLAGS_AT])
    return [frame(date, list(packets)) for date, packets in frames]


def frame(date, packets):
    """This origin repeats its parameter sets whenever the box starts it, so those are left out."""
    flags = reduce(or_, (packet.extension[FLAGS_AT] for packet in packets))
    slices = (it.payload for it in packets if it.payload[0] & 0x1F not in PARAMETER_SETS)
    return date, flags, b"".join(slices)


def test_stretches_that_overlap_share_what_is_cached(lab, box, transport):
    start_recorder(lab, clip("camera.mp4"))
    direct = replay(lab, transport, 2, 13)
    box.start()

    replay(lab, transport, 0, 8)
    partly_cached = replay(lab, transport, 2, 13, requests_before=1)
    cached = replay(lab, transport, 2, 13, requests_before=3)

    assert_same(partly_cached, direct, "frames")
    assert_same(cached, direct, "frames")
    size = sum(len(payload) for *_, payload in direct)
    first, second, third = (play.saved / size for play in box.plays(3))
    assert first == 0
    assert second > 0.2
    assert third > 0.8


def test_an_export_at_full_speed_comes_from_the_recorder(lab, box):
    start_recorder(lab, clip("camera.mp4"))
    direct = replay(lab, "tcp", 2, 6, **{"Rate-Control": "no"})
    box.start()

    assert_same(replay(lab, "tcp", 2, 6, **{"Rate-Control": "no"}), direct, "frames")
    assert box.metric("bypassed_total", reason="trick_play") == 1
    assert box.metric("cache_bytes") == 0
