"""What one visit to the outside meter costs on the line."""

import re
import subprocess
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from .meters import OutsideMeters
from .records import assert_same
from .unit import Unit

# A fixed day, so that its events, and with them the counts, are always the same.
START = datetime(2027, 3, 10, 10, 5, tzinfo=UTC)
HOUR, DAY = timedelta(hours=1), timedelta(days=1)


class Cost(NamedTuple):
    bytes: int
    turns: int


def cost_of(meters: OutsideMeters, work: Callable[[], object]) -> Cost:
    """As the meter counts it."""

    def count() -> Cost:
        return Cost(meters.stat("bytes_in") + meters.stat("bytes_out"), meters.stat("frames_out"))

    before = count()
    work()
    return Cost(*(new - old for new, old in zip(count(), before, strict=True)))


def visit_after(unit: Unit, pause: timedelta, access: str) -> tuple[Cost, OutsideMeters]:
    """The first visit of a daemon that starts this long after the unit has read all that the meter held."""
    library = unit.processes.directory / "future.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("future.c")], check=True
    )
    meters = OutsideMeters(unit.processes, "--max-info", "1024", days=10, now=START, still=False)
    unit.configure(meters.tables(access), {"clock": {"correct": False}})

    def set_clocks(now: datetime) -> None:
        meters.set_clock(now)
        unit.environment = {
            "LD_PRELOAD": str(library),
            "FUTURE_SECONDS": str(int(now.timestamp() - time.time())),
        }

    def visit() -> None:
        daemon = unit.start("run")
        daemon.until("the new rows", lambda: unit.holds(meters.truth()), 0.2)
        daemon.terminate()

    set_clocks(START)
    unit.collect()
    set_clocks(START + pause)
    cost = cost_of(meters, visit)
    assert_same(unit.stored(), meters.truth())
    return cost, meters


def first_round(unit: Unit, count: int) -> tuple[int, int]:
    """The bytes for each meter of a new site until all have given a daily row, and those of one discovery."""
    meters = OutsideMeters(unit.processes, "--max-info", "1024", addresses=range(17, 17 + count), days=60)
    unit.configure(meters.tables())
    daemon = unit.start("-v", "--trace-frames", "run", "--once")
    assert daemon.wait() == 0
    total, discovery, firsts = 0, 0, dict[str, int]()
    for line in daemon.log().splitlines():
        if frame := re.search(r"(?:sent|heard) (?:(\d+) bytes, hidden|([0-9a-f]+)$)", line):
            total += int(frame[1]) if frame[1] else len(frame[2]) // 2
        elif daily := re.search(r'meter=([\w-]+).* profile="daily" .* new=[1-9]', line):
            firsts.setdefault(daily[1], total)
        elif " found " in line:
            discovery = discovery or total
    # The trace gives the order, and the meters' own count shows that it has every byte.
    assert (len(firsts), total) == (count, meters.stat("bytes_in") + meters.stat("bytes_out"))
    assert_same(unit.stored(), meters.truth())
    return max(firsts.values()) // count, discovery
