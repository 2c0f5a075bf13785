"""Memory and idle time, and how each job grows with the meters and the history."""

import contextlib
import sqlite3
import subprocess
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta

from rig.broker import Broker
from rig.head_end import LOAD, Gateway
from rig.process import Process
from rig.unit import Unit
from rig.web import Web

from .bench import Bench, cpu_of_children, cpu_so_far, peak_megabytes, proc_figure, report, reset_peak
from .site import add_native_site, add_site

IDLE_SECONDS = 30
# Upkeep follows a commit, and comes no more often than this.
UPKEEP_SECONDS = 10
VIEWS = ("/api/overview", "/api/meters", "/api/completeness")
ONE_MORE = {"meter": {"new": {"bus": "line-0", "address": 999, "access": "reader"}}}
PEAK, CODE, IDLE = "Peak memory, MB", "Mapped code within that peak, MB", "CPU use while idle, % of a core"
START, STATUS = "Start-up and planning, CPU s", "`status`, CPU s"
FIRST_VIEW = "Loading the web page's three largest views for the first time, s"
PATCH, PATCH_MEMORY = "A patch that adds a meter, s", "Memory that the patch adds at its peak, MB"
# A short job is run this often, and its least time counts, as other work on the machine can only add to it.
TRIES = 5

AddSite = Callable[[Bench, Unit, int, int], None]


def settle(daemon: Process) -> float:
    """Waits until it has nothing more to do, and gives its processor time."""
    before = -1.0
    while (now := cpu_so_far(daemon)) - before > 0.002:
        before = now
        time.sleep(2)
    return now


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def look(web: Web) -> None:
    for view in VIEWS:
        web.get(view)


def cpu_of_command(unit: Unit, *words: str) -> float:
    command = [str(unit.binary), "-c", str(unit.config), *words]

    def run() -> None:
        done = subprocess.run(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, check=False
        )
        # A meter without an archive has no readings from before the unit's start.
        if done.returncode != 0 and "the report is written, but is incomplete" not in done.stderr:
            raise ChildProcessError(done.stderr[-2000:])

    return cpu_of_children(run)


def bytes_in_use(unit: Unit) -> int:
    with contextlib.closing(sqlite3.connect(f"file:{unit.data_dir}/meterhub.db?mode=ro", uri=True)) as db:
        sql = """SELECT (page_count - freelist_count) * page_size
                 FROM pragma_page_count, pragma_freelist_count, pragma_page_size"""
        return int(db.execute(sql).fetchone()[0])


def start_site(
    bench: Bench, unit: Unit, meters: int, days: int, add: AddSite = add_site
) -> tuple[Process, Broker, Web, Gateway]:
    """With the broker away, so that all that is collected becomes backlog."""
    add(bench, unit, meters, days)
    broker, web, door = Broker(unit.processes), Web(unit), Gateway(unit)
    unit.configure(
        broker.table(), {"mqtt": {"rate": 100_000}, "schedule": {"profiles": "1d", "journals": "1d"}}
    )
    web.checks_replies = False
    broker.stop()
    door.start()
    daemon = web.daemon = door.daemon
    return daemon, broker, web, door


def patches(web: Web) -> dict[str, float]:
    seconds, megabytes = [], []
    for _ in range(TRIES):
        settle(web.daemon)
        reset_peak(web.daemon)
        before = peak_megabytes(web.daemon)
        seconds.append(timed(lambda: web.do("configure", patch=ONE_MORE)))
        settle(web.daemon)
        megabytes.append(peak_megabytes(web.daemon) - before)
        web.do("configure", patch={"meter": {"new": None}})
    return {PATCH: min(seconds), PATCH_MEMORY: max(megabytes)}


def reports(unit: Unit) -> dict[str, float]:
    day, files = ("--day", str(date.today() - timedelta(days=1))), unit.processes.directory
    return {
        "A day's bill as XLSX, CPU s": cpu_of_command(unit, "report", "billing", *day, "--format", "xlsx"),
        "A day's report of outages, CPU s": cpu_of_command(unit, "report", "outages", *day),
        "`backup`, CPU s": cpu_of_command(unit, "backup", str(files / "backup.zip")),
    }


