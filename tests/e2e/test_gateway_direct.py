"""Head-ends that pass through the unit to the meters themselves."""

import contextlib
import select
import socket
import threading
import time

import pytest

from rig.head_end import CLOCK, DENIED, LOAD, RELAY, Gateway, associate, at_meter, client, connect, invoke
from rig.modbus import ModbusMeters
from rig.records import assert_same
from rig.unit import AUTHENTICATION_KEY, ENCRYPTION_KEY

WAYS = [(way, framing) for way in ("direct", "prefix") for framing in ("hdlc", "wrapper")]
SERIAL, DAILY = "0.0.96.1.0.255", "1.0.98.2.0.255"
COLLECT = '{"op":"collect"}'


class SlowLine:
    """A converter in front of a meter, at `baud` for the answers. 0 takes the brake off."""

    def __init__(self, meter_port, baud):
        self.listener, self.baud = socket.create_server(("127.0.0.1", 0)), baud
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self._accept, args=[meter_port], daemon=True).start()

    def _accept(self, meter_port):
        while True:
            with (
                contextlib.suppress(OSError),
                self.listener.accept()[0] as unit,
                connect(meter_port) as meter,
            ):
                self._serve(unit, meter)

    def _serve(self, unit, meter):
        while data := (source := select.select([unit, meter], [], [])[0][0]).recv(4096):
            if source is meter and (baud := self.baud):
                time.sleep(len(data) * 10 / baud)
            (unit if source is meter else meter).sendall(data)


@pytest.fixture
def gateway(unit):
    """Open to the tests. The unit has the meters' password, and not their keys."""
    del unit.tables["access.configurator"]
    return Gateway(unit, direct_from=["127.0.0.1/32"])


@pytest.mark.parametrize("link", ["tcp", "wrapper"])
def test_a_head_end_reads_and_switches_a_meter_in_the_middle_of_a_back_fill(gateway, start_meters, link):
    unit, meters = gateway.unit, start_meters("--max-info", "1024", link=link, days=60)
    line = SlowLine(meters.port, 115_200)
    where = (
        {"bus.riser": {"tcp": line.address}} if link == "tcp" else {"meter.flat-17": {"host": line.address}}
    )
    unit.configure(meters.tables(), where)
    assert ENCRYPTION_KEY not in unit.config.read_text() and AUTHENTICATION_KEY not in unit.config.read_text()
    with at_meter(meters).session() as session:
        held, last_days = session.get(7, LOAD, 7), at_meter(meters).ask("profile", DAILY, "--entries", 55, 0)
    gateway.start()
    gateway.daemon.until("the back-fill has begun", lambda: meters.stat("rows_sent") > 100)

    for turn, (way, framing) in enumerate(WAYS):
        options = client.argparse.Namespace(obis=DAILY, scale=False, range=None, entries=(55, 0))
        with gateway.through(way, framing).session() as session:
            assert client.read_profile(session, options) == last_days
            invoke(session, 70, RELAY, 1 + turn % 2)
            assert session.get(70, RELAY, 2) == meters.state()["relay_closed"] == bool(turn % 2)
            assert meters.stat("rows_sent") < held, f"{way} over {framing} has waited for the back-fill"
    assert meters.stat("relay_commands") == meters.stat("relay_switches") == 4

    line.baud = 0
    # With the four switchings, which the unit has to look for by itself.
    truth = meters.truth()
    gateway.daemon.until("the back-fill ends", lambda: meters.stat("rows_sent") >= held)
    gateway.daemon.until("every record", lambda: unit.stored().total() >= truth.total(), 0.2)
    assert_same(unit.stored(), truth)
    assert unit.problems() == {"flat-17": None}


