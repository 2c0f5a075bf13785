"""Mercury meters: the recordings, and outside clients against our simulated meters."""

import json
import socket
import subprocess
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import mercury_base
import pytest
from modbus_crc import add_crc, check_crc

from rig.native import SimulatedMeters, recordings
from rig.process import PATIENCE
from rig.records import PROFILES

CLIENT = Path(__file__).parents[1] / "peers/mercury_client.cjs"
MOSCOW = timezone(timedelta(hours=3))
SCALES = {"kWh": 1000, "kvarh": 1000, "kW": 1000, "0.01 V": "0.01", "0.01 W": "0.01", "0.001 A": "0.001"}
UNITS = {
    "kWh": "Wh",
    "kvarh": "varh",
    "kW": "W",
    "0.01 V": "V",
    "0.01 W": "W",
    "0.001 A": "A",
    "imp/kWh": "",
    "min": "",
}
# From the words of the recordings to our names, in this order.
WORDS = {
    "mean power A+ with constant 1000": "active_import_half_pulses",
    " total": "",
    " tariff ": "_t",
    " L": "_l",
    "energy A+": "active_import",
    "energy R+": "reactive_import",
    "energy R-": "reactive_export",
    "energy R": "reactive_q",
    "date of manufacture": "manufactured",
    "last power on": "last_power_on_time",
    "last power off": "last_power_off_time",
    "power on": "on",
    "power off": "off",
    "voltage ratio": "vt_ratio",
    "current ratio": "ct_ratio",
    " correction": "",
    "record number": "slot",
    "energy reset": "time",
    "error number": "error",
    "meter constant": "pulses_per_kwh",
    "period": "period_minutes",
    "load switched off": "relay_open",
    " ": "_",
}


def decode(binary, layer, pieces, *options):
    command = [binary, "decode", f"--layer={layer}", *options, *pieces]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


def reports(binary, layer, pieces):
    result = decode(binary, layer, pieces, "--json")
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize(("layer", "least"), [("mercury-230", 30), ("mercury-200", 14)])
def test_every_recording_gives_its_values(binary, shared, layer, least):
    captures = recordings(shared, layer)
    pieces = [piece for it in captures for piece in (it["request"], it["response"]) if piece]
    answers = [it for it in reports(binary, layer, pieces) if not it["kind"].endswith("request")]
    assert len(captures) >= least
    for capture, answer in zip(captures, answers, strict=True):
        values = {it["name"]: (it["value"], it["unit"] or "") for it in answer.get("values", [])}
        values["status"] = (str(answer.get("status")), "")
        for expected in capture["expect"]:
            name, unit = expected["what"], expected["unit"]
            for words, ours in WORDS.items():
                name = name.replace(words, ours)
            # This example is for tariff 2, which only its request says.
            value, our_unit = values[name + "_t2" * (capture["id"] == "mercury230-manual-day-start")]
            if name.endswith("half_pulses"):
                # From half pulses in half an hour to watts.
                value, our_unit = Decimal(value) * 1000 / (2 * 1000) * 2, "W"
            assert our_unit == UNITS.get(unit, unit), (capture["id"], name)
            if expected["value"].replace(".", "", 1).isdigit():
                assert Decimal(value) == Decimal(expected["value"]) * Decimal(SCALES.get(unit, 1)), capture[
                    "id"
                ]
            else:
                assert value == expected["value"], capture["id"]


def test_decode_masks_the_password_and_names_a_wrong_crc(binary):
    text = decode(binary, "mercury-230", [add_crc(b"\x11\x01\x01" + b"754321").hex()]).stdout
    assert "opening the channel" in text and "754321" not in text and b"754321".hex() not in text
    for layer, frame in [("mercury-230", b"\x11\x08\x00"), ("mercury-200", b"\0\0\0\x11\x2f\0\0\0\x11")]:
        result = decode(binary, layer, [(frame + b"\0\0").hex()])
        assert result.returncode != 0 and "CRC is wrong" in result.stderr


def iobroker(binary, meters, *arguments):
    library = binary.parents[1] / "iobroker-mercury/lib/mercury.js"
    assert library.is_file(), "tests/tools.sh installs iobroker.mercury"
    command = ["node", CLIENT, library, str(meters.port), *arguments]
    return json.loads(subprocess.check_output(command, timeout=PATIENCE))


def same_frames(binary, layer, theirs):
    """What our codec reads in the frames that the outside client has exchanged, but for a dated reading."""
    frames = theirs["frames"][: -2 if "dated" in theirs else None]
    return {
        it["name"]: it["value"]
        for report in reports(binary, layer, frames)
        for it in report.get("values", [])
    }


def assert_same_clock(theirs, ours):
    shown = datetime.strptime(theirs["DateTime"], "%d.%m.%Y %H:%M:%S")
    assert shown == datetime.fromisoformat(ours["clock"])
    assert abs(shown.replace(tzinfo=MOSCOW) - datetime.now(UTC)).total_seconds() < 3 * PATIENCE


def collect(unit, meters, protocol):
    """Returns the present values that the unit stores."""
    meter = {"bus": "riser", "serial": meters.serials[17], "address": 17}
    unit.configure(
        {"bus.riser": {"tcp": f"127.0.0.1:{meters.port}", "protocol": protocol}, "meter.flat": meter}
    )
    unit.configure({"schedule": {"instant": "1h", "profiles": "off", "journals": "off"}})
    unit.collect()
    return {it["name"]: float(it["value"]) for it in unit.export("readings", "--profile", "instant")}


