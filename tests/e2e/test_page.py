"""The status page in a real browser. There is one test, because each Chromium costs seconds."""

import json
import threading
from http.server import BaseHTTPRequestHandler

from lab.admin import report
from lab.browser import Browser
from lab.network import ORIGIN, VIEWER
from lab.origins import url
from lab.probe import Probe, watch
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin

PAGE = "http://127.0.0.1:9554/"
MARKUP = "<img/src=x/onerror=alert(1)>"
BAR = """[...document.querySelectorAll('#titles .bar i')].map(part => {
    const [own, whole] = [part, part.parentNode].map(node => node.getBoundingClientRect());
    return [part.className, (own.right - whole.left) / whole.width];
})"""
BRIGHTNESS = "Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0])"


def test_the_page_shows_the_box_and_no_other_page_can_change_it(lab, box):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=16))
    box.configure(ram="1MiB")
    box.start()
    address = url(f"{MARKUP}?token=s3cret")
    box.command("preload", address, "--seconds", "12")
    for _ in "to see that the origin seeks", "to save something":
        watch(lab, address, "tcp", seconds=3)
    origin.behaviour = Behaviour(no_cache=True)
    watch(lab, url("forbidden"), "tcp", seconds=0.2)
    origin.behaviour = Behaviour()

    browser = Browser(lab, lab.box)
    browser.open(PAGE)
    browser.wait_for("document.querySelector('#titles .row') !== null")
    assert_shows_title_traffic_and_bypass(browser)
    with Probe(lab, address, "tcp") as viewer:
        viewer.play()
        viewer.pause()
        browser.wait_for("document.querySelector('#viewers').innerText.includes('paused')")
        assert VIEWER in browser.text("#viewers")
        assert MARKUP in browser.text("#viewers")
        assert_fits_every_screen(browser)
    origin.behaviour = Behaviour(credentials="ada:s3cret", uses_digest=True)
    watch(lab, address, "tcp", seconds=0.2, credentials="ada:s3cret")
    browser.wait_for("document.querySelector('#notices').innerText.includes('credentials_file')")
    assert f'[[origin]]\naddress = "{ORIGIN}"\n' in browser.text("#notices")
    origin.behaviour = Behaviour()
    lab.box.sh("iptables -I OUTPUT -p udp -j DROP")
    watch(lab, address, "udp", seconds=0.2)
    notice = f"from {ORIGIN} to {VIEWER} (send_refused)"
    browser.wait_for(f"document.querySelector('#notices').innerText.includes('{notice}')")
    assert "s3cret" not in browser.evaluate("document.documentElement.outerHTML")
    asked = {event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")}
    assert {each[: len(PAGE)] for each in asked} == {PAGE}
    assert browser.seen("Runtime.exceptionThrown") + browser.seen("Log.entryAdded") == []

    assert box.terminate() == 0
    browser.wait_for("document.querySelector('#notices').innerText.includes('does not answer')")
    box.start()
    browser.wait_for("document.querySelector('#notices').innerText === ''")

    assert_other_pages_are_refused(lab, browser)
    assert len(report(box, "ls")) == 1


def assert_shows_title_traffic_and_bypass(browser):
    assert f"{url(MARKUP)}?..." in browser.text("#titles")
    assert browser.evaluate("document.querySelectorAll('main img').length") == 0
    bar = browser.evaluate(BAR)
    assert {tier for tier, _ in bar} == {"ram", "disk"}
    assert 12 / 16 - 0.01 <= bar[-1][1] < 1
    assert "KiB" in browser.text("#figures .value")
    assert browser.evaluate(
        "[...document.querySelectorAll('.plot .saved')].some(n => n.offsetHeight)"
    )
    assert "no_cache" in browser.text("#bypasses")
    assert f'ignore_no_cache = true under [[origin]] with address = "{ORIGIN}"' in browser.text(
        "#bypasses"
    )


def assert_fits_every_screen(browser):
    for width, scheme in (1200, "light"), (320, "dark"):
        browser.emulate(width, scheme)
        assert browser.evaluate("document.documentElement.scrollWidth") <= width
        assert (browser.evaluate(BRIGHTNESS) > 128) == (scheme == "light")


def assert_other_pages_are_refused(lab, browser):
    purge = {"method": "POST", "body": json.dumps({"all": True})}
    as_json = purge | {"headers": {"Content-Type": "application/json"}}

    def fetch(address, options):
        return browser.evaluate(
            f"fetch('{address}', {json.dumps(options)}).then(r => r.status, () => 'blocked')"
        )

    serve_blank_page(lab, 8000)
    browser.open("http://other.example:8000/")
    assert fetch(f"{PAGE}api/purge", purge | {"mode": "no-cors"}) == 0  # Sent, and unreadable.
    assert fetch(f"{PAGE}api/purge", as_json) == "blocked"
    assert fetch(f"{PAGE}api/titles", {}) == "blocked"
    # What a page whose name has been pointed at the box would ask for.
    browser.open("http://other.example:9554/api/titles")
    assert "admin.hosts" in browser.text("body")


def serve_blank_page(lab, port):
    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n<p>")

    def serve_once():
        stream, peer = listener.accept()
        with stream:
            Blank(stream, peer, None)

    listener = lab.cleanup.enter_context(lab.box.listen(("127.0.0.1", port)))
    threading.Thread(target=serve_once, daemon=True).start()
