"""A link that loses datagrams costs a title's first viewer alone."""

from checks import assert_one_stream, assert_same, costs_a_hit
from lab.clips import clip
from lab.origins import start_gstreamer, url
from lab.probe import watch


def test_the_second_viewer_loses_nothing_and_the_third_costs_nothing(lab, box):
    start_gstreamer(lab, {"clip": clip("bframes.mp4")})
    direct = watch(lab, url(), "udp")
    one_in_100 = "-m statistic --mode nth --every 100 --packet 50"
    lab.router.sh(f"iptables -t raw -A PREROUTING -i wan0 -p udp {one_in_100} -j DROP")
    box.start()

    first = watch(lab, url(), "udp")
    second = watch(lab, url(), "udp")
    with costs_a_hit(lab):
        third = watch(lab, url(), "udp")

    assert len(first.tracks[0].rtp) < len(direct.tracks[0].rtp) - 10
    for seen in second, third:
        for track, expected in zip(seen.tracks, direct.tracks, strict=True):
            assert_one_stream(track)
            assert_same(track.payloads, expected.payloads, "payloads")
    assert box.results(3)[-1] == "hit"
