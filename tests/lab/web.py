"""Stock nginx as an origin, and the box's configuration for it."""

import os
import struct
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from lab import LabError
from lab.network import BOX_LAN, ORIGIN, Lab
from lab.origins import url
from lab.wait import wait_until

SERVE_PORT = 8555
CONFIGURATION = """
daemon off;
master_process off;
pid {home}/pid;
events {{}}
http {{
    log_format lab '$connection $status $body_bytes_sent $request_uri';
    access_log {home}/log lab;
    client_body_temp_path {home};
    proxy_temp_path {home};
    fastcgi_temp_path {home};
    scgi_temp_path {home};
    uwsgi_temp_path {home};
    server {{
        listen 80;
        root {home}/root;
        {directives}
    }}
}}
"""


def web_url(name: str = "clip", host: str = BOX_LAN) -> str:
    return url(f"films/{name}", host, SERVE_PORT)


def mount(*settings: str, origin: str = f"http://{ORIGIN}/media/", prefetch: str = "active") -> str:
    """Tables for `Box.configure`. `settings` are more lines of the mount's."""
    serve = "[serve]", f'listen = "[::]:{SERVE_PORT}"', f'prefetch = "{prefetch}"'
    return "\n".join([*serve, "[[web]]", 'mount = "/films/"', f'origin = "{origin}"', *settings])


@dataclass(frozen=True)
class Request:
    connection: int
    status: int
    sent: int
    uri: str


class Nginx:
    """Serves each file at /media/<name>. `directives` go in its `server` block."""

    def __init__(self, lab: Lab, files: Mapping[str, Path], directives: str = "") -> None:
        home = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="millpond-web-")))
        self._log = home / "log"
        self.media = home / "root/media"
        self.media.mkdir(parents=True)
        for name, path in files.items():
            (self.media / name).symlink_to(path)
        (home / "conf").write_text(CONFIGURATION.format(home=home, directives=directives))
        self.process = lab.origin.spawn("nginx", "-e", "stderr", "-c", home / "conf")

        def listening() -> bool:
            if not self.process.running:
                raise LabError(f"nginx exited: {self.process.stderr}")
            return bool(lab.origin.sh("ss -Hlt sport = 80"))

        wait_until(listening, "nginx to listen")

    @property
    def requests(self) -> list[Request]:
        """Those that have ended."""
        lines = [line.split(maxsplit=3) for line in self._log.read_text().splitlines()]
        return [Request(int(c), int(status), int(sent), uri) for c, status, sent, uri in lines]


def start_proxy(lab: Lab) -> str:
    """Stock tinyproxy on the origin's host. Returns its URL."""
    home = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="millpond-proxy-")))
    (home / "conf").write_text(f"Port 3128\nListen {ORIGIN}\nTimeout 60\n")
    lab.origin.spawn("tinyproxy", "-d", "-c", home / "conf")
    wait_until(lambda: lab.origin.sh("ss -Hlt sport = 3128"), "the proxy to listen")
    return f"http://{ORIGIN}:3128"


def limit_link(lab: Lab, bits_a_second: float) -> None:
    lab.origin.sh(
        f"tc qdisc replace dev eth0 root tbf rate {bits_a_second:.0f}bit burst 4k latency 100ms"
    )


def move_past_4_gib(source: Path, path: Path) -> None:
    """A sparse copy of an MP4 file whose index is last, with 64-bit sizes and offsets."""
    hole, data = 2**32, source.read_bytes()

    def widen(boxes: bytes) -> bytes:
        result = b""
        while boxes:
            size, name = struct.unpack_from(">I4s", boxes)
            body, boxes = boxes[8:size], boxes[size:]
            if name in (b"moov", b"trak", b"mdia", b"minf", b"stbl"):
                body = widen(body)
            elif name == b"stco":
                offsets = (offset + hole for (offset,) in struct.iter_unpack(">I", body[8:]))
                name, body = b"co64", body[:8] + b"".join(struct.pack(">Q", at) for at in offsets)
            result += struct.pack(">I4s", len(body) + 8, name) + body
        return result

    media, index = data.index(b"mdat") - 4, data.rindex(b"moov") - 4
    with path.open("wb") as file:
        file.write(data[:media] + struct.pack(">I4sQ", 1, b"mdat", index - media + hole))
        file.seek(media + 8 + hole, os.SEEK_SET)
        file.write(data[media + 8 : index] + widen(data[index:]))
