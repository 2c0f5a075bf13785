"""Runs a build on a folder of tests/compatibility. As a program, it records that folder: see its README."""

import argparse
import csv
import json
import re
import shutil
import tarfile
import tempfile
from collections import defaultdict
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from . import cim, records, schemas
from .broker import Broker
from .meters import OutsideMeters
from .process import Processes
from .pushes import Listeners, make_push
from .records import Json
from .remote import Remote
from .shapes import shape
from .unit import TOPICS, Unit
from .web import API, Web

ROTATED = {"encryption_key": "5a" * 16, "authentication_key": "6b" * 16}
METER = {"meter": "flat-17"}
CUT, WAITING = "cut-before", "still-waiting"
ALL_TIME = ["--from", "2020-01-01"]
ORDERS: list[Json] = [
    {"op": "collect"},
    {"op": "read", **METER, "objects": ["1.0.1.8.0.255"]},
    {"op": "disconnect", "meters": ["flat-18"]},
    {"op": "reconnect", "meter": "flat-18"},
    {"op": "set_limit", **METER, "value": 5000, "seconds_over": 60},
    {"op": "sync_clock", **METER},
    {"op": "scan", "bus": "riser", "addresses": "17"},
    {"op": "list_meters"},
    {"op": "logs", "lines": 1},
    {"op": "configure", "patch": {"alarms": {"bus_down": "7m"}}},
]
ROUTES = ["/healthz", "/api/login", "/api/overview", "/api/status", "/api/meters", "/api/completeness"]
ROUTES += [f"/api/meters/flat-17{view}" for view in ("", "/series", "/usage", "/events")]
ROUTES += ["/api/balances", "/api/balances/house", "/api/alarms", "/api/audit", "/api/commands"]
ROUTES += [f"/api/commands/{CUT}", "/api/config"]


