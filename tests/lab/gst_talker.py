"""python3 -m lab.gst_talker URL TRANSPORT: talks to a camera over its ONVIF back channel."""

import sys
import threading
from typing import Any

from lab.gst_program import Gst, initialise


def main(url: str, transport: str) -> str:
    initialise("Bus Caps Message Sample Structure")
    player = Gst.parse_launch(
        f'rtspsrc name=source location="{url}" protocols={transport} backchannel=onvif ! fakesink'
    )
    source = player.get_by_name("source")
    back_channels: list[int] = []
    is_playing = threading.Event()

    def note_stream(_source: Any, number: int, caps: Any) -> bool:
        if "a-sendonly" in caps.to_string():
            back_channels.append(number)
        return True

    source.connect("select-stream", note_stream)
    source.connect("pad-added", lambda *_: is_playing.set())
    player.set_state(Gst.State.PLAYING)
    if not is_playing.wait(20) or not back_channels:
        return "the camera has not played, or has no back channel"

    microphone = Gst.parse_launch(
        "audiotestsrc is-live=true samplesperbuffer=160 ! mulawenc ! rtppcmupay ! appsink name=out"
    )
    microphone.set_state(Gst.State.PLAYING)
    # GStreamer 1.22 frees each sample that it is given, so Python must never do so too.
    given = []
    while True:
        sound = microphone.get_by_name("out").emit("pull-sample")
        given.append(Gst.Sample.new(sound.get_buffer(), sound.get_caps(), None, None))
        source.emit("push-backchannel-buffer", back_channels[0], given[-1])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
