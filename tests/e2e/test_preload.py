"""`millpond preload`."""

import os
import pty
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from checks import assert_one_stream, assert_plays, assert_same, assert_same_frames, costs_a_hit
from lab.admin import call, reload, report
from lab.box import BINARY
from lab.clips import clip
from lab.ffmpeg import decode, view
from lab.network import ORIGIN, ORIGIN6
from lab.origins import connections_taken, start_gstreamer, start_vlc, url
from lab.probe import Probe, watch
from lab.scripted import titles
from lab.scripted.behaviour import LIVE, SERVERS, Behaviour
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until
from lab.web import Nginx, mount, web_url


def preload(lab, box, *words):
    command = BINARY, "preload", *words, "--config", box.config
    return lab.box.run(*command, check=False, timeout=90)


def test_a_list_is_fetched_with_a_progress_bar_and_its_first_viewers_get_hits(lab, box, origin):
    box.start()
    playlist = box.directory / "list.m3u"
    playlist.write_text(f"#EXTM3U\r\n{url('a')}\r\n\r\n{url('b', ORIGIN6)}\r\n", "utf-16")
    screen, terminal = pty.openpty()
    command = BINARY, "preload", "--list", playlist, "--config", box.config
    process = lab.box.spawn(
        "bash", "-c", f'exec "$@" 2>&{terminal}', "-", *command, pass_fds=[terminal]
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as output:  # noqa: PTH123
        while chunk := output.read(4096):
            shown += chunk

    assert process.wait(30) == 0
    assert process.stdout.count("cached  rtsp://") == 2
    percents = [int(number) for number in re.findall(rb"\[[#.]{30}\] +(\d+)%", shown)]
    assert percents == sorted(percents)
    assert len(set(percents)) > 3
    for address, transport in (url("a"), "udp"), (url("b", ORIGIN6), "tcp"):
        assert_plays(watch(lab, address, transport), origin.title)
    assert box.results(2) == ["hit", "hit"]
    [again] = report(box, "preload", url("a"))
    assert again["state"] == "done"
    assert again["origin_bytes"] < origin.title.size / 10


def test_the_first_seconds_give_a_partial_hit_and_the_rest_is_fetched_from_there(lab, box):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=20, weight=0.3))
    box.start()
    assert preload(lab, box, url("a"), url("b"), "--seconds", "15").returncode == 0
    for title in report(box, "ls"):
        [span] = title["spans"]
        assert (title["state"], span["from_seconds"]) == ("partial", 0)
        assert 15 <= span["to_seconds"] < 19

    call(lab.box, "/api/preloads", {"url": url("a")})
    assert_plays(watch(lab, url("b"), "tcp"), origin.title)
    assert box.results(1) == ["partial"]
    wait_until(lambda: call(lab.box, "/api/preloads")[1][-1]["state"] == "done", "the rest")
    assert call(lab.box, "/api/preloads")[1][-1]["origin_bytes"] < 0.85 * origin.title.size
    assert [title["state"] for title in report(box, "ls")] == ["complete"] * 2


def test_a_pinned_title_outlasts_a_crash_and_newer_titles(lab, box):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=4, weight=2))
    box.configure(ram="1MiB", disk="2MiB")
    box.start()
    assert preload(lab, box, url("pinned"), "--pin").returncode == 0
    refused = preload(lab, box, url("second"), "--pin")
    assert "pinned titles may take 1.5MiB" in refused.stdout
    box.kill()
    box.start()
    for name in "bc":
        watch(lab, url(name), "tcp")

    assert box.metric("evictions_total", tier="disk") > 0
    pinned = [title["name"] for title in report(box, "ls") if title["pinned_seconds"]]
    assert pinned == [url("pinned")]
    assert box.metric("pinned_bytes") >= origin.title.size
    assert_plays(watch(lab, url("pinned"), "udp"), origin.title)
    assert box.results(3)[-1] == "hit"


@pytest.mark.parametrize("server", ["gstreamer-ts", "live555-matroska"])
def test_a_title_with_no_duration_or_no_goodbye_is_seen_to_its_end(lab, box, server):
    origin = ScriptedOrigin(lab, SERVERS[server].make_title(seconds=4), SERVERS[server].behaviour)
    box.start()
    assert preload(lab, box, url()).returncode == 0
    assert [title["state"] for title in report(box, "ls")] == ["complete"]
    assert_plays(watch(lab, url(), "tcp"), origin.title)
    assert box.results(1) == ["hit"]


