"""The recorded pushes of HAN ports, from meters that are never polled, and what Home Assistant gets."""

import json
import re
from decimal import Decimal
from pathlib import Path

import pytest

from rig.native import recordings
from rig.pushes import Listeners, make_push
from rig.talker import Talkers
from test_home_assistant import devices, render, retained

# The serial number, and one value with its unit. A meter that gives no number has its name.
HEARD = {
    "aidon-push-hourly": ("1234567890123456", "1.0.1.8.0.255", 109_552_250, "Wh"),
    "aidon-push-581-bytes": ("aidon-push-581-bytes", "1.0.32.7.0.255", Decimal("227.5"), "V"),
    "kaifa-push-salzburg": ("1KFM1234567890", "1.0.1.8.0.255", 1_327_456, "Wh"),
    "kaifa-push-tagged-time": ("1234567890123456", "1.0.1.8.0.255", 146_883_017, "Wh"),
    "kamstrup-push-hourly": ("1234567890123456", "1.1.1.8.0.255", 32_014_158, None),
    "landisgyr-push-gbt-ciphered": ("LGZ1030769231253", "1.1.1.8.0.255", 862_055, None),
}


@pytest.fixture
def talkers():
    talkers = Talkers()
    yield talkers
    talkers.close()
    assert talkers.heard == b""


@pytest.fixture
def pushes(shared):
    files = ("captures.jsonl", "more-captures.jsonl")
    lines = [line for name in files for line in (shared / "captures" / name).read_text().splitlines()]
    return {it["id"]: it for it in map(json.loads, lines)}


def add(unit, name, line, push, **keys):
    message = bytes.fromhex("".join(push["hex"]))
    if "keys" in push:
        keys["encryption_key"] = push["keys"]["encryption"]
    unit.configure(
        {f"bus.{name}": line(message), f"meter.{name}": {"bus": name, "listen_only": True, **keys}}
    )


def test_each_recorded_push_needs_only_its_line(unit, talkers, pushes):
    manual = (Path(__file__).parents[2] / "docs/listen-only.md").read_text()
    [family] = re.findall(r"```toml\n(# families/kaifa.toml.*?)```", manual, re.S)
    unit.config.with_name("families").mkdir()
    (unit.config.with_name("families") / "kaifa.toml").write_text(family)
    for name in HEARD:
        keys = {"family": "kaifa"} if name == "kaifa-push-tagged-time" else {}
        add(unit, name, lambda message: talkers.tcp(message, repeats=False), pushes[name], **keys)
    unit.collect()
    lines = unit.export("readings", "--profile", "push")
    for name, (serial, code, value, symbol) in HEARD.items():
        [line] = [it for it in lines if (it["meter"], it["obis"]) == (name, code)]
        assert (line["serial"], line["value"], line["unit"]) == (serial, value, symbol)
    meters = unit.status()["meters"]
    assert all(it["reachable"] and it["listen_only"] for it in meters)
    # Three of the recordings have been given the same serial number.
    assert {it["problem"]["cause"] for it in meters if it["problem"]} == {"duplicate_serial"}
    assert "`listen_only`" in unit.call("read", "aidon-push-hourly", "active_import").stderr


