"""IPv6, NAT, firewalls and the three placements of docs/network.md."""

import time

import pytest

from checks import assert_plays, costs_a_hit
from lab.network import ORIGIN, ORIGIN6, RTSP_PORT, VIEWER, VIEWER6
from lab.origins import url
from lab.probe import Probe, watch
from lab.scripted import titles
from lab.scripted.behaviour import Behaviour
from lab.scripted.origin import ScriptedOrigin
from lab.tcp_server import serve

placements = pytest.mark.parametrize("layout", ["gateway", "bridge", "beside"])
families = pytest.mark.parametrize("host", [ORIGIN, ORIGIN6], ids=["ipv4", "ipv6"])


@pytest.fixture
def placed(lab):
    if lab.layout == "beside":
        lab.divert()


@pytest.fixture
def short(lab):
    return ScriptedOrigin(lab, titles.h264_and_aac(seconds=3))


def assert_miss_partial_hit_and_hit(lab, box, transport, host=ORIGIN, **behaviour):
    title = titles.h264_and_aac(seconds=9)
    ScriptedOrigin(lab, title, Behaviour(latches=lab.layout == "viewer-nat"))
    box.start()

    miss = watch(lab, url(host=host), transport, seconds=7, **behaviour)
    assert all(track.rtp for track in miss.tracks)
    partial = watch(lab, url(host=host), transport, **behaviour)
    with costs_a_hit(lab):
        hit = watch(lab, url(host=host), transport, **behaviour)

    assert_plays(partial, title)
    assert_plays(hit, title)
    assert {arrival.source[0] for track in hit.tracks for arrival in track.rtp} == {host}
    assert box.results(3) == ["miss", "partial", "hit"]


@pytest.mark.parametrize(
    ("layout", "host", "transport"),
    [
        ("gateway", ORIGIN6, "udp"),
        ("gateway", ORIGIN6, "tcp"),
        ("bridge", ORIGIN, "udp"),
        ("bridge", ORIGIN, "tcp"),
        ("bridge", ORIGIN6, "udp"),
        ("beside", ORIGIN, "udp"),
        ("beside", ORIGIN, "tcp"),
        ("beside", ORIGIN6, "udp"),
    ],
)
@pytest.mark.usefixtures("placed")
def test_each_placement_caches(lab, box, host, transport):
    assert_miss_partial_hit_and_hit(lab, box, transport, host)


@pytest.mark.parametrize("layout", ["bridge", "beside"])
@pytest.mark.usefixtures("placed")
def test_behind_a_router_that_masquerades(lab, box):
    lab.masquerade()
    assert_miss_partial_hit_and_hit(lab, box, "udp")


@placements
@pytest.mark.usefixtures("placed")
def test_with_strict_reverse_path_filtering(lab, box, short):
    lab.box.sh("echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter")
    box.start()

    assert_plays(watch(lab, url(), "udp"), short.title)
    assert_plays(watch(lab, url(), "udp"), short.title)
    assert box.results(2) == ["miss", "hit"]


@pytest.mark.parametrize("layout", ["viewer-nat"])
def test_a_viewer_behind_a_nat_that_changes_its_ports(lab, box):
    assert_miss_partial_hit_and_hit(lab, box, "udp")


def test_a_box_that_masquerades_opens_the_way_for_a_viewer_who_does_not(lab, box):
    lab.masquerade()
    assert_miss_partial_hit_and_hit(lab, box, "udp", punches=False)


@placements
@pytest.mark.usefixtures("placed")
def test_the_origin_sees_the_viewers_address_and_a_closed_port_is_refused(lab, box):
    serve(lab, RTSP_PORT, lambda stream: stream.sendall(stream.getpeername()[0].encode()))
    box.start()

    for host, viewer in (ORIGIN, VIEWER), (ORIGIN6, VIEWER6):
        with lab.viewer.connect((host, RTSP_PORT)) as stream:
            assert stream.recv(100).decode() == viewer
            assert box.metric("connections") >= 1
        with pytest.raises(ConnectionRefusedError):
            lab.viewer.connect((host, 554))


@placements
@pytest.mark.usefixtures("placed")
def test_the_rules_that_kill_9_leaves_let_everything_through(lab, box, short):
    lab.masquerade()
    box.start()
    abandoned = Probe(lab, url(), "udp")
    abandoned.play()

    box.kill()

    abandoned.close()
    assert "MILLPOND" in lab.box.sh("iptables-save")
    assert_plays(watch(lab, url(), "udp"), short.title)
    assert_plays(watch(lab, url(host=ORIGIN6), "tcp"), short.title)


