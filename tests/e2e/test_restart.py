"""A restart in place: every viewer plays on, and a program that will not do costs nobody."""

import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from checks import (
    STALL,
    assert_excerpt,
    assert_one_stream,
    assert_plays,
    assert_same,
    assert_same_frames,
    costs_a_hit,
    wire_size,
)
from lab import REPOSITORY, dsmcc
from lab.admin import call, report, restart, restarting
from lab.box import BINARY
from lab.clips import clip
from lab.ffmpeg import view
from lab.network import ORIGIN6, RTSP_PORT
from lab.origins import start_gstreamer, url
from lab.players import rtspsrc
from lab.probe import Probe, confirm, watch
from lab.scripted import titles
from lab.scripted.behaviour import LIVE, Behaviour
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until
from lab.web import Nginx, mount, web_url

TITLE = titles.h264_and_aac(seconds=10, weight=0.5)


@pytest.fixture
def program(box):
    """The path at which the daemon is installed."""
    path = box.directory / "millpond"
    path.symlink_to(BINARY)
    return path


def install(path, script):
    path.unlink()
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def cache(lab, name="clip"):
    watch(lab, url(name), "udp")
    confirm(lab, url(name))


def test_a_hit_a_partial_hit_a_miss_and_a_paused_viewer_play_on(lab, box, transport):
    ScriptedOrigin(lab, TITLE)
    box.start()
    with ThreadPoolExecutor() as pool:
        pool.submit(cache, lab)
        watch(lab, url("half"), "udp", seconds=5)
        confirm(lab, url("half"))
    box.plays(4)

    with Probe(lab, url(), transport) as paused:
        before_pause = paused.play()
        paused.receive(2)
        paused.pause()
        paused.receive(0.3)
        with restarting(box) as restarts, ThreadPoolExecutor() as pool:
            addresses = url(), url("half"), url("new", ORIGIN6)
            plays = list(pool.map(lambda address: watch(lab, address, transport), addresses))
        after_pause = paused.play(None)
        paused.receive_to_end()

    assert len(restarts) >= 2
    for play in plays:
        assert_plays(play, TITLE)
    for first, rest, source in zip(
        before_pause.tracks, after_pause.tracks, TITLE.tracks, strict=True
    ):
        assert_same(first.payloads + rest.payloads, [u.payload for u in source.units], "payloads")
    assert sorted(box.results(8)[4:]) == ["hit", "hit", "miss", "partial"]
    # What was stored between the restarts is whole.
    confirm(lab, url("new", ORIGIN6))
    with costs_a_hit(lab):
        assert_plays(watch(lab, url("half"), transport), TITLE)
    assert_plays(watch(lab, url("new", ORIGIN6), transport), TITLE)
    assert box.results(11)[-1] == "hit"


def test_a_bypassed_viewer_plays_on(lab, box, transport):
    ScriptedOrigin(lab, TITLE, Behaviour(no_cache=True))
    box.start()

    with restarting(box) as restarts:
        assert_plays(watch(lab, url(), transport), TITLE)

    assert len(restarts) >= 2
    assert box.metric("bypassed_total", reason="no_cache") == 1


def test_live_viewers_go_on_sharing(lab, box):
    title = titles.h264_and_aac(seconds=30, weight=0.5)
    box.start()
    ScriptedOrigin(lab, title, LIVE)

    def watch_from(start, transport):
        time.sleep(start)
        return watch(lab, url(), transport, seconds=14 - start)

    with ThreadPoolExecutor() as pool:
        plan = (0.5, "udp"), (1.5, "tcp"), (5, "udp"), (5, "tcp")
        viewers = [pool.submit(watch_from, *each) for each in plan]
        time.sleep(6)
        with restarting(box) as restarts:
            plays = [viewer.result() for viewer in viewers]

    assert len(restarts) >= 2
    for play in plays:
        assert assert_excerpt(play, title)[0][1] > 11
    assert lab.wan_bytes() < 1.3 * wire_size(title) * 14 / title.duration


def test_dsmcc_viewers_play_on(lab, box):
    programme = clip("mpeg2.vob")
    server = dsmcc.Server(lab, {1: programme})
    box.configure(extra=server.box_config)
    box.start()

    with restarting(box) as restarts:
        miss = dsmcc.watch(server)
        dsmcc.confirm(server)
        hit = dsmcc.watch(server)

    assert len(restarts) >= 4
    assert miss.media == hit.media == programme.path.read_bytes()
    assert hit.wan_bytes < 0.01 * programme.size


