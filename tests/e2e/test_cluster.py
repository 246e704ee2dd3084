"""Three boxes as one cache."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import COMPARISON, assert_plays, assert_same, assert_same_frames, costs_a_hit
from lab import dsmcc
from lab.admin import reload, report
from lab.clips import clip
from lab.cost import dsmcc_excess
from lab.ffmpeg import decode, view
from lab.origins import start_gstreamer, url
from lab.probe import Probe, Refused, watch
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin
from lab.site import PORT, address
from lab.wait import wait_until
from lab.web import Nginx, mount, web_url

SIBLING_COST = 0.1
GOOD = "ada:sesame"


def others(number):
    return [other for other in range(3) if other != number]


def test_a_title_cached_on_one_box_decodes_the_same_through_the_others(site):
    title, name = clip("bframes.mp4"), url("clip")
    for lab in site.labs:
        start_gstreamer(lab, {"clip": title})
    site.start()
    first = view(site.labs[0], name, "tcp")
    home = site.wait_for_one_copy(name)

    for number, transport in zip(others(home), ("udp", "tcp"), strict=True):
        seen = view(site.labs[number], name, transport)
        assert_same_frames(seen, first, transport)
        assert seen.wan_bytes < SIBLING_COST * title.size
        box = site.boxes[number]
        assert box.results(1 + (number == 0))[-1] == "hit"
        assert 0.9 < box.metric("borrowed_bytes_total", purpose="viewer") / title.size < 1.2
        [lender] = [
            it for it in report(box, "status")["cluster"]["siblings"] if it["borrowed_bytes"]
        ]
        assert lender["address"] == f"{address(home)}:{PORT}"
        assert lender["address"] in box.command("status").stdout
    assert sum(box.metric("sibling_errors_total") for box in site.boxes) == 0


@pytest.mark.timeout(400)
def test_a_catalogue_of_two_and_a_half_disks_comes_from_the_cluster_the_second_time(site):
    """All the viewers are at one box, and every title is as popular as any other."""
    title, count, lab = titles.h264_and_aac(seconds=4, weight=2), 20, site.labs[0]
    ScriptedOrigin(lab, title)
    site.start(ram="3MiB", disk=f"{count * title.size / 2.5:.0f}B")

    def watch_all():
        before = lab.wan_bytes()
        with ThreadPoolExecutor(2) as pool:
            for recording in pool.map(lambda n: watch(lab, url(str(n)), "tcp"), range(count)):
                assert_plays(recording, title)
        return (lab.wan_bytes() - before) / (count * title.size)

    def on_disk():
        return sum(title["disk_bytes"] for number in range(3) for title in site.titles(number))

    assert watch_all() > 1
    wait_until(lambda: on_disk() > 0.95 * count * title.size, "the catalogue to be on the disks")
    cost = watch_all()
    print(f"The second pass took {cost:.1%} from the origin.")
    assert cost < SIBLING_COST + COMPARISON / title.duration


def test_a_sibling_that_is_cut_off_or_killed_costs_its_viewers_a_handover(site):
    title = titles.h264_and_aac(seconds=26)
    origins = [ScriptedOrigin(lab, title) for lab in site.labs]
    site.start_etcd()
    # The small boxes have no room to borrow the whole title at once, or to be its home.
    for box, disk in zip(site.boxes, ("1TiB", "0", "0"), strict=True):
        box.configure(ram="8MiB", disk=disk, extra=site.table())
        box.start()
    site.wait_for_all()
    watch(site.labs[0], url(), "tcp")
    assert site.wait_for_one_copy(url()) == 0

    def has_borrowed(number, share):
        return site.boxes[number].metric("borrowed_bytes_total") > share * title.size

    with ThreadPoolExecutor() as pool:
        plays = [pool.submit(watch, site.labs[n], url(), "udp") for n in (1, 2)]
        wait_until(lambda: has_borrowed(1, 0.6), "the first to borrow")
        site.set_link(1, up=False)
        wait_until(lambda: has_borrowed(2, 0.7), "the second to borrow")
        site.boxes[0].kill()

    for number, play in zip((1, 2), plays, strict=True):
        assert_plays(play.result(), title)
        assert play.result().wan_bytes < 0.75 * title.size
        assert origins[number].seeks()[-1] > 12
        assert site.boxes[number].metric("handovers_total", result="matched") == 1


def test_a_viewer_follows_a_title_that_a_sibling_is_still_filling(site):
    title = titles.h264_and_aac(seconds=36)
    for lab in site.labs:
        ScriptedOrigin(lab, title)
    site.start()
    with ThreadPoolExecutor() as pool:
        first = pool.submit(watch, site.labs[0], url(), "udp")
        wait_until(lambda: site.boxes[0].metric("origin_bytes_total") > title.size / 4, "9 s")
        second = watch(site.labs[1], url(), "udp")

    assert_plays(first.result(), title)
    assert_plays(second, title)
    assert second.wan_bytes < 0.2 * title.size
    # The title has some forty segments.
    assert max(box.metric("etcd_writes_total") for box in site.boxes) < 16


def test_the_origin_still_decides_who_watches_and_etcd_holds_no_token(site):
    title, name = titles.h264_and_aac(seconds=4), url("clip?token=hunter2")
    for lab in site.labs:
        ScriptedOrigin(lab, title, Behaviour(credentials=GOOD))
    site.start()
    watch(site.labs[0], name, "tcp", credentials=GOOD)
    lab = site.labs[others(site.wait_for_one_copy(url("clip?...")))[0]]

    with Probe(lab, name, "udp", credentials="viewer:wrong") as viewer:
        refused = viewer.play()
        viewer.receive(1)
    assert (refused.reply.status, [track.rtp for track in refused.tracks]) == (401, [[], []])
    allowed = watch(lab, name, "udp", credentials=GOOD)
    assert_plays(allowed, title)
    assert allowed.wan_bytes < (SIBLING_COST + COMPARISON / title.duration) * title.size
    stored = site.etcdctl("get", "--prefix", "")
    assert "/millpond/titles/" in stored
    assert [
        word for word in ("hunter2", "clip", site.secret.read_text().strip()) if word in stored
    ] == []


def test_a_preload_goes_to_the_titles_home_and_a_hot_title_is_copied(site):
    title, names = titles.h264_and_aac(seconds=3), [url(str(number)) for number in range(8)]
    for lab in site.labs:
        ScriptedOrigin(lab, title)
    site.start()

    done = report(site.boxes[0], "preload", "--jobs", "8", *names)

    for preload in done:
        home = site.wait_for_one_copy(preload["title"])
        assert preload.get("sibling") == (f"{address(home)}:{PORT}" if home else None)
    assert len({preload.get("sibling") for preload in done}) > 1
    assert sum(box.metric("borrowed_bytes_total") for box in site.boxes) == 0

    [home] = site.holders(names[0])
    for _ in range(3):
        watch(site.labs[home], names[0], "tcp", seconds=0.5)
    wait_until(lambda: len(site.holders(names[0])) == 2, "a second copy")
    assert [len(site.holders(name)) for name in names[1:]] == [1] * 7


def test_dsmcc_is_served_from_a_sibling(site):
    title = clip("mpeg2.vob")
    servers = [dsmcc.Server(lab, {1: title}) for lab in site.labs]
    site.start(servers[0].box_config)
    dsmcc.watch(servers[0])
    wait_until(lambda: site.all_entries_say('"complete":true'), "whole copies alone", 30)
    number = min({1, 2}, key=lambda number: len(site.titles(number)))

    dsmcc.confirm(servers[number])
    with costs_a_hit(site.labs[number], dsmcc_excess):
        seen = dsmcc.watch(servers[number])

    assert site.boxes[number].metric("borrowed_bytes_total", purpose="viewer") >= title.size
    assert_same(seen.media, title.path.read_bytes(), "bytes")


def test_a_web_title_is_borrowed_or_its_viewer_is_sent_to_the_box_that_has_it(site):
    title = clip("short.mp4")
    for lab in site.labs:
        Nginx(lab, {"clip": title.path})
    site.start(mount())
    site.boxes[0].command("preload", web_url())
    [kept] = [kept for number in range(3) for kept in site.titles(number)]
    home = site.wait_for_one_copy(kept["name"])
    number = others(home)[0]
    lab, box, frames = site.labs[number], site.boxes[number], decode(site.labs[0], title.path)

    assert_same(view(lab, web_url(), "tcp").video, frames.video, "frames")
    assert (box.results(1), box.metric("redirects_total")) == (["hit"], 0)
    assert box.metric("web_bytes_total") < 0.5 * title.size

    wait_until(lambda: site.titles(number) == [], "the borrowed copy to go")
    box.configure(extra=site.table("redirect = true", mount()))
    assert "restart" not in reload(box)
    assert_same(view(lab, web_url(), "tcp").video, frames.video, "frames")
    assert (site.boxes[home].results(1), box.metric("redirects_total")) == (["hit"], 1)
    with pytest.raises(Refused, match="302"):
        Probe(lab, web_url(), "tcp")
    # A viewer who comes straight back, as from a box that disagrees, is served.
    with Probe(lab, web_url(), "tcp"):
        pass
