"""Figures from the whole daemon in virtual time."""

import json
import os
import re
import sqlite3
import subprocess
import tempfile

from .bench import Bench, proc_figure, report
from .disk import PLAIN_TABLE


def figures(bench: Bench, test: str, **sizes: int) -> dict[str, float]:
    """A test that misses its target fails, and prints its figures all the same."""
    environment = os.environ | {f"METERHUB_{name.upper()}": str(size) for name, size in sizes.items()}
    command = [str(bench.simulations), test, "--include-ignored", "--nocapture"]
    said = subprocess.run(command, env=environment, capture_output=True, text=True, check=False).stderr
    if not (found := re.search(r"^figures: (.*)", said, re.MULTILINE)):
        raise ChildProcessError(said)
    return dict(json.loads(found[1]))


def rounds(bench: Bench) -> None:
    for days in (180, 1800):
        found = figures(bench, "back_fill_takes", days=days)
        ratio, wire = (
            found["seconds"] / found["wire"],
            f"Sending only the rows' bytes: {found['wire']:,.0f} s",
        )
        report(
            f"Back-fill of {days:,} days at 9600 bit/s",
            wire,
            f"{found['seconds']:,.0f} s, {ratio:.3f} times",
            "1.10 times",
            ratio <= 1.10,
        )
    for meters in (30, 250):
        found = figures(bench, "a_tenth_of_dead_meters", meters=meters)
        ratio, alone = (
            found["with"] / found["without"],
            f"Without the silent meters: {found['without']:.1f} s",
        )
        report(
            f"A polling cycle of {meters} meters, of which a tenth are silent",
            alone,
            f"{found['with']:.1f} s, {ratio:.3f} times",
            "1.05 times",
            ratio <= 1.05,
        )


def midnight(bench: Bench) -> None:
    found = figures(bench, "after_midnight_the_daily_rows", meters=250)
    ratio = found["seconds"] / found["minimal"]
    report(
        "From midnight until 250 meters at 9600 bit/s have given their daily row, during a back-fill",
        f"One minimal visit to each: {found['minimal']:.0f} s",
        f"{found['seconds']:.0f} s, {ratio:.2f} times",
        "1.5 times",
        ratio <= 1.5,
    )


def scan(bench: Bench) -> None:
    found = figures(bench, "all_addresses_take")
    for name, where in [("serial", "on a serial port"), ("converter", "behind a converter")]:
        singly, seconds = f"Waiting for each address: {found[f'{name}_singly']:.0f} s", found[name]
        what = f"`scan` of 125 addresses in both widths, {where}"
        report(what, singly, f"{seconds:.0f} s", "30 s", seconds <= 30)


def plc(bench: Bench) -> None:
    for test, how, part in [
        ("general_blocks_save", "G3, with general block transfer", "block"),
        ("an_hdlc_window_saves", "a modem, with an HDLC window of 7", "frame"),
    ]:
        found = figures(bench, test, seeds=20)
        ratio = found["streamed"] / found["single"]
        report(
            f"30 days of intervals over {how}",
            f"A turn for each {part}: {found['single']:,.0f} s",
            f"{found['streamed']:.0f} s, {ratio:.2f} times",
            "A third",
            ratio <= 1 / 3,
        )


def plain_day(meters: int) -> int:
    """Bytes written for four values from each meter each half-hour."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        db = sqlite3.connect(f"{directory}/plain.db")
        db.executescript(f"PRAGMA journal_mode = WAL; {PLAIN_TABLE}")
        before = proc_figure("self", "io", "wchar")
        for visit in range(48 * meters):
            time, meter = 1_800_000_000 + visit // meters * 1800, visit % meters
            db.executemany(
                "INSERT INTO plain VALUES (?, ?, ?, 123.4)", [(meter, it, time) for it in range(4)]
            )
            db.commit()
        db.close()
        return proc_figure("self", "io", "wchar") - before


def flash(bench: Bench) -> None:
    for meters, target in ((100, 10), (1000, 40)):
        own, other = figures(bench, "a_day_writes", meters=meters)["bytes"] / 1e6, plain_day(meters) / 1e6
        report(
            f"Disk writes in a day, for {meters:,} meters",
            f"A plain table: {other:,.0f} MB",
            f"{own:.0f} MB",
            f"{target} MB",
            own <= target,
        )


def uplink(bench: Bench) -> None:
    found = figures(bench, "compressed_a_day")
    share = found["zlib"] / found["json"]
    report(
        "Uplink traffic for one meter in a day, with `zlib`",
        f"JSON: {found['json']:,.0f} bytes",
        f"{found['zlib']:,.0f} bytes, {share:.2f}",
        "A quarter",
        share <= 0.25,
    )
