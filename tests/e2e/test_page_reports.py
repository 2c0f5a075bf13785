"""Reports, past readings and balances on the page."""

import csv
import io
import re
import zipfile
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from rig.browser import MARKUP, PHONE, start_with_page
from rig.meters import OutsideMeters
from rig.process import Processes
from rig.records import PROFILES, Reading
from rig.unit import Unit

pytest_plugins = ["rig.browser"]

MOSCOW = ZoneInfo("Europe/Moscow")
TOTAL = "1.0.1.8.0.255"


class Site:
    """A unit that has read two meters, and never reaches a third."""

    def __init__(self, binary, processes):
        line, unit = OutsideMeters(processes, addresses=(17, 18), days=4), Unit(binary, processes)
        labels = {"account": "0055", "point": "770000000000101", "tenant": MARKUP}
        keys = {"meter.flat-17": {"ct_ratio": 40}, "meter.flat-17.labels": labels}
        unit.configure(line.tables(), keys)
        unit.collect()
        dead = {"bus.cellar": {"serial": str(processes.directory / "tty")}}
        unit.configure(dead, {"meter.dead": {"bus": "cellar", "address": 17, "access": "reader"}})
        self.origin = start_with_page(unit)[1]
        self.readings = [
            it for it in line.truth() if isinstance(it, Reading) and it.serial == line.meters[0]["serial"]
        ]
        self.first, self.last = sorted(self.totals("daily"))[1:3]

    def totals(self, profile):
        """The first meter's total in kWh, by the local date of its midnight."""
        own = [it for it in self.readings if (it.profile, it.obis) == (PROFILES[profile], TOTAL)]
        return {it.time.astimezone(MOSCOW).date(): Decimal(it.digits).scaleb(-3) for it in own}

    def use(self):
        return self.totals("daily")[self.last] - self.totals("daily")[self.first]


@pytest.fixture(scope="module")
def site(binary, tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("t"))
    yield Site(binary, processes)
    processes.close()


@pytest.fixture
def tab(site, new_tab):
    return new_tab(site.origin, **PHONE)


def in_words(day):
    # Some browsers write September as "Sept".
    return rf"(?<!\d){day.day} {day:%b}t?"


def number(value):
    return re.escape(f"{value.normalize():,f}") + r"\.?0*"


def download(tab, name):
    return tab.download(tab.page.get_by_role("link", name=name, exact=True))


def test_the_bill_is_shown_with_its_gaps_and_downloaded_in_the_pages_language(site, tab):
    tab.open("reports")
    tab.choose("Period", "Between two reading days")
    tab.fill({"Opening reading day": str(site.first), "Closing reading day": str(site.last)})
    rows = tab.page.locator("tbody tr")
    expect(rows.filter(has_text="flat-17").first).to_contain_text(
        re.compile(rf"{number(site.use() * 40)}\skWh")
    )
    expect(rows.filter(has_text="flat-17").first).to_contain_text(MARKUP)
    expect(tab.page.locator(".notice.warn")).to_contain_text("dead")
    assert "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(download(tab, "XLSX"))).namelist()

    tab.choose("Label", "Account")
    tab.fill({"Text of the label": "0055"})
    expect(rows.filter(has_text="flat-18")).to_have_count(0)
    tab.press("Русский (RU)")
    expect(rows.first).to_contain_text("кВт")
    text = download(tab, "CSV").decode()
    assert text.startswith("\ufeff") and f"{site.first:%d.%m.%Y} 00:00;" in text and "flat-18" not in text
    assert tab.fits()

    tab.press("English (EN)")
    for name in ["Outages", "Tampering", "Clocks"]:
        tab.follow(name)
        query = f"from={site.first}&to={site.last}&where=account=0055&format=json"
        report = tab.api(f"reports/{name.lower()}?{query}")
        expect(tab.card(report["title"])).to_be_visible()
        expect(rows).to_have_count(min(report["total"], 50))


def test_layout_80020_asks_for_its_sender_and_is_downloaded(site, tab):
    tab.tolerated = ["status of 4"]
    tab.open(f"reports?tab=80020&day={site.first}")
    tab.fill({"INN": "7700", "Name of the organisation": "ООО Пример"})
    tab.press("Save")
    expect(tab.card("Sender").get_by_role("alert")).to_have_text("An INN has 10 or 12 digits.")
    tab.fill({"INN": "7700000000"})
    tab.press("Save")
    expect(tab.card("Sender").get_by_role("status")).to_have_text("Saved.")
    expect(tab.page.locator("tbody tr").first).to_contain_text("770000000000101")
    message = ElementTree.fromstring(download(tab, "XML"))
    assert (message.findtext("sender/inn"), message.findtext("datetime/day")) == (
        "7700000000",
        f"{site.first:%Y%m%d}",
    )


def test_a_past_reading_has_the_date_of_its_midnight(site, tab):
    tab.open("meter/flat-17")
    tab.fill({"At the start of": str(site.first)})
    value = site.totals("daily")[site.first]
    words = rf"Total.*{in_words(site.first)} {site.first.year}, 00:00{number(value)}\skWh"
    expect(tab.card("Readings by tariff").locator("tbody tr").first).to_have_text(re.compile(words))

    chart = tab.page.get_by_role("slider", name="Load")
    for profile in ["daily", "monthly"]:
        tab.choose(
            "Profile",
            tab.evaluate("lib/words.js", "({ nameOf }, it) => nameOf(it)", profile),
            tab.card("Load"),
        )
        day, value = max(site.totals(profile).items())
        words = rf"^{in_words(day)} {day.year}, 00:00: {number(value)}\skWh$"
        expect(chart).to_have_attribute("aria-valuetext", re.compile(words))


