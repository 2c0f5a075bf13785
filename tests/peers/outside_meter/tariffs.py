"""The activity calendar and the special days. They do not steer the tariff registers."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from gurux_dlms import GXInt8, GXUInt8, GXUInt16
from gurux_dlms import objects as gx
from gurux_dlms.enums import DataType, DateTimeSkips

from .common import CALENDAR, SPECIAL_DAYS
from .control import Control, Json

if TYPE_CHECKING:
    from .meter import Meter

SEASON = (bytearray, 12, bytearray)
WEEK = (bytearray, *[GXUInt8] * 7)
DAY_PROFILE = (GXUInt8, [(4, 6, GXUInt16)])
SPECIAL_DAY = (GXUInt16, 5, GXUInt8)
PARTS = ("calendarName", "seasonProfile", "weekProfileTable", "dayProfileTable")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
UNSPECIFIED = bytes.fromhex("ffffffffffffffffff8000ff")
TARIFF_SCRIPTS = bytes([0, 0, 10, 0, 100, 255])


def text(name: bytes) -> str:
    return bytes(name).decode(errors="backslashreplace")


def date_fields(date: Any) -> Json:
    """Wildcards become null."""
    skips = {"year": DateTimeSkips.YEAR, "month": DateTimeSkips.MONTH, "day": DateTimeSkips.DAY}
    fields: Json = {
        name: None if date.skip & skip else getattr(date.value, name) for name, skip in skips.items()
    }
    if date.extra:  # Such as the last day of the month, which gurux-dlms holds as day 1 and a flag.
        fields["extra"] = int(date.extra)
    return fields


def time_of_day(time: Any) -> str:
    hour = "**" if time.skip & DateTimeSkips.HOUR else f"{time.value.hour:02}"
    minute = "**" if time.skip & DateTimeSkips.MINUTE else f"{time.value.minute:02}"
    return f"{hour}:{minute}"


class Calendar(Control):
    READABLE = tuple(range(2, 11))
    WRITABLE = {6: bytearray, 7: [SEASON], 8: [WEEK], 9: [DAY_PROFILE], 10: 12}
    METHODS = {1: GXInt8}

    def __init__(self, meter: Meter) -> None:
        item = gx.GXDLMSActivityCalendar(CALENDAR)
        # Only in this mode does a name that is not ASCII read back as written. The
        # mode also changes the type of the activation time, which is put back here.
        item.isSec = True
        kind = item.getDataType
        item.getDataType = lambda index: DataType.OCTET_STRING if index == 10 else kind(index)
        super().__init__(meter, item)
        self.activation_time: float | None = None
        self.armed = False
        new_year = bytearray.fromhex("ffff0101ff000000008000ff")
        initial = {
            2: bytearray(b"FACTORY"),
            3: [[b"YEAR", new_year, b"WEEK"]],
            4: [[b"WEEK", *[1] * 7]],
            5: [[1, [[bytearray(4), bytearray(TARIFF_SCRIPTS), 1]]]],
            6: bytearray(),
            7: [],
            8: [],
            9: [],
            10: bytearray(UNSPECIFIED),
        }
        for index, value in initial.items():
            self.assign(item, index, value)

    def write(self, index: int, data: bytes) -> None:
        super().write(index, data)
        if index == 10:
            time = self.item.time
            self.armed = not time.skip & (DateTimeSkips.YEAR | DateTimeSkips.MONTH | DateTimeSkips.DAY)
            self.activation_time = self.meter.unix_time(self.settings, time) if self.armed else None
            self.tick()

    def invoke(self, index: int, data: bytes) -> None:
        self.decode(data, self.METHODS[index])
        self._activate()

    def tick(self) -> None:
        if self.armed and self.activation_time is not None and self.activation_time <= self.meter.now():
            self.armed = False
            self._activate()

    def _activate(self) -> None:
        # gurux-dlms has no server side for this. Its setValue builds new lists, so sharing is safe.
        for part in PARTS:
            setattr(self.item, f"{part}Active", getattr(self.item, f"{part}Passive"))
        self.meter.stats["calendar_activations"] += 1

    def state(self) -> Json:
        at = self.activation_time
        return {
            "active_calendar": self._describe("Active"),
            "passive_calendar": self._describe("Passive"),
            "activation_time": None
            if at is None
            else f"{datetime.fromtimestamp(at, UTC):%Y-%m-%dT%H:%M:%SZ}",
        }

    def _describe(self, side: str) -> Json:
        name, seasons, weeks, days = (getattr(self.item, part + side) for part in PARTS)

        def action(it: Any) -> Json:
            time = time_of_day(it.startTime)
            return {"time": time, "script": it.scriptLogicalName, "selector": it.scriptSelector}

        return {
            "name": text(bytes.fromhex(name)),
            "seasons": [
                {"name": text(it.name), **date_fields(it.start), "week": text(it.weekName)} for it in seasons
            ],
            "weeks": [
                {"name": text(it.name), "days": [getattr(it, day) for day in WEEKDAYS]} for it in weeks
            ],
            "days": [{"id": it.dayId, "actions": list(map(action, it.daySchedules))} for it in days],
        }


class SpecialDays(Control):
    READABLE = (2,)
    WRITABLE = {2: [SPECIAL_DAY]}
    METHODS = {1: SPECIAL_DAY, 2: GXUInt16}

    def __init__(self, meter: Meter) -> None:
        super().__init__(meter, gx.GXDLMSSpecialDaysTable(SPECIAL_DAYS))

    def write(self, index: int, data: bytes) -> None:
        self.item.entries = self._parse(self.decode(data, self.WRITABLE[index]))

    def invoke(self, index: int, data: bytes) -> None:
        # The library's own invoke corrupts a table that is not empty.
        argument = self.decode(data, self.METHODS[index])
        number, added = (argument[0], self._parse([argument])) if index == 1 else (argument, [])
        self.item.entries = [it for it in self.item.entries if it.index != number] + added

    def _parse(self, entries: list[Any]) -> list[Any]:
        """Use a spare table, since setValue leaves half the entries behind when one is bad."""
        spare = gx.GXDLMSSpecialDaysTable()
        self.assign(spare, 2, entries)
        return list(spare.entries)

    def state(self) -> Json:
        days = [{"index": it.index, **date_fields(it.date), "day_id": it.dayId} for it in self.item.entries]
        return {"special_days": days}
