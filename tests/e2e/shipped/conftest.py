import pytest

from checks import assert_plays, costs_a_hit
from lab.origins import url
from lab.probe import confirm, watch


@pytest.fixture
def assert_caches(lab, box, origin, monkeypatch):
    """Runs a program as the box's millpond, for a miss, a hit and a clean stop."""

    def run(program):
        monkeypatch.setattr("lab.box.BINARY", program)
        box.command("check")
        box.start()
        miss = watch(lab, url(), "udp")
        confirm(lab, url())
        with costs_a_hit(lab):
            hit = watch(lab, url(), "udp")
        assert_plays(miss, origin.title)
        assert_plays(hit, origin.title)
        assert box.results(3) == ["miss", "miss", "hit"]
        assert box.terminate() == 0

    return run
