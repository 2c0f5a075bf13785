"""What every part of the benchmark needs: programs, a place to run them, and a way to report."""

import contextlib
import resource
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from rig.process import Process, Processes
from rig.unit import Unit


@dataclass
class Bench:
    binary: Path
    firmware: Path
    site: Path
    simulations: Path
    work: Path
    trials: Path
    # The previous release, built for this machine.
    previous: Path

    @contextlib.contextmanager
    def unit(self) -> Iterator[Unit]:
        """On a real disk, as syncs are part of what is measured."""
        processes = Processes(Path(tempfile.mkdtemp(dir=self.work)))
        try:
            yield Unit(self.binary, processes)
        finally:
            for process in processes.started:
                process.kill()
        shutil.rmtree(processes.directory)


def report(what: str, baseline: str, measured: str, target: str, is_met: bool | None) -> None:
    verdict = {True: "met", False: "**missed**", None: ""}[is_met]
    print(f"| {what} | {baseline} | {measured} | {target} | {verdict} |", flush=True)


def cpu_of_children(work: Callable[[], object]) -> float:
    """Seconds, of the processes that end during `work`."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    work()
    return used() - before


def cpu_so_far(process: Process) -> float:
    """Seconds, of its main thread."""
    return int(Path(f"/proc/{process.child.pid}/schedstat").read_text().split()[0]) / 1e9


def proc_figure(pid: int | str, file: str, name: str) -> int:
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def peak_megabytes(process: Process) -> float:
    return proc_figure(process.child.pid, "status", "VmHWM") * 1024 / 1e6


def reset_peak(process: Process) -> None:
    """Lets the kernel's record of the peak memory start again from the present."""
    Path(f"/proc/{process.child.pid}/clear_refs").write_text("5")


def rows_stored(unit: Unit) -> int:
    return sum(sum(meter["last_seq"].values()) for meter in unit.status()["meters"])
