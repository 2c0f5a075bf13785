"""CIM: the exports, and the six services over a real broker."""

import json
import re
import subprocess
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest
from lxml import etree
from rdflib import RDF, Graph, URIRef

from rig import cim
from rig.broker import Broker
from rig.cim import CIM, HeadEnd, Schemas, control, every, follow, get, names, pairs, text, texts
from rig.process import PATIENCE
from rig.remote import Remote, from_now
from rig.unit import TOPICS

DISCONNECT, RECONNECT, SET_LIMIT, SET_TARIFF = "3.31.0.23", "3.31.0.18", "3.15.139.13", "3.20.140.13"
DAILY_IMPORT = "11.0.0.1.1.1.12.0.0.0.0.0.0.0.0.0.72.0"
ALL_TIME = "<StartTime>2000-01-01T00:00:00Z</StartTime>"
FLAT_17 = "<EndDevice><Names><name>flat-17</name></Names></EndDevice>"
MANUAL = (Path(__file__).parents[2] / "docs/cim.md").read_text()


@pytest.fixture
def schemas(shared):
    return Schemas(shared / "specs/cim-schemas")


@pytest.fixture
def schemas_if_any(request):
    try:
        return request.getfixturevalue("schemas")
    except pytest.skip.Exception:
        return None


@pytest.fixture
def head_end(remote, controlled, schemas_if_any):
    """The daemon is yet to be started, and has collected everything."""
    remote.unit.collect()
    remote.unit.configure({"cim": {"every": "off"}})
    return HeadEnd(remote, schemas_if_any)


def start(head_end, *changes):
    head_end.remote.unit.configure(*changes)
    head_end.remote.start()
    head_end.await_unit()


def outcome(replies):
    return text(replies[-1], "Result"), *texts(replies[-1], "Error/code")


def flood(head_end):
    """Use up what requests without a signature are allowed."""
    command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(head_end.remote.broker.open_port), "-q", "1"]
    command += ["-t", f"{TOPICS}/cim/request", "-l"]
    requests = "".join(get("MeterConfig") + "\n" for _ in range(900))
    subprocess.run(command, input=requests.encode(), check=True, timeout=PATIENCE)


def stored(unit):
    return cim.from_jsonl(unit.export("readings") + unit.export("events"))


def exported_xml(unit, *arguments):
    return etree.fromstring(unit.output("export", *arguments, "--format", "cim-xml").encode())


def exported_rdf(unit, *arguments):
    return Graph().parse(data=unit.output("export", *arguments, "--format", "cim-rdf"), format="xml")


@pytest.mark.parametrize("kind", ["readings", "events"])
def test_exports_keep_to_the_schemas_empty_or_full_and_whatever_a_meter_is_called(
    unit, meters, schemas, kind
):
    name = "Кв. <17> & ]]>"
    unit.tables[f'meter."{name}"'] = unit.tables.pop("meter.flat-17")
    unit.configure()
    unit.data_dir.mkdir()
    schemas.validate(exported_xml(unit, kind))
    unit.collect()
    document, graph = exported_xml(unit, kind), exported_rdf(unit, kind)
    schemas.validate(document)
    assert name in texts(document, "Names/name")
    assert schemas.flaws(graph) == set()
    described = {
        str(follow(graph, it, "IdentifiedObject.name")) for it in graph.subjects(RDF.type, CIM.Meter)
    }
    assert described == {name, "flat-18"}

    graph.add((next(graph.subjects(RDF.type, CIM.Meter)), CIM["Reading.ReadingType"], URIRef("nowhere")))
    assert len(schemas.flaws(graph)) == 2


@pytest.mark.parametrize("kind", ["readings", "events"])
def test_the_xml_holds_what_jsonl_holds(unit, meters, kind):
    unit.collect()
    profile = "load" if kind == "readings" else "voltage"
    for filters in [], ["--meter", "flat-18", "--profile", profile], ["--to", from_now(hours=-9)]:
        expected = cim.from_jsonl(unit.export(kind, *filters))
        assert expected
        assert cim.from_xml([exported_xml(unit, kind, *filters)]) == expected


