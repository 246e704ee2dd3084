"""A viewer, a box and an origin in network namespaces, for the end-to-end tests and the demo.

    viewer ───────── lan0  box  wan0 ───────── origin
    192.0.2.2   192.0.2.1       198.51.100.1   198.51.100.2
    2001:db8:1::2     ::1       2001:db8:2::1           ::2

Until a `Box` is started the middle namespace is a plain router, which is how "direct play" is
measured. Everything here needs root, and nothing touches the host's own network.
"""

from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]


class LabError(Exception):
    """The lab, or a program in it, did not do what was asked."""
