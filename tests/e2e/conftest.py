import os
from collections.abc import Iterator
from itertools import groupby

import pytest

from lab.admission import wait_for_spare_time
from lab.box import Box
from lab.namespace import URGENT
from lab.network import Lab, Layout
from lab.rtsp import TRANSPORTS, Transport
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.site import Site

pytest.register_assert_rewrite("checks")
# The scripted origins and the probes run in this process.
os.setpriority(os.PRIO_PROCESS, 0, URGENT)


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Spread each file's tests over the run, so that those that decode do not all run at once.

    A file's first test is often its heaviest, so each file begins at another point of the run.
    """
    files = [list(tests) for _, tests in groupby(items, lambda item: item.path)]
    turn = {
        test: (number / len(tests) + place / len(files)) % 1
        for place, tests in enumerate(files)
        for number, test in enumerate(tests)
    }
    items.sort(key=turn.__getitem__)


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_protocol() -> Iterator[None]:
    """The wait comes before the test's time limit begins."""
    wait_for_spare_time()
    yield


@pytest.fixture
def layout() -> Layout:
    """A test chooses another by parametrising this name."""
    return "gateway"


@pytest.fixture
def lab(layout: Layout) -> Iterator[Lab]:
    with Lab(layout) as lab:
        yield lab


@pytest.fixture
def box(lab: Lab) -> Iterator[Box]:
    """Not yet started, so the test can play directly first."""
    box = Box(lab)
    yield box
    print(box.log)  # Shown if the test failed.


@pytest.fixture
def site() -> Iterator[Site]:
    """Three labs, in place of `lab` and `box`. Nothing is started yet."""
    with Site() as site:
        yield site
        print(*(box.log for box in site.boxes), sep="\n")


@pytest.fixture
def origin(lab: Lab) -> ScriptedOrigin:
    """A well-behaved origin with a 6 s title."""
    return ScriptedOrigin(lab, titles.h264_and_aac(seconds=6))


@pytest.fixture(params=TRANSPORTS)
def transport(request: pytest.FixtureRequest) -> Transport:
    return request.param
