"""`make demo`: for each protocol, a direct play and then a miss, a partial hit and a hit.

Then several viewers watch a camera that asks for Digest.
"""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lab import LabError, clips, dsmcc
from lab.box import Box
from lab.clips import Clip
from lab.cost import capture, dsmcc_excess, rtsp_excess, web_excess
from lab.ffmpeg import Viewing, decode, view
from lab.network import ORIGIN, Lab
from lab.origins import connections_taken, start_camera, start_gstreamer, url, url_as
from lab.wait import wait_until
from lab.web import Nginx, mount, web_url

ROW = "{:<13}{:>19}{:>11}{:>11}   {}"
CAMERA_ROW = "{:<18}{:>19}{:>11}{:>14}   {}"
CAMERA_VIEWERS = 3
CAMERA_PICTURES = 360
ACCOUNT = "ada:sesame"


def demonstrate(clip: Clip) -> bool:
    """Print the tables, and return whether every play was what it should be."""
    print("In network namespaces and in real time.")
    print("Each partial hit follows a viewer who left half way.")
    print("A title's first hit starts from the origin, to see that it sends what is cached.")
    return all([_rtsp(clip), _dsmcc(clips.clip("mpeg2.vob")), _web(clip), _camera()])


def _rtsp(clip: Clip) -> bool:
    with Lab() as lab:
        # The same clip under two names: one stays unwatched until its miss, and the other is
        # abandoned half way.
        start_gstreamer(lab, {"new": clip, "abandoned": clip})
        box = Box(lab)

        def play(name: str, seconds: float | None = None) -> Viewing:
            return view(lab, url(name), "udp", seconds=seconds, timeout=clip.duration + 60)

        _print_heading("RTSP: ffmpeg <- millpond <- GStreamer", clip, "Decoded frames")
        direct = play("new")
        _print_row(
            "no box", direct, direct, f"{len(direct.video)} video, {len(direct.audio)} audio"
        )

        def row(label: str, name: str) -> bool:
            seen = play(name)
            same = (seen.video, seen.audio) == (direct.video, direct.audio)
            _print_row(label, seen, direct, "identical" if same else "DIFFERENT")
            return same

        box.start()
        identical = [row("miss", "new")]
        play("abandoned", seconds=clip.duration / 2)
        identical.append(row("partial hit", "abandoned"))
        identical.append(row("first hit", "new"))
        with capture(lab) as hit:
            identical.append(row("later hit", "new"))
        return _as_labelled(box, rtsp_excess(hit), hits=2) and all(identical)


def _dsmcc(clip: Clip) -> bool:
    with Lab() as lab:
        new, abandoned = 1, 2
        server = dsmcc.Server(lab, {new: clip, abandoned: clip})
        box = Box(lab)
        box.configure(extra=server.box_config)

        _print_heading("DSM-CC: example client <- millpond <- example server", clip, "Bytes seen")
        direct = dsmcc.watch(server, title=new)
        _print_row("no box", direct, direct, f"{len(direct.media):,}")

        def row(label: str, title: int) -> bool:
            seen = dsmcc.watch(server, title=title)
            same = seen.media == clip.path.read_bytes()
            _print_row(label, seen, direct, "identical" if same else "DIFFERENT")
            return same

        box.start()
        identical = [row("miss", new)]
        dsmcc.watch(server, f"play wait {clip.duration / 2}", abandoned)
        box.plays(2)  # The box has noticed, so what the server sends from now on is the next row's.
        identical.append(row("partial hit", abandoned))
        identical.append(row("first hit", new))
        with capture(lab) as hit:
            identical.append(row("later hit", new))
        return _as_labelled(box, dsmcc_excess(hit), hits=2) and all(identical)


def _web(clip: Clip) -> bool:
    with Lab() as lab:
        Nginx(lab, {"new": clip.path, "abandoned": clip.path})
        box = Box(lab)
        box.configure(extra=mount())

        _print_heading("Web: ffmpeg <- millpond's own server <- nginx", clip, "Decoded pictures")
        direct = decode(lab, f"http://{ORIGIN}/media/new")
        _print_row("download", direct, direct, f"{len(direct.video)}")

        def row(label: str, name: str) -> bool:
            seen = view(lab, web_url(name), "tcp", timeout=clip.duration + 60)
            # An edit list may hide frames at either end, which RTP cannot.
            same = "".join(direct.video) in "".join(seen.video)
            _print_row(label, seen, direct, "identical" if same else "DIFFERENT")
            return same

        box.start()
        identical = [row("miss", "new")]
        view(
            lab, web_url("abandoned"), "tcp", seconds=clip.duration / 2, timeout=clip.duration + 60
        )
        identical.append(row("partial hit", "abandoned"))
        with capture(lab) as hit:
            identical.append(row("hit", "new"))
        return _as_labelled(box, web_excess(hit)) and all(identical)


