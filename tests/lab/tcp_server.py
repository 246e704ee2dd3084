"""A TCP server in the origin's namespace, with a thread for each connection."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress

from lab.network import ORIGIN, ORIGIN6, Lab


def serve(lab: Lab, port: int, handle: Callable[[socket.socket], None]) -> Callable[[], None]:
    """Call `handle` with each connection, until the lab closes or the result is called."""
    listeners = [lab.origin.listen((address, port)) for address in (ORIGIN, ORIGIN6)]
    sockets = list(listeners)

    def converse(stream: socket.socket) -> None:
        with stream:
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            handle(stream)

    def accept(listener: socket.socket) -> None:
        with listener, suppress(OSError):
            while True:
                stream, _ = listener.accept()
                sockets.append(stream)
                threading.Thread(target=converse, args=[stream], daemon=True).start()

    def wake_every_thread() -> None:
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    for listener in listeners:
        threading.Thread(target=accept, args=[listener], daemon=True).start()
    lab.cleanup.callback(wake_every_thread)
    return wake_every_thread
