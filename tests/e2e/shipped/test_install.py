"""The package and `cargo install`, each in a root of its own. `make deb-test` runs these."""

import os
import shutil
import subprocess

import pytest

from lab import REPOSITORY

pytestmark = pytest.mark.timeout(1800)


def output(*command):
    done = subprocess.run(command, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def debian(tmp_path):
    """The least of Debian, with the package and what it depends on."""
    (package,) = REPOSITORY.glob("target/dist/millpond_*.deb")
    root = tmp_path / "debian"
    output(
        *["mmdebstrap", "--variant=essential", f"--include={package}"],
        *["--hook-dir=/usr/share/mmdebstrap/hooks/file-mirror-automount", "bookworm", root],
    )
    yield root
    shutil.rmtree(root)


def test_the_package_installs_caches_and_goes_without_a_trace(debian, box, assert_caches, tmp_path):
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

    # With the root's own iptables, and the user and capabilities that the unit gives.
    inside(f"mkdir -p {box.directory}")
    os.chown(box.directory, int(inside("id -u millpond")), -1)
    capabilities = "-all,+net_admin,+net_raw,+net_bind_service"
    program = tmp_path / "millpond"
    program.write_text(f"""#!/usr/bin/env -S unshare --mount sh -e
        mount -t proc proc {debian}/proc
        mount --bind {box.directory} {debian}{box.directory}
        exec chroot {debian} setpriv --reuid=millpond --regid=millpond --clear-groups \\
            --pdeathsig KILL --inh-caps={capabilities} --ambient-caps={capabilities} millpond "$@"
    """)
    program.chmod(0o755)
    assert_caches(program)

    inside("mkdir -p /var/cache/millpond/title-1; dpkg --purge millpond")
    # mmdebstrap leaves its copy of the package.
    left = [path for path in debian.rglob("*millpond*") if path.suffix != ".deb"]
    assert [path for path in left if debian / "tmp" not in path.parents] == []


def test_cargo_install_from_git_caches(assert_caches, tmp_path):
    """It installs the last commit, not the working tree."""
    output("cargo", "install", "--locked", "--git", REPOSITORY.as_uri(), "--root", tmp_path)

    assert_caches(tmp_path / "bin/millpond")
