"""The Modbus meters that pymodbus serves."""

import json
import sys

from .meters import PEERS
from .process import Processes, whole_lines

# The family of each unit. Units 8 and 9 are further meters of the family abb-b23.
FAMILIES = {
    1: "sdm630",
    2: "sdm120",
    3: "wb-map3e",
    4: "wb-map3e-fw1",
    5: "abb-b23",
    6: "iem3000",
    7: "dtsu666",
}


class ModbusMeters:
    def __init__(self, processes: Processes) -> None:
        process = processes.start("modbus", [sys.executable, PEERS / "modbus_meters.py"])
        ready = json.loads(process.until("the meters are ready", lambda: whole_lines(process.stdout))[0])
        self.tcp, self.rtu = f"127.0.0.1:{ready['tcp']}", f"127.0.0.1:{ready['rtu']}"
        self.pty: str = ready["pty"]
