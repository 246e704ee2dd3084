"""A real Prometheus in the box's namespace, which scrapes the box and loads the alert rules."""

import json
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from lab import REPOSITORY, LabError
from lab.box import ADMIN
from lab.network import Lab
from lab.wait import wait_until

ALERTS = REPOSITORY / "appliance/prometheus/alerts.yml"
LISTEN = ("127.0.0.1", 9090)


class Prometheus:
    def __init__(self, lab: Lab, folder: Path) -> None:
        self._lab = lab
        target = {"targets": ["{}:{}".format(*ADMIN)]}
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(ALERTS)],
            "scrape_configs": [{"job_name": "millpond", "static_configs": [target]}],
        }
        (folder / "prometheus.yml").write_text(json.dumps(config))
        server = lab.box.spawn(
            "prometheus",
            f"--config.file={folder}/prometheus.yml",
            f"--storage.tsdb.path={folder}/series",
            "--web.listen-address={}:{}".format(*LISTEN),
        )

        def scraping() -> bool:
            if not server.running:
                raise LabError(f"Prometheus exited: {server.stderr}")
            with suppress(OSError, HTTPException, json.JSONDecodeError):
                return self.values("up") == [1]
            return False

        wait_until(scraping, "Prometheus to scrape the box", timeout=60)

    def values(self, query: str) -> list[float]:
        """One for each series in the answer."""
        return [float(series["value"][1]) for series in self.api("query", query=query)["result"]]

    def api(self, path: str, **parameters: str) -> Any:
        client = HTTPConnection(*LISTEN)
        with self._lab.box.connect(LISTEN) as client.sock:
            client.request("GET", f"/api/v1/{path}?{urlencode(parameters)}")
            answer = json.load(client.getresponse())
        if answer["status"] != "success":
            raise LabError(f"Prometheus refused {parameters}: {answer['error']}")
        return answer["data"]
