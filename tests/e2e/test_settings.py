"""Changing a box through its admin port: settings, pins, the log and bug reports."""

from http.client import HTTPConnection

import pytest

from lab.admin import call, report
from lab.box import ADMIN
from lab.browser import Browser
from lab.network import BOX_LAN
from lab.origins import url
from lab.probe import watch
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin
from lab.settings_page import SAVED, SettingsPage, unlock
from lab.wait import wait_until

TOKEN = "0123456789abcdef0123"
AS_OPERATOR = {"Authorization": f"Bearer {TOKEN}"}
EDITABLE = f'[admin]\ntoken = "{TOKEN}"\nedit = true'
PRIVATE = "/api/settings", "/api/log", "/api/report", "/api/update"


def ask(lab, path, body=None, address=ADMIN):
    return call(lab.box, path, body, AS_OPERATOR, address)


def send(lab, method, path, body=None):
    client = HTTPConnection(*ADMIN)
    with lab.box.connect(ADMIN, timeout=60) as client.sock:
        client.request(method, path, body, AS_OPERATOR)
        response = client.getresponse()
        return response.status, response.read().decode()


def is_listening(lab, address):
    return bool(lab.box.sh(f"ss -Hltn src {address[0]}:{address[1]}"))


def test_an_operator_runs_the_box_from_a_browser(lab, box, tmp_path):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=2))
    box.configure(extra=EDITABLE)
    box.config.chmod(0o640)
    box.start()
    box.command("preload", "--jobs", "14", *(url(f"film-{number:02}") for number in range(27)))
    origin.title = titles.h264_and_aac(seconds=8)
    watch(lab, url("begun"), "tcp", seconds=2)
    browser = Browser(lab, lab.box)
    browser.emulate(360, "light")

    manage_titles(browser, box)

    browser.evaluate("sessionStorage.clear()")
    page = SettingsPage(browser, "127.0.0.1:9554", TOKEN)
    before = page.text
    assert "interfaces" in page.wait_for("#findings", "is valid")
    page.apply(before.replace("ram =", "rma ="))
    page.wait_for("#findings", "did you mean `ram`")
    page.wait_for("#outcome", "did you mean `ram`")
    page.edit(before.replace("lan0", "lan7"))
    assert "fault" in page.wait_for("#findings", "lan7")
    assert box.config.read_text() == before
    assert browser.evaluate("document.documentElement.scrollWidth") <= 360

    # This setting takes a restart in place.
    page.apply(before.replace("64MiB", "48MiB"))
    page.wait_for("#outcome", SAVED)
    assert box.metric("cache_limit_bytes", tier="ram") == 48 << 20
    assert [file.name for file in box.directory.glob("millpond.toml*")] == ["millpond.toml"]
    assert box.config.stat().st_mode & 0o777 == 0o640

    browser.click("#reread")
    assert "intercepting on lan0" in page.wait_for("#log", "the changed settings are kept")
    browser.save_downloads_in(tmp_path)
    browser.click("#report")
    wait_until((tmp_path / "millpond-report.txt").exists, "the report", timeout=60)
    assert browser.evaluate("document.querySelector('#updates').hidden")
    assert browser.seen("Runtime.exceptionThrown") == []


def manage_titles(browser, box):
    def shows(count):
        browser.wait_for(f"document.querySelectorAll('#titles .row').length === {count}")

    def begun():
        return next((it for it in report(box, "ls") if "begun" in it["name"]), None)

    browser.open("http://127.0.0.1:9554/")
    shows(25)
    assert browser.evaluate("document.documentElement.scrollWidth") <= 360
    browser.click("#next")
    shows(3)
    browser.fill("#search", "FILM-1")
    shows(10)
    browser.fill("#search", "begun")
    shows(1)

    browser.click("[data-action=preload]")
    unlock(browser, "not-the-token")
    browser.wait_for("document.querySelector('dialog')?.innerText.includes('not the token')")
    unlock(browser, TOKEN)
    wait_until(lambda: begun()["state"] == "complete", "the preload", timeout=40)
    browser.click("[data-action=pin]")
    wait_until(lambda: begun()["pinned_seconds"] == 8, "the pin")
    browser.click("[data-action=unpin]")
    wait_until(lambda: begun()["pinned_seconds"] is None, "the pin to go")
    browser.evaluate("window.confirm = () => true")
    browser.click("[data-action=purge]")
    shows(0)
    assert (begun(), box.metric("titles")) == (None, 27)
    browser.fill("#url", "http://example.com/film")
    browser.click("#preload button")
    browser.wait_for("document.querySelector('#refusal').innerText.includes('rtsp://')")


