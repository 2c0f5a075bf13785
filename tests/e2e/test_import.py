"""`meters import` takes the list that an installer really has, and its meters are collected."""

import csv
import io
import json
import subprocess
import zipfile

import openpyxl
import pytest

from rig.process import PATIENCE

HEADER = ["name", "bus", "address", "access", "serial", "password", "family"]
RUSSIAN = ["Имя", "Шина", "Сетевой адрес", "Доступ", "Заводской №", "Пароль", "Семейство"]
ROWS = [
    ["Квартира 1", "riser", "17", "reader", "00412345", "00001234", "spodes"],
    ["flat-2", "riser", "18", "reader", "12345678901234", "a;b,&<c", ""],
    ["flat-3", "riser", "1019", "configurator", "", "", ""],
]
METERS = {
    row[0]: {
        key: int(cell) if key == "address" else cell
        for key, cell in zip(HEADER[1:], row[1:], strict=True)
        if cell
    }
    for row in ROWS
}
TABLE = [HEADER, *ROWS]
TITLED = [["Дом 5; стояк 1, список счётчиков"], [], RUSSIAN, ROWS[0], [], [""] * 7, *ROWS[1:], [""] * 7]


def text(rows, separator=",", encoding="utf-8", **options):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, **options).writerows(rows)
    return out.getvalue().encode(encoding)


def workbook(rows, adjust=lambda sheet: None):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    adjust(book.active)
    book.save(out)
    return out.getvalue()


def rewritten(change, columns=HEADER):
    def cells(row):
        return [change(it) if it and key in columns else it for key, it in zip(HEADER, row, strict=True)]

    return [HEADER, *map(cells, ROWS)]


def in_digits(zero):
    return rewritten(lambda cell: cell.translate({ord("0") + it: zero + it for it in range(10)}))


def as_numbers(sheet):
    for name in ("C2", "C3", "C4", "E2", "E3", "F2"):
        sheet[name] = int(sheet[name].value)
    sheet["E2"].number_format = sheet["F2"].number_format = "00000000"


def spread_over_sheets(sheet):
    sheet.parent.create_sheet("Notes", 0).append(["Ask for the key at flat 3"])
    for title, state in [("Old", "hidden"), ("Second", "visible")]:
        other = sheet.parent.create_sheet(title)
        other.sheet_state = state
        other.append(RUSSIAN)
        other.append(ROWS[2])


SAVED = {
    "plain": lambda: text(TABLE, lineterminator="\n"),
    "UTF-8 with a mark": lambda: text(TABLE, encoding="utf-8-sig"),
    "UTF-16 with tabs": lambda: text(TABLE, "\t", "utf-16"),
    "UTF-16 big-endian, unmarked": lambda: text(TITLED, ";", "utf-16-be"),
    "Windows-1251 with a title": lambda: text(TITLED, ";", "cp1251"),
    "sep= line": lambda: b"sep=;\r\n" + text(TABLE, ";"),
    "all quoted": lambda: text(TABLE, quoting=csv.QUOTE_ALL),
    "capitals, reversed": lambda: text(row[::-1] for row in [[it.upper() for it in HEADER], *ROWS]),
    "extra columns": lambda: text([["№", *RUSSIAN, "Адрес"], *([1, *row, "Мира,\n5"] for row in ROWS)]),
    "padding": lambda: text(rewritten(lambda cell: f" {cell}\xa0".replace(" 1", "\xa01"))),
    "Persian digits": lambda: text(in_digits(0x6F0)),
    "Arabic-Indic digits": lambda: text(in_digits(0x660)),
    "17.0": lambda: text(rewritten(lambda cell: f"{cell}.0", ["address"])),
    "names in capitals": lambda: text(rewritten(str.upper, ["bus", "access", "family"])),
    "JSON": lambda: json.dumps([{"name": name, **it, "baud": 9600} for name, it in METERS.items()]).encode(),
    "XLSX": lambda: workbook(TABLE),
    "XLSX with a title": lambda: workbook(TITLED, lambda sheet: sheet.merge_cells("A1:G1")),
    "XLSX with numbers": lambda: workbook(TABLE, as_numbers),
    "XLSX with a merged bus": lambda: workbook(TABLE, lambda sheet: sheet.merge_cells("B2:B4")),
    "XLSX on several sheets": lambda: workbook(TABLE[:3], spread_over_sheets),
}