def test_vlc_which_has_only_udp_is_preloaded_for_ffmpeg(lab, box):
    title = clip("bframes.mp4")
    start_vlc(lab, {"clip": title})
    direct = view(lab, url(), "udp")
    box.configure(ignore_no_cache=True)
    box.start()
    assert preload(lab, box, url()).returncode == 0
    assert_same_frames(view(lab, url(), "udp"), direct, "udp", from_vlc=True)
    with costs_a_hit(lab):
        hit = view(lab, url(), "udp")
    assert_same_frames(hit, direct, "udp", from_vlc=True)


@pytest.mark.parametrize("scheme", ["basic", "digest"])
def test_a_password_is_used_and_never_shown(lab, box, scheme):
    if scheme == "digest":
        start_gstreamer(lab, {"clip": clip("bframes.mp4")}, "--digest", "me:s3cr@t")
    else:
        ScriptedOrigin(lab, titles.h264_and_aac(seconds=2), Behaviour(credentials="me:s3cr@t"))
    box.start()
    wrong, right = (
        preload(lab, box, url().replace("//", f"//me:{password}@"), "--seconds=2")
        for password in ("s3cr", "s3cr%40t")
    )
    assert (wrong.returncode, right.returncode) == (1, 0)
    assert "wants a user and password" in wrong.stdout
    shown = wrong.stdout, right.stdout, box.log, box.get("/api/preloads")[1]
    assert "s3cr" not in "".join(shown) + box.command("ls").stdout


def test_each_title_that_cannot_be_preloaded_says_why(lab, box):
    ScriptedOrigin(lab, titles.h264_and_aac(seconds=2), Behaviour(no_cache=True))
    box.start()
    done = preload(lab, box, url(), url(port=554), url(port=8080))

    assert (done.returncode, done.stderr) == (1, "millpond: 3 of 3 titles failed\n")
    assert f'ignore_no_cache = true under [[origin]] with address = "{ORIGIN}"' in done.stdout
    assert f"cannot connect to {ORIGIN}:554" in done.stdout
    assert "port 8080 is not in intercept.rtsp_ports" in done.stdout


@pytest.mark.parametrize(
    ("behaviour", "ram", "why"), [(LIVE, "64MiB", "it is live"), (None, "256KiB", "cache is full")]
)
def test_a_preload_that_could_never_finish_stops(lab, box, behaviour, ram, why):
    ScriptedOrigin(lab, titles.h264_and_aac(seconds=60, weight=0.3), behaviour)
    box.configure(ram=ram, disk="0")
    box.start()
    assert why in preload(lab, box, url()).stdout


def test_an_interrupt_cancels_it_and_a_viewer_close_behind_plays_on(lab, box):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=10, weight=0.5))
    box.start()
    process = lab.box.spawn(BINARY, "preload", url(), "--pin", "--config", box.config)
    wait_until(lambda: box.metric("pinned_bytes"), "the preload to start")
    with Probe(lab, url(), "tcp") as viewer:
        recording = viewer.play()
        viewer.receive(1)
        assert process.stop(signal.SIGINT) == 1
        viewer.receive_to_end()

    assert_plays(recording, origin.title)
    [cancelled] = call(lab.box, "/api/preloads")[1]
    assert cancelled["error"] == "it was cancelled"
    assert box.metric("pinned_bytes") == 0


def test_a_player_that_adds_the_default_port_gets_the_same_title(lab, box):
    ScriptedOrigin(lab, titles.h264_and_aac(seconds=2), port=554)
    box.start()
    assert preload(lab, box, f"rtsp://{ORIGIN}/clip").returncode == 0
    watch(lab, url(port=554), "tcp")
    assert box.results(1) == ["hit"]


