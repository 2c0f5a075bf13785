"""The search for a wrong meter, from outside meters through the store to each interface."""

import csv
from datetime import date, timedelta

from rig import records
from rig.unit import TOPICS
from rig.web import Web

FLATS = [f"flat-{address}" for address in range(18, 22)]
TOPIC = f"{TOPICS}/losses/house"


def test_a_slow_meter_is_named_everywhere_and_an_unlisted_one_blames_nobody(unit, start_meters, broker):
    meters = start_meters("--feeds", "100", "88", "100", "100", addresses=range(17, 22), days=9)
    unit.configure(meters.tables(), broker.table(), {"balance.house": {"feeder": "flat-17", "meters": FLATS}})
    unit.configure({"schedule": {"journals": "off"}, "meter.flat-19.labels": {"flat": "3"}})
    web = Web(unit)
    unit.collect()

    def report(*words):
        return records.parse(unit.output("report", "losses", "--format", "jsonl", *words))

    def alarms():
        found = unit.status()["alarms"]
        return {it["name"]: it["detail"] for it in found if it["name"] in ("meter_error", "unmetered_load")}

    found = report()
    [suspect] = found["suspects"]
    assert (found["balance"], found["verdict"], found["unjudged"]) == ("house", "meter_error", [])
    assert (suspect["meter"], suspect["cause"], suspect["since"]) == ("flat-19", "slow", None)
    assert suspect["low"] < -12 < suspect["high"] and abs(suspect["error_percent"] + 12) < 0.3
    assert "pointed to flat-19;" in alarms()["meter_error"]
    [row] = csv.DictReader(unit.output("report", "losses", "--format", "csv").splitlines())
    assert (row["meter"], row["flat"], row["low"]) == ("flat-19", "3", str(suspect["low"]))
    assert "недоучитывает" in unit.output("report", "losses", "--balance", "house", "--locale", "ru")

    last = date.fromisoformat(found["to"])
    short = report("--from", str(last - timedelta(days=2)), "--to", str(last))
    assert (short["verdict"], short["days_needed"], short["suspects"]) == ("not_enough_data", 3, [])
    for words, cause in [
        (("losses", "--balance", "hous"), "house"),
        (("losses", "--meter", "flat-19"), "whole balances"),
        (("losses", "--from", "2026-01-01", "--to", "2026-06-01"), "at most 62 days"),
        (("billing", "--balance", "house"), "only for the report of losses"),
    ]:
        assert cause in unit.call("report", *words).stderr

    subscriber = broker.subscribe()
    retained = subscriber.process.until("the message", lambda: subscriber.latest(TOPIC, retained_only=True))
    assert retained["store"] == unit.status()["store"]
    web.start()
    served = web.call("GET", "/api/reports/losses?balance=house&format=jsonl").json()
    # Midnight may have passed in between.
    for other in (retained, served, web.get("/api/balances/house")["losses"]):
        assert [it["meter"] for it in other["suspects"]] == ["flat-19"]
        assert other["to"] != found["to"] or found.items() <= other.items()

    web.do("configure", patch={"balance": {"house": {"meters": FLATS[:3]}}})
    subscriber.process.until("its verdict", lambda: subscriber.latest(TOPIC)["verdict"] == "unmetered_load")
    assert subscriber.latest(TOPIC)["suspects"] == []
    web.until("the other alarm", lambda: list(alarms()) == ["unmetered_load"])

    web.do("configure", patch={"balance": {"house": None}})
    subscriber.process.until("the withdrawal", lambda: subscriber.latest(TOPIC) == {})
    web.until("no alarm", lambda: not alarms())
