"""The unit's DLMS gateway, and the outside head-end that calls it."""

import argparse
import contextlib
import importlib.util
import socket
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any, Literal, Protocol
from unittest import mock

from .meters import PEERS, OutsideMeters
from .process import PATIENCE, Process, free_port
from .records import Json
from .relays import HEADER
from .unit import Unit

# None of them is a meter's.
GATEWAY_PASSWORD = "head-end"
GATEWAY_KEYS = {"encryption_key": "1f" * 16, "authentication_key": "2e" * 16}
CLOCK, RELAY, LOAD = "0.0.1.0.0.255", "0.0.96.3.10.255", "1.0.99.1.0.255"
DENIED = "code 3:"

Framing = Literal["hdlc", "wrapper"]


def _load_client() -> Any:
    """Starting the program takes longer than most of what it is asked."""
    spec = importlib.util.spec_from_file_location("outside_client", PEERS / "outside_client.py")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


client = _load_client()


class Link(Protocol):
    def sendall(self, data: bytes, /) -> None: ...

    def recv(self, size: int, /) -> bytes: ...


class HeadEnd:
    """outside_client.py with some of its options. Of two that are alike, the later counts."""

    def __init__(self, *options: object) -> None:
        self.options = [str(word) for word in options]

    def but(self, *options: object) -> "HeadEnd":
        return HeadEnd(*self.options, *options)

    def ask(self, *arguments: object) -> Any:
        """The program's result. Its errors are raised."""
        with self._running(*arguments) as options:
            return client.run(options, Counter())

    def get(self, *targets: str) -> list[Any]:
        """The values, and the error in place of any that is refused."""
        return [it["error"] if "error" in it else it["value"] for it in self.ask("get", *targets)]

    @contextlib.contextmanager
    def session(self, link: Link | None = None) -> Iterator[Any]:
        """The program's `Session`, associated, for what its command line cannot ask."""
        with self.unassociated(link) as session, session.associated():
            yield session

    @contextlib.contextmanager
    def unassociated(self, link: Link | None = None) -> Iterator[Any]:
        with self._running("list") as options, contextlib.ExitStack() as stack:
            link = link or stack.enter_context(connect(options.port))
            if options.gateway:
                client.send_through_gateway(*options.gateway)
            level, counter = options.security, options.invocation_counter
            session = client.Session(
                link, options, level, options.client or client.LEVELS[level][0], Counter()
            )
            if level == "hls":
                if counter is None:
                    with client.Session(link, options, "none", 16, Counter()).associated() as public:
                        counter = public.get(1, options.counter_obis, 2) + 1
                session.dlms.ciphering.invocationCounter = counter
            yield session

    @contextlib.contextmanager
    def _running(self, *arguments: object) -> Iterator[argparse.Namespace]:
        words = ["outside_client.py", "--timeout", str(PATIENCE), *self.options, *map(str, arguments)]
        with mock.patch.object(sys, "argv", words):
            options = client.parse_options()
        # The program patches this for the E6 prefix, and gurux-dlms prints as it deciphers.
        encode = vars(client.GXDLMS)["getLNPdu"]
        with mock.patch.object(client.GXDLMS, "getLNPdu", encode), contextlib.redirect_stdout(None):
            yield options


def at_meter(meters: OutsideMeters, place: int = 0) -> HeadEnd:
    """Past the unit, with the meter's password."""
    meter = meters.meters[place]
    where = ["--framing", "wrapper"] if meters.link == "wrapper" else ["--physical", meter["address"]]
    return HeadEnd("--port", meter["port"], *where, "--security", "lls")


def associate(session: Any) -> None:
    """With no goodbye to follow."""
    session.associated().__enter__()


def invoke(session: Any, class_id: int, obis: str, method: int, value: int = 0, kind: str = "INT8") -> None:
    target = client.gx.GXDLMSObject(class_id, obis)
    session.request(session.dlms.method(target, method, value, client.DataType[kind]))


def connect(port: int, source: str = "127.0.0.1") -> socket.socket:
    link = socket.create_connection(("127.0.0.1", port), PATIENCE, (source, 0))
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def packet(source: int, destination: int, apdu: bytes) -> bytes:
    return HEADER.pack(1, source, destination, len(apdu)) + apdu


def exchange(link: socket.socket, source: int, destination: int, apdu: bytes) -> bytes:
    """One APDU and its answer, over the wrapper."""
    link.sendall(packet(source, destination, apdu))
    with link.makefile("rb") as stream:
        return stream.read(HEADER.unpack(stream.read(HEADER.size))[3])


def last_words(link: socket.socket) -> bytes:
    """Wait for the other end to hang up, and return what it has sent."""
    words = b""
    with contextlib.suppress(ConnectionError):
        while data := link.recv(65536):
            words += data
    return words


class Gateway:
    """A listener with a reader (32, a password) and a configurator (48, keys), which this configures."""

    daemon: Process

    def __init__(self, unit: Unit, **keys: object) -> None:
        self.unit, self.port = unit, free_port()
        self._meters: dict[str, Json] = {}
        unit.configure(
            {
                "gateway": {"listen": [f"tcp://127.0.0.1:{self.port}"], **keys},
                "gateway.client.reader": {"client": 32, "password": GATEWAY_PASSWORD},
                "gateway.client.configurator": {"client": 48, **GATEWAY_KEYS},
                "clock": {"correct": False},
            }
        )

    def start(self, *options: str) -> None:
        self.daemon = self.unit.start("run", *options)
        self.daemon.until("the gateway listens", lambda: "gateway listens on tcp" in self.daemon.log())
        self._meters = {it["name"]: it for it in self.unit.status()["meters"]}

    def restart(self) -> None:
        self.daemon.kill()
        self.start()

    def number(self, key: str, meter: str = "flat-17") -> int:
        return int(self._meters[meter][key])

    def at(self, address: int, framing: Framing) -> HeadEnd:
        where = ["--physical", address, "--address-size", 4] if framing == "hdlc" else ["--logical", address]
        return HeadEnd("--port", self.port, "--framing", framing, *where)

    def cached(self, security: str = "lls", framing: Framing = "wrapper", meter: str = "flat-17") -> HeadEnd:
        keys = [f"--{name.replace('_', '-')}={key}" for name, key in GATEWAY_KEYS.items()]
        head_end = self.at(self.number("cache_address", meter), framing)
        return head_end.but("--security", security, "--password", GATEWAY_PASSWORD, *keys)

    def through(self, way: str, framing: Framing, meter: str = "flat-17") -> HeadEnd:
        """As client 48 with the meter's own keys, by `direct` address or by `prefix`."""
        direct = self.number("direct_address", meter)
        if way == "direct":
            return self.at(direct, framing).but("--security", "hls")
        # Meters that have a host each share an address.
        address = self.unit.tables[f"meter.{meter}"].get("address", direct)
        prefix = f"{self.number('network', meter)}:{address:04x}"
        head_end = self.at(128 if framing == "hdlc" else 1, framing)
        return head_end.but("--security", "hls", "--gateway", prefix)
