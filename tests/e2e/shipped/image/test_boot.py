"""What the image does when it is started, and what is on it."""

import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import assert_plays
from lab.appliance import ADDRESS, DISK_SIZE, RUNNING, image_for
from lab.network import BOX_LAN
from lab.origins import url
from lab.probe import watch
from lab.scripted import titles
from lab.wait import wait_until
from plays import STALL, play, play_hit


def as_notepad_saves(text):
    return text.replace("\n", "\r\n").encode("utf-16")


@pytest.mark.parametrize(
    ("firmware", "bus", "card", "viewers", "router"),
    [("bios", "sata", "e1000", 2, 3), ("uefi", "usb", "virtio-net-pci", 3, 2)],
)
def test_out_of_the_box_a_miss_and_then_a_hit(
    lab, origin, disk, appliance, firmware, bus, card, viewers, router
):
    appliance.serve_dhcp()
    began = time.monotonic()
    appliance.boot(firmware, bus, card, viewers_slot=viewers)

    report = appliance.report(RUNNING)
    print(f"\nAfter {time.monotonic() - began:.0f} s the console said:\n{report}")
    assert f"address  {ADDRESS}" in report
    assert re.search(rf"enp0s{router} .*leads to the router", report)
    assert f"on enp0s{viewers}, RTSP" in report
    assert not re.search(r"\bfault|warning|FAILED", appliance.console)

    miss, hit = play(lab, origin), play_hit(lab, origin)
    print(f"Of the title's size, the miss took {miss:.1%} from the origin and the hit {hit:.1%}.")
    assert miss > 1
    play_hit(lab, origin, "tcp")
    wait_until(lambda: appliance.metric('plays_total{result="hit"}') == 4, "four hits")
    assert appliance.metric('plays_total{result="miss"}') == 1

    with pytest.raises(ConnectionRefusedError):
        lab.viewer.connect((ADDRESS, 9554))

    assert disk.partition("data").stop > DISK_SIZE - (2 << 20)
    assert appliance.metric('cache_limit_bytes{tier="disk"}') > 0.75 * DISK_SIZE
    assert appliance.metric("disk_errors_total") == 0


def test_a_broken_configuration_is_shown_and_the_box_still_forwards(lab, origin, disk, appliance):
    broken = '[intercept]\nlan = ["auto"]\n[cache]\nrma = "32MiB"\n'
    disk.write("config", "millpond.toml", as_notepad_saves(broken))
    appliance.serve_dhcp()
    appliance.boot()

    report = appliance.report(ADDRESS)

    assert all(words in report for words in ("NOT CACHING", "line 4", "did you mean `ram`"))
    assert min(play(lab, origin), play(lab, origin)) > 1


def test_it_says_what_it_needs_until_a_lease_comes_and_then_follows_the_cables(
    lab, origin, appliance
):
    appliance.boot()

    report = appliance.report("not known which port faces the viewers")

    assert all(words in report for words in ("waiting for DHCP", "millpond.toml", 'lan = ["enp0s'))
    assert play(lab, origin) > 1
    appliance.serve_dhcp()
    assert "on enp0s3, RTSP" in appliance.report(RUNNING)

    appliance.swap_cables()
    # Any frame from the router shows where it is now.
    with lab.router.open_socket(socket.SOCK_DGRAM) as router:
        router.sendto(b"", (ADDRESS, 9))
    assert RUNNING in appliance.report("on enp0s2, RTSP")
    assert play(lab, origin) > 1
    play_hit(lab, origin)


