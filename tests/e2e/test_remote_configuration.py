"""`configure` and SIGHUP."""

import signal

import pytest

from rig.broker import Broker
from rig.relays import Tap
from rig.remote import Remote
from rig.unit import AUTHENTICATION_KEY, ENCRYPTION_KEY, PASSWORD, TOPICS

SLOWER = {"bus": {"riser": {"timeout": "7s"}}}


def as_patch(tables):
    patch = {}
    for name, keys in tables.items():
        group, member = name.split(".")
        patch.setdefault(group, {})[member] = keys
    return patch


def overlay(unit):
    """Changes with any write, even of the same text."""
    file = unit.data_dir / "overlay.json"
    return file.stat().st_ino, file.stat().st_mtime_ns, file.read_text()


def names(remote):
    return [it["name"] for it in remote.do("list_meters")]


def test_an_empty_unit_is_given_meters_and_keeps_them(unit, broker, start_meters):
    meters, reader = start_meters(addresses=(17, 18)), unit.tables["access.reader"]
    unit.tables = {"unit": {"id": "tp-1", "data_dir": str(unit.data_dir)}}
    unit.configure(broker.table())
    file = unit.config.read_text()
    remote = Remote(unit, broker)
    remote.start()
    assert names(remote) == []

    patch = {"unit": {"timezone": "Europe/Moscow"}, **as_patch({"access.reader": reader, **meters.tables()})}
    assert remote.do("configure", patch=patch) == {"revision": 1, "changed": True, "in_force": True}
    remote.subscriber.assert_delivered(meters.truth())

    assert remote.daemon.terminate() == 0
    meters.ask("relay", "off")
    remote.start()
    assert names(remote) == ["flat-17", "flat-18"]
    remote.do("collect", meter="flat-17")
    remote.subscriber.assert_delivered(meters.truth())
    assert unit.config.read_text() == file


def test_a_rejected_patch_changes_nothing_and_says_why(running, processes):
    running.do("configure", patch=SLOWER)
    shown, stored = running.first("config", revision=1), overlay(running.unit)
    private = processes.directory / "private"
    private.write_text("not-for-the-broker")
    good = {"log": {"level": "debug"}}
    for patch, cause in [
        ({"meter": {"flat-19": {"bus": "cellar", "address": 19, "access": "reader"}}}, "cellar"),
        ({"meter": {"flat-18": {"address": 17}}}, "17"),
        ({"meter": {"flat-17": {"adress": 19}}}, "adress"),
        ({"bus": {"riser": None}}, "riser"),
        ({"bus": {"riser": {"baud": "fast"}}}, "baud"),
        ({"mqtt": None}, "mqtt"),
        ({"unit": {"id": "tp-2"}}, "id"),
        ({"unit": {"data_dir": str(processes.directory / "elsewhere")}}, "data_dir"),
        ({"unit": {"data_dir": None}}, "data_dir"),
        ({"unit": {"families_dir": str(processes.directory)}}, "families_dir"),
        ({"commands": {"reboot": ["true"]}}, "commands"),
        ({"commands": None}, "commands"),
        ({"access": {"reader": {"password": {"file": str(private)}}}}, "cannot name a file"),
        ({"mqtt": {"username": "tp-1", "password": {"file": str(private)}}}, "cannot name a file"),
        ({"mqtt": {"ca_file": str(private)}}, "cannot name a file"),
        ({"bus": {"riser": {"tcp": None, "serial": str(private)}}}, "only a serial port"),
    ]:
        assert cause in running.rejection("configure", patch={**good, **patch}), patch
    assert overlay(running.unit) == stored
    assert running.latest("config") == shown
    assert names(running) == ["flat-17", "flat-18"]
    assert private.read_text() not in running.subscriber.process.stdout.read_text()


def test_an_unchanged_patch_writes_nothing(running):
    running.do("configure", patch=SLOWER)
    shown, stored = running.first("config", revision=1)["config"], overlay(running.unit)
    for patch in (SLOWER, {}, {"meter": {"flat-17": {"address": 17}, "flat-99": None}}, shown):
        result = running.do("configure", patch=patch)
        assert (result["revision"], result["changed"]) == (1, False)
    assert overlay(running.unit) == stored


def test_if_revision_keeps_two_operators_from_overwriting_each_other(running):
    seen = running.first("config")["revision"]
    assert running.do("configure", patch=SLOWER, if_revision=seen)["revision"] == seen + 1
    removal = {"meter": {"flat-18": None}}
    assert f"revision is {seen + 1}" in running.rejection("configure", patch=removal, if_revision=seen)
    assert names(running) == ["flat-17", "flat-18"]


def test_the_retained_configuration_has_its_secrets_masked(running, broker):
    running.do("configure", patch={"meter": {"flat-18": {"password": {"hex": PASSWORD.encode().hex()}}}})
    running.first("config", revision=1)
    late = broker.subscribe("late")
    shown = running.until("the retained one", lambda: late.latest(f"{TOPICS}/config", True))["config"]
    assert shown["access"]["reader"] == {"client": 32, "auth": "low", "password": "***"}
    assert shown["meter"]["flat-18"]["password"] == "***"
    assert ENCRYPTION_KEY not in str(shown) and AUTHENTICATION_KEY not in str(shown)


