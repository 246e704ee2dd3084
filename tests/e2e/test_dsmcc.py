"""DSM-CC: the example client and server, with the box between them."""

import socket
import time
from contextlib import suppress
from dataclasses import dataclass

import pytest

from checks import assert_same
from lab import clips, dsmcc
from lab.cost import Traffic, capture, dsmcc_excess
from lab.dsmcc import PORT, Client, Pictures, Remote, Server, confirm, decode
from lab.network import ORIGIN6
from lab.wait import wait_until

PACK = 2048  # As ffmpeg writes them.
PACK_START = bytes.fromhex("000001ba")
SEQUENCE_HEADER = bytes.fromhex("000001b3")
NO_FAST_START = '[fast_start]\namount = "0s"\n'

SELECT_1 = bytes.fromhex("000001f2 0008 01 8001 0001000145")
PLAY = bytes.fromhex("000001f2 0007 01 4001 4001 c0 01")
JUMP_3_SECONDS = bytes.fromhex("000001f2 000c 01 4001 8001 01 00 0100113d61")
RECORD = bytes.fromhex("000001f2 0005 01 2001 02 01")
SELECT_ACCEPTED = bytes.fromhex("000001f2 0003 02 8003")
SELECT_REFUSED = bytes.fromhex("000001f2 0003 02 8002")
RETRIEVAL_ACCEPTED = bytes.fromhex("000001f2 0009 02 4003")  # The position follows.
RETRIEVAL_REFUSED = bytes.fromhex("000001f2 0003 02 4002")
STORAGE_REFUSED = bytes.fromhex("000001f2 0003 02 2002")


@pytest.fixture
def clip():
    return clips.clip("mpeg2.vob")


@pytest.fixture
def server(lab, clip):
    return Server(lab, {1: clip})


@pytest.fixture
def warm(box, server):
    """The box is running, and has all of title 1 and trusts it."""
    start(box, server, NO_FAST_START)
    watch(server)
    assert box.results(1) == ["miss"]
    confirm(server)


@dataclass(frozen=True)
class CapturedViewing(dsmcc.Viewing):
    traffic: Traffic


def watch(server, script="play end", title=1):
    with capture(server.lab) as traffic:
        seen = dsmcc.watch(server, script, title)
    return CapturedViewing(**vars(seen), traffic=traffic)


def start(box, server, settings=""):
    box.configure(extra=server.box_config + settings)
    box.start()


def abandon(box, server, clip, title=1):
    """Watch two thirds, and leave without a word."""
    plays = len(box.plays(0))
    seen = watch(server, f"play wait {clip.duration * 2 / 3}", title)
    assert clip.size / 2 < len(seen.media) < clip.size
    box.plays(plays + 1)


def texts(commands):
    return [command.text for command in commands]


def assert_whole(seen, clip):
    assert_same(seen.media, clip.path.read_bytes(), "bytes")
    assert seen.named("stall") == []


def assert_the_server_was_only_asked(seen):
    assert set(texts(seen.commands)) == {"select 1", "play forward 0.000"}
    assert dsmcc_excess(seen.traffic) == []


def assert_hit(seen, clip):
    assert_whole(seen, clip)
    assert_the_server_was_only_asked(seen)


def assert_compared_hit(seen, clip):
    """The server plays until its media has agreed with the cache, and is then stopped."""
    assert_whole(seen, clip)
    assert 0 < seen.wan_bytes < 0.25 * clip.size


def assert_partial_hit(seen, clip):
    """After `abandon`: the last third, and up to 3 s before it."""
    assert_whole(seen, clip)
    assert 0.2 * clip.size < seen.wan_bytes < 0.75 * clip.size


@pytest.mark.parametrize("name", ["mpeg2.vob", "real.mpeg"])
def test_miss_partial_hit_hit_and_hit_after_a_restart_all_give_the_file(lab, box, name):
    clip = clips.clip(name)
    server = Server(lab, {1: clip, 2: clip})
    start(box, server)

    first = Client(server)
    abandon(box, server, clip, title=2)
    miss = first.finish()
    assert_whole(miss, clip)
    assert_partial_hit(partial := watch(server, title=2), clip)
    assert_compared_hit(compared := watch(server), clip)
    assert_hit(hit := watch(server), clip)
    assert box.results(5) == ["miss", "miss", "partial", "hit", "hit"]

    assert box.terminate() == 0
    box.start()
    assert_compared_hit(restarted := watch(server), clip)
    assert_hit(watch(server), clip)
    assert box.results(7)[5:] == ["hit", "hit"]

    for media in {seen.media for seen in (miss, partial, compared, hit, restarted)}:
        pictures, complaints = decode(media)
        assert complaints == ""
        assert pictures > 200