@pytest.mark.parametrize("name", ["short.mp4", "fragments.mp4", "short.ts", "early.vob"])
def test_viewers_of_web_titles_play_on(lab, box, name):
    Nginx(lab, dict.fromkeys(["steady", "udp", "tcp"], clip(name).path))
    box.configure(extra=mount())
    box.start()
    steady = watch(lab, web_url("steady"), "tcp")

    with restarting(box, every=0.4) as restarts, ThreadPoolExecutor() as pool:
        misses = list(pool.map(lambda way: watch(lab, web_url(way), way), ["udp", "tcp"]))
        hit = watch(lab, web_url("tcp"), "udp")

    assert len(restarts) >= 3
    for play in *misses, hit:
        for track, expected in zip(play.tracks, steady.tracks, strict=True):
            assert_one_stream(track)
            assert_same(track.payloads, expected.payloads, "payloads")
            assert_same(track.timestamp_steps, expected.timestamp_steps, "timestamps")
    assert box.results(4) == ["miss", "miss", "miss", "hit"]


def test_a_web_title_plays_on_while_its_server_is_slow_to_open_it_again(lab, box, program):
    nginx = Nginx(lab, dict.fromkeys(["steady", "clip"], clip("short.mp4").path))
    box.configure(extra=mount())
    box.start(program=program)
    steady = watch(lab, web_url("steady"), "tcp")
    # The web server stops as the new program starts, which is after its rehearsal.
    install(program, f'[ "$1" = rehearse ] || kill -STOP {nginx.process.pid}; exec {BINARY} "$@"')

    with ThreadPoolExecutor() as pool:
        viewer = pool.submit(watch, lab, web_url(), "udp")
        wait_until(lambda: box.metric("viewers") == 1, "the viewer")
        restart(box)
        time.sleep(STALL)
        os.kill(nginx.process.pid, signal.SIGCONT)

    for track, expected in zip(viewer.result().tracks, steady.tracks, strict=True):
        assert_one_stream(track)
        assert_same(track.payloads, expected.payloads, "payloads")


@pytest.mark.parametrize(("play", "transport"), [(view, "udp"), (rtspsrc, "tcp")])
def test_real_players_decode_what_they_do_with_no_box(lab, box, play, transport):
    start_gstreamer(lab, {"clip": clip("real")})
    direct = play(lab, url(), transport)
    box.start()

    with restarting(box, every=1.5) as restarts:
        for _ in range(2):
            assert_same_frames(play(lab, url(), transport), direct, transport)

    assert len(restarts) >= 3
    assert box.results(2) == ["miss", "hit"]


def test_no_connection_is_refused_and_no_descriptor_is_left_over(lab, box, origin):
    Nginx(lab, {"clip": clip("short.mp4").path})
    box.configure(extra=mount())
    box.start()
    idle = len(list(Path(f"/proc/{box.pid}/fd").iterdir()))

    with restarting(box, every=0.05) as restarts:
        while len(restarts) < 10:
            for address in url(), web_url():
                with Probe(lab, address, "tcp"):
                    assert box.get("/healthz")[0] == 200

    wait_until(lambda: box.metric("connections") == 0, "the connections to close")
    restart(box)
    wait_until(lambda: len(list(Path(f"/proc/{box.pid}/fd").iterdir())) <= idle, "no leak")
    assert box.metric("bypassed_total") == 0


@pytest.mark.parametrize("limit", ["unlimited", str(1 << 30)], ids=["in-place", "copied"])
def test_the_ram_tier_and_the_counters_come_along(lab, box, origin, limit):
    box.configure(disk="0")
    box.start(under=["prlimit", f"--fsize={limit}"])
    cache(lab)
    box.plays(2)
    wait_until(lambda: box.metric("connections") == 0, "the connections to close")
    before = box.get("/metrics")[1]

    assert report(box, "restart")["restart_count"] == 1

    restarted = 'millpond_restarts_total{result="done"} '
    assert box.get("/metrics")[1] == before.replace(restarted + "0", restarted + "1")
    with costs_a_hit(lab):
        assert_plays(watch(lab, url(), "udp"), origin.title)


def test_the_program_now_at_the_path_takes_over_and_stops_as_usual(lab, box, origin, program):
    box.start(program=program)
    cache(lab)
    program.unlink()
    shutil.copy(BINARY, program)

    restart(box)

    assert Path(f"/proc/{box.pid}/exe").readlink() == program
    assert box.terminate() == 0
    assert "MILLPOND" not in lab.box.sh("iptables-save")
    assert box.media_files()


