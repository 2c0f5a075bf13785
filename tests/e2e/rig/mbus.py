"""M-Bus meters that repeat fixed telegrams, each behind a converter of its own."""

import contextlib
import socket
import threading

ACKNOWLEDGEMENT, REQUEST_BYTES, SELECTION_BYTES = b"\xe5", 5, 17


def long_frame(address: int, data: str) -> bytes:
    """An RSP_UD. `data` is in hex, and begins with the CI."""
    body = bytes([0x08, address]) + bytes.fromhex(data)
    return bytes([0x68, len(body), len(body), 0x68]) + body + bytes([sum(body) % 256, 0x16])


class StandIn:
    """Answers every request for data with `frame`, and acknowledges all else."""

    def __init__(self, frame: bytes) -> None:
        self.frame = frame
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _serve(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                link = self._listener.accept()[0]
                with link, link.makefile("rb") as stream, contextlib.suppress(ConnectionError):
                    while request := stream.read(REQUEST_BYTES):
                        if request[0] == 0x68:
                            stream.read(SELECTION_BYTES - REQUEST_BYTES)
                        link.sendall(self.frame if request[1] in (0x5B, 0x7B) else ACKNOWLEDGEMENT)
