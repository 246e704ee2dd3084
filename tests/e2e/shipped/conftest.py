import pytest

from checks import HIT_COST, assert_plays
from lab.origins import url
from lab.probe import watch


@pytest.fixture
def assert_caches(lab, box, origin, monkeypatch):
    """Runs a program as the box's millpond, for a miss, a hit and a clean stop."""

    def run(program):
        monkeypatch.setattr("lab.box.BINARY", program)
        box.command("check")
        box.start()
        miss, hit = watch(lab, url(), "udp"), watch(lab, url(), "udp")
        assert_plays(miss, origin.title)
        assert_plays(hit, origin.title)
        assert box.results(2) == ["miss", "hit"]
        assert hit.wan_bytes < HIT_COST * origin.title.size
        assert box.terminate() == 0

    return run
