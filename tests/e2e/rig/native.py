"""Recordings of meters that speak a native protocol, and our simulated meters of those protocols."""

import json
import subprocess
from pathlib import Path

from .process import PATIENCE, Processes, whole_lines
from .records import Json


def recordings(shared: Path, *protocols: str) -> list[Json]:
    lines = (shared / "captures/other-protocols.jsonl").read_text().splitlines()
    return [capture for capture in map(json.loads, lines) if capture["protocol"] in protocols]


def decoded(binary: Path, layer: str, capture: Json, *options: str) -> list[Json]:
    """What `meterhub decode --json` makes of a recording's request and answer."""
    pieces = [piece for piece in (capture["request"], capture["response"]) if piece]
    command = [str(binary), "decode", "--json", f"--layer={layer}", *options, *pieces]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, (capture["id"], result.stderr)
    return [json.loads(line) for line in result.stdout.splitlines()]


class SimulatedMeters:
    """Our own meters of one protocol, on a line behind a converter."""

    def __init__(self, binary: Path, processes: Processes, protocol: str, *addresses: int) -> None:
        self.process = processes.start(protocol, [binary.parent / "examples/native", protocol, *addresses])
        lines = self.process.until("it listens", self._lines)
        self.port = int(lines[-1][1])
        self.serials = {int(line[1]): line[2] for line in lines if line[0] == "meter"}
        # Each has the serial number, the profile, the time, the OBIS code, the value and the unit.
        self.cells = [line[1:] for line in lines if line[0] == "row"]

    def _lines(self) -> list[list[str]]:
        lines = [line.split("\t") for line in whole_lines(self.process.stdout)]
        return lines if lines and lines[-1][0] == "port" else []
