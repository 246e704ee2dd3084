"""The operator's `[[origin]]` tables."""

import pytest

from checks import assert_plays
from lab.network import ORIGIN, ORIGIN6, RTSP_PORT
from lab.origins import url
from lab.probe import watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin

TITLE = titles.h264_and_aac(seconds=3)


def start(lab, box, address, rule):
    origin = ScriptedOrigin(lab, TITLE)
    box.configure(extra=f'[[origin]]\naddress = "{address}"\n{rule}')
    box.start()
    return origin


def results(lab, box, *urls):
    for each in urls:
        assert_plays(watch(lab, each, "udp"), TITLE)
    return box.results(len(urls))


def test_bypass(lab, box):
    start(lab, box, ORIGIN, "bypass = true")

    for _ in range(2):
        seen = watch(lab, url(), "udp")
        assert_plays(seen, TITLE)
        assert seen.wan_bytes > TITLE.size

    assert box.metric("bypassed_total", reason="operator") == 2
    assert box.metric("cache_bytes") == 0


def test_drop_query_leaves_the_rest_of_the_query_in_the_key_and_all_of_it_on_the_wire(lab, box):
    origin = start(lab, box, ORIGIN, 'drop_query = ["token"]')
    urls = [url(f"clip?{query}") for query in ("token=a&id=1", "token=b&id=1", "token=b&id=2")]

    assert results(lab, box, *urls) == ["miss", "hit", "miss"]
    assert [request.url for request in origin.requests if request.method == "DESCRIBE"] == urls


def test_with_no_rule_the_query_and_the_server_are_part_of_the_key(lab, box):
    start(lab, box, ORIGIN, "")
    urls = url("clip?token=a"), url("clip?token=b"), url("clip?token=a", ORIGIN6)

    assert results(lab, box, *urls) == ["miss"] * 3


@pytest.mark.parametrize(
    ("mirror", "same_as", "host", "port"),
    [
        (ORIGIN6, ORIGIN, ORIGIN6, RTSP_PORT),
        (f"{ORIGIN}:554", f"{ORIGIN}:{RTSP_PORT}", ORIGIN, 554),
    ],
    ids=["address", "port"],
)
def test_same_as(lab, box, mirror, same_as, host, port):
    ScriptedOrigin(lab, TITLE, port=554)
    start(lab, box, mirror, f'same_as = "{same_as}"')

    assert results(lab, box, url(), url("clip", host, port)) == ["miss", "hit"]
