"""Starts the demo and Home Assistant, and has the energy dashboard validate every total that appears."""

import asyncio
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from types import MappingProxyType
from typing import Any

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.components import recorder
from homeassistant.components.energy import data, validate
from homeassistant.const import __version__
from homeassistant.core_config import async_process_ha_core_config
from homeassistant.helpers import device_registry, entity_registry
from homeassistant.helpers import recorder as recorder_helper
from homeassistant.setup import async_setup_component
from homeassistant.util import dt

MQTT_PORT = 1883
PATIENCE = 120


class Complaints(logging.Handler):
    """What Home Assistant logs about sensors and their messages."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if any(name in record.name for name in ("mqtt", "sensor", "energy", "template")):
            self.lines.append(record.getMessage())


class Demo:
    def __init__(self, binary: str, directory: Path) -> None:
        self.binary, output = binary, directory / "demo.out"
        with output.open("w") as out:
            command = [binary, "demo", "--mqtt-port", str(MQTT_PORT), "--web-port", "0"]
            self.process = subprocess.Popen(command, stdout=out, stderr=out, env={"TMPDIR": str(directory)})
        self.directory = directory

    def call(self, *arguments: str) -> str:
        config = next(self.directory.glob("meterhub-demo-*/meterhub.toml"), "")
        environment = {**os.environ, "METERHUB_CONFIG": str(config)}
        return subprocess.run(
            [self.binary, *arguments], env=environment, capture_output=True, text=True
        ).stdout

    def meters(self) -> list[dict[str, Any]]:
        return list(json.loads(self.call("status", "--json") or '{"meters": []}')["meters"])

    def with_present_values(self) -> set[str]:
        lines = self.call("export", "readings", "--profile", "instant", "--format", "jsonl").splitlines()
        return {json.loads(line)["meter"] for line in lines}


async def until(what: str, probe: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not await asyncio.to_thread(probe):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        await asyncio.sleep(1)


async def start_home_assistant(directory: Path) -> core.HomeAssistant:
    """Sets up only what the energy dashboard and MQTT need."""
    hass = core.HomeAssistant(str(directory))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    config: dict[str, Any] = {"recorder": {"commit_interval": 0}, "sensor": [], "energy": {}}
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    (directory / "configuration.yaml").write_text("")
    await bootstrap.async_load_base_functionality(hass)
    await async_process_ha_core_config(hass, {"time_zone": "Europe/Moscow"})
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    recorder_helper.async_initialize_recorder(hass)
    for name in config:
        if not await async_setup_component(hass, name, config):
            raise RuntimeError(f"Home Assistant cannot set up `{name}`")
    await hass.async_start()
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="The demo",
        data={"broker": "127.0.0.1", "port": MQTT_PORT, "protocol": "3.1.1"},
        options={},
        version=2,
        minor_version=1,
        source="user",
        unique_id=None,
        discovery_keys=MappingProxyType({}),
        subentries_data=None,
    )
    await hass.config_entries.async_add(entry)
    if entry.state is not config_entries.ConfigEntryState.LOADED:
        raise RuntimeError(f"Home Assistant cannot set up `mqtt`: {entry.reason}")
    return hass


async def objections(hass: core.HomeAssistant, totals: dict[str, list[str]]) -> list[str]:
    """Puts the sensors, given by device class, on the energy dashboard, and returns its objections."""
    sources = [
        {"type": "grid", "stat_energy_from": sensor, "cost_adjustment_day": 0} for sensor in totals["energy"]
    ]
    sources += [
        {"type": kind, "stat_energy_from": sensor} for kind in ("gas", "water") for sensor in totals[kind]
    ]
    manager = await data.async_get_manager(hass)
    await manager.async_update({"energy_sources": data.ENERGY_SOURCE_SCHEMA(sources)})
    # The recorder would compile its first statistics only at the next five minutes.
    now = dt.utcnow()
    start = now.replace(minute=now.minute - now.minute % 5, second=0, microsecond=0)
    await recorder.get_instance(hass).async_block_till_done()
    recorder.get_instance(hass).queue_task(recorder.tasks.StatisticsTask(start, False))
    # The queue is empty as soon as that task begins, so a task behind it shows when it has ended.
    compiled = hass.loop.create_future()
    recorder.get_instance(hass).queue_task(recorder.tasks.SynchronizeTask(compiled))
    await compiled
    result = await validate.async_validate(hass)
    return [str(asdict(issue)) for source in result.energy_sources for issue in source.issues.values()]


async def check(demo: Demo, directory: Path) -> list[str]:
    def is_settled() -> bool:
        meters = demo.meters()
        return bool(meters) and all(it["complete"] or it["problem"] for it in meters)

    await until("the demo's first readings", is_settled)
    hass, complaints = await start_home_assistant(directory), Complaints()
    logging.getLogger().addHandler(complaints)
    devices, entities = device_registry.async_get(hass), entity_registry.async_get(hass)

    def sensors_of(meter: str) -> list[core.State]:
        own = {it.id for it in devices.devices if (it.name or "").split(" ")[0] == meter}
        states = (hass.states.get(it.entity_id) for it in entities.entities.values() if it.device_id in own)
        return [state for state in states if state and state.state not in ("unknown", "unavailable")]

    try:
        await asyncio.to_thread(demo.call, "command", '{"op": "configure", "patch": {"home_assistant": {}}}')
        expected = await asyncio.to_thread(demo.with_present_values)
        await until("a sensor of each meter", lambda: all(map(sensors_of, expected)))
        await hass.async_block_till_done()
        shown = [state for meter in sorted(expected) for state in sensors_of(meter)]
        totals = {
            kind: [it.entity_id for it in shown if it.attributes.get("device_class") == kind]
            for kind in ("energy", "gas", "water")
        }
        print(f"Home Assistant {__version__} shows {len(shown)} sensors of {len(expected)} meters:")
        print(dict(Counter(str(it.attributes.get("device_class")) for it in shown).most_common()))
        faults = [f"no sensor has the class {kind}" for kind, sensors in totals.items() if not sensors]
        faults += await objections(hass, totals) + complaints.lines
        # The validation must be able to object.
        voltage = next(it.entity_id for it in shown if it.attributes.get("device_class") == "voltage")
        if not await objections(hass, {"energy": [voltage], "gas": [], "water": []}):
            faults.append("the dashboard has accepted a voltage")
        return faults
    finally:
        await hass.async_stop()


def main() -> int:
    logging.basicConfig(level=logging.WARNING)
    with tempfile.TemporaryDirectory() as directory:
        demo = Demo(sys.argv[1], Path(directory))
        try:
            faults = asyncio.run(check(demo, Path(directory)))
        finally:
            demo.process.terminate()
            demo.process.wait()
    print("\n".join(faults) or "The energy dashboard accepts every total.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
