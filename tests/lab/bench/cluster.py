"""What a cluster costs each box in memory, and etcd in writes."""

import hashlib
import hmac
import json
import time
from base64 import b64encode
from collections.abc import Mapping
from http.client import HTTPConnection
from pathlib import Path

from lab import LabError
from lab.bench import print_table
from lab.origins import url
from lab.probe import watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.site import ETCD, Site
from lab.wait import wait_until

BOXES = 100
IDLE_SECONDS = 10


def directory() -> None:
    """The other boxes are entries in etcd, as each would write them for whole two-hour films."""
    rows = []
    with Site(1) as site:
        site.start()
        [box] = site.boxes
        empty = box.resident_kib
        stock = {"fingerprint": 2**63, "ranges": [[0, 7200]], "tracks": 3, "bytes": 7 * 10**9}
        stock |= {"complete": True, "home": True, "copies": 1}
        addresses = [f"203.0.113.{101 + number}:9555" for number in range(BOXES)]
        _put(site, {f"boxes/{it}": {"capacity": 10**13, "viewers": 0} for it in addresses})
        for before, each in (0, 200), (200, 1000):
            for number in range(before, each):
                keys = {
                    it: hashlib.sha256(f"{it} {number}".encode()).hexdigest() for it in addresses
                }
                _put(site, {f"titles/{key}/{it}": stock for it, key in keys.items()})
            box.terminate()
            began, entries = time.monotonic(), BOXES * each
            box.start()
            wait_until(lambda: box.metric("cluster_joined"), "the box to join", 120)
            took = time.monotonic() - began
            if box.metric("directory_entries") < entries:
                raise LabError("the box has not taken in every entry")
            used = _cpu_seconds(box.pid)
            time.sleep(IDLE_SECONDS)
            cores, grown = (_cpu_seconds(box.pid) - used) / IDLE_SECONDS, box.resident_kib - empty
            sizes = f"{grown / 1024:.1f}", f"{grown * 1024 / entries:.0f}"
            rows.append([f"{entries:,}", *sizes, f"{took:.1f}", f"{cores:.3f}"])
    heading = "Entries", "MiB", "Bytes an entry", "Joined after, s", "Cores"
    print_table(f"The directory of {BOXES} boxes", heading, rows)


def writes() -> None:
    title, rows = titles.h264_and_aac(seconds=75), []
    with Site() as site:
        for lab in site.labs:
            ScriptedOrigin(lab, title)
        site.start()
        time.sleep(1)

        def play(what: str, number: int) -> int:
            before = sum(box.metric("etcd_writes_total") for box in site.boxes)
            watch(site.labs[number], url(), "tcp")
            home = site.wait_for_one_copy(url())
            after = sum(box.metric("etcd_writes_total") for box in site.boxes)
            rows.append([what.format("at" if home == number else "away from"), int(after - before)])
            return home

        home = play("A miss, {} the title's home", 1)
        play("A hit, {} the title's home", (home + 1) % 3)
    print_table(f"Writes to etcd for a play of {title.duration} s", ("Play", "Keys"), rows)


def _put(site: Site, entries: Mapping[str, object]) -> None:
    key = hmac.digest(site.secret.read_bytes().strip(), b"millpond entries", "sha256")

    def put(name: str, entry: object) -> object:
        value = json.dumps(entry, separators=(",", ":"))
        tag = b64encode(hmac.digest(key, f"{name} {value}".encode(), "sha256")).decode().rstrip("=")
        fields = {"key": f"/millpond/{name}", "value": f"{value} {tag}"}
        return {"request_put": {k: b64encode(v.encode()).decode() for k, v in fields.items()}}

    client = HTTPConnection(ETCD, 2379)
    with site.switch.connect((ETCD, 2379)) as client.sock:
        client.request(
            "POST", "/v3/kv/txn", json.dumps({"success": [put(*it) for it in entries.items()]})
        )
        if (reply := client.getresponse()).status != 200:
            raise LabError(f"etcd says: {reply.read().decode()}")


def _cpu_seconds(pid: int) -> float:
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9