def live(bench: Bench, meters: int, days: int, add: AddSite = add_site) -> dict[str, float]:
    """One site's life."""
    with bench.unit() as unit:
        daemon, broker, web, door = start_site(bench, unit, meters, days, add)
        daemon.until("all is collected", lambda: web.get("/api/overview")["meters"]["complete"] == meters, 5)
        found = {"The first collection, CPU s": settle(daemon)}
        broker.start()
        daemon.until("the backlog's end", lambda: web.get("/api/overview")["uplink"]["backlog"] == 0, 2)
        found["Publishing the collected data, CPU s"] = settle(daemon) - found["The first collection, CPU s"]
        look(web)
        door.cached(meter="flat-0").ask("profile", LOAD)
        found[PEAK], before = peak_megabytes(daemon), settle(daemon)
        found[CODE] = proc_figure(daemon.child.pid, "status", "RssFile") * 1024 / 1e6
        time.sleep(IDLE_SECONDS)
        found[IDLE] = (cpu_so_far(daemon) - before) / IDLE_SECONDS * 100
        found[STATUS] = min(cpu_of_command(unit, "status") for _ in range(TRIES))
        found["`export`, CPU s"] = cpu_of_command(unit, "export", "readings")
        # The previous release has neither reports nor backups.
        found |= reports(unit) if bench.binary != bench.previous else {}
        found |= patches(web)
        daemon.terminate()

        web.start()
        found[START] = settle(web.daemon)
        found[FIRST_VIEW] = timed(lambda: look(web))
        found["Loading those views again, s"] = timed(lambda: look(web))
        found["The size of the store, MB"] = (size := bytes_in_use(unit)) / 1e6
        time.sleep(UPKEEP_SECONDS)
        before = cpu_so_far(web.daemon)
        web.do("configure", patch={"store": {"max_size": f"{size * 9 // 10 // 1000}KB"}})
        web.daemon.until("a smaller store", lambda: web.do("logs") and bytes_in_use(unit) <= size * 0.9, 3)
        found["A patch of `store.max_size`, and removing a tenth of the store, CPU s"] = (
            settle(web.daemon) - before
        )
        return found


def memory_of(found: dict[str, float]) -> str:
    return f"{found[PEAK]:.1f} MB, of which {found[CODE]:.1f} MB is code"


def memory(bench: Bench) -> None:
    found = live(bench, 2000, 2)
    report("Peak memory with 2,000 meters, x86-64", "", memory_of(found), "16 MB", found[PEAK] <= 16)
    report(
        "CPU use while idle, with 2,000 meters, x86-64",
        "",
        f"{found[IDLE]:.3f}% of a core",
        "0.1%",
        found[IDLE] < 0.1,
    )


def compare_with_previous(bench: Bench, few: dict[str, float], many: dict[str, float]) -> None:
    old_few, old_many = (live(replace(bench, binary=bench.previous), meters, 2) for meters in (1000, 10_000))
    for what in (START, STATUS, FIRST_VIEW):
        name, unit = what.rsplit(", ", 1)
        old, ratio = f"The previous release: {old_few[what]:.2f} {unit}", few[what] / old_few[what]
        measured = f"{few[what]:.2f} {unit}, {ratio:.2f} times"
        report(f"{name}, with 1,000 meters", old, measured, "A tenth", ratio <= 0.1)
    for name, what, unit, target in [
        ("A patch that adds a meter to 10,000", PATCH, "s", 0.1),
        ("The memory that this patch adds at its peak", PATCH_MEMORY, "MB", 4),
    ]:
        old = f"The previous release: {old_many[what]:.2f} {unit}"
        report(name, old, f"{many[what]:.2f} {unit}", f"{target} {unit}", many[what] <= target)


def growth(bench: Bench) -> None:
    base, many, long = (live(bench, *size) for size in ((1000, 2), (10_000, 2), (1000, 20)))
    report("Peak memory with 10,000 meters, x86-64", "", memory_of(many), "32 MB", many[PEAK] <= 32)
    compare_with_previous(bench, base, many)
    native = live(bench, 1000, 2, add_native_site)
    print(
        "\n| What | 1,000 meters, 2 days | 10,000 meters | 20 days | Other protocols |\n|---|---|---|---|---|"
    )
    for what, figure in base.items():
        ratios = (f" ({it[what] / figure:.1f} times)" if figure else "" for it in (many, long, native))
        others = (f"{it[what]:.3g}{ratio}" for it, ratio in zip((many, long, native), ratios, strict=True))
        print(f"| {what} | {figure:.3g} | {' | '.join(others)} |")
