"""The power limiter. It holds its settings and never trips the relay."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dlms_cosem.enumerations import DataAccessResult as Result
from gurux_dlms import GXUInt32
from gurux_dlms import objects as gx
from gurux_dlms.enums import DataType

from .common import LIMITER, POWER, Refused
from .control import Control, Json

if TYPE_CHECKING:
    from .meter import Meter

THRESHOLDS = (3, 4)


class Limiter(Control):
    READABLE = (2, 3, 4, 6, 7)
    WRITABLE = {3: int, 4: int, 6: GXUInt32, 7: GXUInt32}

    def __init__(self, meter: Meter) -> None:
        item = gx.GXDLMSLimiter(LIMITER)
        item.monitoredValue, item.monitoredAttributeIndex = meter.objects[POWER], 2
        item.monitoredValue.setDataType(2, DataType.INT32)
        item.thresholdActive = item.thresholdNormal = 150000
        item.minOverThresholdDuration = item.minUnderThresholdDuration = 60
        for index in THRESHOLDS:
            item.setDataType(index, DataType.INT32)
        super().__init__(meter, item)

    def write(self, index: int, data: bytes) -> None:
        # gurux-dlms decodes a double-long to a bare int, so only the tag tells the type.
        if index in THRESHOLDS and data[:1] != bytes([DataType.INT32]):
            raise Refused(Result.TYPE_UNMATCHED)
        super().write(index, data)

    def state(self) -> Json:
        item = self.item
        return {
            "limiter": {
                "threshold": item.thresholdActive,
                "threshold_normal": item.thresholdNormal,
                "seconds_over": item.minOverThresholdDuration,
                "seconds_under": item.minUnderThresholdDuration,
            }
        }
