"""What earlier releases have left in tests/compatibility, and stores that later ones may leave."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rig.release import ALL_TIME, Site, unpack
from rig.shapes import losses, shape

RELEASES = sorted(it.parent for it in (Path(__file__).parents[1] / "compatibility").glob("*/site.toml"))


def assert_carries_on(site, release):
    kept = json.loads(site.unit.config.with_name("records.json").read_text())
    assert all(
        kept[kind] for kind in ("readings", "events", "alarms", "pushes", "audit", "balance", "backlog")
    )
    assert (kept["waited"], kept["relay commands"], kept["exit"]["other keys"]) == ("done", 0, 0)
    # Without a backup, the rotated keys raise an alarm of the unit. The transcript has only alarms of meters.
    site.unit.output("backup", str(site.unit.config.with_name("backup.zip")))
    same, transcript = site.observe()
    # Each day that has ended since adds one.
    same |= {kind: same[kind][: len(kept[kind])] for kind in ("balance", "balance.csv")}
    assert list(losses(kept, same, is_shape=False)) == []
    assert (
        list(losses(json.loads((release / "transcript.json").read_text()), transcript, is_shape=True)) == []
    )
    assert site.remote.subscriber.gaps() == []
    assert "ERROR" not in site.remote.daemon.log()


@pytest.mark.parametrize("release", RELEASES, ids=lambda it: it.name)
def test_all_that_a_release_has_left_still_works(binary, processes, release):
    assert_carries_on(Site.resumed(binary, processes, release), release)


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda it: it.name)
def test_the_backup_of_a_release_is_restored(unit, tmp_path, release):
    unpack(release, tmp_path)
    kept = json.loads((tmp_path / "records.json").read_text())["readings"]
    unit.output("restore", str(release / "backup.zip"))
    lines = unit.output("export", "readings", "--format", "jsonl", *ALL_TIME).splitlines()
    restored = [json.loads(line, parse_float=lambda digits: f"#{digits}") for line in lines]
    assert kept and list(losses(kept, restored, is_shape=False)) == []


def test_the_present_version_has_left_its_own(unit):
    assert unit.output("--version").split()[1] in [it.name for it in RELEASES]


def test_a_later_release_may_add_tables_columns_and_indexes(binary, processes, unit):
    release = next(it for it in RELEASES if it.name in unit.output("--version").split())
    site = Site.resumed(binary, processes, release)
    with closing(sqlite3.connect(site.unit.data_dir / "meterhub.db", isolation_level=None)) as db:
        tables = db.execute("SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'")
        for [table] in tables.fetchall():
            db.execute(f"ALTER TABLE {table} ADD COLUMN later INTEGER NOT NULL DEFAULT 0")
        db.executescript(
            """CREATE TABLE novelties (it); INSERT INTO novelties VALUES (7);
               CREATE INDEX meters_by_later ON meters (later); PRAGMA user_version = 1000"""
        )
    assert_carries_on(site, release)
    assert site.remote.daemon.terminate() == 0
    with closing(sqlite3.connect(site.unit.data_dir / "meterhub.db")) as db:
        assert db.execute("SELECT it, user_version FROM novelties, pragma_user_version").fetchall() == [
            (7, 1000)
        ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("UPDATE meta SET value = 1000 WHERE key = 'oldest_reader'", "only a later release"),
        ("UPDATE meta SET value = 'soon' WHERE key = 'oldest_reader'", "only a later release"),
        ("DROP TABLE meta", "only a later release"),
        ("PRAGMA application_id = 7", "not a meterhub store"),
    ],
)
def test_any_other_store_is_refused_untouched(unit, processes, change, cause):
    unpack(RELEASES[0], processes.directory)
    (unit.data_dir / "overlay.json").unlink()
    unit.configure()
    store = [unit.data_dir / name for name in ("meterhub.db", "meterhub.db-wal")]
    with closing(sqlite3.connect(store[0])) as db:
        db.executescript(f"{change}; PRAGMA user_version = 1000")
        # As a power cut leaves it, with the change still in the WAL.
        left = {file: file.read_bytes() for file in store}
    for file, contents in left.items():
        file.write_bytes(contents)
    left |= {file: file.read_bytes() for file in unit.data_dir.glob("*/*")}

    for arguments in (["run"], ["status"], ["export", "events"], ["command", '{"op":"logs"}']):
        outcome = unit.call(*arguments)
        assert outcome.code == 1 and cause in outcome.stderr, arguments
    assert [file.name for file, contents in left.items() if file.read_bytes() != contents] == []


def test_the_comparison_allows_additions_and_nothing_else():
    old = {"rows": [{"seq": 1, "flags": []}, {"seq": 2}], "unit": "Wh"}
    added = {"rows": [{"seq": 1, "flags": [], "new": 1}, {"seq": 2}], "unit": "Wh", "new": 1}
    assert not any(losses(old, added, is_shape=False)) and not any(losses(shape(old), shape(added), True))
    for broken in (
        {**old, "unit": 30},
        {"rows": old["rows"]},
        {**old, "rows": [{"number": 1}, {"number": 2}]},
    ):
        assert any(losses(old, broken, is_shape=False)) and any(losses(shape(old), shape(broken), True))
    assert any(losses(old, {**old, "rows": old["rows"][:1]}, is_shape=False))
