"""`read`, `status`, `export`, `demo` and the logs."""

import csv
import re
from datetime import timedelta

import pytest

from rig.broker import Subscriber
from rig.process import whole_lines
from rig.records import digits, utc
from rig.unit import AUTHENTICATION_KEY, ENCRYPTION_KEY, PASSWORD


@pytest.mark.parametrize("daemon_runs", [False, True], ids=["alone", "beside the daemon"])
def test_read_and_status(unit, start_meters, daemon_runs):
    meters = start_meters(link="pty")
    unit.configure(meters.tables())
    serial = meters.meters[0]["serial"]
    assert re.search("^riser .* no answer yet$", unit.output("status"), re.MULTILINE)
    if daemon_runs:
        unit.start("run").until("a full store", lambda: unit.holds(meters.truth()), 0.2)
    else:
        unit.collect()

    values = unit.output("read", "flat-17", "0.0.96.1.0.255", "1-0:32.7.0")
    assert serial in values
    assert re.search(r"\b2[23]\d\.\d\d\b.*\bV\b", values)
    assert unit.call("read", "flat-17", "1.0.77.7.0.255").code == 1
    assert unit.call("read", "flat-99", "1.0.1.8.0.255").code == 2

    [status] = unit.status()["meters"]
    assert (status["name"], status["serial"], status["family"]) == ("flat-17", serial, "spodes")
    assert status["problem"] is None
    assert utc(status["last_contact"]) >= meters.now
    assert re.search(f"(?s)\nriser [^\n]* ok\n.*flat-17.*{serial}", unit.output("status"))


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("readings", ["meter", "serial", "profile", "profile_obis", "time", "obis", "name", "value", "unit"]),
        ("events", ["meter", "serial", "journal", "journal_obis", "time", "code", "name"]),
    ],
)
def test_csv_holds_what_jsonl_holds(unit, meters, kind, fields):
    def cell(value):
        return value if isinstance(value, str) else "" if value is None else digits(value)

    unit.collect()
    rows = csv.DictReader(unit.output("export", kind, "--format", "csv").splitlines())
    expected = [[cell(line[field]) for field in fields] for line in unit.export(kind)]
    assert expected
    assert [[row[field] for field in fields] for row in rows] == expected


@pytest.mark.parametrize("kind", ["readings", "events"])
def test_export_filters(unit, meters, kind):
    unit.collect()
    everything = unit.export(kind)

    def assert_keeps(filters, wanted):
        expected = sorted(str(line) for line in everything if wanted(line))
        assert 0 < len(expected) < len(everything)
        assert sorted(map(str, unit.export(kind, *filters))) == expected

    assert_keeps(["--meter", "flat-18"], lambda line: line["meter"] == "flat-18")
    if kind == "readings":
        assert_keeps(["--profile", "daily"], lambda line: line["profile"] == "daily")
    start, end = meters.now - timedelta(hours=36), meters.now - timedelta(hours=6)
    span = ["--from", start.isoformat(), "--to", end.isoformat()]
    assert_keeps(span, lambda line: start <= utc(line["time"]) <= end)


@pytest.mark.parametrize("access", ["reader", "configurator"])
def test_logs_hold_no_secret_even_with_frames_traced(unit, start_meters, access):
    unit.configure(start_meters(days=1).tables(access))
    outcome = unit.call("run", "--once", "--trace-frames", "-v")
    assert outcome.code == 0
    assert "flat-17" in outcome.stderr
    assert "riser" in outcome.stderr
    log = re.sub(r"[\s,]", "", outcome.stdout + outcome.stderr).lower()
    assert "7ea0" in log
    for secret in (PASSWORD.encode(), bytes.fromhex(ENCRYPTION_KEY), bytes.fromhex(AUTHENTICATION_KEY)):
        assert secret.hex() not in log
        assert ",".join(map(str, secret)) not in outcome.stderr.replace(" ", "")
    assert PASSWORD not in outcome.stderr


def test_the_demo_shows_readings_and_serves_them_on_its_broker(binary, processes):
    demo = processes.start("demo", [binary, "demo", "--mqtt-port", "0"])
    address = r"mqtt://127\.0\.0\.1:(\d+)"
    port = demo.until("its address", lambda: re.search(address, "\n".join(whole_lines(demo.stdout))))[1]
    shown = len(whole_lines(demo.stdout))
    subscriber = Subscriber(processes, int(port), "meterhub/demo/#", "visitor")

    demo.until("readings on the screen", lambda: len(whole_lines(demo.stdout)) > shown)
    rows = demo.until(
        "readings on the broker", lambda: [it for _, it in subscriber.messages() if "rows" in it]
    )
    assert len(rows[0]["rows"][0]["values"]) == len(rows[0]["columns"])
    families = {"spodes", "mercury", "faham-2", "argo-heat", "generic", "iec62056-21"}
    demo.until("every family", lambda: families <= {it.get("family") for _, it in subscriber.messages()}, 0.2)

    def days():
        told = {it["date"]: it["state"] for _, it in subscriber.messages() if "imbalance" in it}
        return {date: state for date, state in told.items() if state != "incomplete"}

    demo.until("the balance", lambda: len(days()) >= 18, 0.2)
    states = [state for _, state in sorted(days().items())]
    assert (states[:12], states[-5:]) == (["ok"] * 12, ["over"] * 5)

    def causes():
        return {it["problem"]["cause"] for _, it in subscriber.messages() if it.get("problem")}

    demo.until("its faults", lambda: causes() >= {"no_answer", "refused", "address_clash"}, 0.2)
    assert demo.terminate() == 0
