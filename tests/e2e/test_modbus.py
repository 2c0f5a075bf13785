"""Every shipped register map against pymodbus, and the errors of a map and of a Modbus meter's keys."""

import json
import subprocess
from decimal import Decimal
from pathlib import Path

import pytest

from rig.modbus import FAMILIES, ModbusMeters
from rig.process import PATIENCE

SDM = "14.7.0 49.98 Hz, 1.8.0 1234567 Wh, 2.8.0 8900 Wh, 3.8.0 77700 varh, 4.8.0 250 varh"
PHASES = "32.7.0 230.1 V, 52.7.0 231.2 V, 72.7.0 232.3 V, 31.7.0 1.1 A, 51.7.0 2.2 A, 71.7.0 3.3 A"
ABB = f"""{PHASES}, 1.8.0 1234560 Wh, 2.8.0 None Wh, 3.8.0 7000 varh, 4.8.0 8000 varh, 21.8.0 10 Wh,
    41.8.0 20 Wh, 61.8.0 30 Wh, 22.8.0 40 Wh, 42.8.0 50 Wh, 62.8.0 60 Wh, 16.7.0 -750.12 W,
    36.7.0 0.01 W, 56.7.0 0.02 W, 76.7.0 None W, 14.7.0 49.98 Hz, 13.7.0 -0.99, 33.7.0 0.001,
    53.7.0 0.002, 73.7.0 0.003"""
EXPECTED = {
    1: f"""{SDM}, {PHASES}, 36.7.0 250 W, 56.7.0 500 W, 76.7.0 -750 W, 29.7.0 253 VA, 49.7.0 508 VA,
        69.7.0 766 VA, 23.7.0 31 var, 43.7.0 32 var, 63.7.0 33 var, 33.7.0 0.9, 53.7.0 0.8, 73.7.0 None,
        16.7.0 0.5 W, 9.7.0 1527 VA, 3.7.0 96 var, 13.7.0 0.7, 21.8.0 400100 Wh, 41.8.0 400200 Wh,
        61.8.0 434267 Wh, 22.8.0 1000 Wh, 42.8.0 2000 Wh, 62.8.0 5900 Wh""",
    2: f"""{SDM}, 32.7.0 230.1 V, 31.7.0 5.25 A, 36.7.0 -1200.5 W, 29.7.0 1208 VA, 23.7.0 130 var,
        33.7.0 -0.99""",
    3: """1.8.0 1234567890.12 Wh, 21.8.0 0.03 Wh, 41.8.0 0.04 Wh, 61.8.0 0.05 Wh, 2.8.0 0.06 Wh,
        3.8.0 0.07 varh, 4.8.0 0.08 varh, 16.7.0 -512 W, 36.7.0 0.00512 W, 56.7.0 0.01024 W,
        76.7.0 0.01536 W, 3.7.0 0.02048 var, 14.7.0 50.01 Hz, 32.7.0 228.882 V, 52.7.0 230.40788 V,
        72.7.0 0 V, 31.7.0 0.976564 A, 51.7.0 2.44141e-7 A, 71.7.0 4.88282e-7 A""",
    4: f"""{PHASES}, 1.8.0 385802465.6625 Wh, 21.8.0 0.009375 Wh, 41.8.0 0.0125 Wh, 61.8.0 0.015625 Wh,
        2.8.0 0.01875 Wh, 3.8.0 0.021875 varh, 4.8.0 0.025 varh, 16.7.0 -32 W, 36.7.0 0.00032 W,
        56.7.0 0.00064 W, 76.7.0 0.00096 W, 3.7.0 0.00128 var, 14.7.0 50.01 Hz""",
    5: f"{ABB}, 1.8.1 1000000 Wh, 1.8.2 234560 Wh, 1.8.3 0 Wh, 1.8.4 0 Wh",
    6: f"""{PHASES}, 1.8.0 9007199254740993 Wh, 2.8.0 2 Wh, 3.8.0 3 varh, 4.8.0 4 varh, 21.8.0 5 Wh,
        41.8.0 6 Wh, 61.8.0 7 Wh, 36.7.0 250 W, 56.7.0 500 W, 76.7.0 750 W, 16.7.0 1500 W, 3.7.0 96 var,
        9.7.0 1527 VA, 14.7.0 49.98 Hz""",
    7: f"""{PHASES}, 1.8.0 1234560 Wh, 2.8.0 8900 Wh, 14.7.0 49.98 Hz, 16.7.0 -1500.5 W, 36.7.0 0.1 W,
        56.7.0 0.2 W, 76.7.0 0.3 W, 3.7.0 96 var, 23.7.0 0.4 var, 43.7.0 0.5 var, 63.7.0 0.6 var,
        13.7.0 -0.99, 33.7.0 0.007, 53.7.0 0.008, 73.7.0 0.009""",
    8: ABB,
    9: ABB,
}
SERIALS = {unit: f"1900000{unit}" for unit in (1, 3, 4, 5, 6)} | {
    2: "sdm120",
    7: "777",
    8: "abb-b23",
    9: "abb-b23",
}
MAP = 'extends = "modbus"\n[modbus]\nfunction = 4\n[modbus.registers]\n'


