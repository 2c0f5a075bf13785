"""What the objects of `--controls` share: an interface, and strict decoding of what clients send."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from dlms_cosem.enumerations import DataAccessResult as Result
from gurux_dlms import GXByteBuffer
from gurux_dlms.GXArray import GXArray
from gurux_dlms.GXDLMSSettings import GXDLMSSettings
from gurux_dlms.GXStructure import GXStructure
from gurux_dlms.internal._GXCommon import _GXCommon
from gurux_dlms.internal._GXDataInfo import _GXDataInfo
from gurux_dlms.ValueEventArgs import ValueEventArgs

from .common import Refused

if TYPE_CHECKING:
    from .meter import Meter

Json = dict[str, Any]


def fits(value: Any, shape: Any) -> bool:
    """A shape is a list for an array, a tuple for a structure, a length for an octet-string, or a type."""
    if isinstance(shape, list):
        return isinstance(value, GXArray) and all(fits(item, shape[0]) for item in value)
    if isinstance(shape, tuple):
        return isinstance(value, GXStructure) and len(value) == len(shape) and all(map(fits, value, shape))
    if isinstance(shape, int):
        return isinstance(value, bytearray) and len(value) == shape
    return type(value) is shape


class Control:
    """One gurux-dlms object, and what the meter does when a client changes it."""

    READABLE: ClassVar[tuple[int, ...]] = ()
    WRITABLE: ClassVar[dict[int, Any]] = {}  # The shape of each attribute.
    METHODS: ClassVar[dict[int, Any]] = {}  # The shape of each argument.

    def __init__(self, meter: Meter, item: Any) -> None:
        self.meter, self.item = meter, item
        self.settings = GXDLMSSettings(True, None)
        self.settings.useUtc2NormalTime = meter.options.deviation == "inverted"

    def write(self, index: int, data: bytes) -> None:
        self.assign(self.item, index, self.decode(data, self.WRITABLE[index]))

    def invoke(self, index: int, data: bytes) -> None:
        raise Refused(Result.READ_WRITE_DENIED)

    def tick(self) -> None:
        """Do whatever has fallen due."""

    def refresh(self) -> None:
        """Bring the attributes up to date for a read."""

    def state(self) -> Json:
        """This object's part of the state file."""
        return {}

    def decode(self, data: bytes, shape: Any) -> Any:
        """The object classes take any type and ignore surplus items, which would hide a client's slips."""
        buffer, info = GXByteBuffer(data), _GXDataInfo()
        try:
            value = _GXCommon.getData(self.settings, buffer, info)
        except Exception as error:  # The codec raises all sorts on malformed input.
            raise Refused(Result.TYPE_UNMATCHED) from error
        if not info.complete or buffer.available() or not fits(value, shape):
            raise Refused(Result.TYPE_UNMATCHED)
        return value

    def assign(self, item: Any, index: int, value: Any) -> None:
        event = ValueEventArgs(self.settings, item, index)
        event.value = value
        try:
            item.setValue(self.settings, event)
        except ValueError as error:  # A date or time that does not exist.
            raise Refused(Result.OTHER_REASON) from error
