"""What the programs that play with GStreamer have in common."""

import hashlib
import os
import sys
from typing import Any

import gi

gi.require_version("Gst", "1.0")
from gi.repository import Gst  # noqa: E402

__all__ = ["Gst", "checksum_of", "initialise"]


def initialise(used_by_streaming_threads: str) -> None:
    """Loads those classes now. PyGObject loads a class at its first use, and if two threads do so
    at once, it has no methods."""
    Gst.init(None)
    sys.excepthook = _fail
    for name in used_by_streaming_threads.split():
        getattr(Gst, name)


def checksum_of(frame: Any) -> str:
    return hashlib.md5(frame.extract_dup(0, frame.get_size())).hexdigest()


def _fail(*exception: Any) -> None:
    """What a callback raises would otherwise only be printed."""
    sys.__excepthook__(*exception)
    os._exit(1)