class Loopback(mercury_base.DataTransport):
    """The library's own transport keeps a processor busy, and its thread never ends."""

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE)

    def ask(self, package):
        self.socket.sendall(package)
        answer = b""
        while len(answer) < 4 or not check_crc(answer):
            answer += self.socket.recv(256) or pytest.fail("the line has closed")
        return answer


def test_outside_clients_agree_with_our_three_phase_meter(binary, processes, unit):
    meters = SimulatedMeters(binary, processes, "Mercury230", 17)
    *_, day = sorted({it[2] for it in meters.cells if it[1] == PROFILES["daily"]})
    truth = {it[3]: int(it[4]) for it in meters.cells if it[1:3] == [PROFILES["daily"], day]}
    read = iobroker(binary, meters, "2", "17", f"{datetime.fromisoformat(day).astimezone(MOSCOW):%d%m%y}")
    theirs, ours = read["values"], same_frames(binary, "mercury-230", read)

    # It rounds to two decimals, and drops the sign of a power.
    kinds = {"ActivePlus": "active_import", "ActiveMinus": "active_export"}
    kinds |= {"ReactivePlus": "reactive_import", "ReactiveMinus": "reactive_export"}
    for code, (kind, name) in enumerate(kinds.items(), 1):
        assert read["dated"][f"totalEnergy{kind}"] * 1000 == pytest.approx(
            truth[f"1.0.{code}.8.0.255"], abs=5.1
        )
        for tariff, ending in [("total", ""), ("oneTarrif", "_t1"), ("twoTarrif", "_t2")]:
            assert theirs[f"{tariff}Energy{kind}"] * 1000 == pytest.approx(
                float(ours[name + ending]), abs=5.1
            )
    stems = {"power": "active_power", "powerQ": "reactive_power", "powerS": "apparent_power"}
    stems |= {"voltage": "voltage", "current": "current", "cosf": "power_factor"}
    pairs = {f"{it}Phase{phase}": f"{stem}_l{phase}" for it, stem in stems.items() for phase in (1, 2, 3)}
    for their_name, name in (pairs | {"powerTotal": "active_power", "frequency": "frequency"}).items():
        assert theirs[their_name] == pytest.approx(abs(float(ours[name])), abs=0.0051), name
    assert 225 <= theirs["voltagePhase2"] <= 236 and 49.9 < theirs["frequency"] < 50.1
    passport = [
        "dateProd",
        "firmware",
        "counterConst",
        "internalRelay",
        "memSize",
        "currentTransformationRatio",
    ]
    assert [theirs[it] for it in passport] == ["22.01.2020", "9.0.0", "500 imp/1kW", "yes", "1048kB", 1]
    assert_same_clock(theirs, ours)
    assert collect(unit, meters, "mercury-230")["active_import"] == pytest.approx(
        float(ours["active_import"]), abs=999
    )

    # The library's constructor calls a command that it has only for single-phase meters.
    transport = Loopback(meters.port)
    with transport.socket:
        meter = mercury_base.Meter.__new__(mercury_base.Meter)
        meter._Meter__transport, meter._Meter__event_bus = transport, None
        meter._Meter__driver, meter._Meter__address = mercury_base.mercury_v2, 17
        identity = meter.command("get_serial_number_and_date_of_manufacture")
        assert identity == {"serial_number": int(meters.serials[17]), "date_of_manufacture": "2020-01-22"}
        assert meter.send_command(1, 1, *[1] * 6) == [0]
        assert meter.command("get_firmware_version") == "9.0.0"
        assert meter.command("get_transformation_ratios") == {"voltage": 1, "current": 1}


def test_outside_clients_agree_with_our_single_phase_meter(binary, processes, unit):
    meters = SimulatedMeters(binary, processes, "Mercury200", 17)
    read = iobroker(binary, meters, "1", "17")
    theirs, ours = read["values"], same_frames(binary, "mercury-200", read)
    energies = {"Total": "active_import"} | {f"T{it}": f"active_import_t{it}" for it in (1, 2, 3, 4)}
    for their_name, name in energies.items():
        assert theirs[their_name] * 1000 == pytest.approx(float(ours[name]), abs=0.1), name
    for their_name, name in [("voltage", "voltage"), ("current", "current"), ("power", "active_power")]:
        assert theirs[their_name] == float(ours[name]), name
    assert (theirs["sn"], theirs["firmware"], theirs["dateProd"]) == (
        int(meters.serials[17]),
        "8.3",
        "29.10.2019",
    )
    assert_same_clock(theirs, ours)

    stored = collect(unit, meters, "mercury-200")
    transport = Loopback(meters.port)
    with transport.socket:
        meter = mercury_base.Meter(17, transport)
        assert (meter.serial_number, meter.model, meter.command("get_is_relay_on")) == (
            theirs["sn"],
            "206",
            True,
        )
        assert 225 <= meter.command("get_vcp")["voltage"] <= 236
        for tariff, later in enumerate(meter.command("get_energy_accumulators"), 1):
            assert (
                round(theirs[f"T{tariff}"] * 1000)
                <= stored[f"active_import_t{tariff}"]
                <= round(later * 1000)
            )
