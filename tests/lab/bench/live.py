"""How much later a live picture comes through the box than past it."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import median

from lab import LabError
from lab.bench import print_table
from lab.box import Box
from lab.network import Lab
from lab.origins import start_camera, url
from lab.probe import watch
from lab.recording import Recording
from lab.rtsp import TRANSPORTS, Transport

ACCOUNT = "ada:sesame"
# The camera has this address too, and the box leaves that alone.
PAST_THE_BOX = "198.51.100.3"
LATER_VIEWERS = 4
# With a key frame every 2 s, each viewer joins at another distance from one. One who came sooner
# might not start from a key frame at all, as the box would still be comparing those before it.
BETWEEN_VIEWERS = 4.6
SETTLING_SECONDS = 10
MEASURED_SECONDS = 10


@dataclass(frozen=True)
class Delay:
    """The milliseconds that are added to one viewer's pictures."""

    at_start: float
    settled: float  # The median.


def delay() -> None:
    rows = []
    for way in "credentials_file", "single_session":
        for transport in TRANSPORTS:
            first, *later = _added_delays(transport, single_session=way == "single_session")
            at_start = ", ".join(f"{each.at_start:.0f}" for each in later)
            settled = ", ".join(f"{each.settled:.1f}" for each in later)
            rows.append([way, transport.upper(), f"{first.settled:.1f}", at_start, settled])
    heading = "Setting", "Transport", "First viewer", "Later viewers, at first", "Later, settled"
    print_table("Delay added to a live picture, ms", heading, rows)


def _added_delays(transport: Transport, *, single_session: bool) -> list[Delay]:
    """For each viewer in the order of joining."""
    with Lab() as lab, ThreadPoolExecutor(LATER_VIEWERS + 2) as pool:
        lab.origin.sh(f"ip address add {PAST_THE_BOX}/24 dev eth0")
        start_camera(lab, "--digest", ACCOUNT)
        box = Box(lab)
        box.configure(extra=f'[[origin]]\naddress = "{PAST_THE_BOX}"\nbypass = true')
        box.give_credentials(ACCOUNT, single_session=single_session)
        box.start()

        addresses = [url(host=PAST_THE_BOX), *[url()] * (1 + LATER_VIEWERS)]
        start = time.monotonic() + len(addresses) * BETWEEN_VIEWERS + SETTLING_SECONDS
        end = start + MEASURED_SECONDS
        plays = []
        for address in addresses:
            # A viewer who is behind gets the time to receive the last pictures that count.
            seconds = end + 3 - time.monotonic()
            plays.append(
                pool.submit(watch, lab, address, transport, seconds=seconds, credentials=ACCOUNT)
            )
            time.sleep(BETWEEN_VIEWERS)
        time.sleep(start - time.monotonic())
        if box.metric("viewers", source="cache") != LATER_VIEWERS:
            raise LabError(f"the later viewers do not all share:\n{box.log}")
        direct, *through = (_pictures(play.result()) for play in plays)

    measured = {picture: at for picture, at in direct.items() if start <= at < end}
    if not all(measured.keys() <= each.keys() for each in through):
        raise LabError("a viewer has missed some of the pictures")
    delays = []
    for each in through:
        added = {seen: 1000 * (at - direct[seen]) for seen, at in each.items() if seen in direct}
        delays.append(Delay(next(iter(added.values())), median(added[seen] for seen in measured)))
    return delays


def _pictures(recording: Recording) -> dict[bytes, float]:
    """When the last packet of each picture came, by its payload."""
    [track] = recording.tracks
    packets = zip(track.packets, track.rtp, strict=True)
    return {packet.payload: arrival.time for packet, arrival in packets if packet.marker}