def test_the_rdf_holds_what_jsonl_holds(unit, meters):
    unit.collect()
    graph, found, codes = exported_rdf(unit, "readings"), Counter(), {}
    for reading, value in graph.subject_objects(CIM["BaseReading.value"]):
        block = follow(graph, reading, "IntervalReading.IntervalBlocks")
        holder, prefix = (block, "IntervalBlock") if block else (reading, "Reading")
        group = follow(graph, holder, "IntervalBlock.MeterReading" if block else "Reading.MeterReadings")
        kind = follow(graph, holder, f"{prefix}.ReadingType")
        serial = follow(graph, group, "MeterReading.Meter", "Asset.serialNumber")
        profile, time = (
            follow(graph, group, "IdentifiedObject.name"),
            follow(graph, reading, "MeasurementValue.timeStamp"),
        )
        obis, symbol = (
            follow(graph, kind, "IdentifiedObject.aliasName"),
            follow(graph, kind, "ReadingType.unit"),
        )
        found[tuple(map(str, (serial, profile, time, obis, symbol, value)))] += 1
        codes[str(profile), str(obis)] = str(follow(graph, kind, "IdentifiedObject.name"))
    keys = ("serial", "profile", "time", "obis", "unit", "value")
    assert found == Counter(tuple(str(line[key]) for key in keys) for line in unit.export("readings"))
    assert codes["daily", "1.0.1.8.0.255"] == DAILY_IMPORT
    assert codes["load", "1.0.2.29.0.255"] == "0.0.5.4.19.1.12.0.0.0.0.0.0.0.0.0.72.0"

    graph, found = exported_rdf(unit, "events"), Counter()
    for event in graph.subjects(RDF.type, CIM.EndDeviceEvent):
        details = {
            str(follow(graph, it, "EndDeviceEventDetail.name")): follow(
                graph, it, "EndDeviceEventDetail.value", "StringQuantity.value"
            )
            for it in graph.objects(event, CIM["EndDeviceEvent.EndDeviceEventDetails"])
        }
        serial = follow(graph, event, "ActivityRecord.Assets", "Asset.serialNumber")
        time, name = (follow(graph, event, f"ActivityRecord.{it}") for it in ("createdDateTime", "reason"))
        found[tuple(map(str, (serial, details["journal_obis"], time, details["code"], name)))] += 1
    assert found == cim.from_jsonl(unit.export("events"))


def test_identifiers_are_unique_and_outlast_new_rows_and_filters(unit, meters):
    def identifiers(kind, *filters):
        found = re.findall(
            r'<cim:\w+ rdf:about="#_(.*?)"', unit.output("export", kind, "--format", "cim-rdf", *filters)
        )
        assert len(found) == len(set(found))
        return set(found)

    unit.collect()
    readings, events = identifiers("readings"), identifiers("events", "--from", from_now(hours=-30))
    unit.configure({"meter.flat-17": {"control": "configurator"}})
    unit.output("command", '{"op":"disconnect","meter":"flat-17"}')
    unit.collect()
    assert readings <= identifiers("readings")
    assert events < identifiers("events")
    assert set(texts(exported_xml(unit, "events"), "mRID")) <= identifiers("events")


def test_a_family_file_changes_a_code_or_takes_it_back(unit, meters):
    unit.collect()
    file = unit.config.parent / "families/spodes.toml"
    file.parent.mkdir()
    in_kwh = DAILY_IMPORT.replace("0.72.0", "3.72.0")
    own = f'extends = "spodes"\n[cim.readings]\n"1.0.1.8.0.255" = "{in_kwh}"\n"1.0.2.8.{{0-1}}.255" = ""\n'
    file.write_text(own)
    readings = every(exported_xml(unit, "readings", "--profile", "daily"), "Readings")
    lines = unit.export("readings", "--profile", "daily")
    for reference, obis, shift in (in_kwh, "1.0.1.8.0.255", -3), ("1.0.2.8.0.255[Wh]", "1.0.2.8.0.255", 0):
        expected = sorted(
            format(Decimal(it["value"]).scaleb(shift), "f") for it in lines if it["obis"] == obis
        )
        assert expected
        assert (
            sorted(text(it, "value") for it in readings if text(it, "ReadingType") == reference) == expected
        )

    file.write_text(own.replace("3.72.0", "72"))
    assert re.search(r"spodes.toml:3: .*18 numbers", unit.call("check").stderr)


