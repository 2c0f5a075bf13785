"""The installer's page, in Chromium. Any console error or request to another origin fails a test."""

import csv
import io
import re
import subprocess
import tomllib
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from rig import records
from rig.browser import MARKUP, PHONE, Demo, start_with_page
from rig.process import Processes, wait_until

ROOT = Path(__file__).parents[2]

pytest_plugins = ["rig.browser"]


@pytest.fixture(scope="module")
def demo(binary, tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("t"))
    yield Demo(binary, processes)
    processes.close()


@pytest.fixture
def logged_in(demo, new_tab):
    def logged_in(user="operator", **options):
        tab = new_tab(demo.origin, **options)
        assert tab.context.request.post(
            "/api/login", data={"user": user, "password": demo.passwords[user]}
        ).ok
        return tab

    return logged_in


@pytest.fixture
def tab(logged_in):
    return logged_in()


def collected(tab, name):
    wait_until(f"all of {name}", lambda: tab.api(f"meters/{name}")["complete"], 0.2)


def add_converter(tab, name, line):
    tab.choose("Kind of line", "Serial-to-IP converter")
    tab.fill({"Name of the bus": name, "Converter’s host and port": line, "Timeout": "1s"})
    tab.press("Add the bus")
    expect(tab.card("Bus")).to_contain_text(line)


def test_logging_in_leads_to_the_view_asked_for_and_logging_out_ends_the_session(demo, new_tab):
    tab = new_tab(demo.origin)
    tab.tolerated = ["status of 401"]
    tab.open("meters")
    tab.fill({"User": "operator", "Password": "guess"})
    tab.press("Log in")
    expect(tab.page.get_by_role("alert")).to_have_text("The user or the password is wrong.")
    tab.fill({"Password": demo.passwords["operator"]})
    tab.page.keyboard.press("Enter")
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("Meters")
    [cookie] = tab.context.cookies()

    tab.press("Log out")
    expect(tab.page.get_by_role("button", name="Log in")).to_be_visible()
    replayed = tab.context.request.get(
        "/api/overview", headers={"Cookie": f"{cookie['name']}={cookie['value']}"}
    )
    assert replayed.status == 401


def test_an_empty_unit_is_commissioned_by_a_scan_on_a_phone(demo, unit, new_tab):
    unit.tables = {"unit": {"id": "new", "data_dir": str(unit.data_dir)}}
    daemon, origin = start_with_page(unit)
    tab = new_tab(origin, **PHONE)
    tab.open("")
    tab.follow("Start commissioning")
    tab.card("Time zone").get_by_role("combobox").fill("Europe/Moscow")
    tab.press("Set the time zone")
    expect(tab.card("Meters")).to_contain_text("Choose or add a bus first.")
    add_converter(tab, "stairs", demo.spare_line)
    tab.fill({"Name of the access": "reader", "Password": "12345678"})
    tab.press("Add the access")
    expect(tab.card("Access")).to_contain_text("Client 32")

    tab.fill({"Addresses": "17-19,100-2000"})
    tab.press("Scan the bus")
    expect(tab.card("Meters")).to_contain_text("3 meters found")
    expect(tab.card("Meters")).to_contain_text(re.compile(r"Addresses tried: \d+ of 1,904"))
    tab.press("Stop")
    expect(tab.page.get_by_role("progressbar")).to_have_count(0)
    tab.page.get_by_role("checkbox", name="18").uncheck()
    tab.fill({"Name of the meter at 17": "stairs-19"})
    tab.press("Add 2 meters")
    expect(tab.card("Meters").get_by_role("alert")).to_have_text("The name stairs-19 is taken.")
    tab.fill({"Name of the meter at 17": "кв. 1"})
    tab.press("Add 2 meters")

    expect(tab.card("First readings")).to_contain_text("Readings have come from 2 of 2 meters")
    found = {it["name"]: (it["address"], it["serial"]) for it in unit.status()["meters"]}
    assert found == {"кв. 1": (17, "41000017"), "stairs-19": (19, "41000019")}

    tab.press("Change", tab.card("Access"))
    tab.fill({"Client": "33"})
    tab.press("Save")
    expect(tab.card("Access")).to_contain_text("Client 33")
    assert "12345678" in (unit.data_dir / "overlay.json").read_text()
    assert "12345678" not in tab.page.content()

    tab.tolerated = ["net::ERR_"]
    assert daemon.terminate() == 0
    expect(tab.page.get_by_role("alert").first).to_contain_text("The unit has not answered since")
    unit.start("run")
    expect(tab.page.get_by_role("alert").first).to_be_empty()


