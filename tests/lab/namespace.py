"""An anonymous network namespace: it has no name to leak, and ends with its last process."""

import ctypes
import os
import shlex
import socket
import subprocess
from collections.abc import Sequence
from pathlib import Path

from lab import LabError
from lab.process import DIE_WITH_PARENT, Process
from lab.wait import wait_until

CLONE_NEWNET = 0x40000000
URGENT = -10
PROMPT = -19
AS_NOBODY = ("--reuid=nobody", "--regid=nogroup", "--clear-groups")

_libc = ctypes.CDLL(None, use_errno=True)


class Namespace:
    def __init__(self) -> None:
        holder = Process([*DIE_WITH_PARENT, "unshare", "--net", "sh", "-c", "echo; exec sleep inf"])
        wait_until(lambda: holder.stdout or not holder.running, "a network namespace")
        if not holder.running:
            raise LabError(f"cannot make a network namespace (this needs root): {holder.stderr}")
        self.pid = holder.pid
        self._path = Path(f"/proc/{holder.pid}/ns/net")
        self._processes = [holder]

    def close(self) -> None:
        for process in reversed(self._processes):
            process.stop()

    def run(
        self, *command: str | Path, check: bool = True, timeout: float = 30
    ) -> subprocess.CompletedProcess[str]:
        """Run a program to its end."""
        done = subprocess.run(
            self._enter(command),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        if check and done.returncode != 0:
            raise LabError(f"`{shlex.join(map(str, command))}` failed: {done.stderr}")
        return done

    def sh(self, script: str) -> str:
        """Run shell commands, stopping at the first that fails, and return their output."""
        return self.run("sh", "-ec", script).stdout

    def spawn(
        self,
        *command: str | Path,
        root: bool = True,
        urgent: bool = False,
        prompt: bool = False,
        pass_fds: Sequence[int] = (),
    ) -> Process:
        """Start a program that runs until it is stopped or the namespace is closed.

        All hosts share the processors, so one that must keep up with media is `urgent`.
        Every viewer waits for the origin and the box, so those are `prompt`, which comes first.
        """
        priority = ["nice", "-n", str((PROMPT if prompt else URGENT if urgent else 0) - os.nice(0))]
        process = Process(priority + self._enter(command, root), pass_fds)
        self._processes.append(process)
        return process

    def open_socket(
        self,
        kind: socket.SocketKind = socket.SOCK_STREAM,
        family: socket.AddressFamily = socket.AF_INET,
        protocol: int = 0,
    ) -> socket.socket:
        """A socket that lives in this namespace, for use from any thread of this process."""
        with Path("/proc/thread-self/ns/net").open() as home, self._path.open() as here:
            _setns(here.fileno())
            try:
                return socket.socket(family, kind, protocol)
            finally:
                _setns(home.fileno())

    def connect(self, address: tuple[str, int], timeout: float = 10) -> socket.socket:
        stream = self.open_socket(family=family_of(address[0]))
        stream.settimeout(timeout)
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            stream.connect(address)
        except OSError:
            stream.close()
            raise
        return stream

    def listen(self, address: tuple[str, int]) -> socket.socket:
        listener = self.open_socket(family=family_of(address[0]))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen()
        return listener

    def bytes_received(self, interface: str) -> int:
        """The interface's own counter, headers included."""
        for line in Path(f"/proc/{self.pid}/net/dev").read_text().splitlines():
            name, _, counters = line.partition(":")
            if name.strip() == interface:
                return int(counters.split()[0])
        raise LabError(f"no interface named {interface}")

    def _enter(self, command: Sequence[str | Path], root: bool = True) -> list[str]:
        user = () if root else AS_NOBODY
        return ["nsenter", f"--net={self._path}", *DIE_WITH_PARENT, *user, *map(str, command)]


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _setns(fd: int) -> None:
    if _libc.setns(fd, CLONE_NEWNET) != 0:
        errno = ctypes.get_errno()
        raise OSError(errno, os.strerror(errno))
