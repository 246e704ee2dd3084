"""ffmpeg's SAT>IP client, and a scripted tuner."""

from concurrent.futures import ThreadPoolExecutor

from lab.network import ORIGIN, RTSP_PORT
from lab.scripted import titles
from lab.scripted.behaviour import TUNER
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

CHANNEL = f"satip://{ORIGIN}:{RTSP_PORT}/?src=1&freq=11494&pol=h&msys=dvbs2&sr=22000&pids=all"


def test_viewers_of_one_channel_share_it(lab, box):
    title = titles.transport_stream(seconds=60)
    broadcast = b"".join(unit.payload for unit in title.tracks[0].units)
    ScriptedOrigin(lab, title, TUNER)
    box.start()

    def record(name, packets):
        path = box.directory / name
        source = "-rtsp_flags", "satip_raw", "-buffer_size", "4000000", "-i", CHANNEL
        copy = "-map", "0", "-c", "copy", "-frames", str(packets), "-f", "data", path
        recorder = lab.viewer.spawn("ffmpeg", "-nostdin", *source, *copy, urgent=True)
        assert recorder.wait(60) == 0, recorder.stderr
        return path.read_bytes()

    with ThreadPoolExecutor(3) as pool:
        viewers = [pool.submit(record, "first", 2000)]
        wait_until(lambda: box.metric("cache_bytes"), "the first viewer")
        viewers.append(pool.submit(record, "second", 1000))
        wait_until(lambda: box.metric("viewers", source="cache"), "the second viewer to share")
        viewers.append(pool.submit(record, "third", 600))

    for viewer in viewers:
        assert len(viewer.result()) > 500_000
        assert viewer.result() in broadcast
    third, second, first = box.plays(3)
    assert (first.result, third.result) == ("miss", "hit")
    assert second.saved > 0.5 * len(viewers[1].result())