def test_only_the_bus_that_changed_is_touched(remote, start_meters):
    riser, cellar = start_meters(addresses=(17, 18), days=1), start_meters(addresses=(21,), days=1)
    tap = Tap(riser.port)
    tables = riser.tables()
    added = tables.pop("meter.flat-18")
    # A line that is listened to stays open between visits.
    remote.unit.configure(tables, {"bus.riser": {"tcp": f"127.0.0.1:{tap.port}", "pushes": True}})
    remote.start()
    remote.first("meter/flat-17/info", complete=True)

    pump = {"bus": "cellar", "address": 21, "access": "reader"}
    patch = as_patch({"bus.cellar": cellar.tables()["bus.riser"], "meter.pump": pump, "meter.flat-18": added})
    remote.do("configure", patch=patch)
    remote.subscriber.assert_delivered(riser.truth() + cellar.truth())
    remote.do("configure", patch={"bus": {"cellar": {"timeout": "7s"}}})
    remote.do("read", meter="flat-17", objects=["1.0.1.8.0.255"])
    assert tap.connections == 1
    assert remote.broker.process.log().count("CONNACK to meterhub-") == 1

    remote.do("configure", patch=SLOWER)
    remote.do("read", meter="flat-17", objects=["1.0.1.8.0.255"])
    assert tap.connections == 2


def test_sighup_reloads_the_file_under_the_patches_unless_it_is_wrong(running):
    unit = running.unit
    running.do("configure", patch=SLOWER)
    del unit.tables["meter.flat-18"]
    unit.configure()
    running.daemon.child.send_signal(signal.SIGHUP)
    running.until("one meter", lambda: list(running.latest("config")["config"]["meter"]) == ["flat-17"])
    assert running.latest("config")["config"]["bus"]["riser"]["timeout"] == "7s"

    unit.configure({"meter.flat-17": {"bus": "nowhere"}})
    running.daemon.child.send_signal(signal.SIGHUP)
    running.until("the complaint", lambda: "nowhere" in running.daemon.log())
    assert running.do("read", meter="flat-17", objects=["1.0.1.8.0.255"])[0]["unit"] == "Wh"


@pytest.mark.parametrize("way", ["by a patch", "while the daemon is down"])
def test_the_info_of_a_removed_meter_is_cleared(running, broker, way):
    for name in ("flat-17", "flat-18"):
        running.first(f"meter/{name}/info", complete=True)
    if way == "by a patch":
        running.do("configure", patch={"meter": {"flat-18": None}})
    else:
        running.daemon.terminate()
        del running.unit.tables["meter.flat-18"]
        running.unit.configure()
        running.start()
    running.until("an empty payload", lambda: running.latest("meter/flat-18/info") == {})

    late = broker.subscribe("late")
    # All that is retained comes before anything new.
    id = running.send({"op": "list_meters"})
    running.until("a new message", lambda: late.latest(f"{TOPICS}/cmd/{id}/status"))
    assert [topic for topic, _ in late.messages(True) if "/info" in topic] == [f"{TOPICS}/meter/flat-17/info"]


@pytest.mark.parametrize("is_killed", [False, True], ids=["undisturbed", "killed midway"])
def test_a_patch_that_points_at_a_dead_broker_is_undone(running, dead_port, is_killed):
    before = running.first("config")["config"]
    patch = {"mqtt": {"url": f"mqtt://127.0.0.1:{dead_port}"}, "meter": {"flat-18": None}}
    id = running.send({"op": "configure", "patch": patch, "trial": "3s"})
    running.until("the attempt", lambda: "nothing listens" in running.daemon.log())
    if is_killed:
        running.restart()
        assert "nothing listens" in running.daemon.log()

    status = running.end(id)
    assert (status["state"], status["result"]["undone"]) == ("failed", True)
    assert "nothing listens" in status["error"]
    assert running.first("config", revision=status["result"]["revision"])["config"] == before
    running.restart()
    assert names(running) == ["flat-17", "flat-18"]


def test_a_broker_that_takes_the_login_and_nothing_else_is_given_up(running, processes):
    acl = processes.directory / "acl"
    acl.write_text("topic read #\n")
    deaf = Broker(processes, ["allow_anonymous true", f"acl_file {acl}"])
    assert "undone" in running.failure("configure", patch=deaf.table(), trial="2s")
    assert "CONNACK to meterhub-" in deaf.process.log()


def test_a_patch_that_points_at_a_live_broker_stays(running, processes):
    moved = Remote(running.unit, Broker(processes))
    moved.daemon = running.daemon
    id = running.send({"op": "configure", "patch": moved.broker.table()}, "move")
    assert moved.end(id)["state"] == "done"
    running.until("a goodbye on the old one", lambda: running.latest("status")["state"] == "offline")
    assert moved.first("config", revision=1)["config"]["mqtt"] == moved.broker.table()["mqtt"]
    moved.first("meter/flat-17/info", complete=True)

    moved.restart()
    assert names(moved) == ["flat-17", "flat-18"]
    assert running.latest("status")["state"] == "offline"
