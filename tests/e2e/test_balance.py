"""The energy balance of outside meters, on the command line and on the broker."""

import csv
from decimal import Decimal

from rig.unit import TOPICS


def test_a_balance_is_exact_and_is_published_once(unit, start_meters, broker):
    meters = start_meters("--ratios", "40", "1", addresses=(17, 18), days=3)
    balance = {"feeder": "flat-17", "meters": ["flat-18"]}
    unit.configure(meters.tables(), broker.table(), {"balance.house": balance})
    unit.configure({"balance.house.ratios": {"flat-18": 1}})
    subscriber = broker.subscribe()
    unit.collect()
    unit.collect()

    daily = unit.export("readings", "--profile", "daily")
    totals = {(it["meter"], it["name"], it["time"]): it["value"] for it in daily}

    def net(meter, day):
        imported, exported = (
            totals[meter, name, day["to"]] - totals[meter, name, day["from"]]
            for name in ("active_import", "active_export")
        )
        return imported - exported

    days = unit.export("balance", "--balance", "house")
    assert len(days) >= 2
    for day in days:
        assert (day["state"], day["imbalance"]) == ("over", 40 * net("flat-17", day) - net("flat-18", day))
    rows = list(csv.DictReader(unit.output("export", "balance", "--format", "csv").splitlines()))
    assert [Decimal(it["imbalance"]) for it in rows] == [Decimal(it["imbalance"]) for it in days]
    assert unit.export("balance", "--from", days[-1]["date"]) == days[-1:]

    def published():
        return [it for topic, it in subscriber.messages() if topic == f"{TOPICS}/balance/house"]

    subscriber.process.until("every day", lambda: len(published()) >= len(days))
    store = unit.status()["store"]
    assert published() == [{**day, "seq": seq, "store": store} for seq, day in enumerate(days, 1)]
    assert [it["name"] for it in unit.status()["alarms"] if it["name"] != "clock_drift"] == ["imbalance"]