def expected(unit):
    items = [[*item.split(), None] for item in EXPECTED[unit].split(",")]
    return {f"1.0.{it[0]}.255": (None if it[1] == "None" else Decimal(it[1]), it[2]) for it in items}


def present(unit):
    """Each meter's present values, with every digit."""
    meters = {}
    for line in unit.output("export", "readings", "--format", "jsonl").splitlines():
        line = json.loads(line, parse_float=Decimal)
        if line["profile"] == "instant":
            meters.setdefault(line["meter"], {})[line["obis"]] = (line["value"], line["unit"])
    return meters


def own_family(unit, name, text):
    (unit.config.parent / "families").mkdir(exist_ok=True)
    (unit.config.parent / f"families/{name}.toml").write_text(text)


def test_the_peer_has_a_meter_for_every_shipped_map():
    files = (Path(__file__).parents[2] / "config/families").glob("*.toml")
    assert {it.stem for it in files if "\n[modbus]" in it.read_text()} == set(FAMILIES.values())


@pytest.mark.parametrize("link", ["hosts", "gateway", "converter", "pty"])
def test_every_map_gives_its_exact_values(unit, processes, link):
    served = ModbusMeters(processes)
    bus = {
        "hosts": {"ip": "tcp"},
        "gateway": {"tcp": served.tcp, "framing": "modbus-tcp"},
        "converter": {"tcp": served.rtu},
        "pty": {"serial": served.pty},
    }[link]
    tables = {"bus.line": {**bus, "protocol": "modbus"}}
    for number in EXPECTED:
        keys = {"bus": "line", "address": number, "family": FAMILIES.get(number, "abb-b23")}
        tables[f"meter.m{number}"] = keys | ({"host": served.tcp} if link == "hosts" else {})
    tables["meter.m7"]["serial"] = "777"
    if link == "hosts":
        del tables["meter.m1"]["address"]
    unit.configure(tables, {"clock": {"trust_unit": True}})
    unit.collect()
    assert present(unit) == {f"m{number}": expected(number) for number in EXPECTED}
    status = {it["name"]: (it["serial"], it["complete"], it["problem"]) for it in unit.status()["meters"]}
    assert status == {f"m{number}": (serial, True, None) for number, serial in SERIALS.items()}


