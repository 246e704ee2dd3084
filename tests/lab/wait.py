"""Waiting for something to happen, with a deadline."""

import time
from collections.abc import Callable

from lab import LabError


def wait_until(happened: Callable[[], object], what: str, timeout: float = 20) -> None:
    deadline = time.monotonic() + timeout
    while not happened():
        if time.monotonic() > deadline:
            raise LabError(f"waited {timeout:g} s for {what}")
        time.sleep(0.05)
