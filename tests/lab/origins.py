"""Unmodified RTSP servers. Each serves its clips at `url(name)` until the lab closes."""

import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from lab import LabError
from lab.clips import Clip
from lab.network import ORIGIN, RTSP_PORT, Lab
from lab.process import Process
from lab.rtsp import Connection, Message
from lab.wait import wait_until

GSTREAMER_VIDEO = {"h264": "h264parse ! rtph264pay", "hevc": "h265parse ! rtph265pay"}


def url(name: str = "clip", host: str = ORIGIN, port: int = RTSP_PORT) -> str:
    return f"rtsp://{f'[{host}]' if ':' in host else host}:{port}/{name}"


def url_as(credentials: str, name: str = "clip") -> str:
    return url(name).replace("//", f"//{credentials}@")


def start_gstreamer(lab: Lab, clips: Mapping[str, Clip], *options: str) -> Process:
    """`options` are those of gst_server.py."""
    pipelines = {name: _pipeline(clip) for name, clip in clips.items()}
    server = _start_gstreamer(lab, pipelines, *options)
    _wait_for(lab, server, clips)
    return server


def start_camera(lab: Lab, *options: str) -> Process:
    """GStreamer with a live source that all viewers share, and a key frame every 2 s."""
    # The test card has a corner of noise, so no two frames are alike. All noise crashes OpenH264.
    picture = "videotestsrc is-live=true ! video/x-raw,width=320,height=240"
    encoder = "openh264enc gop-size=60 scene-change-detection=false"
    payloader = "rtph264pay name=pay0 config-interval=-1"
    pipeline = f"{picture},framerate=30/1 ! {encoder} ! {payloader}"
    camera = _start_gstreamer(lab, {"clip": pipeline}, "--shared", *options)
    # A DESCRIBE would start the shared source, and the next viewer could find it being stopped.
    wait_for_listener(lab)
    return camera


def start_recorder(lab: Lab, recording: Clip) -> None:
    """GStreamer's ONVIF server, which replays the clip's picture by clock time."""
    program = Path(__file__).with_name("gst_recorder.py")
    command = sys.executable, "-P", program, str(RTSP_PORT), recording.path
    _wait_for(lab, lab.origin.spawn(*command, prompt=True), {"clip": recording})


def connections_taken(server: Process) -> int:
    """By GStreamer's server, since it started."""
    return server.stdout.count("connection\n")


def wait_for_listener(lab: Lab) -> None:
    wait_until(lambda: lab.origin.sh(f"ss -Hlt sport = {RTSP_PORT}"), "the origin to listen")


def _start_gstreamer(lab: Lab, pipelines: Mapping[str, str], *options: str) -> Process:
    mounts = [word for name, pipeline in pipelines.items() for word in (f"/{name}", pipeline)]
    program = Path(__file__).with_name("gst_server.py")
    return lab.origin.spawn(
        sys.executable, "-P", program, *options, str(RTSP_PORT), *mounts, prompt=True
    )


def start_vlc(lab: Lab, clips: Mapping[str, Clip]) -> None:
    # VLC refuses to run as root, and `nobody` may be unable to reach the repository, so it
    # inherits its files already open.
    with ExitStack() as files:
        fds = {name: files.enter_context(c.path.open()).fileno() for name, c in clips.items()}
        config = files.enter_context(tempfile.NamedTemporaryFile("w"))
        Path(config.name).chmod(0o644)
        for name, fd in fds.items():
            config.write(f"new {name} vod\n")
            config.write(f"setup {name} input file:///proc/self/fd/{fd}\n")
            config.write(f"setup {name} enabled\n")
        config.flush()
        server = lab.origin.spawn(
            *f"vlc -I dummy --ignore-config --rtsp-port {RTSP_PORT} --vlm-conf".split(),
            config.name,
            root=False,
            prompt=True,
            pass_fds=list(fds.values()),
        )
        _wait_for(lab, server, clips)


def _pipeline(clip: Clip) -> str:
    location = str(clip.path).replace("\\", "\\\\").replace('"', '\\"')
    source = f'filesrc location="{location}"'
    if clip.container == "mpegts":
        return f"{source} ! tsparse set-timestamps=true alignment=7 ! rtpmp2tpay name=pay0"
    video = f"demux.video_0 ! queue ! {GSTREAMER_VIDEO[clip.video]} name=pay0 pt=96"
    audio = "demux.audio_0 ! queue ! aacparse ! rtpmp4gpay name=pay1 pt=97"
    return f"{source} ! qtdemux name=demux {video} {audio if clip.audio == 'aac' else ''}"


def _wait_for(lab: Lab, server: Process, clips: Mapping[str, Clip]) -> None:
    def describes(name: str) -> bool:
        if not server.running:
            raise LabError(f"the origin exited: {server.stderr}")
        with suppress(ConnectionError), lab.origin.connect((ORIGIN, RTSP_PORT), 30) as stream:
            connection = Connection(stream)
            connection.send(Message(f"DESCRIBE {url(name)} RTSP/1.0", {"CSeq": "1"}))
            return any(
                isinstance(m, Message) and m.status in (200, 401) for m in connection.receive()
            )
        return False

    wait_until(lambda: all(map(describes, clips)), "the origin to describe its clips", timeout=60)