VARIETIES = {
    "mpeg1-packs": ("mpeg1.mpg", {}),
    "a-pack-to-a-datagram": ("mpeg2.vob", {"datagram_size": PACK}),
    "fragments": ("mpeg2.vob", {"datagram_size": 8000}),
    "ts": ("mpeg2.ts", {"datagram_size": 7 * 188}),
    "ts-packets-straddle": ("mpeg2.ts", {}),
    "clock-wraps": ("clock-wraps.vob", {}),
    "clock-jumps-on": ("clock-jumps-on.vob", {}),
    "clock-jumps-back": ("clock-jumps-back.vob", {}),
    "clock-restarts": ("clock-restarts.vob", {}),
    "media-port": ("mpeg2.vob", {"media_port": 5502}),
    "forward-is-0": ("mpeg2.vob", {"forward_direction": 0}),
    "ipv6": ("mpeg2.vob", {"host": ORIGIN6}),
    "ipv6-fragments": ("mpeg2.vob", {"host": ORIGIN6, "datagram_size": 8000}),
}


@pytest.mark.parametrize("variety", VARIETIES)
def test_an_abandoned_title_is_completed_and_then_hit(lab, box, variety):
    name, options = VARIETIES[variety]
    clip = clips.clip(name)
    server = Server(lab, {1: clip}, **options)
    start(box, server)

    abandon(box, server, clip)
    assert_partial_hit(watch(server), clip)
    assert_hit(watch(server), clip)

    assert box.results(3) == ["miss", "partial", "hit"]


def test_positions_on_a_hit_are_the_servers_own_after_a_jump_of_its_clock(lab, box):
    clip = clips.clip("clock-jumps-on.vob")
    server = Server(lab, {1: clip})
    start(box, server)
    watch(server)
    confirm(server)

    seen = watch(server, "play 7")

    [done] = seen.named("done")
    assert done.position > 600
    assert done.position == pytest.approx(Pictures(clip).position(done.received), abs=0.75)
    assert_the_server_was_only_asked(seen)


def flow_labels_of_a_play(server):
    """Those on every acknowledgement and all the media."""
    ipv6_flowinfo = 11
    remote, labels = Remote(server), set()
    remote.socket.setsockopt(socket.IPPROTO_IPV6, ipv6_flowinfo, 1)
    remote.socket.settimeout(2)
    remote.socket.send(SELECT_1)
    with suppress(TimeoutError):
        while True:
            datagram, ancillary, _, _ = remote.socket.recvmsg(65536, 64)
            labels.add(int.from_bytes(ancillary[0][2]) & 0xFFFFF if ancillary else 0)
            if datagram == SELECT_ACCEPTED:
                remote.socket.send(PLAY)
    return labels


def test_a_hit_bears_the_servers_flow_label(lab, box, clip):
    server = Server(lab, {1: clip}, host=ORIGIN6, flow_label=0x5A17E)
    start(box, server)
    assert_whole(watch(server), clip)
    confirm(server)

    assert flow_labels_of_a_play(server) == {0x5A17E}

    assert box.results(2) == ["miss", "hit"]


def test_a_replaced_title_is_not_served_before_a_second_play_has_agreed(lab, box, server):
    start(box, server)
    watch(server)
    server.stop()
    other = clips.clip("real.mpeg")

    assert_whole(watch(Server(lab, {1: other})), other)


def test_a_refused_select_gets_no_cached_byte(lab, server, clip, warm):
    server.stop()
    remote = Remote(Server(lab, {2: clip}))

    assert remote.ask(SELECT_1) == SELECT_REFUSED
    assert remote.ask(PLAY) == RETRIEVAL_REFUSED
    assert remote.drain(1.5) == []


def test_an_unanswered_select_gets_no_cached_byte(lab, server, warm):
    lab.origin.sh(f"iptables -A INPUT -p udp --dport {PORT} -j DROP")
    remote = Remote(server)

    remote.socket.send(SELECT_1)
    remote.socket.send(PLAY)

    assert set(remote.drain(2)) <= {RETRIEVAL_REFUSED}


@pytest.fixture(params=["direct", "hit"])
def cached(request):
    """Runs a test with and without the box, so that both are held to the same behaviour."""
    if request.param == "hit":
        request.getfixturevalue("warm")
    return request.param == "hit"