def test_a_days_download_sums_to_the_days_use_and_a_months_has_its_closing_reading(site, tab):
    tab.open("meter/flat-17")
    tab.fill({"First day": str(site.first), "Last day": str(site.first)})
    rows = list(csv.DictReader(io.StringIO(download(tab, "Download CSV").decode("utf-8-sig"))))
    intervals = [Decimal(it["value"]) for it in rows if it["name"] == "active_import_interval"]
    assert (len(intervals), sum(intervals)) == (48, site.use() * 1000)

    closing, value = max(site.totals("monthly").items())
    tab.choose("Period", f"{closing - timedelta(days=1):%B %Y}", tab.card("Download"))
    rows = list(csv.DictReader(io.StringIO(download(tab, "Download CSV").decode("utf-8-sig"))))
    assert [Decimal(it["value"]) for it in rows if (it["profile"], it["obis"]) == ("monthly", TOTAL)][
        -1
    ] == value * 1000


def test_a_balance_is_set_up_changed_and_removed(tab):
    def configured():
        return tab.api("config")["config"]

    tab.open("balance")
    tab.press("New balance")
    tab.fill({"Name of the balance": "house", "Feeder meter": "flat-18", "Threshold, %": "7.5"})
    tab.press("Save")
    expect(tab.card("New balance").get_by_role("alert")).to_contain_text("Tick the buses or the meters")
    tab.page.get_by_role("checkbox", name="flat-17").check()
    assert tab.fits()
    tab.press("Save")
    expect(tab.card("1 meter behind the feeder")).to_contain_text("flat-17")
    assert configured()["balance"] == {
        "house": {"feeder": "flat-18", "meters": ["flat-17"], "buses": [], "threshold": 7.5}
    }
    assert configured()["meter"]["flat-18"]["protected"] is True

    tab.press("Change the balance")
    tab.page.get_by_role("checkbox", name="cellar").check()
    tab.press("Save")
    expect(tab.card("2 meters behind the feeder")).to_contain_text("dead")
    tab.press("Change the balance")
    tab.press("Remove")
    tab.press("Remove", tab.dialog)
    expect(tab.page.get_by_text("No balance is set up")).to_be_visible()
    assert not configured().get("balance")


def test_an_unmetered_load_has_its_shape_and_names_nobody(tab):
    load = {"watts": 420, "hourly_watts": [None, *[100] * 22, 900], "daily_watts": [400, None, 440]}
    losses = {"from": "2031-03-01", "to": "2031-03-03", "verdict": "unmetered_load", "unmetered": load}
    losses |= {"suspects": [], "missing": ["b"], "shifted": [], "unjudged": [], "unjudged_count": 0}
    balance = {"name": "house", "feeder": "main", "meters": ["a", "b"], "threshold_percent": 5, "unit": "Wh"}
    overview = tab.api("overview") | {"balances": ["house"]}
    tab.page.route("**/api/overview", lambda it: it.fulfill(json=overview))
    tab.page.route("**/api/balances/*", lambda it: it.fulfill(json=balance | {"days": [], "losses": losses}))
    tab.open("balance")
    card = tab.card("Which meter is wrong")
    expect(card).to_contain_text(re.compile(r"about 420\sW, so no meter is named.*are missing: b"))
    chart = card.get_by_role("slider", name="By time of day")
    expect(chart).to_have_attribute("aria-valuetext", re.compile(r"23:00: 900\sW"))


def test_a_balance_says_what_it_knows_and_since_when(tab):
    now = datetime(2031, 3, 20, 12, tzinfo=UTC)

    def day(back, imbalance=None, **reasons):
        end = now - timedelta(days=back - 1, hours=15)
        state = "incomplete" if reasons else "over" if abs(imbalance) > 5 else "ok"
        sums = {
            "supplied": 100,
            "consumed": 100 - (imbalance or 0),
            "imbalance": imbalance,
            "percent": imbalance,
        }
        gaps = {"missing": list(reasons), "missing_count": len(reasons), "reasons": reasons}
        return {"date": str(date(2031, 3, 20 - back)), "to": end.isoformat(), "state": state, **sums, **gaps}

    def verdict(days, since=None):
        balance.update(days=days, over_since=since)
        tab.page.goto("about:blank")
        tab.open("balance")
        return tab.page.locator(".notice").first

    overview = tab.api("overview") | {"time": now.isoformat(), "balances": ["house"]}
    balance = {"name": "house", "feeder": "main", "meters": ["a", "b"], "threshold_percent": 5, "unit": "Wh"}
    tab.page.route("**/api/overview", lambda it: it.fulfill(json=overview))
    tab.page.route("**/api/balances/*", lambda it: it.fulfill(json=balance))

    expect(verdict([day(1, 2)])).to_have_class("notice good")
    expect(verdict([day(2, 20), day(1, 20)], "2031-02-11")).to_contain_text(
        "over 5% on every complete day from 11 Feb"
    )
    expect(verdict([day(1, -20)], "2031-03-19")).to_contain_text("The imbalance is negative")
    expect(tab.card("Day by day").locator(".badge")).to_have_text("Negative")
    stale = verdict([day(6, 2), *(day(back, a="ratio_unknown", b="replaced") for back in range(5, 0, -1))])
    expect(stale).to_have_class("notice warn")
    expect(stale).to_contain_text("The last complete day is 14 Mar")
    reasons = tab.card("Day by day").locator("tbody tr").first.locator("small")
    expect(reasons).to_have_text(["The ratio is not confirmed for: a", "Replaced on that day: b"])
