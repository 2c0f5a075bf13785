"""Finding meters, and reaching them over UDP, PRIME and their own calls."""

import json
import socket

import pytest

from rig import relays
from rig.process import free_port
from rig.records import assert_same

QUICK = ("--addresses", "16-40", "--timeout", "150ms")


def import_text(unit, text):
    path = unit.config.with_name("found.txt")
    path.write_text(text)
    unit.output("meters", "import", str(path))


@pytest.mark.parametrize("link", ["tcp", "pty"])
def test_what_scan_finds_imports_and_collects_unedited(unit, start_meters, link):
    meters = start_meters(link=link, addresses=(17, 23, 40))
    unit.configure({"bus.riser": meters.tables()["bus.riser"]})
    found = unit.output("scan", "riser", *QUICK)
    assert (meters.stat("associations"), meters.stat("rejections")) == (3, 0)
    import_text(unit, found)
    unit.collect()
    assert_same(unit.stored(), meters.truth())


def test_scan_sends_no_password_and_goes_through_a_running_daemon(unit, start_meters):
    meters = start_meters("--password", "not ours", addresses=(17, 23))
    unit.configure({"bus.riser": meters.tables()["bus.riser"]})
    daemon = unit.start("run")
    daemon.until("it answers", lambda: unit.status().get("running"))
    found = json.loads(unit.output("scan", "riser", "--json", *QUICK))
    assert [(it["address"], it["logical_device_name"]) for it in found] == [
        (17, "OUT0000077000017"),
        (23, "OUT0000077000023"),
    ]
    assert meters.stat("rejections") == 0


def test_a_scan_of_configured_meters_imports_as_no_change(unit, meters):
    import_text(unit, unit.output("scan", "riser", "--addresses", "17,18", "--json"))
    assert list(unit.problems()) == ["flat-17", "flat-18"]


def test_an_empty_bus_fails_with_advice(unit, start_meters):
    meters = start_meters(addresses=(50, 51))
    unit.configure({"bus.riser": meters.tables()["bus.riser"]})
    outcome = unit.call("scan", "riser", "--addresses", "17", "--timeout", "100ms")
    assert (outcome.code, outcome.stdout) == (1, "")
    assert "--addresses" in outcome.stderr


def test_prime_meters_are_discovered_imported_and_collected(unit, start_meters):
    meters = start_meters(link="wrapper", addresses=(17, 18))
    base_node = relays.BaseNode({it["serial"]: it["port"] for it in meters.meters})
    unit.configure({"bus.plc": {"prime": f"127.0.0.1:{base_node.port}"}})
    daemon = unit.start("run")
    discovered = daemon.until("meters are announced", lambda: unit.status().get("discovered"))
    assert [it["name"] for it in discovered] == ["OUT77000017", "OUT77000018"]
    import_text(unit, unit.output("scan", "plc"))
    daemon.until("all is collected", lambda: unit.holds(meters.truth()))
    daemon.until("none is a stranger", lambda: unit.status()["discovered"] == [])


def test_udp_with_lost_and_doubled_answers_from_one_local_port(unit, start_meters):
    meters = start_meters(link="wrapper", addresses=(17, 18), days=10)
    ends, local_port = [relays.Datagrams(it["port"], lose=9) for it in meters.meters], free_port()
    tables = {
        f"meter.flat-{number}": {"bus": "g3", "host": f"127.0.0.1:{end.port}", "access": "reader"}
        for number, end in enumerate(ends)
    }
    unit.configure({"bus.g3": {"ip": "udp", "local_port": local_port, "timeout": "500ms"}}, tables)
    unit.collect()
    assert_same(unit.stored(), meters.truth())
    assert all(end.lost > 0 and end.source_ports == {local_port} for end in ends)


def test_meters_that_call_in_are_known_by_serial_number(unit, start_meters):
    meters, port = start_meters(link="wrapper", addresses=(17, 18, 19)), free_port()
    known, stranger = meters.meters[:2], meters.meters[2]
    tables = {
        f"meter.flat-{it['address']}": {"bus": "gprs", "serial": it["serial"], "access": "configurator"}
        for it in known
    }
    unit.configure({"bus.gprs": {"listen": f"127.0.0.1:{port}"}}, tables)
    daemon = unit.start("run")
    daemon.until("it answers", lambda: unit.status().get("running"))

    calls = [relays.call_in(it["port"], port) for it in (stranger, *reversed(known))]
    daemon.until("both are complete", lambda: all(it["complete"] for it in unit.status()["meters"]))
    assert [it["serial"] for it in unit.status()["meters"]] == [it["serial"] for it in known]
    daemon.until("the stranger is named", lambda: stranger["serial"] in daemon.log())
    assert known[1]["serial"] in unit.output("read", "flat-18", "0.0.96.1.0.255")

    calls[1].shutdown(socket.SHUT_RDWR)
    assert unit.call("read", "flat-18", "0.0.96.1.0.255").code == 1
    relays.call_in(known[1]["port"], port)
    daemon.until("it is back", lambda: unit.call("read", "flat-18", "0.0.96.1.0.255").code == 0)


def test_a_better_access_is_no_other_meter(unit, start_meters):
    meters = start_meters(days=1)
    unit.configure(meters.tables("public"), {"access.public": {"client": 16}})
    assert unit.call("run", "--once").code == 1
    assert unit.problems() == {"flat-17": "denied"}
    unit.configure(meters.tables())
    unit.collect()
    assert unit.problems() == {"flat-17": None}
    assert unit.stored() == meters.truth()
