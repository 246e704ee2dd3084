"""GStreamer's ONVIF server as a recorder, whose recording began on 1 January 1900."""

import sys
from typing import Any

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

STAMPER = "rtph264pay ! rtponviftimestamp name=stamper ntp-offset=0 set-e-bit=true set-t-bit=true"


class Recording(GstRtspServer.RTSPOnvifMediaFactory):  # type: ignore[misc]
    def __init__(self, path: str) -> None:
        super().__init__()
        self._path = path
        self.set_media_gtype(GstRtspServer.RTSPOnvifMedia)
        self.set_replay_support(True)

    def do_create_element(self, _url: Any) -> Any:
        """The server looks for the payloader in an element named `pay0`, and sends its output."""
        pipeline = Gst.parse_launch(
            f'( filesrc location="{self._path}" ! qtdemux ! h264parse name=parser )'
        )
        payloader = Gst.parse_bin_from_description(STAMPER, True)
        payloader.set_name("pay0")
        pipeline.add(payloader)
        parser = pipeline.get_by_name("parser")
        parser.link(payloader)
        parser.get_static_pad("src").add_probe(Gst.PadProbeType.BUFFER, _drop_if_out_of_range)
        return pipeline


def _drop_if_out_of_range(pad: Any, probe: Any) -> Any:
    """The demuxer runs on to a key frame, and the stamper fails on a frame beyond the range."""
    segment = pad.get_sticky_event(Gst.EventType.SEGMENT, 0).parse_segment()
    is_beyond = probe.get_buffer().pts >= segment.stop
    return Gst.PadProbeReturn.DROP if is_beyond else Gst.PadProbeReturn.OK


def _note_cseq(_client: Any, context: Any) -> Any:
    """The server leaves it to its application to tell the stamper which PLAY it is sending for."""
    _, cseq = context.request.get_header(GstRtsp.RTSPHeaderField.CSEQ, 0)
    context.media.get_element().get_by_name("stamper").set_property("cseq", int(cseq))
    return GstRtsp.RTSPStatusCode.OK


def main() -> None:
    port, path = sys.argv[1:]
    Gst.init(None)
    server = GstRtspServer.RTSPOnvifServer(service=port)
    server.get_mount_points().add_factory("/clip", Recording(path))
    server.connect(
        "client-connected", lambda _, client: client.connect("pre-play-request", _note_cseq)
    )
    server.attach(None)
    GLib.MainLoop().run()


if __name__ == "__main__":
    main()
