"""Networks that do not carry the box's packets as they do the origin's, or hide the origin's."""

import shutil
import socket
import struct
from itertools import pairwise

import pytest

from checks import assert_plays, assert_same, assert_same_frames
from lab import dsmcc
from lab.admin import reload, report
from lab.clips import clip
from lab.ffmpeg import view
from lab.network import BOX_WAN, BOX_WAN6, ORIGIN, ORIGIN6, RTSP_PORT, SPUR_HOST, VIEWER, VIEWER6
from lab.origins import start_gstreamer, url
from lab.probe import Probe, confirm, watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

families = pytest.mark.parametrize("host", [ORIGIN, ORIGIN6], ids=["ipv4", "ipv6"])
NO_FAST_START = '[fast_start]\namount = "0s"\n'

OUTPUT_DROP = """nft -f - <<END
table inet operator {
    chain output {
        type filter hook output priority filter; policy drop;
        ct state established,related accept
        oif lo accept
        meta l4proto { tcp, icmpv6 } accept
    }
}
END"""
# These are the hook, the priority and the rules of firewalld's `IPv6_rpfilter=yes`.
FIREWALLD = """nft -f - <<END
table inet firewalld {
    chain filter_PREROUTING {
        type filter hook prerouting priority filter + 10; policy accept;
        icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
        meta nfproto ipv6 fib saddr . mark . iif oif missing drop
    }
}
END"""
FLUSH_MEDIA = "iptables -t mangle -F MILLPOND_MEDIA"
# Like a flow table, this takes the origin's datagrams past rules that are all still there.
SHORTCUT = "iptables -t mangle -I POSTROUTING -p udp -m mark --mark 0 -j ACCEPT"


def faults(box):
    return [(f["reason"], f["viewer"], f["origin"]) for f in report(box, "status")["path_faults"]]


def cache_from_gstreamer(lab, box, host=ORIGIN):
    """Returns what ffmpeg sees with no box. The box then has the title, and trusts it."""
    start_gstreamer(lab, {"clip": clip("short.mp4")}, *(["--address=::"] if ":" in host else []))
    direct = view(lab, url(host=host), "tcp")
    box.start()
    # Over TCP, the box's kernel would learn the path's MTU by itself.
    view(lab, url(host=host), "udp")
    view(lab, url(host=host), "udp", seconds=2)
    box.plays(2)
    return direct


def cache_scripted(lab, box, seconds, host=ORIGIN, watched=None):
    title = titles.h264_and_aac(seconds=seconds)
    ScriptedOrigin(lab, title)
    box.configure(extra=NO_FAST_START)
    box.start()
    watch(lab, url(host=host), "udp", seconds=watched)
    confirm(lab, url(host=host))
    return title


def cache_from_dsmcc(lab, box, host=ORIGIN, **options):
    title = clip("early.vob")
    server = dsmcc.Server(lab, {1: title}, host=host, **options)
    box.configure(extra=server.box_config + NO_FAST_START)
    box.start()
    dsmcc.watch(server)
    dsmcc.confirm(server)
    return server, title.path.read_bytes()


@pytest.mark.parametrize("layout", ["tunnel"])
@families
def test_a_hit_crosses_a_narrow_link_beyond_the_box(lab, box, host):
    direct = cache_from_gstreamer(lab, box, host)

    for transport in "udp", "tcp":
        lab.box.sh("ip route flush cache; ip -6 route flush cache")
        assert_same_frames(view(lab, url(host=host), transport), direct, transport)

    assert box.results(4)[2:] == ["hit", "hit"]
    assert faults(box) == []


@pytest.mark.parametrize("layout", ["tunnel"])
@families
def test_a_dsmcc_hit_crosses_a_narrow_link_beyond_the_box(lab, box, host):
    # The server's kernel must know the MTU, or the title's first datagram would never arrive.
    lab.origin.sh(f"""
        ip route add {VIEWER} via {BOX_WAN} mtu 1300
        ip route add {VIEWER6} via {BOX_WAN6} mtu 1300
    """)
    server, media = cache_from_dsmcc(lab, box, host)

    hit = dsmcc.watch(server)

    assert_same(hit.media, media, "bytes")
    assert hit.wan_bytes < len(media) / 10


