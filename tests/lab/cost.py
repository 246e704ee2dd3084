"""What a hit costs the origin: the requests, and the media that it sends before it stops.

How much media that is depends on the origin and on how busy its machine is. GStreamer sends up to
three pictures before it acts on a PAUSE that came with the PLAY. So these checks bound no share of
the title and no time. They go by the order of events on the origin's own cable.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

from lab.network import Lab
from lab.rtsp import Frame, Framer, Message
from lab.wiretap import Packet, Wiretap

# The box stops the origin in the turn in which it starts the viewer. In one turn it sends each of
# two tracks a burst of 64 KiB at most, however long a busy machine makes that turn.
FIRST_BURST = 128 << 10
STOPS = "PAUSE", "TEARDOWN"
KEEP_ALIVES = "OPTIONS", "GET_PARAMETER"
DSMCC_SELECT = bytes.fromhex("000001f2 0008 01 8001")  # The bitstream id follows.
# Either value of `direction_indicator` may mean forward.
DSMCC_EMPTY_PLAYS = [
    bytes.fromhex(f"000001f2 000c 01 4001 4001 {mode} 00 0100010001") for mode in ("c0", "80")
]
DSMCC_ACK = re.compile(rb"\x00\x00\x01\xf2..\x02", re.DOTALL)


@dataclass
class Traffic:
    """The packets on the origin's cable and on the viewer's."""

    origin: list[Packet] = field(default_factory=list)
    viewer: list[Packet] = field(default_factory=list)
    overflowed: bool = False  # The origin sent more than a wiretap holds.


@contextmanager
def capture(lab: Lab) -> Iterator[Traffic]:
    """The traffic is filled in when the block ends."""
    traffic = Traffic()
    with closing(Wiretap(lab.origin)) as origin, closing(Wiretap(lab.viewer)) as viewer:
        yield traffic
        traffic.origin = origin.read()
        traffic.viewer = viewer.read()
        traffic.overflowed = origin.has_overflowed()


@dataclass
class _Exchange:
    """A request that reached the origin."""

    request: Message
    arrived: int
    reply: Message | None = None
    media_after_reply: int = 0  # In bytes, until the end of the capture.


def rtsp_excess(traffic: Traffic, plays: int = 1) -> list[str]:
    """Each way in which the last of a viewer's `plays` cost an RTSP origin more than a hit does."""
    if traffic.overflowed:
        return ["the origin sent more than could be captured"]
    exchanges = _exchanges(traffic.origin)
    methods = [exchange.request.method for exchange in exchanges]
    starts = [
        index
        for index, exchange in enumerate(exchanges)
        if methods[index] == "PLAY" and exchange.reply and exchange.reply.status == 200
    ]
    if len(starts) != plays:
        return [f"the origin was started {len(starts)} times: {methods}"]
    later = exchanges[starts[-1] + 1 :]
    if not later or later[0].request.method not in STOPS:
        return [f"the request after the PLAY did not stop the origin: {methods}"]

    stop, excess = later[0], []
    played = sum(
        len(packet.payload)
        for packet in traffic.viewer
        if not packet.outgoing and exchanges[starts[-1]].arrived < packet.time < stop.arrived
    )
    if played > FIRST_BURST:
        excess.append(f"the viewer had {played} bytes before the {stop.request.method} was sent")
    if not stop.reply or stop.reply.status != 200:
        excess.append(f"the origin did not accept the {stop.request.method}")
    if stop.media_after_reply:
        excess.append(f"{stop.media_after_reply} bytes of media came after the origin had stopped")
    if any(exchange.request.method not in STOPS + KEEP_ALIVES for exchange in later):
        excess.append(f"the stopped origin was asked for more: {methods}")
    return excess


def dsmcc_excess(traffic: Traffic) -> list[str]:
    """A DSM-CC server gets the select and a play of no length, and only acknowledges them."""
    commands = [packet.payload for packet in traffic.origin if not packet.outgoing]
    sent = [packet.payload for packet in traffic.origin if packet.outgoing]
    excess = [
        f"the server got the command {command.hex()}"
        for command in commands
        if not command.startswith(DSMCC_SELECT) and command not in DSMCC_EMPTY_PLAYS
    ]
    if media := [each for each in sent if not DSMCC_ACK.match(each)]:
        excess.append(f"the server sent {len(media)} packets of media")
    return excess


def web_excess(traffic: Traffic, index: int = 0) -> list[str]:
    """A web server is asked at most whether the file has changed, and sends none of it.

    A box that has been restarted also reads the `index` bytes that describe the file.
    """
    sent = b"".join(packet.payload for packet in traffic.origin if packet.outgoing)
    bodies = len(re.sub(rb"HTTP/1\.1 \d{3} .*?\r\n\r\n", b"", sent, flags=re.DOTALL))
    return [f"the web server sent {bodies} bytes of the file"] if bodies > index else []


def _exchanges(packets: list[Packet]) -> list[_Exchange]:
    """Whatever the origin sent that is neither an RTSP message nor RTCP counts as media."""
    exchanges: list[_Exchange] = []
    awaited: dict[tuple[tuple[int, int], str], _Exchange] = {}
    framers: dict[tuple[bool, tuple[int, int]], Framer] = defaultdict(Framer)
    for packet in packets:
        items: list[Message | Frame] = [Frame(0, packet.payload)]
        if packet.protocol == "tcp":
            items = framers[packet.outgoing, packet.ports].push(packet.payload)
        for item in items:
            if isinstance(item, Frame):
                if packet.outgoing and not _is_rtcp(item.data):
                    for exchange in exchanges:
                        exchange.media_after_reply += len(item.data) if exchange.reply else 0
                continue
            key = packet.ports, item.header("CSeq")
            if not packet.outgoing and not item.is_reply:
                awaited[key] = _Exchange(item, packet.time)
                exchanges.append(awaited[key])
            elif packet.outgoing and item.is_reply and key in awaited:
                awaited.pop(key).reply = item
    return exchanges


def _is_rtcp(data: bytes) -> bool:
    """RFC 5761 §4 tells it from RTP by the second byte."""
    return len(data) >= 4 and data[0] >> 6 == 2 and 200 <= data[1] <= 204