def test_the_meter_list_readings_and_events_on_request(head_end, unit, controlled):
    start(head_end, {"meter.flat-99": {"bus": "riser", "address": 99, "access": "reader"}})
    [reply] = head_end.ask(get("MeterConfig"))
    assert outcome([reply]) == ("OK", "0.0")
    listed = {names(it)["name"]: it for it in every(reply, "Meter")}
    serials = [*(it["serial"] for it in controlled.meters), ""]
    assert [text(listed[f"flat-{it}"], "serialNumber") for it in (17, 18, 99)] == serials
    assert names(listed["flat-17"])["family"] == "spodes"

    replies = head_end.ask(get("MeterReadings", times=ALL_TIME)) + head_end.ask(get("EndDeviceEvents"))
    assert cim.from_xml(replies) == stored(unit)

    load = unit.export("readings", "--meter", "flat-17", "--profile", "load")
    times = sorted({it["time"] for it in load})
    span = f"<end>{times[5]}</end><start>{times[3]}</start>"
    span = f"<TimeSchedule><scheduleInterval>{span}</scheduleInterval></TimeSchedule>"
    meter_id, point_id = texts(listed["flat-17"], "mRID")
    for tag, called in ("EndDevice", meter_id), ("EndDevice", serials[0]), ("UsagePoint", point_id):
        replies = head_end.ask(
            get("MeterReadings", f"<{tag}><mRID>{called}</mRID></{tag}>{span}", profile="load")
        )
        assert cim.from_xml(replies) == cim.from_jsonl(it for it in load if it["time"] in times[3:6])

    replies = head_end.ask(get("MeterReadings", f'{FLAT_17}<ReadingType ref="1-0:1.29.0"/>'))
    newest = [it for it in load if (it["time"], it["obis"]) == (times[-1], "1.0.1.29.0.255")]
    assert cim.from_xml(replies) == cim.from_jsonl(newest) != Counter()

    replies = head_end.ask(get("MeterReadings", f"{FLAT_17}{FLAT_17.replace('17', '71')}"))
    assert outcome(replies) == ("PARTIAL", "0.2", "2.4")


def test_a_long_answer_goes_on_after_a_crash(remote, unit, start_meters, schemas_if_any):
    unit.configure(start_meters(days=40).tables(), {"mqtt": {"rate": 1000}})
    unit.collect()
    head_end = HeadEnd(remote, schemas_if_any)
    start(head_end, {"cim": {"every": "off"}, "mqtt": {"rate": 4}})
    question = get("MeterReadings", times=ALL_TIME, profile="1.0.99.1.0.255")
    head_end.send(question)
    remote.until("two parts", lambda: head_end.replies(question)[1:])
    remote.restart()
    replies = head_end.answer(question)
    assert outcome(replies) == ("PARTIAL", "0.2")
    parts = {int(pairs(it, "Property")["part"]): it for it in replies}
    assert list(parts) == list(range(1, len(parts) + 1))
    assert cim.from_xml(parts.values()) == cim.from_jsonl(unit.export("readings", "--profile", "load"))


def test_a_fresh_reading_asks_the_meter_and_says_so_if_it_cannot(head_end, unit, controlled):
    start(head_end)
    head_end.remote.do("collect")
    before = len(texts(head_end.ask(get("EndDeviceEvents", FLAT_17))[-1], "EndDeviceEvent"))
    controlled.ask("relay", "off")
    [reply] = head_end.ask(get("EndDeviceEvents", FLAT_17, fresh="true"))
    assert len(texts(reply, "EndDeviceEvent")) == before + 1
    assert "3.31.0.68" in texts(reply, "EndDeviceEventType")
    controlled.stop()
    assert outcome(head_end.ask(get("MeterReadings", FLAT_17, fresh="true"))) == ("PARTIAL", "0.2", "5.7")


