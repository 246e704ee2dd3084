"""RTP and RTCP packets (RFC 3550), and the pair of UDP ports that carries them."""

import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from lab import LabError
from lab.namespace import Namespace

SENDER_REPORT, RECEIVER_REPORT, BYE = 200, 201, 203
HAS_EXTENSION = 0x10
NTP_AT_UNIX_EPOCH = 2_208_988_800
SO_RCVBUFFORCE = 33


@dataclass(frozen=True)
class Rtp:
    payload_type: int
    marker: bool
    seq: int
    timestamp: int
    ssrc: int
    payload: bytes
    extension: bytes = b""  # With its profile and length.

    @classmethod
    def parse(cls, data: bytes) -> Self:
        first, second, seq, timestamp, ssrc = struct.unpack_from("!BBHII", data)
        if first & ~HAS_EXTENSION != 0x80:
            raise ValueError(f"no origin in the lab starts an RTP packet with {first:#04x}")
        end = 16 + 4 * int.from_bytes(data[14:16]) if first & HAS_EXTENSION else 12
        return cls(second & 0x7F, second >= 0x80, seq, timestamp, ssrc, data[end:], data[12:end])

    def __bytes__(self) -> bytes:
        first = 0x80 | (HAS_EXTENSION if self.extension else 0)
        second = self.marker << 7 | self.payload_type
        header = struct.pack("!BBHII", first, second, self.seq, self.timestamp, self.ssrc)
        return header + self.extension + self.payload


@dataclass(frozen=True)
class SenderReport:
    ssrc: int
    unix_time: float
    timestamp: int
    packets: int
    octets: int

    @classmethod
    def parse(cls, data: bytes) -> Self:
        ssrc, ntp, timestamp, packets, octets = struct.unpack_from("!IQIII", data, 4)
        return cls(ssrc, ntp / 2**32 - NTP_AT_UNIX_EPOCH, timestamp, packets, octets)

    def __bytes__(self) -> bytes:
        ntp = int((self.unix_time + NTP_AT_UNIX_EPOCH) * 2**32) % 2**64
        fields = (self.ssrc, ntp, self.timestamp, self.packets, self.octets)
        return struct.pack("!BBHIQIII", 0x80, SENDER_REPORT, 6, *fields)


def bye(ssrc: int) -> bytes:
    return struct.pack("!BBHI", 0x81, BYE, 1, ssrc)


def empty_receiver_report() -> bytes:
    return struct.pack("!BBHI", 0x80, RECEIVER_REPORT, 1, 0)


def split_rtcp(compound: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and bytes of each packet in a compound RTCP packet."""
    while compound:
        length = 4 + 4 * int.from_bytes(compound[2:4])
        if compound[0] >> 6 != 2 or length > len(compound):
            raise ValueError(f"not RTCP: {compound.hex()}")
        yield compound[1], compound[:length]
        compound = compound[length:]


def ticks_between(earlier: int, later: int) -> int:
    """The signed distance between two RTP timestamps."""
    return (later - earlier + 2**31) % 2**32 - 2**31


def bind_port_pair(
    host: Namespace, family: socket.AddressFamily
) -> tuple[socket.socket, socket.socket]:
    """UDP sockets on an even port and the next one."""
    for _ in range(100):
        rtp, rtcp = (host.open_socket(socket.SOCK_DGRAM, family) for _ in range(2))
        try:
            rtp.bind(("", 0))
            port = rtp.getsockname()[1]
            if port % 2 == 0:
                rtcp.bind(("", port + 1))
                rtp.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
                return rtp, rtcp
        except OSError:
            pass
        rtp.close()
        rtcp.close()
    raise LabError("found no free pair of UDP ports")
