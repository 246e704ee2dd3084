"""ffmpeg as a viewer: a checksum of every frame it decodes."""

import re
import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lab import LabError
from lab.network import Lab
from lab.rtsp import Transport
from lab.wait import wait_until

FRAME_LINE = re.compile(r"^(\d+),.* ([0-9a-f]{32})$", re.MULTILINE)
EVERY_FRAME = (
    *("-map", "0:v:0", "-map", "0:a?", "-fps_mode", "passthrough"),
    *("-flush_packets", "1", "-f", "framemd5", "-"),
)


@dataclass(frozen=True)
class Viewing:
    video: list[str]
    audio: list[str]
    startup: float  # Seconds from starting the player to its first decoded frame.
    wan_bytes: int


def view(
    lab: Lab,
    url: str,
    transport: Transport | Literal["http"],
    *,
    start: float | None = None,
    seconds: float | None = None,
    pictures: int | None = None,
    timeout: float = 90,
    options: Sequence[str] = (),
) -> Viewing:
    """Play from `start` for so many seconds or pictures, or else to the end."""
    command = [
        # With a queue, it reads on while it decodes.
        *("ffmpeg", "-buffer_size", "4000000", "-thread_queue_size", "4096"),
        *("-nostdin", "-v", "warning", "-threads", "1", "-rtsp_transport", transport),
        *(() if start is None else ("-ss", str(start))),
        *(*options, "-i", url),
        *(() if seconds is None else ("-t", str(seconds))),
        *(() if pictures is None else ("-frames:v", str(pictures))),
        *EVERY_FRAME,
    ]
    return checksums(lab, command, timeout)


def decode(lab: Lab, path: Path | str, options: Sequence[str] = ()) -> Viewing:
    """The file's own frames."""
    command = ["ffmpeg", "-nostdin", "-v", "warning", *options, "-i", str(path), *EVERY_FRAME]
    return checksums(lab, command)


def checksums(lab: Lab, command: Sequence[str], timeout: float = 90) -> Viewing:
    """Run a player that prints ffmpeg's `framemd5` format."""
    wan_before, began = lab.wan_bytes(), time.monotonic()
    # A player that falls behind drops packets or its last frames of its own accord.
    player = lab.viewer.spawn(*command, urgent=any("rtsp://" in word for word in command))
    wait_until(lambda: FRAME_LINE.search(player.stdout) or not player.running, "a frame", 30)
    startup = time.monotonic() - began
    status = player.wait(timeout)
    frames = FRAME_LINE.findall(player.stdout)
    if status != 0 or not frames:
        raise LabError(f"`{shlex.join(command)}` could not play: {player.stderr}")
    kinds = dict(re.findall(r"^#media_type (\d+): (\w+)$", player.stdout, re.MULTILINE))
    return Viewing(
        video=[checksum for stream, checksum in frames if kinds[stream] == "video"],
        audio=[checksum for stream, checksum in frames if kinds[stream] == "audio"],
        startup=startup,
        wan_bytes=lab.wan_bytes() - wan_before,
    )
