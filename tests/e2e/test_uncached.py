"""What works through the box without being cached, and is counted by its reason."""

import selectors
import socket
import ssl
from contextlib import suppress

import pytest

from checks import assert_same, assert_same_frames
from lab.clips import clip
from lab.ffmpeg import FRAME_LINE, view
from lab.network import BOX_LAN, ORIGIN, RTSP_PORT, VIEWER
from lab.origins import start_gstreamer, url, wait_for_listener
from lab.players import rtspsrc
from lab.rtsp import Connection, Message
from lab.tcp_server import serve
from lab.wait import wait_until


def assert_counted(box, reason):
    wait_until(lambda: box.metric("bypassed_total", reason=reason), f"{reason} to be counted", 5)
    assert box.metric("cache_bytes") == 0


def assert_plays_uncached(box, play, reason, transport="tcp"):
    direct = play()
    box.start()
    assert_same_frames(play(), direct, transport)
    assert_counted(box, reason)


def test_an_http_tunnel(lab, box):
    start_gstreamer(lab, {"clip": clip("real")})

    assert_plays_uncached(box, lambda: view(lab, url(), "http"), "http_tunnel")


def test_rtsp_2(lab, box):
    start_gstreamer(lab, {"clip": clip("real")})

    assert_plays_uncached(
        box, lambda: rtspsrc(lab, url(), "tcp", "default-rtsp-version=2-0"), "rtsp2"
    )


def test_srtp(lab, box):
    start_gstreamer(lab, {"clip": clip("real")}, "--srtp")

    assert_plays_uncached(box, lambda: rtspsrc(lab, url(), "udp"), "srtp", "udp")


def test_tls(lab, box):
    start_gstreamer(lab, {"clip": clip("real")})
    pem = box.directory / "origin.pem"
    lab.origin.sh(
        f"openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=lab -keyout {pem} -out -  >> {pem}"
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)

    def decrypt_for_gstreamer(stream):
        with suppress(OSError), context.wrap_socket(stream, server_side=True) as outer:
            _relay(outer, lab.origin.connect((ORIGIN, RTSP_PORT)))

    serve(lab, 554, decrypt_for_gstreamer)
    secure = url(port=554).replace("rtsp:", "rtsps:")

    assert_plays_uncached(box, lambda: view(lab, secure, "tcp"), "tls")


def _relay(outer, inner):
    with inner, selectors.DefaultSelector() as selector:
        selector.register(outer, selectors.EVENT_READ, inner)
        selector.register(inner, selectors.EVENT_READ, outer)
        while True:
            for key, _ in selector.select():
                if not (data := key.fileobj.recv(1 << 16)):
                    return
                key.data.sendall(data)


def test_record(lab, box, transport):
    def publish():
        recorder = lab.origin.spawn(
            *("ffmpeg", "-nostdin", "-v", "error", "-rtsp_flags", "listen", "-i", url()),
            *("-frames:v", "60", "-fps_mode", "passthrough", "-f", "framemd5", "-"),
        )
        wait_for_listener(lab)
        lab.viewer.spawn(
            *("ffmpeg", "-nostdin", "-re", "-i", clip("bframes.mp4").path, "-c", "copy", "-an"),
            *("-f", "rtsp", "-rtsp_transport", transport, url()),
        )
        assert recorder.wait(30) == 0
        return FRAME_LINE.findall(recorder.stdout)

    direct = publish()
    box.start()

    assert len(direct) == 60
    assert_same(publish(), direct, "frames")
    assert_counted(box, "record")


def test_a_multicast_session_is_set_up_word_for_word(lab, box):
    sdp = b"v=0\r\ns=-\r\na=range:npt=0-9\r\nm=video 0 RTP/AVP 33\r\na=control:track0\r\n"
    group = "RTP/AVP;multicast;destination=233.252.0.1;port=5000-5001;ttl=4"
    session = {"Session": "1234"}
    script = [
        (f"DESCRIBE {url()}", {}, {"Content-Type": "application/sdp"}, sdp),
        (
            f"SETUP {url()}/track0",
            {"Transport": "RTP/AVP;multicast"},
            session | {"Transport": group},
            b"",
        ),
        (f"PLAY {url()}", session, session | {"Range": "npt=0-9"}, b""),
        (f"TEARDOWN {url()}", session, {}, b""),
    ]
    listener = lab.cleanup.enter_context(lab.origin.listen((ORIGIN, RTSP_PORT)))
    box.start()

    with lab.viewer.connect((ORIGIN, RTSP_PORT)) as near, listener.accept()[0] as far:
        viewer, origin = Connection(near), Connection(far)
        for number, (line, asked, answered, body) in enumerate(script):
            cseq = {"CSeq": str(number)}
            request = Message(f"{line} RTSP/1.0", cseq | asked)
            reply = Message("RTSP/1.0 200 OK", cseq | answered, body)
            for sender, receiver, message in (viewer, origin, request), (origin, viewer, reply):
                sender.send(message)
                assert list(map(bytes, receiver.receive())) == [bytes(message)]

    assert_counted(box, "multicast")


@pytest.mark.parametrize("layout", ["bridge"])
def test_multicast_media_crosses_a_bridge(lab, box):
    group, datagrams = ("233.252.0.1", 5000), [bytes([number]) * 1316 for number in range(50)]
    box.start()

    with (
        lab.viewer.open_socket(socket.SOCK_DGRAM) as viewer,
        lab.router.open_socket(socket.SOCK_DGRAM) as router,
    ):
        viewer.bind(group)
        viewer.settimeout(5)
        membership = socket.inet_aton(group[0]) + socket.inet_aton(VIEWER)
        viewer.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        router.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(BOX_LAN))
        for datagram in datagrams:
            router.sendto(datagram, group)
            assert viewer.recv(2000) == datagram

    assert box.metric("origin_bytes_total") == 0
