"""The gateway's object lists name exactly what it serves, for the unit and for each family."""

import json
import re
import socket
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from rig.head_end import (
    DENIED,
    GATEWAY_KEYS,
    GATEWAY_PASSWORD,
    RELAY,
    Gateway,
    HeadEnd,
    associate,
    client,
    invoke,
)
from rig.native import SimulatedMeters, recordings
from rig.process import Processes, free_port, whole_lines
from rig.talker import Talkers
from rig.unit import Unit

# Each family must have a meter in the demo, or else these options for the outside meter.
FAMILIES = sorted(it.stem for it in (Path(__file__).parents[2] / "config/families").glob("*.toml"))
OUTSIDE = {
    "idis": ("--oddity", "idis"),
    "dsmr": ("--oddity", "dsmr"),
    "is15959": ("--oddity", "indian_scaler_profiles", "--utc-offset", "330", "--deviation", "inverted"),
}
# No meter has these families themselves.
BASES = {"native", "modbus"}
# These differ from a family of the demo only in their register map, or in how often they are read.
LIKE_OTHERS = {"abb-b23", "dtsu666", "iem3000", "sdm120", "wb-map3e", "wb-map3e-fw1", "mbus-electricity"}
RECORDED = ["p1", "sml"]
IMPORTED, EXPORTED, SERIAL = "1.0.1.8.0.255", "1.0.2.8.0.255", "0.0.96.1.0.255"
LOAD = "1.0.99.1.0.255"
SCALER_UNIT = {3: "3", 4: "3", 5: "4"}
READ = 1


class Demo:
    """`meterhub demo` with a gateway."""

    def __init__(self, binary, processes):
        command = [binary, "demo", "--web-port", "0", "--mqtt-port", "0"]
        self.process = processes.start("demo", command, environment={"TMPDIR": str(processes.directory)})
        self.unit, self.port = Unit(binary, processes), free_port()
        found = self.process.until(
            "its configuration",
            lambda: re.search(r"METERHUB_CONFIG=(\S+)", "\n".join(whole_lines(self.process.stdout))),
        )
        self.unit.config = Path(found[1])
        self.process.until("a meter", lambda: any(it["family"] for it in self.unit.status()["meters"]), 0.2)
        clients = {
            "reader": {"client": 32, "password": GATEWAY_PASSWORD},
            "configurator": {"client": 48, **GATEWAY_KEYS},
        }
        patch = {"gateway": {"listen": [f"tcp://127.0.0.1:{self.port}"], "client": clients}}
        self.unit.output("command", json.dumps({"op": "configure", "patch": patch}))
        self.process.until("the gateway listens", lambda: is_listening(self.port))

    def head_end(self, address, security="lls"):
        keys = [f"--{name.replace('_', '-')}={key}" for name, key in GATEWAY_KEYS.items()]
        where = ["--port", self.port, "--framing", "wrapper", "--logical", address]
        return HeadEnd(*where, "--security", security, "--password", GATEWAY_PASSWORD, *keys)

    def collected(self, family):
        """The cache address of a meter of this family, once all its rows are stored."""

        def addresses():
            meters = self.unit.status()["meters"]
            return [it["cache_address"] for it in meters if it["family"] == family and it["complete"]]

        return self.process.until(f"a complete meter of the family {family}", addresses, 0.5)[0]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module")
def demo(binary, tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("t"))
    try:
        yield Demo(binary, processes)
    finally:
        processes.close()