def test_a_wrong_map_is_named_and_stores_nothing(unit, processes):
    served = ModbusMeters(processes)
    own_family(unit, "swapped", 'extends = "dtsu666"\n[modbus]\nword_order = "low-first"\n')
    wrong = {
        1: ("abb-b23", "register 0x5000 is refused"),
        2: ("sdm630", "register 0x0002 is refused"),
        3: ("wb-map3e-fw1", "it has the registers of wb-map3e"),
        4: ("wb-map3e", "register 0x1410 is refused"),
        7: ("swapped", " gives "),
    }
    meters = {f"meter.{key}": {"bus": "line", "address": key, "family": it[0]} for key, it in wrong.items()}
    unit.configure({"bus.line": {"tcp": served.rtu, "protocol": "modbus"}}, meters)
    assert unit.call("run", "--once").code == 1
    assert unit.export("readings") == []
    for meter in unit.status()["meters"]:
        assert meter["problem"]["cause"] == "unrecognised"
        assert wrong[meter["address"]][1] in meter["problem"]["detail"]


def test_a_mistake_in_a_map_names_its_line(unit):
    unit.configure()
    volts = '"1.0.32.7.0.255" = { address = 0, type = "f32", unit = "V" }\n'
    for line, error in [
        ('"1.0.1.8.0.255" = { address = 8, type = "float", unit = "kWh" }', "is not one of u16, i16"),
        ('"1.0.1.8.0.255" = { address = 8, type = "f32", unit = "kW" }', "needs the unit of the quantity"),
        ('"1.0.1.8.0.255" = { address = 8, type = "f32", unit = "Wh", step = 5 }', "is a power of ten"),
        ('"1.0.1.8.0.255" = { address = 8, type = "u32", unit = "Wh", step = 0 }', "a step is above 0"),
        ('"1.0.1.8.0.255" = { address = 1, type = "u32", unit = "Wh" }', "overlap those of 1.0.32.7.0.255"),
        ('"1.0.1.8.0.255" = { address = 0xFFFF, type = "u32", unit = "Wh" }', "after the last register"),
        ('"1.0.1.8.0.255" = { address = 8, type = "u32", unit = "Wh", function = 6 }', "give 3 for holding"),
        ('"1.0.1.8.0.255" = { adress = 8, type = "u32" }', "unknown key `adress`"),
    ]:
        own_family(unit, "acme", MAP + volts + line)
        outcome = unit.call("check")
        assert (outcome.code, "acme.toml:6:" in outcome.stderr, error in outcome.stderr) == (2, True, True), (
            outcome
        )


def test_check_lists_the_maps_and_knows_which_units_are_allowed(unit):
    tables = {"bus.wire": {"tcp": "127.0.0.1:1"}, "bus.net": {"ip": "tcp"}}
    meter = {"protocol": "modbus", "family": "sdm630"}
    tables["meter.bare"] = {"bus": "wire", "protocol": "modbus", "address": 1}
    tables["meter.broadcast"] = {**meter, "bus": "wire", "address": 0}
    tables |= {f"meter.u{it}": {**meter, "bus": "net", "host": "127.0.0.1", "address": it} for it in (0, 255)}
    unit.configure(tables)
    bare, broadcast = unit.call("check").stderr.splitlines()
    assert bare.endswith(f"needs the `family` with its register map: {', '.join(sorted(FAMILIES.values()))}")
    assert broadcast.endswith("meter.broadcast.address: 0 is outside 1 to 247")


def test_decode_explains_rtu_and_tcp(binary):
    frames = ["01040000000271CB", "010404436633341B38", "018402C2C1"]
    frames += ["000700000006FF0350000001", "000700000005FF03020102", "010404436633341B39"]
    command = [binary, "decode", "--json", "--layer=modbus", *frames]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    request, answer, exception, asked, over_tcp = map(json.loads, result.stdout.splitlines())
    assert request == {"kind": "modbus-request", "unit": 1, "function": 4, "address": 0, "count": 2}
    assert (answer["values"][0]["name"], answer["values"][0]["f32"]) == ("0x0000", "230.20001")
    assert (exception["exception"], asked["transaction"], asked["unit"]) == (2, 7, 255)
    assert over_tcp["values"] == [{"name": "0x5000", "value": "258", "unit": None}]
    assert (result.returncode, "the CRC is wrong" in result.stderr) == (1, True)