@pytest.fixture
def site(unit):
    unit.configure({"bus.riser": {"serial": "no-such-port"}})
    return unit


def save(unit, contents, name="list.csv"):
    path = unit.config.with_name(name)
    path.write_bytes(contents)
    return str(path)


def overlay(unit):
    return json.loads((unit.data_dir / "overlay.json").read_text())


def listed(meters, password=""):
    rows = [
        [f"flat-{it['address']}", "riser", it["address"], "reader", it["serial"], password] for it in meters
    ]
    return text([HEADER[:6], *rows])


@pytest.mark.parametrize("way", SAVED)
def test_a_list_imports_the_same_meters_however_it_was_saved(site, way):
    report = json.loads(site.output("meters", "import", save(site, SAVED[way]()), "--json"))
    assert report["added"] == list(METERS)
    assert overlay(site) == {"format": 1, "revision": 1, "patch": {"meter": METERS}}


def test_a_dash_reads_standard_input(site):
    command = [site.binary, "-c", site.config, "meters", "import", "-"]
    subprocess.run(command, input=workbook(TABLE), check=True, timeout=PATIENCE)
    assert overlay(site)["patch"]["meter"] == METERS


def test_a_dry_run_an_import_a_repeat_and_an_update(site):
    path, written = save(site, text(TABLE)), site.config.read_bytes()
    assert "3 meters added" in site.output("meters", "import", path, "--dry-run")
    assert not site.data_dir.exists()

    site.output("meters", "import", path)
    first = (site.data_dir / "overlay.json").stat()
    assert first.st_mode & 0o777 == 0o600
    assert "3 meters on 1 bus" in site.output("check")
    assert set(site.problems()) == set(METERS)

    assert "0 meters added, 0 updated, 3 unchanged" in site.output("meters", "import", path)
    assert (site.data_dir / "overlay.json").stat().st_ino == first.st_ino

    outcome = site.call("meters", "import", save(site, text(TABLE).replace(b"00001234", b"hunter2")))
    assert "updated Квартира 1: password" in outcome.stdout
    assert "hunter2" not in outcome.stdout + outcome.stderr
    assert site.config.read_bytes() == written


@pytest.mark.parametrize(("write", "rounded"), [(text, "1,23E+13"), (workbook, 1.23e13)], ids=["CSV", "XLSX"])
def test_one_bad_row_keeps_all_out(site, write, rounded):
    bad = [["a", "riser", 20, "reader", rounded, "hunter2"], [], ["b", "raiser", 21, "reader", "", "hunter2"]]
    outcome = site.call("meters", "import", save(site, write([RUSSIAN, *ROWS, *bad])))
    assert outcome.code == 2
    first, second, last = outcome.stderr.splitlines()
    assert 'row 5, column serial ("Заводской №")' in first
    assert "1,23E+13" in first
    assert "row 7, column bus" in second
    assert "nothing was imported" in last
    assert "hunter2" not in outcome.stderr
    assert not site.data_dir.exists()


def swollen():
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * (17 << 20))
    return out.getvalue()


UNREADABLE = {
    "limit of 16 MiB": swollen,
    "limit of 4096 KiB": lambda: b"\n" * (5 << 20),
    "limit of 12000 rows": lambda: text([HEADER, *ROWS * 7000]),
    "damaged": lambda: workbook(TABLE)[:-200],
    "XLS workbook": lambda: bytes.fromhex("d0cf11e0a1b11ae1") + bytes(500),
    "save the file as UTF-8": lambda: text(TABLE, encoding="cp866"),
    "formula": lambda: workbook([HEADER, ["a", "riser", "=16+1", "reader"]]),
}


