"""Scripted plays through an emulated box."""

from checks import assert_plays, costs_a_hit
from lab.origins import url
from lab.probe import watch

# An emulated processor stalls where a real one would not.
STALL = 5


def play(lab, origin, transport="udp"):
    """Returns what it cost on the WAN, as a share of the title's size."""
    recording = watch(lab, url(), transport)
    assert_plays(recording, origin.title, stall=STALL)
    return recording.wan_bytes / origin.title.size


def play_hit(lab, origin, transport="udp"):
    play(lab, origin, transport)  # The box compares this one with the origin.
    with costs_a_hit(lab):
        return play(lab, origin, transport)
