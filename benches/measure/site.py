"""Thousands of simulated meters, in a process of their own."""

import json

from rig.process import whole_lines
from rig.unit import Unit

from .bench import Bench

# The protocol and the family of each line of the site's `--native`, in turn.
NATIVE = ("mercury-230,", "energomera,", "mbus,", "modbus,sdm630")


def add_site(
    bench: Bench, unit: Unit, meters: int, days: int, baud: int = 0, counted: int | None = None
) -> None:
    """They are named `flat-0` and so on. At 0 baud, bytes take no time.

    With `counted`, the last meter feeds the others, and the first counts that percentage of its energy.
    """
    start_lines(bench, unit, meters, days, baud, *([counted] if counted else []))
    lines = [f"flat-{n},line-{n // 250},{n % 250 + 1},reader" for n in range(meters)]
    import_meters(unit, ["name,bus,address,access", *lines])


def add_native_site(bench: Bench, unit: Unit, meters: int, days: int) -> None:
    """Each line has ten meters, because these protocols pause between their many requests."""
    start_lines(bench, unit, meters, days, 0, "--native")
    unit.configure({"clock": {"trust_unit": True}})
    lines = [f"flat-{n},line-{n // 10},{n % 10 + 1},{NATIVE[n // 10 % len(NATIVE)]}" for n in range(meters)]
    import_meters(unit, ["name,bus,address,protocol,family", *lines])


def start_lines(bench: Bench, unit: Unit, meters: int, days: int, baud: int, *rest: object) -> None:
    site = unit.processes.start("site", [bench.site, meters, days, baud, *rest])
    ports = json.loads(site.until("the lines", lambda: whole_lines(site.stdout))[0])
    unit.configure(
        {"clock": {"correct": False}},
        {
            f"bus.line-{n}": {"tcp": f"127.0.0.1:{port}", "baud": baud or 115_200}
            for n, port in enumerate(ports)
        },
    )


def import_meters(unit: Unit, lines: list[str]) -> None:
    listed = unit.processes.directory / "meters.csv"
    listed.write_text("\n".join(lines))
    unit.output("meters", "import", str(listed))
