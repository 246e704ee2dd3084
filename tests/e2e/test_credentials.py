"""With `credentials_file`, viewers who use Digest share, hand over and hit as others do."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import assert_plays, assert_same_frames, costs_a_hit, partial_hit_cost
from lab import LabError
from lab.admin import reload, report, restart
from lab.clips import clip
from lab.ffmpeg import view
from lab.network import ORIGIN
from lab.origins import start_camera, start_gstreamer, url, url_as
from lab.players import gstreamer_live
from lab.probe import Probe, watch
from lab.scripted.behaviour import Behaviour
from lab.wait import wait_until

RIGHT, WRONG = "ada:sesame", "ada:guess"
DIGEST = Behaviour(credentials=RIGHT, uses_digest=True, guards_everything=True)
PICTURES_A_SECOND = 30


# Each of these runs an encoder and five decoders, so two cores have room for one at a time.
@pytest.mark.xdist_group("five viewers")
def test_five_viewers_of_a_camera_share_it_and_the_first_leaves_unnoticed(lab, box, transport):
    start_camera(lab, "--digest", RIGHT)
    box.give_credentials(RIGHT)
    box.start()

    # They count pictures, because this origin's clock goes back whenever a viewer joins.
    def ffmpeg(seconds):
        return view(lab, url_as(RIGHT), transport, pictures=seconds * PICTURES_A_SECOND)

    def gstreamer(seconds):
        return gstreamer_live(lab, url_as(RIGHT), transport, seconds * PICTURES_A_SECOND)

    def followers():
        return box.metric("viewers", source="cache")

    with ThreadPoolExecutor(5) as pool:
        viewers = [pool.submit(ffmpeg, 30)]
        wait_until(lambda: box.metric("viewer_bytes_total"), "the first picture", 30)
        for player in gstreamer, ffmpeg, gstreamer, ffmpeg:
            viewers.append(pool.submit(player, 60))
            wait_until(lambda: followers() >= len(viewers) - 1, "that viewer to share", 30)
        with pytest.raises(LabError, match="401"):
            view(lab, url_as(WRONG), transport, seconds=1)
    first, *others = (viewer.result() for viewer in viewers)

    # Three seconds before the first viewer's last picture, and the seven after it.
    start = others[0].video.index(first.video[-3 * PICTURES_A_SECOND])
    around_its_leaving = others[0].video[start : start + 10 * PICTURES_A_SECOND]
    assert len(set(around_its_leaving)) == 10 * PICTURES_A_SECOND
    for viewer in others[1:]:
        assert "".join(around_its_leaving) in "".join(viewer.video)
    box.plays(5)
    shown = [picture for viewer in (first, *others) for picture in viewer.video]
    one_stream = box.metric("viewer_bytes_total") * len(set(shown)) / len(shown)
    print(f"Five viewers cost {box.metric('origin_bytes_total') / one_stream:.2f} streams.")
    assert box.metric("origin_bytes_total") <= 1.2 * one_stream


def test_a_partial_hit_and_a_hit_cost_what_they_do_with_no_password(lab, box, transport):
    title = clip("bframes.mp4")
    watched = round(title.duration * 0.65)
    start_gstreamer(lab, {"clip": title}, "--digest", RIGHT)
    direct = view(lab, url_as(RIGHT), transport)
    network = ORIGIN.rpartition(".")[0] + ".0/24"
    box.give_credentials(f"ada:another camera's\n{RIGHT}\n", address=network)
    box.start()

    view(lab, url_as(RIGHT), transport, seconds=watched)
    partial = view(lab, url_as(RIGHT), transport)
    with costs_a_hit(lab):
        hit = view(lab, url_as(RIGHT), transport)

    assert_same_frames(partial, direct, transport)
    assert_same_frames(hit, direct, transport)
    assert partial.wan_bytes < partial_hit_cost(title.size, title.duration, watched)
    assert box.results(3) == ["miss", "partial", "hit"]


def test_a_wrong_password_gets_nothing_although_the_box_has_the_right_one(lab, box, origin):
    origin.behaviour = Behaviour(credentials=RIGHT, uses_digest=True)
    box.give_credentials(RIGHT)
    box.start()
    for _ in range(2):
        watch(lab, url(), "udp", seconds=3, credentials=RIGHT)

    for transport in "udp", "tcp":
        with Probe(lab, url(), transport, credentials=WRONG) as probe:
            refused = probe.play()
            probe.receive(0.7)
        assert refused.reply.status == 401
        assert [track.rtp + track.rtcp for track in refused.tracks] == [[], []]


def test_following_the_advice_in_status_leads_to_hits(lab, box, origin):
    origin.behaviour = DIGEST
    box.start()
    watch(lab, url(), "udp", credentials=RIGHT)

    [advice] = report(box, "status")["digest_origins"]
    assert all(line in box.command("status").stdout for line in advice["lines"])
    file = box.directory / "passwords"
    file.write_text(WRONG)
    lines = "\n".join(advice["lines"]).replace("/etc/millpond/credentials", str(file))
    box.config.write_text(box.config.read_text() + lines)
    reload(box)

    # The box tries no password that a viewer has not shown to be right.
    watch(lab, url(), "udp", seconds=2, credentials=RIGHT)
    assert "PAUSE" not in [request.method for request in origin.requests]
    [advice] = report(box, "status")["digest_origins"]
    assert str(file) in advice["setting"]

    file.write_bytes(f"# As Notepad saves it\r\n{RIGHT}\r\n".encode("utf-16"))
    reload(box)
    with costs_a_hit(lab):
        hit = watch(lab, url(), "udp", credentials=RIGHT)
    assert_plays(hit, origin.title)
    assert report(box, "status")["digest_origins"] == []


def test_a_preload_uses_the_file_and_the_password_shows_nowhere(lab, box, origin):
    origin.behaviour = DIGEST
    box.give_credentials(RIGHT)
    box.start(under=["env", "MILLPOND_LOG=trace"])

    said = box.command("preload", url(), "--pin").stdout
    watch(lab, url(), "tcp", seconds=2, credentials=RIGHT)
    with ThreadPoolExecutor() as pool:
        hit = pool.submit(watch, lab, url(), "udp", credentials=RIGHT)
        wait_until(lambda: box.metric("viewers", source="cache") == 1, "the hit")
        restart(box)
    assert_plays(hit.result(), origin.title)

    assert box.results(2)[-1] == "hit"
    said += box.command("check", check=False).stdout + box.command("status").stdout
    said += "".join(box.get(path)[1] for path in ("/api/status", "/api/titles", "/metrics"))
    assert box.terminate() == 0
    stored = b"".join(path.read_bytes() for path in box.cache.rglob("*") if path.is_file())
    assert "Authorization" in box.log
    assert "sesame" not in said + box.log
    assert stored
    assert b"sesame" not in stored


def test_a_bad_file_is_named_by_check_and_refused_by_the_daemon(box):
    def finding():
        findings = json.loads(box.command("check", "--json", check=False).stdout)["machine"]
        [found] = [each for each in findings if each["subject"] == "credentials"]
        return found["status"], found["detail"]

    file = box.give_credentials(RIGHT)
    assert finding() == ("ok", f"{file} has 1 password")
    file.chmod(0o644)
    assert finding()[0] == "warning"
    box.start()

    file.write_text(f"{RIGHT}\nsesame\n")
    mistake = "line 2 is not of the form user:password"
    assert finding() == ("fault", f"{file}: {mistake}")
    assert "not reloaded" in reload(box)
    with pytest.raises(LabError, match=mistake):
        restart(box)
    assert box.terminate() == 0
    with pytest.raises(LabError, match=mistake):
        box.start()
    assert "sesame" not in box.log
