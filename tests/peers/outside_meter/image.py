"""Image transfer. gurux-dlms encodes the attributes, but its methods are broken, so they are done here."""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING

from dlms_cosem.enumerations import DataAccessResult as Result
from gurux_dlms import GXInt8, GXUInt32
from gurux_dlms import objects as gx
from gurux_dlms.objects.enums import ImageTransferStatus as Status

from .common import IMAGE_TRANSFER, Refused
from .control import Control, Json

if TYPE_CHECKING:
    from .meter import Meter

BLOCK_SIZE = 200
LARGEST_IMAGE = 16 << 20


class ImageTransfer(Control):
    READABLE = tuple(range(2, 8))
    WRITABLE = {5: bool}
    METHODS = {1: (bytearray, GXUInt32), 2: (GXUInt32, bytearray), 3: GXInt8, 4: GXInt8}

    def __init__(self, meter: Meter) -> None:
        super().__init__(meter, gx.GXDLMSImageTransfer(IMAGE_TRANSFER))
        self.item.imageBlockSize = BLOCK_SIZE
        self.identifier = b""
        self.size = 0
        self.blocks: list[bytes] = []  # Empty where one is missing.
        self.activated: str | None = None

    def invoke(self, index: int, data: bytes) -> None:
        argument = self.decode(data, self.METHODS[index])
        if not self.item.imageTransferEnabled:
            raise Refused(Result.READ_WRITE_DENIED)
        if index == 1:
            self._initiate(*argument)
        elif not self.blocks:
            raise Refused(Result.OTHER_REASON)
        elif index == 2:
            self._store(*argument)
        elif index == 3:
            self._verify()
        else:
            self.activated = self._verify().hex()
            self.item.imageTransferStatus = Status.IMAGE_ACTIVATION_SUCCESSFUL
            self.meter.stats["activations"] += 1

    def _initiate(self, identifier: bytearray, size: int) -> None:
        if not 0 < size <= LARGEST_IMAGE:
            raise Refused(Result.OTHER_REASON)
        self.identifier, self.size = bytes(identifier), size
        self.blocks = [b""] * len(range(0, size, BLOCK_SIZE))
        self._mark_unverified()

    def _store(self, number: int, block: bytearray) -> None:
        if number >= len(self.blocks) or len(block) != min(BLOCK_SIZE, self.size - number * BLOCK_SIZE):
            raise Refused(Result.OTHER_REASON)
        self.blocks[number] = bytes(block)
        self._mark_unverified()
        self.meter.stats["image_blocks"] += 1

    def _mark_unverified(self) -> None:
        self.item.imageActivateInfo = []
        self.item.imageTransferStatus = Status.IMAGE_TRANSFER_INITIATED

    def _verify(self) -> bytes:
        """Any complete image passes. Its SHA-256 stands in for a signature."""
        if not all(self.blocks):
            self.item.imageTransferStatus = Status.IMAGE_VERIFICATION_FAILED
            raise Refused(Result.OTHER_REASON)
        digest = hashlib.sha256(b"".join(self.blocks)).digest()
        self.assign(self.item, 7, [[self.size, self.identifier, digest]])
        self.item.imageTransferStatus = Status.IMAGE_VERIFICATION_SUCCESSFUL
        return digest

    def refresh(self) -> None:
        bits = "".join("1" if block else "0" for block in self.blocks)
        self.item.imageTransferredBlocksStatus = bits
        self.item.imageFirstNotTransferredBlockNumber = (bits + "0").index("0")

    def state(self) -> Json:
        return {"image_status": int(self.item.imageTransferStatus), "image_sha256": self.activated}