def test_a_program_that_will_not_do_costs_no_viewer(lab, box, program, transport):
    ScriptedOrigin(lab, TITLE)
    box.start(program=program)
    good = box.config.read_text()

    def refusal():
        done = box.command("restart", check=False)
        assert done.returncode == 1
        assert "the old program carries on" in done.stderr
        return done.stderr

    with ThreadPoolExecutor() as pool:
        viewer = pool.submit(watch, lab, url(), transport)
        wait_until(lambda: box.metric("viewers") == 1, "the viewer")
        box.config.write_text(f'{good}[cluster]\nsecret_file = "/missing"\n')
        assert "/missing" in refusal()
        box.config.write_text(good.replace(str(box.cache), "/proc/cache"))
        assert "cannot use the cache folder /proc/cache" in refusal()
        box.config.write_text(good)
        for script, said in [
            ("exit 0", "ended without a word"),
            ("kill -SEGV $$", "SIGSEGV"),
            ("echo libfoo.so is missing >&2; exit 127", "libfoo.so is missing"),
            # The snapshot that this passes on has lost its end.
            (
                f'head -c -9 /dev/stdin >"$0.cut"; exec {BINARY} "$@" <"$0.cut"',
                "cannot read the running",
            ),
        ]:
            install(program, script)
            assert said in refusal()
        program.unlink()
        assert f"cannot run {program}" in refusal()

    assert_plays(viewer.result(), TITLE)
    assert "The last restart has failed: cannot run" in box.command("status").stdout
    assert box.metric("restarts_total", result="failed") == 7
    program.symlink_to(BINARY)
    restart(box)
    assert report(box, "status")["restart_error"] is None


def test_the_old_program_comes_back_if_the_new_one_fails_after_all(lab, box, program, transport):
    ScriptedOrigin(lab, TITLE)
    program.unlink()
    shutil.copy(BINARY, program)
    box.start(program=program, under=["env", f"MILLPOND_PANICS={box.directory}"])
    cache(lab)
    program.unlink()
    program.symlink_to(BINARY)
    box.configure(ram="32MiB")
    (box.directory / "takeover").touch()

    with ThreadPoolExecutor() as pool:
        viewers = [pool.submit(watch, lab, url(name), transport) for name in ("clip", "new")]
        wait_until(lambda: box.metric("viewers") == 2, "the viewers")
        assert "could not take over" in box.command("restart", check=False).stderr
        assert str(Path(f"/proc/{box.pid}/exe").readlink()) == f"{program} (deleted)"
        assert Path(f"/proc/{box.pid}/comm").read_text() == "millpond\n"
        assert box.metric("cache_limit_bytes", tier="ram") == 64 << 20
        restart(box)

    for viewer in viewers:
        assert_plays(viewer.result(), TITLE)
    assert box.metric("cache_limit_bytes", tier="ram") == 32 << 20


def test_this_program_can_take_over_from_the_last_release_and_says_when_it_cannot(lab, tmp_path):
    def rehearse(snapshot):
        return lab.box.run("sh", "-c", f"{BINARY} rehearse <{snapshot} 2>&1", check=False)

    released = REPOSITORY / "tests/fixtures/snapshot-1"
    assert rehearse(released).stdout == "ready to take over\n"

    later = tmp_path / "snapshot"
    later.write_bytes(released.read_bytes().replace(b"version\x01", b"version\x17", 1))
    refused = rehearse(later)
    assert (refused.returncode, "is of version 23" in refused.stdout) == (1, True)


def test_a_stop_does_not_wait_for_a_program_that_hangs(lab, box, program):
    box.start(program=program)
    install(program, f"touch {box.directory}/hangs; exec sleep 100")
    os.kill(box.pid, signal.SIGUSR2)
    wait_until((box.directory / "hangs").exists, "the rehearsal")

    assert box.terminate() == 0
    assert "MILLPOND" not in lab.box.sh("iptables-save")


def test_a_reload_takes_up_the_settings_that_need_a_restart(lab, box, transport):
    ScriptedOrigin(lab, TITLE)
    box.start()
    cache(lab)
    box.cache = box.directory / "elsewhere"
    trace = box.directory / "trace.csv"
    tables = f'[admin]\nlisten = "0.0.0.0:9554"\n{mount()}'
    box.configure(ram="4MiB", cache=f'trace = "{trace}"\nlayers = "oilo"', extra=tables)
    ports = f"[intercept]\nrtsp_ports = [{RTSP_PORT}, 1554]"
    box.config.write_text(box.config.read_text().replace("[intercept]", ports))

    with ThreadPoolExecutor() as pool:
        viewers = [pool.submit(watch, lab, url(name), transport) for name in ("clip", "new")]
        wait_until(lambda: box.metric("viewers") == 2, "the viewers")
        restart(box, signal.SIGHUP)

    for viewer in viewers:
        assert_plays(viewer.result(), TITLE)
    assert sorted(box.results(4)[2:]) == ["hit", "miss"]
    status = report(box, "status")
    assert (status["restart_needed"], status["ram"]["limit_bytes"]) == ([], 4 << 20)
    assert "0.0.0.0:9554" in lab.box.sh("ss -Hltn")
    assert ":8555" in lab.box.sh("ss -Hltn")
    assert "--dport 1554" in lab.box.sh("iptables-save")
    assert box.terminate() == 0
    assert box.media_files()
    assert len(trace.read_text().splitlines()) > 1


