"""Packet capture on a host's cable. The kernel keeps the packets, so nothing has to keep up."""

import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from lab.namespace import Namespace

ETH_P_ALL = 0x0003
ETH_P_IP = 0x0800
ETH_P_IPV6 = 0x86DD
SO_RCVBUFFORCE = 33
SO_TIMESTAMPNS = 35
SOL_PACKET = 263
PACKET_STATISTICS = 6
CAPACITY = 16 << 20


@dataclass(frozen=True)
class Packet:
    """A UDP datagram, or a TCP segment that has data."""

    time: int  # Nanoseconds, by a clock that all hosts share.
    outgoing: bool
    protocol: Literal["udp", "tcp"]
    ports: tuple[int, int]  # The tapped host's, and then its peer's.
    payload: bytes


class Wiretap:
    """Sees what a host sends and receives from now on."""

    def __init__(self, host: Namespace) -> None:
        self._socket = host.open_socket(socket.SOCK_DGRAM, socket.AF_PACKET)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, CAPACITY)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._socket.setblocking(False)
        self._socket.bind(("eth0", ETH_P_ALL))
        self._next_seq: dict[tuple[bool, tuple[int, int]], int] = {}

    def close(self) -> None:
        self._socket.close()

    def has_overflowed(self) -> bool:
        """Whether later packets have been left out for lack of room."""
        _, dropped = struct.unpack("II", self._socket.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))
        return bool(dropped)

    def read(self) -> list[Packet]:
        """The packets so far, in order and without TCP's retransmissions."""
        packets = []
        with suppress(BlockingIOError):
            while True:
                data, [(_, _, stamp)], _, address = self._socket.recvmsg(1 << 17, 64)
                seconds, nanoseconds = struct.unpack("ll", stamp)
                _, ether_type, direction, *_ = address
                time, outgoing = seconds * 10**9 + nanoseconds, direction == socket.PACKET_OUTGOING
                if packet := self._parse(time, outgoing, ether_type, data):
                    packets.append(packet)
        return packets

    def _parse(self, time: int, outgoing: bool, ether_type: int, data: bytes) -> Packet | None:
        if ether_type == ETH_P_IP:
            protocol, body = data[9], data[4 * (data[0] & 0x0F) : int.from_bytes(data[2:4])]
        elif ether_type == ETH_P_IPV6:
            protocol, body = data[6], data[40 : 40 + int.from_bytes(data[4:6])]
        else:
            return None
        source, destination = int.from_bytes(body[:2]), int.from_bytes(body[2:4])
        ports = (source, destination) if outgoing else (destination, source)
        if protocol == socket.IPPROTO_UDP:
            return Packet(time, outgoing, "udp", ports, body[8:])
        if protocol != socket.IPPROTO_TCP:
            return None

        seq, payload = int.from_bytes(body[4:8]), body[4 * (body[12] >> 4) :]
        if not payload:
            return None
        # A segment that comes too early counts as far behind. It is taken when it is sent again.
        already_seen = (self._next_seq.get((outgoing, ports), seq) - seq) % 2**32
        if already_seen >= len(payload):
            return None
        self._next_seq[outgoing, ports] = (seq + len(payload)) % 2**32
        return Packet(time, outgoing, "tcp", ports, payload[already_seen:])
