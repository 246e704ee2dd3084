"""GStreamer's rtspsrc as a program that follows a list of steps, as if from a remote control.

    play
    pause
    until CHECKSUM        wait for that picture
    seek SECONDS          go there, at the normal rate
    scale RATE SECONDS    go there, with a `Scale` header
    speed RATE SECONDS    go there, with a `Speed` header

It prints the checksum of each picture, and an empty line where a seek takes effect.
"""

import argparse
import threading
from collections.abc import Callable
from typing import Any

from lab.gst_program import Gst, checksum_of, initialise

PATIENCE = 30
USED_BY_STREAMING_THREADS = "Buffer Event EventType Pad PadProbeInfo PadProbeReturn"


class Player:
    def __init__(self, properties: list[str]) -> None:
        self._pipeline = Gst.parse_launch(f"""
            rtspsrc name=source udp-buffer-size=4000000 {" ".join(properties)}
            source. ! rtph264depay ! h264parse ! avdec_h264 max-threads=1
                ! fakesink name=screen async=false signal-handoffs=true
            source. ! rtpmp4gdepay ! aacparse ! avdec_aac ! fakesink async=false
        """)
        self._changed = threading.Condition()
        self._seeks = 0
        self._shown: set[str] = set()
        screen = self._pipeline.get_by_name("screen")
        screen.connect("handoff", self._show)
        self._pad = screen.get_static_pad("sink")
        self._pad.add_probe(Gst.PadProbeType.EVENT_FLUSH, self._flush)

    def until(self, checksum: str) -> None:
        self._wait_for(lambda: checksum in self._shown, f"picture {checksum}")

    def pause(self) -> None:
        """Waits for the reply, because `play` would cancel a PAUSE that had not been sent."""
        self._hold("PAUSE")

    def play(self) -> None:
        self._pipeline.set_state(Gst.State.PLAYING)

    def seek(self, seconds: str) -> None:
        self.speed("1", seconds)

    def scale(self, rate: str, seconds: str) -> None:
        self._seek(rate, Gst.SeekFlags.FLUSH | Gst.SeekFlags.TRICKMODE, seconds)

    def speed(self, rate: str, seconds: str) -> None:
        self._seek(rate, Gst.SeekFlags.FLUSH, seconds)

    def stop(self) -> None:
        """It can hang while stopping."""
        stop = threading.Thread(target=self._pipeline.set_state, args=[Gst.State.NULL], daemon=True)
        stop.start()
        stop.join(4)

    def _hold(self, done: str) -> None:
        """Goes to the paused state, and waits for rtspsrc to report what is `done` for that."""
        bus = self._pipeline.get_bus()
        self._pipeline.set_state(Gst.State.PAUSED)
        while progress := bus.timed_pop_filtered(PATIENCE * Gst.SECOND, Gst.MessageType.PROGRESS):
            stage, _, text = progress.parse_progress()
            if stage == Gst.ProgressType.COMPLETE and done in text:
                return
        raise TimeoutError(done)

    def _seek(self, rate: str, flags: Any, seconds: str) -> None:
        start = Gst.SeekType.SET, round(float(seconds) * Gst.SECOND)
        stop = Gst.SeekType.NONE, -1
        event = Gst.Event.new_seek(float(rate), Gst.Format.TIME, flags, *start, *stop)
        if not self._shown:
            # The first PLAY takes its rate from this, but not its position.
            self._hold("Opened")
            self._pipeline.get_by_name("source").send_event(event)
            return
        seeks = self._seeks
        # By the pad: the sink would take its lock before the pipeline's, and can deadlock.
        self._pad.push_event(event)
        self._wait_for(lambda: self._seeks > seeks, "the seek")

    def _wait_for(self, happened: Callable[[], bool], what: str) -> None:
        with self._changed:
            if not self._changed.wait_for(happened, PATIENCE):
                error = self._pipeline.get_bus().pop_filtered(Gst.MessageType.ERROR)
                raise TimeoutError(f"{what} of run {self._seeks}", error and error.parse_error())

    def _show(self, _sink: Any, picture: Any, _pad: Any) -> None:
        checksum = checksum_of(picture)
        with self._changed:
            print(checksum, flush=True)
            self._shown.add(checksum)
            self._changed.notify()

    def _flush(self, _pad: Any, probed: Any) -> Any:
        if probed.get_event().type == Gst.EventType.FLUSH_STOP:
            with self._changed:
                print(flush=True)
                self._seeks += 1
                self._shown.clear()
                self._changed.notify()
        return Gst.PadProbeReturn.OK


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", help="separated by commas")
    parser.add_argument("properties", nargs="+", metavar="NAME=VALUE", help="of rtspsrc")
    options = parser.parse_args()

    initialise(USED_BY_STREAMING_THREADS)
    player = Player(options.properties)
    for name, *arguments in map(str.split, options.steps.split(",")):
        getattr(player, name)(*arguments)
    player.stop()


if __name__ == "__main__":
    main()