def test_the_unit_under_systemd_with_a_file_from_notepad(lab, origin, disk, appliance):
    """One boot serves for all of these, because a boot is slow."""
    written = disk.read("config", "millpond.toml").decode()
    written = written.replace('["auto"]', '["enp0s3"]').replace('#disk = "1GiB"', 'disk = "2GiB"')
    written = written.replace('listen = "0.0.0.0:', f'listen = "{ADDRESS}:')
    written += '[[origin]]\naddress = "203.0.113.0/24"\ncredentials_file = "/config/credentials"\n'
    disk.write("config", "millpond.toml", as_notepad_saves(written))
    disk.write("config", "credentials", as_notepad_saves("ada:sesame\n"))
    disk.add_shell()
    appliance.serve_dhcp()
    appliance.boot()
    appliance.report(RUNNING)
    lab.viewer.connect((ADDRESS, 9554)).close()

    def unit(name):
        return appliance.sh(f"systemctl show --value --property {name} millpond")

    assert appliance.metric('cache_limit_bytes{tier="disk"}') == 2 << 30
    assert appliance.sh("systemctl is-system-running --wait") == "running"
    assert appliance.sh("stat -fc %S /var/cache/millpond") == "4096"
    wait_until(
        lambda: appliance.sh("cat /etc/resolv.conf") == f"nameserver {BOX_LAN}", "a resolver"
    )
    assert "Read-only file system" in appliance.sh("! touch /new")

    # Its own user, with CAP_NET_ADMIN, CAP_NET_RAW and CAP_NET_BIND_SERVICE alone.
    pid = unit("MainPID")
    assert appliance.sh(f"stat -c %U /proc/{pid}") == "millpond"
    assert appliance.sh(f"grep CapEff /proc/{pid}/status").endswith("0000000000003400")

    # A reload takes the new file, and the viewer plays on. A broken file fails the reload.
    origin.title = titles.h264_and_aac(seconds=20)
    play(lab, origin)
    with ThreadPoolExecutor() as pool:
        hit = pool.submit(play_hit, lab, origin)
        wait_until(lambda: appliance.metric('viewers{source="cache"}') == 1, "the viewer")
        appliance.sh("sed -i s/2GiB/3GiB/ /run/millpond.toml; systemctl reload millpond")
        assert appliance.metric('viewers{source="cache"}') == 1
        hit.result()
    assert appliance.metric('cache_limit_bytes{tier="disk"}') == 3 << 30

    # The hardened unit lets the daemon restart in place, and the viewer plays on.
    with ThreadPoolExecutor() as pool:
        hit = pool.submit(watch, lab, url(), "udp")
        wait_until(lambda: appliance.metric('viewers{source="cache"}') == 1, "the viewer")
        assert "Restarted" in appliance.sh("millpond restart --config /run/millpond.toml")
        assert appliance.metric('viewers{source="cache"}') == 1
    assert_plays(hit.result(), origin.title, stall=STALL)
    assert appliance.sh(f"grep CapEff /proc/{pid}/status").endswith("0000000000003400")
    print("\n" + appliance.sh("journalctl --unit millpond --grep 'restarted in place'"))

    appliance.sh("echo oops >>/run/millpond.toml; ! systemctl reload millpond")
    appliance.sh("sed -i /oops/d /run/millpond.toml")
    assert (unit("MainPID"), unit("NRestarts")) == (pid, "0")
    print("\n" + appliance.sh("grep -E 'MemTotal|MemAvailable' /proc/meminfo"))

    # A stop removes the rules, and what was in RAM is on the data partition for the next start.
    assert "MILLPOND" not in appliance.sh("systemctl stop millpond; iptables-save")
    appliance.report("millpond is not running")
    appliance.sh("systemctl start millpond")
    play_hit(lab, origin)
    assert appliance.metric('cache_limit_bytes{tier="disk"}') == 3 << 30

    # The watchdog replaces a daemon that hangs.
    appliance.sh(f"kill -STOP {unit('MainPID')}")
    wait_until(lambda: (unit("NRestarts"), unit("SubState")) == ("1", "running"), "a restart", 120)
    assert "Watchdog timeout" in appliance.sh("journalctl --unit millpond")

    # The cache outlasts a power cut.
    appliance.sh("sync")
    appliance.cut_power()
    appliance.boot()
    appliance.report(RUNNING)
    play_hit(lab, origin)


@pytest.mark.parametrize("architecture", ["arm64"])
def test_it_has_the_raspberry_pis_files_and_edk2_starts_it_too(lab, origin, disk, appliance):
    for file in "start4.elf", "fixup4.dat", "bcm2711-rpi-4-b.dtb", "u-boot.bin", "config.txt":
        assert disk.read("boot", file)
    appliance.serve_dhcp()
    appliance.boot("uefi")
    appliance.report(RUNNING)
    assert play(lab, origin) > 1
    play_hit(lab, origin)


@pytest.mark.parametrize("architecture", ["amd64", "arm64"])
def test_it_is_small_and_holds_no_password_key_or_package_source(disk, architecture, tmp_path):
    root = tmp_path / "root"
    offset = str(disk.partition("root-a").start)
    unpack = "unsquashfs", "-quiet", "-no-progress", "-offset", offset, "-dest", root, disk.path
    subprocess.run([*unpack, "etc", "root", "home", "var"], check=True)
    files = {
        str(path.relative_to(root)): path.read_bytes()
        for path in root.rglob("*")
        if path.is_file() and not path.is_symlink()
    }

    assert image_for(architecture).stat().st_size <= 150 << 20
    listing = subprocess.check_output([*unpack[:5], "-ls", disk.path], text=True)
    for driver in "r8152", "ax88179_178a", "asix", "cdc_ether", "cdc_ncm", "lan78xx", "rtl8153b-2":
        assert f"/{driver}." in listing
    # An account's line in the second file takes the place of its line in the first.
    lines = (files["etc/passwd"] + files["etc/shadow"]).splitlines()
    accounts = dict(line.split(b":")[:2] for line in lines)
    assert b"root" in accounts
    assert set(accounts.values()) <= {b"*", b"!", b"!*"}
    assert (files["etc/machine-id"], files.get("etc/resolv.conf")) == (b"", None)
    assert files["etc/hostname"] == b"millpond\n"
    # RAUC depends on curl, and so on the library libssh2.
    unwanted = re.compile(r"/apt/|(?<!lib)ssh|random-seed|\.(key|pem)$")
    assert [name for name in files if unwanted.search(name)] == []
    secrets = re.compile(rb"PRIVATE KEY|^deb |^URIs:|^Acquire::", re.M)
    assert [name for name, content in files.items() if secrets.search(content)] == []
