"""Thousands of simulated meters, in a process of their own."""

import json

from rig.process import whole_lines
from rig.unit import Unit

from .bench import Bench


def add_site(
    bench: Bench, unit: Unit, meters: int, days: int, baud: int = 0, counted: int | None = None
) -> None:
    """They are named `flat-0` and so on. At 0 baud, bytes take no time.

    With `counted`, the last meter feeds the others, and the first counts that percentage of its energy.
    """
    site = unit.processes.start("site", [bench.site, meters, days, baud, *([counted] if counted else [])])
    ports = json.loads(site.until("the lines", lambda: whole_lines(site.stdout))[0])
    unit.configure(
        {"clock": {"correct": False}},
        {
            f"bus.line-{n}": {"tcp": f"127.0.0.1:{port}", "baud": baud or 115_200}
            for n, port in enumerate(ports)
        },
    )
    listed = unit.processes.directory / "meters.csv"
    lines = (f"flat-{n},line-{n // 250},{n % 250 + 1},reader\n" for n in range(meters))
    listed.write_text("name,bus,address,access\n" + "".join(lines))
    unit.output("meters", "import", str(listed))
