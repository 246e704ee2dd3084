"""The millpond daemon, running in the lab's middle namespace."""

import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from lab import REPOSITORY, LabError
from lab.network import ORIGIN, VIEWER_NETWORKS, Lab
from lab.process import Process
from lab.wait import wait_until

BINARY = Path(os.environ.get("MILLPOND") or REPOSITORY / "target/release/millpond").resolve()
ADMIN = ("127.0.0.1", 9554)


@dataclass(frozen=True)
class Play:
    """A line of the daemon's log."""

    result: str
    saved: int


class Box:
    def __init__(self, lab: Lab) -> None:
        if not BINARY.is_file():
            raise LabError(f"{BINARY} is missing: run `cargo build --release`")
        self._lab = lab
        self._runs: list[Process] = []
        self.directory = Path(tempfile.mkdtemp(prefix="millpond-lab-"))
        # A process removes the directory, so that it goes even if this one is killed.
        janitor = subprocess.Popen(
            ["sh", "-c", 'read -r _; rm -rf "$0"', self.directory],
            stdin=subprocess.PIPE,
            start_new_session=True,
        )
        lab.cleanup.enter_context(janitor)
        lab.cleanup.callback(self.kill)

        self.config = self.directory / "millpond.toml"
        self.cache = self.directory / "cache"
        self.configure()

    def media_files(self) -> list[Path]:
        return sorted(self.cache.glob("title-*/media-*"))

    def configure(
        self,
        *,
        ram: str = "64MiB",
        disk: str = "1GiB",
        ignore_no_cache: bool = False,
        cache: str = "",
        extra: str = "",
    ) -> None:
        """For the next start. `cache` is more of that table and `extra` more tables, in TOML."""
        lines = ["[intercept]", 'lan = ["lan0"]']
        if self._lab.layout == "beside":
            lines += [f"viewers = {list(VIEWER_NETWORKS)}"]
        lines += ["[cache]", f'ram = "{ram}"', f'disk = "{disk}"', f'dir = "{self.cache}"']
        lines += cache.splitlines()
        if ignore_no_cache:
            lines += ["[[origin]]", f'address = "{ORIGIN}"', "ignore_no_cache = true"]
        self.config.write_text("\n".join([*lines, extra]) + "\n")

    def give_credentials(
        self, text: str, address: str = ORIGIN, *, single_session: bool = False
    ) -> Path:
        """Writes a `credentials_file`, and adds a table that names it to the configuration."""
        path = self.directory / "credentials"
        path.touch(0o600)
        path.write_text(text)
        with self.config.open("a") as config:
            config.write(f'[[origin]]\naddress = "{address}"\ncredentials_file = "{path}"\n')
            if single_session:
                config.write("single_session = true\n")
        return path

    def command(self, *words: str, check: bool = True) -> subprocess.CompletedProcess[str]:
        """Run a subcommand with this box's configuration."""
        return self._lab.box.run(BINARY, *words, "--config", self.config, check=check)

    def start(self, *options: str, under: Sequence[str] = (), program: Path | None = None) -> None:
        """`under` is a program that ends by executing the daemon."""
        daemon = self._lab.box.spawn(
            *under, program or BINARY, "run", "--config", self.config, *options, prompt=True
        )
        self._runs.append(daemon)

        def healthy() -> bool:
            if not daemon.running:
                raise LabError(f"millpond exited: {daemon.stderr}")
            with suppress(OSError, HTTPException):
                return self.get("/healthz")[0] == 200
            return False

        wait_until(healthy, "/healthz")

    def terminate(self) -> int:
        """SIGTERM. Returns the exit status, which is promised within 10 s."""
        return self._runs[-1].stop(signal.SIGTERM, timeout=10)

    def wait(self) -> int:
        """Wait for the daemon to exit by itself, and return its status."""
        return self._runs[-1].wait(timeout=10)

    def kill(self) -> None:
        for daemon in self._runs:
            daemon.stop(signal.SIGKILL)

    @property
    def pid(self) -> int:
        return self._runs[-1].pid

    @property
    def resident_kib(self) -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0])

    @property
    def log(self) -> str:
        """The standard error of every run so far."""
        return "".join(daemon.stderr for daemon in self._runs)

    def plays(self, count: int) -> list[Play]:
        """Every play logged, once there are this many. A play is logged as its session ends."""

        def logged() -> list[Play]:
            lines = re.findall(r"^(?=.*\bresult=(hit|partial|miss)).*\bsaved=(\d+)", self.log, re.M)
            return [Play(result, int(saved)) for result, saved in lines]

        wait_until(lambda: len(logged()) >= count, f"play {count} to be logged", timeout=10)
        return logged()

    def results(self, count: int) -> list[str]:
        return [play.result for play in self.plays(count)]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples of `millpond_<name>` that have these labels."""
        samples = re.findall(rf"^millpond_{name}(\{{.*\}})? (\S+)$", self.get("/metrics")[1], re.M)
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        return sum(float(value) for found, value in samples if all(w in found for w in wanted))

    def get(self, path: str) -> tuple[int, str]:
        client = HTTPConnection(*ADMIN)
        with self._lab.box.connect(ADMIN) as client.sock:
            client.request("GET", path)
            response = client.getresponse()
            return response.status, response.read().decode()
