"""`millpond drain` lets the viewers who are there finish, and takes no others."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from checks import assert_plays
from lab.admin import report
from lab.origins import url
from lab.probe import Probe, confirm, watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

TITLE = titles.h264_and_aac(seconds=8)


@pytest.fixture(autouse=True)
def cached(lab, box):
    ScriptedOrigin(lab, TITLE)
    box.start()
    watch(lab, url(), "udp")
    confirm(lab, url())
    box.plays(2)


def test_a_viewer_plays_to_the_end_and_a_new_one_goes_past_the_box(lab, box, transport):
    with ThreadPoolExecutor() as pool:
        present = pool.submit(watch, lab, url(), transport)
        wait_until(lambda: report(box, "status")["viewer_count"] == 1, "the viewer")
        drain = pool.submit(box.command, "drain")
        wait_until(lambda: box.get("/healthz")[0] == 503, "the drain")
        newcomer = pool.submit(watch, lab, url(), transport)
        assert "is draining" in box.command("status").stdout
        assert not drain.done()

        assert "Drained" in drain.result().stdout
        assert "waiting for 1 viewer and 1 connection" in drain.result().stderr
        assert box.results(3)[2:] == ["hit"]
        assert box.terminate() == 0

    assert_plays(present.result(), TITLE)
    assert_plays(newcomer.result(), TITLE)
    assert len(box.plays(3)) == 3


def test_a_drain_can_time_out_and_be_cancelled(lab, box):
    with closing(Probe(lab, url(), "udp")) as viewer:
        viewer.play()
        viewer.disconnect()
        late = box.command("drain", "--timeout", "1s", check=False)
        assert (late.returncode, "still draining, with 1 viewer" in late.stderr) == (1, True)

        viewer.connect_again()
        viewer.pause()
        assert report(box, "status")["viewers"][0]["paused"]
        viewer.request("TEARDOWN")

    assert not report(box, "drain", "--cancel")["draining"]
    assert box.get("/healthz")[0] == 200
    assert_plays(watch(lab, url(), "udp"), TITLE)
    assert box.results(4)[-1] == "hit"
