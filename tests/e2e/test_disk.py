"""The disk tier."""

from checks import assert_plays, assert_same_frames, costs_a_hit
from lab.admin import report
from lab.clips import clip
from lab.ffmpeg import view
from lab.origins import start_gstreamer, url
from lab.probe import confirm, watch
from lab.wait import wait_until

MIB = 1 << 20


def test_a_title_ten_times_the_ram_is_a_hit_from_disk_and_again_after_a_restart(lab, box):
    title = clip("over-10-mib.mp4")
    assert title.size > 10 * MIB
    start_gstreamer(lab, {"clip": title})
    direct = view(lab, url(), "tcp")
    box.configure(ram="1MiB")
    box.start()
    view(lab, url(), "tcp")
    assert_same_frames(view(lab, url(), "tcp"), direct, "tcp")

    with costs_a_hit(lab):
        hit = view(lab, url(), "udp")
    assert_same_frames(hit, direct, "udp")
    assert box.results(3) == ["miss", "hit", "hit"]
    assert box.metric("cache_bytes", tier="ram") <= MIB
    assert box.metric("cache_bytes", tier="disk") > title.size - 2 * MIB

    assert box.terminate() == 0
    box.start()
    view(lab, url(), "tcp", seconds=2)
    with costs_a_hit(lab):
        hit_after_restart = view(lab, url(), "tcp")
    assert_same_frames(hit_after_restart, direct, "tcp")
    assert box.results(3)[-1] == "hit"


def test_a_clean_stop_saves_what_was_only_in_ram(lab, box, origin):
    box.start()
    watch(lab, url(), "udp")
    box.plays(1)
    assert box.terminate() == 0
    box.start()

    assert_plays(watch(lab, url(), "udp"), origin.title)
    assert box.results(2) == ["miss", "hit"]


def test_damaged_files_are_never_served(lab, box, origin):
    box.start()
    watch(lab, url(), "udp")
    box.plays(1)
    assert box.terminate() == 0
    files = [path for path in box.cache.rglob("*") if path.is_file()]
    largest = max(files, key=lambda path: path.stat().st_size)
    contents = bytearray(largest.read_bytes())
    contents[len(contents) // 2] ^= 0xFF
    largest.write_bytes(contents)
    box.start()

    recording = watch(lab, url(), "udp")

    assert_plays(recording, origin.title)
    assert box.results(2)[-1] != "hit"


def _ends(box):
    """How many tracks' ends the tables list. See docs/formats.md."""
    tables = b"".join(path.read_bytes() for path in box.cache.glob("title-*/table"))
    return sum(entry[20] == 1 and entry[22] & 2 != 0 for entry in tables.split(b"MILLPENT")[1:])


def test_kill_9_loses_nothing_that_is_some_seconds_old_or_was_pinned(lab, box, origin):
    box.start()
    box.command("preload", "--pin", url("pinned"))
    box.kill()
    pinned_ends = _ends(box)
    box.start()
    watch(lab, url(), "udp")
    box.plays(1)
    wait_until(lambda: _ends(box) == 2 * pinned_ends, "the last commit", timeout=20)
    box.kill()
    box.start()

    titles = {title["name"]: title for title in report(box, "ls")}
    assert [titles[url(name)]["state"] for name in ("clip", "pinned")] == ["complete"] * 2
    assert titles[url("pinned")]["pinned_seconds"] > 0
    confirm(lab, url("pinned"))
    with costs_a_hit(lab):
        assert_plays(watch(lab, url("pinned"), "udp"), origin.title)


def test_segments_that_are_too_large_for_the_ram_are_read_by_blocks(lab, box):
    title = clip("over-10-mib.mp4")
    start_gstreamer(lab, {"clip": title})
    box.start()
    direct = view(lab, url(), "tcp")
    assert box.terminate() == 0
    box.configure(ram="1MiB")
    box.start()
    view(lab, url(), "tcp", seconds=2)

    with costs_a_hit(lab):
        hit = view(lab, url(), "udp")

    assert_same_frames(hit, direct, "udp")
