"""`millpond simulate`, the daemon's trace, and thinned titles."""

import os
import pty
import random
import subprocess
from xml.etree import ElementTree

import pytest

from checks import assert_same, costs_a_hit
from lab.bench.policies import simulate
from lab.box import BINARY
from lab.clips import clip
from lab.cost import web_excess
from lab.ffmpeg import decode, view
from lab.origins import url
from lab.probe import Probe, watch
from lab.web import Nginx, mount, web_url

HEADINGS = "time,title,bitrate,duration,start,watched\n"


def test_lru_and_belady_give_what_libcachesim_gave(tmp_path):
    """`make study` asks it again."""
    plays = random.Random(1).choices(range(200), [1 / rank for rank in range(1, 201)], k=4000)
    rows = (f"{200 * at},{title},8000,128,0,128\n" for at, title in enumerate(plays))
    (trace := tmp_path / "trace.csv").write_text(HEADINGS + "".join(rows))

    outcomes = simulate(trace, "--size=2560kB", "--policy=lru,s3-fifo,belady")

    ratios = [outcome["byte_hit_ratio"] for outcome in outcomes]
    assert ratios == pytest.approx([0.4627, 0.5570, 0.6775], abs=0.002)


def test_a_synthetic_run_is_labelled_plotted_and_led_by_the_default(tmp_path):
    options = "--synthetic", "--seed=7", "--plays=3000", "--titles=200", "--size=2%,10%"
    screen, terminal = pty.openpty()
    command = [BINARY, "simulate", *options, "--svg", tmp_path / "plot.svg"]
    table = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, text=True, check=True)
    os.write(terminal, b".")
    shown = os.read(screen, 1 << 16)
    outcomes = simulate(*options)

    assert table.stdout.startswith("Workload: synthetic, 3000 plays of 200 titles")
    assert len(table.stdout.splitlines()) == 3 + len(outcomes) == 23
    assert b"%  " in shown
    plot = ElementTree.parse(tmp_path / "plot.svg")
    assert "synthetic" in plot.find("{*}text").text
    assert len(plot.findall(".//{*}polyline")) == 10
    assert all(outcome["synthetic"] for outcome in outcomes)
    for size in outcomes[::2], outcomes[1::2]:
        best = sorted(size, key=lambda outcome: outcome["origin_bytes"])
        assert [outcome["policy"] for outcome in best[:2]] == ["belady", "default"]


def test_the_daemons_trace_has_a_row_for_each_stretch_and_can_be_replayed(lab, box, origin):
    trace = box.directory / "plays.csv"
    box.configure(cache=f'trace = "{trace}"')
    box.start()
    watch(lab, url("clip?token=s3cret"), "udp")
    with Probe(lab, url("clip?token=s3cret"), "udp") as viewer:
        viewer.play()
        viewer.receive(2)
        viewer.pause()
        viewer.play(4)
        viewer.receive_to_end()
    box.terminate()

    headings, *rows = (line.split(",") for line in trace.read_text().splitlines())
    assert ",".join(headings) + "\n" == HEADINGS
    assert len({row[1] for row in rows}) == 1
    assert "s3cret" not in trace.read_text()
    assert float(rows[0][2]) == pytest.approx(origin.title.size * 8 / 6, rel=0.1)
    stretches = [float(cell) for row in rows for cell in row[3:]]
    assert stretches == pytest.approx([6, 0, 6, 6, 0, 2, 6, 4, 2], abs=0.5)
    [none, enough] = simulate(trace, "--policy=default", "--size=0,1GiB")
    assert (none["byte_hit_ratio"], enough["byte_hit_ratio"]) == pytest.approx((0, 0.4), abs=0.05)


@pytest.mark.parametrize("name", ["layers-h264.mp4", "layers-h265.mp4"])
def test_a_thinned_title_decodes_at_a_lower_frame_rate_only_by_choice(lab, box, name):
    title = clip(name)
    Nginx(lab, {"clip": title.path})
    own = decode(lab, title.path).video

    def configure(disk, settings=""):
        cache = f'policy = "lru"\nlayers = "oilo"\n{settings}'
        box.configure(disk=f"{disk:.0f}B", cache=cache, extra=mount())

    configure(2 * title.size)
    box.start()
    view(lab, web_url(), "tcp")
    box.terminate()
    stored = sum(path.stat().st_blocks * 512 for path in box.media_files())
    configure(0.88 * stored, "serve_thinned = true")
    box.start()

    # After a restart the box reads the file's first 16 KiB again, then 4 KiB to find the index at
    # its end, and then the index.
    index = (20 << 10) + title.size - (title.path.read_bytes().rindex(b"moov") - 4)
    with costs_a_hit(lab, lambda traffic: web_excess(traffic, index)):
        thinned = view(lab, web_url(), "tcp", options=["-xerror", "-err_detect", "explode"])

    assert 0.3 * len(own) < len(thinned.video) < 0.9 * len(own)
    assert_same(thinned.video, [frame for frame in own if frame in thinned.video], "video")
    assert (thinned.video[0], thinned.video[-1]) == (own[0], own[-1])
    assert box.results(2) == ["miss", "hit"]
    assert 0.5 <= box.metric("quality_hit_ratio") < 1

    box.terminate()
    configure(0.88 * stored)
    box.start()
    assert_same(view(lab, web_url(), "tcp").video, own, "video")