def test_controls_switch_the_relay_once_and_set_the_limit_and_the_tariffs(head_end, controlled):
    start(head_end)
    cut = control(DISCONNECT, "flat-17")
    accepted, events, closing = head_end.ask(cut)
    assert (outcome([accepted]), outcome([closing])) == (("OK", "0.3"), ("OK", "0.0"))
    assert text(events, "EndDeviceEventType") == "3.31.0.68"
    assert [controlled.state(it)["relay_closed"] for it in (0, 1)] == [False, True]
    assert head_end.remote.first("audit", id=text(accepted, "Reply/ID"))["origin"] == "cim"

    assert text(head_end.ask(control(RECONNECT, "flat-17"))[1], "EndDeviceEventType") == "3.31.0.42"
    assert outcome(head_end.ask(cut)) == ("OK", "0.0")
    assert controlled.state()["relay_closed"]
    assert controlled.stat("relay_commands") == 2

    _, events, _ = head_end.ask(control(SET_LIMIT, "flat-17", "flat-18", value=4321.5, seconds_over=45))
    assert texts(events, "EndDeviceEventType") == ["3.15.139.24"] * 2
    assert {"threshold": 43215, "seconds_over": 45}.items() <= controlled.state(1)["limiter"].items()

    tables = {"seasons": {"01-01": 1}, "weeks": {"1": [1] * 7}, "days": {"1": {"00:00": 2, "07:00": 1}}}
    options = {key: json.dumps(table) for key, table in tables.items()}
    assert outcome(head_end.ask(control(SET_TARIFF, "flat-17", name="2027", **options))) == ("OK", "0.0")
    calendar = controlled.state()["active_calendar"]
    assert (calendar["name"], [it["selector"] for it in calendar["days"][0]["actions"]]) == ("2027", [2, 1])


def test_a_control_is_answered_after_a_crash(head_end, unit, controlled, dead_port):
    line = unit.tables["bus.riser"]["tcp"]
    start(head_end, {"bus.riser": {"tcp": f"127.0.0.1:{dead_port}"}})
    cut = control(DISCONNECT, "flat-17")
    head_end.send(cut)
    head_end.remote.until("the first reply", lambda: head_end.replies(cut))
    assert outcome(head_end.ask(get("MeterConfig"))) == ("OK", "0.0")
    unit.configure({"bus.riser": {"tcp": line}})
    head_end.remote.restart()
    assert outcome(head_end.answer(cut)) == ("OK", "0.0")
    assert not controlled.state()["relay_closed"]


def test_a_retained_stale_or_forbidden_control_never_acts(head_end, controlled):
    retained = control(DISCONNECT, "flat-17")
    head_end.send(retained, retain=True)
    start(head_end, {"commands": {"forbid": ["set_limit"]}})
    assert "retained" in text(head_end.answer(retained)[-1], "reason")
    assert outcome(head_end.ask(control(DISCONNECT, "flat-17", sent=from_now(minutes=-16)))) == (
        "FAILED",
        "4.1",
    )
    assert outcome(head_end.ask(control(SET_LIMIT, "flat-17", value=1))) == ("FAILED", "7.7")
    assert head_end.remote.first("audit", op="set_limit")["state"] == "rejected"
    assert controlled.stat("relay_commands") == 0


def test_where_signatures_are_required_only_a_signed_control_acts_even_in_a_flood(
    head_end, controlled, tmp_path
):
    def shell(*lines):
        return subprocess.check_output(
            ["sh", "-ec", "\n".join(lines)], cwd=tmp_path, text=True, timeout=PATIENCE
        )

    def signed(message, unit="tp-1"):
        """As the manual does it."""
        (tmp_path / "control.xml").write_text(message)
        lines = re.findall(r"^\$ (.*)", MANUAL.replace("tp-1042", unit), re.M)
        return shell("mosquitto_pub() { cat; }", *lines)

    key = shell(
        "openssl genpkey -algorithm ed25519 -out operator.pem", "openssl pkey -in operator.pem -pubout"
    )
    start(head_end, {"commands": {"signed_by": [key]}, "mqtt": {"rate": 2000}})
    cut = control(DISCONNECT, "flat-17")
    assert outcome(head_end.ask(cut)) == ("FAILED", "7.2")
    for forged in signed(cut, "tp-2"), signed(cut).replace("flat-17", "flat-18"):
        assert outcome(head_end.ask(forged)) == ("FAILED", "7.4")
    assert controlled.stat("relay_commands") == 0
    genuine = signed(cut)
    flood(head_end)
    assert outcome(head_end.ask(genuine)) == ("OK", "0.0")
    assert "3.2" in {text(it, "code") for it in head_end.heard("reply")}
    assert not controlled.state()["relay_closed"]
    assert head_end.remote.first("audit", state="done", op="disconnect")["origin"].startswith(
        "cim, signed by"
    )


