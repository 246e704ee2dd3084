"""Several labs whose boxes are also on one switch, with a real etcd.

Each lab has its own viewer and origin at the usual addresses, so to the boxes it is one origin.

    viewer ─── box ─── origin
                └─── switch, etcd
"""

import json
import secrets
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

from lab import LabError
from lab.admin import call
from lab.box import Box
from lab.namespace import Namespace
from lab.network import Lab
from lab.wait import wait_until

ETCD = "203.0.113.100"
PORT = 9555


def address(number: int) -> str:
    return f"203.0.113.{number + 1}"


class Site:
    def __init__(self, count: int = 3) -> None:
        self._cleanup = ExitStack()
        with self._cleanup as cleanup:
            # etcd syncs every write, and a busy disk would cost it its leader.
            home = tempfile.TemporaryDirectory(prefix="millpond-site-", dir="/dev/shm")
            self.home = Path(cleanup.enter_context(home))
            self.switch = cleanup.enter_context(closing(Namespace()))
            self.switch.sh(f"""
                ip link set lo up
                ip link add br0 up type bridge
                ip address add {ETCD}/24 dev br0
            """)
            self.labs = [cleanup.enter_context(Lab()) for _ in range(count)]
            self.boxes = [Box(lab) for lab in self.labs]
            for number, lab in enumerate(self.labs):
                self._plug_in(number, lab)
            self._cleanup = cleanup.pop_all()
        self.secret = self.home / "cluster.key"
        self.secret.write_text(secrets.token_hex(32) + "\n")
        self.url = f"http://{ETCD}:2379"
        self.etcd_options: list[str] = []
        self.etcdctl_options: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def table(self, *settings: str, secret: Path | None = None) -> str:
        """For `Box.configure`. `settings` are more lines of it."""
        lines = f'etcd = ["{self.url}"]', f'secret_file = "{secret or self.secret}"'
        return "\n".join(["[cluster]", *lines, *settings, ""])

    def start(
        self, *settings: str, ram: str = "64MiB", disk: str = "1GiB", cache: str = ""
    ) -> None:
        """Start etcd and every box, and wait for them to find each other."""
        self.start_etcd()
        for box in self.boxes:
            box.configure(ram=ram, disk=disk, cache=cache, extra=self.table(*settings))
            box.start()
        self.wait_for_all()

    def start_etcd(self, on: Namespace | None = None) -> None:
        self._etcd_host = on or self.switch
        self._etcd = self._etcd_host.spawn(
            *["etcd", "--data-dir", str(self.home / "etcd"), *self.etcd_options],
            *["--listen-client-urls", self.url, "--advertise-client-urls", self.url],
            urgent=True,
        )

        def answers() -> bool:
            if not self._etcd.running:
                raise LabError(f"etcd exited: {self._etcd.stderr}")
            return self._etcdctl(["get", "/"], check=False).returncode == 0

        wait_until(answers, "etcd", 60)

    def stop_etcd(self) -> None:
        self._etcd.stop(signal.SIGKILL)

    def etcdctl(self, *words: str) -> str:
        return self._etcdctl(words).stdout

    def compact(self) -> None:
        header = json.loads(self.etcdctl("get", "/", "--write-out=json"))["header"]
        self.etcdctl("compaction", str(header["revision"]))

    def set_link(self, number: int, *, up: bool) -> None:
        """What is sent over a link that is down is lost without a word."""
        self.switch.sh(f"ip link set port{number} {'master br0' if up else 'nomaster'}")

    def cluster(self, number: int) -> Any:
        return call(self.labs[number].box, "/api/status")[1]["cluster"]

    def titles(self, number: int) -> Any:
        return call(self.labs[number].box, "/api/titles")[1]

    def holders(self, name: str) -> list[int]:
        """The boxes that have all of a title."""
        whole = {"name": name, "state": "complete"}.items()
        everyone = range(len(self.labs))
        return [n for n in everyone if any(whole <= title.items() for title in self.titles(n))]

    def wait_for_all(self) -> None:
        others = len(self.labs) - 1
        wait_until(
            lambda: all(box.metric("siblings") == others for box in self.boxes), "every box to join"
        )

    def wait_for_one_copy(self, name: str) -> int:
        """Returns the title's home, once it is only there and every box knows that."""
        kept = '"complete":true,"growing":false,"home":true'
        wait_until(
            lambda: self.all_entries_say(kept) and len(self.holders(name)) == 1,
            f"one copy of {name}",
            30,
        )
        return self.holders(name)[0]

    def all_entries_say(self, text: str) -> bool:
        """Of the copies that etcd lists, which every box knows of."""
        entries = self.etcdctl("get", "--prefix", "/millpond/titles/", "--print-value-only")
        known = {box.metric("directory_entries") for box in self.boxes}
        return known == {entries.count(text)} == {len(entries.splitlines())} != {0}

    def _etcdctl(
        self, words: Sequence[str], check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        options = "--endpoints", self.url, *self.etcdctl_options
        return self._etcd_host.run("etcdctl", *options, *words, check=check)

    def _plug_in(self, number: int, lab: Lab) -> None:
        self.switch.sh(f"""
            ip link add port{number} up master br0 type veth peer name site0 netns {lab.box.pid}
        """)
        # The labs' viewers all have one address.
        lab.box.sh(f"""
            ip link set site0 up
            ip address add {address(number)}/24 dev site0
            iptables -t nat -A POSTROUTING -o site0 -j MASQUERADE
        """)