@pytest.mark.parametrize("link", ["tcp", "pty", "wrapper"])
def test_each_way_leads_to_its_own_meter_with_long_answers_whole(gateway, start_meters, link):
    meters = start_meters(link=link, addresses=(17, 18), days=1)
    gateway.unit.configure(meters.tables())
    gateway.unit.collect()
    gateway.start()
    cached = {name: gateway.cached(meter=name).ask("profile", LOAD) for name in ("flat-17", "flat-18")}
    assert cached["flat-17"] != cached["flat-18"]
    for (way, framing), name in zip(WAYS, ["flat-17", "flat-18", "flat-18", "flat-17"], strict=True):
        sent = meters.stat("rows_sent")
        assert gateway.through(way, framing, name).ask("profile", LOAD) == cached[name], (way, framing)
        assert meters.stat("rows_sent") >= sent + 48


def test_the_meter_and_not_the_unit_decides_who_gets_in(gateway, meters):
    gateway.unit.collect()
    gateway.start()
    for count, (way, framing) in enumerate(WAYS, 1):
        reader = gateway.through(way, framing).but("--security", "lls")
        with pytest.raises(client.Refused, match=DENIED):
            reader.ask("relay", "off")
        with pytest.raises(client.GXDLMSException):
            reader.but("--password", "head-end").ask("list")
        assert meters.stat("rejections") == count
    assert meters.stat("relay_commands") == 0


@pytest.mark.parametrize("direct_from", [[], ["127.0.0.2/32", "serial"]], ids=["by default", "listed"])
def test_a_peer_outside_direct_from_does_not_reach_the_line(unit, meters, direct_from):
    gateway = Gateway(unit, **({"direct_from": direct_from} if direct_from else {}))
    unit.collect()
    gateway.start()
    unit.output("command", COLLECT)
    associations = meters.stat("associations")
    for way, framing in WAYS:
        # An HDLC frame for no one gets no answer at all.
        is_ignored = (way, framing) == ("direct", "hdlc")
        with pytest.raises(TimeoutError if is_ignored else ConnectionError):
            gateway.through(way, framing).but(*["--timeout", 0.5] * is_ignored).ask("relay", "off")
    gateway.daemon.until("the log", lambda: gateway.daemon.log().count("`direct_from` does not let") >= 4)
    assert (meters.stat("associations"), meters.stat("relay_commands")) == (associations, 0)
    assert gateway.cached().get(f"1/{SERIAL}")[0]["text"] == "77000017"
    for way, framing in WAYS if direct_from else []:
        with (
            connect(gateway.port, "127.0.0.2") as link,
            gateway.through(way, framing).session(link) as session,
        ):
            assert session.get(1, SERIAL, 2) == b"77000017"


@pytest.mark.parametrize(
    ("link", "way", "framing"), [("tcp", "direct", "wrapper"), ("wrapper", "prefix", "hdlc")]
)
def test_a_head_end_that_goes_quiet_loses_the_bus(gateway, start_meters, link, way, framing):
    meters = start_meters(link=link, days=1)
    gateway.unit.configure(meters.tables(), {"gateway": {"direct_idle": "1s"}})
    gateway.unit.collect()
    gateway.start()
    head_end = gateway.through(way, framing)
    with connect(gateway.port) as quiet, head_end.unassociated(quiet) as session:
        associate(session)
        assert session.get(1, SERIAL, 2) == b"77000017"
        # Its connection stays open all the while.
        gateway.unit.output("command", COLLECT)
        with pytest.raises(Exception, match=r"(?i)exception|service|closed"):
            invoke(session, 70, RELAY, 1)
    assert meters.stat("relay_commands") == 0
    assert head_end.ask("relay", "off") == {"connected": False}


def test_a_head_end_that_hangs_up_gives_the_bus_back(gateway, meters):
    # Longer than any test waits.
    gateway.unit.configure({"gateway": {"direct_idle": "5m"}})
    gateway.unit.collect()
    gateway.start()
    for way, framing in WAYS:
        with gateway.through(way, framing).unassociated() as session:
            associate(session)
            assert session.get(1, SERIAL, 2) == b"77000017"
        gateway.unit.output("command", COLLECT)


