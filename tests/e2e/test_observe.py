"""A box with `observe = true` touches nothing, and estimates what caching would do."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import assert_plays
from lab import clips, dsmcc
from lab.admin import report, restart
from lab.ffmpeg import view
from lab.network import ORIGIN, ORIGIN6
from lab.origins import start_gstreamer, url
from lab.probe import confirm, watch
from lab.scripted.behaviour import Behaviour
from lab.wait import wait_until


def set_observing(box, is_on):
    text = box.config.read_text().replace("observe = true\n", "")
    if is_on:
        text = text.replace("[intercept]\n", "[intercept]\nobserve = true\n")
    box.config.write_text(text)


def observed(box):
    return box.metric("observed_bytes_total"), box.metric("savable_bytes_total")


@pytest.mark.parametrize("layout", ["gateway", "bridge", "beside"])
def test_it_sees_what_a_second_play_would_save_and_changes_nothing(lab, box, origin, layout):
    if layout == "beside":
        lab.divert()
    set_observing(box, True)
    box.start()
    size = origin.title.size

    plays = [watch(lab, url(), "udp")]
    assert observed(box) == pytest.approx((size, 0), abs=0.1 * size)
    plays.append(watch(lab, url(), "tcp"))
    assert observed(box) == pytest.approx((2 * size, size), abs=0.15 * size)
    plays.append(watch(lab, url(host=ORIGIN6), "udp"))
    assert observed(box) == pytest.approx((3 * size, size), abs=0.2 * size)

    for play in plays:
        assert_plays(play, origin.title)
        assert play.wan_bytes > size
    assert "MILLPOND" not in lab.box.sh("iptables-save; ip6tables-save")
    assert "fwmark" not in lab.box.sh("ip rule")
    assert (box.metric("connections"), box.metric("titles")) == (0, 0)


def test_it_names_what_it_would_bypass_and_its_death_ends_no_connection(lab, box, origin):
    set_observing(box, True)
    box.start()
    origin.behaviour = Behaviour(no_cache=True)
    with ThreadPoolExecutor() as pool:
        play = pool.submit(watch, lab, url(), "tcp")
        wait_until(lambda: observed(box)[0] > 0, "media")
        status = report(box, "status")
        assert "is observing" in box.command("status").stdout
        box.kill()

    assert_plays(play.result(), origin.title)
    (bypass,) = status["bypasses"]
    assert (bypass["reason"], status["intercepting"]) == ("no_cache", False)
    assert f'ignore_no_cache = true under [[origin]] with address = "{ORIGIN}"' in bypass["setting"]


def test_its_estimate_is_what_caching_then_saves_for_real_programs(lab, box):
    start_gstreamer(lab, {"clip": clips.clip("bframes.mp4")})

    def three_viewers():
        for transport, seconds in ("udp", 7), ("tcp", None), ("udp", None):
            view(lab, url(), transport, seconds=seconds)

    set_observing(box, True)
    box.start()
    three_viewers()
    seen, savable = observed(box)
    set_observing(box, False)
    restart(box)
    three_viewers()

    assert box.results(3) == ["miss", "partial", "hit"]
    # A real cache fetches the start again to compare it, and an overlap at the handover.
    assert 0 <= savable / seen - box.metric("byte_hit_ratio") < 0.15
    assert observed(box) == (seen, savable)


def test_turning_to_observing_cuts_off_no_viewer_and_takes_no_new_one(lab, box, origin):
    box.start()
    watch(lab, url(), "udp")
    confirm(lab, url())
    with ThreadPoolExecutor() as pool:
        hit = pool.submit(watch, lab, url(), "udp")
        wait_until(lambda: box.metric("viewers", source="cache") == 1, "the viewer")
        set_observing(box, True)
        restart(box)

    assert_plays(hit.result(), origin.title)
    assert watch(lab, url(), "udp").wan_bytes > origin.title.size
    assert observed(box)[0] > 0.9 * origin.title.size
    restart(box)
    assert "MILLPOND" not in lab.box.sh("iptables-save; ip6tables-save")


def test_it_follows_dsmcc_too(lab, box):
    server = dsmcc.Server(lab, {1: clips.clip("mpeg2.vob")})
    box.configure(extra=server.box_config)
    set_observing(box, True)
    box.start()

    size = len(dsmcc.watch(server).media)
    dsmcc.watch(server)

    assert observed(box) == pytest.approx((2 * size, size), abs=0.15 * size)
    assert box.metric("titles") == 0