@pytest.mark.parametrize("layout", ["tunnel"])
def test_a_box_that_cannot_learn_the_mtu_gives_its_viewer_back(lab, box):
    lab.origin.sh(f"ip route add {VIEWER6} via {BOX_WAN6} mtu 1300")
    lab.box.sh("""nft '
        add table inet operator
        add chain inet operator input { type filter hook input priority filter; }
        add rule inet operator input icmpv6 type packet-too-big drop'
    """)
    title = cache_scripted(lab, box, 4, ORIGIN6)

    recording = watch(lab, url(host=ORIGIN6), "udp")

    for track, source in zip(recording.tracks, title.tracks, strict=True):
        rest = [unit.payload for unit in source.units if unit.due > 2.5]
        assert_same(track.payloads[-len(rest) :], rest, "payloads after the first key frame")
    assert faults(box) == [("send_refused", VIEWER6, ORIGIN6)]


def test_a_forged_packet_too_big_costs_no_more_than_fragments(lab, box):
    title = cache_scripted(lab, box, 3, ORIGIN6)
    opened = lab.viewer.open_socket(socket.SOCK_RAW, socket.AF_INET6, socket.IPPROTO_ICMPV6)
    with opened as forger, Probe(lab, url(host=ORIGIN6), "udp") as viewer:
        recording = viewer.play()
        ports = recording.tracks[0].transport
        ends = [int(ports[name].split("-")[0]) for name in ("server_port", "client_port")]
        addresses = b"".join(socket.inet_pton(socket.AF_INET6, a) for a in (ORIGIN6, VIEWER6))
        quoted = struct.pack("!IHBB32s4H", 6 << 28, 1408, 17, 64, addresses, *ends, 1408, 0)
        for mtu in [9000] * 20 + [0] * 20 + [1280] * 20:
            forger.sendto(struct.pack("!BBHI", 2, 0, 0, mtu) + quoted, (ORIGIN6, 0))
        viewer.receive_to_end()
    assert_plays(recording, title)
    assert "mtu 1280" in lab.box.sh(f"ip route get {VIEWER6}")

    assert_plays(watch(lab, url(host=ORIGIN6), "udp"), title)
    assert box.results(4)[2:] == ["hit", "hit"]
    assert faults(box) == []


def test_an_output_policy_of_drop_leaves_udp_viewers_to_the_origin(lab, box):
    direct = cache_from_gstreamer(lab, box)
    saved = box.metric("saved_bytes_total")
    lab.box.sh(OUTPUT_DROP)

    assert_same_frames(view(lab, url(), "udp"), direct, "udp")

    assert box.metric("saved_bytes_total") == saved
    assert "result=bypass reason=send_refused" in box.log
    assert faults(box) == [("send_refused", VIEWER, ORIGIN)]
    assert f"viewer {VIEWER} and origin {ORIGIN}" in box.command("status").stdout

    lab.box.sh("nft delete table inet operator")
    reload(box)
    assert_same_frames(view(lab, url(), "udp"), direct, "udp")
    assert box.results(3)[2] == "hit"


@families
def test_a_viewer_goes_back_to_the_origin_when_the_firewall_closes_in_mid_hit(lab, box, host):
    title = cache_scripted(lab, box, 6, host)
    with Probe(lab, url(host=host), "udp") as viewer:
        recording = viewer.play()
        viewer.receive(0.3)
        lab.box.sh(OUTPUT_DROP)
        viewer.receive_to_end()

    # What was due until the next key frame is lost, and its numbers show that.
    for track, source in zip(recording.tracks, title.tracks, strict=True):
        units = {unit.payload: unit for unit in source.units}
        payloads = [unit.payload for unit in source.units]
        steps = [(b.seq - a.seq) % 2**16 for a, b in pairwise(track.packets)]
        (cut,) = [i + 1 for i, step in enumerate(steps) if step != 1]
        before, after = track.payloads[:cut], track.payloads[cut:]
        assert_same(before, payloads[:cut], "before the fault")
        assert_same(after, payloads[-len(after) :], "after the fault")
        assert units[after[2]].due - units[before[-1]].due < 2.2
        assert track.said_bye
    received = sum(len(arrival.data) for track in recording.tracks for arrival in track.rtp)
    box.plays(3)
    assert f" sent={received} " in box.log.splitlines()[-1]
    assert [reason for reason, *_ in faults(box)] == ["send_refused"]


