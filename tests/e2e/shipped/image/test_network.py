"""The image's bridge as a length of cable, and VLANs on a gateway, with the image's kernel."""

import socket
import struct

from lab.appliance import RUNNING
from lab.network import BOX_LAN, ORIGIN, SPUR_HOST, SPUR_ROUTER, VIEWER, VIEWER_NETWORKS
from plays import play, play_hit

ALL_PROTOCOLS = 3
SOL_PACKET, PACKET_AUXDATA, HAS_TAG = 263, 8, 0x10
GROUP = "239.1.2.3"
TO_GROUP = "01005e010203"
TO_STRANGER = "020000000099"


def checksum(data):
    return struct.pack("!H", ~(sum(struct.unpack(f"!{len(data) // 2}H", data)) % 0xFFFF) & 0xFFFF)


def ipv4(protocol, to, payload, options=b"", fragment=0):
    length = 20 + len(options)
    fields = 0x40 | length // 4, length + len(payload), 7, fragment, 1, protocol
    start = struct.pack("!BxHHHBB", *fields)
    rest = socket.inet_aton(VIEWER) + socket.inet_aton(to) + options
    return b"\x08\x00" + start + checksum(start + rest) + rest + payload


def udp(size):
    return struct.pack("!HHHH", 5000, 5004, 8 + size, 0) + bytes(n % 251 for n in range(size))


def igmp(kind, to):
    group = socket.inet_aton(GROUP)
    start = bytes([kind, 0])
    return ipv4(2, to, start + checksum(start + group) + group, bytes.fromhex("94040000"))


def padded(start):
    return bytes.fromhex(start).ljust(48, b"\0")


LONG = udp(12_000)
# For each, the address that it is sent to, and what follows the addresses in each of its frames.
TRAFFIC = {
    "802.1X": ("0180c2000003", [padded("888e 01010000")]),
    "LLDP": ("0180c200000e", [padded("88cc 0207 04020000000001")]),
    "LACP": ("0180c2000002", [padded("8809 0101 0114")]),
    "spanning tree": ("0180c2000000", [padded("0026 424203 0000")]),
    "PPPoE discovery": ("ffffffffffff", [padded("8863 1109 0000 0004 01010000")]),
    "PPPoE with 1500 bytes of IP": (
        TO_STRANGER,
        [bytes.fromhex("8864 1100 0001 05de 0021") + ipv4(17, ORIGIN, udp(1472))[2:]],
    ),
    "an IGMP query": (TO_GROUP, [igmp(0x11, GROUP)]),
    "an IGMP report": (TO_GROUP, [igmp(0x16, GROUP)]),
    "an IGMP leave": ("01005e000002", [igmp(0x17, "224.0.0.2")]),
    "multicast television": (TO_GROUP, [ipv4(17, GROUP, udp(1316))] * 20),
    "a jumbo frame": (TO_STRANGER, [ipv4(17, ORIGIN, udp(8972), fragment=0x4000)]),
    "jumbo fragments": (
        TO_STRANGER,
        [
            ipv4(17, ORIGIN, LONG[:8976], fragment=0x2000),
            ipv4(17, ORIGIN, LONG[8976:], fragment=1122),
        ],
    ),
    "a VLAN that is not cached": (TO_STRANGER, [b"\x81\x00\xa0\x07" + ipv4(17, ORIGIN, udp(1472))]),
    "a VLAN that is": (TO_STRANGER, [b"\x81\x00\xa0\x64" + ipv4(17, ORIGIN, udp(8972))]),
    "802.1X in that VLAN": ("0180c2000003", [b"\x81\x00\x00\x64" + padded("888e 01010000")]),
}


def open_port(lab, name):
    port = lab.cleanup.enter_context(lab.box.open_socket(socket.SOCK_RAW, socket.AF_PACKET))
    port.bind((name, ALL_PROTOCOLS))
    port.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    port.settimeout(3)
    return port


def receive(port, source, count):
    """Up to so many frames that the box has sent on from this address."""
    frames = []
    while len(frames) < count:
        try:
            frame, ((_, _, facts),), _, (_, _, kind, *_) = port.recvmsg(1 << 16, 64)
        except TimeoutError:
            break
        # The kernel takes a VLAN's tag out of the frame.
        status, tag = struct.unpack("=I12xH2x", facts)
        if status & HAS_TAG:
            frame = frame[:12] + struct.pack("!HH", 0x8100, tag) + frame[12:]
        if frame[6:12] == source and kind != socket.PACKET_OUTGOING:
            frames.append(frame)
    return frames


def test_the_bridge_passes_what_a_cable_would_in_both_directions(lab, disk, appliance):
    written = disk.read("config", "millpond.toml")
    disk.write("config", "millpond.toml", written + b"[[network.vlan]]\nid = 100\n")
    appliance.serve_dhcp()
    appliance.boot()
    appliance.report(RUNNING)
    lab.box.sh("ip link set tap-lan mtu 9216; ip link set tap-wan mtu 9216")
    lan, wan = open_port(lab, "tap-lan"), open_port(lab, "tap-wan")

    changed = []
    for number, (near, far) in enumerate([(lan, wan), (wan, lan)]):
        source = bytes([2, 0, 0, 0, 0, number])
        for name, (destination, contents) in TRAFFIC.items():
            frames = [bytes.fromhex(destination) + source + content for content in contents]
            for frame in frames:
                near.send(frame)
            if receive(far, source, len(frames)) != frames:
                changed.append((name, number))

    assert changed == []


def test_a_gateway_caches_on_a_tagged_vlan(lab, origin, disk, appliance):
    own, router = SPUR_HOST[0], SPUR_ROUTER[0]
    disk.add_shell()
    appliance.boot()
    appliance.report("NOT CACHING")
    appliance.tag("lan", 100)
    # The router takes an address that the operator's machine had.
    lab.box.sh("ip address flush dev br-wan")
    lab.router.sh(f"""
        ip address del {BOX_LAN}/24 dev lan0
        ip address add {router}/24 dev lan0
        ip route add {VIEWER_NETWORKS[0]} via {own}
    """)
    for command in [
        "systemctl stop millpond-appliance systemd-networkd.socket systemd-networkd",
        "ip link delete br0; echo 1 >/proc/sys/net/ipv4/ip_forward",
        "ip link add enp0s3.100 link enp0s3 up type vlan id 100",
        f"ip address add {BOX_LAN}/24 dev enp0s3.100; ip address add {own}/24 dev enp0s2",
        f"ip route add default via {router}",
        """echo 'intercept.lan = ["enp0s3.100"]' >/run/millpond.toml""",
        """echo 'cache.ram = "32MiB"' >>/run/millpond.toml""",
        "millpond check && systemctl start millpond",
    ]:
        appliance.sh(command)

    assert play(lab, origin) > 1
    play_hit(lab, origin)
    play_hit(lab, origin, "tcp")
