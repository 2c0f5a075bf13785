"""Many units, one Mosquitto that loses messages, and consumers that die. METERHUB_UNITS sets the size."""

import contextlib
import os
import random
import signal
import sys
import time
from pathlib import Path

from rig import records
from rig.broker import Broker
from rig.postgres import Postgres
from rig.unit import Unit

ROOT = Path(__file__).parents[2]
UNITS = int(os.environ.get("METERHUB_UNITS", "10"))
VALUES = """SELECT coalesce(sum(coalesce(jsonb_array_length(record->'values'), 1)), 0)
            FROM records WHERE profile != 'instant'"""


def test_postgresql_ends_with_exactly_what_the_meters_held(binary, processes, start_meters):
    broker = Broker(processes, ["allow_anonymous true", "max_queued_messages 5", "max_inflight_messages 5"])
    # Meters on several lines, as one process rewrites its statistics for every frame.
    lines = [
        start_meters(addresses=range(first, min(first + 10, UNITS + 1))) for first in range(1, UNITS + 1, 10)
    ]
    truth = sum((line.truth() for line in lines), records.Records())
    with contextlib.closing(Postgres(processes)) as database:

        def start_consumer():
            command = [sys.executable, ROOT / "examples/consumer/consumer.py", "--broker", "127.0.0.1"]
            command += ["--port", broker.open_port, "--patience", 2 + UNITS / 20]
            command += ["--dictionary", ROOT / "docs/schemas/zlib-dictionary.txt"]
            consumer = processes.start("consumer", command, environment=database.environment)
            consumer.until(
                "its subscription", lambda: f"-{consumer.child.pid} 1 $share" in broker.process.log()
            )
            return consumer

        def count():
            return database.query(VALUES)[0][0]

        consumers, chance, began = [start_consumer() for _ in range(3)], random.Random(9), time.monotonic()
        for consumer in consumers:
            consumer.child.send_signal(signal.SIGSTOP)
        for line in lines:
            tables = line.tables()
            for address in line.addresses:
                unit, meter = Unit(binary, processes, f"unit-{address}"), f"meter.flat-{address}"
                own = {"unit": {"id": f"tp-{address}"}, "mqtt": {"encoding": ["json", "zlib"][address % 2]}}
                unit.configure({key: tables[key] for key in ("bus.riser", meter)}, broker.table(), own)
                unit.start("run")
        broker.process.until(
            "a full queue", lambda: "messages are being dropped" in broker.process.log(), 0.1
        )
        for consumer in consumers:
            consumer.child.send_signal(signal.SIGCONT)

        for goal in (truth.total() * tenth // 10 for tenth in range(1, 10)):
            database.process.until("more rows", lambda goal=goal: count() >= goal, 0.1)
            consumers.pop(chance.randrange(3)).kill()
            consumers.append(start_consumer())
        database.process.until("every row", lambda: count() >= truth.total(), 0.2)

        rows = database.query("SELECT unit, profile, header::text, record::text FROM records")
        messages = (
            (f"{unit}/{profile}", {**records.parse(header), kind: [records.parse(record)]})
            for unit, profile, header, record in rows
            for kind in ["events" if profile == "events" else "rows"]
        )
        records.assert_same(records.from_messages(messages), truth)
        replays = sum(
            it.stdout.read_text().count(" lacks ") for it in processes.started if "consumer" in it.name
        )
        assert replays > 0
        print(f"{UNITS} units, {truth.total()} values, {replays} replays, {time.monotonic() - began:.0f} s")
