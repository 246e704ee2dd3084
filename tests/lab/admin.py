"""A box's admin port and signals, as an operator uses them."""

import json
import os
import re
import signal
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from typing import Any

from lab import LabError
from lab.box import ADMIN, Box
from lab.namespace import Namespace
from lab.network import Lab
from lab.wait import wait_until


def call(
    host: Namespace,
    path: str,
    body: object = None,
    headers: Mapping[str, str] | None = None,
    address: tuple[str, int] = ADMIN,
) -> tuple[int, Any]:
    """GET, or with a body POST. Returns the status and the JSON."""
    client = HTTPConnection(*address)
    with host.connect(address) as client.sock:
        sent = {"Content-Type": "application/json", **(headers or {})}
        if body is None:
            client.request("GET", path, headers=sent)
        else:
            client.request("POST", path, json.dumps(body), sent)
        response = client.getresponse()
        return response.status, json.loads(response.read())


def report(box: Box, *words: str) -> Any:
    """What a subcommand prints with --json."""
    return json.loads(box.command(*words, "--json").stdout)


def daemon_pid(lab: Lab) -> int:
    """Of whatever listens on this lab's admin port."""
    listener = lab.box.sh(f"ss -Hltp sport = {ADMIN[1]}")
    return int(listener.split("pid=")[1].split(",")[0])


def reload(box: Box) -> str:
    """SIGHUP. Returns what that added to the log."""
    before = len(box.log)
    os.kill(box.pid, signal.SIGHUP)
    wait_until(lambda: "reloaded" in box.log[before:] and box.log.endswith("\n"), "the reload")
    return box.log[before:]


def restart(box: Box, how: signal.Signals = signal.SIGUSR2) -> int:
    """Restart in place. Returns for how many milliseconds the daemon says that it has paused."""
    before = len(box.log)
    os.kill(box.pid, how)

    def outcome() -> re.Match[str] | None:
        return re.search(r"pause_ms=(\d+)\n|not restarted.*\n", box.log[before:])

    wait_until(outcome, "the restart", timeout=40)
    said = outcome()
    if not said or not said[1]:
        raise LabError(box.log[before:])
    return int(said[1])


@contextmanager
def restarting(box: Box, every: float = 0.7) -> Iterator[list[int]]:
    """Keep restarting in place during this block. The list gets the length of each pause."""
    pauses: list[int] = []
    done = threading.Event()

    def keep_restarting() -> None:
        while not done.wait(every):
            pauses.append(restart(box))

    with ThreadPoolExecutor() as pool:
        restarts = pool.submit(keep_restarting)
        try:
            yield pauses
        finally:
            done.set()
            restarts.result()
