"""A cluster and its etcd: outages, purges and strangers."""

import shutil
import socket
import ssl
import subprocess
import time
from contextlib import suppress

import pytest

from checks import assert_plays
from lab.admin import report
from lab.origins import url
from lab.probe import watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.site import ETCD, PORT, address
from lab.wait import wait_until

TITLE = titles.h264_and_aac(seconds=3)


@pytest.fixture(autouse=True)
def origins(site):
    return [ScriptedOrigin(lab, TITLE) for lab in site.labs]


def is_a_hit(site, number, name="clip"):
    recording = watch(site.labs[number], url(name), "tcp")
    assert_plays(recording, TITLE)
    return recording.wan_bytes < TITLE.size / 4


def cache(site, name="clip"):
    """Returns the title's home, and another box."""
    assert not is_a_hit(site, 0, name)
    home = site.wait_for_one_copy(url(name))
    return home, (home + 1) % 3


def wait_until_alone(site, *numbers):
    wait_until(lambda: not any(site.cluster(n)["joined"] for n in numbers), "etcd to be missed")


def test_with_etcd_down_each_box_serves_alone_and_then_rejoins(site):
    site.start()
    home, other = cache(site)
    site.stop_etcd()
    wait_until_alone(site, 0, 1, 2)

    assert "Serving alone" in site.boxes[home].command("status").stdout
    assert is_a_hit(site, home)
    site.boxes[other].terminate()
    site.boxes[other].start()
    assert not is_a_hit(site, other, "meanwhile")

    site.start_etcd()
    site.wait_for_all()
    assert is_a_hit(site, (site.wait_for_one_copy(url("meanwhile")) + 1) % 3, "meanwhile")
    assert site.boxes[home].log.count("serving alone") == 1


def test_the_boxes_come_back_after_lost_leases_and_after_etcd_has_lost_everything(site):
    site.start()
    _, other = cache(site)

    for lease in site.etcdctl("lease", "list").split()[3:]:
        site.etcdctl("lease", "revoke", lease)
    wait_until(lambda: all(box.log.count("joined") == 2 for box in site.boxes), "new leases")
    site.wait_for_one_copy(url())

    site.stop_etcd()
    shutil.rmtree(site.home / "etcd")
    site.start_etcd()
    wait_until(lambda: all(box.log.count("joined") == 3 for box in site.boxes), "a new start")
    site.wait_for_one_copy(url())
    assert is_a_hit(site, other)


def test_a_purge_reaches_a_box_that_was_stopped_and_only_once(site):
    site.start()
    home, other = cache(site)
    site.boxes[home].terminate()

    assert report(site.boxes[other], "purge", url())["siblings_told"]
    site.compact()
    site.boxes[home].start()
    site.wait_for_all()

    assert site.titles(home) == []
    assert not is_a_hit(site, home)
    site.boxes[home].terminate()
    site.boxes[home].start()
    site.wait_for_all()
    assert is_a_hit(site, home)


def test_a_purge_that_is_put_into_etcd_again_does_nothing(site):
    site.start()
    cache(site)
    assert report(site.boxes[0], "purge", "--all")["siblings_told"]
    wait_until(lambda: not site.holders(url()), "the purge")
    signed = site.etcdctl("get", "/millpond/purges/all", "--print-value-only").strip()
    home, other = cache(site)

    site.etcdctl("put", "/millpond/purges/all", signed)
    wait_until(lambda: all("ignoring an old purge" in box.log for box in site.boxes), "the replay")
    site.boxes[home].terminate()
    site.etcdctl("put", "/millpond/purges/all", signed)
    site.boxes[home].start()
    site.wait_for_all()
    assert is_a_hit(site, home)

    assert report(site.boxes[other], "purge", "--all")["siblings_told"]
    wait_until(lambda: not site.holders(url()), "a true purge")


def test_a_box_stays_in_the_cluster_when_its_token_expires(site):
    site.etcd_options = ["--auth-token-ttl=2", "--bcrypt-cost=4"]
    site.start_etcd()
    for command in "user add root:x", "user grant-role root root", "auth enable":
        site.etcdctl(*command.split())
    site.etcdctl_options = ["--user=root:x"]
    (site.home / "password").write_text("x")
    login = 'etcd_user = "root"', f'etcd_password_file = "{site.home}/password"'
    for box in site.boxes:
        box.configure(extra=site.table(*login))
        box.start(under=["env", "MILLPOND_LOG=millpond=debug"])
    site.wait_for_all()
    time.sleep(5)

    assert is_a_hit(site, cache(site)[1])
    assert any("logging in to etcd again" in box.log for box in site.boxes)
    assert not any("serving alone" in box.log for box in site.boxes)


def test_a_purge_by_a_box_that_is_cut_off_reaches_the_rest_even_after_its_restart(site):
    site.start()
    home, other = cache(site)
    site.set_link(other, up=False)
    wait_until_alone(site, other)

    assert "once etcd can be reached" in site.boxes[other].command("purge", "--all").stdout
    site.boxes[other].terminate()
    site.boxes[other].start()
    assert site.holders(url()) == [home]
    site.set_link(other, up=True)

    wait_until(lambda: site.holders(url()) == [], "the purge")


