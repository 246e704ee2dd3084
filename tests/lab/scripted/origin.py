"""The scripted origin's RTSP server, which runs in threads of the calling process."""

import math
import random
import socket
import time
from contextlib import ExitStack, suppress
from functools import cache

from lab import auth, rtp
from lab.network import ORIGIN, RTSP_PORT, Lab
from lab.rtsp import Connection, Frame, Message, is_bare, npt_range, numbers, parameters
from lab.scripted.behaviour import Behaviour
from lab.scripted.session import Send, Sender, Session
from lab.scripted.titles import Title
from lab.tcp_server import serve

OK = "200 OK"
LATCH_TIMEOUT = 2


class ScriptedOrigin:
    """Serves one title at every URL. Assign to `title` or `behaviour` to change later sessions."""

    def __init__(
        self, lab: Lab, title: Title, behaviour: Behaviour | None = None, port: int = RTSP_PORT
    ) -> None:
        self.lab = lab
        self.title = title
        self.behaviour = behaviour or Behaviour()
        self.requests: list[Message] = []
        self.started = time.monotonic()
        self._port = port
        self.come_up()

    def come_up(self) -> None:
        self._stop = serve(self.lab, self._port, self._converse)

    def go_down(self) -> None:
        """End every connection and session, and refuse new ones."""
        self._stop()

    def seeks(self) -> list[float]:
        """Where each PLAY so far asked to start, but for those from the beginning."""
        plays = (request for request in self.requests if request.method == "PLAY")
        return [start for play in plays if (start := npt_range(play.header("Range"))[0])]

    def _converse(self, stream: socket.socket) -> None:
        with ExitStack() as cleanup, suppress(OSError):
            dialogue = _Dialogue(self, Connection(stream), cleanup)
            while True:
                requests = [i for i in dialogue.connection.receive() if isinstance(i, Message)]
                requests = [request for request in requests if not request.is_reply]
                if self.behaviour.discards_pipelined_requests:
                    del requests[1:]
                for request in requests:
                    self.requests.append(request)
                    dialogue.answer(request)