def test_a_dsmcc_viewer_goes_back_to_its_server_when_the_firewall_closes(lab, box):
    server, media = cache_from_dsmcc(lab, box)
    viewer = dsmcc.Client(server)
    wait_until(lambda: viewer.media, "the hit to start")

    lab.box.sh(OUTPUT_DROP)

    # The server goes back to a key frame, so the viewer misses nothing but what was refused.
    seen = viewer.finish().media
    cut = next(i for i, (a, b) in enumerate(zip(seen, media, strict=False)) if a != b)
    assert media.endswith(seen[cut + 2048 :])
    assert 0.95 * len(media) < len(seen) < 1.15 * len(media)
    assert faults(box) == [("send_refused", VIEWER, ORIGIN)]
    assert_same(dsmcc.watch(server).media, media, "the next viewer's bytes")


def test_a_connection_that_the_firewall_keeps_from_the_box_goes_to_the_origin(lab, box, origin):
    lab.box.sh(f"""nft '
        add table inet operator
        add chain inet operator input {{ type filter hook input priority filter; }}
        add rule inet operator input tcp dport {RTSP_PORT} drop'
    """)
    box.start()

    for _ in range(2):
        assert all(track.rtp for track in watch(lab, url(), "tcp", seconds=0.5).tracks)

    assert faults(box) == [("handshake_failed", VIEWER, ORIGIN)]
    assert box.metric("bypassed_total", reason="handshake_failed") == 2


def test_firewallds_reverse_path_filter_does_not_stop_ipv6_caching(lab, box):
    lab.box.sh(FIREWALLD)
    direct = cache_from_gstreamer(lab, box, ORIGIN6)

    assert_same_frames(view(lab, url(host=ORIGIN6), "udp"), direct, "udp")

    assert box.results(3)[2] == "hit"


def send_viewers_through_vpn(lab, selector):
    lab.add_vpn()
    for ip, iptables in ("ip", "iptables"), ("ip -6", "ip6tables"):
        lab.box.sh(f"""
            {ip} rule add {selector} lookup 100
            {iptables} -t mangle -A PREROUTING -i lan0 -j MARK --set-mark 0x64
            {iptables} -A FORWARD -m mark --mark 0x64 ! -o vpn0 -j REJECT
        """)
    # The origin counts what comes by the plain WAN.
    lab.origin.sh(f"""
        iptables -A INPUT -i eth0 ! -s {BOX_WAN}
        ip6tables -A INPUT -i eth0 ! -p icmpv6
    """)


def leaked(lab):
    listings = (lab.origin.sh(f"{name} -nvxL INPUT 1") for name in ("iptables", "ip6tables"))
    return sum(int(listing.split()[0]) for listing in listings)


@pytest.mark.parametrize("selector", ["iif lan0", "fwmark 0x64"], ids=["iif", "fwmark"])
@families
def test_the_daemon_follows_its_viewer_through_a_vpn(lab, box, selector, host):
    send_viewers_through_vpn(lab, selector)
    rules = lab.box.sh("ip rule; ip -6 rule")
    title = cache_scripted(lab, box, 2, host)

    assert_plays(watch(lab, url(host=host), "udp", punches=False), title)

    assert box.results(3)[2] == "hit"
    assert leaked(lab) == 0
    box.terminate()
    assert lab.box.sh("ip rule; ip -6 rule") == rules


def test_a_dsmcc_session_follows_its_viewer_through_a_vpn(lab, box):
    send_viewers_through_vpn(lab, "iif lan0")
    server, media = cache_from_dsmcc(lab, box)

    assert_same(dsmcc.watch(server).media, media, "bytes")

    assert box.results(2)[-1] == "hit"
    assert leaked(lab) == 0


def test_a_vpn_that_goes_down_takes_the_daemons_connection_with_it(lab, box, origin):
    send_viewers_through_vpn(lab, "iif lan0")
    box.start()
    viewer = Probe(lab, url(), "tcp")

    lab.box.sh("ip route flush table 100")
    viewer.send("OPTIONS")
    viewer.receive(0.5)

    viewer.close()
    assert leaked(lab) == 0
    with pytest.raises(ConnectionRefusedError):
        lab.viewer.connect((ORIGIN, RTSP_PORT))


OTHER_ROUTES = {
    # The VPN's gateway is another host on the WAN's own link.
    "to-origin": f"""
        ip route add {SPUR_HOST[0]} via {ORIGIN}
        ip route add {SPUR_HOST[0]} via 198.51.100.3 table 100
        ip rule add iif lan0 lookup 100
    """,
    "to-viewer": f"""
        ip route add {SPUR_HOST[0]} via {ORIGIN}
        ip route add {VIEWER} via {ORIGIN}
        ip route add {VIEWER} dev lan0 table 100
        ip rule add iif wan0 lookup 100
    """,
}


