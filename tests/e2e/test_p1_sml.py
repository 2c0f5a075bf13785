"""The recordings of real P1 and SML meters: decoded, and played over a line."""

import json
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from rig.native import decoded, recordings
from rig.talker import Talkers

PREFIXES = {"kWh": 3, "kW": 3, "kvarh": 3, "kvar": 3, "kVA": 3, "GJ": 9}


@pytest.fixture
def talkers(unit):
    unit.configure({"unit": {"timezone": "Europe/Amsterdam"}})
    talkers = Talkers()
    yield talkers
    talkers.close()
    assert talkers.heard == b""


@pytest.fixture
def captures(shared):
    return {it["id"]: it for it in recordings(shared, "p1", "sml")}


def add(unit, name, capture, line, **keys):
    """The meter gets the capture's encryption key, unless other keys are given."""
    if not keys and "keys" in capture:
        keys = {"encryption_key": capture["keys"]["encryption"]}
    keys = {key: value for key, value in keys.items() if value}
    bus = {"protocol": capture["protocol"], **line}
    unit.configure({f"bus.{name}": bus, f"meter.{name}": {"bus": name, **keys}})


def is_same(shown, expected):
    if re.fullmatch(r"-?[\d.]+", str(shown)) and re.fullmatch(r"-?[\d.]+", expected):
        return Decimal(str(shown)) == Decimal(expected)
    return shown == expected


def in_utc(value):
    time = datetime.fromisoformat(value["time"]) - timedelta(hours=1 + value["summer"])
    return time.replace(tzinfo=UTC).strftime("%FT%TZ")


def test_each_recording_is_decoded(binary, captures):
    plain = [it for it in captures.values() if "keys" not in it]
    ciphered = captures["p1-luxembourg-ciphered"]
    reports = decoded(binary, "p1", ciphered, f"--encryption-key={ciphered['keys']['encryption']}")
    order = [ciphered]
    for protocol in ("p1", "sml"):
        own = [it for it in plain if it["protocol"] == protocol]
        stream = {"id": protocol, "request": None, "response": "".join(it["response"] for it in own)}
        reports += decoded(binary, protocol, stream)
        order += own
    assert len(order) > 40
    for capture, report in zip(order, reports, strict=True):
        assert report.get("crc") == capture.get("crc")
        values = {it["name"]: it for it in report["values"]}
        for expected in capture["expect"]:
            value, place = values[expected["what"]], (capture["id"], expected)
            shown = in_utc(value) if expected["what"] == "0-0:1.0.0" else value["value"]
            assert is_same(shown, expected["value"]), place
            assert (value["unit"] or "") == (expected["unit"] or ""), place
            assert "time" not in expected or in_utc(value) == expected["time"], place


def assert_stored(capture, lines):
    for expected in capture["expect"]:
        code = ".".join(re.findall(r"\d+", expected["what"] + "*255")[:6]).replace(".24.3.0.", ".24.2.1.")
        [line] = [
            it
            for it in lines
            if it["obis"] == code
            and "attribute" not in it
            and it["profile"] not in ("load", "daily", "billing")
        ]
        unit, value, place = expected["unit"] or "", expected["value"], (capture["id"], expected, line)
        if unit in PREFIXES:
            unit, value = unit[1:], f"{Decimal(value).scaleb(PREFIXES[unit]):f}"
        assert is_same(line["value"], value) and (line["unit"] or "") == unit, place
        if line["profile"].startswith("mbus") and "time" in expected:
            assert line["time"] == expected["time"], place


