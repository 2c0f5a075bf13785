"""Takes one guest through every point, and stops at the first that fails."""

import argparse
import json
import shutil
import signal
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path

from rig import process, records
from rig.broker import Broker
from rig.meters import OutsideMeters, quiet_moment
from rig.process import Processes, free_port
from rig.rauc import WebServer
from rig.records import Json
from rig.remote import Remote
from rig.unit import PASSWORD, Unit

from .image import Firmware, fetch_debian
from .machine import HOST, Machine

# An emulated boot on a busy host takes minutes.
process.PATIENCE = 480
# How far the meter's clock moves on for each point.
STEP = timedelta(days=1)
# All points together move it on fewer times than this.
DAYS = 15


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise AssertionError(f"{what}: {found!r}, and not {wanted!r}")


class Site:
    """A guest, with its meter, broker and web server on the host."""

    def __init__(self, processes: Processes, debian: Path, binary: Path, previous: Path | None) -> None:
        """With `previous`, the guest starts with that release."""
        self.processes, self.previous = processes, previous
        self.broker, self.web = Broker(processes), WebServer()
        self.meter_port, self.days, self.epoch = free_port(), 0, quiet_moment() - DAYS * STEP
        self.meters = self._start_meter()

        unit = Unit(binary, processes)
        unit.tables = {
            "unit": {"id": "tp-1", "timezone": "Europe/Moscow"},
            "mqtt": {"url": f"mqtt://{HOST}:{self.broker.port}"},
            "bus.riser": {"serial": "/dev/ttyS0", "timeout": "5s"},
            "schedule": {"profiles": "1m", "journals": "1m"},
            "access.reader": {"client": 32, "auth": "low"},
            "access.reader.password": {"credential": "meter-password"},
            "meter.flat-17": {"bus": "riser", "address": 17, "access": "reader"},
        }
        unit.configure()
        self.firmware = Firmware(debian, processes.directory, binary, unit.config, PASSWORD)
        self.remote = Remote(unit, self.broker)
        self.remote.subscriber.checks_schemas = previous is None
        forwarded = [self.broker.port, self.web.server_port]
        self.machine = Machine(processes, self.firmware.disk("1.0", previous), self.meter_port, forwarded)
        self.power_on()

    def _start_meter(self) -> OutsideMeters:
        self.days += 1
        now = self.epoch + self.days * STEP
        return OutsideMeters(self.processes, days=self.days, now=now, port=self.meter_port)

    def pass_a_day(self) -> None:
        """The same meter, with a day's rows more."""
        self.meters.stop()
        self.meters = self._start_meter()

    def power_on(self) -> None:
        self.machine.power_on()
        self.remote.daemon = self.machine.qemu

    def service(self, property: str) -> str:
        return self.machine.shell(f"systemctl show --value -p {property} meterhub")

    def order(self, bundle: Path, **fields: object) -> str:
        command = self.web.offer(bundle.read_bytes()) | fields
        return self.remote.send(command | {"url": command["url"].replace("127.0.0.1", HOST)})

    def end(self, id: str, state: str) -> Json:
        end: Json = self.remote.until(f"the end of {id}", lambda: self.remote.ends(id), 0.5)[0]
        expect(f"the state in {end}", end["state"], state)
        return end

    def slots(self) -> tuple[str, str]:
        """The slot that runs, and the other."""
        return ("A", "B") if self.machine.boots()[-1] == "A" else ("B", "A")

    def expect_settled(self, slot: str, version: str) -> None:
        """This version runs, and its slot is marked good and boots next."""
        shell = self.machine.shell
        expect("the slot", self.machine.boots()[-1], slot)
        expect("the version", shell(". /etc/os-release; echo $IMAGE_VERSION"), version)
        self.remote.until("a mark of good", lambda: shell(f"fw_printenv -n BOOT_{slot}_LEFT") == "3", 2)
        expect("the next slot", shell("fw_printenv -n BOOT_ORDER")[0], slot)
        shell("test ! -e /var/lib/meterhub/upgrade/on-trial")