def test_a_list_is_previewed_and_imported_and_its_names_stay_text(demo, tab):
    def upload(rows):
        text = io.StringIO()
        csv.writer(text).writerows([("name", "bus", "address", "access", "floor"), *rows])
        file = {"name": "list.csv", "mimeType": "text/csv", "buffer": text.getvalue().encode()}
        tab.page.get_by_label("Choose a file").set_input_files(file)

    tab.tolerated = ["status of 422"]
    tab.open("setup")
    tab.press("New bus")
    add_converter(tab, "spare", demo.spare_line)
    tab.press("From a list")
    upload([("a", "spare", "seventeen", "reader", 1)])
    expect(tab.card("Meters").get_by_role("alert")).to_contain_text("row 2, column address")
    upload([(MARKUP, "spare", 18, "reader", 1), ("..", "spare", 20, "reader", 2)])
    expect(tab.card("Meters").get_by_role("definition")).to_have_text([f"{MARKUP}, ..", "floor"])
    assert tab.api("meters?bus=spare")["total"] == 0
    tab.press("Import 2 meters")
    expect(tab.card("First readings")).to_contain_text("Readings have come from 2 of 2 meters")

    for name, serial in [(MARKUP, "41000018"), ("..", "41000020")]:
        tab.open("meters?bus=spare")
        tab.follow(name)
        expect(tab.page.get_by_role("heading", level=1)).to_have_text(name)
        expect(tab.page.locator(".heading")).to_contain_text(serial)
        expect(tab.page.locator("main img")).to_have_count(0)
        tab.follow("Passport")
        tab.press("Remove the meter")
        expect(tab.page.get_by_role("alertdialog")).to_have_accessible_name(f"Remove {name}?")
        tab.press("Remove")
        expect(tab.page.get_by_role("heading", level=1)).to_have_text("Meters")
    assert tab.api("meters?bus=spare")["total"] == 0


def test_the_overview_gives_the_units_advice_and_a_support_bundle(tab):
    tab.open("")
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("Something needs attention")
    finding = tab.card("What needs doing").get_by_role("listitem").filter(has_text="pump")
    expect(finding.get_by_role("heading")).to_have_text("Wrong password")
    expect(finding).to_contain_text(tab.api("meters/pump")["problem"]["advice"].replace("`", ""))
    bundle = zipfile.ZipFile(io.BytesIO(tab.download(tab.page.get_by_role("link", name="Support bundle"))))
    assert bundle.namelist() and bundle.testzip() is None

    tab.press("Русский (RU)")
    tab.page.reload()
    finding = tab.card("Что нужно сделать").get_by_role("listitem").filter(has_text="pump")
    expect(finding).to_contain_text(re.compile("Неверный пароль.*Проверьте пароль"))


def assert_nothing_says_that_all_is_well(tab, name):
    views = {"": ".figures", "meters": ".pager", "meters?tab=map": ".flag"}
    for view, sign in {**views, f"meter/{name}?tab=passport": "tbody"}.items():
        tab.open(view)
        expect(tab.page.locator(sign).first).to_be_visible()
        # The filter's options, a bus's load and the width of a bar say nothing about a meter.
        others = r'<option.*?</option>|<span class="share">.*?</td>|style="[^"]*"'
        shown = re.sub(others, "", tab.page.inner_html("main"))
        assert re.findall("All is well|Up to date|100%", shown) == [], view


def test_a_silent_meter_is_never_shown_as_well(start_meters, unit, new_tab):
    meters = start_meters(now=datetime.now(UTC))
    unit.configure(meters.tables(), {"bus.riser": {"timeout": "1s"}})
    tab = new_tab(start_with_page(unit)[1])
    tab.open("")
    verdict = tab.page.get_by_role("heading", level=1)
    coverage = tab.page.locator(".figure").filter(has_text="Coverage").locator("strong")
    expect(verdict).to_have_text("All is well")
    expect(coverage).to_have_text("100%")

    ghost = {"meter": {"ghost": {"bus": "riser", "address": 99, "access": "reader"}}}
    tab.do({"op": "configure", "patch": ghost})
    expect(coverage).to_have_text("50%")
    expect(tab.page.locator(".verdict")).to_contain_text("1 of 2 meters answering")
    tab.open("meters")
    tab.press("Coverage")
    expect(tab.page.locator("tbody td:last-child")).to_have_text(["0%", "100%"])
    tab.press("Coverage")
    expect(tab.page.locator("tbody a")).to_have_text(["flat-17", "ghost"])

    # The meter owes no row yet, so its coverage is still 1.
    meters.stop()
    tab.do({"op": "configure", "patch": {"meter": {"ghost": None}}})
    tab.do({"op": "collect"})
    tab.open("")
    expect(coverage).to_have_text("In doubt")
    assert_nothing_says_that_all_is_well(tab, "flat-17")

    # A meter that is catching up has no problem, and has been asked.
    state = tab.api("overview") | {"problems": [], "alarms": [], "alarm_count": 0}
    state["meters"] |= {"answering": 1, "failing": 0}
    tab.page.route("**/api/overview", lambda it: it.fulfill(json=state))
    tab.open("")
    expect(verdict).to_have_text("Readings are still being collected")


