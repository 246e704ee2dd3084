"""A panic ends one session or else the whole daemon, and never leaves it half working."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from checks import assert_plays
from lab.origins import url
from lab.probe import Probe, watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

TITLE = titles.h264_and_aac(seconds=6)


@pytest.fixture
def panic_in(lab, box):
    """Starts the box, and gives a function that makes it panic once at a named place."""
    ScriptedOrigin(lab, TITLE)
    box.start(under=["env", f"MILLPOND_PANICS={box.directory}"])
    return lambda place: (box.directory / place).touch()


def open_files(box):
    return len(list(Path(f"/proc/{box.pid}/fd").iterdir()))


def test_a_panic_over_a_datagram_ends_that_session_alone(lab, box, panic_in):
    idle = open_files(box)
    with ThreadPoolExecutor() as pool, closing(Probe(lab, url("other"), "udp")) as victim:
        bystander = pool.submit(watch, lab, url(), "tcp")
        victim.play()
        victim.receive(2)
        panic_in("datagram")
        wait_until(lambda: box.metric("panics_total") == 1, "the panic")
        wait_until(lambda: len(box.plays(1)) == 1, "the session to end")
        assert not bystander.done()

    assert_plays(bystander.result(), TITLE)
    assert "a test has asked for it in `datagram`" in box.log
    wait_until(lambda: open_files(box) <= idle, "the sockets to be closed", timeout=15)
    assert box.metric("fills_running") == 0
    assert "Number of entries: 0" in lab.box.run("ipset", "list", "millpond_tap").stdout
    assert_plays(watch(lab, url("other"), "udp"), TITLE)


def test_a_panic_in_a_sessions_own_task_lets_go_of_its_title(lab, box, panic_in):
    with closing(Probe(lab, url(), "tcp")) as victim:
        victim.play()
        victim.receive(2)
        panic_in("session")
        assert box.results(1) == ["miss"]

    assert box.metric("panics_total") == 1
    assert box.metric("fills_running") == 0
    assert_plays(watch(lab, url(), "tcp"), TITLE)
    assert box.terminate() == 0


@pytest.mark.parametrize(("place", "part"), [("media-queues", "media queues"), ("disk", "disk-")])
def test_the_daemon_exits_without_a_long_lived_part_and_fails_open(lab, box, panic_in, place, part):
    with closing(Probe(lab, url(), "udp")) as viewer:
        viewer.play()
        time.sleep(1)
        panic_in(place)
        box.command("preload", "--pin", url("pinned"), check=False)
        assert box.wait() == 1

    assert f"this part of the daemon has failed: {part}" in box.log
    assert_plays(watch(lab, url(), "udp"), TITLE)
