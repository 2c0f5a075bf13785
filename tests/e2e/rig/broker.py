"""A real Mosquitto, a subscriber on it, and certificates for both."""

import getpass
import os
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from . import records, schemas
from .process import PATIENCE, Process, Processes, free_port
from .records import Json, Records

MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin") or "mosquitto"


class Subscriber:
    """A persistent session, so that it misses nothing while either end is away.

    It hears the JSON of units, and not the commands that they are sent. Every message is checked against its
    schema, at the end of the test if not before.
    """

    def __init__(self, processes: Processes, port: int, topic: str, name: str) -> None:
        command = ["mosquitto_sub", "-h", "127.0.0.1", "-p", port, "-t", topic, "-q", 1, "-c", "-i", name]
        unheard = ["-T", "meterhub/+/cmd/+", "-T", "meterhub/+/cim/#"]
        self.process = processes.start(name, [*command, *unheard, "-F", "%r\t%t\t%p"])
        self._heard: list[tuple[bool, str, Json]] = []
        self._position = 0
        # The messages of an earlier release lack the newer fields.
        self.checks_schemas = True
        processes.last_checks.append(self.messages)

    def messages(self, retained_only: bool = False) -> list[tuple[str, Json]]:
        """An empty payload, which clears a retained message, is given as `{}`."""
        with self.process.stdout.open("rb") as output:
            output.seek(self._position)
            lines = output.read().split(b"\n")[:-1]
        for line in lines:
            self._position += len(line) + 1
            retained, topic, payload = line.decode().split("\t", 2)
            message = payload and records.parse(payload)
            if self.checks_schemas:
                schemas.check(topic, message)
            self._heard.append((retained == "1", topic, message or {}))
        return [(topic, message) for retained, topic, message in self._heard if retained or not retained_only]

    def latest(self, topic: str, retained_only: bool = False) -> Json:
        return dict(self.messages(retained_only)).get(topic, {})

    def received(self) -> Records:
        return records.from_messages(self.messages())

    def gaps(self) -> list[str]:
        """Each place where a topic's `seq` skipped ahead. Going back is a resend."""
        highest: dict[str, int] = {}
        gaps = []
        for topic, message in self.messages():
            for seq in (item["seq"] for item in records.sequenced(message)):
                if seq > highest.setdefault(topic, seq) + 1:
                    gaps.append(f"{topic}: {highest[topic]} then {seq}")
                highest[topic] = max(highest[topic], seq)
        return gaps

    def assert_delivered(self, truth: Records) -> None:
        """Wait for these records; no other may come, and no `seq` be skipped."""
        self.process.until("every record", lambda: self.received().total() >= truth.total(), 0.2)
        records.assert_same(self.received(), truth)
        if gaps := self.gaps():
            raise AssertionError(f"seq has gaps: {gaps}")


class Broker:
    """The unit connects to `port`, set up by `settings`; subscribers have an open port of their own."""

    process: Process

    def __init__(self, processes: Processes, settings: Sequence[str] = ("allow_anonymous true",)) -> None:
        self.processes = processes
        self.port = self.open_port = free_port()
        while self.open_port == self.port:
            self.open_port = free_port()
        self.config = processes.stem("mosquitto").with_suffix(".conf")
        self.saved = self.config.with_suffix(".db")
        lines = [
            f"user {getpass.getuser()}",
            "per_listener_settings true",
            "persistence true",
            f"persistence_location {processes.directory}/",
            f"persistence_file {self.saved.name}",
            "log_type all",
            "set_tcp_nodelay true",
            f"listener {self.open_port} 127.0.0.1",
            "allow_anonymous true",
            f"listener {self.port} 127.0.0.1",
            *settings,
        ]
        self.config.write_text("\n".join(lines) + "\n")
        self.start()

    def start(self) -> None:
        self.process = self.processes.start("mosquitto", [MOSQUITTO, "-c", self.config])
        self.process.until("the broker runs", lambda: " running" in self.process.log())

    def stop(self) -> None:
        self.process.terminate()

    def table(self) -> dict[str, Json]:
        return {"mqtt": {"url": f"mqtt://127.0.0.1:{self.port}"}}

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(self.open_port), "-q", "1", "-t", topic]
        command += ["-s" if payload else "-n", *(["-r"] if retain else [])]
        subprocess.run(command, input=payload, check=True, timeout=PATIENCE)

    def subscribe(self, name: str = "consumer") -> Subscriber:
        subscriber = Subscriber(self.processes, self.open_port, "meterhub/#", name)
        subscriber.process.until("the subscription", lambda: f"SUBACK to {name}" in self.process.log())
        return subscriber


class Authority:
    """A certificate authority that lasts for one test."""

    def __init__(self, directory: Path, name: str) -> None:
        self.directory, self.name = directory, name
        self.certificate, self.key = self._make(name, "basicConstraints=critical,CA:TRUE")

    def issue(self, name: str, address: str = "127.0.0.1") -> tuple[Path, Path]:
        """A certificate and its key."""
        signer = ["-CA", str(self.certificate), "-CAkey", str(self.key)]
        options = ["-addext", f"subjectAltName=IP:{address}", *signer]
        return self._make(f"{self.name}-{name}", "basicConstraints=CA:FALSE", *options)

    def _make(self, name: str, constraints: str, *options: str) -> tuple[Path, Path]:
        certificate, key = self.directory / f"{name}.crt", self.directory / f"{name}.key"
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-nodes", "-days", "2", "-subj", f"/CN={name}", "-addext", constraints, *options]
        command += ["-out", str(certificate), "-keyout", str(key)]
        subprocess.run(command, check=True, capture_output=True, timeout=PATIENCE)
        return certificate, key
