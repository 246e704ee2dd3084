"""Headless Chromium in a namespace, driven through its DevTools pipe."""

import base64
import json
import shutil
import socket
import tempfile
from pathlib import Path
from typing import Any

from lab import LabError
from lab.namespace import Namespace
from lab.network import MANAGEMENT, SPUR_HOST, Lab
from lab.wait import wait_until

TIMEOUT = 60
FLAGS = (
    "--headless --remote-debugging-pipe --disable-gpu --disable-quic --no-first-run "
    "--no-proxy-server --disable-background-networking --disable-component-update "
    "--disable-sync --disable-extensions --disable-breakpad --hide-scrollbars "
    "--no-sandbox"  # The lab runs as root, which the sandbox refuses.
)
NAMES = (
    "MAP *.example 127.0.0.1, MAP * ~NOTFOUND, "
    f"EXCLUDE 127.0.0.1, EXCLUDE {MANAGEMENT[0]}, EXCLUDE {SPUR_HOST[0]}"
)


class Browser:
    """One tab. Every name under `.example` leads to loopback, and no other name resolves."""

    def __init__(self, lab: Lab, host: Namespace, patience: float = 20) -> None:
        if not shutil.which("chromium"):
            raise LabError("chromium is missing: run `make packages`")
        self.events: list[Any] = []
        self._patience = patience
        self._calls = 0
        self._unread = b""
        self._session: dict[str, str] = {}
        profile = tempfile.TemporaryDirectory(prefix="millpond-lab-", ignore_cleanup_errors=True)
        self._pipe, theirs = socket.socketpair()
        self._pipe.settimeout(TIMEOUT)
        lab.cleanup.enter_context(self._pipe)
        with theirs:
            self._process = host.spawn(
                *("bash", "-c", f'exec "$@" 3<&{theirs.fileno()} 4>&3', "-"),
                *("nice", "chromium"),
                *FLAGS.split(),
                f"--user-data-dir={lab.cleanup.enter_context(profile)}",
                f"--host-resolver-rules={NAMES}",
                "about:blank",
                pass_fds=[theirs.fileno()],
            )
        lab.cleanup.callback(self._process.stop)
        tab = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **tab)
        for domain in "Network", "Runtime", "Log":
            self._call(f"{domain}.enable")

    def open(self, url: str) -> None:
        self._call("Page.navigate", url=url)
        self.wait_for(f"location.href === {json.dumps(url)} && document.readyState === 'complete'")

    def evaluate(self, script: str) -> Any:
        answer = self._call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        if "exceptionDetails" in answer:
            raise LabError(f"`{script}` threw: {answer['result']}")
        return answer["result"].get("value")

    def wait_for(self, script: str) -> None:
        wait_until(lambda: self.evaluate(script), script, self._patience)

    def click(self, selector: str) -> None:
        """Waits until the element is there and enabled."""
        node = f"document.querySelector({json.dumps(selector)})"
        self.wait_for(f"(node => node && !node.disabled && !node.click())({node})")

    def fill(self, selector: str, text: str) -> None:
        """Types over what a field has."""
        node = f"document.querySelector({json.dumps(selector)})"
        self.evaluate(f"{node}.focus(); {node}.select()")
        self._call("Input.insertText", text=text)

    def choose_file(self, selector: str, path: Path) -> None:
        expression = f"document.querySelector({json.dumps(selector)})"
        node = self._call("Runtime.evaluate", expression=expression)["result"]
        self._call("DOM.setFileInputFiles", objectId=node["objectId"], files=[str(path)])

    def save_downloads_in(self, folder: Path) -> None:
        self._call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))

    def text(self, selector: str) -> str:
        return str(self.evaluate(f"document.querySelector({json.dumps(selector)}).innerText"))

    def emulate(self, width: int, scheme: str) -> None:
        metrics = {"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": False}
        self._call("Emulation.setDeviceMetricsOverride", **metrics)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self._call("Emulation.setEmulatedMedia", features=features)

    def screenshot(self) -> bytes:
        """The whole page, as PNG."""
        shot = self._call("Page.captureScreenshot", captureBeyondViewport=True)
        return base64.b64decode(shot["data"])

    def seen(self, event: str) -> list[Any]:
        return [message["params"] for message in self.events if message["method"] == event]

    def _call(self, method: str, **params: object) -> Any:
        self._calls += 1
        request = {"id": self._calls, "method": method, "params": params, **self._session}
        self._pipe.sendall(json.dumps(request).encode() + b"\0")
        while (message := self._receive()).get("id") != self._calls:
            self.events.append(message)
        if "error" in message:
            raise LabError(f"{method}: {message['error']}")
        return message["result"]

    def _receive(self) -> Any:
        while b"\0" not in self._unread:
            if not (data := self._pipe.recv(1 << 16)):
                raise LabError(f"chromium exited: {self._process.stderr}")
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