@placements
@families
@pytest.mark.usefixtures("placed")
def test_a_firewall_that_drops_by_default_keeps_its_meaning(lab, box, short, host):
    iptables = "ip6tables" if host == ORIGIN6 else "iptables"
    rtsp = f"FORWARD -p tcp -d {host} --dport {RTSP_PORT} -j ACCEPT"
    lab.box.sh(f"""
        for chain in INPUT FORWARD OUTPUT; do
            {iptables} -P $chain DROP
            ip6tables -A $chain -p icmpv6 -j ACCEPT
        done
        iptables -A INPUT -d 127.0.0.1 -j ACCEPT
        iptables -A OUTPUT -d 127.0.0.1 -j ACCEPT
        {iptables} -A FORWARD -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
        {iptables} -A FORWARD -p udp -d {host} -j ACCEPT
        {iptables} -A {rtsp}
    """)
    box.start()

    assert_plays(watch(lab, url(host=host), "udp"), short.title)
    assert_plays(watch(lab, url(host=host), "udp"), short.title)
    assert box.results(2) == ["miss", "hit"]

    lab.box.sh(f"{iptables} -D {rtsp}")
    reached = []
    serve(lab, 554, reached.append)
    for port in RTSP_PORT, 554:
        with pytest.raises(TimeoutError):
            lab.viewer.connect((host, port), timeout=1.5)
    assert reached == []


@pytest.mark.parametrize("layout", ["bridge"])
def test_a_bridge_leaves_connections_from_the_far_side_alone(lab, box):
    box.start()

    with lab.viewer.listen((VIEWER, RTSP_PORT)) as listener:
        with lab.origin.connect((VIEWER, RTSP_PORT)) as stream, listener.accept()[0] as accepted:
            assert accepted.getpeername() == stream.getsockname()
        assert box.metric("bypassed_total") == 0


@pytest.mark.parametrize("layout", ["bridge"])
def test_a_bridge_with_no_route_to_the_origin_only_bridges(lab, box, short):
    lab.box.sh("ip -6 route del default")
    box.start()

    assert_plays(watch(lab, url(host=ORIGIN6), "udp"), short.title)
    assert box.metric("bypassed_total", reason="origin_unreachable") == 1


@pytest.mark.parametrize("layout", ["bridge"])
def test_a_bridge_that_iptables_cannot_see_is_refused_with_the_mend(lab, box):
    lab.box.sh("""
        echo 0 > /proc/sys/net/bridge/bridge-nf-call-iptables
        ip link set br0 type bridge nf_call_iptables 0
    """)

    refusal = box.command("run", check=False)

    assert refusal.returncode != 0
    mend = "ip link set br0 type bridge nf_call_iptables 1"
    assert mend in refusal.stderr
    lab.box.sh(mend)
    box.start()


@pytest.mark.parametrize("layout", ["beside"])
def test_udp_that_the_router_sends_past_the_box_is_left_to_the_origin(lab, box, short):
    lab.divert(media=False)
    box.start()
    watch(lab, url(), "tcp")

    over_udp = watch(lab, url(), "udp")
    over_tcp = watch(lab, url(), "tcp")

    assert_plays(over_udp, short.title)
    assert over_udp.wan_bytes > short.title.size
    assert_plays(over_tcp, short.title)
    assert over_tcp.wan_bytes < short.title.size / 4


@pytest.mark.parametrize("layout", ["beside"])
def test_udp_is_served_once_the_origins_has_been_seen_to_pass_through_the_box(lab, box, short):
    lab.divert()
    box.start()
    watch(lab, url(), "tcp")

    first, second = watch(lab, url(), "udp"), watch(lab, url(), "udp")

    assert_plays(first, short.title)
    assert_plays(second, short.title)
    assert box.results(3) == ["miss", "hit", "hit"]


@pytest.mark.parametrize("layout", ["beside"])
def test_replies_that_the_router_sends_past_the_box_cost_one_wait(lab, box, short):
    lab.divert(replies=False, media=False)
    box.start()

    assert_plays(watch(lab, url(), "tcp"), short.title)

    began = time.monotonic()
    with lab.viewer.connect((ORIGIN, RTSP_PORT)):
        assert time.monotonic() - began < 1
    assert box.metric("bypassed_total", reason="origin_unreachable") == 2