@pytest.mark.parametrize("routes", OTHER_ROUTES.values(), ids=OTHER_ROUTES)
def test_a_route_that_the_daemon_cannot_follow_is_left_to_the_kernel(lab, box, routes):
    lab.origin.sh(f"ip address add 198.51.100.3/24 dev eth0; ip address add {SPUR_HOST[0]} dev lo")
    lab.box.sh(routes)
    box.start()

    with lab.origin.listen((SPUR_HOST[0], RTSP_PORT)) as listener:
        stream = lab.viewer.connect((SPUR_HOST[0], RTSP_PORT))
        with stream, listener.accept()[0] as accepted:
            assert accepted.getpeername() == stream.getsockname()

    assert box.metric("bypassed_total", reason="other_route") == 1


def test_a_partly_cached_title_starts_at_its_start_when_media_is_not_queued(lab, box):
    start_gstreamer(lab, {"clip": clip("bframes.mp4")})
    direct = view(lab, url(), "tcp", seconds=5)
    # A daemon that manages its rules might put them back before the viewer comes.
    box.command("rules", "apply")
    box.start("--no-rules")
    watch(lab, url(), "tcp", seconds=9)
    view(lab, url(), "tcp", seconds=2)
    lab.box.sh(FLUSH_MEDIA)

    seen = view(lab, url(), "udp", seconds=5)

    assert_same_frames(seen, direct, "udp")
    assert faults(box) == [("media_unseen", VIEWER, ORIGIN)]


def test_an_origin_that_plays_unseen_is_brought_back_to_the_viewers_place(lab, box):
    title = cache_scripted(lab, box, 9, watched=7)
    lab.box.sh(SHORTCUT)

    first = watch(lab, url(), "udp", seconds=3)

    # Its first moments came from where the box had sent the origin, ahead of the viewer.
    for track, source in zip(first.tracks, title.tracks, strict=True):
        payloads = [unit.payload for unit in source.units]
        start = track.payloads.index(payloads[2]) - 2
        assert_same(track.payloads[start:], payloads[: len(track.rtp) - start], "payloads")
        assert start < len(track.rtp) / 2
    assert faults(box) == [("media_unseen", VIEWER, ORIGIN)]

    # Even once it tries again, the box moves no play until it has seen the origin's media.
    reload(box)
    second = watch(lab, url(), "udp", seconds=1.5)
    for track, source in zip(second.tracks, title.tracks, strict=True):
        assert_same(track.payloads, [u.payload for u in source.units][: len(track.rtp)], "payloads")
    assert faults(box) == [("media_unseen", VIEWER, ORIGIN)]


def test_systemd_networkd_leaves_the_policy_rules_alone(lab, box, origin):
    networkd = shutil.which("systemd-networkd", path="/usr/lib/systemd:/lib/systemd")
    box.start()
    lab.box.sh("ip rule add priority 100 fwmark 1 lookup 100")
    # With /sys read-only, it does not wait for udev.
    script = f"""
        mount -t tmpfs none /run; mount -t sysfs -o ro none /sys; mkdir -p /run/systemd/network
        printf '[Match]\\nName=spare0\\n' > /run/systemd/network/spare.network
        exec {networkd}
    """
    manager = lab.box.spawn("unshare", "--mount", "sh", "-ec", script)
    wait_until(lambda: "Enumeration completed" in manager.stderr, "systemd-networkd")
    with Probe(lab, url(), "tcp") as viewer:
        recording = viewer.play()
        lab.box.sh("ip link add spare0 up type veth peer name spare1; ip link set spare1 up")
        wait_until(lambda: "lookup 100" not in lab.box.sh("ip rule"), "it to remove foreign rules")
        viewer.receive_to_end()

    assert_plays(recording, origin.title)
    assert "something has changed" not in box.log


def test_a_tcp_viewer_outlasts_the_loss_of_the_policy_rule(lab, box, origin):
    box.start()
    with Probe(lab, url(), "tcp") as viewer:
        recording = viewer.play()
        viewer.receive(1)
        lab.box.sh("ip rule del priority 954")
        viewer.receive_to_end()

    assert_plays(recording, origin.title, stall=3)
    assert box.results(1) == ["miss"]
