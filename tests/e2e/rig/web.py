"""A unit as a program knows it over HTTP. Answers are checked against the OpenAPI description."""

import base64
import http.client
import json
import re
import socket
import ssl
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

from jsonschema import Draft202012Validator

from . import records
from .process import PATIENCE, Process, free_port
from .records import Json
from .unit import Unit

T = TypeVar("T")

API: Json = json.loads((Path(__file__).parents[3] / "web/api/openapi.json").read_text())
PASSWORDS = {"operator": "пароль: correct horse", "viewer": "battery staple"}


def hash_of(binary: Path, password: str) -> str:
    return subprocess.check_output([binary, "hash-password"], input=password + "\n", text=True).strip()


def basic(user: str, password: str | None = None) -> dict[str, str]:
    pair = f"{user}:{password or PASSWORDS[user]}".encode()
    return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self) -> Any:
        return records.parse(self.body.decode())


def _check(method: str, path: str, reply: Reply) -> None:
    for template, operations in API["paths"].items():
        if re.fullmatch(re.sub(r"{\w+}", "[^/]+", template), path) and method.lower() in operations:
            responses = operations[method.lower()]["responses"]
            response = responses.get(str(reply.status), API["components"]["responses"]["Refusal"])
            if "content" not in response:
                return
            schema = response["content"][reply.headers.get_content_type()].get("schema")
            if schema is not None:
                validator = Draft202012Validator({**schema, "components": API["components"]})
                validator.validate(json.loads(reply.body))


class Web:
    daemon: Process

    def __init__(self, unit: Unit) -> None:
        self.unit, self.port = unit, free_port()
        self.headers: dict[str, str] = {}
        self.tls: ssl.SSLContext | None = None
        # The benchmark switches this off, as it times the calls, and also calls an earlier release.
        self.checks_replies = True
        unit.configure({"web": {"listen": f"127.0.0.1:{self.port}"}, "commands": {"reboot": ["false"]}})

    def add_users(self) -> None:
        for role, password in PASSWORDS.items():
            user = {"role": role, "password_hash": hash_of(self.unit.binary, password)}
            self.unit.configure({f"web.user.{role}": user})

    def start(self) -> None:
        self.daemon = self.unit.start("run")
        self.until("the page listens", self.listens)

    def listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def until(self, what: str, probe: Callable[[], T | None]) -> T:
        return self.daemon.until(what, probe, 0.1)

    def call(
        self, method: str, path: str, body: Any = None, headers: Json | None = None, **query: object
    ) -> Reply:
        headers = {**self.headers, **(headers or {})}
        if isinstance(body, dict):
            body, headers = json.dumps(body).encode(), {"Content-Type": "application/json", **headers}
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        if self.tls:
            connection = http.client.HTTPSConnection("127.0.0.1", self.port, context=self.tls)
        try:
            connection.request(method, path + (f"?{urlencode(query)}" if query else ""), body, headers)
            response = connection.getresponse()
            reply = Reply(response.status, response.headers, response.read())
        finally:
            connection.close()
        if self.checks_replies:
            _check(method, path, reply)
        return reply

    def get(self, path: str, **query: Any) -> Any:
        reply = self.call("GET", path, **query)
        assert reply.status == 200, reply
        return reply.json()

    def do(self, op: str, **fields: object) -> Any:
        """The result of a command that must succeed."""
        status = self.call("POST", "/api/commands", {"op": op, **fields}, wait=60).json()
        assert status["state"] == "done", status
        return status["result"]

    def await_complete(self, count: int) -> None:
        self.until("all is collected", lambda: self.get("/api/overview")["meters"]["complete"] == count)
