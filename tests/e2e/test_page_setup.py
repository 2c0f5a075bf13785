"""Setting a unit up on the page, and finding out why a meter is silent."""

import hashlib
import re
import socket
import subprocess
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from rig import records
from rig.modbus import ModbusMeters

pytest_plugins = ["rig.browser"]


def test_a_scan_survives_a_reload(start_meters, unit, on_phone):
    unit.configure({"bus.riser": start_meters(addresses=(17, 18), days=1).tables()["bus.riser"]})
    # A meter may be slow on a busy machine.
    unit.configure({"bus.riser": {"timeout": "6s"}})
    tab = on_phone()
    tab.open("setup")
    tab.choose("Bus", "riser")
    tab.choose("Access", "reader")
    tab.fill({"Addresses": "17-18,100-2000"})
    tab.page.get_by_label("Log in as reader").check()
    tab.page.get_by_label("Also where this login was refused").check()
    with tab.page.expect_request(lambda it: it.method == "PUT") as sent:
        tab.press("Scan the bus")
    assert (sent.value.post_data_json["login"], sent.value.post_data_json["retry"]) == ("reader", True)
    step = tab.card("Meters")
    expect(step).to_contain_text("2 meters found")
    tab.fill({"Name of the meter at 17": "кв. 1"})

    tab.page.reload()
    expect(step).to_contain_text(re.compile(r"Addresses tried: \d+ of 1,903.*2 meters found"))
    tab.press("Stop")
    expect(tab.page.get_by_role("progressbar")).to_have_count(0)
    tab.page.reload()
    tab.press("Add 2 meters")
    expect(tab.card("First readings")).to_contain_text("Readings have come from 2 of 2 meters")
    assert set(tab.api("config")["config"]["meter"]) == {"кв. 1", "riser-18"}


def test_the_zone_is_corrected_and_a_backup_is_downloaded(start_meters, unit, on_phone, tmp_path):
    meters = start_meters(days=1, now=datetime.now(UTC))
    unit.configure(meters.tables(), {"unit": {"timezone": "+01:00"}})
    unit.call("run", "--once")
    tab = on_phone()
    tab.open("")
    tab.follow("Change the time zone")
    tab.fill({"Zone of the meters’ clocks": "Europe/Moscow"})
    tab.press("Change the time zone")
    tab.press("Change the time zone", tab.dialog)
    tab.follow("Correct the times of rows")
    tab.press("Send")
    expect(tab.dialog).to_contain_text("flat-17")
    tab.press("Send", tab.dialog)
    expect(tab.card("Result")).to_contain_text(re.compile(r"\d\d rows .* by the zone Europe/Moscow"))
    records.assert_same(unit.stored(), meters.truth())

    key = tmp_path / "key"
    subprocess.run(["age-keygen", "-o", key], check=True, capture_output=True)
    tab.open("setup?tab=unit")
    tab.fill({"Public key": key.read_text().split()[-1]})
    tab.press("Make a backup")
    expect(tab.card("Backup").get_by_role("alert")).to_contain_text("That was the secret key")
    expect(tab.page.get_by_label("Public key")).to_have_value("")
    assert not [it for it in tab.requests if "AGE-SECRET" in (it.post_data or "")]
    tab.fill({"Public key": subprocess.check_output(["age-keygen", "-y", key], text=True).strip()})
    tab.press("Make a backup")
    backup = tab.download(tab.page.get_by_role("link", name="Download the backup"))
    expect(tab.card("Backup")).to_contain_text(hashlib.sha256(backup).hexdigest())
    assert subprocess.check_output(["age", "-d", "-i", key], input=backup) and tab.fits()


