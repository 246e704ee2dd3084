"""Files on nginx decode through the box's own server as they do from the disk."""

import struct

import pytest

from checks import assert_one_stream, assert_same, costs_a_hit
from lab.admin import daemon_pid
from lab.clips import REAL, clip
from lab.cost import web_excess
from lab.ffmpeg import decode, view
from lab.players import gstreamer
from lab.probe import Probe, Refused, watch
from lab.web import Nginx, mount, move_past_4_gib, web_url

CODECS = ["short.mp4", "h265-opus.mp4", "mp3.mp4", "short.ts", "early.vob", "short-mpeg1.mpg"]
WRAPPINGS = [
    *("index-first.mp4", "short.mov", "trimmed.mp4"),
    *("fragments.mp4", "fragments-sidx.mp4", "fragments-no-index.mp4"),
]
RECORDINGS = ["real", "real.mpeg", "phone.mp4"]


def serve(lab, box, files):
    nginx = Nginx(lab, files)
    box.configure(extra=mount())
    box.start()
    return nginx


def assert_holds(seen, own, what):
    """RTP cannot say to leave out the frames that a file marks as only there to start a decoder."""
    first = next((at for at in range(len(seen)) if seen[at : at + 20] == own[:20]), 0)
    assert_same(seen[first:][: len(own)], own, what)


def assert_whole(seen, own):
    assert_holds(seen.video, own.video, "video")
    # The file's first and last frames of sound are trimmed.
    assert_holds(seen.audio, own.audio[2:-2], "audio")
    assert len(seen.video) - len(own.video) <= 13
    assert len(seen.audio) - len(own.audio) <= 6


def assert_rest(seen, own, count):
    """What was seen is about the last `count` pictures, after the key frame that leads there."""
    first, *rest = seen.video
    assert first in own.video
    assert_same(rest, own.video[-len(rest) :], "video")
    assert len(rest) == pytest.approx(count, abs=8)
    assert_holds(seen.audio, own.audio[-22:-2], "audio")


@pytest.mark.parametrize("name", CODECS + WRAPPINGS + RECORDINGS)
def test_ffmpeg_decodes_the_files_own_frames(lab, box, name):
    title = clip(name)
    serve(lab, box, {"new": title.path, "sought": title.path})
    # The usual decoder carries its rounding errors on, so it depends on where it started.
    options = ["-c:a", "mp2float"] if title.audio == "mp2" else []
    own = decode(lab, title.path, options)
    start = asked = round(title.duration * 0.55, 1)
    if title.container == "mpegts":
        # In RTP, ffmpeg never finishes the last picture, and adds the first time stamp to a seek.
        del own.video[-2]
        start, asked = 2, 2.4 - 1.4

    def play(name, start=None):
        return view(lab, web_url(name), "tcp", start=start, options=options)

    assert_whole(play("new"), own)
    with costs_a_hit(lab, web_excess):
        hit = play("new")
    assert_whole(hit, own)
    assert box.results(2) == ["miss", "hit"]
    for path in "sought", "new":
        assert_rest(
            play(path, asked), own, len(hit.video) - len(own.video) * start / title.duration
        )


@pytest.mark.parametrize("name", [*CODECS, "fragments.mp4", "real", "real.mpeg"])
def test_gstreamer_decodes_the_files_own_frames(lab, box, name):
    title = clip(name)
    serve(lab, box, {"new": title.path, "sought": title.path})
    own = gstreamer(lab, str(title.path), "tcp")

    assert_whole(gstreamer(lab, web_url("new"), "tcp"), own)
    seen = gstreamer(lab, web_url("sought"), "tcp", start=title.duration * 0.55)

    last = own.video[-round(len(own.video) * 0.35) :]
    assert_same(seen.video[-len(last) :], last, "video")
    assert len(seen.video) < 0.8 * len(own.video)


def test_offsets_past_4_gib(lab, box):
    title = clip("short.mp4")
    nginx = serve(lab, box, {})
    move_past_4_gib(title.path, nginx.media / "clip")

    seen = view(lab, web_url(), "tcp")

    assert_whole(seen, decode(lab, title.path))
    assert seen.wan_bytes < 1.3 * title.size


@pytest.mark.parametrize("name", ["clock-wraps.vob", "clock-jumps-back.vob"])
def test_a_clock_that_wraps_or_jumps_keeps_the_pace(lab, box, name):
    title = clip(name)
    serve(lab, box, {"clip": title.path})

    video, _ = watch(lab, web_url(), "udp").tracks

    assert_one_stream(video)
    assert sum(packet.marker for packet in video.packets) == 9 * 25
    assert video.rtp[-1].time - video.rtp[0].time == pytest.approx(9, abs=1)


def test_a_track_that_cannot_be_carried_is_left_out_and_logged(lab, box):
    title = clip("ac3.mp4")
    serve(lab, box, {"clip": title.path})

    seen = view(lab, web_url(), "tcp")

    assert (seen.video, seen.audio) == (decode(lab, title.path).video, [])
    assert f"track 2 of {web_url()} is left out: we cannot carry its codec, `ac-3`" in box.log


def test_a_file_that_cannot_be_played_is_refused_with_the_reason(lab, box):
    first, last = (clip(name).path.read_bytes() for name in ("index-first.mp4", "short.mp4"))

    def lying(name, after, *words):
        at = first.index(name) + after
        return first[:at] + struct.pack(f">{len(words)}I", *words) + first[at + 4 * len(words) :]

    many = 2**32 - 1
    files = [
        (b"", "the file is empty"),
        (REAL.with_suffix(".avi").read_bytes(), "it is not MP4, MOV, MPEG-TS or MPEG-PS"),
        (first[:1000], "its `moov` box is damaged or cut short"),
        (first[:-1000], "it is cut short"),
        (last[:-100_000], "its `mdat` box is damaged or cut short"),
        (lying(b"stsz", 12, many), "its `stsz` box is damaged"),
        (lying(b"stsz", 8, 1, many), "the number of frames in it is too large"),
        (lying(b"stsz", 16, many), "a frame in it is too large"),
        (lying(b"stts", 8, many), "its `stts` box is damaged"),
        (lying(b"stts", 12, 1), "its sample tables contradict each other"),
        (lying(b"stsc", 8, 0), "its sample tables contradict each other"),
        (lying(b"stco", 12, many), "it is cut short"),
        (struct.pack(">I4s", 17 << 20, b"moov").ljust(17 << 20), "an index in it is too large"),
        (struct.pack(">I4s", 8, b"free") * 100_000, "it has too many boxes"),
    ]
    nginx = serve(lab, box, {})

    for number, (content, reason) in enumerate(files):
        (nginx.media / str(number)).write_bytes(content)
        with pytest.raises(Refused, match=rf"415 Unsupported Media Type \({reason}"):
            Probe(lab, web_url(str(number)), "tcp")
        assert f"cannot play {web_url(str(number))}" in box.log

    assert lab.wan_bytes() < 100_000 * len(files)
    status = lab.box.sh(f"grep VmHWM /proc/{daemon_pid(lab)}/status")
    assert int(status.split()[1]) < 32 << 10
