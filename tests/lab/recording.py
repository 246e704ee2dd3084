"""What the probe viewer received."""

from dataclasses import dataclass, field
from itertools import pairwise

from lab import rtp
from lab.rtp import Rtp, SenderReport
from lab.rtsp import Message, is_bare, parameters

Address = tuple[str, int]


@dataclass(frozen=True)
class Arrival:
    time: float
    source: Address
    data: bytes


@dataclass
class Track:
    """One track's packets since a PLAY request, in order of arrival."""

    url: str
    clock_rate: int
    transport: dict[str, str]
    rtp: list[Arrival] = field(default_factory=list)
    rtcp: list[Arrival] = field(default_factory=list)

    @property
    def packets(self) -> list[Rtp]:
        return [Rtp.parse(arrival.data) for arrival in self.rtp]

    @property
    def is_bare(self) -> bool:
        return is_bare(next(iter(self.transport)))

    @property
    def payloads(self) -> list[bytes]:
        if self.is_bare:
            return [arrival.data for arrival in self.rtp]
        return [packet.payload for packet in self.packets]

    @property
    def timestamp_steps(self) -> list[int]:
        return [rtp.ticks_between(a.timestamp, b.timestamp) for a, b in pairwise(self.packets)]

    @property
    def longest_silence(self) -> float:
        return max(b.time - a.time for a, b in pairwise(self.rtp))

    @property
    def sender_reports(self) -> list[tuple[float, SenderReport]]:
        """Each report, after the time it arrived."""
        return [(at, SenderReport.parse(data)) for at, data in self._control(rtp.SENDER_REPORT)]

    @property
    def said_bye(self) -> bool:
        return bool(self._control(rtp.BYE))

    def _control(self, wanted: int) -> list[tuple[float, bytes]]:
        return [
            (arrival.time, data)
            for arrival in self.rtcp
            for kind, data in rtp.split_rtcp(arrival.data)
            if kind == wanted
        ]


@dataclass
class Recording:
    """The reply to one PLAY, and what arrived from that request until the next PLAY."""

    reply: Message
    tracks: list[Track]
    notices: list[tuple[float, Message]]  # The origin's own requests, after their times.
    wan_bytes: int = 0  # For the whole session; filled in by `watch`.

    def rtp_info(self, track: Track) -> dict[str, str]:
        entries = map(parameters, self.reply.header("RTP-Info").split(","))
        return next(entry for entry in entries if entry.get("url") == track.url)
