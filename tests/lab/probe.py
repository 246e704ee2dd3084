"""An RTSP viewer that decodes nothing and records everything."""

import re
import selectors
import socket
import struct
import time
from collections.abc import Collection
from dataclasses import replace
from typing import Self, TypedDict, Unpack
from urllib.parse import urlsplit

from lab import LabError, auth, rtp
from lab.network import RTSP_PORT, Lab
from lab.recording import Address, Arrival, Recording, Track
from lab.rtsp import Connection, Frame, Message, Transport, is_bare, numbers, parameters

# The kernel says when a datagram came, so that a busy probe does not pass for a stall.
SO_TIMESTAMP = 29
REPLY_TIMEOUT = 15
MAX_PLAY_SECONDS = 90
# Long enough for the box to take silence for the end of a title.
SILENCE_MEANS_END = 4


class Options(TypedDict, total=False):
    """How a viewer departs from the usual."""

    profile: str  # In place of RTP/AVP or RTP/AVP/TCP.
    describes: bool  # If not, it sets up the title's own URL.
    tracks: Collection[int]  # The only ones that it sets up.
    punches: bool
    server: Address  # In place of the one in the URL.
    headers: dict[str, str]  # Sent with every request, from the first.
    credentials: str  # Given once the origin has asked.


class Probe:
    """Connects, describes and sets up every track; the caller does the rest."""

    def __init__(
        self, lab: Lab, url: str, transport: Transport, **options: Unpack[Options]
    ) -> None:
        self.replies: list[Message] = []
        self.headers = dict(options.get("headers", {}))  # Sent with every request.
        self._lab = lab
        self._url = url
        self._cseq = 0
        self._tracks: list[Track] = []
        self._last_media = 0.0
        self._options = options
        self._challenge = ""
        self._notices: list[tuple[float, Message]] = []
        named = urlsplit(url).hostname or "", urlsplit(url).port or RTSP_PORT
        self._origin = options.get("server", named)
        self._connection = Connection(lab.viewer.connect(self._origin))
        self._sockets = [self._connection.stream]
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._connection.stream, selectors.EVENT_READ)

        try:
            self._open(transport)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                self.request("TEARDOWN")
        finally:
            self.close()

    def close(self) -> None:
        """Leave without a TEARDOWN."""
        self._selector.close()
        for each in self._sockets:
            each.close()

    def disconnect(self) -> None:
        """Close the connection, and go on receiving over UDP."""
        self._selector.unregister(self._connection.stream)
        self._connection.stream.close()

    def connect_again(self) -> None:
        """Send the next requests over a new connection. The old one stays as it is."""
        if self._connection.stream.fileno() >= 0:
            self._selector.unregister(self._connection.stream)
        self._connection = Connection(self._lab.viewer.connect(self._origin))
        self._sockets.append(self._connection.stream)
        self._selector.register(self._connection.stream, selectors.EVENT_READ)

    def play(self, start: float | None = 0, **headers: str) -> Recording:
        """Start, seek, or with None resume. The recording grows during `receive`."""
        self._tracks = [replace(track, rtp=[], rtcp=[]) for track in self._tracks]
        self._notices = []
        position = {} if start is None else {"Range": f"npt={start:.3f}-"}
        return Recording(self.request("PLAY", position | headers), self._tracks, self._notices)

    def pause(self) -> None:
        _accepted(self.request("PAUSE"))

    def receive(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self._poll(left)

    def receive_to_end(self) -> None:
        """Until every track has said BYE, the origin announces the end, or all falls silent."""
        self._last_media = started = time.monotonic()
        while time.monotonic() - self._last_media < SILENCE_MEANS_END:
            if time.monotonic() - started > MAX_PLAY_SECONDS:
                raise LabError(f"still playing after {MAX_PLAY_SECONDS} s")
            ended = self._notices or all(track.said_bye for track in self._tracks)
            self.receive(0.2)  # After a BYE too, since it can overtake media on another port.
            if ended:
                return

    def request(self, method: str, headers: dict[str, str] | None = None, url: str = "") -> Message:
        cseq = self.send(method, headers, url)
        deadline = time.monotonic() + REPLY_TIMEOUT
        while len(self.replies) < cseq:
            if time.monotonic() > deadline:
                raise LabError(f"no reply to {method} in {REPLY_TIMEOUT} s")
            self._poll(0.2)
        reply = self.replies[cseq - 1]
        if reply.status == 401 and "credentials" in self._options and not self._challenge:
            self._challenge = reply.header("WWW-Authenticate")
            return self.request(method, headers, url)
        return reply

    def send(self, method: str, headers: dict[str, str] | None = None, url: str = "") -> int:
        """Send a request without waiting for its reply, and return its CSeq."""
        self._cseq += 1
        headers = {"CSeq": str(self._cseq)} | self.headers | (headers or {})
        url = url or self._url
        if self._challenge:
            credentials = self._options["credentials"]
            headers["Authorization"] = auth.answer(self._challenge, credentials, method, url)
        self._connection.send(Message(f"{method} {url} RTSP/1.0", headers))
        return self._cseq

    def _open(self, transport: Transport) -> None:
        if not self._options.get("describes", True):
            self._set_up(self._url, 90_000, transport)
            return
        _accepted(self.request("OPTIONS"))
        self.description = _accepted(self.request("DESCRIBE", {"Accept": "application/sdp"}))
        for number, section in enumerate(self.description.body.decode().split("\nm=")[1:]):
            if number in self._options.get("tracks", [number]):
                control = re.findall(r"a=control:(\S+)", section)[0]
                url = control if "://" in control else f"{self._url}/{control}"
                rates = re.findall(r"a=rtpmap:\d+ [^/]+/(\d+)", section)
                self._set_up(url, int(rates[0]) if rates else 90_000, transport)

    def _set_up(self, url: str, clock_rate: int, transport: Transport) -> None:
        profile = self._options.get("profile", "RTP/AVP" if transport == "udp" else "RTP/AVP/TCP")
        channel = 2 * len(self._tracks)
        pair: tuple[socket.socket, ...] = ()
        if transport == "udp":
            pair = rtp.bind_port_pair(self._lab.viewer, self._connection.stream.family)
            self._sockets += pair
            for each in pair:
                each.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
            port = pair[0].getsockname()[1]
            way = f"client_port={port}" if is_bare(profile) else f"client_port={port}-{port + 1}"
        else:
            way = f"interleaved={channel}-{channel + 1}"

        reply = _accepted(self.request("SETUP", {"Transport": f"{profile};unicast;{way}"}, url))
        self.headers["Session"] = reply.header("Session").split(";")[0]
        chosen = parameters(reply.header("Transport"))
        self._tracks.append(Track(url, clock_rate, chosen))
        for lane, each in enumerate(pair):
            self._selector.register(each, selectors.EVENT_READ, channel + lane)
        if pair and self._options.get("punches", True):
            # Like most players, open the way back through a NAT.
            punches = bytes(rtp.Rtp(0, False, 0, 0, 0, b"")), rtp.empty_receiver_report()
            for each, punch, port in zip(
                pair, punches, numbers(chosen["server_port"]), strict=False
            ):
                each.sendto(punch, (self._origin[0], port))

    def _poll(self, timeout: float) -> None:
        for key, _ in self._selector.select(timeout):
            assert isinstance(key.fileobj, socket.socket)
            if key.fileobj is not self._connection.stream:
                data, [(_, _, stamp)], _, source = key.fileobj.recvmsg(1 << 16, 64)
                seconds, micros = struct.unpack("ll", stamp)
                self._record(key.data, data, source, age=time.time() - seconds - micros / 1e6)
                continue
            for item in self._connection.receive():
                if isinstance(item, Frame):
                    self._record(item.channel, item.data, self._origin)
                elif not item.is_reply:
                    self._notices.append((time.monotonic(), item))
                    self._connection.send(Message("RTSP/1.0 200 OK", {"CSeq": item.header("CSeq")}))
                elif item.header("CSeq") == str(len(self.replies) + 1):
                    self.replies.append(item)
                else:
                    raise LabError(f"expected the reply to CSeq {len(self.replies) + 1}: {item}")

    def _record(self, channel: int, data: bytes, source: Address, age: float = 0) -> None:
        arrival = Arrival(time.monotonic() - age, source[:2], data)
        track = self._tracks[channel // 2]
        if channel % 2:
            track.rtcp.append(arrival)
        else:
            track.rtp.append(arrival)
            self._last_media = time.monotonic()


class Refused(LabError):
    """A request was answered with something other than 200."""


def _accepted(reply: Message) -> Message:
    if reply.status != 200:
        raise Refused(reply.start_line)
    return reply


def watch(
    lab: Lab,
    url: str,
    transport: Transport,
    *,
    start: float = 0,
    seconds: float | None = None,
    **options: Unpack[Options],
) -> Recording:
    """One whole session: play from `start` for so many seconds, or else to the end."""
    wan_before = lab.wan_bytes()
    with Probe(lab, url, transport, **options) as probe:
        recording = probe.play(start)
        _accepted(recording.reply)
        if seconds is None:
            probe.receive_to_end()
        else:
            probe.receive(seconds)
    recording.wan_bytes = lab.wan_bytes() - wan_before
    return recording


def confirm(lab: Lab, url: str, **options: Unpack[Options]) -> None:
    """A second play of a title's first moments, after which the box trusts its copy.

    The range is closed, so the box learns nothing else about the origin, and logs a miss.
    """
    with Probe(lab, url, "udp", **options) as probe:
        _accepted(probe.play(Range="npt=0.000-1.200").reply)
        probe.receive(1.3)
