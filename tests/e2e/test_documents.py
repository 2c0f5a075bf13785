"""The examples in docs/, and the schemas themselves. The rig checks every real message against those."""

import json
import re
import shlex
import subprocess
from datetime import UTC, datetime

import pytest
from jsonschema import Draft202012Validator

from rig import schemas
from rig.process import PATIENCE
from rig.unit import TOPICS

DOCS = schemas.DIRECTORY.parent
OPERATIONS = {
    *("configure", "list_meters", "scan", "read", "collect", "replay", "logs", "reboot", "cancel", "redate"),
    *("disconnect", "reconnect", "set_limit", "set_tariff", "sync_clock", "set", "action"),
    *("rotate_keys", "upgrade_meter", "upgrade", "backup", "get_tariff", "rename_meter", "replace_meter"),
    *("set_push", "set_billing_day", "set_summer_time", "reset_demand", "change_password"),
}
COMMAND = f"{TOPICS}/cmd/1"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S)


@pytest.fixture
def flat_12(remote, start_meters):
    meters = start_meters("--controls", addresses=(17, 18), days=1, now=datetime.now(UTC))
    meter = {"bus": "riser-1", "address": 17, "access": "reader", "control": "configurator"}
    remote.unit.configure({"bus.riser-1": meters.tables()["bus.riser"], "meter.flat-12": meter})
    return meters


def test_each_operation_has_a_command_to_paste(remote, flat_12):
    lines = [shlex.split(line) for block in blocks("commands.md", "sh") for line in block.splitlines()]
    assert all(words[:2] == ["meterhub", "command"] for words in lines)
    commands = [json.loads(words[2]) for words in lines]
    assert {it["op"] for it in commands} == OPERATIONS
    assert set(schemas.FILES["command.json"]["$defs"]["plain"]["properties"]["op"]["enum"]) == OPERATIONS
    assert "://" not in str(commands), "an example would send the test to another host"

    remote.start()
    remote.do("collect")
    # The one that the example of `cancel` names.
    remote.ask({"op": "list_meters"}, "order-4711")
    failures = {}
    for words, command in zip(lines, commands, strict=True):
        schemas.check(COMMAND, command)
        if command["op"] == "replace_meter":
            # An act needs an old device, and the examples have only just added this meter.
            remote.do("collect", meter=command["meter"])
        status = json.loads(remote.unit.call(*words[1:]).stdout)
        assert status["state"] in ("done", "failed"), (command, status)
        if status["state"] == "failed":
            failures[command["op"]] = status["error"]
    # The outside meter's relay has a fixed mode, the order has ended, the test's reboot is `false`,
    # and there is no bundle.
    assert set(failures) <= {"set", "cancel", "reboot", "upgrade"}, failures


def test_the_signing_example_is_accepted(remote, flat_12, tmp_path):
    [example] = [block for block in blocks("commands.md", "console") if "openssl" in block]
    make_key, *send = [line.removeprefix("$ ").replace("tp-1042", "tp-1") for line in example.splitlines()]

    def shell(*lines):
        command = ["sh", "-ec", "\n".join(lines)]
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=PATIENCE)

    remote.unit.configure({"commands": {"signed_by": [shell(make_key)]}})
    remote.start()
    shell(
        f'mosquitto_pub() {{ command mosquitto_pub -h 127.0.0.1 -p {remote.broker.open_port} "$@"; }}', *send
    )
    entry = remote.first("audit", op="disconnect")
    # The example's expiry will pass one day.
    assert entry["state"] in ("done", "expired")
    assert "signed by" in entry["origin"]


def test_the_schemas_are_well_formed_and_all_in_the_asyncapi_file():
    for schema in schemas.FILES.values():
        Draft202012Validator.check_schema(schema)
    api = schemas.API
    payloads = {it["payload"].get("$ref") for it in api["components"]["messages"].values()}
    assert payloads - {None} == set(schemas.FILES) - {"common.json"}
    channels = [schemas.resolve(operation["channel"]) for operation in api["operations"].values()]
    assert channels == list(api["channels"].values())
    for channel in channels:
        assert list(channel["parameters"]) == re.findall(r"{(\w+)}", channel["address"])
        assert all(map(schemas.resolve, channel["parameters"].values()))


def test_the_payloads_in_the_docs_fit_their_schemas():
    topics = {
        "rows": "meter/m/readings/load",
        "events": "meter/m/events",
        "health": "status",
        "source": "alarm",
        "imbalance": "balance/b",
        "verdict": "losses/b",
    }
    examples = [
        json.loads(it)
        for page in ("mqtt.md", "alarms.md", "balance.md", "losses.md")
        for it in blocks(page, "json")
    ]
    for key, topic in topics.items():
        fitting = [it for it in examples if key in it]
        assert fitting, topic
        for example in fitting:
            schemas.check(f"{TOPICS}/{topic}", example)


def test_a_schema_catches_a_missing_or_mistyped_field_and_allows_a_new_one(running):
    running.first("audit", id=running.ask({"op": "disconnect", "meter": "flat-17"})["id"])
    # The latest on each topic.
    messages = dict(running.subscriber.messages())
    assert {"status", "config", "info", "load", "events", "audit"} <= {it.split("/")[-1] for it in messages}
    for topic, message in messages.items():
        assert schemas.flaw(topic, {**message, "added_later": 1}) is None
        for key, value in message.items():
            assert schemas.flaw(topic, {name: message[name] for name in message if name != key}), (topic, key)
            mistyped = 0.5 if isinstance(value, str | bool | list | dict | None) else "1"
            assert key == "result" or schemas.flaw(topic, {**message, key: mistyped}), (topic, key)


@pytest.mark.parametrize(
    "command",
    [
        {"op": "disconect", "meter": "m"},
        {"op": "disconnect"},
        {"op": "disconnect", "meter": "m", "bus": "b"},
        {"op": "disconnect", "meter": "m", "value": 1},
        {"op": "reboot", "meter": "m"},
        {"op": "set_limit", "meter": "m", "value": "5"},
        {"op": "set_limit", "meter": "m", "limiter": "power"},
        {"op": "set_limit", "meter": "m", "value": 5, "percent": 5},
        {"op": "redate"},
        {"op": "redate", "meter": "m", "to": "2026-03-01T00:00:00Z"},
        {"op": "action", "meter": "m", "object": "0.0.1.0.0.255"},
        {"command": {"op": "reboot"}, "signature": "00"},
    ],
)
def test_the_command_schema_refuses_what_the_unit_would(command):
    assert schemas.flaw(COMMAND, command)


@pytest.mark.parametrize(
    "command",
    [
        {"op": "set_limit", "meter": "m", "seconds_over": 30},
        {"op": "set_limit", "meter": "m", "limiter": "current", "percent": 80},
        {"op": "redate", "bus": "b", "from": "2026-03-01T00:00:00Z"},
        {"op": "scan", "bus": "b", "login": "reader", "retry": True},
    ],
)
def test_the_command_schema_allows_optional_fields(command):
    schemas.check(COMMAND, command)