def _camera() -> bool:
    print(f"\nCamera: {CAMERA_VIEWERS} ffmpeg <- millpond <- GStreamer, live and with Digest\n")
    heading = "Through", "Bytes from camera", "Of direct", "Connections", "Decoded pictures"
    print(CAMERA_ROW.format(*heading))
    costs, as_expected = [], True
    for way in "no box", "credentials_file", "single_session":
        wan_bytes, connections, same = _watch_camera(way)
        costs.append(wan_bytes)
        share, pictures = f"{wan_bytes / costs[0]:.1%}", "identical" if same else "DIFFERENT"
        print(CAMERA_ROW.format(way, f"{wan_bytes:,}", share, connections, pictures), flush=True)
        as_expected &= same and connections == (1 if way == "single_session" else CAMERA_VIEWERS)
    return as_expected and max(costs[1:]) < costs[0]


def _watch_camera(way: str) -> tuple[int, int, bool]:
    """The camera's bytes and connections, and whether all viewers saw the same pictures."""
    with Lab() as lab, ThreadPoolExecutor(CAMERA_VIEWERS) as pool:
        camera = start_camera(lab, "--digest", ACCOUNT)
        if way != "no box":
            box = Box(lab)
            box.give_credentials(ACCOUNT, single_session=way == "single_session")
            box.start()
        viewers = []
        for _ in range(CAMERA_VIEWERS):
            viewers.append(pool.submit(view, lab, url_as(ACCOUNT), "udp", pictures=CAMERA_PICTURES))
            wait_until(lambda: lab.wan_bytes() > 50_000, "the camera to play", 30)
        seen = [viewer.result().video for viewer in viewers]
        # They have come at different times, and all were there for the first viewer's last 5 s.
        same = all("".join(seen[0][-180:-30]) in "".join(video) for video in seen)
        return lab.wan_bytes(), connections_taken(camera), same


def _as_labelled(box: Box, excess: list[str], hits: int = 1) -> bool:
    """`excess` is what the hit cost the origin beyond what a hit should."""
    as_labelled = box.results(3 + hits) == ["miss", "miss", "partial"] + ["hit"] * hits
    if not as_labelled:
        print(f"\nmillpond counted these plays differently:\n{box.log}", file=sys.stderr)
    for each in excess:
        print(f"\nThe hit cost too much: {each}", file=sys.stderr)
    return as_labelled and not excess


def _print_heading(chain: str, clip: Clip, compared: str) -> None:
    print(f"\n{chain}\n{clip.path.name}: {clip.duration:.1f} s, {clip.size / 1e6:.1f} MB\n")
    print(ROW.format("Play", "Bytes from origin", "Of direct", "Start-up", compared))


def _print_row(
    label: str, seen: Viewing | dsmcc.Viewing, direct: Viewing | dsmcc.Viewing, frames: str
) -> None:
    share = f"{seen.wan_bytes / direct.wan_bytes:.1%}"
    print(
        ROW.format(label, f"{seen.wan_bytes:,}", share, f"{seen.startup:.2f} s", frames), flush=True
    )


def _chosen_clip(arguments: list[str]) -> Clip:
    if not arguments:
        return clips.clip("bframes.mp4")
    clip = clips.inspect(Path(arguments[0]))
    if "mp4" not in clip.container or clip.video not in ("h264", "hevc"):
        raise LabError(
            f"{clip.path}: the demo's origin serves H.264 or H.265 in MP4. Convert it with\n"
            f"  ffmpeg -i '{clip.path}' -c:v libx264 -c:a aac clip.mp4"
        )
    return clip


def main(arguments: list[str]) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return 0 if demonstrate(_chosen_clip(arguments)) else 1
    except LabError as error:
        print(f"demo: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
