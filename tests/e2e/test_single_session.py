"""With `single_session`, a camera sees one connection a stream, and the box answers viewers."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest

from checks import assert_one_stream, assert_plays, assert_same_frames
from lab import LabError
from lab.admin import reload, report, restart, restarting
from lab.clips import clip
from lab.ffmpeg import view
from lab.network import ORIGIN, ORIGIN6, RTSP_PORT
from lab.origins import connections_taken, start_camera, start_gstreamer, url, url_as
from lab.players import gstreamer, gstreamer_live, talk_back
from lab.probe import Probe, Refused, watch
from lab.scripted import titles
from lab.scripted.behaviour import LIVE, Behaviour
from lab.scripted.origin import ScriptedOrigin
from lab.wait import wait_until

RIGHT, WRONG = "ada:sesame", "ada:guess"
PICTURES_A_SECOND = 30
# A key frame starts with its sequence parameter set.
SPS = 7


def start_box(box, passwords=RIGHT, address=ORIGIN, **options):
    file = box.give_credentials(passwords, address, single_session=True)
    box.start(**options)
    return file


def open_connections(lab):
    return len(lab.origin.sh(f"ss -Ht state established sport = {RTSP_PORT}").splitlines())


def wait_for_viewers(box, count):
    wait_until(lambda: box.metric("viewers") == count, f"{count} viewers", 30)


# Each of these runs an encoder and five decoders, so two cores have room for one at a time.
@pytest.mark.xdist_group("five viewers")
def test_five_viewers_cost_one_connection_and_the_first_leaves_unnoticed(lab, box, transport):
    camera = start_camera(lab, "--digest", RIGHT)
    start_box(box)

    def ffmpeg(seconds):
        return view(lab, url_as(RIGHT), transport, pictures=seconds * PICTURES_A_SECOND)

    def rtspsrc(seconds):
        return gstreamer_live(lab, url_as(RIGHT), transport, seconds * PICTURES_A_SECOND)

    with ThreadPoolExecutor(5) as pool:
        viewers = [pool.submit(ffmpeg, 20)]
        wait_for_viewers(box, 1)
        viewers += [pool.submit(player, 30) for player in (rtspsrc, ffmpeg, rtspsrc, ffmpeg)]
        wait_for_viewers(box, 5)
        with pytest.raises(LabError, match="401"):
            view(lab, url_as(WRONG), transport, seconds=1)
    first, *others = (viewer.result() for viewer in viewers)

    # Three seconds before the first viewer's last picture, and the five after it.
    start = others[0].video.index(first.video[-3 * PICTURES_A_SECOND])
    around_its_leaving = others[0].video[start : start + 8 * PICTURES_A_SECOND]
    assert len(set(around_its_leaving)) == 8 * PICTURES_A_SECOND
    for viewer in others[1:]:
        assert "".join(around_its_leaving) in "".join(viewer.video)
    assert sorted(box.results(5)) == ["hit"] * 4 + ["miss"]
    wait_until(lambda: open_connections(lab) == 0, "the box to let go of the camera")
    assert connections_taken(camera) == 1


@pytest.mark.parametrize("layout", ["gateway", "bridge", "beside", "viewer-nat"])
def test_a_late_viewer_starts_at_a_key_frame_in_any_network(lab, box, layout):
    if layout == "beside":
        lab.divert()
    camera = start_camera(lab, "--digest", RIGHT)
    start_box(box)

    with Probe(lab, url(), "tcp", credentials=RIGHT) as first:
        [whole] = first.play().tracks
        first.receive(3)
        late = watch(lab, url(), "udp", seconds=7, credentials=RIGHT)
        first.receive(1)

    [track] = late.tracks
    assert_one_stream(track)
    assert track.payloads[0][0] & 0x1F == SPS
    assert b"".join(track.payloads) in b"".join(whole.payloads)
    assert late.rtp_info(track)["seq"] == str(track.packets[0].seq)
    assert late.rtp_info(track)["rtptime"] == str(track.packets[0].timestamp)
    assert {arrival.source[0] for arrival in track.rtp + track.rtcp} == {ORIGIN}
    assert {sent.ssrc for _, sent in track.sender_reports} == {track.packets[0].ssrc}
    assert connections_taken(camera) == 1


def test_a_camera_on_ipv6_is_shared(lab, box):
    camera = start_camera(lab, "--digest", RIGHT, "--address", "::")
    start_box(box, address=ORIGIN6)
    with Probe(lab, url(host=ORIGIN6), "tcp", credentials=RIGHT) as first:
        first.play()
        [track] = watch(lab, url(host=ORIGIN6), "udp", seconds=3, credentials=RIGHT).tracks
    assert_one_stream(track)
    assert connections_taken(camera) == 1


def test_viewers_play_on_when_the_camera_has_rebooted(lab, box, transport):
    camera = start_camera(lab, "--digest", RIGHT)
    start_box(box)
    pictures = 15 * PICTURES_A_SECOND

    with ThreadPoolExecutor() as pool:
        viewers = [
            pool.submit(view, lab, url_as(RIGHT), transport, pictures=pictures),
            pool.submit(gstreamer_live, lab, url_as(RIGHT), transport, pictures),
        ]
        wait_for_viewers(box, 2)
        watch(lab, url(), transport, seconds=3, credentials=RIGHT)
        camera.stop()
        wait_until(lambda: "its viewers wait" in box.log, "the box to notice")
        camera = start_camera(lab, "--digest", RIGHT)

    assert [len(viewer.result().video) >= pictures for viewer in viewers] == [True, True]
    assert "the camera is back" in box.log
    assert connections_taken(camera) == 1


def test_the_camera_is_asked_about_each_account_on_the_one_connection(lab, box):
    second, barred, elsewhere = "bob:builder", "eve:apple", "ada:another camera's"
    camera = start_camera(lab, "--digest", RIGHT, "--digest", second, "--barred", barred)
    network = ORIGIN.rpartition(".")[0] + ".0/24"
    start_box(box, "\n".join([elsewhere, barred, RIGHT, second]), network)

    with Probe(lab, url(), "tcp", credentials=RIGHT) as first:
        [track] = first.play().tracks
        for credentials in barred, elsewhere:
            with pytest.raises(Refused, match="401"):
                Probe(lab, url(), "tcp", credentials=credentials)
        assert watch(lab, url(), "udp", seconds=1, credentials=second).tracks[0].rtp
        first.receive(1)

    assert len(track.rtp) == (track.packets[-1].seq - track.packets[0].seq) % 2**16 + 1
    assert connections_taken(camera) == 1


def test_guesses_are_limited_and_reach_no_camera(lab, box):
    camera = start_camera(lab, "--digest", RIGHT)
    start_box(box)

    def refusal(credentials):
        with pytest.raises(Refused) as refused:
            Probe(lab, url(), "tcp", credentials=credentials)
        return int(str(refused.value).split()[1])

    assert [refusal(WRONG) for _ in range(10)] == [401] * 10
    # One more guess is allowed every 10 s, which a slow machine may have taken by now.
    assert 403 in [refusal(WRONG) for _ in range(3)]
    assert "too many wrong passwords" in box.log
    assert connections_taken(camera) == 0


def test_talk_back_gets_a_session_of_its_own(lab, box, transport):
    heard = box.directory / "heard"
    camera = start_camera(lab, "--digest", RIGHT, "--talk-back", str(heard))
    start_box(box)

    with Probe(lab, url(), transport, credentials=RIGHT) as viewer:
        [track] = viewer.play().tracks
        talker = talk_back(lab, url_as(RIGHT), transport)

        def has_heard_a_second():
            assert talker.running, talker.stderr
            viewer.receive(0.1)
            return heard.exists() and heard.stat().st_size >= 8000

        wait_until(has_heard_a_second, "the camera to hear the viewer", 40)

    assert track.rtp
    assert connections_taken(camera) == 2


@pytest.mark.parametrize("scheme", ["--digest", "--basic"])
@pytest.mark.parametrize("player", [view, gstreamer])
def test_a_recording_is_played_in_the_viewers_own_session(lab, box, player, scheme):
    start_gstreamer(lab, {"clip": clip("short.mp4")}, scheme, RIGHT)
    direct = player(lab, url_as(RIGHT), "tcp")
    start_box(box)

    for _ in range(2):
        assert_same_frames(player(lab, url_as(RIGHT), "tcp"), direct, "tcp")
    assert box.results(2) == ["miss", "hit"]


def test_viewers_play_on_through_restarts_and_the_password_shows_nowhere(lab, box):
    camera = start_camera(lab, "--digest", RIGHT)
    start_box(box, under=["env", "MILLPOND_LOG=trace"])

    with ThreadPoolExecutor() as pool:
        viewers = [
            pool.submit(watch, lab, url(), transport, seconds=10, credentials=RIGHT)
            for transport in ("udp", "tcp")
        ]
        wait_for_viewers(box, 2)
        said = box.command("status").stdout + json.dumps(report(box, "status"))
        with restarting(box) as pauses:
            recordings = [viewer.result() for viewer in viewers]

    assert pauses
    for recording in recordings:
        assert_one_stream(recording.tracks[0])
    assert connections_taken(camera) == 1
    assert url() in said
    assert "sesame" not in said + box.log


def test_a_viewer_who_answers_only_one_challenge_gets_its_recording(lab, box, origin):
    origin.behaviour = Behaviour(credentials=RIGHT, uses_digest=True, guards_everything=True)
    start_box(box)
    assert_plays(watch(lab, url(), "udp", credentials=RIGHT), origin.title)


def test_a_camera_with_sound_and_no_tcp_is_shared_through_a_restart(lab, box):
    origin = ScriptedOrigin(lab, titles.h264_and_aac(seconds=40))
    origin.behaviour = replace(LIVE, refuses_tcp=True)
    start_box(box)

    with Probe(lab, url(), "udp", credentials=RIGHT) as first:
        whole = first.play()
        first.receive(1.5)
        restart(box)
        late = watch(lab, url(), "tcp", seconds=6, credentials=RIGHT)
        first.receive(1)

    for track, all_of_it in zip(late.tracks, whole.tracks, strict=True):
        assert_one_stream(track)
        assert track.sender_reports
        assert b"".join(track.payloads) in b"".join(all_of_it.payloads)
    assert [request.method for request in origin.requests].count("PLAY") == 1


def test_a_reload_holds_for_new_viewers_and_a_drain_sends_them_to_the_camera(lab, box):
    second = "bob:builder"
    camera = start_camera(lab, "--digest", RIGHT, "--digest", second)
    file = start_box(box)

    with closing(Probe(lab, url(), "tcp", credentials=RIGHT)) as first:
        first.play()
        file.write_text(second)
        reload(box)
        with pytest.raises(Refused, match="401"):
            Probe(lab, url(), "tcp", credentials=RIGHT)
        assert watch(lab, url(), "tcp", seconds=1, credentials=second).tracks[0].rtp
        assert connections_taken(camera) == 1

        assert box.command("drain", "--timeout", "1s", check=False).returncode == 1
        assert watch(lab, url(), "tcp", seconds=2, credentials=RIGHT).tracks[0].rtp
        assert connections_taken(camera) == 2
        [track] = first.play().tracks
        first.receive(0.5)
        assert track.rtp
    assert "Drained" in box.command("drain").stdout


def test_check_refuses_single_session_without_passwords(box):
    box.configure(extra=f'[[origin]]\naddress = "{ORIGIN}"\nsingle_session = true')
    checked = box.command("check", check=False)
    assert checked.returncode != 0
    assert "add credentials_file" in checked.stdout + checked.stderr