@pytest.fixture
def mute_port():
    """A converter that takes connections, and has no meter behind it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener.getsockname()[1]


def test_a_fault_leads_to_its_own_settings_and_the_monitor_explains_the_silence(unit, on_phone, mute_port):
    ghost = {"bus": "riser", "address": 99, "access": "reader"}
    tables = {
        "bus.riser": {"tcp": f"127.0.0.1:{mute_port}", "timeout": "500ms", "retries": 1},
        "bus.cellar": {"serial": str(unit.data_dir / "tty")},
        "meter.ghost": ghost,
        "meter.pump": {**ghost, "bus": "cellar"},
    }
    unit.configure(tables)
    tab = on_phone()
    tab.open("setup?bus=riser")
    tab.press("Change", tab.card("Bus"))
    findings = tab.card("What needs doing").get_by_role("listitem")
    tab.follow("Overview")
    findings.filter(has_text="The port is missing").get_by_role("link", name="Settings").click()
    expect(tab.card("Bus").get_by_label("Port")).to_have_value(tables["bus.cellar"]["serial"])
    tab.follow("Overview")
    findings.filter(has_text="No answer").filter(has_text="ghost").get_by_role(
        "link", name="Settings"
    ).click()
    expect(tab.card("Connection").get_by_label("Address", exact=True)).to_have_value("99")

    tab.open("monitor?bus=cellar")
    expect(tab.page.locator(".notice")).to_contain_text("Nothing can be sent until the line opens.")
    with tab.page.expect_response(re.compile("/api/frames.*ghost")):
        tab.open("monitor?bus=riser&meter=ghost")
    expect(tab.page.locator(".notice")).to_contain_text("sends nothing meanwhile")
    tab.press("Read now")
    expect(tab.group("Frames").locator(".missed").first).to_have_text("No answer")

    # A request in two frames, its answer, a request that is repeated, and a last one.
    talk = [("out", 0), ("out", 0.1), ("in", 0.2), ("out", 1), ("out", 2), ("in", 2.1), ("out", 3)]
    frames = [{"direction": way, "time": f"1970-01-01T00:00:{at:06.3f}Z", "hex": "7e"} for way, at in talk]
    marked = "({ unanswered }, [all, now]) => [...unanswered(all, now)].map((it) => all.indexOf(it))"
    assert [tab.evaluate("views/monitor/silence.js", marked, [frames, now]) for now in (3500, 9000)] == [
        [3],
        [3, 6],
    ]


def test_modbus_meters_are_set_up_without_an_access_and_are_offered_no_tariff(unit, processes, on_phone):
    del unit.tables["access.reader"], unit.tables["access.configurator"]
    unit.configure({"clock": {"trust_unit": True}})
    tab = on_phone()
    tab.open("setup")
    bus, meters = tab.card("Bus"), tab.card("Meters")
    bus.get_by_role("textbox").first.fill("riser")
    tab.choose("Kind of line", "Serial-to-IP converter")
    tab.choose("Protocol", "Modbus")
    tab.fill({"Converter’s host and port": ModbusMeters(processes).rtu, "Timeout": "12s"})
    bus.locator("form button").first.click()
    tab.fill({"Addresses": "1"})
    tab.press("Scan the bus")
    expect(meters).to_contain_text("Eastron SDM630")
    tab.press("Add 1 meter")
    expect(tab.card("First readings")).to_contain_text("from 1 of 1")
    tab.press("By hand")
    tab.fill({"Name of the meter": "lift", "Address": "6"})
    tab.choose("Family", "iem3000")
    tab.press("Add the meter")
    expect(tab.card("First readings")).to_contain_text("lift")
    assert tab.api("config")["config"]["meter"] == {
        "riser-1": {"bus": "riser", "family": "sdm630", "address": 1, "serial": "19000001"},
        "lift": {"bus": "riser", "family": "iem3000", "address": 6},
    }

    tab.open("meter/lift?tab=settings")
    expect(tab.card("Connection").get_by_role("combobox", name="Family")).to_have_value("iem3000")
    expect(tab.page.get_by_role("link", name="Tariff", exact=True)).to_have_count(0)
    tab.open("commands?op=set_tariff&meter=lift")
    expect(tab.page.get_by_role("button", name="Send", exact=True)).to_be_disabled()
    expect(tab.page.locator("option[value=disconnect]")).to_have_count(0)