def test_a_web_title_many_times_the_ram_arrives_whole_and_plays_at_its_own_pace(lab, box):
    title = clip("bframes.mp4")
    Nginx(lab, {"clip": title.path})
    box.configure(ram="1MiB", extra=f'{mount()}\n[preload]\nweb_rate = "1GiB"')
    box.start()
    [done] = report(box, "preload", web_url())
    assert done["state"] == "done"
    assert title.size > 3 * 2**20
    assert box.metric("web_bytes_total") < 1.05 * title.size
    assert (box.metric("fills_total"), box.metric("evictions_total", tier="disk")) == (1, 0)

    with ThreadPoolExecutor() as pool:
        probed = pool.submit(watch, lab, web_url(), "tcp")
        seen, own = view(lab, web_url(), "tcp"), decode(lab, title.path)
    assert_same(seen.video, own.video, "video")
    # The file's first frame of sound only primes the decoder, and its last is trimmed.
    assert_same(seen.audio[3:][: len(own.audio) - 4], own.audio[2:-2], "audio")
    for track in probed.result().tracks:
        assert_one_stream(track)
        # Only the fast start is sent ahead of time.
        assert track.rtp[-1].time - track.rtp[0].time > title.duration - 3
    assert box.results(2) == ["hit", "hit"]


def test_a_viewer_is_not_held_to_a_web_preloads_cap_and_a_reload_lifts_it(lab, box):
    title = clip("bframes.mp4")
    Nginx(lab, {"clip": title.path})
    box.configure(extra=f'{mount()}\n[preload]\nweb_rate = "64KiB"')
    box.start()
    began = time.monotonic()
    call(lab.box, "/api/preloads", {"url": web_url()})
    wait_until(lambda: box.metric("preloaded_bytes_total") > 2**17, "the preload to get going")
    # A frame is let through at the start of its turn.
    assert box.metric("preloaded_bytes_total") < 2**16 * (time.monotonic() - began + 1)

    seen = view(lab, web_url(), "tcp", pictures=100)
    assert_same(seen.video, decode(lab, title.path).video[:100], "video")
    assert call(lab.box, "/api/preloads")[1][0]["state"] == "running"
    box.configure(extra=mount())
    reload(box)
    wait_until(lambda: call(lab.box, "/api/preloads")[1][0]["state"] == "done", "the rest")
    assert [title["state"] for title in report(box, "ls")] == ["complete"]


def test_ranges_from_gstreamer_join_into_one_title_that_seeks_exactly(lab, box):
    title = clip("40-s.mp4")
    server = start_gstreamer(lab, {"clip": title})
    box.configure(ram="2MiB", extra="[preload]\nranges = 3")
    box.start()
    before = connections_taken(server)
    [done] = report(box, "preload", url())
    # There are a main session, a trial and a second range, which starts at about 24 s.
    assert (done["state"], connections_taken(server) - before) == ("done", 3)
    assert box.metric("fills_total") == 3
    assert title.size < done["origin_bytes"] < 1.4 * title.size
    assert [title["state"] for title in report(box, "ls")] == ["complete"]

    # The second play of a title is compared with the origin.
    watch(lab, url(), "tcp", seconds=2)
    with costs_a_hit(lab):
        sought = watch(lab, url(), "tcp", start=35.5)
    assert sought.reply.header("Range").startswith("npt=35")
    seen, own = view(lab, url(), "tcp", start=21, seconds=7), decode(lab, title.path)
    # ffmpeg drops what precedes the position, and so may or may not show the key frame.
    first = own.video.index(seen.video[1])
    assert (first, len(seen.video)) == pytest.approx((21 * 25, 7 * 25), abs=4)
    assert_same(seen.video[1:], own.video[first:][: len(seen.video) - 1], "video")
    first = own.audio.index(seen.audio[2])
    assert first == pytest.approx(21 * 48_000 / 1024, abs=8)
    # It trims the first and last frames of sound too.
    assert_same(seen.audio[2:-1], own.audio[first:][: len(seen.audio) - 3], "audio")
    assert box.results(3)[1:] == ["hit", "hit"]


def test_a_stream_that_gstreamer_shares_between_sessions_is_never_moved(lab, box):
    server = start_gstreamer(lab, {"clip": clip("40-s.mp4")}, "--shared")
    box.configure(extra="[preload]\nranges = 3")
    box.start(under=["env", "MILLPOND_LOG=debug"])
    before = connections_taken(server)
    call(lab.box, "/api/preloads", {"url": url()})
    wait_until(lambda: "with one session for now" in box.log, "the trial to be given up", 30)
    wait_until(lambda: call(lab.box, "/api/preloads")[1][0]["cached_seconds"] > 8, "more of it")
    assert (connections_taken(server) - before, box.metric("fills_total")) == (2, 1)
