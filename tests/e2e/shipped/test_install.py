"""The package and `cargo install`, each in a root of its own. `make deb-test` runs these."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from pathlib import Path

import pytest

from checks import assert_same_frames
from lab import REPOSITORY
from lab.clips import clip
from lab.ffmpeg import view
from lab.origins import start_gstreamer, url
from lab.rtsp import TRANSPORTS
from lab.wait import wait_until

pytestmark = pytest.mark.timeout(1800)

SUITES = "bookworm", "trixie"


def output(*command):
    done = subprocess.run(command, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(params=SUITES)
def debian(tmp_path, request):
    """The least of Debian, with the package and what it depends on."""
    (package,) = REPOSITORY.glob("target/dist/millpond_*_amd64.deb")
    root = tmp_path / "debian"
    output(
        *["mmdebstrap", "--variant=essential", f"--include={package}"],
        *["--hook-dir=/usr/share/mmdebstrap/hooks/file-mirror-automount", request.param, root],
    )
    yield root
    shutil.rmtree(root)


@pytest.fixture
def in_root(debian, box, tmp_path):
    """A program that runs a command inside the root."""
    (debian / box.directory.relative_to("/")).mkdir(parents=True)
    return write_script(
        tmp_path / "in-root",
        f"""#!/usr/bin/env -S unshare --mount sh -e
        mount -t proc proc {debian}/proc
        mount --bind {box.directory} {debian}{box.directory}
        exec chroot {debian} "$@"
        """,
    )


@pytest.fixture
def program(debian, box, in_root, tmp_path):
    """The package's millpond, with the root's own iptables and the unit's user and capabilities."""
    os.chown(box.directory, int(output("chroot", debian, "id", "-u", "millpond")), -1)
    capabilities = "-all,+net_admin,+net_raw,+net_bind_service"
    return write_script(
        tmp_path / "millpond",
        f"""#!/bin/sh
        exec {in_root} setpriv --reuid=millpond --regid=millpond --clear-groups \\
            --pdeathsig KILL --inh-caps={capabilities} --ambient-caps={capabilities} millpond "$@"
        """,
    )


def write_script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


def test_an_upgrade_of_the_package_disturbs_no_viewer(debian, lab, box, in_root, program):
    (package,) = REPOSITORY.glob("target/dist/millpond_*_amd64.deb")
    shutil.copy(package, box.directory / "new.deb")
    names = [str(number) for number in range(4)]
    start_gstreamer(lab, dict.fromkeys(["cached", *names], clip("bframes.mp4")))
    direct = view(lab, url("cached"), "tcp")
    box.start(program=program)
    for _ in range(2):
        view(lab, url("cached"), "tcp")
    installed = debian / "usr/bin/millpond"
    old = installed.stat().st_ino

    plan = list(zip([*["cached"] * 4, *names], cycle(TRANSPORTS)))
    with ThreadPoolExecutor(len(plan)) as pool:
        viewers = {pool.submit(view, lab, url(name), way): way for name, way in plan}
        wait_until(lambda: box.metric("viewers") == len(plan), "the viewers")
        said = lab.box.run(in_root, "dpkg", "-i", box.directory / "new.deb").stdout
        assert not any(viewer.done() for viewer in viewers)

    assert "Restarted as millpond" in said
    assert Path(f"/proc/{box.pid}/exe").stat().st_ino == installed.stat().st_ino != old
    for viewer, transport in viewers.items():
        assert_same_frames(viewer.result(), direct, transport)
    assert sorted(box.results(10)[2:]) == ["hit"] * 4 + ["miss"] * 4


def test_the_package_installs_caches_and_goes_without_a_trace(debian, program, assert_caches):
    def inside(script):
        return output("chroot", debian, "bash", "-ec", script)

    assert "is valid" in inside("millpond check --file-only")
    assert inside("dpkg --verify millpond; id -un millpond") == "millpond\n"
    completion = ". /usr/share/bash-completion/completions/millpond; complete -p millpond"
    assert "-F _millpond" in inside(completion)
    assert "file-only" in output("man", "--manpath", debian / "usr/share/man", "millpond")
    files = inside("dpkg --listfiles millpond").split()
    for ending in "/_millpond", ".fish", "/millpond.json", "/alerts.yml", ".service":
        assert any(file.endswith(ending) and (debian / file[1:]).stat().st_size for file in files)
    assert not list(debian.glob("etc/systemd/system/*/millpond.service"))

    assert_caches(program)

    inside("mkdir -p /var/cache/millpond/title-1; dpkg --purge millpond")
    # mmdebstrap leaves its copy of the package.
    left = [path for path in debian.rglob("*millpond*") if path.suffix != ".deb"]
    assert [path for path in left if debian / "tmp" not in path.parents] == []


@pytest.mark.parametrize("suite", SUITES)
def test_the_package_for_arm_installs_and_runs(suite, tmp_path):
    """`make image-test` has it cache, since qemu-user has no netfilter."""
    (package,) = REPOSITORY.glob("target/dist/millpond_*_arm64.deb")

    said = output(
        *[REPOSITORY / "scripts/with-emulator", "arm64", "mmdebstrap", "--mode=root"],
        *["--variant=essential", "--architectures=arm64", "--skip=check/qemu"],
        *[f"--include={package}", "--hook-dir=/usr/share/mmdebstrap/hooks/file-mirror-automount"],
        '--customize-hook=chroot "$1" sh -ec "dpkg --verify millpond; millpond check --file-only"',
        *[suite, tmp_path / "debian"],
    )

    shutil.rmtree(tmp_path / "debian")
    assert "is valid" in said


def test_cargo_install_from_git_caches(assert_caches, tmp_path):
    """It installs the last commit, not the working tree."""
    output("cargo", "install", "--locked", "--git", REPOSITORY.as_uri(), "--root", tmp_path)

    assert_caches(tmp_path / "bin/millpond")
