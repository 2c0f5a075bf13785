"""A SPODUS head-end: its requests in A-XDR, and the outside client that carries them."""

import json
import socket
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from typing import Any

from .meters import PEERS
from .process import PATIENCE, Process, free_port
from .records import Json
from .unit import Unit

MOSCOW = timezone(timedelta(hours=3))
NULL = b"\0"
# Those of the unit's own clients, and of no meter.
KEYS = {"encryption_key": "a1" * 16, "authentication_key": "a2" * 16, "master_key": "a3" * 16}
READER_PASSWORD = "head-end"


def obis(code: str) -> bytes:
    return bytes(map(int, code.split("."))).ljust(6, b"\xff")


def _counted(tag: int, count: int) -> bytes:
    return bytes([tag, count]) if count < 128 else bytes([tag, 0x82]) + count.to_bytes(2)


def octets(value: str | bytes) -> bytes:
    data = value.encode() if isinstance(value, str) else value
    return _counted(9, len(data)) + data


def array(*items: bytes) -> bytes:
    return _counted(1, len(items)) + b"".join(items)


def struct(*items: bytes) -> bytes:
    return _counted(2, len(items)) + b"".join(items)


def u8(number: int) -> bytes:
    return bytes([0x11, number])


def u16(number: int) -> bytes:
    return b"\x12" + number.to_bytes(2)


def enum(number: int) -> bytes:
    return bytes([0x16, number])


def column(code: str, class_id: int = 1) -> bytes:
    return struct(u16(class_id), octets(obis(code)), b"\x0f\x02", u16(0))


def among(code: str, *values: bytes) -> bytes:
    return struct(column(code), NULL, NULL, array(*values))


def text(digits: str) -> str:
    return bytes.fromhex(digits).decode()


def moment(digits: str) -> datetime:
    """Of a date-time that shows Moscow's time."""
    fields = bytes.fromhex(digits)
    month, day, _, hour, minute, second = fields[2:8]
    return datetime(int.from_bytes(fields[:2]), month, day, hour, minute, second, tzinfo=MOSCOW)


class Refused(Exception):
    """With the DLMS result, or with what the outside client says of a failed association."""


class Association:
    def __init__(self, port: int, *options: str) -> None:
        command = [sys.executable, str(PEERS / "outside_apdus.py"), "--port", str(port), *options]
        command += ["--timeout", str(PATIENCE)]
        self.child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        if "error" in (greeting := self.receive()):
            self.close()
            raise Refused(greeting["error"])

    def close(self) -> None:
        if self.child.returncode is None:
            self.child.communicate(timeout=PATIENCE)

    def receive(self) -> Json:
        assert self.child.stdout
        return dict(json.loads(self.child.stdout.readline()))

    def send(self, apdu: bytes) -> Json:
        print(apdu.hex(), file=self.child.stdin, flush=True)
        answer = self.receive()
        if answer.get("result") != 0:
            raise Refused(answer.get("result", answer))
        return answer

    def _request(self, tag: int, class_id: int, code: str, index: int, rest: bytes) -> Any:
        head = bytes([tag, 1, 0xC1]) + class_id.to_bytes(2) + obis(code) + bytes([index])
        return self.send(head + rest).get("value")

    def get(self, class_id: int, code: str, attribute: int = 2, selection: bytes = b"") -> Any:
        return self._request(0xC0, class_id, code, attribute, bytes([bool(selection)]) + selection)

    def set(self, class_id: int, code: str, value: bytes, attribute: int = 2) -> None:
        self._request(0xC1, class_id, code, attribute, b"\0" + value)

    def action(self, class_id: int, code: str, method: int, parameter: bytes) -> Any:
        return self._request(0xC3, class_id, code, method, b"\1" + parameter)

    def manage(self, method: int, table: str, *entries: bytes) -> Any:
        return self.action(8200, "0.0.94.7.200", method, struct(octets(obis(table)), array(*entries)))

    def filter(self, method: int, profile: str, columns: list[bytes], *filters: bytes) -> Any:
        argument = struct(octets(obis(profile)), array(*columns), array(*filters))
        return self.action(8201, "0.0.94.7.201", method, argument)


class HeadEnd:
    """Gives `unit` a gateway with a reader and a configurator, and runs its daemon."""

    daemon: Process

    def __init__(self, unit: Unit) -> None:
        self.unit, self.port = unit, free_port()
        self.opened: list[Association] = []
        unit.configure(
            {
                "gateway": {"listen": [f"tcp://127.0.0.1:{self.port}"]},
                "gateway.client.reader": {"client": 32, "password": READER_PASSWORD},
                "gateway.client.configurator": {"client": 48, **KEYS},
            }
        )

    def start(self, *options: str) -> None:
        self.daemon = self.unit.start("run", *options)
        self.daemon.until("the gateway", self._listens)

    def restart(self) -> None:
        self.daemon.kill()
        self.start()

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def public(self, *options: str) -> Association:
        self.opened.append(Association(self.port, *options))
        return self.opened[-1]

    def reader(self, password: str = READER_PASSWORD) -> Association:
        return self.public("--security", "lls", "--password", password)

    def configurator(self, keys: Json = KEYS) -> Association:
        both = [
            "--encryption-key",
            keys["encryption_key"],
            "--authentication-key",
            keys["authentication_key"],
        ]
        return self.public("--security", "hls", *both)

    def close(self) -> None:
        for association in self.opened:
            association.close()
