"""Namespaces joined by veth pairs. Any number of labs can run at once.

The viewer and the origin see the same addresses in every layout:

    gateway      viewer ─── box ─── origin
    bridge       viewer ─── box ─── router ─── origin
    beside       viewer ─────────── router ─── origin
                                      └─── box
    viewer-nat   viewer ─── NAT ─── box ─── origin
    tunnel       viewer ─── router ═══ router ─── box ─── origin, with an MTU of 1300 at ═══
"""

from contextlib import ExitStack, closing
from typing import Literal, Self

from lab.namespace import Namespace

VIEWER = "192.0.2.2"
BOX_LAN = "192.0.2.1"
BOX_WAN = "198.51.100.1"
ORIGIN = "198.51.100.2"
VIEWER6 = "2001:db8:1::2"
BOX_LAN6 = "2001:db8:1::1"
BOX_WAN6 = "2001:db8:2::1"
ORIGIN6 = "2001:db8:2::2"
RTSP_PORT = 8554
RTSP_PORTS = 554, RTSP_PORT

VIEWER_NETWORKS = "192.0.2.0/24", "2001:db8:1::/64"
MANAGEMENT = "192.0.2.3", "2001:db8:1::3"
# The two ends of the extra link that some layouts have.
SPUR_ROUTER = "203.0.113.1", "2001:db8:3::1"
SPUR_HOST = "203.0.113.2", "2001:db8:3::2"
TUNNEL_NEAR = "10.0.0.1", "2001:db8:4::1"
TUNNEL_FAR = "10.0.0.2", "2001:db8:4::2"

Layout = Literal["gateway", "bridge", "beside", "viewer-nat", "tunnel"]
Addresses = tuple[str, str]


