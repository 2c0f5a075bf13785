"""The check of licences and duplicate crates can fail."""

import runpy
from pathlib import Path

CHECK = runpy.run_path(str(Path(__file__).parents[1] / "dependencies.py"))
Crate, faults = CHECK["Crate"], CHECK["faults"]
KNOWN = {Crate(name, str(it), "MIT") for name, count in CHECK["DUPLICATES"].items() for it in range(count)}


def test_a_licence_passes_only_if_permissive_ones_can_meet_it():
    good = ["MIT OR GPL-3.0-only", "MIT / Apache-2.0", "(GPL-2.0 OR MIT) AND ISC"]
    bad = ["", "MPL-2.0", "MIT AND GPL-3.0-only", "(MIT OR ISC) AND LGPL-2.1", "GPL-2.0 AND (ISC OR MIT)"]
    assert [it for it in good + bad if any(faults({Crate("a", "1", it)}, KNOWN))] == bad


def test_a_new_duplicate_is_named():
    [fault] = faults(set(), KNOWN | {Crate("a", "1", "MIT"), Crate("a", "2", "MIT")})
    assert "2 versions of a" in fault
