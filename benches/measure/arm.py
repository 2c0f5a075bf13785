"""The memory of the armv7 firmware, under qemu-user. Only the guest's own addresses count."""

import ctypes
import re
import shlex
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from rig.head_end import LOAD
from rig.process import Process, Processes, wait_until

from .bench import Bench, peak_megabytes, report, reset_peak
from .growth import ONE_MORE, look, start_site

GUEST = range(1 << 40, (1 << 40) + (1 << 32))
MAPPING = re.compile(r"^([0-9a-f]+)-\S+ \S+ \S+ \S+ (\d+).*\nSize: +(\d+)[\s\S]*?^Rss: +(\d+)", re.MULTILINE)
PR_SET_THP_DISABLE = 41
# The emulator grows while it meets new code. The looks then come quickly, which keeps the bound close.
QUICK_SECONDS, SLOW_SECONDS = 0.002, 0.02
# The new configuration is published after the patch has ended.
AFTER_PATCH_SECONDS = 10


class Peak:
    """An upper bound of the guest's memory, which misses no moment between two looks.

    The kernel records the peak of the whole process. All but the guest's own memory is taken off that, at
    its smaller size of the two looks. The guest's files are then added with their whole size.
    """

    def __init__(self) -> None:
        self.files, self.rest, self.has_ended = 0.0, 0.0, threading.Event()
        self.is_patching = False

    def follow(self, processes: Processes) -> None:
        def daemons() -> list[Process]:
            return [it for it in processes.started if it.name.endswith("-run")]

        [daemon] = wait_until("the daemon", daemons, 0.001)
        outside_before, has_grown = 0.0, True
        while not self.has_ended.wait(QUICK_SECONDS if has_grown or self.is_patching else SLOW_SECONDS):
            daemon.child.send_signal(signal.SIGSTOP)
            try:
                peak = peak_megabytes(daemon)
                reset_peak(daemon)
                files, rest = megabytes(daemon)
                outside = peak_megabytes(daemon) - rest
            finally:
                daemon.child.send_signal(signal.SIGCONT)
            if outside_before:
                self.files, self.rest = (
                    max(self.files, files),
                    max(self.rest, peak - min(outside, outside_before)),
                )
            # The guest has not started until its files are mapped.
            outside_before, has_grown = outside if files > 1 else 0.0, outside != outside_before


def megabytes(daemon: Process) -> tuple[float, float]:
    """Of its files, which count whole, and of the rest."""
    found = MAPPING.findall(Path(f"/proc/{daemon.child.pid}/smaps").read_text())
    guest = [
        (inode != "0", int(size), int(held)) for start, inode, size, held in found if int(start, 16) in GUEST
    ]
    files = sum(size for is_file, size, _ in guest if is_file)
    return files * 1024 / 1e6, sum(held for is_file, _, held in guest if not is_file) * 1024 / 1e6


def peaks(bench: Bench, meters: int) -> tuple[tuple[float, float], tuple[float, float]]:
    """Before a patch, and with it."""
    peak = Peak()
    with bench.unit() as unit, ThreadPoolExecutor() as pool:
        following = pool.submit(peak.follow, unit.processes)
        try:
            daemon, broker, web, door = start_site(bench, unit, meters, 2)
            daemon.until(
                "all is collected", lambda: web.get("/api/overview")["meters"]["complete"] == meters, 5
            )
            broker.start()
            daemon.until("the backlog's end", lambda: web.get("/api/overview")["uplink"]["backlog"] == 0, 2)
            look(web)
            door.cached(meter="flat-0").ask("profile", LOAD)
            before, peak.is_patching = (peak.files, peak.rest), True
            web.do("configure", patch=ONE_MORE)
            time.sleep(AFTER_PATCH_SECONDS)
        finally:
            peak.has_ended.set()
        following.result()
    return before, (peak.files, peak.rest)


def arm(bench: Bench) -> None:
    # With huge pages, the emulator's own memory would grow by 2 MB between two looks. Children inherit this.
    ctypes.CDLL(None).prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0)
    launcher = bench.work / "emulated"
    emulator = f"qemu-arm-static -B {GUEST.start} -L /usr/arm-linux-gnueabihf"
    launcher.write_text(f'#!/bin/sh\nexec {emulator} {shlex.quote(str(bench.firmware))} "$@"\n')
    launcher.chmod(0o755)
    for meters, target in ((2000, 16), (10_000, 32)):
        names = (f"Peak memory with {meters:,} meters, armv7", "The same, during a patch that adds a meter")
        for name, (files, rest) in zip(names, peaks(replace(bench, binary=launcher), meters), strict=True):
            measured = f"{files + rest:.1f} MB, of which {files:.1f} MB is code"
            report(name, "", measured, f"{target} MB", files + rest <= target)