def test_pause_resume_stop_and_bounded_play_lose_and_repeat_nothing(server, clip, cached):
    script = "play wait 1 pause wait 1 resume wait 1 stop wait 1 play 2 wait 1 stop play end"
    if cached:
        # A title's first pause is put to the server.
        assert_whole(watch(server, script), clip)

    seen = watch(server, script)

    assert_whole(seen, clip)
    pictures, waits = Pictures(clip), seen.named("wait")
    acks = [e for e in seen.events if e.name in ("play", "pause", "resume", "stop", "done")]
    for ack in acks:
        # Together, these keep the box within a second of the server.
        tolerance = 0.75 if cached else 0.25
        assert ack.position == pytest.approx(pictures.position(ack.received), abs=tolerance), ack
    [pause], [stop, _], [done] = map(seen.named, ("pause", "stop", "done"))
    assert [e.received for e in (pause, stop, done)] == [waits[i].received for i in (1, 3, 4)]
    assert 0 < pause.received < stop.received < done.received < clip.size
    played = pictures.position(done.received) - pictures.position(stop.received)
    assert played == pytest.approx(2, abs=0.5)
    if cached:
        assert_the_server_was_only_asked(seen)


@pytest.mark.parametrize(("first", "jump"), [(1, 4), (6, -3)])
def test_a_jump_lands_on_a_key_frame_just_before_its_target(server, clip, cached, first, jump):
    seen = watch(server, f"play {first} jump {jump} play end")

    whole, [done], [landed] = clip.path.read_bytes(), seen.named("done"), seen.named("jump")
    before, after = seen.media[: landed.received], seen.media[landed.received :]
    landing = len(whole) - len(after)
    assert_same(before, whole[: len(before)], "bytes before the jump")
    assert_same(after, whole[landing:], "bytes after the jump")
    assert after.startswith(PACK_START)
    assert SEQUENCE_HEADER in after[:PACK]
    key_frame, target = Pictures(clip).position(landing + PACK - 1), done.position + jump
    assert target - 1.5 <= key_frame <= target + 0.1
    assert landed.position == pytest.approx(key_frame, abs=0.75)
    if cached:
        assert_the_server_was_only_asked(seen)


def test_a_jump_in_a_cached_transport_stream_lands_on_a_whole_packet(lab, box):
    clip = clips.clip("mpeg2.ts")
    server = Server(lab, {1: clip})
    start(box, server)
    watch(server)
    confirm(server)

    seen = watch(server, "jump 5 play end")

    assert 0.3 * clip.size < len(seen.media) < 0.7 * clip.size
    assert_same(seen.media, clip.path.read_bytes()[-len(seen.media) :], "bytes")
    assert len(seen.media) % 188 == 0
    assert_the_server_was_only_asked(seen)


def test_a_jump_is_refused_while_playing(server, cached):
    client = Client(server, "play wait 1 jump 3")

    assert client.process.wait(20) == 1
    assert client.process.stderr.startswith("dsmcc_client: jump")
    assert client.process.stderr.endswith("refused\n")


def test_a_repeated_jump_moves_the_viewer_once(server, clip, warm):
    remote = Remote(server)
    assert remote.ask(SELECT_1) == SELECT_ACCEPTED

    acks = [remote.ask(JUMP_3_SECONDS) for _ in range(2)]

    assert acks[0].startswith(RETRIEVAL_ACCEPTED)
    assert acks[1] == acks[0]
    assert remote.ask(PLAY).startswith(RETRIEVAL_ACCEPTED)
    landing = clip.path.read_bytes().index(remote.socket.recv(65536))
    pictures = Pictures(clip)
    assert 1.5 <= pictures.position(landing) - pictures.position(0) <= 3.5


@pytest.mark.parametrize(("step", "text"), [("fast", "fast forward"), ("reverse", "play back")])
def test_trick_play_during_a_hit_goes_to_the_server_at_the_viewers_position(
    box, server, clip, warm, step, text
):
    seen = watch(server, f"play wait 4 {step} end")

    [switch], commands = seen.named(step), texts(seen.commands)
    index = commands.index(f"{text} unbounded")
    assert any(command.startswith("jump forward") for command in commands[:index])
    position = Pictures(clip).position(switch.received)
    assert position > 3
    assert seen.commands[index].position == pytest.approx(position, abs=1.5)
    assert len(seen.media) - switch.received > clip.size / 5
    assert box.metric("bypassed_total", reason="trick_play") == 1
    assert_hit(watch(server), clip)


MALFORMED = [
    "000001f2 0005 01 4000 0801",  # A marker is missing.
    "000001f2 0006 01 4001 0801",  # The length is wrong.
    "000001f2 0005 01 4001 2801",  # Pause and stop at once.
    "000001f2",
    "68656c6c6f",
]


