"""How alarms are delivered, and those that the unit raises itself."""

from datetime import UTC, datetime, timedelta

from rig.pushes import Listeners, make_push
from rig.records import sequenced
from rig.unit import TOPICS

ALARM = "meter/flat-17/alarm"
PUSH = ("--name", "OUT0000077000017", "--alarm", "16")
BACKLOG = 100_000


def test_an_alarm_overtakes_a_backlog_of_100_000_rows(remote, start_meters):
    def rows_before(alarm):
        messages = [message for _, message in remote.subscriber.messages()]
        return sum(len(sequenced(it)) for it in messages[: messages.index(alarm)])

    unit, broker = remote.unit, remote.broker
    meters = start_meters("--max-pdu", "60000", link="wrapper", addresses=(17, 18), days=1000)
    listeners, push = Listeners(unit), make_push(*PUSH)
    # A slow link, on which the backlog outlasts the test.
    unit.configure(meters.tables(), {"mqtt": {"rate": 2, "once_timeout": "100ms"}})
    broker.stop()
    assert unit.call("run", "--once").code == 1
    assert unit.status()["uplink"]["backlog"] >= BACKLOG
    remote.daemon = unit.start("run")
    listeners.send(push)
    remote.until("the push", listeners.counts)

    broker.start()
    assert rows_before(remote.first(ALARM, alarms=["terminal_cover_opened"])) == 0
    remote.until("the first rows", remote.subscriber.received)
    listeners.send(push)
    assert 0 < rows_before(remote.first(ALARM, seq=2)) < BACKLOG / 4


def test_an_alarm_raised_while_the_broker_is_down_comes_first_after_a_restart(remote, controlled):
    unit, broker = remote.unit, remote.broker
    listeners = Listeners(unit)
    broker.stop()
    remote.daemon = unit.start("run")
    remote.until("a full store", lambda: unit.holds(controlled.truth()), 0.2)
    listeners.send(make_push(*PUSH))
    remote.until("the push", listeners.counts)
    remote.daemon.kill()

    broker.start()
    remote.start()
    remote.subscriber.assert_delivered(controlled.truth())
    topic, alarm = remote.subscriber.messages()[0]
    assert (topic, alarm["seq"], alarm["alarms"]) == (f"{TOPICS}/{ALARM}", 1, ["terminal_cover_opened"])

    remote.do("replay", meter="flat-17", profile="alarm")
    assert remote.all(ALARM) == [alarm, alarm]


def test_refused_credentials_raise_an_alarm_that_a_patch_clears(remote, start_meters):
    meters = start_meters("--password", "letmein")
    remote.unit.configure(meters.tables())
    remote.start()
    raised = remote.first("alarm", alarms=["credentials_refused"], meter="flat-17")
    remote.until("its info", lambda: remote.latest("meter/flat-17/info").get("alarms"))

    remote.do("configure", patch={"access": {"reader": {"password": "letmein"}}})
    assert remote.first("alarm", cleared=["credentials_refused"])["since"] == raised["since"]
    remote.subscriber.assert_delivered(meters.truth())
    assert meters.stat("rejections") == 1


def test_a_replaced_meter_is_an_alarm_until_it_is_confirmed(remote, controlled):
    remote.unit.configure({"meter.flat-17": {"serial": "40012345"}})
    remote.start()
    serial = controlled.meters[0]["serial"]
    assert serial in remote.first("alarm", alarms=["meter_replaced"], meter="flat-17")["detail"]
    remote.do("configure", patch={"meter": {"flat-17": {"serial": serial}}})
    remote.first("alarm", cleared=["meter_replaced"], meter="flat-17")


def test_a_full_disk_is_told_once_and_ends(remote):
    remote.unit.configure({"alarms": {"disk_free": "1000000GB"}})
    remote.start()
    remote.first("status", alarms=1)
    remote.restart()
    remote.do("configure", patch={"alarms": {"disk_free": "1MB"}})
    assert remote.first("alarm", cleared=["disk_nearly_full"])["seq"] == 2


def test_a_dead_bus_and_a_silent_meter_are_alarms_until_they_answer(remote, controlled, start_meters):
    def visit_until(**fields):
        def is_told():
            remote.ask({"op": "collect"})
            return any(fields.items() <= it.items() for it in remote.all("alarm"))

        remote.until(f"{fields}", is_told, 0.2)

    controlled.stop()
    hasty = {"bus.riser": {"timeout": "500ms", "retries": 0}}
    remote.unit.configure(hasty, {"alarms": {"meter_silent": "3s", "bus_down": "1s"}})
    remote.start()
    remote.first("alarm", alarms=["bus_down"], bus="riser")

    half = start_meters(days=1, port=controlled.port)
    visit_until(cleared=["bus_down"], bus="riser")
    visit_until(alarms=["meter_silent"], meter="flat-18")
    half.stop()
    start_meters(addresses=(17, 18), days=1, now=half.now, port=controlled.port)
    visit_until(cleared=["meter_silent"], meter="flat-18")


def test_a_meter_that_cannot_push_gets_its_alarms_from_a_journal(remote, controlled):
    # The outside meter makes no event on demand but the switching of its relay.
    families = remote.unit.config.with_name("families")
    families.mkdir()
    (families / "watched.toml").write_text('extends = "spodes"\n[alarms.events.on_off]\nswitched_off = [3]\n')
    remote.unit.configure({"meter.flat-17": {"family": "watched"}})
    remote.start()
    remote.subscriber.assert_delivered(controlled.truth())
    controlled.ask("relay", "off")
    remote.do("collect")
    alarm = remote.first(ALARM)
    assert (alarm["alarms"], alarm["source"], alarm["event"]["code"]) == (["switched_off"], "journal", 3)
    remote.do("collect")
    assert len(remote.unit.export("alarms")) == 1


def test_a_clock_within_the_band_is_corrected_unasked_and_one_beyond_it_is_not(remote, start_meters):
    near, far = (
        start_meters(addresses=(address,), days=1, now=datetime.now(UTC) - timedelta(seconds=seconds))
        for address, seconds in ((17, 20), (18, 600))
    )
    cellar = {"bus.cellar": far.tables()["bus.riser"], "meter.pump": {"bus": "cellar", "address": 18}}
    remote.unit.configure(near.tables("configurator"), cellar, {"meter.pump": {"access": "configurator"}})
    remote.unit.configure({"clock": {"trust_unit": True}})
    remote.start()
    entry = remote.first("audit", op="sync_clock", origin="unit")
    assert (entry["state"], entry["command"]["meter"], entry["result"]["changed"]) == (
        "done",
        "flat-17",
        True,
    )
    remote.first("alarm", alarms=["clock_drift"], meter="pump")
    remote.do("collect")
    assert (near.stat("clock_changes"), far.stat("clock_changes")) == (1, 0)
