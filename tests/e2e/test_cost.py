"""The checks of a hit's cost. With no box, the probe treats the origin as a box might."""

from lab import dsmcc
from lab.clips import clip
from lab.cost import capture, dsmcc_excess, rtsp_excess, web_excess
from lab.ffmpeg import decode
from lab.network import ORIGIN
from lab.origins import url
from lab.probe import Probe
from lab.scripted.session import Session
from lab.web import Nginx


def excess_of(lab, transport, dialogue):
    with capture(lab) as traffic, Probe(lab, url(), transport) as probe:
        dialogue(probe)
    return "; ".join(rtsp_excess(traffic))


def play_and_pause(probe):
    probe.send("PLAY")
    probe.send("PAUSE")
    probe.receive(1)


def test_a_pause_that_comes_with_the_play_is_a_hits_cost(lab, origin, transport):
    assert excess_of(lab, transport, play_and_pause) == ""


def test_a_late_pause_is_not(lab, origin, transport):
    def pause_late(probe):
        probe.play()
        probe.receive(3)
        probe.pause()

    assert "before the PAUSE was sent" in excess_of(lab, transport, pause_late)


def test_a_second_start_is_not(lab, origin):
    def start_twice(probe):
        play_and_pause(probe)
        play_and_pause(probe)

    assert "started 2 times" in excess_of(lab, "udp", start_twice)


def test_another_request_to_the_stopped_origin_is_not(lab, origin):
    def describe_again(probe):
        play_and_pause(probe)
        probe.request("DESCRIBE")

    assert "asked for more" in excess_of(lab, "tcp", describe_again)


def test_media_after_the_pause_is_not(lab, origin, transport, monkeypatch):
    def be_ignored(probe):
        with monkeypatch.context() as patch:
            patch.setattr(Session, "pause", lambda _: None)
            play_and_pause(probe)

    assert "after the origin had stopped" in excess_of(lab, transport, be_ignored)


def test_media_from_a_dsmcc_server_is_not(lab):
    server = dsmcc.Server(lab, {1: clip("mpeg2.vob")})
    with capture(lab) as traffic:
        dsmcc.watch(server, "play wait 1 stop")

    assert dsmcc_excess(traffic) != []


def test_another_command_to_a_dsmcc_server_is_not(lab):
    server = dsmcc.Server(lab, {1: clip("mpeg2.vob")})
    with capture(lab) as traffic:
        dsmcc.watch(server, "jump 3")

    excess = dsmcc_excess(traffic)
    assert excess
    assert all("got the command" in each for each in excess)


def test_a_download_is_not(lab):
    Nginx(lab, {"clip": clip("thin.mp4").path})
    with capture(lab) as traffic:
        decode(lab, f"http://{ORIGIN}/media/clip")

    assert web_excess(traffic) != []
