"""Synthetic titles: well-formed packets around seeded noise, which no decoder would accept."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from random import Random

FRAME_RATE = 25
VIDEO_CLOCK = 90_000
AUDIO_CLOCK = 48_000
MAX_PAYLOAD = 1400
SPS = bytes.fromhex("67640014acd941419f9f011000000300100000030320f1429960")
PPS = bytes.fromhex("68efbcb0")

TS_PACKET = 188
TS_PER_RTP = 7
TS_PER_FRAME = 27  # Not a multiple of seven, so key frames fall anywhere in an RTP packet.
PMT_PID, VIDEO_PID, NULL_PID = 0x1000, 0x100, 0x1FFF
PAT = bytes.fromhex("0000b00d0001c100000001f0002ab104b2")
PMT = bytes.fromhex("0002b0120001c10000e100f0001be100f00015bd4d56")

PACKS_PER_FRAME = 4
SYSTEM_HEADER = bytes.fromhex("000001bb00098013890021ffe0e0e6")
FIRST_SLICE = b"\0\0\1\1"
SEQUENCE_AND_GROUP = bytes.fromhex("000001b31400b423ffffe018000001b800080040")


@dataclass(frozen=True)
class Unit:
    """An RTP payload, or for a transport stream one 188-byte packet."""

    due: float  # When a straight play sends it.
    timestamp: int
    payload: bytes
    marker: bool = False
    random_access: bool = False


@dataclass(frozen=True)
class Track:
    media: str
    payload_type: int
    encoding: str
    clock_rate: int
    units: list[Unit]
    fmtp: str = ""

    @property
    def is_transport_stream(self) -> bool:
        return self.encoding == "MP2T"

    def landing(self, position: float) -> int:
        """The index of the last random access point at or before a position."""
        points = (i for i, u in enumerate(self.units) if u.random_access and u.due <= position)
        return max(points, default=0)

    def packets(self, first: int = 0) -> list[Unit]:
        """The RTP payloads of a play that starts at a unit."""
        units = self.units[first:]
        if not self.is_transport_stream:
            return units
        sevens = (units[i : i + TS_PER_RTP] for i in range(0, len(units), TS_PER_RTP))
        return [Unit(s[0].due, s[0].timestamp, b"".join(u.payload for u in s)) for s in sevens]


@dataclass(frozen=True)
class Title:
    duration: float
    tracks: list[Track]

    @property
    def size(self) -> int:
        return sum(len(unit.payload) for track in self.tracks for unit in track.units)


def h264_and_aac(seconds: int = 14, seed: int = 0, weight: float = 1) -> Title:
    """About `weight` Mbit/s, with B-frames and a key frame every 2 s."""
    noise = Random(seed)
    video_fmtp = "packetization-mode=1;profile-level-id=640014"
    audio_fmtp = "streamtype=5;mode=AAC-hbr;config=1188;sizelength=13;indexlength=3"
    video = Track("video", 96, "H264", VIDEO_CLOCK, list(_h264(seconds, noise, weight)), video_fmtp)
    audio = Track("audio", 97, "MPEG4-GENERIC", AUDIO_CLOCK, list(_aac(seconds, noise)), audio_fmtp)
    return Title(seconds, [video, audio])


def mpeg2_and_mp2(seconds: int = 14) -> Title:
    """What a server makes of a program stream: MPV and MPA, with a key frame every 0.48 s."""
    noise = Random(0)
    video = Track("video", 32, "MPV", VIDEO_CLOCK, list(_mpv(seconds, noise)))
    audio = Track("audio", 14, "MPA", VIDEO_CLOCK, list(_mpa(seconds, noise)))
    return Title(seconds, [video, audio])


def transport_stream(seconds: int = 14) -> Title:
    """About 1 Mbit/s, with null packets, and tables before the key frame every 2 s."""
    return Title(seconds, [Track("video", 33, "MP2T", VIDEO_CLOCK, list(_ts(seconds, Random(0))))])


def program_stream(seconds: int = 14) -> Title:
    """About 1 Mbit/s of MPEG-2 video, a pack to a packet, with a key frame every 0.48 s."""
    return Title(seconds, [Track("video", 96, "MP2P", VIDEO_CLOCK, list(_ps(seconds, Random(0))))])


def _h264(seconds: int, noise: Random, weight: float) -> Iterator[Unit]:
    def picture(nal_header: int, size: int) -> list[bytes]:
        return _fragments(nal_header, noise.randbytes(round(size * weight)))

    for frame in range(seconds * FRAME_RATE):
        place = frame % 50
        # Sent as I P B B P B B ... P, shown as I B B P B B P ... P.
        shown = frame if place in (0, 49) else frame + (2 if place % 3 == 1 else -1)
        if place == 0:
            payloads = [SPS, PPS, *picture(0x65, 12_000)]
        elif place % 3 == 1:
            payloads = picture(0x41, noise.randrange(8_000, 14_000))
        else:
            payloads = picture(0x01, noise.randrange(800, 2_400))
        for i, payload in enumerate(payloads):
            timestamp = shown * VIDEO_CLOCK // FRAME_RATE
            last = i == len(payloads) - 1
            yield Unit(frame / FRAME_RATE, timestamp, payload, last, place == 0 and i == 0)


def _fragments(nal_header: int, body: bytes) -> list[bytes]:
    """A slice as one NAL unit or as FU-A fragments (RFC 6184 §5.8)."""
    body = b"\x88" + body  # first_mb_in_slice is 0.
    if len(body) < MAX_PAYLOAD:
        return [bytes([nal_header]) + body]
    parts = [body[i : i + MAX_PAYLOAD - 2] for i in range(0, len(body), MAX_PAYLOAD - 2)]
    flags = [0x80, *[0] * (len(parts) - 2), 0x40]
    return [
        bytes([nal_header & 0x60 | 28, flag | nal_header & 0x1F]) + part
        for flag, part in zip(flags, parts, strict=True)
    ]


def _aac(seconds: int, noise: Random) -> Iterator[Unit]:
    for sample in range(0, seconds * AUDIO_CLOCK, 1024):
        size = noise.randrange(200, 300)
        payload = struct.pack("!HH", 16, size << 3) + noise.randbytes(size)  # RFC 3640 §3.2.1
        yield Unit(sample / AUDIO_CLOCK, sample, payload, marker=True, random_access=True)


def _mpv(seconds: int, noise: Random) -> Iterator[Unit]:
    for frame in range(seconds * FRAME_RATE):
        for part in range(4):
            key = frame % 12 == 0 and part == 0
            picture_type = 1 if frame % 12 == 0 else 2
            header = struct.pack("!HBB", frame % 12, key << 5 | 0x18 | picture_type, 0)  # RFC 2250
            payload = header + (b"\0\0\1\xb3" if key else b"\0\0\1\1") + noise.randbytes(1200)
            timestamp = frame * VIDEO_CLOCK // FRAME_RATE
            yield Unit(frame / FRAME_RATE, timestamp, payload, part == 3, key)


def _mpa(seconds: int, noise: Random) -> Iterator[Unit]:
    for timestamp in range(0, seconds * VIDEO_CLOCK, 2160):
        payload = bytes(4) + b"\xff\xfd\x84\x00" + noise.randbytes(380)
        yield Unit(timestamp / VIDEO_CLOCK, timestamp, payload, random_access=True)


def _ts(seconds: int, noise: Random) -> Iterator[Unit]:
    counters = dict.fromkeys((0, PMT_PID, VIDEO_PID, NULL_PID), 0)

    def packet(pid: int, body: bytes, start: bool = False, adaptation: bytes = b"") -> bytes:
        control = (0x30 if adaptation else 0x10) | counters[pid] % 16
        counters[pid] += pid != NULL_PID
        head = struct.pack("!BHB", 0x47, start << 14 | pid, control)
        return (head + adaptation + body).ljust(TS_PACKET, b"\xff")[:TS_PACKET]

    for frame in range(seconds * FRAME_RATE):
        key = frame % 50 == 0
        clock = frame * VIDEO_CLOCK // FRAME_RATE
        adaptation = bytes([7, 0x50 if key else 0x10]) + (clock << 15 | 0x7E00).to_bytes(6)
        nal = b"\0\0\0\1" + (b"\x65" if key else b"\x41")
        pes = b"\0\0\1\xe0\0\0\x80\x80\x05" + _pts(clock + 9000) + nal + noise.randbytes(184)
        packets = [packet(0, PAT, start=True), packet(PMT_PID, PMT, start=True)] if key else []
        packets.append(packet(VIDEO_PID, pes, start=True, adaptation=adaptation))
        while len(packets) < TS_PER_FRAME - 2:
            packets.append(packet(VIDEO_PID, noise.randbytes(184)))
        packets += [packet(NULL_PID, b"")] * 2
        for i, data in enumerate(packets):
            due = (frame + i / TS_PER_FRAME) / FRAME_RATE
            yield Unit(due, round(due * VIDEO_CLOCK), data, random_access=key and i == 0)


def _ps(seconds: int, noise: Random) -> Iterator[Unit]:
    for frame, part in product(range(seconds * FRAME_RATE), range(PACKS_PER_FRAME)):
        key = frame % 12 == 0 and part == 0
        due = (frame + part / PACKS_PER_FRAME) / FRAME_RATE
        clock = round(due * VIDEO_CLOCK)
        header, start = b"\x80\0\0", b""
        if part == 0:
            header = b"\x80\x80\x05" + _pts(clock + 9000)
            picture = b"\0\0\1\0" + struct.pack("!H", frame % 12 << 6 | (1 if key else 2) << 3)
            start = SEQUENCE_AND_GROUP * key + picture + b"\xff\xf8" + FIRST_SLICE
        # With no zero byte, the noise holds no start code.
        body = header + start + noise.randbytes(1200).replace(b"\0", b"\xff")
        pes = b"\0\0\1\xe0" + struct.pack("!H", len(body)) + body
        yield Unit(
            due, clock, _pack_header(clock) + SYSTEM_HEADER * (clock == 0) + pes, random_access=key
        )


def _pack_header(ticks: int) -> bytes:
    """ISO/IEC 13818-1 §2.5.3.3, at 1 Mbit/s."""
    high, middle, low = ticks >> 30, ticks >> 15 & 0x7FFF, ticks & 0x7FFF
    clock = 0x4400_0400_0401 | high << 43 | middle << 27 | low << 11
    return b"\0\0\1\xba" + clock.to_bytes(6) + (2500 << 2 | 3).to_bytes(3) + b"\xf8"


def _pts(ticks: int) -> bytes:
    high, middle, low = ticks >> 30, ticks >> 15 & 0x7FFF, ticks & 0x7FFF
    return struct.pack("!BHH", 0x21 | high << 1, middle << 1 | 1, low << 1 | 1)