@pytest.mark.parametrize("cause", UNREADABLE)
def test_what_cannot_be_read_is_refused_with_the_cause(site, cause):
    outcome = site.call("meters", "import", save(site, UNREADABLE[cause]()))
    assert outcome.code == 2
    assert cause in outcome.stderr


def test_imports_at_the_same_time_all_go_in(site):
    paths = [save(site, text([HEADER, [f"m{it}", "riser", it, "reader"]]), f"{it}.csv") for it in range(8)]
    imports = [site.start("meters", "import", path) for path in paths]
    assert [process.wait() for process in imports] == [0] * 8
    assert overlay(site)["revision"] == len(overlay(site)["patch"]["meter"]) == 8


def test_a_file_that_no_longer_fits_says_how_to_get_out(site):
    site.output("meters", "import", save(site, text(TABLE)))
    del site.tables["access.configurator"]
    site.configure()
    outcome = site.call("check")
    assert outcome.code == 2
    assert "overlay.json: meter.flat-3.access" in outcome.stderr
    assert "meters remove" in outcome.stderr

    assert site.call("meters", "remove", "flat-3", "flat-4").code == 2
    site.output("meters", "remove", "flat-3")
    assert "2 meters" in site.output("check")
    site.output("meters", "remove", "--all")
    assert "0 meters" in site.output("check")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_the_configuration_file_survives_windows(unit, start_meters, encoding):
    meters = start_meters(days=1)
    spaced = bytes(range(0xD0, 0xE0)).hex(" ").upper()
    unit.configure(meters.tables("configurator"), {"access.configurator": {"authentication_key": spaced}})
    unit.config.write_bytes(unit.config.read_text().replace("\n", "\r\n").encode(encoding))
    assert meters.meters[0]["serial"] in unit.output("read", "flat-17", "0.0.96.1.0.255")


def test_imported_meters_are_collected_with_their_own_password(unit, start_meters):
    meters = start_meters("--password", "00004711", addresses=(17, 18))
    unit.configure({"bus.riser": meters.tables()["bus.riser"]})
    unit.output("meters", "import", save(unit, listed(meters.meters)))
    assert unit.call("run", "--once").code == 1
    assert set(unit.problems().values()) == {"refused"}

    unit.output("meters", "import", save(unit, listed(meters.meters, "00004711")))
    unit.collect()
    assert unit.stored() == meters.truth()


def test_a_running_daemon_takes_up_imports_and_removals(unit, start_meters, broker):
    meters = start_meters(link="pty", addresses=(17, 18, 19), days=5)
    tables = meters.tables()
    unit.configure({name: tables[name] for name in ("bus.riser", "meter.flat-17")}, broker.table())
    subscriber = broker.subscribe()
    daemon = unit.start("run")
    daemon.until("the first rows", lambda: meters.stat("rows_sent"))

    for count in (2, 3):
        path = save(unit, listed(meters.meters[:count]))
        assert json.loads(unit.output("meters", "import", path, "--json"))["in_force"]
    assert meters.meters[2]["serial"] in unit.output("read", "flat-19", "0.0.96.1.0.255")
    daemon.until("a full store", lambda: unit.holds(meters.truth()), 0.2)
    daemon.until("every row at the broker", lambda: subscriber.received() == meters.truth(), 0.2)

    assert "daemon" in unit.output("meters", "remove", "flat-18")
    assert set(unit.problems()) == {"flat-17", "flat-19"}
    assert unit.stored() == meters.truth()
    assert daemon.terminate() == 0


@pytest.mark.parametrize("form", [[], ["--json"]], ids=["CSV", "JSON"])
def test_what_scan_prints_imports_unedited(unit, start_meters, form):
    meters = start_meters(addresses=(17, 18), days=1)
    tables = meters.tables()
    unit.configure({name: tables[name] for name in ("bus.riser", "meter.flat-17")})
    found = unit.output("scan", "riser", "--addresses", "17,18", *form)
    report = json.loads(unit.output("meters", "import", save(unit, found.encode()), "--json"))
    assert (report["added"], report["in_file"]) == (["riser-18"], ["flat-17"])
    unit.collect()
    assert unit.stored() == meters.truth()
