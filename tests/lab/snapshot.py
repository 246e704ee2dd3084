"""`make snapshot`: saves the snapshot of a daemon that has viewers of every kind."""

import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from lab import LabError, clips, dsmcc
from lab.box import BINARY, Box
from lab.network import ORIGIN6, Lab
from lab.origins import url
from lab.probe import Probe, confirm, watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.web import Nginx, mount, web_url


def save(path: Path) -> None:
    with Lab() as lab, ThreadPoolExecutor(16) as pool:
        ScriptedOrigin(lab, titles.h264_and_aac(seconds=10, weight=0.5))
        Nginx(lab, dict.fromkeys(["hit", "miss"], clips.clip("short.mp4").path))
        server = dsmcc.Server(lab, dict.fromkeys([1, 2], clips.clip("mpeg2.vob")))
        box = Box(lab)
        box.configure(extra=f"{server.box_config}\n{mount()}")
        program = box.directory / "millpond"
        program.symlink_to(BINARY)
        box.start(program=program)
        watch(lab, url("hit"), "udp")
        watch(lab, url("half"), "udp", seconds=4)
        watch(lab, web_url("hit"), "udp")
        dsmcc.watch(server)
        confirm(lab, url("hit"))
        confirm(lab, url("half"))
        dsmcc.confirm(server)

        with closing(Probe(lab, url("hit"), "tcp")) as paused:
            paused.play()
            paused.receive(1)
            paused.pause()
            pool.submit(box.command, "preload", "--pin", url("preload"))
            pool.submit(watch, lab, url("hit"), "udp")
            pool.submit(watch, lab, url("half"), "tcp")
            pool.submit(watch, lab, url("miss", ORIGIN6), "udp")
            pool.submit(watch, lab, web_url("hit"), "tcp")
            pool.submit(watch, lab, web_url("miss"), "udp")
            clients = [dsmcc.Client(server, title=title) for title in (1, 2)]
            time.sleep(2.5)
            # This takes the new program's place, and is given the snapshot for a rehearsal.
            program.unlink()
            program.write_text(f"#!/bin/sh\ncat /proc/self/fd/0 >{box.directory}/snapshot\n")
            program.chmod(0o755)
            box.command("restart", check=False)
        for client in clients:
            client.finish()
        pool.shutdown()
        shutil.copyfile(box.directory / "snapshot", path)


if __name__ == "__main__":
    try:
        save(Path(sys.argv[1]))
    except LabError as error:
        sys.exit(f"snapshot: {error}")
