"""The static binaries. `make static-test` runs these, after the unit tests for ARM."""

import shutil
import subprocess

import pytest

from lab import REPOSITORY

DIST = REPOSITORY / "target/dist"
EMULATORS = REPOSITORY / "target/tools/qemu-user/usr/bin"


@pytest.mark.parametrize(
    ("machine", "emulator"),
    [("x86_64", None), ("aarch64", "qemu-aarch64-static"), ("armv7", "qemu-arm-static")],
)
def test_each_runs_in_a_root_with_no_library(tmp_path, machine, emulator):
    programs = [EMULATORS / emulator] if emulator else []
    programs.append(DIST / f"millpond-{machine}")
    for program in programs:
        shutil.copy(program, tmp_path)
    # More than 32 bits of bytes.
    (tmp_path / "a.toml").write_text('[intercept]\nlan = ["a"]\n[cache]\ndisk = "5GiB"\n')

    command = ["chroot", tmp_path, *(f"/{program.name}" for program in programs)]
    said = subprocess.check_output([*command, "check", "--file-only", "--config", "/a.toml"])

    assert b"5GiB in /var/cache/millpond" in said


def test_the_one_for_this_machine_caches(assert_caches):
    assert_caches(DIST / "millpond-x86_64")
