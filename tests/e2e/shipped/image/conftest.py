"""The disk image, in QEMU with 256 MB. `make image-test` runs these."""

import pytest

from lab.appliance import BOOT_TIME, DISK_SIZE, Appliance, Disk, image_for


def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.timeout(6 * BOOT_TIME))


@pytest.fixture
def layout():
    return "bridge"


@pytest.fixture
def architecture():
    """A test chooses another by parametrising this name."""
    return "amd64"


@pytest.fixture
def disk(tmp_path, architecture):
    disk = Disk(tmp_path / "disk.img", DISK_SIZE, image_for(architecture))
    yield disk
    disk.path.unlink()


@pytest.fixture
def appliance(lab, disk, architecture, request):
    appliance = Appliance(lab, disk, architecture)
    yield appliance
    request.node.add_report_section("call", "console", appliance.console)
