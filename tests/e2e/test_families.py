"""The manual's family files are valid, and a mistake in one is named."""

import re
from pathlib import Path

import pytest

MANUAL = (Path(__file__).parents[2] / "docs/families.md").read_text(encoding="utf-8")
EXAMPLES = dict(re.findall(r"```toml\n# families/(\S+)\n(.*?)```", MANUAL, re.DOTALL))
SITE = {
    "bus.riser": {"serial": "no-such-port"},
    "meter.flat-17": {"bus": "riser", "address": 17, "access": "reader", "family": "acme"},
}

# The text to spoil, what it becomes, and words that the message must hold.
MISTAKES = {
    "misspelt key": ("rows =", "rowz =", ["rowz", "rows"]),
    "unknown parent": ('"generic"', '"generik"', ["generik", "generic"]),
    "group out of range": ('"0.0.99.98.1.255"', '"0.0.99.98.1.256"', ["256"]),
    "no class": ('"3/1.0.32', '"1.0.32', ["class"]),
    "too many codes": ("96.10.{1-2}", "{0-99}.{0-99}.1", ["1024"]),
    "too many objects": ("3/1.0.32.7.0", "3/1.0.{1-60}.7.{1-10}", ["512"]),
}


def write(unit, files, encoding="utf-8"):
    directory = unit.config.parent / "families"
    directory.mkdir(exist_ok=True)
    for name, text in files.items():
        (directory / name).write_text(text, encoding=encoding, newline="\r\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_examples_pass_check(unit, encoding):
    assert sorted(EXAMPLES) == ["acme.toml", "spodes.toml"]
    unit.configure(SITE)
    assert unit.call("check").code == 2
    write(unit, EXAMPLES, encoding)
    assert "is valid" in unit.output("check")


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_with_its_file_and_line(unit, mistake):
    good, bad, words = MISTAKES[mistake]
    text = EXAMPLES["acme.toml"]
    line = text[: text.index(good)].count("\n") + 1
    unit.configure(SITE)
    write(unit, {"acme.toml": text.replace(good, bad, 1)})

    outcome = unit.call("check")
    assert outcome.code == 2
    assert re.search(rf"acme\.toml\D+{line}\b", outcome.stderr)
    assert [word for word in words if word not in outcome.stderr] == []
