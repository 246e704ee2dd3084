"""From a fresh disk to an update and back, with nothing but the console and a browser."""

import os
import socket
import subprocess
import time
from pathlib import Path

import pytest

from checks import assert_same, assert_same_frames
from lab import REPOSITORY
from lab.appliance import ADDRESS, BOOT_TIME, RUNNING, bundle_for
from lab.browser import Browser
from lab.clips import clip
from lab.ffmpeg import view
from lab.network import BOX_LAN, SPUR_HOST, SPUR_ROUTER
from lab.origins import start_gstreamer, url
from lab.settings_page import SAVED, SettingsPage, unlock
from lab.wait import wait_until

SCRIPTS = REPOSITORY / "appliance/image"
FIXED = SPUR_HOST[0]
NETWORK = f"""
[network]
address = "{FIXED}/24"
dns = ["{SPUR_ROUTER[0]}"]
time_servers = ["{SPUR_ROUTER[0]}"]

[[network.vlan]]
id = 100
address = "{ADDRESS}/24"
gateway = "{BOX_LAN}"
"""


@pytest.fixture
def direct(lab):
    """What ffmpeg shows with no box. A test must ask for this before the appliance."""
    start_gstreamer(lab, dict.fromkeys(["film", "other"], clip("bframes.mp4")))
    return view(lab, url("film"), "tcp")


def broken_bundle(architecture, folder, keys):
    """A system that boots, but whose daemon cannot start."""
    root, image, bundle = folder / "root", folder / "root.img", folder / "broken.raucb"
    original = REPOSITORY / f"target/image/root-{architecture}.img"
    subprocess.run(["unsquashfs", "-quiet", "-no-progress", "-dest", root, original], check=True)
    drop_in = root / "etc/systemd/system/millpond.service.d/broken.conf"
    drop_in.write_text("[Service]\nExecStartPre=/bin/false\n")
    squash = "mksquashfs", root, image, "-Xcompression-level", "1", "-quiet", "-no-progress"
    subprocess.run(squash, check=True)
    subprocess.run([SCRIPTS / "build-bundle", architecture, image, keys, bundle], check=True)
    subprocess.run(["rm", "-r", root, image], check=True)
    return bundle


@pytest.mark.parametrize("architecture", ["amd64", "arm64"])
def test_caching_settings_a_vlan_an_update_and_a_rollback(
    lab, direct, disk, appliance, architecture, tmp_path
):
    def plays(result):
        return appliance.metric(f'plays_total{{result="{result}"}}')

    def assert_is(result, name, transport):
        before = plays(result)
        assert_same_frames(view(lab, url(name), transport), direct, transport)
        wait_until(lambda: plays(result) == before + 1, f"one more {result}")

    def assert_is_as_it_was():
        # After a start, the first play is compared with the origin.
        view(lab, url("film"), "udp", seconds=3)
        assert_is("hit", "film", "udp")
        assert appliance.metric("pinned_bytes") == pinned

    appliance.serve_dhcp()
    began = time.monotonic()
    # U-Boot is what offers UEFI on a Raspberry Pi.
    appliance.boot("uefi" if architecture == "amd64" else "u-boot")
    report = appliance.report(RUNNING)
    print(f"\nAfter {time.monotonic() - began:.0f} s the console said:\n{report}")
    token = appliance.token

    begun = view(lab, url("film"), "udp", seconds=7)
    assert_same(begun.video[:150], direct.video[:150], "video")
    wait_until(lambda: plays("miss") == 1, "a miss")
    assert_is("partial", "film", "udp")
    assert_is("hit", "film", "tcp")

    browser = Browser(lab, lab.box, patience=BOOT_TIME)
    browser.open(f"http://{ADDRESS}:9554/")
    browser.click("[data-action=pin]")
    unlock(browser, token)
    browser.wait_for("document.querySelector('[data-action=unpin]') !== null")
    pinned = appliance.metric("pinned_bytes")
    assert pinned > 0

    browser.evaluate("sessionStorage.clear()")
    page = SettingsPage(browser, f"{ADDRESS}:9554", token)
    assert "fault" not in page.wait_for("#findings", "is valid")
    with lab.box.open_socket(socket.SOCK_DGRAM) as time_server:
        time_server.bind((SPUR_ROUTER[0], 123))
        page.apply(page.text + NETWORK)
        page.wait_for("#outcome", "On trial")
        appliance.tag("lan", 100)
        appliance.tag("wan", 100)
        appliance.report("on vlan100")
        time_server.settimeout(BOOT_TIME)
        assert time_server.recvfrom(100)[1][0] == FIXED
    appliance.address = FIXED
    page = SettingsPage(browser, f"{FIXED}:9554", token)
    page.wait_for("#outcome", SAVED)
    assert NETWORK in disk.read("config", "millpond.toml").decode()

    assert_is("miss", "other", "udp")
    assert_is("hit", "film", "udp")
    with pytest.raises(ConnectionRefusedError):
        lab.viewer.connect((ADDRESS, 9554))

    appliance.forget_reports()
    began = time.monotonic()
    page.upload(bundle_for(architecture))
    page.wait_for("#progress", "installed, and works")
    print(f"The update took {time.monotonic() - began:.0f} s.")
    assert (disk.proven_slot(), appliance.token) == ("b", token)
    assert_is_as_it_was()

    page.upload(broken_bundle(architecture, tmp_path, Path(os.environ["KEYS"])))
    page.wait_for("#progress", "has been rolled back")
    assert disk.proven_slot() == "b"
    assert_is_as_it_was()


def test_a_lock_out_a_strangers_bundle_and_power_cuts_leave_the_box_as_it_was(
    lab, disk, appliance, tmp_path
):
    def start():
        appliance.boot()
        appliance.report(RUNNING)
        browser.open("about:blank")
        page = SettingsPage(browser, f"{ADDRESS}:9554", appliance.token)
        assert (disk.proven_slot(), page.text) == ("a", shipped)
        return page

    def cut_power():
        browser.evaluate("sessionStorage.clear()")
        appliance.cut_power()

    shipped = disk.read("config", "millpond.toml").decode()
    browser = Browser(lab, lab.box, patience=BOOT_TIME)
    appliance.serve_dhcp()
    page = start()

    page.apply(shipped + '[network]\naddress = "10.9.9.9/24"\n')
    appliance.report("10.9.9.9")
    page.wait_for("#outcome", "has been undone")
    # The page stays in reach, but after a restart the box would not find the router.
    page.apply(shipped + f'[network]\naddress = "{ADDRESS}/24"\n')
    page.wait_for("#outcome", "On trial")
    page.wait_for("#outcome", "has been undone")

    subprocess.run([SCRIPTS / "make-key", tmp_path / "keys"], check=True)
    root, foreign = REPOSITORY / "target/image/root-amd64.img", tmp_path / "foreign.raucb"
    subprocess.run(
        [SCRIPTS / "build-bundle", "amd64", root, tmp_path / "keys", foreign], check=True
    )
    page.upload(foreign)
    assert "signature" in page.wait_for("#progress", "refused")

    page.upload(bundle_for("amd64"))
    wait_until(lambda: disk.has_begun("root-b"), "the other slot to be written", BOOT_TIME)
    cut_power()
    page = start()

    page.upload(bundle_for("amd64"))
    appliance.report("will be kept once")
    cut_power()
    page = start()
    page.wait_for("#progress", "has been rolled back")
