"""The box does for nobody what the network without it would not."""

import socket
from dataclasses import replace

import pytest

from checks import assert_plays
from lab.clips import clip
from lab.network import BOX_LAN, BOX_WAN, MANAGEMENT, ORIGIN, RTSP_PORT, VIEWER
from lab.origins import url
from lab.probe import Probe, Refused, watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.web import Nginx, mount, web_url

THIRD = MANAGEMENT[0]


def test_datagrams_forged_on_the_viewers_side_are_not_cached(lab, box, origin):
    box.start()
    with Probe(lab, url(), "udp") as viewer, lab.viewer.open_socket(socket.SOCK_DGRAM) as forger:
        video, _ = viewer.play().tracks
        viewer.receive(1)
        # In the origin's name, and by way of the box although the address is the sender's own.
        lab.viewer.sh(f"""
            ip rule add priority 1 lookup local; ip rule del priority 0
            ip route add default via {BOX_LAN} table 9; ip rule add priority 0 fwmark 9 lookup 9
        """)
        forger.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, 9)
        forger.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
        forger.bind(video.rtp[0].source)
        last, port = video.packets[-1], int(video.transport["client_port"].split("-")[0])
        for ahead in range(1, 200):
            forged = replace(last, seq=(last.seq + ahead) % 2**16, payload=b"\x41forged")
            forger.sendto(bytes(forged), (VIEWER, port))
        viewer.receive_to_end()

    assert int(lab.box.sh("iptables -t mangle -nvxL MILLPOND_FROM_LAN 1").split()[0]) == 199
    assert_plays(watch(lab, url(), "udp"), origin.title)
    assert box.results(2) == ["miss", "hit"]


def test_a_url_that_names_another_server_plants_nothing_there(lab, box, origin):
    own = ScriptedOrigin(lab, titles.h264_and_aac(seconds=6, seed=1), port=554)
    box.start()

    assert_plays(watch(lab, url(), "tcp", server=(ORIGIN, 554)), own.title)

    assert_plays(watch(lab, url(), "tcp"), origin.title)
    assert box.results(2) == ["miss", "miss"]


def test_cached_media_cannot_be_aimed_at_a_third_address(lab, box, origin):
    Nginx(lab, {"clip": clip("short.mp4").path})
    box.configure(extra=mount())
    box.start()
    watch(lab, url(), "udp")
    lab.viewer.sh(f"ip address add {THIRD}/24 dev eth0; iptables -A INPUT -d {THIRD} -p udp")

    # This origin sends to whoever asks, whatever they say.
    recording = watch(lab, url(), "udp", profile=f"RTP/AVP;destination={THIRD}")

    assert recording.wan_bytes > origin.title.size
    with pytest.raises(Refused, match="461"):
        Probe(lab, web_url(), "udp", profile=f"RTP/AVP;destination={THIRD}")
    assert int(lab.viewer.sh("iptables -nvxL INPUT 1").split()[0]) == 0


def test_the_box_is_no_proxy_from_the_origins_side(lab, box):
    lab.box.sh("iptables -A FORWARD -i wan0 -m conntrack --ctstate NEW -j REJECT")
    box.start()

    with lab.viewer.listen((VIEWER, RTSP_PORT)):
        for address in (VIEWER, RTSP_PORT), (BOX_WAN, RTSP_PORT), (BOX_WAN, 9553), (BOX_WAN, 9554):
            with pytest.raises(ConnectionRefusedError):
                lab.origin.connect(address)
        lab.box.sh("iptables -F FORWARD")
        with lab.origin.connect((VIEWER, RTSP_PORT)):
            assert box.metric("connections") == 0