@pytest.mark.parametrize("repeats", [True, False])
def test_each_recording_is_stored_by_a_single_run(unit, talkers, captures, repeats):
    for name, capture in captures.items():
        add(unit, name, capture, talkers.tcp(bytes.fromhex(capture["response"]), repeats))
    unit.collect()
    lines = unit.export("readings")
    for name, capture in captures.items():
        assert_stored(capture, [it for it in lines if it["meter"] == name])

    def find(meter, **fields):
        return [it for it in lines if it["meter"] == meter and fields.items() <= it.items()]

    [power] = find("sml-dzg-dvs-7412-2-jmberg", name="active_power_net")
    assert (power["value"], power["serial"]) == (Decimal("356.24"), "1DZG0042082910")
    [water] = find("p1-fluvius-171-water", name="water_volume_ch2")
    assert (water["serial"], water["medium"]) == ("8SET0000961173", "water")
    assert len(find("p1-fluvius-171-water", profile="billing", name="active_import_max_demand")) == 4
    assert find("p1-iskra-5-two-channels", profile="mbus_ch1") == []
    [unknown] = find("p1-eon-hungary", obis="0.0.98.1.0.255")
    assert unknown["value"].startswith("(230701000000S)(000040.777*kWh)")
    assert len(unit.export("events", "--meter", "p1-dsmr5-ene-3")) == 10


def test_a_serial_port_is_read_also_when_it_takes_7e1_for_8n1(unit, talkers, captures):
    names = ["p1-dsmr5-ene-2", "p1-luxembourg-ciphered", "p1-dsmr2-isk-1", "sml-iskra-mt175-ehz"]
    for name in names:
        message = bytes.fromhex(captures[name]["response"])
        if name == "p1-dsmr2-isk-1":
            message = bytes(byte | byte.bit_count() % 2 << 7 for byte in message)
        add(unit, name, captures[name], talkers.pty(message))
    unit.configure({"clock": {"trust_unit": True}})
    unit.collect()
    lines = unit.export("readings")
    for name in names:
        assert_stored(captures[name], [it for it in lines if it["meter"] == name])
    assert [(it["problem"], it["complete"]) for it in unit.status()["meters"]] == [(None, True)] * 4


def test_bad_checksums_and_bad_keys_store_nothing_and_are_named(unit, talkers, captures):
    ciphered = captures["p1-luxembourg-ciphered"]
    for name, key in {"no-key": None, "wrong-key": "11" * 16}.items():
        add(unit, name, ciphered, talkers.tcp(bytes.fromhex(ciphered["response"])), encryption_key=key)
    for name in ("p1-kaifa-42", "sml-iskra-mt175-ehz"):
        message = bytearray.fromhex(captures[name]["response"])
        message[120] ^= 1
        add(unit, name, captures[name], talkers.tcp(bytes(message)))
    run = unit.call("run", "--once")
    status = unit.status()
    assert (run.code, unit.export("readings"), unit.export("pushes")) == (1, [], [])
    details = {it["name"]: it["problem"]["detail"].split(", and ")[-1] for it in status["meters"]}
    assert details == {
        "no-key": "there is no key",
        "wrong-key": "the keys do not open it",
        "p1-kaifa-42": "p1 messages come damaged: the CRC is wrong",
        "sml-iskra-mt175-ehz": "sml messages come damaged: the CRC is wrong",
    }
    assert "11" * 16 not in run.stderr + json.dumps(status, default=str)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"protocol": "p1"}, "needs its line to itself"),
        ({"protocol": "sml", "listen_only": False}, "cannot be polled"),
        ({"protocol": "p1", "authentication_key": "11" * 16}, "needs `encryption_key` too"),
        ({"protocol": "mbus", "address": 1, "listen_only": True}, "send without being asked"),
        ({"listen_only": True}, "need an `address`, a `serial` or a `system_title`"),
    ],
)
def test_check_names_what_cannot_work(unit, keys, words):
    neighbour = {"bus": "line", "address": 17, "access": "reader"}
    unit.configure(
        {"bus.line": {"tcp": "127.0.0.1:1"}, "meter.a": neighbour, "meter.b": {"bus": "line", **keys}}
    )
    outcome = unit.call("check")
    assert outcome.code != 0 and words in outcome.stderr
