"""RTSP messages and interleaved frames (RFC 2326). Strict, so that damage does not go unseen."""

import re
import socket
import struct
import threading
from dataclasses import dataclass, field
from typing import Literal

Transport = Literal["udp", "tcp"]
TRANSPORTS: tuple[Transport, ...] = ("udp", "tcp")


@dataclass(frozen=True)
class Message:
    start_line: str
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""

    @property
    def is_reply(self) -> bool:
        return self.start_line.startswith("RTSP/")

    @property
    def method(self) -> str:
        return self.start_line.split()[0]

    @property
    def url(self) -> str:
        return self.start_line.split()[1]

    @property
    def status(self) -> int:
        return int(self.start_line.split()[1])

    def header(self, name: str) -> str:
        """The header's value, or "" if it is absent."""
        return next((v for k, v in self.headers.items() if k.lower() == name.lower()), "")

    def __bytes__(self) -> bytes:
        length = {"Content-Length": str(len(self.body))} if self.body else {}
        lines = [self.start_line, *(f"{k}: {v}" for k, v in (self.headers | length).items())]
        return "\r\n".join([*lines, "", ""]).encode() + self.body


@dataclass(frozen=True)
class Frame:
    channel: int
    data: bytes

    def __bytes__(self) -> bytes:
        return struct.pack("!cBH", b"$", self.channel, len(self.data)) + self.data


class Framer:
    """Cuts one direction of a connection into messages and frames."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def push(self, data: bytes) -> list[Message | Frame]:
        """Returns whatever these bytes complete."""
        self._buffer += data
        items = []
        while item := self._frame() if self._buffer.startswith(b"$") else self._message():
            items.append(item)
        return items

    def _frame(self) -> Frame | None:
        whole = self._take(4 + int.from_bytes(self._buffer[2:4]))
        return Frame(whole[1], whole[4:]) if whole else None

    def _message(self) -> Message | None:
        end = self._buffer.find(b"\r\n\r\n")
        if end < 0:
            return None
        start_line, *lines = self._buffer[:end].decode().split("\r\n")
        if not re.fullmatch(r"RTSP/1\.0 \d{3}.*|[A-Z_]+ \S+ RTSP/1\.0", start_line):
            raise ValueError(f"not RTSP: {start_line!r}")
        headers = {k: v.strip() for k, v in (line.split(":", 1) for line in lines)}
        length = int(Message(start_line, headers).header("Content-Length") or 0)
        whole = self._take(end + 4 + length)
        return Message(start_line, headers, whole[end + 4 :]) if whole else None

    def _take(self, count: int) -> bytes | None:
        if len(self._buffer) < count:
            return None
        taken = bytes(self._buffer[:count])
        del self._buffer[:count]
        return taken


class Connection:
    def __init__(self, stream: socket.socket) -> None:
        self.stream = stream
        self._framer = Framer()
        self._sending = threading.Lock()

    def send(self, item: Message | Frame) -> None:
        with self._sending:
            self.stream.sendall(bytes(item))

    def receive(self) -> list[Message | Frame]:
        """Read the socket once, and return whatever that completed."""
        data = self.stream.recv(1 << 18)
        if not data:
            raise ConnectionResetError("the peer closed the RTSP connection")
        return self._framer.push(data)


def parameters(value: str) -> dict[str, str]:
    """`a=1;b` as `{"a": "1", "b": ""}`."""
    return {k: v for k, _, v in (part.strip().partition("=") for part in value.split(";"))}


def is_bare(profile: str) -> bool:
    """Whether a transport such as `MP2T/UDP` carries its media with no RTP header."""
    return "RTP" not in profile.split("/")


def numbers(value: str) -> list[int]:
    """Of `5000-5001`, or of a lone `5000`."""
    return [int(number) for number in value.split("-")]


def number_pair(value: str) -> tuple[int, int]:
    """The RTP and RTCP halves of `5000-5001`."""
    first, second = value.split("-")
    return int(first), int(second)


def npt_range(value: str) -> tuple[float | None, float | None]:
    """The two ends of `npt=7.3-`; None for one that is not given."""
    found = re.search(r"npt=\s*([\d.]*)-\s*([\d.]*)", value)
    start, end = found.groups() if found else ("", "")
    return float(start) if start else None, float(end) if end else None
