"""Prints each figure beside its baseline from the same run."""

import argparse
from pathlib import Path

from rig import process

from . import arm, billing, disk, fleet, growth, latency, line, losses, virtual
from .bench import Bench

# Ten thousand meters take minutes.
process.PATIENCE = 1800
PARTS = [
    *(line.visits, line.new_site, virtual.rounds, virtual.midnight, virtual.scan, virtual.plc),
    *(line.decoding, disk.disk, virtual.flash, latency.alarms, latency.gateway),
    *(virtual.uplink, latency.page, fleet.consumer, billing.bill, arm.arm, growth.memory, growth.growth),
    losses.losses,
]


def main() -> None:
    names = [part.__name__ for part in PARTS]
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    for name in ("binary", "firmware", "site", "simulations", "work", "trials", "previous"):
        parser.add_argument(f"--{name}", type=lambda path: Path(path).resolve(), required=True)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"only these of: {', '.join(names)}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"there is no part {min(unknown)}; there are {', '.join(names)}")
    options.work.mkdir(parents=True, exist_ok=True)
    bench = Bench(
        options.binary,
        options.firmware,
        options.site,
        options.simulations,
        options.work,
        options.trials,
        options.previous,
    )
    print("| What | Baseline | Measured | Target | Result |\n|---|---|---|---|---|")
    for part in PARTS:
        if part.__name__ in (options.parts or names):
            part(bench)


main()