class _Dialogue:
    """One connection, and its one session."""

    def __init__(self, origin: ScriptedOrigin, connection: Connection, cleanup: ExitStack) -> None:
        self.connection = connection
        self._host = origin.lab.origin
        self._cleanup = cleanup
        self._behaviour = origin.behaviour
        self._session = Session(origin.title, origin.behaviour, self._announce_end)
        self._started = origin.started
        self._playing = ""
        nonce = f'Digest realm="lab", nonce="{random.getrandbits(64):x}"'
        self._challenge = nonce if origin.behaviour.uses_digest else 'Basic realm="lab"'
        cleanup.callback(self._session.pause)

    def answer(self, request: Message) -> None:
        known = request.header("Session").split(";")[0] == self._session.id
        match request.method:
            case _ if not self._allows(request):
                self._reply(request, "401 Unauthorized", {"WWW-Authenticate": self._challenge})
            case "OPTIONS" | "GET_PARAMETER":
                methods = "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER"
                self._reply(request, OK, {"Public": methods})
            case "DESCRIBE":
                headers = {"Content-Type": "application/sdp", "Content-Base": f"{request.url}/"}
                self._reply(request, OK, headers, self._sdp())
            case "SETUP" if self._behaviour.refuses_tcp and "/TCP" in request.header("Transport"):
                self._reply(request, "461 Unsupported Transport")
            case "SETUP":
                self._set_up(request)
            case "PLAY" | "PAUSE" | "TEARDOWN" if not (known and self._session.senders):
                self._reply(request, "454 Session Not Found")
            case "PLAY":
                self._play(request)
            case "PAUSE":
                self._session.pause()
                self._reply(request, OK)
            case "TEARDOWN":
                self._session.pause()
                self._reply(request, OK)
                self._session.senders.clear()
            case _:
                self._reply(request, "501 Not Implemented")

    def _allows(self, request: Message) -> bool:
        wanted = self._behaviour.credentials
        if not wanted or not (self._behaviour.guards_everything or request.method == "PLAY"):
            return True
        right = auth.answer(self._challenge, wanted, request.method, request.url)
        return request.header("Authorization") == right

    def _sdp(self) -> bytes:
        title = self._session.title
        lines = ["v=0", f"o=- {random.getrandbits(48)} 1 IN IP4 {ORIGIN}", "s=Scripted", "t=0 0"]
        lines += ["c=IN IP4 0.0.0.0", "a=control:*"]
        if self._behaviour.sdp_range:
            lines.append(self._behaviour.sdp_range.format(title.duration))
        for number, track in enumerate(title.tracks):
            lines.append(f"m={track.media} 0 RTP/AVP {track.payload_type}")
            lines.append(f"a=rtpmap:{track.payload_type} {track.encoding}/{track.clock_rate}")
            if track.fmtp:
                lines.append(f"a=fmtp:{track.payload_type} {track.fmtp}")
            lines.append(f"a=control:track{number}")
        return "".join(f"{line}\r\n" for line in lines).encode()

    def _set_up(self, request: Message) -> None:
        offer = parameters(request.header("Transport").split(",")[0])
        profile = next(iter(offer))
        lanes = 1 if is_bare(profile) else 2
        if "interleaved" in offer:
            way = f"interleaved={offer['interleaved']}"
            outputs = [self._to_channel(each) for each in numbers(offer["interleaved"])]
        else:
            bound = rtp.bind_port_pair(self._host, self.connection.stream.family)
            sources = [self._cleanup.enter_context(each) for each in bound][:lanes]
            ports = "-".join(str(each.getsockname()[1]) for each in sources)
            way = f"client_port={offer['client_port']};server_port={ports}"
            outputs = list(map(self._to_port, sources, numbers(offer["client_port"])))
        _, names_track, number = request.url.rpartition("/track")
        track = self._session.title.tracks[int(number) if names_track else 0]
        sender = Sender(track, request.url, *outputs[:lanes])
        self._session.senders.append(sender)
        ssrc = "" if is_bare(profile) else f";ssrc={sender.ssrc:08X}"
        stream = {"com.ses.streamID": str(sender.ssrc % 1000)} if self._behaviour.is_tuner else {}
        self._reply(request, OK, {"Transport": f"{profile};unicast;{way}{ssrc}"} | stream)

    def _to_channel(self, channel: int) -> Send:
        return lambda data: self.connection.send(Frame(channel, data))

    def _to_port(self, source: socket.socket, port: int) -> Send:
        viewer = self.connection.stream.getpeername()[0]

        @cache
        def destination() -> tuple[str, int]:
            if not self._behaviour.latches:
                return viewer, port
            source.settimeout(LATCH_TIMEOUT)
            return viewer, source.recvfrom(1 << 16)[1][1]

        return lambda data: source.sendto(data, destination())

    def _play(self, request: Message) -> None:
        behaviour, session = self._behaviour, self._session
        start, end = npt_range(request.header("Range"))
        if request.header("Range").startswith("clock="):
            # The title was broadcast on the minute.
            start = float(request.header("Range").partition("Z")[0][-2:])
        if start and (behaviour.refuses_seeks or start > session.title.duration):
            self._reply(request, "457 Invalid Range")
            return

        session.pause()
        if behaviour.live:
            session.join(time.monotonic() - self._started)
            span = "now-"
        else:
            resumes = start is None and session.position is not None and session.pace == 1
            start = (session.position or 0) if start is None else start
            claimed = start if resumes else session.seek(start, end)
            states_end = behaviour.sdp_range or behaviour.states_duration_at_play
            span = f"{claimed:.3f}-" + (f"{session.title.duration:.3f}" if states_end else "")
        tricks = {name: value for name in ("Scale", "Speed") if (value := request.header(name))}
        session.pace = math.prod(map(float, tricks.values()))
        if float(tricks.get("Scale", 1)) != 1:
            session.skim()

        headers = {"Range": f"npt={span}"} | tricks
        anchor = session.position or 0
        numbered = (sender for sender in session.senders if not sender.is_bare)
        if info := [f"url={s.url};seq={s.seq};rtptime={s.clock(anchor)}" for s in numbered]:
            headers["RTP-Info"] = ",".join(info)
        self._playing = request.url
        self._reply(request, OK, headers)
        if not (behaviour.is_tuner and request.url.endswith("pids=none")):
            session.resume()

    def _announce_end(self) -> None:
        if self._behaviour.announces_end:
            notice = '2101 "End-of-Stream Reached"'
            headers = {"CSeq": "1", "Session": self._session.id, "Notice": notice}
            self.connection.send(Message(f"ANNOUNCE {self._playing} RTSP/1.0", headers))

    def _reply(
        self, request: Message, status: str, extra: dict[str, str] | None = None, body: bytes = b""
    ) -> None:
        headers = {"CSeq": request.header("CSeq")} | (extra or {})
        if self._session.senders:
            headers["Session"] = f"{self._session.id};timeout=60"
        if self._behaviour.no_cache:
            headers["Cache-Control"] = "no-cache"
        self.connection.send(Message(f"RTSP/1.0 {status}", headers, body))
