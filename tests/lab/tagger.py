"""python3 -m lab.tagger ACCESS TRUNK ID

A switch with two ports, each a tap that exists already. Frames from the first leave the second
with a VLAN's tag, and only frames with that tag go the other way. Not every kernel can do this.
"""

import fcntl
import os
import select
import struct
import sys

TUNSETIFF = 0x400454CA
TAP_WITHOUT_HEADER = 0x1002
ADDRESSES_LEN = 12


def _attach(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITHOUT_HEADER))
    return tap


def main(access_name: str, trunk_name: str, vlan: str) -> None:
    access, trunk = _attach(access_name), _attach(trunk_name)
    tag = struct.pack("!HH", 0x8100, int(vlan))
    while True:
        for port in select.select([access, trunk], [], [])[0]:
            frame = os.read(port, 1 << 16)
            addresses, rest = frame[:ADDRESSES_LEN], frame[ADDRESSES_LEN:]
            if port == access:
                os.write(trunk, addresses + tag + rest)
            elif rest[:2] == tag[:2] and int.from_bytes(rest[2:4]) & 0xFFF == int(vlan):
                os.write(access, addresses + rest[len(tag) :])


if __name__ == "__main__":
    main(*sys.argv[1:])