class Site:
    """The folder's configuration, with a broker and two meters that are new."""

    def __init__(self, binary: Path, processes: Processes, folder: Path, *meter_options: str) -> None:
        self.unit, self.broker = Unit(binary, processes), Broker(processes)
        self.meters = OutsideMeters(
            processes, "--controls", *meter_options, addresses=(17, 18), now=datetime.now(UTC)
        )
        self.web, self.pushes = Web(self.unit), Listeners(self.unit)
        self.remote = Remote(self.unit, self.broker)
        shutil.copytree(
            folder, processes.directory, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.zip")
        )
        text = (folder / "site.toml").read_text()
        ports = {"METERS": self.meters.port, "BROKER": self.broker.port, "WEB": self.web.port}
        for name, port in {**ports, "PUSHES": self.pushes.address[1]}.items():
            text = text.replace(f":{name}", f":{port}")
        self.unit.config.write_text(text)

    @classmethod
    def resumed(cls, binary: Path, processes: Processes, folder: Path) -> "Site":
        """With the folder's data, and meters that know only the rotated keys."""
        unpack(folder, processes.directory)
        keys = [f"--{name.replace('_', '-')}={key}" for name, key in ROTATED.items()]
        site = cls(binary, processes, folder, *keys)
        # The store knows the first ids.
        site.remote.sent = 100
        return site

    def push(self) -> None:
        """An alarm, a reading, and one that is forwarded; a stranger's alarm, and its other push."""
        known, stranger = ["--name", "OUT0000077000017"], ["--name", "OUT0000099999999"]
        reading = [*known, "--object-list", "--value", "1.0.1.8.0.255=7"]
        alarms = [[*sender, "--alarm", "16"] for sender in (known, stranger)]
        self.pushes.send(*(make_push(*it) for it in [reading, known, known, *alarms, stranger]))
        for topic in ("meter/flat-17/readings/push", "meter/flat-17/push", "meter/flat-17/alarm", "push"):
            self.remote.first(topic)
        self.remote.first("alarm", source="push")

    def live_a_little(self) -> None:
        """Leaves something of each kind in `data_dir`."""
        remote = self.remote
        remote.start()
        remote.do("collect")
        remote.do("configure", patch={"meter": {"flat-18": {"serial": "77000018"}}})
        remote.do("rotate_keys", bus="riser", **ROTATED)
        self.push()
        remote.first("balance/house")
        remote.until("all is delivered", lambda: self.unit.status()["uplink"]["backlog"] == 0)
        self.broker.stop()
        self.unit.output("command", "--id", CUT, json.dumps({"op": "disconnect", **METER}))
        self.unit.output("command", '{"op":"collect"}')
        self.meters.stop()
        waiting = {"op": "set_limit", **METER, "value": 4000, "expires": "2099-01-01T00:00:00Z"}
        self.web.call("PUT", f"/api/commands/{WAITING}", waiting)
        remote.daemon.terminate()

    def observe(self) -> tuple[Json, Json]:
        """What has to stay the same, and what has to keep its shape."""
        same = self._exports()
        head_end = cim.HeadEnd(self.remote, None)
        self.remote.start()
        same |= self._carry_on()
        transcript = {"described": _described(), "flags": self._flags()}
        transcript["results"] = {it["op"]: shape(self.remote.do(**it)) for it in ORDERS}
        self.push()
        head_end.await_unit()
        [reply] = head_end.ask(cim.get("MeterConfig"))
        transcript["cim"] = dict.fromkeys(re.sub("{.*}", "", it.tag) for it in reply.iter())
        return same, transcript | {
            "output": self._output(),
            "routes": self._routes(),
            "topics": self._topics(),
        }

    def _exports(self) -> Json:
        unit, same = self.unit, dict[str, Any]()
        for kind in ("readings", "events", "alarms", "pushes", "audit", "balance"):
            lines = unit.output("export", kind, "--format", "jsonl", *ALL_TIME).splitlines()
            # As text, so that a lost or added zero shows.
            same[kind] = [json.loads(line, parse_float=lambda digits: f"#{digits}") for line in lines]
        for kind in ("readings", "events", "balance"):
            rows = csv.reader(unit.output("export", kind, "--format", "csv", *ALL_TIME).splitlines())
            same[f"{kind}.csv"] = [{str(place): cell for place, cell in enumerate(row)} for row in rows]
        status, other_keys = unit.status(), str(unit.config.with_name("other-keys.toml"))
        same["status"] = {key: status[key] for key in ("unit", "store", "revision")}
        same["backlog"] = status["uplink"]["backlog"]
        same["exit"] = {
            "check": unit.call("check").code,
            "other keys": unit.call("check", "-c", other_keys).code,
            "unknown flag": unit.call("status", "--no-such-flag").code,
        }
        return same

    def _carry_on(self) -> Json:
        remote, daily = self.remote, "meter/flat-18/readings/daily"
        undelivered = remote.first("meter/flat-17/events")["events"][0]
        waited, repeated = remote.end(WAITING), remote.ask({"op": "disconnect", **METER}, CUT)
        remote.do("collect")
        remote.do("replay", meter="flat-18", profile="daily", from_seq=1, to_seq=1)
        replayed = remote.until(
            "row 1", lambda: [it for it in remote.all(daily) if it["rows"][0]["seq"] == 1]
        )
        same = {"undelivered": undelivered, "waited": waited["state"], "repeated": repeated}
        same |= {"relay commands": self.meters.stat("relay_commands"), "replayed": replayed[0]}
        return dict(json.loads(json.dumps(same, default=str)))

    def _flags(self, *subcommand: str) -> Json:
        text = self.unit.output(*subcommand, "-h")
        listed = re.search(r"^Commands:\n(.*?)^$", text, re.M | re.S)
        inner = [it for it in re.findall(r"^  (\S+)", listed[1] if listed else "", re.M) if it != "help"]
        flags = [it for line in re.findall(r"^ +((?:-\w, )?--[\w-]+)", text, re.M) for it in line.split(", ")]
        return dict.fromkeys(flags) | {name: self._flags(*subcommand, name) for name in inner}

    def _output(self) -> Json:
        listed = self.unit.config.with_name("list.csv")
        listed.write_text("name,bus,address,access\nflat-19,riser,19,reader\n")
        calls = {
            "status": ["--json"],
            "read": ["--json", "flat-17", "1.0.1.8.0.255"],
            "scan": ["--json", "riser", "--addresses", "17"],
            "meters": ["import", "--json", "--dry-run", str(listed)],
            "decode": ["--json", "C401C1000600000007"],
            "command": ['{"op":"list_meters"}'],
        }
        return {name: shape(records.parse(self.unit.output(name, *rest))) for name, rest in calls.items()}

    def _routes(self) -> Json:
        metrics = re.findall(r"^(\w+)(\S*) ", self.web.call("GET", "/metrics").body.decode(), re.M)
        labels = {name: dict.fromkeys(re.findall(r"(\w+)=", labels)) for name, labels in metrics}
        return {path: shape(self.web.get(path)) for path in ROUTES} | {"/metrics": labels}

    def _topics(self) -> Json:
        heard = defaultdict(list)
        for topic, message in self.remote.subscriber.messages():
            # What alarms there are besides the pushed ones depends on the date.
            if topic.endswith("/alarm") and message["source"] != "push":
                continue
            heard[re.sub("(meter|cmd|readings)/[^/]+", r"\1/+", topic.removeprefix(TOPICS))].append(message)
        # Whether a day has ended since depends on the date.
        heard.pop("/balance/house", None)
        return {topic: shape(heard[topic])[0] for topic in sorted(heard)}