def test_a_title_that_is_only_on_disk_plays_on_while_another_is_written(lab, box):
    title = titles.h264_and_aac(seconds=12, weight=2)
    ScriptedOrigin(lab, title)
    box.configure(ram="4MiB")
    box.start()
    cache(lab)

    with restarting(box) as restarts, ThreadPoolExecutor() as pool:
        plays = list(pool.map(lambda name: watch(lab, url(name), "tcp"), ["clip", "new"]))

    assert len(restarts) >= 2
    for play in plays:
        assert_plays(play, title)
    assert sorted(box.results(4)[2:]) == ["hit", "miss"]
    assert box.metric("disk_errors_total") == 0
    counted = box.metric("cache_bytes", tier="disk")
    listed = sum(title["disk_bytes"] for title in report(box, "ls"))
    assert box.terminate() == 0
    # The files have nothing that the cache has lost track of, and it finds all of it again.
    assert 0 < listed <= sum(path.stat().st_size for path in box.media_files()) <= counted
    box.start()
    assert box.metric("cache_bytes", tier="disk") == counted


def test_a_copy_of_the_cache_in_a_new_folder_is_used(lab, box, origin):
    box.configure(ram="1MiB")
    box.start()
    box.command("preload", "--pin", url())
    confirm(lab, url())
    restart(box)
    copy = shutil.copytree(box.cache, box.directory / "copy")
    shutil.rmtree(box.cache)
    box.cache = copy
    box.configure(ram="1MiB")

    restart(box, signal.SIGHUP)

    wait_until(lambda: [it["state"] for it in report(box, "ls")] == ["complete"], "the title")
    with costs_a_hit(lab):
        assert_plays(watch(lab, url(), "udp"), origin.title)
    assert box.metric("disk_errors_total") == 0


def test_rules_that_cannot_be_replaced_stay_and_are_reported(lab, box, origin):
    tools = box.directory / "tools"
    tools.mkdir()
    box.start(under=["env", f"PATH={tools}:{os.environ['PATH']}"])
    (tools / "iptables-restore").touch()
    install(tools / "iptables-restore", "echo no room >&2; exit 1")

    done = box.command("restart", check=False)

    assert "restarted, but the old rules are still in place" in done.stderr
    assert "no room" in report(box, "status")["restart_error"]
    watch(lab, url(), "udp")
    assert box.results(1) == ["miss"]


def test_a_restart_that_is_slow_leaves_alone_the_viewers_who_have_gone_by(
    lab, box, origin, program
):
    box.start(program=program)
    slow = f'[ "$1" = rehearse ] || {{ touch {box.directory}/slow; sleep 9; }}'
    install(program, f'{slow}; exec {BINARY} "$@"')
    os.kill(box.pid, signal.SIGUSR2)
    wait_until((box.directory / "slow").exists, "the new program")

    # Its first SYNs stay in the queue.
    with Probe(lab, url(), "tcp") as viewer:
        wait_until(lambda: "restarted in place" in box.log, "the takeover")
        recording = viewer.play()
        viewer.receive_to_end()

    assert_plays(recording, origin.title)
    assert "was held up" in box.log


def test_a_preload_goes_on_and_its_command_waits(lab, box):
    ScriptedOrigin(lab, TITLE)
    box.start()

    with ThreadPoolExecutor() as pool:
        preload = pool.submit(box.command, "preload", "--pin", url())
        wait_until(lambda: box.metric("preloaded_bytes_total") > TITLE.size / 2, "half of it")
        restart(box)

    assert "pinned" in preload.result().stdout
    assert box.metric("preloaded_bytes_total") < 1.6 * TITLE.size
    assert box.metric("pinned_bytes") > TITLE.size
    assert_plays(watch(lab, url(), "udp"), TITLE)
    assert box.results(1) == ["hit"]


def test_a_drain_outlasts_a_restart(lab, box):
    box.start()
    call(lab.box, "/api/drain", {"draining": True})

    restart(box)

    assert report(box, "status")["draining"]


def test_a_viewer_fed_by_a_sibling_plays_on_while_both_boxes_restart(site):
    title = titles.h264_and_aac(seconds=14, weight=0.5)
    for lab in site.labs:
        ScriptedOrigin(lab, title)
    site.start()
    watch(site.labs[0], url(), "udp")
    home = site.wait_for_one_copy(url())
    other = (home + 1) % len(site.boxes)

    with restarting(site.boxes[home], 2), restarting(site.boxes[other], 1.5) as restarts:
        seen = watch(site.labs[other], url(), "udp")

    assert len(restarts) >= 2
    assert_plays(seen, title)
    assert site.boxes[other].metric("borrowed_bytes_total", purpose="viewer") > title.size / 2
    site.wait_for_all()
    assert site.holders(url()).count(home) == 1
