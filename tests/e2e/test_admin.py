"""`status`, `ls` and `purge`, and who may use the API behind them."""

import os
import signal

from checks import assert_plays
from lab.admin import call, reload, report
from lab.box import BINARY
from lab.network import BOX_LAN
from lab.origins import url
from lab.probe import Probe, watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

TOKEN = "a-token-for-this-test"
FROM_LAN = BOX_LAN, 9554


def test_titles_are_listed_and_purged_by_url_id_or_all(lab, box):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=2))
    box.start()
    assert box.command("ls").stdout == "The cache is empty.\n"
    box.command("preload", url("a"), url("b"), url("c?v=1"), url("c?v=2"))
    listed = report(box, "ls")
    assert [title["name"] for title in listed] == [url("a"), url("b"), *[url("c?...")] * 2]
    assert all(title["ram_bytes"] >= origin.title.size for title in listed)
    assert box.command("ls").stdout.count(f"{'#' * 20}  complete") == 4

    mistaken = box.command("purge", url("a"), url("z"), check=False)
    assert f"{url('z')} is not in the cache, so nothing was purged" in mistaken.stderr
    assert report(box, "purge", url("c?v=1"), listed[1]["id"])["title_count"] == 2
    assert [title["name"] for title in report(box, "ls")] == [url("a"), url("c?...")]
    assert box.command("purge", "--all").stdout.startswith("Purged 2 titles")
    assert box.metric("cache_bytes") == 0


def test_a_viewer_finishes_a_purged_title_and_it_stays_gone_after_a_restart(lab, box, origin):
    box.start()
    box.command("preload", url(), "--pin")
    with Probe(lab, url(), "udp") as viewer:
        recording = viewer.play()
        viewer.receive(0.5)
        box.command("purge", url())
        viewer.receive_to_end()
    assert_plays(recording, origin.title)
    assert box.terminate() == 0
    box.start()
    assert (report(box, "ls"), list(box.cache.glob("title-*"))) == ([], [])


def test_a_title_stays_text_and_its_secrets_stay_hidden(lab, box, origin):
    box.start()
    address = url("\x9b2J\u202ea?token=s3cret").replace("//", "//me:s3cret@")
    watch(lab, address, "tcp", seconds=1)
    with Probe(lab, address, "tcp") as viewer:
        viewer.play(Scale="2")
        commands = [["status"], ["status", "--json"], ["ls"], ["ls", "--json"]]
        shown = [box.command(*words).stdout for words in commands]
        shown += [box.get(path)[1] for path in ("/api/status", "/api/titles")]

    for text in [*shown, box.log]:
        assert "/_2J_a" in text
        assert "s3cret" not in text
        assert text.isascii()
        assert text.replace("\n", "").isprintable()


def test_off_loopback_anyone_may_look_and_a_change_needs_the_token(lab, box):
    def purge(**headers):
        return call(lab.viewer, "/api/purge", {"all": True}, headers, FROM_LAN)[0]

    open_port = '[admin]\nlisten = "0.0.0.0:9554"\n'
    box.configure(extra=open_port)
    box.start()
    assert call(lab.viewer, "/api/status", address=FROM_LAN)[0] == 200
    assert purge() == 403
    box.command("purge", "--all")

    box.configure(extra=f'{open_port}token = "{TOKEN}"\nhosts = ["box.example"]')
    reload(box)
    assert [purge(), purge(Authorization=f"Bearer {TOKEN}x")] == [401, 401]
    assert purge(Authorization=f"Bearer {TOKEN}") == 200
    assert call(lab.viewer, "/api/preloads", {"url": url()}, address=FROM_LAN)[0] == 401
    box.command("purge", "--all")
    remote = BINARY, "purge", "--all", "--admin", f"{BOX_LAN}:9554"
    assert "MILLPOND_TOKEN" in lab.viewer.run(*remote, check=False).stderr
    lab.viewer.run("env", f"MILLPOND_TOKEN={TOKEN}", *remote)
    for host, status in ("box.example:9554", 200), ("other.example:9554", 403):
        assert call(lab.viewer, "/api/titles", None, {"Host": host}, FROM_LAN)[0] == status
    assert TOKEN not in box.log + box.get("/api/status")[1]


def test_the_box_itself_needs_no_token_for_a_port_that_is_only_on_its_lan_address(lab, box):
    box.start()
    box.configure(extra=f'[admin]\nlisten = "{BOX_LAN}:9554"\n')
    os.kill(box.pid, signal.SIGHUP)
    wait_until(lambda: box.command("status", check=False).returncode == 0, "the new port")

    assert "Restarted" in box.command("restart").stdout
    assert call(lab.viewer, "/api/restart", {}, address=FROM_LAN)[0] == 403


def test_a_bad_request_is_told_what_is_wrong(lab, box):
    assert "Is millpond running?" in box.command("status", check=False).stderr
    box.start()
    for path, body, status, why in [
        ("/api/purge", {}, 400, "either `titles` or `all`"),
        ("/api/purge", {"titles": "rtsp://me:s3cret@h/"}, 400, "expected a sequence"),
        ("/api/purge", None, 405, "use POST"),
        ("/api/preloads", {"url": url(), "pinned": True}, 400, "unknown field `pinned`"),
        ("/api/preloads", {"url": "http://me:s3cret@h/"}, 400, "rtsp://"),
        ("/api/preloads", {"url": f"{url()}\r\nRange:x"}, 400, "U+000D"),
        ("/api/titles?offset=x", None, 400, "offset=NUMBER"),
        ("/api/nothing", None, 404, "/api/status"),
    ]:
        got, answer = call(lab.box, path, body)
        assert (got, why in answer["error"], "s3cret" in answer["error"]) == (status, True, False)
