"""A meter for each shipped register map, served by pymodbus over TCP, RTU over TCP, and a pseudo-terminal.

It prints the two ports and the terminal as a line of JSON. Any register that is not listed here is refused.
"""

import asyncio
import json
import os
import socket
import tty

from pymodbus import FramerType
from pymodbus.client.mixin import ModbusClientMixin
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

NAN = float("nan")


def floats(address: int, *values: float) -> SimData:
    return SimData(address, values=[float(it) for it in values], datatype=DataType.FLOAT32)


def integers(address: int, kind: str, *values: int) -> SimData:
    return SimData(address, values=list(values), datatype=DataType[kind])


def low_word_first(address: int, *values: int) -> SimData:
    kind = ModbusClientMixin.DATATYPE.UINT64
    words = [word for it in values for word in ModbusClientMixin.convert_to_registers(it, kind, "little")]
    return SimData(address, values=words, datatype=DataType.REGISTERS)


def device(unit: int, holding: list[SimData], inputs: list[SimData]) -> SimDevice:
    def bits() -> list[SimData]:
        return [SimData(0, values=False, datatype=DataType.BITS)]

    return SimDevice(unit, (bits(), bits(), holding or [SimData(0)], inputs or [SimData(0)]))


def devices() -> list[SimDevice]:
    sdm = [floats(0x46, 49.98, 1234.567, 8.9, 77.7, 0.25)]
    sdm120 = [floats(6 * place, it) for place, it in enumerate([230.1, 5.25, -1200.5, 1208, 130, -0.99])]
    sdm630 = [
        floats(
            0x00, 230.1, 231.2, 232.3, 1.1, 2.2, 3.3, 250, 500, -750, 253, 508, 766, 31, 32, 33, 0.9, 0.8, NAN
        ),
        *(floats(0x34, 0.5), floats(0x38, 1527), floats(0x3C, 96, 0.7)),
        floats(0x15A, 400.1, 400.2, 434.267, 1, 2, 5.9),
    ]
    wb = [
        low_word_first(0x1200, 123_456_789_012, 3, 4, 5, 6),
        *(low_word_first(0x1220, 7), low_word_first(0x1230, 8)),
        integers(0x1300, "INT32", -100_000, 1, 2, 3, 4),
        *(integers(0x10D9, "UINT16", 23_010, 23_120, 23_230), integers(0x10DD, "UINT16", 1100, 2200, 3300)),
        integers(0x10F8, "UINT16", 5001),
    ]
    wb_2 = integers(0x1410, "UINT32", 1_500_000_000, 1_510_000_000, 0, 4_000_000, 1, 2)
    abb = [
        *(integers(0x5000, "UINT64", 123_456, 2**64 - 1), integers(0x500C, "UINT64", 700, 800)),
        integers(0x5460, "UINT64", 1, 2, 3, 4, 5, 6),
        *(integers(0x5B00, "UINT32", 2301, 2312, 2323), integers(0x5B0C, "UINT32", 110, 220, 330)),
        *(integers(0x5B14, "INT32", -75_012, 1, 2, 2**31 - 1), integers(0x5B2C, "UINT16", 4998)),
        integers(0x5B3A, "INT16", -990, 1, 2, 3),
    ]
    iem = [
        *(integers(0xC83, "INT64", 9_007_199_254_740_993, 2), integers(0xC93, "INT64", 3, 4)),
        *(integers(0xDBD, "INT64", 5, 6, 7), integers(0x81, "UINT32", 19_000_006)),
        *(
            floats(0xBB7, 1.1, 2.2, 3.3),
            floats(0xBD3, 230.1, 231.2, 232.3),
            floats(0xBED, 0.25, 0.5, 0.75, 1.5),
        ),
        *(floats(0xBFB, 0.096), floats(0xC03, 1.527), floats(0xC25, 49.98)),
    ]
    dtsu = [
        *(floats(0x101E, 1234.56), floats(0x1028, 8.9), floats(0x2044, 4998)),
        floats(0x2006, 2301, 2312, 2323, 1100, 2200, 3300, -15_005, 1, 2, 3, 960, 4, 5, 6),
        floats(0x202A, -990, 7, 8, 9),
    ]
    abb_serial = integers(0x8900, "UINT32", 19_000_005)
    return [
        device(1, [integers(0xFC00, "UINT32", 19_000_001)], [*sdm630, *sdm]),
        # Old firmware has no serial number.
        device(2, [], [*sdm120, *sdm]),
        device(3, [], [*wb, wb_2, integers(0x10E, "UINT32", 19_000_003)]),
        device(4, [], [*wb, integers(0x10E, "UINT32", 19_000_004)]),
        device(5, [*abb, abb_serial, integers(0x5170, "UINT64", 100_000, 23_456, 0, 0)], []),
        device(6, iem, []),
        device(7, dtsu, []),
        # These have something else where the tariffs may be, and nothing there.
        device(8, [*abb, integers(0x5170, "UINT64", 5, 6, 7, 8)], []),
        device(9, abb, []),
    ]


def null_modem() -> tuple[str, str]:
    """Two terminals, each of which receives what is written to the other."""
    (one, one_end), (other, other_end) = os.openpty(), os.openpty()

    def copy(source: int, sink: int) -> None:
        os.write(sink, os.read(source, 4096))

    for end, source, sink in [(one_end, one, other), (other_end, other, one)]:
        tty.setraw(end)
        asyncio.get_running_loop().add_reader(source, copy, source, sink)
    return os.ttyname(one_end), os.ttyname(other_end)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


async def main() -> None:
    ports = {}
    for name, framer in [("tcp", FramerType.SOCKET), ("rtu", FramerType.RTU)]:
        ports[name] = free_port()
        address = ("127.0.0.1", ports[name])
        server = ModbusTcpServer(devices(), framer=framer, address=address, ignore_missing_devices=True)
        await server.serve_forever(background=True)
    own, other = null_modem()
    serial = ModbusSerialServer(devices(), port=own, baudrate=9600, ignore_missing_devices=True)
    await serial.serve_forever(background=True)
    print(json.dumps({**ports, "pty": other}), flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main())