def test_a_stranger_can_neither_read_nor_join_nor_speak_for_a_box(site):
    site.start()
    home, other = cache(site)
    wrong = site.home / "wrong.key"
    wrong.write_text("not the secret of the others")
    site.boxes[other].terminate()
    site.boxes[other].configure(extra=site.table(secret=wrong))
    site.boxes[other].start()

    wait_until(lambda: "another secret" in (site.cluster(other)["error"] or ""), "the refusal")
    assert not is_a_hit(site, other)

    with site.switch.connect((address(home), PORT)) as stream, suppress(ConnectionResetError):
        stream.sendall(b"POST /v1/offer HTTP/1.1\r\nHost: box\r\n\r\n")
        assert b"HTTP" not in stream.recv(4096, socket.MSG_WAITALL)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with site.switch.connect((address(home), PORT)) as stream, pytest.raises(OSError):  # noqa: PT011
        context.wrap_socket(stream).recv(1)

    genuine = site.etcdctl("get", f"/millpond/boxes/{address(home)}:{PORT}", "--print-value-only")
    site.etcdctl("put", f"/millpond/boxes/{ETCD}:{PORT}", genuine.strip())
    site.etcdctl("put", "/millpond/purges/all", '{"by":1} AAAA')
    assert is_a_hit(site, (other + 1) % 3)
    assert len(site.cluster(home)["siblings"]) == 1
    assert home in site.holders(url())


def certify(home, name, *options):
    made = "-keyout", home / f"{name}.key", "-out", home / f"{name}.pem", "-subj", f"/CN={name}"
    key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"
    subprocess.run(
        ["openssl", "req", "-x509", *key, *made, *options], check=True, capture_output=True
    )


def test_etcd_with_tls_client_certificates_and_passwords(site):
    home = site.home
    certify(home, "ca")
    signed = (
        "-CA",
        home / "ca.pem",
        "-CAkey",
        home / "ca.key",
        "-addext",
        "basicConstraints=CA:FALSE",
    )
    for name in "etcd", "root", "nobody":
        certify(home, name, *signed, "-addext", f"subjectAltName=IP:{ETCD}")
    site.url = f"https://{ETCD}:2379"
    site.etcd_options = [f"--cert-file={home}/etcd.pem", f"--key-file={home}/etcd.key"]
    site.etcd_options += [
        "--client-cert-auth",
        f"--trusted-ca-file={home}/ca.pem",
        "--bcrypt-cost=4",
    ]
    site.etcdctl_options = [
        f"--cacert={home}/ca.pem",
        f"--cert={home}/root.pem",
        f"--key={home}/root.key",
    ]
    site.start_etcd()
    for command in (
        *("user add root:x", "user grant-role root root", "user add box:hunter2", "role add box"),
        "role grant-permission box --prefix readwrite /millpond/",
        *("user grant-role box box", "auth enable"),
    ):
        site.etcdctl(*command.split())

    def configure(number, certificate, password=None):
        files = {"ca": "ca.pem", "cert": f"{certificate}.pem", "key": f"{certificate}.key"}
        lines = [f'etcd_{kind}_file = "{home}/{file}"' for kind, file in files.items()]
        if password:
            (home / str(number)).write_text(password + "\r\n")
            lines += ['etcd_user = "box"', f'etcd_password_file = "{home}/{number}"']
        site.boxes[number].configure(extra=site.table(*lines))

    configure(0, "root")
    configure(1, "nobody", "hunter2")
    configure(2, "nobody", "hunter3")
    assert "answers" in site.boxes[1].command("check").stdout
    assert "authentication failed" in site.boxes[2].command("check").stdout
    for box in site.boxes:
        box.start()
    wait_until(lambda: "authentication failed" in site.boxes[2].log, "the refusal")

    (home / "2").write_text("hunter2")
    site.wait_for_all()
    assert is_a_hit(site, cache(site)[1])
    assert not any("hunter" in box.log for box in site.boxes)


def test_a_missing_secret_is_named_and_nothing_starts(site):
    site.secret.unlink()
    box = site.boxes[0]
    box.configure(extra=site.table())
    for command in "check", "run":
        done = box.command(command, check=False)
        assert done.returncode != 0
        assert f"{site.secret} (cluster.secret_file)" in done.stdout + done.stderr


def test_a_box_does_not_tell_its_siblings_a_loopback_address(site):
    box, site.url = site.boxes[0], "http://127.0.0.1:2379"
    site.start_etcd(on=site.labs[0].box)
    box.configure(extra=site.table())
    box.start()

    wait_until(lambda: "cluster.listen" in (site.cluster(0)["error"] or ""), "the reason")
    assert "cluster.listen" in box.command("check").stdout

    box.terminate()
    box.configure(extra=site.table(f'listen = "{address(0)}:{PORT}"'))
    box.start()
    wait_until(lambda: site.cluster(0)["address"] == f"{address(0)}:{PORT}", "the box to join")
