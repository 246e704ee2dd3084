"""The example DSM-CC server and client, at the two ends of the lab."""

import json
import re
import socket
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lab import LabError
from lab.box import BINARY
from lab.clips import Clip
from lab.namespace import family_of
from lab.network import ORIGIN, Lab
from lab.wait import wait_until

PORT = 5500
EVENT_LINE = re.compile(r"^(\w+) time=(\S+) bytes=(\d+)(?: position=(\S+))?$", re.MULTILINE)
COMMAND_LINE = re.compile(r"^\S+ (.+): \w+(?: at (\S+))?$", re.MULTILINE)


@dataclass(frozen=True)
class Command:
    """A line of the server's log."""

    text: str
    position: float | None


@dataclass(frozen=True)
class Event:
    """A line of the client's output."""

    name: str
    time: float
    received: int
    position: float | None


@dataclass(frozen=True)
class Viewing:
    media: bytes
    events: list[Event]
    wan_bytes: int
    commands: list[Command]  # Those that reached the server meanwhile.

    def named(self, name: str) -> list[Event]:
        return [event for event in self.events if event.name == name]

    @property
    def startup(self) -> float:
        """Seconds from the select to the first media."""
        return self.named("media")[0].time


class Server:
    """Serves `titles` by bitstream id until it is stopped or the lab closes."""

    def __init__(
        self,
        lab: Lab,
        titles: Mapping[int, Clip],
        *,
        host: str = ORIGIN,
        datagram_size: int = 1400,
        media_port: int | None = None,
        forward_direction: int = 1,
        flow_label: int | None = None,
    ) -> None:
        self.lab, self.host = lab, host
        self.address = f"[{host}]:{PORT}" if ":" in host else f"{host}:{PORT}"
        # What the server, its clients and the box must agree on.
        agreed = {"media_port": media_port, "forward_direction": forward_direction}
        self.client_options = _options(agreed)
        settings = "".join(f"{k} = {v}\n" for k, v in agreed.items() if v is not None)
        self.box_config = f'[[dsmcc]]\nserver = "{self.address}"\n{settings}'

        own = {"listen": self.address, "datagram_size": datagram_size, "flow_label": flow_label}
        files = [f"{bitstream}={clip.path}" for bitstream, clip in titles.items()]
        program = _example("dsmcc_server")
        options = *_options(own), *self.client_options
        self._process = lab.origin.spawn(program, *options, *files, urgent=True)
        wait_until(lambda: self._process.stdout or not self._process.running, "the server")
        if not self._process.running:
            raise LabError(f"the server exited: {self._process.stderr}")

    @property
    def commands(self) -> list[Command]:
        lines = COMMAND_LINE.findall(self._process.stdout)
        return [Command(text, float(at) if at else None) for text, at in lines]

    def stop(self) -> None:
        self._process.stop()


class Client:
    """Runs `script` in the background. `dsmcc_client --help` lists the steps."""

    def __init__(self, server: Server, script: str = "play end", title: int = 1) -> None:
        self._server, lab = server, server.lab
        self._wan_before, self._commands_before = lab.wan_bytes(), len(server.commands)
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        lab.cleanup.enter_context(self._output)
        self.process = lab.viewer.spawn(
            _example("dsmcc_client"),
            *server.client_options,
            f"--output=/proc/self/fd/{self._output.fileno()}",
            *(server.address, str(title), *script.split()),
            urgent=True,
            pass_fds=[self._output.fileno()],
        )

    @property
    def media(self) -> bytes:
        self._output.seek(0)
        return self._output.read()

    def finish(self, timeout: float = 90) -> Viewing:
        if self.process.wait(timeout) != 0:
            raise LabError(f"the client failed: {self.process.stdout}{self.process.stderr}")
        events = [
            Event(name, float(time), int(received), float(at) if at else None)
            for name, time, received, at in EVENT_LINE.findall(self.process.stdout)
        ]
        return Viewing(
            media=self.media,
            events=events,
            wan_bytes=self._server.lab.wan_bytes() - self._wan_before,
            commands=self._server.commands[self._commands_before :],
        )


def watch(server: Server, script: str = "play end", title: int = 1) -> Viewing:
    return Client(server, script, title).finish()


def confirm(server: Server, title: int = 1) -> None:
    """A second play of a title's first moments, after which the box trusts its copy.

    The play is bounded, so the viewer stays with the server. The box does not see it leave, and
    logs the play only when it forgets the viewer.
    """
    watch(server, "play 1.2", title)


class Remote:
    """A viewer that sends whatever bytes it is given."""

    def __init__(self, server: Server) -> None:
        opened = server.lab.viewer.open_socket(socket.SOCK_DGRAM, family_of(server.host))
        self.socket = server.lab.cleanup.enter_context(opened)
        self.socket.settimeout(10)
        self.socket.connect((server.host, PORT))

    def ask(self, command: bytes) -> bytes:
        """Returns the next datagram, whatever it is."""
        self.socket.send(command)
        return self.socket.recv(65536)

    def drain(self, silence: float) -> list[bytes]:
        datagrams = []
        self.socket.settimeout(silence)
        with suppress(TimeoutError):
            while True:
                datagrams.append(self.socket.recv(65536))
        self.socket.settimeout(10)
        return datagrams


class Pictures:
    """Where in a file its pictures are, according to ffprobe."""

    def __init__(self, clip: Clip) -> None:
        entries = "-select_streams v:0 -show_entries packet=pos,pts_time"
        command = ["ffprobe", "-v", "error", "-of", "json", *entries.split(), str(clip.path)]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        placed = [p for p in found["packets"] if "pos" in p and "pts_time" in p]
        self._times = {int(p["pos"]): float(p["pts_time"]) for p in placed}

    def position(self, offset: int) -> float:
        """The furthest presentation time that has begun by this byte."""
        begun = [time for at, time in self._times.items() if at <= offset]
        return max(begun, default=min(self._times.values()))


def decode(media: bytes) -> tuple[int, str]:
    """How many pictures ffmpeg finds, and its complaints about them and the sound."""
    command = "ffmpeg -v warning -threads 1 -i - -fps_mode passthrough -f framecrc -"
    done = subprocess.run(command.split(), input=media, capture_output=True, check=False)
    return len(re.findall(rb"^0,", done.stdout, re.MULTILINE)), done.stderr.decode()


def _example(name: str) -> Path:
    path = BINARY.parent / "examples" / name
    if not path.is_file():
        raise LabError(f"{path} is missing: run `make build`")
    return path


def _options(values: Mapping[str, object]) -> list[str]:
    return [f"--{k.replace('_', '-')}={v}" for k, v in values.items() if v is not None]
