"""The memory of the armv7 firmware, under qemu-user. Only the guest's own addresses count."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

from rig.head_end import LOAD
from rig.process import Process

from .bench import Bench, report
from .growth import VIEWS, start_site

GUEST = range(1 << 40, (1 << 40) + (1 << 32))
MAPPING = re.compile(r"^([0-9a-f]+)-\S+ \S+ \S+ \S+ (\d+).*\nSize: +(\d+)[\s\S]*?^Rss: +(\d+)", re.MULTILINE)


def megabytes(daemon: Process) -> tuple[float, float]:
    """Of its files, which count whole, and of the rest."""
    found = MAPPING.findall(Path(f"/proc/{daemon.child.pid}/smaps").read_text())
    guest = [
        (inode != "0", int(size), int(held)) for start, inode, size, held in found if int(start, 16) in GUEST
    ]
    files = sum(size for is_file, size, _ in guest if is_file)
    return files * 1024 / 1e6, sum(held for is_file, _, held in guest if not is_file) * 1024 / 1e6


def peak(bench: Bench, meters: int) -> tuple[float, float]:
    with bench.unit() as unit:
        daemon, broker, web, door = start_site(bench, unit, meters, 2)
        samples = []

        def overview(part: str, name: str) -> int:
            found = web.get("/api/overview")[part][name]
            samples.append(megabytes(daemon))
            return int(found)

        daemon.until("all is collected", lambda: overview("meters", "complete") == meters, 5)
        broker.start()
        daemon.until("the backlog's end", lambda: overview("uplink", "backlog") == 0, 2)
        for view in VIEWS:
            web.get(view)
        door.cached(meter="flat-0").ask("profile", LOAD)
        return max([*samples, megabytes(daemon)], key=sum)


def arm(bench: Bench) -> None:
    launcher = bench.work / "emulated"
    emulator = f"qemu-arm-static -B {GUEST.start} -L /usr/arm-linux-gnueabihf"
    launcher.write_text(f'#!/bin/sh\nexec {emulator} {shlex.quote(str(bench.firmware))} "$@"\n')
    launcher.chmod(0o755)
    for meters, target in ((2000, 16), (10_000, 32)):
        files, rest = peak(replace(bench, binary=launcher), meters)
        measured = f"{files + rest:.1f} MB, {files:.1f} of them code"
        report(
            f"Peak memory with {meters:,} meters, armv7", "", measured, f"{target} MB", files + rest <= target
        )