def test_home_assistant_gets_listened_and_pushed_meters_and_sub_meters(
    remote, unit, talkers, pushes, shared, dead_port
):
    [belgian] = [it for it in recordings(shared, "p1") if it["id"] == "p1-fluvius-171-water"]
    listeners = Listeners(unit)
    add(unit, "han", talkers.pty, pushes["aidon-push-hourly"])
    add(unit, "unscaled", talkers.tcp, pushes["kamstrup-push-ct"])
    families = unit.config.with_name("families")
    families.mkdir()
    scales = '"7.0.3.0.0.255" = { scaler = -2, unit = "m3" }\n"8.0.1.0.0.255" = { scaler = 0, unit = "l" }'
    (families / "fluids.toml").write_text(f'extends = "generic"\n[scales]\n{scales}')
    unit.configure(
        {
            "home_assistant": {},
            "bus.p1": {"protocol": "p1", **talkers.tcp(bytes.fromhex(belgian["response"]))},
            "meter.flat": {"bus": "p1", "timezone": "Europe/Brussels"},
            "bus.modems": {"ip": "tcp"},
            "meter.mute": {
                "bus": "modems",
                "host": f"127.0.0.1:{dead_port}",
                "access": "reader",
                "serial": "77000098",
                "family": "fluids",
            },
            "meter.far": {"bus": "modems", "listen_only": True, "serial": "77000099", "family": "fluids"},
        }
    )
    remote.start()
    values = ("--value", "7.0.3.0.0.255=150", "--value", "8.0.1.0.0.255=2500")
    listeners.send(*(make_push("--name", f"OUT00000770000{it}", "--object-list", *values) for it in (98, 99)))

    def shown(*names):
        held = retained(remote.broker)
        found = {name: device for name, (_, device) in devices(held).items() if device["state_topic"] in held}
        return (held, found) if set(found) == set(names) else None

    held, found = remote.until(
        "the devices", lambda: shown("han", "far", "mute", "flat", "flat gas", "flat water")
    )

    def sensor(device, name):
        it = found[device]["components"][name]
        value = Decimal(render(it["value_template"], held[found[device]["state_topic"]]))
        assert it["state_class"] == "total_increasing"
        return it["device_class"], value, it["unit_of_measurement"]

    assert sensor("han", "active_import") == ("energy", 109_552_250, "Wh")
    assert sensor("flat", "active_import_t1") == ("energy", 301_548, "Wh")
    assert sensor("flat gas", "gas_volume_ch1") == ("gas", Decimal("92.287"), "m³")
    assert sensor("flat water", "water_volume_ch2") == ("water", Decimal("8.579"), "m³")
    assert sensor("far", "7_0_3_0_0_255") == ("gas", Decimal("1.5"), "m³")
    assert sensor("far", "8_0_1_0_0_255") == ("water", Decimal("2.5"), "m³")
    assert [len(found[it]["availability"]) for it in ("far", "mute")] == [2, 1]
    assert found["flat gas"]["device"]["serial_number"] == "7FLO2123088027"
    assert found["flat gas"]["availability"][1]["topic"].endswith("/meter/flat/info")

    cause = "because none of its present values has a known scaler"
    remote.until(
        "the cause",
        lambda: f"unscaled: Home Assistant does not show it, {cause}" in unit.call("status").stdout,
    )
    assert f'Home Assistant does not show "unscaled", {cause}' in unit.call("check").stderr
    remote.do("configure", patch={"home_assistant": {"meters": ["han"]}})
    held, _ = remote.until("the removal", lambda: shown("han"))
    remote.until("no states", lambda: not [it for it in retained(remote.broker) if "/flat/ch" in it])


def test_check_says_that_home_assistant_needs_present_values(unit):
    meter = {"bus": "line", "address": 17, "access": "reader"}
    tables = {"bus.line": {"tcp": "127.0.0.1:1"}, "meter.a": meter, "schedule": {"instant": "off"}}
    unit.configure(tables, {"home_assistant": {}})
    assert "there is no [mqtt]" in unit.call("check").stderr
    unit.configure({"mqtt": {"url": "mqtt://127.0.0.1:1"}})
    assert "its present values are switched off" in unit.call("check").stderr
    assert "switched off" in unit.meter_status()["not_in_home_assistant"]


def test_a_late_push_over_the_network_counts_for_its_own_midnight_and_once(remote, unit):
    listeners = Listeners(unit)
    families = unit.config.with_name("families")
    families.mkdir()
    scale = '"1.0.1.8.0.255" = { scaler = 0, unit = "Wh" }'
    (families / "scaled.toml").write_text(f'extends = "generic"\n[scales]\n{scale}')
    meter = {"bus": "modems", "listen_only": True, "serial": "77000099", "family": "scaled"}
    unit.configure({"bus.modems": {"ip": "udp"}, "meter.far": meter})
    remote.start()
    options = ("--name", "OUT0000077000099", "--object-list", "--value", "1.0.1.8.0.255=7")
    push = make_push(*options, "--time", "2026-03-02T00:00:10+03:00")
    listeners.send(push, push)
    remote.until("both pushes", lambda: listeners.counts() == {"accepted": 2})
    [row] = [it for it in unit.export("readings", "--profile", "daily") if it["name"] == "active_import"]
    assert (row["time"], row["value"]) == ("2026-03-01T21:00:00Z", 7)
    assert {"read_by_unit", "unauthenticated"} <= set(row["quality"])
    assert unit.problems() == {"far": None}
