"""Bytes, turns and processor time against the outside meter, beside gurux-dlms."""

import resource
import time
from datetime import timedelta

from rig.head_end import CLOCK, LOAD, at_meter, client
from rig.meters import OutsideMeters
from rig.visits import DAY, HOUR, START, Cost, cost_of, first_round, visit_after

from .bench import Bench, cpu_of_children, report, rows_stored

BUFFERS = [LOAD, "1.0.98.2.0.255", "1.0.98.1.0.255", "0.0.99.98.0.255", "0.0.99.98.2.255"]


def lean(meters: OutsideMeters, pause: timedelta, *options: object) -> Cost:
    head_end, span = at_meter(meters).but(*options), [it.isoformat() for it in (START, START + pause)]
    return cost_of(meters, lambda: head_end.ask("visit", *BUFFERS, "--range", *span))


def stateless(meters: OutsideMeters, pause: timedelta) -> Cost:
    def visit() -> None:
        with at_meter(meters).session() as session:
            session.object_list()
            for obis in BUFFERS:
                asked = {"obis": obis, "scale": True, "range": (START, START + pause)}
                client.read_profile(session, client.argparse.Namespace(**asked))
            session.get(8, CLOCK, 2)

    return cost_of(meters, visit)


def show(cost: Cost) -> str:
    return f"{cost.bytes:,} bytes, {cost.turns} turns"


def visits(bench: Bench) -> None:
    with bench.unit() as unit:
        own, meters = visit_after(unit, HOUR, "reader")
        other = stateless(meters, HOUR)
        is_met = own.bytes <= other.bytes / 10 and own.turns <= other.turns / 10
        report(
            "A visit for an hour of new data, as client 32",
            f"Stateless client: {show(other)}",
            show(own),
            "A tenth of the bytes and of the turns",
            is_met,
        )
    with bench.unit() as unit:
        own, meters = visit_after(unit, DAY, "reader")
        other = lean(meters, DAY, "--max-info", 1024)
        is_met = own.bytes < other.bytes and own.turns <= 7
        report(
            "A visit for a day of new data, as client 32",
            f"Lean client: {show(other)}",
            show(own),
            "Fewer bytes, 7 turns",
            is_met,
        )
    with bench.unit() as unit:
        own, meters = visit_after(unit, HOUR, "configurator")
        other = lean(meters, HOUR, "--security", "hls")
        is_met = own.bytes <= other.bytes * 0.6 and own.turns <= other.turns / 2
        report(
            "A visit for an hour of new data, as client 48",
            f"Lean client: {show(other)}",
            show(own),
            "60% of the bytes, half the turns",
            is_met,
        )


def new_site(bench: Bench) -> None:
    with bench.unit() as unit:
        each, discovery = first_round(unit, 20)
    what = "A new site: bytes for each meter until all have given their latest daily row"
    report(what, f"The discovery alone: {discovery:,} bytes", f"{each:,} bytes", "5,000 bytes", each <= 5000)


def decoding(bench: Bench) -> None:
    with bench.unit() as unit:
        options = ["--max-info", "2030", "--max-pdu", "4000"]
        meters = OutsideMeters(unit.processes, *options, addresses=range(17, 27), days=180)
        unit.configure(meters.tables(), {"bus.riser": {"baud": 115_200, "max_info": 2030}})
        kernel = -resource.getrusage(resource.RUSAGE_CHILDREN).ru_stime
        seconds = cpu_of_children(unit.collect)
        kernel += resource.getrusage(resource.RUSAGE_CHILDREN).ru_stime
        own = rows_stored(unit) / seconds
        head_end, began = at_meter(meters).but("--max-info", 2030), time.process_time()
        rows = sum(len(head_end.ask("profile", obis)["rows"]) for obis in BUFFERS)
        other = rows / (time.process_time() - began)
    ceiling = own / other * seconds / kernel
    measured = f"{own:,.0f}, {own / other:.0f} times; {ceiling:.0f} times if only the kernel's time counts"
    report(
        "Rows decoded and stored per CPU second",
        f"gurux-dlms, which only decodes: {other:,.0f}",
        measured,
        "50 times",
        own >= 50 * other,
    )
