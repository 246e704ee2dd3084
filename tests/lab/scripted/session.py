"""One viewer's session at the scripted origin: where it is in the title, and the sending."""

import math
import random
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from lab import rtp
from lab.scripted.behaviour import Behaviour
from lab.scripted.titles import PPS, SPS, Title, Track, Unit

REPORT_INTERVAL = 2.0

Send = Callable[[bytes], object]


class Sender:
    """One track's RTP source. Its SSRC and sequence carry on across seeks."""

    def __init__(
        self, track: Track, url: str, send_rtp: Send, send_rtcp: Send | None = None
    ) -> None:
        """With no `send_rtcp`, payloads go out bare."""
        self.track = track
        self.url = url
        self.is_bare = send_rtcp is None
        self.ssrc = random.getrandbits(32)
        self.seq = random.getrandbits(16)
        self.queue: deque[Unit] = deque()
        self._send_rtp = send_rtp
        self._send_rtcp = send_rtcp
        self._clock_at_zero = 0
        self._packets = 0
        self._octets = 0

    def cue(self, units: list[Unit]) -> None:
        self.queue = deque(units)
        self._clock_at_zero = random.getrandbits(32)

    def clock(self, position: float) -> int:
        return (self._clock_at_zero + round(position * self.track.clock_rate)) % 2**32

    def send_next(self) -> None:
        unit = self.queue.popleft()
        timestamp = (self._clock_at_zero + unit.timestamp) % 2**32
        kind = self.track.payload_type
        packet = rtp.Rtp(kind, unit.marker, self.seq, timestamp, self.ssrc, unit.payload)
        self._send_rtp(unit.payload if self.is_bare else bytes(packet))
        self.seq = (self.seq + 1) % 2**16
        self._packets += 1
        self._octets += len(unit.payload)

    def report(self, position: float, bye: bool = False) -> None:
        counts = self._packets, self._octets
        report = rtp.SenderReport(self.ssrc, time.time(), self.clock(position), *counts)
        if self._send_rtcp:
            self._send_rtcp(bytes(report) + (rtp.bye(self.ssrc) if bye else b""))


class Session:
    def __init__(self, title: Title, behaviour: Behaviour, on_end: Callable[[], None]) -> None:
        self.id = f"{random.getrandbits(48):012X}"
        self.title = title
        self.behaviour = behaviour
        self.senders: list[Sender] = []
        self.position: float | None = None
        self.pace = 1.0
        self._on_end = on_end
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def seek(self, start: float, end: float | None) -> float:
        """Cue every track, and return the start that the reply should claim."""
        behaviour = self.behaviour
        video = self.title.tracks[0]
        landed = video.units[video.landing(0 if behaviour.ignores_range else start)].due
        if end is None or behaviour.ignores_range or behaviour.ignores_range_end:
            end = self.title.duration - behaviour.ends_early_by
        for sender in self.senders:
            units = _play_from(sender.track, landed, behaviour)
            sender.cue([unit for unit in units if unit.due < end])
        self.position = max(0, landed - behaviour.audio_lead)
        return behaviour.claims(start, landed)

    def join(self, position: float) -> None:
        """Cue a live title, with no regard for key frames."""
        for sender in self.senders:
            sender.cue([unit for unit in sender.track.packets() if unit.due >= position])
        self.position = position

    def skim(self) -> None:
        """Keep only the start of each key frame, as an origin does for fast forward."""
        for sender in self.senders:
            wanted = (u for u in sender.queue if u.random_access and sender.track.media == "video")
            sender.queue = deque(wanted)

    def resume(self) -> None:
        self._stop.clear()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def pause(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()

    def _run(self) -> None:
        with suppress(OSError):  # The viewer has gone.
            self._send(time.monotonic(), self.position or 0)

    def _send(self, began: float, start: float) -> None:
        def playhead() -> float:
            return start + (time.monotonic() - began) * self.pace

        next_report = began + REPORT_INTERVAL / 4
        while waiting := [sender for sender in self.senders if sender.queue]:
            sender = min(waiting, key=lambda each: each.queue[0].due)
            self.position = sender.queue[0].due
            if self._stop.wait(max(0, (self.position - playhead()) / self.pace)):
                return
            sender.send_next()
            if not sender.queue and self.behaviour.says_bye:
                sender.report(playhead(), bye=True)
            if time.monotonic() >= next_report:
                next_report += REPORT_INTERVAL
                for each in waiting:
                    if each.queue:
                        each.report(playhead())
        self._on_end()


def _play_from(track: Track, landed: float, behaviour: Behaviour) -> list[Unit]:
    is_audio = track.media == "audio"
    units = track.packets(track.landing(landed - behaviour.audio_lead if is_audio else landed))
    first = units[0]
    if landed and is_audio:
        units[0] = replace(first, timestamp=first.timestamp + behaviour.audio_wobble)
    if landed and track.encoding == "H264" and behaviour.repeats_parameter_sets_after_seek:
        units[:0] = [replace(first, payload=SPS), replace(first, payload=PPS)]

    reach = behaviour.timestamp_drift / 2 * track.clock_rate
    pace = random.uniform(0.3, 0.9)
    return [
        replace(
            unit, timestamp=unit.timestamp + round(reach * math.sin(pace * (unit.due - landed)))
        )
        for unit in units
    ]
