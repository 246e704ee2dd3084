"""What can be told of the systemd unit without starting it. `make image-test` starts it."""

import subprocess

from lab import REPOSITORY
from lab.box import BINARY

UNIT = REPOSITORY / "systemd/millpond.service"


def analyze(*arguments):
    done = subprocess.run(["systemd-analyze", *arguments], text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_its_exposure_is_at_most_3():
    analyze("security", "--offline=true", "--threshold=30", UNIT)


def test_systemd_understands_every_line(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/bin/millpond", str(BINARY)))

    analyze("verify", "--recursive-errors=no", "--man=no", unit)