def assert_listed_exactly(head_end):
    """Reads each attribute of each listed object, and returns the objects by OBIS code."""
    objects = head_end.ask("list")
    is_readable = {
        f"{it['class']}/{it['obis']}:{attribute}": bool(access & READ)
        for it in objects
        for attribute, access in it["attribute_access"].items()
    }
    errors = dict(
        zip(is_readable, (it.get("error") for it in head_end.ask("get", *is_readable)), strict=True)
    )
    assert {name: error for name, error in errors.items() if is_readable[name] and error} == {}
    # The Gurux C client ignores the listed rights. It ends its readout at a scaler that it cannot read, and
    # at any refusal other than this one.
    withheld = {name: error for name, error in errors.items() if not is_readable[name]}
    assert {name: error for name, error in withheld.items() if DENIED not in (error or "")} == {}
    registers = [it for it in objects if it["class"] in SCALER_UNIT]
    assert [it["obis"] for it in registers if not it["attribute_access"][SCALER_UNIT[it["class"]]]] == []
    return {it["obis"]: it for it in objects}


def select_from_each_profile(head_end, objects):
    """Uses both listed kinds of selective access, and returns the rows of the last two days by OBIS code."""
    now, rows = datetime.now(UTC).replace(microsecond=0), {}
    with head_end.session() as session:
        for obis in [obis for obis, it in objects.items() if it["class"] == 7]:
            profile = client.gx.GXDLMSProfileGeneric(obis)
            session.request(session.dlms.readRowsByEntry(profile, 1, 1))
            span = (now - timedelta(days=2), now + timedelta(days=1))
            rows[obis] = session.request(session.dlms.readRowsByRange(profile, *span)).value or []
    return rows


@pytest.mark.parametrize(
    "family", [it for it in FAMILIES if it not in {*OUTSIDE, *BASES, *LIKE_OTHERS, *RECORDED}]
)
def test_a_cached_meter_serves_what_it_lists(demo, family):
    assert_meter_is_served(demo.head_end(demo.collected(family)))


@pytest.mark.parametrize("family", OUTSIDE)
def test_a_cached_outside_meter_serves_what_it_lists(unit, start_meters, family):
    unit.configure(start_meters(*OUTSIDE[family], days=2).tables(), {"clock": {"correct": False}})
    unit.configure({"meter.flat-17": {"timezone": "+05:30" if family == "is15959" else "Europe/Moscow"}})
    gateway = Gateway(unit)
    unit.collect()
    assert unit.meter_status()["family"] == family
    gateway.start()
    assert_meter_is_served(gateway.cached())


@pytest.mark.parametrize("family", RECORDED)
def test_a_cached_meter_that_only_sends_serves_what_it_lists(unit, shared, family):
    capture = next(it for it in recordings(shared, family) if it.get("crc") != "none" and "keys" not in it)
    talkers = Talkers()
    try:
        line = talkers.tcp(bytes.fromhex(capture["response"]))
        unit.configure({"bus.port": {"protocol": family, **line}, "meter.flat-17": {"bus": "port"}})
        gateway = Gateway(unit)
        unit.collect()
        gateway.start()
        assert_meter_is_served(gateway.cached())
    finally:
        talkers.close()


def test_an_outside_client_reads_the_profile_of_a_mercury_230(unit, binary, processes):
    meters = SimulatedMeters(binary, processes, "Mercury230", 17)
    bus = {"tcp": f"127.0.0.1:{meters.port}", "protocol": "mercury-230", "baud": 115200}
    unit.configure({"bus.riser": bus, "meter.flat-17": {"bus": "riser", "address": 17}})
    gateway = Gateway(unit)
    unit.collect()
    gateway.start()
    served = gateway.cached().ask("profile", LOAD, "--scale")
    codes = [it["obis"] for it in served["columns"]]
    cells = {
        # The gateway gives the meter's local time.
        (datetime.fromisoformat(row[0]).replace(tzinfo=ZoneInfo("Europe/Moscow")), code): value
        for row in served["rows"]
        for code, value in zip(codes, row, strict=True)
    }
    truth = {(datetime.fromisoformat(it[2]), it[3]): Decimal(it[4]) for it in meters.cells if it[1] == LOAD}
    assert len(truth) > 500
    assert {key: Decimal(str(cells[key])) for key in truth} == truth