def collect(site: Site) -> str:
    """The daemon collects over a serial port, unprivileged, on a read-only root."""
    site.machine.await_boot(1)
    site.remote.subscriber.assert_delivered(site.meters.truth())
    site.expect_settled("A", "1.0")
    shell, pid = site.machine.shell, site.service("MainPID")
    expect("the state", site.service("ActiveState"), "active")
    expect("the user", shell(f"stat -c %U /proc/{pid}/status"), "meterhub")
    expect("the root", shell("findmnt -no OPTIONS /").split(",")[0], "ro")
    expect("failed units", shell("systemctl --failed --no-legend"), "")
    shell(f"grep -q '^Seccomp:.2' /proc/{pid}/status")
    shell("journalctl -q -u meterhub METER=flat-17 | grep -q .")
    return f"status line: {site.service('StatusText')}"


def previous_release(site: Site) -> str:
    """The previous release and this one each carry on with the data that the other has left."""
    machine, remote, versions = site.machine, site.remote, []

    def carry_on(version: str) -> None:
        site.expect_settled(site.slots()[0], version)
        site.pass_a_day()
        nothing_missing(site)
        versions.append(machine.shell("meterhub --version").split()[1])

    remote.do("configure", patch={"upgrade": {"health_time": "2m"}})
    # Without its meter, this release fails its trial, after it has opened the store.
    id, (old, spare) = site.order(site.firmware.bundle("1.1")[0]), site.slots()
    remote.until("the reboot", lambda: machine.boots()[-1] == spare, 0.5)
    site.meters.stop()
    error = site.end(id, "failed")["error"]
    expect(f"the boots before `{error}`", machine.boots()[-3:], [old, spare, old])
    site.pass_a_day()
    carry_on("1.0")
    for number, (version, binary) in enumerate([("1.2", None), ("1.0", site.previous), ("1.3", None)]):
        site.end(site.order(site.firmware.bundle(version, binary=binary)[0], force=True), "done")
        carry_on(version)
        # Each release writes the overlay for the other.
        remote.do("configure", patch={"meter": {"flat-17": {"model": f"M-{number}"}}})
    expect("the releases differ", versions[0] != versions[1], True)
    expect("the releases", versions[2:], versions[:2])
    remote.do("configure", patch={"upgrade": None})
    remote.subscriber.checks_schemas = True
    return f"{' to '.join(versions)}; the failed trial: {error}"


def logs_and_reboot(site: Site) -> str:
    """`logs` and `reboot` work under the sandbox."""
    # A meter that is well leaves nothing in the log.
    site.meters.stop()
    site.remote.until("its problem", lambda: site.remote.latest("meter/flat-17/info")["problem"], 0.5)
    site.pass_a_day()
    lines = site.remote.do("logs", lines=100)
    expect("the meter is in the log", "flat-17" in str(lines), True)
    before = site.machine.boots()
    site.end(site.remote.send({"op": "reboot"}), "done")
    expect("the boots", site.machine.boots(), [*before, before[-1]])
    return f"{len(lines)} lines"


def upgrade(site: Site) -> str:
    """An upgrade ordered over MQTT reboots into the other slot and reports `done`."""
    before, (_, spare) = site.machine.boots(), site.slots()
    end = site.end(site.order(site.firmware.bundle("2.0")[0]), "done")
    expect("the result", end["result"], {"version": "2.0", "slot": spare, "changed": True})
    expect("the boots", site.machine.boots(), [*before, spare])
    site.expect_settled(spare, "2.0")
    return json.dumps(end["result"])


def rollback(site: Site) -> str:
    """An upgrade to an image whose daemon is broken returns to the old slot and reports `failed`."""
    before, (old, spare) = site.machine.boots(), site.slots()
    version = site.machine.shell(". /etc/os-release; echo $IMAGE_VERSION")
    end = site.end(site.order(site.firmware.bundle("3.0", broken=True)[0]), "failed")
    expect(f"the boots before {end}", site.machine.boots(), [*before, spare, old])
    site.expect_settled(old, version)
    expect("the broken slot's attempts", site.machine.shell(f"fw_printenv -n BOOT_{spare}_LEFT"), "0")
    return str(end["error"])


