"""Child processes that cannot outlive the lab."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Sequence

# The kernel sends this when the *thread* that started the child ends, however it ends.
DIE_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL")


class Process:
    """A background program whose output can be read while it runs."""

    def __init__(self, command: Sequence[str], pass_fds: Sequence[int] = ()) -> None:
        self._stdout = tempfile.TemporaryFile()  # noqa: SIM115
        self._stderr = tempfile.TemporaryFile()  # noqa: SIM115
        self._child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=self._stdout,
            stderr=self._stderr,
            pass_fds=pass_fds,
            # Ctrl-C goes to us alone, and we clean up in order. In a session of its own, the
            # kernel's autogroups would leave `nice` with no effect.
            process_group=0,
        )
        self.pid = self._child.pid

    @property
    def running(self) -> bool:
        return self._child.poll() is None

    @property
    def stdout(self) -> str:
        return _read_all(self._stdout.fileno())

    @property
    def stderr(self) -> str:
        return _read_all(self._stderr.fileno())

    def wait(self, timeout: float) -> int:
        return self._child.wait(timeout)

    def stop(self, how: signal.Signals = signal.SIGKILL, timeout: float = 10) -> int:
        self._child.send_signal(how)
        return self.wait(timeout)


def _read_all(fd: int) -> str:
    """Read without moving the file offset, which the child shares."""
    return os.pread(fd, os.fstat(fd).st_size, 0).decode(errors="replace")
