"""Test clips, made by ffmpeg on first use. `python3 -m lab.clips [NAME]...` makes them now."""

import fcntl
import hashlib
import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from lab import REPOSITORY, LabError

DIRECTORY = REPOSITORY / "target/lab"
REAL = Path("/usr/share/forensics-samples/original-files/movie2/movie-hello.mp4")
RECORDINGS = {
    "real": REAL,
    "real.mpeg": REAL.with_suffix(".mpeg"),
    "phone.mp4": REAL.parent.with_name("movie1") / "VID_20191220_170832.mp4",
}

# Small pictures are cheap to decode; the noise makes each one different and fills the bit rate.
PICTURE = "testsrc2=size=320x180:rate=25,noise=alls=30:allf=t"
SWEEP = "aevalsrc=0.5*sin(2*PI*(220+40*t)*t):sample_rate=48000"
SILENCE = "anullsrc=sample_rate=48000:channel_layout=mono"


def _x264(kbits: int, key_interval: int = 50) -> str:
    return (
        f"-c:v libx264 -preset veryfast -b:v {kbits}k -maxrate {kbits}k -bufsize {kbits // 2}k "
        f"-x264-params keyint={key_interval}:scenecut=0:bframes=2:b-adapt=0"
    )


X265 = (
    "-c:v libx265 -preset ultrafast -b:v 1000k "
    "-x265-params keyint=50:scenecut=0:open-gop=0:log-level=error"
)
# Without noise substitution a frame decodes the same wherever the decoder started.
AAC = "-c:a aac -b:a 96k -aac_pns 0"
CLOCK_WRAPS_AT = 2**33 / 90_000


def _mpeg(version: int, kbits: int = 1000, start: float = 0) -> str:
    return (
        f"-c:v mpeg{version}video -b:v {kbits}k -maxrate {kbits}k -bufsize {kbits // 2}k "
        f"-g 12 -bf 2 -c:a mp2 -b:a 96k -output_ts_offset {start:.0f}"
    )


RECIPES = {
    "bframes.mp4": (14, SWEEP, f"{_x264(2000)} {AAC}"),
    "h265.mp4": (14, SWEEP, f"{X265} {AAC}"),
    "silent.mp4": (14, SILENCE, f"{_x264(2000)} {AAC}"),
    "bframes.ts": (14, SWEEP, f"{_x264(2000)} {AAC}"),
    "over-10-mib.mp4": (24, SWEEP, f"{_x264(3800, key_interval=25)} {AAC}"),
    # ffmpeg writes MPEG-1 packs to a .mpg, and MPEG-2 packs to a .vob.
    "mpeg1.mpg": (9, SWEEP, _mpeg(1)),
    "mpeg2.vob": (9, SWEEP, _mpeg(2)),
    "mpeg2.ts": (9, SWEEP, _mpeg(2)),
    "clock-wraps.vob": (9, SWEEP, _mpeg(2, start=CLOCK_WRAPS_AT - 3)),
    "early.vob": (5, SWEEP, _mpeg(2, kbits=900)),
    "another.vob": (4, SWEEP, _mpeg(2, kbits=1100)),
    "late.vob": (4, SWEEP, _mpeg(2, kbits=1100, start=600)),
    "camera.mp4": (14, SILENCE, f"{_x264(800, key_interval=25)}:bframes=0 -an"),
    "short.mp4": (5, SWEEP, f"{_x264(800, key_interval=25)} {AAC}"),
    "h265-opus.mp4": (5, SWEEP, f"{X265} -c:a libopus -ac 2 -movflags faststart"),
    "mp3.mp4": (5, SWEEP, f"{_x264(800, key_interval=25)} -c:a libmp3lame"),
    "layers-h264.mp4": (6, SWEEP, f"{_x264(2000)}:b-pyramid=none:pbratio=1 {AAC}"),
    "layers-h265.mp4": (6, SWEEP, f"{X265}:temporal-layers=1:pbratio=1 {AAC}"),
    "thin.mp4": (5, SWEEP, f"{_x264(40)} -c:a aac -b:a 24k"),
    "ac3.mp4": (2, SWEEP, f"{_x264(800)} -c:a ac3"),
    "short-mpeg1.mpg": (5, SWEEP, _mpeg(1)),
}
# For benchmarks. With no B-frames, a timestamp says when its packet is due.
STEADY = "-c:v libx264 -preset ultrafast -g 50 -b:v {0}k -maxrate {0}k -bufsize {1}k " + AAC
NOISIER = "-vf scale=640:360,noise=alls=40:allf=t"
LARGE = {
    "8-mbit.mp4": (24, SWEEP, f"{NOISIER} {STEADY.format(7900, 4000)}"),
    "8-mbit.ts": (24, SWEEP, f"{NOISIER} {STEADY.format(7600, 4000)}"),
    "40-s.mp4": (40, SWEEP, f"{_x264(800, key_interval=25)} {AAC}"),
    "4-mbit.mp4": (24, SWEEP, f"{NOISIER} {STEADY.format(3900, 2000)}"),
    "1-mbit-mute.mp4": (24, SWEEP, f"{STEADY.format(1000, 500)} -an"),
    "1-mbit.mp4": (24, SWEEP, STEADY.format(900, 500)),
}
FRAGMENTS = "-movflags frag_keyframe+empty_moov"
# The same frames in another wrapping: the clip, and the options before and after it.
REWRAPPED = {
    "index-first.mp4": ("short.mp4", "", "-movflags faststart+negative_cts_offsets"),
    "short.mov": ("short.mp4", "", ""),
    "short.ts": ("short.mp4", "", ""),
    "trimmed.mp4": ("short.mp4", "-ss 0.5", ""),
    "fragments.mp4": ("short.mp4", "", FRAGMENTS),
    "fragments-sidx.mp4": ("short.mp4", "", f"{FRAGMENTS}+dash+global_sidx+skip_trailer"),
    "fragments-no-index.mp4": ("short.mp4", "", "-movflags frag_keyframe+skip_trailer"),
}
JOINED = {
    "clock-jumps-on.vob": ("early.vob", "late.vob"),
    "clock-jumps-back.vob": ("late.vob", "early.vob"),
    "clock-restarts.vob": ("early.vob", "another.vob"),
}


