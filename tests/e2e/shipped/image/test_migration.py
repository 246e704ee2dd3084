"""A disk that holds the first release's image gets this one."""

import subprocess

import pytest

from lab import REPOSITORY
from lab.appliance import DISK_SIZE, RUNNING, Disk, bundle_for, image_for
from lab.origins import url
from lab.wait import wait_until
from plays import play_hit

MIGRATE = REPOSITORY / "appliance/image/migrate"
TOKEN = "0123456789abcdef0123"


@pytest.fixture
def disk(tmp_path):
    disk = Disk(tmp_path / "disk.img", DISK_SIZE, REPOSITORY / "target/image/first-release.img.xz")
    yield disk
    disk.path.unlink()


def migrate(disk):
    return subprocess.run([MIGRATE, image_for("amd64"), disk.path], text=True, capture_output=True)


def test_it_keeps_its_settings_cache_and_pins_and_then_takes_updates(lab, origin, disk, appliance):
    written = disk.read("config", "millpond.toml").decode()
    written = written.replace('#disk = "1GiB"', 'disk = "2GiB"')
    written = written.replace("[admin]\n", f'[admin]\ntoken = "{TOKEN}"\n')
    disk.write("config", "millpond.toml", written.encode())
    assert "never been started" in migrate(disk).stderr
    disk.add_shell_to_first_release()
    appliance.serve_dhcp()
    appliance.boot()
    appliance.report(RUNNING)
    appliance.sh(f"millpond preload --pin {url()} && systemctl stop millpond && sync")
    appliance.cut_power()

    done = migrate(disk)

    assert done.returncode == 0, done.stderr
    assert "two slots already" in migrate(disk).stderr
    appliance.boot()
    assert "token       is in millpond.toml" in appliance.report(RUNNING)
    assert appliance.metric('cache_limit_bytes{tier="disk"}') == 2 << 30
    assert appliance.metric("pinned_bytes") > origin.title.size
    play_hit(lab, origin)
    assert appliance.metric("disk_errors_total") == 0

    appliance.upload(bundle_for("amd64"), TOKEN)
    appliance.report("installed, and works")
    wait_until(lambda: disk.proven_slot() == "b", "the other slot")
    assert appliance.metric("pinned_bytes") > origin.title.size
