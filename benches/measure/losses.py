"""How often the search for a wrong meter is right, on real loads, and what it costs."""

import gzip
import json
import os
import subprocess
import time
from pathlib import Path

from rig.records import Json
from rig.web import Web

from .bench import Bench, proc_figure, report
from .growth import cpu_of_command, settle, timed
from .site import add_site

SHARED = Path(os.environ.get("METERHUB_SHARED", Path(__file__).parents[3] / "shared"))
HOUSEHOLDS = SHARED / "captures/households.csv.gz"
TRIALS, OTHER_TRIALS, METERS = 500, 100, 100
# Each case's words, and its target in percent.
CASES = {
    "slow": ("One meter 10% slow: named, with its error within 1 point", 95),
    "three-slow": ("Three such meters: all named", 90),
    "halved": ("One meter halved from day 15: named, with the day within 2", 95),
    "sound": ("A sound riser: `ok`", 99),
    "unmetered": ("One unmetered flat: `unmetered_load`", 95),
}


def run_trials(bench: Bench, wires: str, trials: int, group: str) -> list[Json]:
    command = [str(bench.trials), "reporting", wires, str(trials), str(METERS), group]
    output = subprocess.check_output(command, input=gzip.decompress(HOUSEHOLDS.read_bytes()))
    return [json.loads(line) for line in output.splitlines()]


def percent(case: Json, method: str, count: str) -> float:
    return float(100 * case[method][count] / case["trials"])


def words(case: Json, method: str) -> str:
    right, named, innocent = (percent(case, method, it) for it in ("right", "named", "innocent"))
    is_partly = case["case"] in ("slow", "halved")
    return f"{right:.1f}%{f' (named: {named:.1f}%)' if is_partly else ''}; innocent: {innocent:.1f}%"


def accuracy(bench: Bench) -> None:
    for wires, suffix in [("even", ""), ("uneven", ", with the loss along the riser")]:
        cases = run_trials(bench, wires, TRIALS, "main")
        for case in cases:
            what, target = CASES[case["case"]]
            is_met = percent(case, "ours", "right") >= target
            report(
                what + suffix, f"Plain fit: {words(case, 'plain')}", words(case, "ours"), f"{target}%", is_met
            )
        plain, ours = (max(percent(it, method, "innocent") for it in cases) for method in ("plain", "ours"))
        what = f"An innocent meter named, in the worst of these cases{suffix}"
        report(what, f"Plain fit: {plain:.1f}%", f"{ours:.1f}%", "Under 1%", ours < 1)
    for case in run_trials(bench, "even", OTHER_TRIALS, "others"):
        baseline = f"Plain fit: innocent: {percent(case, 'plain', 'innocent'):.1f}%"
        report(f"The right verdict for `{case['case']}`", baseline, words(case, "ours"), "", None)


def cost(bench: Bench) -> None:
    """The memory is what the daemon's peak gains when it is given the balance, without mapped code."""
    with bench.unit() as unit:
        add_site(bench, unit, 251, 31, counted=90)
        unit.configure({"schedule": {"journals": "off", "instant": "off"}})
        web = Web(unit)
        unit.collect()
        web.start()
        settle(web.daemon)
        pid = web.daemon.child.pid
        idle = max(timed(lambda: web.get("/healthz")) for _ in range(200))
        # The same kind of work as the search, so that its threads and caches exist already.
        web.do("configure", patch={"clock": {"correct": False}})
        Path(f"/proc/{pid}/clear_refs").write_text("5")
        before = proc_figure(pid, "status", "VmRSS") - proc_figure(pid, "status", "RssFile")
        web.do("configure", patch={"balance": {"house": {"feeder": "flat-250", "buses": ["line-0"]}}})
        longest = 0.0
        while "alarm meter_error" not in web.daemon.log():
            longest = max(longest, timed(lambda: web.get("/healthz")))
            time.sleep(0.002)
        gained = (
            (proc_figure(pid, "status", "VmHWM") - proc_figure(pid, "status", "RssFile") - before)
            * 1024
            / 1e6
        )
        assert [it["meter"] for it in web.get("/api/balances/house")["losses"]["suspects"]] == ["flat-0"]
        seconds = min(cpu_of_command(unit, "report", "losses", "--format", "jsonl") for _ in range(3))
    report("`report losses` for 250 meters, CPU time", "", f"{seconds:.2f} s", "1 s", seconds < 1)
    report("The daemon's search of 250 meters, memory", "", f"{gained:.1f} MB", "4 MB", gained < 4)
    measured, baseline = f"{longest * 1000:.0f} ms", f"While idle: {idle * 1000:.0f} ms"
    report("The longest answer of the daemon's thread meanwhile", baseline, measured, "", None)


def losses(bench: Bench) -> None:
    if HOUSEHOLDS.exists():
        accuracy(bench)
    else:
        report("Finding a wrong meter", "", f"Not run: {HOUSEHOLDS} is missing", "", None)
    cost(bench)
