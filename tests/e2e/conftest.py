import os
from functools import partial
from pathlib import Path

import pytest

from rig.broker import Broker
from rig.meters import OutsideMeters
from rig.process import Processes
from rig.unit import Unit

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
