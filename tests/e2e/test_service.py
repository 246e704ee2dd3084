"""What a service manager relies on: reloads, notifications, and no need for root."""

import os
import shutil
import signal
import socket

import pytest

from checks import assert_plays
from lab.admin import reload, report
from lab.box import BINARY
from lab.namespace import AS_NOBODY
from lab.network import ORIGIN
from lab.origins import url
from lab.probe import Probe, confirm, watch
from lab.wait import wait_until


def test_reloads_good_and_bad_do_not_disturb_a_viewer(lab, box, origin):
    box.start()
    watch(lab, url(), "udp")
    with Probe(lab, url(), "udp") as viewer:
        recording = viewer.play()
        viewer.receive(0.5)
        rule = f'[[origin]]\naddress = "{ORIGIN}"\nbypass = true'
        # The port is taken, so the restart that these settings need is called off.
        lab.cleanup.enter_context(lab.box.open_socket(socket.SOCK_STREAM)).bind(("", 8555))
        box.configure(ram="32MiB", disk="2GiB", extra=f"{rule}\n[serve]\nlisten = '0.0.0.0:8555'")
        assert "these need a restart: cache.ram, serve.listen\n" in reload(box)
        viewer.receive(0.5)
        box.configure(extra="[admin]\nlisen = 1")
        said = reload(box)
        assert "the old settings stay" in said
        assert "did you mean `listen`" in said
        viewer.receive_to_end()
    assert_plays(recording, origin.title)
    assert box.results(2) == ["miss", "hit"]

    assert box.metric("last_reload_successful") == 0
    assert box.metric("cache_limit_bytes", tier="ram") == 64 << 20
    assert box.metric("cache_limit_bytes", tier="disk") == 2 << 30
    watch(lab, url(), "tcp", seconds=0.2)
    assert box.metric("bypassed_total", reason="operator") == 1
    status = lab.box.run(BINARY, "status", "--admin", "127.0.0.1:9554").stdout
    assert "reload was refused" in status
    assert "restart is needed for cache.ram" in status
    assert "cannot listen on 0.0.0.0:8555 (serve.listen)" in status

    box.configure()
    reload(box)
    status = report(box, "status")
    assert (status["reload_refused"], status["restart_needed"]) == (False, [])


def test_it_caches_and_notifies_with_two_capabilities_and_no_root(lab, box, origin):
    box.directory.chmod(0o777)
    binary = shutil.copy(BINARY, box.directory)
    address = box.directory / "notify"
    manager = lab.cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(str(address))
    manager.settimeout(20)
    address.chmod(0o777)

    def next_state():
        while (state := manager.recv(256).split()[0].decode()) == "WATCHDOG=1":
            pass
        return state

    caps = "-all,+net_admin,+net_raw"
    daemon = lab.box.spawn(
        *("setpriv", *AS_NOBODY, "--no-new-privs", "--pdeathsig", "KILL"),
        *(f"--{kind}={caps}" for kind in ("inh-caps", "ambient-caps", "bounding-set")),
        *("sh", "-c", 'export WATCHDOG_PID=$$; exec env "$@"', "-"),
        *(f"NOTIFY_SOCKET={address}", "WATCHDOG_USEC=6000000"),
        *(binary, "run", "--config", box.config),
    )
    assert next_state() == "READY=1", daemon.stderr
    assert box.get("/healthz")[0] == 200
    assert manager.recv(256) == b"WATCHDOG=1\n"
    os.kill(daemon.pid, signal.SIGHUP)
    assert [next_state(), next_state()] == ["RELOADING=1", "READY=1"]

    watch(lab, url(), "udp")
    confirm(lab, url())
    assert "Restarted" in box.command("restart").stdout
    assert [next_state(), next_state()] == ["RELOADING=1", "READY=1"]
    assert_plays(watch(lab, url(), "udp"), origin.title)
    wait_until(lambda: "result=hit" in daemon.stderr, "a hit")
    assert manager.recv(256) == b"WATCHDOG=1\n"

    daemon.stop(signal.SIGTERM)
    assert (next_state(), daemon.wait(0)) == ("STOPPING=1", 0)
    assert "MILLPOND" not in lab.box.sh("iptables-save")
    assert box.media_files()


@pytest.mark.parametrize("what", ["man", "bash", "zsh", "fish"])
def test_the_manual_and_the_completions_know_every_subcommand(box, what):
    text = box.command("generate", what).stdout
    assert all(word in text for word in ("run", "rules", "status", "purge", "preload", "seconds"))