def test_a_wrong_zone_is_shown_and_its_rows_are_dated_again(start_meters, unit, new_tab):
    meters = start_meters(now=datetime.now(UTC))
    unit.configure(meters.tables(), {"unit": {"timezone": "+01:00"}})
    tab = new_tab(start_with_page(unit)[1])
    wait_until("all rows", lambda: tab.api("meters/flat-17")["coverage"] == 1, 0.2)
    tab.open("")
    expect(tab.card("What needs doing").get_by_role("heading", level=3)).to_have_text("Wrong time zone")
    assert_nothing_says_that_all_is_well(tab, "flat-17")

    def redate(values):
        tab.fill(values)
        tab.press("Send")
        expect(tab.page.get_by_role("alertdialog")).to_have_accessible_name(
            "Correct the times of rows: flat-17?"
        )
        with tab.page.expect_request(lambda it: it.method == "PUT") as sent:
            tab.press("Send", tab.page.get_by_role("alertdialog"))
        return sent.value.post_data_json

    tab.do({"op": "configure", "patch": {"unit": {"timezone": "Europe/Moscow"}}})
    tab.follow("Correct the times of rows")
    expect(tab.card("Send a command")).to_contain_text("The time is in Europe/Moscow.")
    assert redate({"Only rows from": "2099-01-01T02:10"})["from"] == "2098-12-31T23:10:00.000Z"
    expect(tab.card("Result")).to_contain_text("0 rows have been dated again")
    assert redate({"Only rows from": ""}) == {"op": "redate", "meter": "flat-17"}
    expect(tab.card("Result")).to_contain_text(re.compile(r"\d\d rows .* by the zone Europe/Moscow"))
    records.assert_same(unit.stored(), meters.truth())
    tab.do({"op": "collect"})
    tab.open("")
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("All is well")


def test_the_passport_shows_the_cross_check_and_the_workarounds(start_meters, unit, new_tab):
    oddities = [("wrong", 17, "intervals_ten_times_too_large"), ("frail", 18, "drops_at_list")]
    for name, address, oddity in oddities:
        line = start_meters("--oddity", oddity, days=5, addresses=(address,), now=datetime.now(UTC))
        bus, meter = line.tables().values()
        unit.configure({f"bus.{name}": bus, f"meter.{name}": {**meter, "bus": name}})
    # A dropped line may cost a visit.
    for _ in range(3):
        unit.call("run", "--once")
    tab = new_tab(start_with_page(unit)[1])
    checks = tab.card("Checks of the readings")

    tab.open("meter/frail?tab=passport")
    expect(checks).to_contain_text(re.compile("100%.*They agree on [3-5] days"))
    expect(tab.card("Workarounds")).to_contain_text("one value at a time")

    tab.open("meter/wrong?tab=passport")
    found = tab.api("meters/wrong")
    days, latest = found["cross_check"]["disagree"], found["cross_check"]["latest_disagreement"]
    expect(checks).to_contain_text(
        re.compile(f"In doubt.*disagree on {days} of {days} daysMost recently on {int(latest[-2:])} ")
    )
    expect(tab.card("Workarounds")).to_have_count(0)
    # The alarm says the same as the problem, so it is left out.
    assert "registers_disagree" in [it["name"] for it in found["alarms"]]
    expect(tab.card("Diagnosis").get_by_role("heading", level=3)).to_have_text(
        ["Intervals and registers disagree"]
    )

    odd = {**found, "workarounds": [f"no {MARKUP}", "added_later"]}
    tab.page.route("**/api/meters/*", lambda it: it.fulfill(json=odd))
    expect(tab.card("Workarounds")).to_contain_text(f"does not send this request: {MARKUP}.added_later")


