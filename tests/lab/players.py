"""GStreamer and mpv as viewers. Like `ffmpeg.view`, those with a `start` play on to the end."""

import sys

from lab import REPOSITORY, LabError
from lab.ffmpeg import Viewing, checksums
from lab.network import Lab
from lab.process import Process
from lab.rtsp import Transport


def rtspsrc(
    lab: Lab, url: str, transport: Transport, *properties: str, start: float | None = None
) -> Viewing:
    return _gst_viewer(lab, start, f"location={url}", f"protocols={transport}", *properties)


def gstreamer(lab: Lab, uri: str, transport: Transport, *, start: float | None = None) -> Viewing:
    """Chooses its own decoders, and plays files too."""
    return _gst_viewer(lab, start, "--uri", uri, f"protocols={transport}")


def gstreamer_live(lab: Lab, uri: str, transport: Transport, pictures: int) -> Viewing:
    """Leaves after about so many pictures."""
    return _gst_viewer(lab, None, f"--pictures={pictures}", "--uri", uri, f"protocols={transport}")


def talk_back(lab: Lab, url: str, transport: Transport) -> Process:
    """rtspsrc, which sends a tone over an ONVIF back channel until it is stopped."""
    return lab.viewer.spawn(*_program("gst_talker"), url, transport, urgent=True)


def _program(name: str) -> list[str]:
    """The command that runs one of the lab's modules."""
    return ["env", f"PYTHONPATH={REPOSITORY / 'tests'}", sys.executable, "-P", "-m", f"lab.{name}"]


def _gst_viewer(lab: Lab, start: float | None, *arguments: str) -> Viewing:
    seek = () if start is None else ("--seek", str(start))
    return checksums(lab, [*_program("gst_viewer"), *seek, *arguments])


def remote_control(lab: Lab, url: str, transport: Transport, steps: str) -> list[list[str]]:
    """rtspsrc's pictures at first, and after each seek. `steps` are those of gst_remote.py."""
    arguments = steps, f"location={url}", f"protocols={transport}"
    player = lab.viewer.spawn(*_program("gst_remote"), *arguments, urgent=True)
    if player.wait(120) != 0:
        raise LabError(f"rtspsrc could not follow its steps: {player.stderr}")
    return [run.split() for run in player.stdout.split("\n\n")]


def mpv(lab: Lab, url: str, transport: Transport, *, start: float | None = None) -> Viewing:
    command = ["mpv", "--no-config", "--msg-level=all=warn", "--vd-lavc-threads=1"]
    command += [f"--rtsp-transport={transport}", "--demuxer-lavf-o=buffer_size=4000000"]
    command += ["--o=-", "--of=framemd5", "--ovc=rawvideo"]
    # Lossless, in frames as short as the clips' own. As PCM it would come in thirds of a second.
    command += ["--oac=flac", "--oacopts=frame_size=1024"]
    command += [] if start is None else ["--force-seekable=yes", f"--start={start}"]
    return checksums(lab, [*command, url])
