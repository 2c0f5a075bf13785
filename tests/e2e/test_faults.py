"""Meters and lines that do not work, and what the installer is told."""

import pytest

from rig.meters import quiet_moment
from rig.records import assert_same

HASTY = {"bus.riser": {"timeout": "300ms"}}


def test_a_wrong_password_is_tried_once_until_it_is_changed(unit, start_meters):
    meters = start_meters("--password", "letmein")
    unit.configure(meters.tables())
    for _ in range(2):
        assert unit.call("run", "--once").code == 1
        assert meters.stat("rejections") == 1
        assert unit.problems() == {"flat-17": "refused"}

    unit.configure({"access.reader": {"password": "letmein"}})
    unit.collect()
    assert unit.problems() == {"flat-17": None}
    assert_same(unit.stored(), meters.truth())


def test_a_dead_meter_does_not_hold_up_the_others(unit, meters):
    unit.configure(HASTY, {"meter.flat-16": {"bus": "riser", "address": 16, "access": "reader"}})
    assert unit.call("run", "--once").code == 1
    assert_same(unit.stored(), meters.truth())
    assert unit.problems() == {"flat-16": "no_answer", "flat-17": None, "flat-18": None}
    [dead] = [it for it in unit.status()["meters"] if it["problem"]]
    assert dead["problem"]["advice"]
    assert dead["last_contact"] is None


@pytest.mark.parametrize("kind", ["serial", "tcp"])
def test_a_missing_line_does_not_hold_up_another_bus(unit, meters, processes, dead_port, kind):
    where = {"serial": str(processes.directory / "absent"), "tcp": f"127.0.0.1:{dead_port}"}
    cellar = {"bus": "cellar", "address": 17, "access": "reader"}
    unit.configure({"bus.cellar": {kind: where[kind], "framing": "hdlc"}, "meter.pump": cellar})
    assert unit.call("run", "--once").code == 1
    assert unit.problems() == {"pump": "no_line", "flat-17": None, "flat-18": None}
    assert_same(unit.stored(), meters.truth())


def test_a_port_that_is_unplugged_and_comes_back(unit, start_meters):
    now = quiet_moment()
    slow = ("--max-info", "32")
    meters = start_meters(*slow, link="pty", addresses=(17, 18), days=20, now=now)
    unit.configure(meters.tables())
    daemon = unit.start("run")
    daemon.until("the first rows", lambda: meters.stat("rows_sent"), 0.002)
    meters.stop()
    daemon.until("no_line", lambda: "no_line" in unit.problems().values(), 0.2)

    meters = start_meters(*slow, link="pty", addresses=(17, 18), days=20, now=now)
    daemon.until("a full store", lambda: unit.holds(meters.truth()), 0.5)
    daemon.until("no problem", lambda: not any(unit.problems().values()), 0.2)
    assert daemon.terminate() == 0