@pytest.mark.parametrize("link", ["tcp", "wrapper"])
def test_the_next_visit_copes_with_the_counter_that_a_head_end_has_moved(unit, start_meters, link):
    meters = start_meters(link=link, days=1)
    unit.configure(meters.tables("configurator"))
    gateway = Gateway(unit, direct_from=["127.0.0.1"])
    unit.collect()
    gateway.start()
    for leap, (way, framing) in enumerate(WAYS, 1):
        # The unit's own first counter rises with the date, and is always below this.
        counter = 3_300_000_000 + leap * 100_000_000
        head_end = gateway.through(way, framing).but("--invocation-counter", counter)
        assert head_end.get(f"1/{SERIAL}")[0]["text"] == "77000017"
        unit.output("command", COLLECT)
        assert meters.stat("stale_counters") == meters.stat("rejections") == 0, (way, framing)


def test_a_stop_in_the_middle_of_a_passage_does_not_forget_it(unit, controlled):
    unit.configure(controlled.tables("configurator"))
    gateway = Gateway(unit, direct_from=["127.0.0.1"])
    unit.collect()
    gateway.start()
    assert gateway.cached("hls").ask("relay", "on") == {"connected": True}
    with (
        gateway.through("direct", "hdlc").but("--invocation-counter", 3_300_000_000).unassociated() as session
    ):
        associate(session)
        invoke(session, 70, RELAY, 1)
        assert gateway.daemon.terminate() == 0
    gateway.start()
    assert gateway.cached().get(f"70/{RELAY}") != [True]
    unit.output("command", COLLECT)
    assert controlled.stat("stale_counters") == controlled.stat("rejections") == 0


def test_no_password_that_passes_reaches_the_log_of_frames(gateway, meters):
    gateway.unit.collect()
    gateway.start("--trace-frames", "-v")
    for way, framing in WAYS:
        with pytest.raises(client.GXDLMSException):
            gateway.through(way, framing).but("--security", "lls", "--password", "qwertyui").ask("list")
        gateway.through(way, framing).but("--security", "lls").get(f"8/{CLOCK}")
    gateway.cached().get(f"8/{CLOCK}")
    gateway.unit.output("command", COLLECT)
    log = gateway.daemon.log().lower().replace(" ", "")
    assert "7ea0" in log, "the unit's own frames are logged"
    for password in ("qwertyui", "12345678", "head-end"):
        assert password.encode().hex() not in log
    assert "qwertyui" not in log


@pytest.mark.parametrize("link", ["tcp", "wrapper"])
def test_no_ciphered_answer_is_taken_for_a_push(remote, start_meters, link):
    unit, meters = remote.unit, start_meters(link=link, days=1)
    # With the keys, the unit could open the answers.
    unit.configure(meters.tables("configurator"), {"bus.riser": {"pushes": True}})
    gateway = Gateway(unit, direct_from=["127.0.0.1"])
    gateway.start()
    remote.daemon = gateway.daemon
    remote.subscriber.assert_delivered(meters.truth())
    for way, framing in WAYS:
        for options in ([], ["--general-ciphering"]):
            assert gateway.through(way, framing).but(*options).get(f"1/{SERIAL}")[0]["text"] == "77000017"
    remote.do("collect")
    assert not any(unit.status()["pushes"].values())
    assert unit.export("pushes") == []
    assert [topic for topic, _ in remote.subscriber.messages() if "push" in topic] == []


def test_a_meter_of_a_native_protocol_is_refused_like_an_unknown_address(gateway, processes):
    keys = {"bus": "riser", "address": 1, "family": "sdm630"}
    bus = {"tcp": ModbusMeters(processes).rtu, "protocol": "modbus"}
    gateway.unit.configure({"bus.riser": bus, "meter.flat-17": keys})
    gateway.unit.collect()
    gateway.start()
    for way in ("direct", "prefix"):
        with pytest.raises(Exception, match=r"(?i)closed|reset"):
            gateway.through(way, "wrapper").get(f"1/{SERIAL}")
    gateway.unit.output("command", COLLECT)