def test_a_limiters_delay_is_set_alone(controlled, unit, new_tab):
    tab, before = new_tab(start_with_page(unit)[1]), controlled.state()["limiter"]
    tab.open("commands")
    tab.choose("Operation", "Set the power limit")
    tab.fill({"Meter": "flat-17"})
    tab.press("Send")
    expect(tab.card("Send a command").get_by_role("alert")).to_have_text("Give a limit, a delay, or both.")
    for values, changes in [
        ({"Delay before it acts, s": "47"}, {"seconds_over": 47}),
        ({"Delay before it acts, s": "", "Limit, W": "3500,5"}, {"seconds_over": 47, "threshold": 35005}),
    ]:
        tab.fill(values)
        tab.press("Send")
        tab.press("Send", tab.page.get_by_role("alertdialog"))
        wait_until(str(changes), lambda changes=changes: controlled.state()["limiter"] == before | changes)
        expect(tab.card("Result").get_by_role("status")).to_have_text("Done")


def test_a_chart_shows_the_stored_digits_in_the_meters_zone_and_a_gap_as_a_gap(logged_in):
    tab = logged_in(**PHONE)
    collected(tab, "lifts")
    tab.open("meter/lifts")
    chart = tab.page.get_by_role("slider", name="Load")
    expect(chart).to_be_visible()
    tab.choose("Data", "Load profile")
    text = tab.download(tab.page.get_by_role("link", name="Download CSV")).decode("utf-8-sig")
    rows = [row for row in csv.DictReader(io.StringIO(text)) if row["name"] == "active_import_interval"]

    def words(row):
        end = datetime.fromisoformat(row["time"]).astimezone(ZoneInfo("Europe/Moscow"))
        return f"– {end:%H:%M}[^:]*: {Decimal(row['value']).scaleb(-3):,f}\\skWh$"

    # A row may have come in between the chart and the download.
    expect(chart).to_have_attribute("aria-valuetext", re.compile(f"{words(rows[-1])}|{words(rows[-2])}"))
    before = int(chart.get_attribute("aria-valuenow"))
    chart.press("ArrowLeft")
    expect(chart).to_have_attribute("aria-valuenow", str(before - 1))

    # The power cut parts the line in two. Before them lies the time for which the meter holds nothing.
    assert chart.locator(".curve").get_attribute("d").count("M") == 2
    chart.scroll_into_view_if_needed()
    cut = chart.locator(".gap").last.bounding_box()
    tab.page.touchscreen.tap(cut["x"] + cut["width"] / 2, cut["y"] + cut["height"] / 2)
    expect(chart).to_have_attribute("aria-valuetext", re.compile(": No data$"))
    expect(tab.page.get_by_role("slider", name="Daily use")).to_have_attribute(
        "aria-valuetext", re.compile("kWh$")
    )


def test_a_relay_is_switched_by_keyboard_only_after_a_confirmation_and_not_late(tab):
    def orders():
        return [request.post_data_json for request in tab.requests if request.method == "PUT"]

    # The order's end goes by the unit's clock, and not by the phone's.
    tab.page.clock.set_system_time(datetime.now(UTC) + timedelta(hours=5))
    collected(tab, "flat-1")
    tab.open("meter/flat-1")
    relay, keyboard = tab.card("Relay"), tab.page.keyboard
    disconnect = relay.get_by_role("button", name="Disconnect")
    disconnect.press("Enter")
    expect(tab.page.get_by_role("alertdialog")).to_have_accessible_name("Disconnect flat-1?")
    expect(tab.page.get_by_role("button", name="Cancel")).to_be_focused()
    keyboard.press("Escape")
    expect(disconnect).to_be_focused()
    assert orders() == []

    for key in ["Enter", "Tab", "Enter"]:
        keyboard.press(key)
    expect(relay.locator(".badge")).to_have_text("Disconnected")
    expect(disconnect).to_be_focused()
    [order] = orders()
    assert (order["op"], order["meter"]) == ("disconnect", "flat-1")
    assert datetime.fromisoformat(order["expires"]) < datetime.now(UTC) + timedelta(minutes=2, seconds=1)
    assert tab.api("meters/flat-1")["relay"]["connected"] is False

    tab.press("Reconnect")
    tab.press("Reconnect", tab.page.get_by_role("alertdialog"))
    expect(relay.locator(".badge")).to_have_text("Connected")
    tab.follow("Events")
    expect(tab.page.get_by_role("table")).to_contain_text("Remote disconnect")
    tab.open("commands?tab=audit")
    entry = tab.page.locator("details").filter(has_text="Disconnect flat-1")
    expect(entry).to_contain_text(re.compile("operator.*Done"))


