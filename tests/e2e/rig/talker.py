"""Stand-ins for meters that send without being asked: behind a converter, or on a serial port."""

import os
import select
import socket
import threading
import tty
from collections.abc import Callable
from contextlib import suppress

from .records import Json

PAUSE = 0.25


class Talkers:
    """Each stand-in notes what the unit sends to it."""

    def __init__(self) -> None:
        self.heard = b""
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []

    def tcp(self, message: bytes, repeats: bool = True) -> Json:
        """Returns the keys of its bus. Unless it repeats, it hangs up after the message."""
        server = socket.create_server(("127.0.0.1", 0))

        def serve() -> None:
            with server:
                while not self._stop.is_set():
                    if select.select([server], [], [], PAUSE)[0]:
                        with server.accept()[0] as connection, suppress(OSError):
                            self._talk(connection.fileno(), message, repeats)

        self._start(serve)
        return {"tcp": f"127.0.0.1:{server.getsockname()[1]}"}

    def pty(self, message: bytes) -> Json:
        far, near = os.openpty()
        tty.setraw(near)
        os.set_blocking(far, False)

        def serve() -> None:
            self._talk(far, message, repeats=True)
            os.close(far)
            os.close(near)

        self._start(serve)
        return {"serial": os.ttyname(near)}

    def close(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def _start(self, serve: Callable[[], None]) -> None:
        self._threads.append(threading.Thread(target=serve, daemon=True))
        self._threads[-1].start()

    def _talk(self, line: int, message: bytes, repeats: bool) -> None:
        while not self._stop.is_set():
            with suppress(BlockingIOError):
                os.write(line, message)
            if not repeats:
                return
            if select.select([line], [], [], PAUSE)[0]:
                if not (heard := os.read(line, 4096)):
                    return
                self.heard += heard
