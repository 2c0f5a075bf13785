"""Wired M-Bus: recordings of real meters, an outside master, and what becomes of the readings."""

import json
import subprocess
from collections import Counter
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

import meterbus
import pytest
import serial
from lxml import etree

from rig import cim, native, records
from rig.head_end import Gateway
from rig.mbus import StandIn, long_frame
from rig.process import PATIENCE
from rig.wall_clock import set_date

MOSCOW = timezone(timedelta(hours=3))
MONTHLY = "1.0.98.1.0.255"
UNITS = {"m^3": "m3", "m^3/h": "m3/h", "Units for H.C.A.": None, "": None}
FUNCTIONS = {"Maximum value": "max", "Minimum value": "min", "Value during error state": "during_error"}
MEDIA = {"Heat: Outlet": "heat", "Heat: Inlet": "heat", "Heat / Cooling load meter": "heat_and_cooling"}
MEDIA |= {
    "Warm water (30-90°C)": "warm_water",
    "Heat Cost Allocator": "heat_cost",
    "Cold water": "cold_water",
}
MEDIA |= {name: name.lower() for name in ("Water", "Gas", "Electricity", "Oil")}


def is_same(found, expected):
    try:
        difference = abs(Decimal(str(found)) - Decimal(expected["value"]))
    except ArithmeticError:
        return found == expected["value"]
    # A float is stored with the fewest digits that identify it, and the source has rounded it to six places.
    return difference <= (
        Decimal("1e-6") * max(1, abs(Decimal(found)) / 10) if expected.get("rounded") else 0
    )


@pytest.fixture
def stand_in(unit):
    started = []

    def start(name, frame, **keys):
        started.append(StandIn(frame))
        bus = {"tcp": f"127.0.0.1:{started[-1].port}", "protocol": "mbus"}
        unit.configure({f"bus.{name}": bus, f"meter.{name}": {"bus": name, **keys}})
        return started[-1]

    yield start
    for meter in started:
        meter.close()


def test_every_recording_decodes_to_its_values(binary, shared):
    captures = native.recordings(shared, "mbus")
    # The layer is not named, because a long frame is unmistakable.
    command = [binary, "decode", "--json", *(it["response"] for it in captures)]
    output = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=True).stdout
    assert len(captures) == 41
    for capture, line in zip(captures, output.splitlines(), strict=True):
        report, name = json.loads(line), capture["id"]
        assert len(report["values"]) == capture["records"], name
        for expected in capture["expect"]:
            if "record" not in expected:
                what, value = expected["what"], expected["value"]
                assert str(report[what]) == (MEDIA.get(value, "other") if what == "medium" else value), name
                continue
            found = report["values"][expected["record"]]
            assert is_same(found["value"], expected), (name, found, expected)
            assert found.get("function") == FUNCTIONS.get(expected.get("function")), (name, found)
            for key in ("storage", "tariff", "subunit"):
                assert found.get(key) == expected.get(key), (name, found)
            # libmbus keeps the VIF's unit where a VIFE makes the value a date, or a volume for each pulse.
            unit = (
                None if found.get("vife") in ("6f", "28") else UNITS.get(expected["unit"], expected["unit"])
            )
            assert found["unit"] == unit, (name, found)