def power_cut(site: Site) -> str:
    """Killed in the middle of an install, the guest boots its old slot and installs again."""
    machine, before, (old, spare) = site.machine, site.machine.boots(), site.slots()
    bundle, image = site.firmware.bundle("4.0")
    id = site.order(bundle)
    site.remote.until("the slot is written", lambda: machine.holds(spare, image)[0] or site.remote.ends(id))
    machine.qemu.kill()
    expect("the slot's start and end are new", machine.holds(spare, image), (True, False))
    site.power_on()
    end = site.end(id, "done")
    expect("the boots", machine.boots(), [*before, old, spare])
    site.expect_settled(spare, "4.0")
    return json.dumps(end["result"])


def watchdog(site: Site) -> str:
    """A frozen daemon is restarted by the watchdog."""
    shell, before, pid = site.machine.shell, site.machine.boots(), site.service("MainPID")
    expect("restarts before the freeze", site.service("NRestarts"), "0")
    shell(f"kill -STOP {pid}")
    site.remote.until("another process", lambda: site.service("MainPID") not in (pid, "0"), 5)
    site.remote.do("logs")
    expect("the boots", site.machine.boots(), before)
    return shell("journalctl -o cat -u meterhub | grep 'Watchdog timeout'")


def usb_stick(site: Site) -> str:
    """A bundle on a USB stick installs by itself, and only once."""
    machine, before, (_, spare) = site.machine, site.machine.boots(), site.slots()
    machine.plug_in(site.firmware.stick(site.firmware.bundle("5.0")[0]))

    def audited() -> list[Json]:
        return [it for it in site.remote.all("audit") if '"usb-' in json.dumps(it, default=str)]

    entry = site.remote.until("its audit entry", audited, 0.5)[0]
    expect(f"it is done in {entry}", '"done"' in json.dumps(entry, default=str), True)
    site.expect_settled(spare, "5.0")
    site.remote.until(
        "the stick's unit", lambda: not machine.shell("systemctl -q list-units 'meterhub-usb@*'"), 2
    )
    expect("the boots", machine.boots(), [*before, spare])
    return f"slot {spare}"


def nothing_missing(site: Site) -> str:
    """The subscriber and the store each have every record of the meter, once."""
    site.remote.do("collect")
    truth = site.meters.truth()
    site.remote.subscriber.assert_delivered(truth)
    readings, events = (
        map(records.parse, site.machine.shell(f"meterhub export {kind} --format jsonl").splitlines())
        for kind in ("readings", "events")
    )
    records.assert_same(records.from_export(readings, events), truth)
    expect("stores", len({it["store"] for it in site.remote.all("status")}), 1)
    return f"{truth.total()} records of {site.days} days, through boots {' '.join(site.machine.boots())}"


POINTS: list[Callable[[Site], str]] = [
    previous_release,
    logs_and_reboot,
    upgrade,
    rollback,
    power_cut,
    watchdog,
    usb_stick,
]


def main() -> None:
    names = [point.__name__ for point in POINTS]
    parser = argparse.ArgumentParser(prog="tests/guest/run", description=__doc__)
    parser.add_argument("--binary", type=Path, required=True, help="the armv7 firmware binary")
    parser.add_argument("--previous", type=Path, required=True, help="the same of the previous release")
    parser.add_argument("--work", type=Path, required=True, help="keeps Debian, and the last run's logs")
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="leave the other points out")
    options = parser.parse_args()
    if not options.binary.is_file():
        parser.error(f"{options.binary} is not a file")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    start = time.monotonic()

    def say(text: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - start), 60)
        print(f"{minutes:2}:{seconds:02} {text}", flush=True)

    work = options.work.resolve()
    shutil.rmtree(work / "last-run", ignore_errors=True)
    (work / "last-run").mkdir(parents=True)
    fetch_debian(work / "debian")
    processes = Processes(work / "last-run")
    try:
        previous = options.previous if previous_release.__name__ in options.only else None
        site = Site(processes, work / "debian", options.binary, previous)
        say(f"the guest is on; its console is {site.machine.console}")
        for point in [collect, *(it for it in POINTS if it.__name__ in options.only), nothing_missing]:
            if point in POINTS:
                site.pass_a_day()
            detail = point(site)
            say(f"ok: {point.__doc__}\n      {detail}")
    finally:
        for started in processes.started:
            started.kill()


main()