def assert_meter_is_served(head_end):
    objects = assert_listed_exactly(head_end)
    assert any(it["class"] in SCALER_UNIT for it in objects.values())
    assert any(select_from_each_profile(head_end, objects).values())


@pytest.mark.parametrize("security", ["none", "lls", "hls"])
def test_the_unit_serves_what_it_lists(unit, start_meters, security):
    """This is not the demo, where profile 137 has too many values to read in a test."""
    unit.configure(start_meters(days=1).tables())
    gateway = Gateway(unit)
    unit.collect()
    gateway.start()
    head_end = gateway.cached(security).but("--logical", 1)
    objects = assert_listed_exactly(head_end)
    assert "0.0.42.0.0.255" in objects
    if security != "none":
        rows = select_from_each_profile(head_end, objects)
        # The passport, the channels and the devices that have answered have no time column.
        assert [len(rows[f"0.0.94.7.{number}.255"]) for number in (0, 130, 131)] == [1, 1, 1]


def test_a_missing_relay_and_a_register_without_a_scaler_are_not_listed(unit, start_meters):
    unit.configure(start_meters("--oddity", "no_relay_and_one_scaler_hidden", days=2).tables())
    gateway = Gateway(unit)
    unit.call("run", "--once")
    gateway.start()
    objects = assert_listed_exactly(gateway.cached())
    assert {IMPORTED, EXPORTED, RELAY} & set(objects) == {IMPORTED}
    # A head-end that knows the scaler can still ask for the value.
    newest = [it for it in unit.export("readings") if it["obis"] == EXPORTED]
    assert all("scaler_unknown" in it["quality"] for it in newest)
    assert gateway.cached().get(f"3/{EXPORTED}") == [max(newest, key=lambda it: it["time"])["value"]]


def test_a_relay_in_an_uncertain_state_is_listed_with_only_its_methods(unit, controlled):
    gateway = Gateway(unit, direct_from=["127.0.0.1"])
    unit.collect()
    gateway.start()
    known = assert_listed_exactly(gateway.cached("hls"))[RELAY]
    assert known["attribute_access"] == {"1": 1, "2": 1, "3": 1, "4": 1}

    # The relay is switched past the unit, which stops before it can look.
    with (
        gateway.through("direct", "hdlc").but("--invocation-counter", 3_300_000_000).unassociated() as session
    ):
        associate(session)
        invoke(session, 70, RELAY, 1)
        assert gateway.daemon.terminate() == 0
    controlled.stop()
    gateway.start()
    uncertain = assert_listed_exactly(gateway.cached("hls"))[RELAY]
    assert uncertain["attribute_access"] == {"1": 1, "2": 0, "3": 0, "4": 0}
    assert uncertain["method_access"] == {"1": 1, "2": 1}


def test_the_challenge_has_16_bytes(unit, meters):
    gateway = Gateway(unit)
    gateway.start()
    with gateway.cached("hls").session() as session:
        assert len(session.dlms.settings.stoCChallenge) == 16


def test_a_request_after_skipped_hdlc_numbers_is_answered_and_a_repeat_is_not_run_again(unit, controlled):
    """The Gurux C++ client numbers a frame for each 10 items of a list, and sends only the last frame."""
    gateway = Gateway(unit)
    unit.configure({"gateway.client.reader": {"rights": ["read", "control"]}})
    unit.collect()
    gateway.start()
    with gateway.cached("lls", "hdlc").session() as session:
        serial = session.get(1, SERIAL, 2)
        for unsent in range(1, 9):
            session.get(70, RELAY, 2)
            for _ in range(unsent):
                session.dlms.read(client.gx.GXDLMSObject(1, SERIAL), 2)
            assert session.get(1, SERIAL, 2) == serial

        [frame] = session.dlms.method(client.gx.GXDLMSObject(70, RELAY), 1, 0, client.DataType.INT8)
        session.request([frame])
        session.link.sendall(frame)
        assert session.link.recv(1024)
    assert [it["op"] for it in unit.export("audit")] == ["disconnect"]
