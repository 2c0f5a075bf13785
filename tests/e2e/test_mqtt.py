"""Delivery to a real broker."""

import subprocess

import pytest

from rig.broker import Authority, Broker
from rig.records import assert_same
from rig.unit import TOPICS

IMPATIENT = {"mqtt": {"once_timeout": "1s"}}


def test_a_subscriber_gets_every_value_in_sequence(unit, start_meters, broker):
    meters = start_meters(addresses=(17, 18, 19), days=30)
    subscriber = broker.subscribe()
    unit.configure(meters.tables(), broker.table())
    unit.collect()
    subscriber.assert_delivered(meters.truth())
    assert unit.status()["uplink"]["backlog"] == 0


def test_rows_collected_without_a_broker_go_out_on_the_next_run(unit, meters, broker):
    subscriber = broker.subscribe()
    broker.stop()
    unit.configure(broker.table(), IMPATIENT)
    assert unit.call("run", "--once").code == 1
    assert_same(unit.stored(), meters.truth())
    assert unit.status()["uplink"]["backlog"] > 0

    broker.start()
    unit.configure({"mqtt": {"once_timeout": "60s"}})
    unit.collect()
    subscriber.assert_delivered(meters.truth())


def test_a_daemon_started_before_the_broker_delivers(unit, meters, broker):
    subscriber = broker.subscribe()
    broker.stop()
    unit.configure(broker.table())
    daemon = unit.start("run")
    daemon.until("a full store", lambda: unit.holds(meters.truth()), 0.2)
    assert unit.status()["uplink"]["connected"] is False

    broker.start()
    subscriber.assert_delivered(meters.truth())
    assert unit.status()["uplink"]["connected"] is True


def test_a_broker_restarted_midway_loses_nothing(unit, start_meters, broker):
    meters = start_meters("--max-info", "32", addresses=(17, 18, 19), days=30)
    subscriber = broker.subscribe()
    unit.configure(meters.tables(), broker.table())
    daemon = unit.start("run")
    daemon.until("the first rows", lambda: "/readings/" in broker.process.log(), 0.002)
    broker.stop()
    assert subscriber.received().total() < meters.truth().total()

    broker.start()
    subscriber.assert_delivered(meters.truth())


def test_status_and_info_are_retained_and_the_will_says_offline(unit, meters, broker):
    early = broker.subscribe()
    unit.configure(broker.table())
    daemon = unit.start("run")
    status, info = f"{TOPICS}/status", f"{TOPICS}/meter/flat-17/info"
    serial = meters.meters[0]["serial"]
    daemon.until("the passport", lambda: serial in str(early.latest(info)) and early.latest(status))

    late = broker.subscribe("late")
    daemon.until("retained messages", lambda: late.latest(status, True) and late.latest(info, True))
    assert late.latest(status, True)["state"] == "online"
    assert serial in str(late.latest(info, True))

    daemon.kill()
    early.process.until("the will", lambda: early.latest(status)["state"] == "offline")
    last = broker.subscribe("last")
    assert last.process.until("the retained will", lambda: last.latest(status, True))["state"] == "offline"


def test_sigterm_exits_0_and_says_offline(unit, meters, broker):
    subscriber = broker.subscribe()
    unit.configure(broker.table())
    daemon = unit.start("run")
    status = f"{TOPICS}/status"
    daemon.until("online", lambda: subscriber.latest(status).get("state") == "online")
    assert daemon.terminate() == 0
    subscriber.process.until("offline", lambda: subscriber.latest(status)["state"] == "offline")


def test_a_broker_password_is_used_and_never_logged(unit, meters, processes):
    passwords = processes.directory / "passwords"
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "tp-1", "broker-secret"], check=True)
    broker = Broker(processes, [f"password_file {passwords}"])
    subscriber = broker.subscribe()
    unit.configure(broker.table(), IMPATIENT, {"mqtt": {"username": "tp-1", "password": "wrong-secret"}})
    refused = unit.call("run", "--once", "-v")
    assert refused.code == 1
    assert subscriber.messages() == []

    unit.configure({"mqtt": {"password": "broker-secret", "once_timeout": "60s"}})
    accepted = unit.call("run", "--once", "-v")
    assert accepted.code == 0
    subscriber.assert_delivered(meters.truth())
    assert "-secret" not in refused.stderr + accepted.stderr


@pytest.fixture
def authority(processes):
    return Authority(processes.directory, "utility")


def start_tls_broker(processes, unit, authority, server):
    """A broker that shows `server` and wants a client certificate, and a unit that trusts `authority`."""
    settings = [f"cafile {authority.certificate}", f"certfile {server[0]}", f"keyfile {server[1]}"]
    broker = Broker(processes, [*settings, "require_certificate true", "use_identity_as_username true"])
    certificate, key = authority.issue("unit")
    files = {"ca_file": str(authority.certificate), "cert_file": str(certificate), "key_file": str(key)}
    unit.configure({"mqtt": {"url": f"mqtts://127.0.0.1:{broker.port}", **files}})
    return broker


def test_tls_with_a_client_certificate(unit, meters, processes, authority):
    subscriber = start_tls_broker(processes, unit, authority, authority.issue("broker")).subscribe()
    unit.collect()
    subscriber.assert_delivered(meters.truth())


@pytest.mark.parametrize("flaw", ["another authority", "another name"])
def test_a_wrong_server_certificate_is_refused(unit, meters, processes, authority, flaw):
    if flaw == "another authority":
        server = Authority(processes.directory, "stranger").issue("broker")
    else:
        server = authority.issue("broker", address="127.0.0.2")
    subscriber = start_tls_broker(processes, unit, authority, server).subscribe()
    unit.configure(IMPATIENT)
    outcome = unit.call("run", "--once")
    assert outcome.code == 1
    assert "certificate" in outcome.stderr.lower()
    assert subscriber.messages() == []
