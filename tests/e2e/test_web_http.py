"""The box's own server in front of HTTP as it is found."""

import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from checks import assert_one_stream, assert_same, costs_a_hit
from lab.admin import report
from lab.clips import clip
from lab.cost import web_excess
from lab.network import BOX_LAN6, ORIGIN, ORIGIN6
from lab.probe import Probe, Refused, watch
from lab.tcp_server import serve
from lab.wait import wait_until
from lab.web import Nginx, mount, start_proxy, web_url

# A transport stream is sent as it is, so a viewer's payloads are the file.
NAME = "short.ts"


@pytest.fixture
def content():
    return clip(NAME).path.read_bytes()


def start(lab, box, directives="", *settings, name=NAME, **more):
    nginx = Nginx(lab, {"clip": clip(name).path}, directives)
    box.configure(extra=mount(*settings, **more))
    box.start()
    return nginx


def received(recording):
    return b"".join(recording.tracks[0].payloads)


def assert_gets(recording, content):
    assert_same(received(recording), content, "bytes")
    assert_one_stream(recording.tracks[0], stall=2)


def scripted(lab, content, answer):
    """`answer` may change the usual reply, given its number. One that is cut short hangs up."""
    times = []

    def handle(stream):
        with suppress(OSError):
            while request := stream.recv(4096):
                first, last = map(int, re.findall(rb"Range: bytes=(\d+)-(\d+)", request)[0])
                body = content[first : last + 1]
                head = (
                    f'HTTP/1.1 206 OK\r\nETag: "1"\r\nContent-Length: {len(body)}\r\n'
                    f"Content-Range: bytes {first}-{first + len(body) - 1}/{len(content)}\r\n\r\n"
                )
                times.append(time.monotonic())
                usual = head.encode() + body
                reply = answer(len(times), usual)
                stream.sendall(reply)
                if len(reply) < len(usual):
                    return

    serve(lab, 80, handle)
    return times


def refusal(status, *headers):
    return "\r\n".join([f"HTTP/1.1 {status} No", "Content-Length: 0", *headers, "", ""]).encode()


def test_a_miss_a_partial_hit_and_a_hit_over_few_connections(lab, box, content, transport):
    nginx = start(lab, box)
    (nginx.media / "left").write_bytes(content)

    assert_gets(watch(lab, web_url(), transport), content)
    assert len({request.connection for request in nginx.requests}) <= 2
    assert max(request.sent for request in nginx.requests) < len(content) / 3
    assert box.metric("web_bytes_total") == sum(request.sent for request in nginx.requests)
    watch(lab, web_url("left"), transport, seconds=3)
    assert_gets(watch(lab, web_url("left"), transport), content)
    # The title is the same at each of the box's addresses.
    with costs_a_hit(lab, web_excess):
        hit = watch(lab, web_url("left", BOX_LAN6), transport)

    assert_gets(hit, content)
    assert box.results(4) == ["miss", "miss", "partial", "hit"]
    # The viewer who left may have cut one transfer short, after nginx had counted all of it.
    sent = [request.sent for request in nginx.requests]
    assert 0 <= sum(sent) - box.metric("web_bytes_total") <= max(sent)


def test_a_pause_loses_nothing(lab, box, content):
    start(lab, box)
    for _ in "miss", "hit":
        with Probe(lab, web_url(), "udp") as probe:
            before = probe.play()
            probe.receive(1)
            probe.pause()
            assert [viewer["title"] for viewer in report(box, "status")["viewers"]] == [web_url()]
            probe.receive(1)
            after = probe.play(None)
            probe.receive_to_end()
        assert 0 < len(received(before)) < len(content)
        assert_same(received(before) + received(after), content, "bytes")


def test_a_viewer_who_leaves_stops_the_transfer(lab, box):
    title = clip("bframes.mp4")
    start(lab, box, name="bframes.mp4")

    watch(lab, web_url(), "tcp", seconds=1)
    time.sleep(3)

    assert lab.wan_bytes() < 0.3 * title.size
    assert 0 < box.metric("web_unplayed_bytes_total") < 0.2 * title.size


def test_viewers_who_miss_together_share_one_fetch(lab, box, content):
    start(lab, box)
    with ThreadPoolExecutor() as pool:
        recordings = list(pool.map(lambda way: watch(lab, web_url(), way), ["udp", "tcp"] * 2))

    for recording in recordings:
        assert_gets(recording, content)
    assert box.metric("web_bytes_total") < 1.6 * len(content)


@pytest.mark.parametrize("name", [NAME, "short.mp4"])
def test_a_server_that_ignores_ranges(lab, box, name):
    nginx = start(lab, box, "location /media/whole { max_ranges 0; }", name=name)
    (nginx.media / "whole").symlink_to(clip(name).path)

    for position in 2.5, 0:
        expected = watch(lab, web_url(), "tcp", start=position)
        seen = watch(lab, web_url("whole"), "tcp", start=position)
        assert_same(received(seen), received(expected), "bytes")
    assert {r.status for r in nginx.requests if r.uri == "/media/whole"} <= {200, 304}