def test_the_object_browser_reads_a_value_from_the_meter(tab):
    collected(tab, "flat-2")
    tab.open("meter/flat-2?tab=objects")
    tab.press("List the objects")
    tab.fill({"Search": "0.0.96.1.0.255"})
    tab.page.locator("summary").click()
    tab.press("Read the values")
    expect(tab.page.get_by_role("definition")).to_have_text([tab.api("meters/flat-2")["serial"]])


def test_the_object_browser_writes_a_setting_by_its_name(tab):
    collected(tab, "flat-1")
    tab.open("meter/flat-1?tab=objects")
    tab.press("List the objects")
    tab.fill({"Search": "power_limiter_seconds_over"})
    tab.page.locator("summary").click()
    setting = tab.page.locator("dt", has_text="power_limiter_seconds_over").locator("+ dd")
    tab.fill({"New value": "45"}, setting)
    tab.press("Write", setting)
    tab.press("Send", tab.dialog)
    expect(setting.locator(".value")).to_have_text(re.compile(r"45\ss"))


def test_the_line_monitor_decodes_frames_masks_the_password_and_pauses(tab):
    with tab.page.expect_response(re.compile("/api/frames")):
        tab.open("monitor?bus=riser&meter=flat-2")
    tab.press("Read now")
    tab.fill({"Search": "aarq"})
    frame = tab.page.get_by_role("group", name="Frames").locator("details").first
    frame.locator("summary").click()
    expect(frame).to_contain_text("**")
    expect(tab.page.get_by_role("status")).to_have_text("Paused")
    tab.fill({"Search": ""})
    saved = tab.download(tab.page.get_by_role("button", name="Save")).decode()
    assert "flat-2 out" in saved and "flat-1" not in saved
    assert "12345678" not in saved and b"12345678".hex() not in saved.replace(" ", "")

    flood = [
        {"time": "2026-03-01T00:00:00Z", "bus": "riser", "meter": "flat-2", "direction": "in", "length": 1}
        | {"hex": "7e", "summary": f"frame {number}", "lines": []}
        for number in range(700)
    ]
    tab.page.route(
        "**/api/frames*", lambda it: it.fulfill(json={"next": 0, "missed": 0, "frames": flood}), times=1
    )
    tab.press("Resume")
    expect(tab.page.get_by_text("500 frames")).to_be_visible()
    assert tab.page.locator("details").count() == 500


def test_a_command_is_sent_followed_and_cancelled(tab):
    tab.open("commands")
    tab.choose("Operation", "Read objects")
    tab.fill({"Meter": "flat-2", "OBIS codes": "1/0.0.96.1.0.255"})
    tab.press("Send")
    expect(tab.card("Result")).to_contain_text(tab.api("meters/flat-2")["serial"])

    tab.choose("Operation", "Any command, as JSON")
    tab.fill({"Command": '{"op": "collect", "meter": "workshop", "expires": "2099-01-01T00:00:00Z"}'})
    tab.press("Send")
    tab.press("Send", tab.page.get_by_role("alertdialog"))
    tab.press("Cancel it", tab.card("Under way").get_by_role("listitem").filter(has_text="Collect"))
    tab.press("Cancel it", tab.page.get_by_role("alertdialog"))
    expect(tab.card("Result")).to_contain_text(re.compile("Cancelled.*has been cancelled"))

    tab.follow("Upgrade")
    tab.fill(
        {"Address of the file": f"{tab.origin}/none.raucb", "SHA-256": "0" * 64, "Reboot between": "soon"}
    )
    tab.tolerated = ["status of 422"]
    tab.press("Send")
    tab.press("Send", tab.page.get_by_role("alertdialog"))
    expect(tab.card("Result")).to_contain_text(re.compile("Rejected.*02:00-04:00"))


def test_the_balance_shows_the_theft_and_says_which_days_are_incomplete(tab):
    for name in ["feeder", "flat-1", "flat-2", "flat-3"]:
        collected(tab, name)
    tab.open("balance")
    tab.press("Month")
    expect(tab.page.get_by_text("The imbalance has been over 5%")).to_be_visible()
    days = records.parse(tab.context.request.get("/api/balances/riser?days=31").text())["days"][::-1]
    words = {"ok": "Within the threshold", "over": "Over the threshold", "incomplete": "Incomplete"}
    assert {day["state"] for day in days} == set(words)
    expect(tab.card("Day by day").locator(".badge")).to_have_text([words[day["state"]] for day in days])
    expect(tab.card("Day by day").get_by_role("row").last).to_contain_text("No data from: flat-3")
    latest = next(day for day in days if day["state"] == "over")
    chart = tab.page.get_by_role("slider", name="Imbalance")
    expect(chart).to_have_attribute("aria-valuetext", re.compile(f": {latest['percent']}% "))
    chart.press("Home")
    expect(chart).to_have_attribute("aria-valuetext", re.compile(": Incomplete$"))