class Lab:
    def __init__(self, layout: Layout = "gateway") -> None:
        self.layout = layout
        self.cleanup = ExitStack()
        with self.cleanup:
            self.viewer, self.box, self.origin = self._host(), self._host(), self._host()
            self.router = self._host() if layout in ("bridge", "beside") else self.box
            self._wire()
            self.cleanup = self.cleanup.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cleanup.close()

    def masquerade(self) -> None:
        """Make the router a home router: the origin loses its IPv4 route to the viewer."""
        self.router.sh("iptables -t nat -A POSTROUTING -o wan0 -j MASQUERADE")
        self.origin.sh("ip route del default")
        if self.layout == "beside":
            # The router sees packets twice, and must translate them on the WAN side of the box.
            self.router.sh(f"""
                notrack="iptables -t raw -A PREROUTING -j CT --notrack"
                $notrack -i lan0 -p tcp -m multiport --dports 554,8554
                $notrack -i lan0 -p udp -d {ORIGIN}
                $notrack -i cache0 -d {VIEWER_NETWORKS[0]}
            """)

    def divert(self, *, replies: bool = True, media: bool = True) -> None:
        """Have the router send RTSP by way of the box that is beside it."""
        for ip, box, origin in zip(("ip", "ip -6"), SPUR_HOST, (ORIGIN, ORIGIN6), strict=True):
            rules = [f"iif lan0 ipproto tcp dport {port}" for port in RTSP_PORTS]
            if replies:
                rules += [f"iif wan0 ipproto tcp sport {port}" for port in RTSP_PORTS]
            if media:
                rules += [
                    f"iif wan0 ipproto udp from {origin}",
                    f"iif lan0 ipproto udp to {origin}",
                ]
            self.router.sh(f"{ip} route add default via {box} table 100")
            self.router.sh("\n".join(f"{ip} rule add {rule} lookup 100" for rule in rules))

    def add_vpn(self) -> None:
        """Give the box a second way to the origin, in table 100, on which it masquerades."""
        _cable(self.box, "vpn0", self.origin, "vpn0")
        _address(self.box, "vpn0", SPUR_HOST)
        _address(self.origin, "vpn0", SPUR_ROUTER)
        for box, origin in zip(SPUR_HOST, (ORIGIN, ORIGIN6), strict=True):
            self.origin.sh(f"ip route add {box} dev vpn0 src {origin}")
        for iptables, gateway in zip(("iptables", "ip6tables"), SPUR_ROUTER, strict=True):
            self.box.sh(f"""
                ip route add default via {gateway} table 100
                {iptables} -t nat -A POSTROUTING -o vpn0 -j MASQUERADE
            """)

    def wan_bytes(self) -> int:
        """Everything that has come from the origin, by the WAN interface's own counter."""
        return self.router.bytes_received("wan0")

    def _host(self) -> Namespace:
        host = self.cleanup.enter_context(closing(Namespace()))
        # Duplicate address detection would hold up IPv6 for a second or two.
        host.sh("""
            ip link set lo up
            cd /proc/sys/net
            echo 0 | tee ipv4/ip_forward ipv6/conf/all/forwarding ipv6/conf/default/accept_dad
            echo 0 | tee ipv4/conf/all/rp_filter ipv4/conf/default/rp_filter
        """)
        return host

    def _wire(self) -> None:
        lan, viewer = (BOX_LAN, BOX_LAN6), (VIEWER, VIEWER6)
        _serve(self.router, "wan0", (BOX_WAN, BOX_WAN6), self.origin, (ORIGIN, ORIGIN6))
        match self.layout:
            case "gateway":
                _serve(self.box, "lan0", lan, self.viewer, viewer)
            case "bridge":
                _cable(self.box, "lan0", self.viewer, "eth0")
                _cable(self.box, "wan0", self.router, "lan0")
                self.box.sh("""
                    ip link add br0 up type bridge nf_call_iptables 1 nf_call_ip6tables 1
                    ip link set lan0 master br0
                    ip link set wan0 master br0
                """)
                _address(self.router, "lan0", lan)
                _address(self.box, "br0", MANAGEMENT, via=lan)
                _address(self.viewer, "eth0", viewer, via=lan)
            case "beside":
                _serve(self.router, "lan0", lan, self.viewer, viewer)
                _serve(self.router, "cache0", SPUR_ROUTER, self.box, SPUR_HOST, "lan0")
                _forward(self.box)
                self.box.sh("echo 0 | tee /proc/sys/net/ipv4/conf/*/send_redirects")
            case "viewer-nat":
                nat = self._host()
                _serve(self.box, "lan0", lan, nat, viewer)
                _serve(nat, "lan0", SPUR_ROUTER, self.viewer, SPUR_HOST)
                # Below the ports that viewers choose, so that none is ever kept.
                nat.sh("""
                    masquerade="iptables -t nat -A POSTROUTING -o eth0 -j MASQUERADE"
                    $masquerade -p udp --to-ports 20000-29999 --random
                    $masquerade
                    iptables -P INPUT DROP
                """)
            case "tunnel":
                near, far = self._host(), self._host()
                _serve(self.box, "lan0", SPUR_ROUTER, near, SPUR_HOST)
                _serve(near, "lan0", TUNNEL_NEAR, far, TUNNEL_FAR)
                _serve(far, "lan0", lan, self.viewer, viewer)
                near.sh("ip link set lan0 mtu 1300")
                far.sh("ip link set eth0 mtu 1300")
                for host, hops in (self.box, SPUR_HOST), (near, TUNNEL_FAR):
                    for network, hop in zip(VIEWER_NETWORKS, hops, strict=True):
                        host.sh(f"ip route add {network} via {hop}")


def _serve(
    router: Namespace,
    port: str,
    own: Addresses,
    host: Namespace,
    addresses: Addresses,
    interface: str = "eth0",
) -> None:
    """Make `router` the default gateway of `host`."""
    _cable(router, port, host, interface)
    _address(router, port, own)
    _address(host, interface, addresses, via=own)
    _forward(router)


def _cable(one: Namespace, interface: str, other: Namespace, peer: str) -> None:
    one.sh(f"ip link add {interface} up type veth peer name {peer} netns {other.pid}")
    other.sh(f"ip link set {peer} up")


def _address(host: Namespace, interface: str, own: Addresses, via: Addresses | None = None) -> None:
    commands = [
        f"ip address add {own[0]}/24 dev {interface}",
        f"ip address add {own[1]}/64 dev {interface} nodad",
        *(f"ip route add default via {router}" for router in via or ()),
    ]
    host.sh("\n".join(commands))


def _forward(host: Namespace) -> None:
    host.sh("echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding")
