"""SET in blocks.

Neither library can serve it: dlms-cosem has only stubs, and gurux-dlms drops
the first block and garbles its answers. Its XML translator does read the blocks.
"""

from __future__ import annotations

from collections.abc import Callable
from xml.etree import ElementTree

from dlms_cosem import cosem
from dlms_cosem.enumerations import DataAccessResult as Result
from dlms_cosem.enumerations import SetRequestType, SetResponseType
from gurux_dlms import GXByteBuffer, GXDLMSTranslator
from gurux_dlms.enums import Command

BLOCK_REQUESTS = (SetRequestType.WITH_FIRST_BLOCK, SetRequestType.WITH_BLOCK)
LARGEST_VALUE = 1 << 20


def parse_block(apdu: bytes) -> tuple[bool, int, bytes]:
    """Whether it is the last block, its number and its data."""
    document = ElementTree.fromstring(GXDLMSTranslator().pduToXml(GXByteBuffer(apdu)))
    fields = {element.tag: element.get("Value", "") for element in document.iter()}
    if "RawData" not in fields:
        raise ValueError("a first block that is not number 1, or has the wrong length")
    data = bytes.fromhex(fields["RawData"])
    return int(fields["LastBlock"], 16) != 0, int(fields["BlockNumber"], 16), data


class LongSet:
    """Collects one association's blocks and hands the whole value to `write`."""

    def __init__(self, write: Callable[[cosem.CosemAttribute, bytes], Result]) -> None:
        self.write = write
        self.target: cosem.CosemAttribute | None = None
        self.data = b""
        self.received = 0

    def abandon(self) -> None:
        self.target, self.data, self.received = None, b"", 0

    def handle(self, apdu: bytes) -> bytes:
        last, number, data = parse_block(apdu)
        invoke, acknowledged = apdu[2], number.to_bytes(4, "big")
        if apdu[1] == SetRequestType.WITH_FIRST_BLOCK:
            self.abandon()
            self.target = cosem.CosemAttribute.from_bytes(apdu[3:12])
        self.data += data
        self.received += 1
        if self.target is None:
            result = Result.NO_LONG_SET_IN_PROGRESS
        elif number != self.received:
            result = Result.DATA_BLOCK_NUMBER_INVALID
        elif len(self.data) > LARGEST_VALUE:
            result = Result.LONG_SET_ABORTED
        elif last:
            result = self.write(self.target, self.data)
        else:
            return bytes([Command.SET_RESPONSE, SetResponseType.WITH_BLOCK, invoke]) + acknowledged
        self.abandon()
        return bytes([Command.SET_RESPONSE, SetResponseType.WITH_LAST_BLOCK, invoke, result]) + acknowledged