def test_the_balance_names_the_slow_meter_and_shows_its_days(tab):
    def losses():
        found = tab.api("balances/riser")["losses"]
        return found and any(it["since"] for it in found["suspects"]) and found

    [suspect] = wait_until("the slow meter", losses, 0.2)["suspects"]
    assert suspect["meter"] == "flat-2" and suspect["low"] < -30 < suspect["high"]
    tab.open("balance")
    card = tab.card("Which meter is wrong")
    expect(card).to_contain_text("a reason to inspect, not a proof")
    expect(card.get_by_role("row").last).to_contain_text(re.compile(r"flat-2Counts too little−(29|30)\.\d%"))
    expect(card.get_by_role("button")).to_have_count(0)
    chart = card.get_by_role("slider", name="Error of flat-2, day by day")
    expect(chart).to_have_attribute("aria-valuetext", re.compile(r": −(29|30)\.\d%$"))


def test_a_viewer_is_offered_nothing_that_changes_anything(logged_in):
    tab = logged_in("viewer")
    tab.open("meter/flat-1")
    expect(tab.card("Relay")).to_be_visible()
    expect(tab.page.get_by_role("button", name=re.compile("connect|Read now"))).to_have_count(0)
    expect(tab.page.get_by_role("link", name=re.compile("Objects|Commissioning|Line monitor"))).to_have_count(
        0
    )
    tab.follow("Tariff")
    expect(tab.card("Present tariff")).to_contain_text("FACTORY")
    expect(tab.page.locator(".tabs a")).to_have_text(["Readings", "Events", "Passport", "Tariff"])
    expect(tab.page.get_by_role("button", name="Change")).to_have_count(0)
    tab.follow("Overview")
    expect(tab.card("This unit")).not_to_contain_text("Support bundle")
    tab.follow("Commands")
    expect(tab.page.locator(".tabs a")).to_have_text(["Under way", "Audit", "Alarms"])
    tab.open("setup")
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("This page is for operators")


