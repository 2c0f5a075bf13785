"""A wrong configuration exits 2 and says where and why."""

import re

import pytest

SITE = {
    "bus.riser": {"serial": "no-such-port", "baud": 9600, "framing": "hdlc"},
    "meter.flat-17": {"bus": "riser", "address": 17, "access": "reader"},
    "meter.flat-18": {"bus": "riser", "address": 18, "access": "reader"},
}

# The line to spoil, what it becomes, and words that the message must hold.
MISTAKES = {
    "misspelt key": ("address = 18", "adress = 18", ["adress", "address"]),
    "misspelt table": ("[meter.flat-18]", "[metre.flat-18]", ["metre", "meter"]),
    "wrong type": ("baud = 9600", 'baud = "fast"', ["baud", "whole number", "text"]),
    "unknown choice": ('framing = "hdlc"', 'framing = "hdcl"', ["framing", "hdcl", "hdlc"]),
    "unknown zone": ('timezone = "Europe/Moscow"', 'timezone = "Europe/Moskow"', ["timezone", "Moskow"]),
    "address out of range": ("address = 18", "address = 70000", ["address", "70000"]),
    "address used twice": ("address = 18", "address = 17", ["address", "flat-17", "flat-18"]),
    "unknown bus": ('bus = "riser"', 'bus = "raiser"', ["bus", "raiser", "riser"]),
    "short key": ('encryption_key = "0001', 'encryption_key = "', ["encryption_key"]),
    "broken syntax": ("baud = 9600", "baud 9600", []),
}


def test_check_accepts_a_good_file_and_touches_nothing(unit):
    unit.configure(SITE)
    assert unit.call("check").code == 0
    assert not unit.data_dir.exists()


@pytest.mark.parametrize("command", [["check"], ["run", "--once"]], ids=["check", "run"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_with_its_file_and_line(unit, mistake, command):
    good, bad, words = MISTAKES[mistake]
    unit.configure(SITE)
    text = unit.config.read_text()
    line = text[: text.index(good)].count("\n") + 1
    unit.config.write_text(text.replace(good, bad, 1))

    outcome = unit.call(*command)
    assert outcome.code == 2
    assert re.search(rf"{re.escape(str(unit.config))}\D+{line}\b", outcome.stderr)
    assert [word for word in words if word not in outcome.stderr] == []
    assert "0a0b0c0d" not in outcome.stderr


def test_a_missing_file_is_named(unit):
    outcome = unit.call("check")
    assert outcome.code == 2
    assert str(unit.config) in outcome.stderr
