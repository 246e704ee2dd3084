"""What "the viewer got the right thing" means."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

from lab.cost import Traffic, capture, rtsp_excess
from lab.ffmpeg import Viewing
from lab.network import Lab
from lab.recording import Recording, Track
from lab.rtsp import Transport
from lab.scripted.titles import TS_PACKET, Title

STALL = 1.0  # Seconds. Generous, because tests share the processors.
# Seconds that a handover may fetch again: the unfinished segment, a margin before it, and the way
# back from there to a key frame.
OVERLAP = 5
# Seconds that a title's second play takes from the origin, to compare them with the cache.
COMPARISON = 0.8
HEADERS = 1.06  # Bytes on the wire for each byte of media.


def assert_same(seen: Sequence[object], expected: Sequence[object], what: str) -> None:
    """Like `==`, but reports where long sequences part, not their whole contents."""
    pairs = enumerate(zip(seen, expected, strict=False))
    first_difference = next((i for i, (a, b) in pairs if a != b), None)
    outcome = (first_difference, len(seen))
    assert outcome == (None, len(expected)), f"{what}: (first difference, count)"


def assert_same_frames(
    seen: Viewing, direct: Viewing, transport: Transport, *, from_vlc: bool = False
) -> None:
    """Every checksum, but for those on which two direct plays can disagree.

    Over UDP, ffmpeg stops as soon as it reads the BYE, which can overtake the last few packets.
    VLC sends each track's first frame once or twice, at random.
    """
    tracks = ("video", seen.video, direct.video, 8), ("audio", seen.audio, direct.audio, 20)
    for name, got, expected, last_few in tracks:
        assert len(expected) > 100, f"direct play gave hardly any {name}"
        if from_vlc:
            got, expected = _after_first_frame(got, expected)
        if transport == "udp":
            assert len(got) <= len(expected) + last_few, f"too much {name}"
            expected = expected[:-last_few]
            got = got[: len(expected)]
        assert_same(got, expected, f"{name} frames")


def from_second(second: int, seen: Viewing, whole: Viewing) -> Viewing:
    """What was seen from the frames that a whole play of one of our clips has at that time."""
    video, audio = whole.video[second * 25], whole.audio[second * 47]
    return replace(
        seen,
        video=seen.video[seen.video.index(video) :],
        audio=seen.audio[seen.audio.index(audio) :],
    )


def _after_first_frame(got: list[str], expected: list[str]) -> tuple[list[str], list[str]]:
    expected = expected[2:]
    start = next((i for i in (2, 1, 3) if got[i : i + 50] == expected[:50]), 2)
    return got[start:], expected


def assert_one_stream(track: Track, stall: float = STALL) -> None:
    """One SSRC, consecutive sequence numbers and no stall."""
    packets = track.packets
    assert len({packet.ssrc for packet in packets}) == 1
    assert [(a.seq, b.seq) for a, b in pairwise(packets) if (b.seq - a.seq) % 2**16 != 1] == []
    assert track.longest_silence < stall


def assert_steps(seen: list[int], expected: list[int], tolerance: int = 0) -> None:
    pairs = enumerate(zip(seen, expected, strict=True))
    wrong = [(i, a, b) for i, (a, b) in pairs if abs(a - b) > tolerance]
    assert wrong[:5] == [], "timestamp steps: (packet, seen, expected)"


def assert_plays(
    recording: Recording,
    title: Title,
    *,
    start: float = 0,
    short_by: float = 0,
    stall: float = STALL,
) -> None:
    """The viewer got the scripted title, from the key frame at `start`, as one stream."""
    for track, source in zip(recording.tracks, title.tracks, strict=True):
        units = [
            u for u in source.packets(source.landing(start)) if u.due < title.duration - short_by
        ]
        payloads = [unit.payload for unit in units]
        if track.is_bare:
            # A byte stream, which may be cut into datagrams anywhere.
            assert_same(b"".join(track.payloads), b"".join(payloads), "bytes")
            assert track.longest_silence < stall
            continue
        assert_one_stream(track, stall)
        if source.is_transport_stream:
            # It may be cut into RTP packets anywhere. Those are 10 ms apart.
            assert_same(_ts_packets(track.payloads), _ts_packets(payloads), "TS packets")
            assert [s for s in track.timestamp_steps if not 0 <= s < 0.03 * track.clock_rate] == []
        else:
            assert_same(track.payloads, payloads, f"{source.media} payloads")
            assert_same([p.marker for p in track.packets], [u.marker for u in units], "markers")
            steps = [b.timestamp - a.timestamp for a, b in pairwise(units)]
            assert_steps(track.timestamp_steps, steps)


def assert_excerpt(
    recording: Recording, title: Title, stall: float = STALL
) -> list[tuple[float, float]]:
    """Each track is one unbroken run of the title. Returns when each starts and ends."""
    spans = []
    for track, source in zip(recording.tracks, title.tracks, strict=True):
        assert_one_stream(track, stall)
        payloads, everything = track.payloads, [unit.payload for unit in source.units]
        # Parameter sets repeat, so go by the first payload after them.
        first = everything.index(payloads[2]) - 2
        units = source.units[first : first + len(payloads)]
        assert_same(payloads, [unit.payload for unit in units], f"{source.media} payloads")
        assert_steps(track.timestamp_steps, [b.timestamp - a.timestamp for a, b in pairwise(units)])
        spans.append((units[0].due, units[-1].due))
    return spans


def wire_size(title: Title) -> int:
    """One copy of the title in Ethernet frames over UDP."""
    return title.size + 54 * sum(len(track.packets()) for track in title.tracks)


def _ts_packets(payloads: list[bytes]) -> list[bytes]:
    return [p[i : i + TS_PACKET] for p in payloads for i in range(0, len(p), TS_PACKET)]


@contextmanager
def costs_a_hit(lab: Lab, excess: Callable[[Traffic], list[str]] = rtsp_excess) -> Iterator[None]:
    """The play in this block costs the requests, and what the origin sends before it stops."""
    with capture(lab) as traffic:
        yield
    assert excess(traffic) == []


def partial_hit_cost(size: int, duration: float, watched: float) -> float:
    """The most that the missing part and the overlap can come to on the WAN."""
    return size * HEADERS * (duration - watched + OVERLAP) / duration