def _described() -> Json:
    """Other tests hold these descriptions to the daemon."""

    def name(parameter: Json) -> str:
        shared = API["components"]["parameters"].get(parameter.get("$ref", "").rpartition("/")[2])
        return str((shared or parameter)["name"])

    routes = {
        f"{method.upper()} {path}": {
            "role": it["x-role"],
            **dict.fromkeys(map(name, it.get("parameters", []))),
        }
        for path, operations in API["paths"].items()
        for method, it in operations.items()
    }
    operations = schemas.FILES["command.json"]["$defs"]["plain"]["properties"]["op"]["enum"]
    topics = [channel["address"] for channel in schemas.API["channels"].values()]
    return {"routes": routes, "operations": dict.fromkeys(operations), "topics": dict.fromkeys(topics)}


def unpack(folder: Path, directory: Path) -> None:
    with tarfile.open(folder / "data.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(directory)


def _pack(folder: Path, *paths: Path) -> None:
    def ownerless(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return member

    with tarfile.open(folder / "data.tar.gz", "w:gz") as archive:
        for path in paths:
            archive.add(path, path.name, filter=ownerless)


def record(binary: Path, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        with closing(Processes(Path(first))) as processes:
            site = Site(binary, processes, folder)
            site.live_a_little()
            (folder / "backup.zip").unlink(missing_ok=True)
            site.unit.output("backup", str((folder / "backup.zip").resolve()))
        _pack(folder, site.unit.data_dir)
        with closing(Processes(Path(second))) as processes:
            same, transcript = Site.resumed(binary, processes, folder).observe()
        kept = Path(first) / "records.json"
        kept.write_text(json.dumps(same))
        _pack(folder, site.unit.data_dir, kept)
    # A line for each thing that is held, so that a change shows in a diff.
    groups = [
        f'"{group}": {{\n'
        + ",\n".join(f"  {json.dumps({key: it})[1:-1]}" for key, it in items.items())
        + "\n}"
        for group, items in transcript.items()
    ]
    (folder / "transcript.json").write_text("{\n" + ",\n".join(groups) + "\n}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    record(arguments.binary.resolve(), arguments.folder)
