"""`MILLPOND_LOG=trace` shows each message on both sides of the box, and no secret."""

import base64
import re

import pytest

from lab import dsmcc
from lab.clips import clip
from lab.network import VIEWER
from lab.origins import url
from lab.probe import confirm, watch
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin

TRACING = "env", "MILLPOND_LOG=trace"
CREDENTIALS = "ada:sesame"


def traced(box, protocol, direction):
    """The viewer's messages that went this way, in order."""
    return re.findall(rf"TRACE {protocol} {re.escape(VIEWER)}:\d+ {direction} (.*)", box.log)


@pytest.mark.parametrize("scheme", ["basic", "digest"])
def test_rtsp_messages_are_shown_on_both_sides_without_credentials(lab, box, scheme):
    behaviour = Behaviour(credentials=CREDENTIALS, uses_digest=scheme == "digest")
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=3), behaviour)
    box.start(under=TRACING)

    watch(lab, url(), "udp", credentials=CREDENTIALS)
    confirm(lab, url(), credentials=CREDENTIALS)
    watch(lab, url(), "udp", credentials=CREDENTIALS)
    assert box.results(3) == ["miss", "miss", "hit"]
    assert box.terminate() == 0

    def methods(direction):
        return [message.split()[0] for message in traced(box, "rtsp", direction)]

    def statuses(direction):
        return [int(message.split()[1]) for message in traced(box, "rtsp", direction)]

    # The first PLAY of each session is challenged.
    dialogue = ["OPTIONS", "DESCRIBE", "SETUP", "SETUP", "PLAY", "PLAY", "TEARDOWN"]
    assert methods("viewer->box") == 3 * dialogue
    assert statuses("box->viewer") == 3 * [200, 200, 200, 200, 401, 200, 200]
    # The origin's side has the box's own requests too.
    assert methods("box->origin") == [request.method for request in origin.requests]
    assert ("PAUSE" in methods("box->origin")) == (scheme == "basic")
    assert len(statuses("origin->box")) == len(origin.requests)
    assert any("m=video" in message for message in traced(box, "rtsp", "box->viewer"))

    signed = [value for request in origin.requests if (value := request.header("Authorization"))]
    if scheme == "digest":
        secrets = [re.findall(r'response="(\w+)"', value)[0] for value in signed]
    else:
        secrets = [base64.b64encode(CREDENTIALS.encode()).decode().rstrip("=")]
    assert all(any(secret in value for value in signed) for secret in secrets)
    assert sum("Authorization" in line for line in traced(box, "rtsp", "box->origin")) == len(
        signed
    )
    assert signed
    assert [secret for secret in [*secrets, "sesame"] if secret in box.log] == []


def test_dsmcc_messages_are_shown_on_both_sides(lab, box):
    server = dsmcc.Server(lab, {1: clip("mpeg2.vob")})
    box.configure(extra=server.box_config)
    box.start(under=TRACING)

    dsmcc.watch(server, "play wait 1 pause")
    assert box.terminate() == 0

    for direction in "viewer->box", "box->origin":
        commands = [message.split()[0] for message in traced(box, "dsmcc", direction)]
        assert list(dict.fromkeys(commands))[:3] == ["select", "play", "pause"]
    for direction in "origin->box", "box->viewer":
        acks = traced(box, "dsmcc", direction)
        assert acks[0].startswith("ack select accepted")
        assert any(ack.startswith("ack retrieval accepted pts=") for ack in acks)


def test_no_message_is_shown_by_default(lab, box, origin):
    box.start()

    watch(lab, url(), "udp", seconds=1)

    assert box.results(1) == ["miss"]
    assert "viewer->box" not in box.log