def test_a_change_that_locks_the_operator_out_is_undone_after_a_minute(lab, box):
    box.configure(extra=EDITABLE)
    box.start()
    before = box.config.read_text()
    elsewhere = ("127.0.0.2", 9999)

    assert ask(lab, "/api/settings", {"text": before + 'listen = "127.0.0.2:9999"\n'})[0] == 202

    wait_until(lambda: not is_listening(lab, ADMIN), "the port to move")
    wait_until(lambda: is_listening(lab, elsewhere), "the new port")
    assert 40 < ask(lab, "/api/status", address=elsewhere)[1]["trial_seconds_left"] <= 60
    wait_until(lambda: is_listening(lab, ADMIN), "the port to come back", timeout=90)
    assert box.config.read_text() == before
    assert ask(lab, "/api/settings/keep", {})[0] == 410


def test_a_change_that_cannot_take_effect_is_not_kept_and_a_crash_undoes_it(lab, box):
    box.configure(extra=EDITABLE)
    box.start()
    before = box.config.read_text()
    stale = {"text": before, "replaces": "what another operator has replaced"}
    assert ask(lab, "/api/settings", stale)[0] == 409

    for change in "hosts = ['box']\n", 'listen = "203.0.113.9:9554"\n':
        assert ask(lab, "/api/settings", {"text": before + change})[0] == 202
    wait_until(lambda: "not restarted" in box.log, "the restart to fail")
    status, refusal = ask(lab, "/api/settings/keep", {})

    assert (status, "203.0.113.9" in refusal["error"]) == (409, True)
    box.kill()
    box.start()
    assert box.config.read_text() == before


def test_editing_is_off_until_it_is_turned_on_and_the_rest_needs_the_token(lab, box):
    box.configure(extra=f'[admin]\nlisten = "0.0.0.0:9554"\ntoken = "{TOKEN}"')
    box.start()
    before = box.config.read_text()

    for body in None, {"text": before + "edit = true\n"}:
        status, refusal = ask(lab, "/api/settings", body)
        assert (status, "edit = true" in refusal["error"]) == (403, True)
    for host in lab.box, lab.viewer:
        assert [call(host, path, address=(BOX_LAN, 9554))[0] for path in PRIVATE] == [401] * 4
    other_site = AS_OPERATOR | {"Origin": "http://other.example"}
    assert call(lab.box, "/api/purge", {"all": True}, other_site)[0] == 403
    assert send(lab, "PUT", "/api/update", b"bundle")[0] == 404
    assert box.config.read_text() == before


def test_a_report_has_versions_findings_rules_and_dialogues_and_no_secret(lab, box, origin):
    origin.behaviour = Behaviour(credentials="ada:s3cret")
    box.configure(extra=EDITABLE)
    box.give_credentials("ada:s3cret\n")
    box.start()
    watch(lab, url("clip?token=s3cret"), "tcp", seconds=0.5, credentials="ada:s3cret")

    status, text = send(lab, "GET", "/api/report")

    assert status == 200
    for words in "millpond 0.", "This machine:", "-A MILLPOND_", "viewer->box PLAY", "origin->box":
        assert words in text
    for secret in "s3cret", "YWRhOnMzY3JldA", TOKEN:
        assert secret not in text
    assert "viewer->box" not in box.log


@pytest.fixture
def image(tmp_path):
    """What the disk image shows the daemon of its updates."""
    (tmp_path / "inbox").mkdir()
    (tmp_path / "version").write_text("1.2.3\n")
    return tmp_path


def test_a_bundle_is_handed_over_only_whole_and_one_at_a_time(lab, box, image):
    box.configure(extra=EDITABLE)
    box.start(under=["env", f"MILLPOND_APPLIANCE={image}"])
    inbox, bundle = image / "inbox", bytes(range(256)) * 20_000

    with lab.box.connect(ADMIN) as stream:
        head = f"PUT /api/update HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n"
        stream.sendall(f"{head}Content-Length: {len(bundle)}\r\n\r\n".encode() + bundle[:9_999])
        wait_until(lambda: list(inbox.iterdir()), "the upload")
        assert send(lab, "PUT", "/api/update", b"another")[0] == 409
    wait_until(lambda: not list(inbox.iterdir()), "what was cut short to go")
    assert send(lab, "PUT", "/api/update", b"")[0] == 400

    assert send(lab, "PUT", "/api/update", bundle)[0] == 202
    assert (inbox / "update.raucb").read_bytes() == bundle
    assert send(lab, "PUT", "/api/update", b"another")[0] == 409
    (inbox / "update.raucb").unlink()
    (image / "update").write_text("failed\nIt is not signed.\n")
    said = {"version": "1.2.3", "state": "failed", "message": "It is not signed."}
    assert ask(lab, "/api/update") == (200, said)