def test_bad_requests_get_their_cause_and_odd_encodings_an_answer(head_end):
    start(head_end)
    for message, code, cause in [
        ("hello", "1.8", "not XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><RequestMessage>&b;</RequestMessage>', "1.8", "DOCTYPE"),
        ("<a>" * 50_000, "1.8", "32 deep"),
        ("<a>" + " " * 3_000_000, "1.8", "up to 262144 bytes"),
        (get("Weather"), "2.5", "Weather"),
        (get("MeterReadings", FLAT_17.replace("flat-17", "&#1;&lt;")), "2.4", "`\ufffd<`"),
        (get("MeterReadings", '<ReadingType ref="1.2"/>'), "2.6", "`1.2`"),
        (get("MeterReadings", profile="dialy"), "5.2", "did you mean `daily`"),
        (control(SET_LIMIT, "flat-17"), "5.2", "`value` is missing"),
        (control(SET_LIMIT, "flat-17", value="5,5"), "1.8", "takes a number"),
    ]:
        replies = head_end.ask(message)
        assert outcome(replies) == ("FAILED", code)
        assert cause in text(replies[-1], "reason")
    for encoding in "utf-16", "windows-1251":
        message = f'<?xml version="1.0" encoding="{encoding}"?>' + get(
            "MeterConfig", FLAT_17.replace("flat", "кв")
        )
        assert "`кв-17`" in text(head_end.ask(message, encoding)[-1], "reason")


def test_the_requests_in_the_manual_are_valid_and_served(head_end, unit, controlled):
    start(head_end)
    examples = re.findall(r"^```xml\n(.*?)^```", MANUAL.replace("flat-12", "flat-17"), re.M | re.S)
    assert len(examples) == 2
    for example in examples:
        if head_end.schemas:
            # The envelope's schema would ask for one of GetMeterReadings.
            head_end.schemas.validate(etree.fromstring(re.sub("(?s)<Get.*</Get\\w+>", "", example)))
        assert outcome(head_end.ask(example.replace("2027-03-01T09:00:00Z", from_now()))) == ("OK", "0.0")


def test_cim_is_off_until_it_is_configured_and_then_sends_on_schedule(running, unit, schemas_if_any):
    head_end = HeadEnd(running, schemas_if_any)
    assert "cim/request" not in running.broker.process.log()
    running.do("configure", patch={"cim": {"every": "1s", "send": ["daily", "events"]}})
    head_end.await_unit()
    for operation in "disconnect", "reconnect":
        expected = cim.from_jsonl(unit.export("readings", "--profile", "daily") + unit.export("events"))
        running.until("every record", lambda expected=expected: head_end.created() == expected, 0.2)
        running.do(operation, meter="flat-17")
        running.do("collect")
    assert any("remote_disconnect" in it for it in expected)


def test_scheduled_messages_fit_the_broker_and_survive_outages_and_crashes(
    unit, processes, start_meters, schemas_if_any
):
    broker = Broker(processes, ["allow_anonymous true", "max_packet_size 12000"])
    unit.configure(start_meters(days=6).tables())
    unit.collect()
    unit.configure(broker.table(), {"mqtt": {"rate": 20}, "cim": {}})
    remote = Remote(unit, broker)
    head_end = HeadEnd(remote, schemas_if_any)
    remote.start()
    for interrupt in remote.restart, lambda: (broker.stop(), broker.start()):
        known = len(head_end.heard("created"))
        remote.until("more messages", lambda known=known: len(head_end.heard("created")) > known + 2)
        interrupt()
    remote.until("every record", lambda: head_end.created() == stored(unit), 0.2)


def test_a_single_run_sends_what_is_new_and_no_more(remote, unit, meters, schemas_if_any):
    head_end = HeadEnd(remote, schemas_if_any)
    unit.configure({"cim": {"send": ["load"]}})
    unit.collect()
    expected = cim.from_jsonl(unit.export("readings", "--profile", "load"))
    head_end.process.until("every record", lambda: head_end.created() == expected)
    unit.collect()
    sent = re.findall("Received PUBLISH from meterhub-.*/cim/created/", remote.broker.process.log())
    assert len(sent) == len({text(it, "MessageID") for it in head_end.heard("created")})
