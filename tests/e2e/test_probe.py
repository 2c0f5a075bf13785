"""`probe` against outside meters, and `scan` and `meters import` for the native protocols."""

import csv
import json
import time

import pytest

from rig.modbus import FAMILIES, ModbusMeters


def probe(unit, port, *options):
    """Has `probe` write the unit's configuration, which does not exist yet."""
    began = time.monotonic()
    found = json.loads(unit.output("probe", str(port), "--json", "--write", str(unit.config), *options))
    assert time.monotonic() - began < 15
    return found | {"values": {it["name"]: (it["value"], it["unit"]) for it in found["values"]}}


@pytest.mark.parametrize("link", ["pty", "rtu", "tcp"])
def test_a_modbus_meter_is_found_and_read_with_the_written_file(unit, processes, link):
    found = probe(unit, getattr(ModbusMeters(processes), link))
    assert (found["protocol"], found["family"], found["serial"]) == ("modbus", "sdm630", "19000001")
    assert found["values"]["active_import"] == ("1234567", "Wh")
    unit.collect()
    assert (unit.meter_status()["protocol"], unit.meter_status()["complete"]) == ("modbus", True)


@pytest.mark.parametrize("link", ["pty", "wrapper"])
def test_a_dlms_meter_is_found_and_read_with_its_password(unit, start_meters, link):
    meters = start_meters(link=link, days=1)
    port = meters.device if link == "pty" else f"127.0.0.1:{meters.port}"
    found = probe(unit, port, "--password=12345678", "--timezone=Europe/Moscow", "--protocol=dlms")
    assert (found["model"], meters.stat("rejections")) == ("OUT0000077000017", 0)
    assert unit.config.stat().st_mode & 0o007 == 0
    unit.collect()
    assert unit.meter_status()["complete"]


def test_it_overwrites_nothing_and_names_a_port_that_is_not_there(unit, dead_port):
    unit.config.write_text("mine")
    missing = unit.config.with_name("tty")
    outcome = unit.call("probe", str(missing), "--write", str(unit.config))
    assert (outcome.code, unit.config.read_text(), "is not overwritten" in outcome.stderr) == (
        2,
        "mine",
        True,
    )
    for port in (str(missing), f"127.0.0.1:{dead_port}"):
        outcome = unit.call("probe", port)
        assert (outcome.code, port in outcome.stderr) == (1, True), outcome


def test_a_scan_names_each_modbus_map_and_its_list_imports_unedited(unit, processes):
    unit.configure({"bus.riser": {"tcp": ModbusMeters(processes).rtu}})
    found = unit.config.with_name("found.csv")
    found.write_text(unit.output("scan", "riser", "--protocol=modbus", "--addresses=1-7", "--timeout=3s"))
    rows = list(csv.DictReader(found.read_text().splitlines()))
    assert {int(it["address"]): it["family"] for it in rows} == FAMILIES
    assert {(it["protocol"], it["access"]) for it in rows} == {("modbus", "")}
    unit.output("meters", "import", str(found))
    unit.collect()
    assert [it["protocol"] for it in unit.status()["meters"]] == ["modbus"] * 7


def test_a_list_has_meters_of_every_protocol_and_makes_up_no_access(unit):
    del unit.tables["access.configurator"]
    unit.configure({"bus.riser": {"serial": "/dev/riser"}, "bus.han": {"serial": "/dev/han"}})
    path = unit.config.with_name("list.csv")
    path.write_text(
        "name;bus;Протокол;address;secondary;listen only;family;Скорость;format\n"
        "a;riser;СПОДЭС;17;;;;9600;8N1\n"
        "b;riser;Меркурий 234;18;;;;4 800;\n"
        "c;riser;Mercury 206;38123456;;;;;\n"
        "d;riser;Энергомера;000012345;;;;;\n"
        "e;riser;M-Bus;;490378;;;2400;8E1\n"
        "f;riser;modbus;1;;;SDM630;;8e1\n"
        "g;han;;;;yes;;;\n"
    )
    unit.output("meters", "import", str(path))
    listed = json.loads(unit.output("meters", "list", "--json"))
    keys = {
        it["name"]: {key: it[key] for key in it if it[key] and key not in ("name", "bus")} for it in listed
    }
    assert keys == {
        "a": {"address": "17", "access": "reader"},
        "b": {"address": "18", "protocol": "mercury-230", "baud": "4800"},
        "c": {"address": "38123456", "protocol": "mercury-200"},
        "d": {"address": "000012345", "protocol": "energomera"},
        "e": {"secondary": "00490378", "protocol": "mbus", "baud": "2400"},
        "f": {"address": "1", "protocol": "modbus", "family": "sdm630", "format": "8E1"},
        "g": {"listen_only": "yes"},
    }
    path.write_text(unit.output("meters", "list"))
    assert unit.output("meters", "import", str(path)).endswith("0 updated, 7 unchanged\n")
    assert "updated f: baud" in unit.output("meters", "set", "f", "baud=19200")
    assert "expected one of dlms, mercury-230" in unit.call("meters", "set", "f", "protocol=x").stderr
    assert "cannot guess" in unit.call("scan", "riser", "--protocol=mercury-200").stderr
