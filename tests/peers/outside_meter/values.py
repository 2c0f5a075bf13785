"""Values: pure functions of the meter's address and a Unix time."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

from gurux_dlms.enums import (
    Unit,
)

from .common import (
    DAY,
    EPOCH,
    HALF_HOUR,
    LOAD,
    POWER,
    SWITCH_CODE,
    SWITCH_JOURNAL,
    VOLTAGE_CODE,
)


def noise(*key: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:4], "big")


# For a feeder's address, the percentage that each meter behind it counts.
FEEDS: dict[int, dict[int, int]] = {}


def energy(quantity: int, tariff: int, address: int, at: int) -> int:
    """A counter that never falls. Active import is the sum of its four tariffs."""
    if (quantity, tariff) == (1, 0):
        return sum(energy(1, part, address, at) for part in range(1, 5))
    if address in FEEDS:
        return sum(
            energy(quantity, tariff, it, at) * 100 // counted for it, counted in FEEDS[address].items()
        )
    slot = (at - EPOCH) // HALF_HOUR
    rate = 100 + noise(address, quantity, tariff) % 400
    return slot * rate + noise(address, quantity, tariff, slot) % rate


def interval_energy(quantity: int, address: int, at: int) -> int:
    return energy(quantity, 0, address, at) - energy(quantity, 0, address, at - HALF_HOUR)


def instantaneous(quantity: int, low: int, spread: int, address: int, at: int) -> int:
    return low + noise(address, quantity, at // 60) % spread


@dataclass(frozen=True)
class Register:
    scaler: int
    unit: int
    symbol: str
    value: Callable[[int, int], int]


def build_registers() -> dict[str, Register]:
    registers: dict[str, Register] = {}
    # Scalers differ between quantities so that a mixed-up column shows.
    scales = {
        1: (-1, Unit.ACTIVE_ENERGY, "Wh"),
        2: (-2, Unit.ACTIVE_ENERGY, "Wh"),
        3: (0, Unit.REACTIVE_ENERGY, "varh"),
        4: (-3, Unit.REACTIVE_ENERGY, "varh"),
    }
    for quantity, scale in scales.items():
        for tariff in range(5 if quantity == 1 else 1):
            total = partial(energy, quantity, tariff)
            registers[f"1.0.{quantity}.8.{tariff}.255"] = Register(*scale, total)
        registers[f"1.0.{quantity}.29.0.255"] = Register(*scale, partial(interval_energy, quantity))
    for quantity in (32, 52, 72):
        volts = partial(instantaneous, quantity, 22500, 1000)
        registers[f"1.0.{quantity}.7.0.255"] = Register(-2, Unit.VOLTAGE, "V", volts)
    for quantity in (31, 51, 71):
        amperes = partial(instantaneous, quantity, 200, 5000)
        registers[f"1.0.{quantity}.7.0.255"] = Register(-3, Unit.CURRENT, "A", amperes)
    watts = partial(instantaneous, 1, 1500, 30000)
    registers[POWER] = Register(-1, Unit.ACTIVE_POWER, "W", watts)
    return registers


REGISTERS = build_registers()
INTERVAL_COLUMNS = tuple(obis for obis in REGISTERS if ".29." in obis)
BILLING_COLUMNS = tuple(obis for obis in REGISTERS if ".8." in obis)

# A schedule lists what a profile captures during the local day starting at
# `midnight`, as (time, event code). The code is None outside the journals.
Schedule = Callable[[int, datetime], list[tuple[int, int | None]]]


def half_hourly(_address: int, midnight: datetime) -> list[tuple[int, int | None]]:
    return [(int(midnight.timestamp()) + n * HALF_HOUR, None) for n in range(48)]


def daily(_address: int, midnight: datetime) -> list[tuple[int, int | None]]:
    return [(int(midnight.timestamp()), None)]


def monthly(address: int, midnight: datetime) -> list[tuple[int, int | None]]:
    return daily(address, midnight) if midnight.day == 1 else []


def voltage_events(address: int, midnight: datetime) -> list[tuple[int, int | None]]:
    """One phase loss a day; every third day two phases go in the same second."""
    day = midnight.toordinal()
    lost = int(midnight.timestamp()) + noise(address, "voltage", day) % (DAY - 600)
    back = lost + 1 + noise(address, "voltage back", day) % 500
    codes = (1, 3) if day % 3 == 0 else (1 + 2 * (noise(address, "phase", day) % 3),)
    return [*((lost, code) for code in codes), *((back, code + 1) for code in codes)]


def switch_events(address: int, midnight: datetime) -> list[tuple[int, int | None]]:
    """One short power cut a day."""
    day = midnight.toordinal()
    off = int(midnight.timestamp()) + noise(address, "off", day) % (DAY - 600)
    return [(off, 1), (off + 1 + noise(address, "on", day) % 90, 2)]


@dataclass(frozen=True)
class Profile:
    columns: tuple[str, ...]
    schedule: Schedule
    period: int = 0
    scaler_profile: str | None = None
    # For the columns whose scaler or unit in this profile is not the one in `REGISTERS`.
    own_registers: Mapping[str, Register] = field(default_factory=dict)


PROFILES = {
    LOAD: Profile(INTERVAL_COLUMNS, half_hourly, HALF_HOUR, "1.0.94.7.4.255"),
    "1.0.98.2.0.255": Profile(BILLING_COLUMNS, daily, DAY, "1.0.94.7.2.255"),
    "1.0.98.1.0.255": Profile(BILLING_COLUMNS, monthly, 0, "1.0.94.7.1.255"),
    "0.0.99.98.0.255": Profile((VOLTAGE_CODE,), voltage_events),
    SWITCH_JOURNAL: Profile((SWITCH_CODE,), switch_events),
}
