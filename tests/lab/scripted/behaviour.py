"""How an origin departs from the ideal, and the behaviour measured on real servers."""

from collections.abc import Callable
from dataclasses import dataclass

from lab.scripted import titles


@dataclass(frozen=True)
class Behaviour:
    """The default seeks to the key frame before the point asked for, and says so."""

    # The start given in the reply to PLAY, from the one asked for and the video's real one.
    claims: Callable[[float, float], float] = lambda asked, landed: landed
    # The SDP's range line, given the duration.
    sdp_range: str | None = "a=range:npt=0-{:.3f}"
    # After a seek, audio starts this many seconds before the video...
    audio_lead: float = 0
    # ...and its first timestamp is this many ticks late, which shortens the first step.
    audio_wobble: int = 0
    repeats_parameter_sets_after_seek: bool = False
    # Timestamps wander, so that two plays differ by up to this many seconds.
    timestamp_drift: float = 0
    ignores_range: bool = False
    ignores_range_end: bool = False
    refuses_seeks: bool = False
    # It answers a SETUP for interleaved TCP with 461.
    refuses_tcp: bool = False
    ends_early_by: float = 0
    says_bye: bool = True
    no_cache: bool = False
    # A request that arrives together with the one before it is never answered or obeyed.
    discards_pipelined_requests: bool = False
    # `user:password`, demanded at PLAY and nowhere else, unless it guards everything.
    credentials: str | None = None
    guards_everything: bool = False
    uses_digest: bool = False
    # It sends ANNOUNCE with `Notice: 2101` after the last packet.
    announces_end: bool = False
    # It states a duration in the reply to PLAY, even if the SDP has none.
    states_duration_at_play: bool = False
    # UDP goes to wherever the viewer's first datagram came from, not to `client_port`.
    latches: bool = False
    # The title runs from the moment that the origin starts, and a PLAY joins it wherever it is.
    live: bool = False
    # It names each session's stream as SAT>IP does, and sends nothing after `pids=none`.
    is_tuner: bool = False


@dataclass(frozen=True)
class Server:
    make_title: Callable[..., titles.Title]
    behaviour: Behaviour


LIVE = Behaviour(live=True, sdp_range="a=range:npt=now-")
TUNER = Behaviour(live=True, is_tuner=True)


def _echoes(asked: float, _landed: float) -> float:
    return asked


SERVERS = {
    "gstreamer-mp4": Server(
        titles.h264_and_aac,
        Behaviour(
            sdp_range="a=range:npt=now-{:g}",
            audio_wobble=256,
            repeats_parameter_sets_after_seek=True,
        ),
    ),
    "gstreamer-ts": Server(
        titles.transport_stream,
        Behaviour(claims=lambda *_: 0.079, sdp_range=None, ignores_range=True),
    ),
    "vlc-mp4": Server(
        titles.h264_and_aac,
        Behaviour(
            claims=_echoes,
            sdp_range="a=range: npt=0-{:.3f}",
            no_cache=True,
            ends_early_by=1.4,
            discards_pipelined_requests=True,
        ),
    ),
    "live555-matroska": Server(
        titles.h264_and_aac,
        Behaviour(
            claims=lambda _, landed: landed and landed + 0.021,
            audio_lead=0.1,
            ignores_range_end=True,
            says_bye=False,
        ),
    ),
    "live555-ps": Server(
        titles.mpeg2_and_mp2, Behaviour(claims=_echoes, audio_lead=0.8, says_bye=False)
    ),
    "live555-ts": Server(
        titles.transport_stream, Behaviour(claims=_echoes, timestamp_drift=0.1, says_bye=False)
    ),
}
