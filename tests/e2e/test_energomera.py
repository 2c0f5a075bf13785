"""Energomera's protocols against recordings of real meters, and against an outside parser."""

import socket
from decimal import Decimal

from iec62056_21.messages import DataBlock

from rig.native import SimulatedMeters, decoded, recordings
from rig.process import PATIENCE

# Where a source describes a value in words: our name for it.
NAMES = {
    "Irms": "CURRE 1",
    "Voltage angle L2-L3": "400B 2",
    "Voltage angle L3-L1": "400B 3",
    "Serial": "5003 1",
}


def decode_all(binary, captures):
    """One run for all: a request and an answer each give one message."""
    pieces = [piece for capture in captures for piece in (capture["request"], capture["response"])]
    messages = decoded(binary, "energomera", {"id": "all", "request": None, "response": None}, *pieces)
    assert len(messages) == len(pieces)
    return messages[::2], messages[1::2]


def test_every_recording_gives_its_values(binary, shared):
    captures = recordings(shared, "energomera-iec", "energomera-ce")
    assert len(captures) >= 43
    requests, answers = decode_all(binary, captures)
    assert "777777" not in str(requests) and "31de0b" not in str(requests)
    for capture, answer in zip(captures, answers, strict=True):
        assert answer["kind"] == ("error" if capture["id"].endswith("-error") else "answer"), capture["id"]
        values = {value["name"]: value for value in answer.get("values", [])}
        names = NAMES | {"Frequency": "400D 1" if "400D 1" in values else "FREQU 1"}
        for expected in capture["expect"]:
            found = values[names.get(expected["what"], expected["what"])]
            # That source drops the leading zeros.
            value = found["value"].lstrip("0") if expected["what"] == "Serial" else found["value"]
            assert value == expected["value"], capture["id"]
            assert expected["unit"] in ("", found["unit"]), capture["id"]


def test_a_password_is_masked(binary):
    requests = [framed(b"P1\x02(777777)").hex(), framed(b"W1\x02PASSW(777777)").hex()]
    messages = decoded(binary, "energomera", {"id": "", "request": None, "response": None}, *requests)
    assert [message["command"] for message in messages] == ["P1", "W1"]
    assert "777777" not in str(messages)


def framed(body):
    return b"\x01" + body + bytes([3, (sum(body) + 3) % 128])


def ask(line, query):
    line.sendall(b"/?17!" + framed(b"R1\x02" + query.encode()))
    answer = b""
    while answer[-2:-1] != b"\x03":
        piece = line.recv(4096)
        assert piece
        answer += piece
    return answer


def test_an_outside_parser_splits_the_simulated_meters_answers_as_we_do(binary, processes):
    meters = SimulatedMeters(binary, processes, "Energomera", 17)
    days = [cell for cell in meters.cells if cell[1] == "1.0.98.2.0.255"]
    # In Moscow time, a day ends at 21:00 UTC of its own date.
    end = days[-1][2]
    date = f"{end[8:10]}.{end[5:7]}.{end[2:4]}"
    queries = [f"ENDPE({date})", f"GRAPE({date})", "ET0PE()", "VOLTA()", "DATE_()", "SNUMB()"]
    with socket.create_connection(("127.0.0.1", meters.port), PATIENCE) as line:
        answers = [ask(line, query) for query in queries]
    blocks = [DataBlock.from_representation(answer[1:-2].decode()) for answer in answers]
    theirs = [[item.value for line in block.data_lines for item in line.data_sets] for block in blocks]
    nothing = {"id": "simulated", "request": None, "response": None}
    ours = decoded(binary, "energomera", nothing, *(answer.hex() for answer in answers))
    assert theirs == [[value["value"] for value in answer["values"]] for answer in ours]
    assert [Decimal(kwh) * 1000 for kwh in theirs[0]] == [Decimal(cell[4]) for cell in days if cell[2] == end]
    periods = [cell[4] for cell in meters.cells if cell[3] == "1.0.1.29.0.255" and cell[2] <= end]
    assert [Decimal(kw) * 500 for kw in theirs[1]] == [Decimal(wh) for wh in periods[-48:]]