def test_every_recording_is_stored_once_when_it_is_played_over_a_line(unit, shared, stand_in):
    captures = {it["id"]: it for it in native.recordings(shared, "mbus")}
    for place, (name, capture) in enumerate(captures.items()):
        frame = bytes.fromhex(capture["response"])
        keys = {"address": frame[5]} if place % 2 else {"secondary": serial_of(capture)}
        stand_in(name, frame, **keys)
    unit.configure({"unit": {"timezone": "+03:00"}})
    # Nothing may be read at a time of the unit's own readings, which would repeat the totals.
    set_date(unit, datetime(2026, 11, 15, 10, 15, tzinfo=MOSCOW))
    unit.collect()
    unit.collect()
    stored = unit.export("readings")
    assert max(Counter((it["meter"], it["profile"], it["time"], it["obis"]) for it in stored).values()) == 1
    assert len({(it["meter"], it["time"]) for it in stored if it["profile"] == "instant"}) == len(captures)

    for name, capture in captures.items():
        lines = [it for it in stored if it["meter"] == name]
        assert {it["serial"] for it in lines} == {serial_of(capture)}
        # A stored period's date is the time of its row.
        starts = {records.utc(it["time"]).astimezone(MOSCOW) for it in lines if it["profile"] != "instant"}
        dates = {it.replace(tzinfo=None).isoformat() for it in starts}
        dates |= {
            str((it - timedelta(days=int(it.day == 1 and back))).date()) for it in starts for back in (0, 1)
        }
        for expected in (it for it in capture["expect"] if "record" in it):
            is_stored = any(is_same(it["value"], expected) for it in lines if it["value"] is not None)
            assert is_stored or expected["value"] in dates, (name, expected)

    def values(name, obis):
        lines = (it for it in stored if (it["meter"], it["obis"]) == (f"mbus-{name}", obis))
        return [(it["time"][:13] if it["profile"] != "instant" else "now", str(it["value"])) for it in lines]

    assert values("kamstrup-multical-601", "6.0.1.0.0.255") == [("now", "37351000")]
    assert values("kamstrup-multical-601", "6.0.1.2.0.255") == [("2010-12-31T21", "33361000")]
    assert values("efe-engelmann-waterstar", "9.0.1.0.0.255") == [("now", "0.332")]
    assert values("emu-emu-professional-375-m-bus", "1.0.1.8.1.255") == [("now", "1364")]
    # Its storage number 8 has next year's date, and the other meter's due date has no year.
    assert len(values("zrm-minol-minocal-c2", "6.0.1.0.0.255")) == 1 + 8
    assert values("metrona-ultraheat-xs", "6.0.1.2.0.255") == []


def serial_of(capture):
    return bytes.fromhex(capture["response"])[7:11][::-1].hex().upper()


@pytest.mark.parametrize("address", [17, 18])
def test_an_outside_master_reads_from_the_simulated_meters_what_they_hold(binary, processes, unit, address):
    meters = native.SimulatedMeters(binary, processes, "MBus", 17, 18)
    number = meters.serials[address]

    def readout(link, address):
        found, request = [], meterbus.send_request_frame_multi(link, address)
        while True:
            telegram = meterbus.load(meterbus.recv_frame(link))
            header = telegram.body.bodyHeader.interpreted
            assert (bytes(telegram.body.bodyHeader.id_nr).hex(), header["manufacturer"]) == (number, "SIM")
            found += [it.interpreted for it in telegram.records if not it.more_records_follow]
            if not telegram.more_records_follow:
                return found
            request.header.cField.parts[0] ^= meterbus.CONTROL_MASK_FCB
            meterbus.send_request_frame_multi(link, req=request)

    def months(found):
        """A month's last day stands for its end."""
        dates = {it["storage_number"]: it["value"] for it in found if it["type"] == "VIFUnit.DATE"}
        for it in (it for it in found if it["storage_number"] > 1 and it["type"] != "VIFUnit.DATE"):
            day = (date.fromisoformat(dates[it["storage_number"]]) + timedelta(days=1)).replace(day=1)
            yield datetime.combine(day, time(), MOSCOW).astimezone(UTC), round(Decimal(it["value"]), 3)

    with serial.serial_for_url(f"socket://127.0.0.1:{meters.port}", timeout=PATIENCE) as link:
        meterbus.send_ping_frame(link, address)
        assert isinstance(meterbus.load(meterbus.recv_frame(link)), meterbus.TelegramACK)
        by_primary = readout(link, address)
        meterbus.send_select_frame(link, f"{number}FFFFFFFF")
        assert isinstance(meterbus.load(meterbus.recv_frame(link)), meterbus.TelegramACK)
        by_secondary = readout(link, meterbus.ADDRESS_NETWORK_LAYER)

    held = {(records.utc(it[2]), Decimal(it[4])) for it in meters.cells if it[:2] == [number, MONTHLY]}
    # A month may end during the test.
    assert len(held) > 8 and held <= set(months(by_primary)) and held <= set(months(by_secondary))

    bus = {"tcp": f"127.0.0.1:{meters.port}", "protocol": "mbus", "baud": 115_200}
    unit.configure({"bus.basement": bus, "meter.one": {"bus": "basement", "address": address}})
    unit.collect()
    [total] = [
        it for it in unit.export("readings", "--profile", "instant") if it["obis"][1:] == ".0.1.0.0.255"
    ]
    assert total["value"] / Decimal(by_primary[0]["value"]) == pytest.approx(1, abs=Decimal("0.001"))
    assert by_primary[0]["unit"] == {"m3": "MeasureUnit.M3", "J": "MeasureUnit.J"}[total["unit"]]


