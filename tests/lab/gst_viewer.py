"""GStreamer's rtspsrc as a program that prints a checksum of every frame, as `framemd5` does."""

import argparse
import itertools
import os
import sys
import threading
from typing import Any

from lab.gst_program import Gst, checksum_of, initialise

# On a busy machine rtspsrc often misses the end of a title, with or without a box.
SILENCE_MEANS_END = 4
USED_BY_STREAMING_THREADS = (
    "Buffer Bus Caps ElementFactory GhostPad Message Pad PadLinkReturn Structure"
)


def main() -> str | None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seek", type=float, help="go there once the first frame is decoded")
    parser.add_argument(
        "--uri", help="play this URL or file, whatever its codecs, and not H.264 and AAC"
    )
    parser.add_argument("--pictures", type=int, help="leave after so many")
    parser.add_argument("properties", nargs="+", metavar="NAME=VALUE", help="of rtspsrc")
    options = parser.parse_args()

    initialise(USED_BY_STREAMING_THREADS)
    # By default, rtspsrc leaves without a TEARDOWN if it cannot send one within 0.1 s.
    properties = ["udp-buffer-size=4000000", "teardown-timeout=3000000000", *options.properties]
    pipeline = _any_codecs(options.uri, properties) if options.uri else _h264_and_aac(properties)
    decoded, has_sound, heard = threading.Event(), threading.Event(), threading.Event()
    pictures = itertools.count(1)

    def note_stream(_source: Any, _number: int, caps: Any) -> bool:
        if "media=(string)audio" in caps.to_string():
            has_sound.set()
        return True

    if options.uri and options.seek is not None:
        pipeline.get_by_name("source").connect("select-stream", note_stream)

    def show(sink: Any, frame: Any, _pad: Any) -> None:
        checksum = checksum_of(frame)
        os.write(sys.stdout.fileno(), f"{sink.name}, {checksum}\n".encode())
        if sink.name == "0":
            decoded.set()
            if next(pictures) == options.pictures:
                pipeline.get_bus().post(Gst.Message.new_eos(pipeline))
        else:
            heard.set()

    for sink in map(pipeline.get_by_name, "01"):
        sink.set_property("signal-handoffs", True)
        sink.set_property("async", False)
        sink.connect("handoff", show)

    print("#media_type 0: video\n#media_type 1: audio", flush=True)
    pipeline.set_state(Gst.State.PLAYING)
    if decoded.wait(20) and options.seek is not None:
        # A flush while decodebin is still putting the sound's decoder together makes that fail.
        if has_sound.is_set():
            heard.wait(SILENCE_MEANS_END)
        _seek(pipeline.get_by_name("0"), options.seek)
    ends = Gst.MessageType.EOS | Gst.MessageType.ERROR
    end = pipeline.get_bus().pop_filtered(ends)
    while end is None and decoded.wait(SILENCE_MEANS_END):
        decoded.clear()
        end = pipeline.get_bus().timed_pop_filtered(Gst.SECOND, ends)
    # It can also hang while stopping.
    stopping = threading.Thread(target=pipeline.set_state, args=[Gst.State.NULL], daemon=True)
    stopping.start()
    stopping.join(SILENCE_MEANS_END)
    return str(end.parse_error()) if end and end.type == Gst.MessageType.ERROR else None


def _seek(sink: Any, seconds: float) -> None:
    """By the pad: the sink itself would take its lock before the pipeline's, and can deadlock."""
    start, stop = (Gst.SeekType.SET, round(seconds * Gst.SECOND)), (Gst.SeekType.NONE, -1)
    event = Gst.Event.new_seek(1.0, Gst.Format.TIME, Gst.SeekFlags.FLUSH, *start, *stop)
    sink.get_static_pad("sink").push_event(event)


def _h264_and_aac(properties: list[str]) -> Any:
    return Gst.parse_launch(f"""
        rtspsrc name=source {" ".join(properties)}
        source. ! rtph264depay ! h264parse ! avdec_h264 max-threads=1 ! fakesink name=0
        source. ! rtpmp4gdepay ! aacparse ! avdec_aac ! fakesink name=1
    """)


def _any_codecs(uri: str, properties: list[str]) -> Any:
    """Not with uridecodebin, which loses a track now and then: rtspsrc can say that there are no
    more pads while another thread is still adding one."""
    source = f"rtspsrc {' '.join(properties)}" if uri.startswith("rtsp:") else "filesrc"
    pipeline = Gst.parse_launch(f"""
        {source} location="{uri}" name=source
        queue name=video ! fakesink name=0
        queue name=audio ! fakesink name=1
    """)

    def show(_decoder: Any, pad: Any) -> None:
        kind = pad.query_caps().get_structure(0).get_name().partition("/")[0]
        pad.link(pipeline.get_by_name(kind).get_static_pad("sink"))

    def decode(_source: Any, pad: Any) -> None:
        decoder = Gst.ElementFactory.make("decodebin")
        decoder.connect("pad-added", show)
        pipeline.add(decoder)
        pad.link(decoder.get_static_pad("sink"))
        decoder.sync_state_with_parent()

    element = pipeline.get_by_name("source")
    element.connect("pad-added", decode)
    for pad in element.srcpads:
        decode(element, pad)
    return pipeline


if __name__ == "__main__":
    sys.exit(main())