def test_malformed_and_storage_commands_reach_the_server_unchanged(box, server, warm):
    remote, malformed = Remote(server), [bytes.fromhex(text) for text in MALFORMED]
    before = len(server.commands)

    remote.socket.send(malformed[0])
    assert remote.ask(SELECT_1) == SELECT_ACCEPTED
    for datagram in malformed[1:]:
        remote.socket.send(datagram)
    assert remote.ask(RECORD) == STORAGE_REFUSED

    arrived = texts(server.commands[before:])
    assert [t for t in arrived if "malformed" in t] == [f"malformed {m.hex()}" for m in malformed]
    assert arrived[-1] == "record unbounded"
    assert box.metric("bypassed_total", reason="malformed_command") == len(malformed)


def test_a_malformed_command_during_a_hit_reaches_the_server_unchanged(server, warm):
    remote = Remote(server)
    assert remote.ask(SELECT_1) == SELECT_ACCEPTED
    assert remote.ask(PLAY).startswith(RETRIEVAL_ACCEPTED)

    remote.socket.send(b"hello")

    wait_until(lambda: f"malformed {b'hello'.hex()}" in texts(server.commands), "the datagram")


def lose(lab, chain, match, every):
    """Drop the first of each so many packets. Returns a function that counts the losses."""
    nth = f"-m statistic --mode nth --every {every} --packet 0"
    # Dropped on the way out, a packet is an error to its sender, who here only logs it.
    lab.origin.sh(f"iptables -A {chain} -p udp {match} {nth} -j DROP")
    return lambda: int(lab.origin.sh(f"iptables -nvxL {chain} 1").split()[0])


LOSSES = {
    "a-third-of-commands": ("INPUT", 3, "partial"),
    "a-third-of-acks": ("OUTPUT", 3, "partial"),
    "half-of-acks": ("OUTPUT", 2, "partial"),
    # Every jump follows an answered command, so every jump is lost, and the server plays it all.
    "half-of-commands": ("INPUT", 2, "miss"),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_partial_hit_survives_lost_commands_and_acks(lab, box, server, clip, loss):
    chain, every, result = LOSSES[loss]
    start(box, server)
    abandon(box, server, clip)
    wait_until(lambda: "stop" in texts(server.commands), "the server to be stopped")
    confirm(server)
    lost = lose(lab, chain, "-m length --length 0:64", every)

    seen = watch(server)

    assert_same(seen.media, clip.path.read_bytes(), "bytes")
    assert lost() >= 2
    assert box.results(2) == ["miss", result]


@pytest.mark.parametrize(
    ("name", "size"), [("mpeg2.vob", 1400), ("mpeg2.ts", 7 * 188)], ids=["ps", "ts"]
)
def test_media_that_was_lost_is_fetched_for_the_next_viewer(lab, box, name, size):
    clip = clips.clip(name)
    server = Server(lab, {1: clip}, datagram_size=size)
    start(box, server)
    first = Client(server)
    wait_until(lambda: len(first.media) > clip.size / 2, "half of the title")
    lost = lose(lab, "OUTPUT", "-m length --length 1000:", every=100_000)
    assert len(first.finish().media) == clip.size - size
    assert lost() == 1

    assert_whole(watch(server), clip)
    assert_hit(watch(server), clip)

    assert box.results(3) == ["miss", "partial", "hit"]


def kill_a_viewer(server):
    client = Client(server)
    wait_until(lambda: len(client.media) > 50_000, "some media")
    client.process.stop()


def assert_goes_quiet(counter, clip):
    """Before the title could have ended by itself."""
    before = counter()

    def quiet():
        last = counter()
        time.sleep(1)
        return counter() - last < 1000

    wait_until(quiet, "the stream to stop")
    assert counter() - before < clip.size / 2


def test_the_server_is_stopped_when_its_viewer_vanishes(lab, box, server, clip):
    start(box, server)

    kill_a_viewer(server)

    assert_goes_quiet(lab.wan_bytes, clip)
    assert texts(server.commands)[-1] == "stop"
    assert box.results(1) == ["miss"]


def test_a_hit_stops_when_its_viewer_vanishes(lab, box, server, clip, warm):
    kill_a_viewer(server)

    assert_goes_quiet(lambda: lab.viewer.bytes_received("eth0"), clip)
    assert box.results(2) == ["miss", "hit"]


def test_direct_play_works_after_kill_9(box, server, clip, warm):
    box.kill()

    seen = watch(server)

    assert_whole(seen, clip)
    assert seen.wan_bytes > clip.size
