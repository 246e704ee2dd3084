"""The first seconds of cached media go out faster than real time."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import assert_plays
from lab.origins import url
from lab.probe import confirm, watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

TENFOLD = '[fast_start]\namount = "5s"\nudp_speed = 10\ntcp_speed = 10'
TITLE = titles.h264_and_aac(seconds=8)


def seconds_to_receive(position, recording):
    video = recording.tracks[0].rtp
    index = next(i for i, unit in enumerate(TITLE.tracks[0].units) if unit.due >= position)
    return video[index].time - video[0].time


def bytes_before(position):
    units = (unit for track in TITLE.tracks for unit in track.units)
    return sum(len(unit.payload) for unit in units if unit.due < position)


def hit(lab, box, transport):
    ScriptedOrigin(lab, TITLE)
    box.start()
    watch(lab, url(), transport)
    confirm(lab, url())
    recording = watch(lab, url(), transport)
    assert_plays(recording, TITLE)
    return recording


def test_five_seconds_at_ten_times_speed_and_then_real_time(lab, box, transport):
    box.configure(extra=TENFOLD)

    seen = hit(lab, box, transport)

    # The simulated clock holds this to 0.7 s. Here the processors are shared.
    assert seconds_to_receive(5, seen) < 1.5
    assert seconds_to_receive(7.9, seen) - seconds_to_receive(5, seen) == pytest.approx(
        2.9, abs=0.7
    )


@pytest.mark.parametrize(("transport", "speed"), [("udp", 2), ("tcp", 4)])
def test_the_default_is_gentle(lab, box, transport, speed):
    seen = hit(lab, box, transport)

    assert seconds_to_receive(7.9, seen) == pytest.approx(2 / speed + 5.9, abs=0.45)


def test_it_does_not_outrun_a_fill_that_is_under_way(lab, box, transport):
    ScriptedOrigin(lab, TITLE)
    box.configure(extra=TENFOLD)
    box.start()

    with ThreadPoolExecutor() as pool:
        first = pool.submit(watch, lab, url(), transport)
        # A second play earns no trust before the first has come to its second key frame.
        wait_until(lambda: box.metric("origin_bytes_total") > bytes_before(2.2), "the first play")
        confirm(lab, url())
        second = watch(lab, url(), transport)

    assert_plays(first.result(), TITLE)
    assert_plays(second, TITLE)
    assert seconds_to_receive(2, second) < 1.5
    assert second.wan_bytes < TITLE.size
