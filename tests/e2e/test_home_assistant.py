"""Discovery and states as Home Assistant finds them on a real broker."""

import json
import re
import subprocess
from decimal import Decimal

import pytest
from jinja2 import StrictUndefined, Template

from rig import records


@pytest.fixture(autouse=True)
def present_values(unit):
    """The outside meter has no profile of them, so its registers are read one by one."""
    families = unit.config.with_name("families")
    families.mkdir()
    objects = ["3/1.0.1.8.0.255", "3/1.0.2.8.0.255", "3/1.0.32.7.0.255"]
    lines = ['extends = "spodes"', "[profile.instant]", f"objects = {json.dumps(objects)}"]
    (families / "spodes.toml").write_text("\n".join(lines))


def retained(broker):
    """What a subscriber that comes now is given."""
    command = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(broker.open_port), "-t", "#", "-v"]
    lines = subprocess.run([*command, "--retained-only", "-W", "1"], capture_output=True, text=True).stdout
    return {it.split(" ", 1)[0]: records.parse(it.split(" ", 1)[1]) for it in lines.splitlines()}


def devices(held):
    return {
        it["device"]["name"]: (topic, it)
        for topic, it in held.items()
        if topic.endswith("/config") and "device" in it
    }


def await_devices(remote, *names):
    def probe():
        held = retained(remote.broker)
        states = {topic.split("/")[3] for topic in held if topic.endswith("/state")}
        return held if set(devices(held)) == states == set(names) else None

    return remote.until(f"the devices {names}", probe)


def render(template, message):
    return Template(template, undefined=StrictUndefined).render(value_json=message)


def test_sensors_show_the_last_reading_and_no_row_of_an_archive(remote, controlled, unit):
    unit.configure({"home_assistant": {"prefix": "ha"}})
    remote.start()
    remote.subscriber.assert_delivered(controlled.truth())
    remote.do("replay", meter="flat-17", profile="daily", from_seq=1)
    held = await_devices(remote, "flat-17", "flat-18")
    topic, device = devices(held)["flat-17"]
    assert re.fullmatch(r"ha/device/[a-zA-Z0-9_-]+/config", topic)
    assert device["device"]["serial_number"] == controlled.meters[0]["serial"]
    assert [render(it["value_template"], held[it["topic"]]) for it in device["availability"]] == [
        "online"
    ] * 2

    read = unit.export("readings", "--meter", "flat-17", "--profile", "instant")
    last = {it["name"]: it for it in read}
    for name, sensor in device["components"].items():
        shown = Decimal(render(sensor["value_template"], held[device["state_topic"]]))
        assert (shown, sensor["unit_of_measurement"]) == (last[name]["value"], last[name]["unit"])
    energy = device["components"]["active_import"]
    assert (energy["device_class"], energy["state_class"]) == ("energy", "total_increasing")
    assert {it["time"] for it in remote.all("meter/flat-17/state")} <= {it["time"] for it in read}
    ids = [it["unique_id"] for _, each in devices(held).values() for it in each["components"].values()]
    assert len(ids) == len(set(ids))


def test_devices_follow_the_configuration_across_a_restart(remote, controlled, unit):
    remote.start()
    assert "flat-71" in remote.rejection("configure", patch={"home_assistant": {"meters": ["flat-71"]}})
    remote.do("configure", patch={"home_assistant": {}})
    await_devices(remote, "flat-17", "flat-18")
    remote.do("configure", patch={"home_assistant": {"meters": ["flat-18"], "prefix": "other"}})
    await_devices(remote, "flat-18")
    remote.until("the move", lambda: "other/device/" in json.dumps(list(retained(remote.broker))))
    remote.restart()
    remote.do("configure", patch={"home_assistant": None})
    await_devices(remote)