@dataclass(frozen=True)
class Clip:
    path: Path
    container: str
    duration: float
    video: str
    audio: str | None

    @property
    def size(self) -> int:
        return self.path.stat().st_size


@cache
def clip(name: str) -> Clip:
    """One of `RECIPES`, `REWRAPPED` or `JOINED`, or one of the `RECORDINGS` of others."""
    if name in JOINED:
        return _join(name, [clip(part) for part in JOINED[name]])
    if name in REWRAPPED:
        source, before, after = REWRAPPED[name]
        return rewrap(name, clip(source), before, after)
    return inspect(RECORDINGS.get(name) or _make(name))


def inspect(path: Path) -> Clip:
    if not path.is_file():
        raise LabError(f"{path}: no such file")
    path = path.resolve()
    command = ["ffprobe", "-v", "error", "-of", "json", "-show_format", "-show_streams", str(path)]
    found = json.loads(subprocess.run(command, capture_output=True, check=False).stdout or "{}")
    codecs = {s["codec_type"]: s.get("codec_name") for s in reversed(found.get("streams", []))}
    if "video" not in codecs or "duration" not in found["format"]:
        raise LabError(f"{path}: not a video file")
    container, duration = found["format"]["format_name"], float(found["format"]["duration"])
    return Clip(path, container, duration, codecs["video"], codecs.get("audio"))


def rewrap(name: str, source: Clip, before: str, after: str) -> Clip:
    command = ["ffmpeg", "-nostdin", "-v", "error", "-y", *before.split(), "-i", str(source.path)]
    command += ["-c", "copy", *after.split()]
    recipe = f"{before} {source.path.name} {after}"
    return inspect(once(name, recipe, lambda path: subprocess.run([*command, path], check=True)))


def _make(name: str) -> Path:
    seconds, sound, codecs = (RECIPES | LARGE)[name]
    recipe = f"-f lavfi -i {PICTURE} -f lavfi -i {sound} -t {seconds} {codecs}"
    command = ["ffmpeg", "-nostdin", "-v", "error", "-y", *recipe.split()]
    return once(name, recipe, lambda path: subprocess.run([*command, path], check=True))


def _join(name: str, parts: list[Clip]) -> Clip:
    media = b"".join(part.path.read_bytes() for part in parts)
    recipe = " ".join(part.path.name for part in parts)
    path = once(name, recipe, lambda path: path.write_bytes(media))
    return replace(parts[0], path=path, duration=sum(part.duration for part in parts))


def once(name: str, recipe: str, write: Callable[[Path], object]) -> Path:
    path = DIRECTORY / f"{hashlib.sha256(recipe.encode()).hexdigest()[:8]}-{name}"
    DIRECTORY.mkdir(parents=True, exist_ok=True)
    with (DIRECTORY / f".{name}.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            unfinished = DIRECTORY / f".{name}"
            write(unfinished)
            unfinished.chmod(0o644)  # VLC reads it as `nobody`.
            unfinished.rename(path)
    return path


if __name__ == "__main__":
    for each in sys.argv[1:] or [*RECIPES, *REWRAPPED, *JOINED]:
        clip(each)
