"""An origin that goes down."""

import pytest

from checks import assert_plays
from lab.network import ORIGIN
from lab.origins import url
from lab.probe import Probe, Refused, watch
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin

SERVE_OFFLINE = f'[[origin]]\naddress = "{ORIGIN}"\nserve_offline = true'


def test_a_hit_plays_on(lab, box, origin, transport):
    box.start()
    watch(lab, url(), transport)

    with Probe(lab, url(), transport) as probe:
        seen = probe.play()
        probe.receive(1)
        origin.go_down()
        probe.receive(1)
        assert probe.request("GET_PARAMETER").status == 200
        probe.receive_to_end()

    assert_plays(seen, origin.title)


def test_a_fill_is_tried_again_when_the_origin_returns(lab, box, transport):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=16, weight=0.3))
    box.start()
    watch(lab, url(), transport, seconds=13)

    with Probe(lab, url(), transport) as probe:
        seen = probe.play()
        probe.receive(1)
        origin.go_down()
        probe.receive(6)
        origin.come_up()
        probe.receive_to_end()

    # The origin may be back too late for the viewer not to wait, but nothing may be missing.
    assert_plays(seen, origin.title, stall=4)


def test_by_default_no_new_viewer_is_served(lab, box, origin):
    box.start()
    watch(lab, url(), "udp")
    origin.go_down()

    with pytest.raises(ConnectionRefusedError):
        Probe(lab, url(), "udp")


def test_by_choice_a_whole_title_is_served(lab, box, origin, transport):
    box.configure(extra=SERVE_OFFLINE)
    box.start()
    watch(lab, url(), "udp")
    origin.go_down()

    assert_plays(watch(lab, url(), transport), origin.title)
    assert box.results(2) == ["miss", "hit"]


@pytest.mark.parametrize("title_is", ["incomplete", "guarded", "unknown"])
def test_but_no_other_title(lab, box, origin, title_is):
    origin.behaviour = Behaviour(credentials="ada:sesame" if title_is == "guarded" else None)
    box.configure(extra=SERVE_OFFLINE)
    box.start()
    name = "other" if title_is == "unknown" else "clip"
    seconds = 4 if title_is == "incomplete" else None
    watch(lab, url(name), "udp", seconds=seconds, credentials="ada:sesame")
    origin.go_down()

    with pytest.raises((Refused, ConnectionError)):
        watch(lab, url(), "udp", credentials="ada:sesame")