@pytest.mark.parametrize("way", ["https", "proxy", "https through a proxy"])
def test_https_and_a_parent_proxy(lab, box, content, way):
    pem, settings = box.directory / "server.pem", []
    lab.origin.sh(
        f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=lab "
        f"-addext subjectAltName=IP:{ORIGIN} -addext basicConstraints=CA:false "
        f"-keyout {pem}.key -out {pem}"
    )
    directives = f"listen 443 ssl; ssl_certificate {pem}; ssl_certificate_key {pem}.key;"
    origin = f"{'https' if 'https' in way else 'http'}://{ORIGIN}/media/"
    if "proxy" in way:
        settings.append(f'proxy = "{start_proxy(lab)}"')
        lab.box.sh("iptables -A OUTPUT -p tcp -m multiport --dports 80,443 -j REJECT")
    untrusting = "[[web]]", 'mount = "/films/other/"', f'origin = "{origin}"', *settings
    start(lab, box, directives, f'ca_file = "{pem}"', *settings, *untrusting, origin=origin)

    assert_gets(watch(lab, web_url(), "tcp"), content)
    if "https" in way:
        with pytest.raises(Refused, match=r"502 .*certificate"):
            Probe(lab, web_url("other/clip"), "tcp")
        pem.unlink()
        assert f"no PEM certificate to be read in {pem}" in box.command("check", check=False).stdout


def test_a_request_leaves_its_mount_only_by_a_redirect_that_is_allowed(lab, box, content):
    directives = f"""
        listen [::]:80;
        location = /media/moved {{ return 301 /media/again; }}
        location = /media/again {{ return 307 http://[{ORIGIN6}]/media/clip; }}
        location = /media/away {{ return 302 http://198.51.100.3/media/clip; }}
        location = /media/round {{ return 302 /media/round; }}
        location = /media/private {{ return 403; }}
    """
    nginx = start(lab, box, directives, f'redirect_hosts = ["{ORIGIN6}"]')
    (nginx.media.parent / "secret").write_bytes(content)

    assert_gets(watch(lab, web_url("moved"), "tcp"), content)
    assert sum(request.uri == "/media/moved" for request in nginx.requests) == 1
    for name, reason in [
        ("away", "403 .*redirects to 198.51.100.3, which is not in redirect_hosts"),
        ("round", "502 .*redirects too often"),
        ("private", "403 .*answers 403"),
        ("none", "404 .*answers 404"),
        ("../secret", "403 .*leads out of its mount"),
        ("%2e%2e/secret", "403 .*leads out of its mount"),
        ("..%2fsecret", "403 .*leads out of its mount"),
    ]:
        with pytest.raises(Refused, match=reason):
            Probe(lab, web_url(name), "tcp")
    with pytest.raises(Refused, match=r"404 .*no \[\[web\]\] mount"):
        Probe(lab, web_url().replace("films", "media"), "tcp")
    assert not [request for request in nginx.requests if "secret" in request.uri]


def test_cache_control_is_obeyed(lab, box, content):
    directives = """
        location /media/private { add_header Cache-Control no-store; }
        location /media/lasting { expires 1h; }
    """
    nginx = start(lab, box, directives)
    for name in "private", "lasting":
        (nginx.media / name).write_bytes(content)
        watch(lab, web_url(name), "tcp")
        before = len(nginx.requests)
        again = watch(lab, web_url(name), "tcp")
        assert_gets(again, content)
        assert again.wan_bytes > len(content) if name == "private" else not nginx.requests[before:]
    assert box.metric("bypassed_total", reason="no_cache") == 2


@pytest.mark.parametrize("directives", ["", "etag off;"], ids=["by tag", "by date"])
def test_two_versions_of_a_file_are_never_mixed(lab, box, content, directives):
    nginx = start(lab, box, directives)
    # As long as the first, with other bytes in every packet of the picture.
    other = bytes(byte ^ (at % 188 == 187 and at > 2000) for at, byte in enumerate(content))
    path = nginx.media / "changing"
    path.write_bytes(content)
    os.utime(path, (1e9, 1e9))

    with closing(Probe(lab, web_url("changing"), "udp")) as probe:
        first = probe.play()
        probe.receive(1)
        path.with_name("new").write_bytes(other)
        path.with_name("new").rename(path)
        with suppress(ConnectionError):
            probe.receive(6)

    assert 0 < len(received(first)) < len(content)
    assert content.startswith(received(first))
    assert "the file has changed on the web server" in box.log
    for _ in "miss", "hit":
        assert_gets(watch(lab, web_url("changing"), "tcp"), other)


def test_errors_are_waited_out_and_a_cut_body_is_taken_up_where_it_broke(lab, box, content):
    def answer(number, usual):
        if number in (1, 8, 9, 10):
            return refusal(503 if number % 2 else 500)
        return usual[: len(usual) // 2] if number in (3, 11, 12) else usual

    times = scripted(lab, content, answer)
    box.configure(extra=mount())
    box.start()

    assert_gets(watch(lab, web_url(), "tcp"), content)
    assert len(times) > 12
    assert times[10] - times[7] > 0.05 + 0.1


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (refusal(503, "Retry-After: 600"), "503 .*answers 503"),
        (refusal(416), "415 .*the file is empty"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", "502 .*how long the file is"),
        (b"SSH-2.0\r\n\r\n", "502 .*connection to the web server failed"),
    ],
    ids=["retry-after", "416", "no length", "not HTTP"],
)
def test_a_reply_that_is_of_no_use_is_named(lab, box, content, reply, reason):
    times = scripted(lab, content, lambda *_: reply)
    box.configure(extra=mount())
    box.start()

    with pytest.raises(Refused, match=reason):
        Probe(lab, web_url(), "tcp")
    assert len(times) == 1 or reply.startswith(b"SSH")


def test_a_web_title_is_preloaded_listed_and_purged(lab, box, content):
    start(lab, box)

    assert [job["state"] for job in report(box, "preload", web_url())] == ["done"]
    assert [title["state"] for title in report(box, "ls")] == ["complete"]
    assert_gets(watch(lab, web_url(), "udp"), content)
    box.command("purge", web_url())
    wait_until(lambda: not report(box, "ls"), "the purge")
    assert_gets(watch(lab, web_url(), "udp"), content)
    assert box.results(2) == ["hit", "miss"]