def test_water_heat_and_gas_are_billed_and_served_in_cim_and_from_the_cache(unit, stand_in):
    def telegram(medium, data):
        return long_frame(1, f"72 785634{medium} 2d2c 01 {medium} 00 00 0000 {data}")

    # The month's first reading is the water meter's due date, the heat meter's stored month, and the unit's
    # own reading of the gas meter. The second heat meter counts in Mcal.
    unit.configure({"clock": {"trust_unit": True}})
    gas = stand_in("gas", telegram("03", "0c14 00100000"), address=1)
    set_date(unit, datetime(2026, 11, 1, 0, 1, tzinfo=MOSCOW))
    unit.collect()
    gas.frame = telegram("03", "0c14 25130000")
    stand_in("water", telegram("07", "0c13 50270100 4c13 00050100 426c 5f3a"), address=1)
    stand_in("heat", telegram("04", "0c06 63210000 8c0106 00100000 82016c 413b"), address=1)
    stand_in("mcal", telegram("0c", "0cfb0d 45230000 8c01fb0d 00100000 82016c 413b"), address=1)
    set_date(unit, datetime(2026, 12, 1, 0, 1, tzinfo=MOSCOW))
    unit.collect()

    bill = map(
        records.parse,
        unit.output("report", "billing", "--month", "2026-11", "--format", "jsonl").splitlines(),
    )
    assert {it["meter"]: (it["obis"], it["consumption"], it["unit"], it["remark"]) for it in bill} == {
        "water": ("8.0.1.0.0.255", Decimal("2.25"), "m³", None),
        # 1,163 kWh are one Gcal.
        "heat": ("6.0.1.0.0.255", Decimal(1), "Gcal", None),
        "mcal": ("6.0.1.0.0.255", Decimal("1.345"), "Gcal", None),
        "gas": ("7.0.3.1.0.255", Decimal("3.25"), "m³", None),
    }
    names = {(it["meter"], it["name"]) for it in unit.export("readings", "--profile", "daily")}
    assert {("water", "cold_water_volume"), ("heat", "heat_energy"), ("gas", "gas_volume")} <= names

    document = etree.fromstring(unit.output("export", "readings", "--format", "cim-xml").encode())
    daily = {"9.58.0.0.0.0.0.0.0.0.0.42.0", "7.58.0.0.0.0.0.0.0.0.0.42.0", "12.12.0.0.0.0.0.0.0.0.0.72.0"}
    assert {f"11.0.0.1.1.{it}" for it in daily} <= set(cim.texts(document, "ReadingType"))

    gateway = Gateway(unit)
    gateway.start()
    assert gateway.cached(meter="water").get("3/8.0.1.0.0.255", "3/8.0.1.0.0.255:3") == [12750, [-3, 13]]
    [row] = gateway.cached(meter="heat").ask("profile", MONTHLY)["rows"]
    assert row[1:] == [1000]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "needs its `address`, or else `secondary`"),
        ({"address": 253}, "253 is outside 0 to 250"),
        ({"address": 1, "secondary": "12345678"}, "give only one of them"),
        ({"secondary": "1234567F"}, "is a wildcard"),
        ({"secondary": "123456789"}, "the 8 digits of the meter's number"),
    ],
)
def test_a_wrong_address_is_explained(unit, dead_port, keys, words):
    bus = {"tcp": f"127.0.0.1:{dead_port}", "protocol": "mbus"}
    unit.configure({"bus.basement": bus, "meter.one": {"bus": "basement", **keys}})
    outcome = unit.call("check")
    assert outcome.code != 0 and words in outcome.stdout + outcome.stderr


def test_two_meters_cannot_have_one_secondary_address(unit, dead_port):
    meters = {f"meter.{name}": {"bus": "basement", "secondary": 182007} for name in ("one", "two")}
    unit.configure({"bus.basement": {"tcp": f"127.0.0.1:{dead_port}", "protocol": "mbus"}}, meters)
    outcome = unit.call("check")
    assert outcome.code != 0 and "address 00182007 on bus" in outcome.stdout + outcome.stderr
