import os
import socket
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pytest

from rig.broker import Broker
from rig.meters import OutsideMeters
from rig.process import Processes
from rig.remote import Remote
from rig.unit import MASTER_KEY, Unit

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def binary():
    path = Path(os.environ.get("METERHUB_BIN", ROOT / "target/debug/meterhub")).resolve()
    assert path.is_file(), f"{path} is missing: run `cargo build`, or set METERHUB_BIN"
    return path


@pytest.fixture(scope="session")
def shared():
    """Reference material that is kept outside the repository."""
    path = Path(os.environ.get("METERHUB_SHARED", ROOT.parent / "shared")).resolve()
    if not path.is_dir():
        pytest.skip("no reference material in ../shared or METERHUB_SHARED")
    return path


@pytest.fixture
def processes(tmp_path_factory):
    # A short name, as the daemon's Unix socket must fit in 108 bytes.
    processes = Processes(tmp_path_factory.mktemp("t"))
    yield processes
    processes.close()


@pytest.fixture
def unit(binary, processes):
    return Unit(binary, processes)


@pytest.fixture
def start_meters(processes):
    return partial(OutsideMeters, processes)


@pytest.fixture
def meters(start_meters, unit):
    """Two meters with two days of history, which `unit` is configured to read."""
    meters = start_meters(addresses=(17, 18))
    unit.configure(meters.tables())
    return meters


@pytest.fixture
def broker(processes):
    return Broker(processes)


@pytest.fixture
def dead_port():
    # Bound and not listening: the port is ours, and refuses connections.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield closed.getsockname()[1]


@pytest.fixture
def remote(unit, broker):
    """The operator's end of `unit`, whose daemon is yet to be started."""
    # No test may get as far as the machine's own reboot.
    unit.configure(broker.table(), {"commands": {"reboot": ["false"]}})
    return Remote(unit, broker)


@pytest.fixture
def controlled_days():
    return 1


@pytest.fixture
def controlled(start_meters, unit, controlled_days):
    """Two meters with true clocks, which `unit` is configured to read and to control."""
    meters = start_meters("--controls", addresses=(17, 18), days=controlled_days, now=datetime.now(UTC))
    control = {f"meter.flat-{address}": {"control": "configurator"} for address in meters.addresses}
    unit.configure(meters.tables(), control, {"access.configurator": {"master_key": MASTER_KEY}})
    return meters


@pytest.fixture
def running(remote, controlled):
    """`remote`, once the daemon has collected and published all that the controlled meters hold."""
    remote.start()
    remote.subscriber.assert_delivered(controlled.truth())
    return remote