def test_5000_meters_are_paged_searched_and_mapped_and_typing_outlives_updates(unit, new_tab):
    buses = {f"bus.b{bus}": {"serial": str(unit.data_dir / f"tty{bus}")} for bus in range(2)}
    keys = [{"bus": f"b{it % 2}", "address": 17 + it // 2, "access": "reader"} for it in range(5000)]
    unit.configure(buses, {f"meter.m-{number:04}": meter for number, meter in enumerate(keys)})
    tab = new_tab(start_with_page(unit)[1])
    tab.page.clock.install()
    tab.open("meters")
    names, count = tab.page.locator("tbody a"), tab.page.get_by_role("status")
    expect(count).to_have_text("1–50 of 5,000")
    tab.press("Next page")
    expect(names).to_have_text([f"m-{number:04}" for number in range(50, 100)])
    tab.press("Name")
    expect(names.first).to_have_text("m-4999")
    tab.choose("Bus", "b0")
    expect(count).to_have_text("1–50 of 2,500")

    search = tab.page.get_by_role("searchbox")
    search.press_sequentially("m-43")
    search.press("ArrowLeft")
    expect(names.first).to_have_text("m-4398")
    with tab.page.expect_response(re.compile("/api/meters")):
        tab.page.clock.run_for(30_000)
    tab.page.keyboard.type("1")
    expect(names).to_have_text([f"m-{number}" for number in range(4138, 4129, -2)])

    tab.follow("Completeness by day")
    expect(tab.page.get_by_role("gridcell")).to_have_count(5 * 30)
    tab.page.get_by_role("grid").press("ArrowDown")
    tab.page.keyboard.press("Enter")
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("m-4136")
    tab.page.go_back()
    expect(search).to_have_value("m-413")


def test_polling_stops_in_a_hidden_tab_and_never_overlaps(tab):
    tab.page.clock.install()
    tab.open("nowhere")
    tab.evaluate(
        "lib/live.js",
        """({ live }) => {
            window.answers = [];
            const load = () => new Promise((answer) => answers.push(answer));
            window.feed = live(new AbortController().signal, 1000, load);
            window.hide = (value) => {
                Object.defineProperty(document, "hidden", { value, configurable: true });
                document.dispatchEvent(new Event("visibilitychange"));
            };
        }""",
    )

    def after(step, milliseconds):
        tab.page.evaluate(step)
        tab.page.clock.run_for(milliseconds)
        return tab.page.evaluate("[answers.length, feed.data ?? null]")

    assert after("feed.refresh()", 3000) == [1, None]
    assert after("answers[0]('overtaken')", 0) == [2, None]
    assert after("hide(true); answers[1]('fresh')", 60_000) == [2, "fresh"]
    assert after("hide(false)", 0) == [3, "fresh"]


def test_values_keep_every_digit_and_times_their_zone(tab):
    tab.open("nowhere")
    source = '[[18446744073709551615, "Wh"], [230.10, "V"], [-5, "Wh"], [1.50e3, null], [0.0, "A"], '
    source += '[551000000, "J"], ["1.0", null]]'
    show = """async ({ quantity }, text) =>
        (await import("/lib/json.js")).parse(text).map((it) => quantity(...it).replaceAll("\\xa0", " "))"""
    english = [
        "18,446,744,073,709,551.615 kWh",
        "230.10 V",
        "−0.005 kWh",
        "1,500",
        "0.0 A",
        "0.551 GJ",
        "1.0",
    ]
    assert tab.evaluate("lib/numbers.js", show, source) == english
    again = tab.evaluate("lib/json.js", "({ parse, stringify }, text) => stringify(parse(text))", source)
    assert again == source.replace(" ", "")

    clocks = "({ when }, zones) => zones.map((zone) => when('2026-07-01T21:00:00Z', 'clock', zone))"
    zones = ["Europe/Berlin", "+03:30", "-02:30", "UTC", "+3", "UTC+4:30"]
    assert tab.evaluate("lib/time.js", clocks, zones) == [
        "23:00",
        "00:30",
        "18:30",
        "21:00",
        "00:00",
        "01:30",
    ]
    hours = "({ instantOf: at }, zone) => (at('2026-03-30', zone) - at('2026-03-29', zone)) / 3600000"
    assert tab.evaluate("lib/time.js", hours, "Europe/Berlin") == 23

    tab.press("Русский (RU)")
    assert tab.evaluate("lib/numbers.js", show, source)[:2] == [
        "18 446 744 073 709 551,615 кВт·ч",
        "230,10 В",
    ]
    counted = tab.evaluate("lib/words.js", "({ t }) => [1, 3, 11, 21].map((n) => t('monitor.count', { n }))")
    assert counted == ["1 кадр", "3 кадра", "11 кадров", "21 кадр"]


@pytest.mark.parametrize(
    "rule",
    [
        "<+0330>-3:30<+0430>,J81/2,J265/2",
        "AAA-3BBB,J59/24,J60/48",
        "AAA5BBB,59,299/0:30",
        "CET-1CEST,M3.5.0,M10.5.0/3",
        "EST+5EDT,M2.5.2,M11.1.0",
        "<-02>2<-01>,M3.5.0/-1,M10.5.0/0",
        "IST-2IDT,M3.4.4/26,M10.5.0/-100:30",
        "IST-1GMT0,M10.5.0,M3.5.0/1",
        "<+1030>-10:30<+11>-11,M10.1.0,M4.1.0",
    ],
)
def test_a_posix_rule_gives_the_same_times_as_the_c_library(tab, rule):
    # Each half-hour of a common year and a leap year.
    first = int(datetime(2027, 1, 1, tzinfo=UTC).timestamp())
    instants = range(first, first + 731 * 86400, 1800)
    lines = "".join(f"@{it}\n" for it in instants)
    expected = subprocess.check_output(["date", "-f-", "+%R"], input=lines, text=True, env={"TZ": rule})
    tab.open("nowhere")
    clocks = """({ when }, [rule, first, length]) =>
        Array.from({ length }, (_, index) => when((first + index * 1800) * 1000, "clock", rule)).join(" ")"""
    shown = tab.evaluate("lib/time.js", clocks, [rule, first, len(instants)])
    times = zip(instants, shown.split(), expected.split(), strict=True)
    assert [it for it in times if it[1] != it[2]][:3] == []


def family_names():
    """Every name that the shipped family files can put on the page."""

    def leaves(tree):
        if isinstance(tree, str):
            return [tree]
        return [leaf for it in (tree.values() if isinstance(tree, dict) else tree) for leaf in leaves(it)]

    names = set()
    for path in (ROOT / "config/families").glob("*.toml"):
        family = tomllib.loads(path.read_text())
        for table in ["names", "values", "bits", "codes", "quality"]:
            names.update(leaves(family.get(table, {})))
        for table in ["passport", "profile", "journal"]:
            names.update(family.get(table, {}))
        for key, entry in family.get("objects", {}).items():
            # The name of another attribute than 2 is an ending.
            names.add(("clock_" if ":" in key else "") + entry.get("name", "clock"))
        names.update(leaves(family.get("alarms", {}).get("counters", {})))
        names.update(f"active_import_{period}" for period in leaves(family.get("periods", {})))
    return sorted(name.replace("{}", "2") for name in names if re.fullmatch(r"[a-z][\w{}]*", name))


def test_both_languages_have_every_word(tab):
    def places(entry):
        forms = entry.values() if isinstance(entry, dict) else [entry]
        return isinstance(entry, dict), {frozenset(re.findall(r"\{\w+\}", form)) for form in forms}

    tab.open("nowhere")
    english, russian, advice = (
        tab.evaluate(f"text/{it}.js", "(it) => it.default") for it in ["en", "ru", "ru-advice"]
    )
    login = tab.evaluate("login/text.js", "({ en, ru }) => [en, ru]")
    for one, other in [(english, russian), login]:
        assert {key: places(it) for key, it in one.items()} == {key: places(it) for key, it in other.items()}
    assert {tuple(it) for it in russian.values() if isinstance(it, dict)} == {("one", "few", "many")}

    sources = "".join(path.read_text() for path in (ROOT / "web").rglob("*.js"))
    assert set(re.findall(r'\bt\(\s*"([^"]+)"', sources)) - set(english) == set()
    assert {f"cause.{key}" for key in advice} == {key for key in english if key.startswith("cause.")}

    def documented(page, heading):
        section = (ROOT / "docs" / page).read_text().split(f"# {heading}\n")[1].split("\n## ")[0]
        return set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\| `[^|]+", section, re.M)))) - {"cause"}

    causes, alarms = (
        documented("diagnosis.md", "Diagnosis"),
        documented("alarms.md", "The unit's own alarms"),
    )
    assert "garbled" in causes and causes - set(advice) == set()
    assert "bus_down" in alarms and {f"alarm.{name}.advice" for name in alarms} - set(english) == set()

    variants = (ROOT / "src/model/problem.rs").read_text().split("pub enum Cause {")[1].split("}")[0]
    known = {re.sub(r"\B(?=[A-Z])", "_", it).lower() for it in re.findall(r"^ +(\w+),", variants, re.M)}
    assert "wrong_zone" in known and known - set(advice) == {"other"}

    # The unit adds these endings for some attributes.
    endings = ["active_import_max_demand_time", "reactive_export_max_demand_t1_last_month_time"]
    names = [*family_names(), "time_inferred", "unit_mismatch", "relay_state", "relay_mode", *endings]
    names += ["active_import_demand_last", "relay_attribute_5"]
    unknown = tab.evaluate(
        "lib/words.js", "({ lookUp }, names) => names.filter((it) => !lookUp(it, 'ru'))", names
    )
    assert "phase_a_voltage_lost" in names and unknown == []


def test_every_view_fits_a_small_phone_in_russian(logged_in):
    tab = logged_in(**PHONE, locale="ru-RU", color_scheme="dark")
    views = {
        "": ".finding",
        "meters": "tbody a",
        "meters?tab=map&days=90": ".grid",
        "meter/flat-1": ".plot",
        "meter/flat-1?tab=events": "tbody",
        "meter/flat-1?tab=passport": "tbody",
        "meter/flat-1?tab=objects": ".empty .button",
        "meter/flat-1?tab=settings": "form",
        "meter/pump": ".finding",
        "reports": "tbody",
        "reports?tab=80020": "form",
        "setup?tab=unit": "form",
        "commands?op=set_tariff&target=/where": "fieldset",
        "balance": ".plot",
        "setup?bus=riser": "tbody",
        "monitor": ".frames",
        "commands": "form",
        "commands?tab=upgrade": "[type=url]",
        "commands?tab=alarms": "tbody",
    }
    for view, sign in views.items():
        tab.open(view)
        expect(tab.page.locator(sign).first).to_be_visible()
        assert tab.page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"], view
    expect(tab.page.locator("html")).to_have_attribute("data-theme", "dark")
    tab.press("Светлая тема")
    expect(tab.page.locator("html")).to_have_attribute("data-theme", "light")
