"""How the disk image fills in what its configuration leaves open."""

import os
import subprocess
import tomllib

import pytest

from lab import REPOSITORY
from lab.box import BINARY

IMAGE = REPOSITORY / "appliance/image"
SHIPPED = (IMAGE / "millpond.toml").read_text()
FOUND = ["p1", "p2"]
CHOSEN = {"ram": "30MiB", "disk": "7GiB"}
ADMIN = {"token": "0123456789abcdef", "edit": True}


@pytest.fixture
def settle(tmp_path):
    (tmp_path / "millpond").symlink_to(BINARY)

    def run(content, *more_ports):
        (tmp_path / "written").write_bytes(content)
        command = [IMAGE / "overlay/usr/libexec/millpond/settle", tmp_path / "written"]
        environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
        command += ['"p1","p2"', *CHOSEN.values(), ADMIN["token"], *more_ports]
        text = subprocess.check_output(command, env=environment)
        return tomllib.loads(text.decode())

    return run


@pytest.mark.parametrize(
    ("mark", "encoding", "newline"),
    [
        ("", "utf-8", "\n"),
        ("\ufeff", "utf-8", "\r\n"),
        ("", "utf-8", "\r"),
        ("\ufeff", "utf-16-le", "\r\n"),
        ("\ufeff", "utf-16-be", "\n"),
    ],
)
def test_the_shipped_file_however_an_editor_saves_it(settle, mark, encoding, newline):
    text = mark + SHIPPED.replace("\n", newline) + "# Café"

    settled = settle(text.encode(encoding))

    admin = tomllib.loads(SHIPPED)["admin"] | ADMIN
    assert settled == {"intercept": {"lan": FOUND}, "cache": CHOSEN, "admin": admin}


@pytest.mark.parametrize(
    ("text", "lan", "cache"),
    [
        ("[intercept]\nlan = ['eth1'] # not 'auto'", ["eth1"], CHOSEN),
        ("[intercept]\nlan = [ # [sic]\n'auto',\n]\n[ cache ] # x", FOUND, CHOSEN),
        ("intercept.lan = ['auto']\n[cache]\n'disk' = '0'", FOUND, CHOSEN | {"disk": "0"}),
        ("intercept = { lan = ['auto'] }\ncache.ram = '1MiB'", FOUND, {"ram": "1MiB"}),
    ],
)
def test_what_the_operator_wrote_is_kept(settle, text, lan, cache):
    origin = {"address": "192.0.2.7", "drop_query": ["auto"]}

    settled = settle(f"{text}\n[[origin]]\naddress = '192.0.2.7'\ndrop_query = ['auto']".encode())

    assert settled == {
        "intercept": {"lan": lan},
        "cache": cache,
        "origin": [origin],
        "admin": ADMIN,
    }


def test_the_operators_own_token_is_kept_and_named_ports_get_their_vlans(settle):
    text = "[intercept]\nlan = [\n'eth1']\n[admin]\ntoken = 'the-operators-own'\nedit = false"

    settled = settle(text.encode(), '"vlan7p2","vlan8p2"')

    assert settled["intercept"]["lan"] == ["vlan7p2", "vlan8p2", "eth1"]
    assert settled["admin"] == {"token": "the-operators-own", "edit": False}
