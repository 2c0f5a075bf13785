"""The queue, its two entrances, and the operations that change no meter."""

import json
from collections import Counter

import pytest

from rig import records
from rig.remote import from_now

DISCONNECT = {"op": "disconnect", "meter": "flat-17"}
LOAD = "meter/flat-17/readings/load"


def rows(messages):
    return [row for message in messages for row in records.sequenced(message)]


def submit(unit, command, *options):
    outcome = unit.call("command", json.dumps(command), *options)
    return outcome.code, json.loads(outcome.stdout)


def test_read_scan_and_list(running, controlled):
    serials = [meter["serial"] for meter in controlled.meters]
    serial, energy, lacking = running.do(
        "read", meter="flat-18", objects=["0.0.96.1.0.255", "1-0:1.8.0", "1.0.77.7.0.255"]
    )
    assert serial["value"] == serials[1]
    assert (energy["obis"], energy["attribute"], energy["unit"]) == ("1.0.1.8.0.255", 2, "Wh")
    assert lacking["value"] is None and lacking["error"]

    found = running.do("scan", bus="riser", addresses="17-19")
    assert [(it["address"], it["logical_device_name"][-8:]) for it in found] == [
        *zip((17, 18), serials, strict=True)
    ]
    assert [it["serial"] for it in running.do("list_meters", bus="riser")] == serials
    assert [it["name"] for it in running.do("list_meters", limit=1)] == ["flat-17"]
    assert [it["name"] for it in running.do("list_meters", after="flat-17")] == ["flat-18"]


def test_collect_fetches_what_is_new(running, controlled):
    controlled.ask("relay", "off")
    assert running.do("collect", meter="flat-17")["rows"] >= 1
    running.subscriber.assert_delivered(controlled.truth())


def test_replay_sends_rows_again_with_their_seq(running, controlled):
    originals = {row["seq"]: row for row in rows(running.all(LOAD))}

    def replayed(**span):
        known = len(running.all(LOAD))
        [result] = running.do("replay", meter="flat-17", profile="load", **span)
        again = rows(running.all(LOAD)[known:])
        assert result["rows"] == len(again)
        return again

    assert replayed(from_seq=5, to_seq=9) == [originals[seq] for seq in range(5, 10)]
    by_time = sorted(originals.values(), key=lambda row: row["time"])
    again = replayed(**{"from": by_time[10]["time"], "to": by_time[20]["time"]})
    assert sorted(again, key=lambda row: row["time"]) == by_time[10:20]
    assert "did you mean" in running.rejection("replay", meter="flat-17", profile="lod")

    known = len(running.subscriber.messages())
    running.do("replay", meter="flat-18")
    serial = controlled.meters[1]["serial"]
    held = Counter({it: count for it, count in controlled.truth().items() if it.serial == serial})
    records.assert_same(records.from_messages(running.subscriber.messages()[known:]), held)
    running.subscriber.assert_delivered(controlled.truth())


def test_a_command_waits_for_its_meter_across_a_restart_unless_cancelled(running, controlled, start_meters):
    controlled.stop()
    patient = {"op": "disconnect", "expires": from_now(hours=1)}
    running.send({**patient, "meter": "flat-17"}, "kept")
    running.send({**patient, "meter": "flat-18"}, "dropped")
    running.first("cmd/dropped/status", state="queued")
    running.do("cancel", id="dropped")
    assert "cancelled" in running.end("dropped")["error"]
    assert "ended" in running.failure("cancel", id="dropped")
    assert "no command" in running.rejection("cancel", id="never-sent")
    assert running.ends("kept") == []

    running.daemon.kill()
    back = start_meters("--controls", addresses=(17, 18), days=1, now=controlled.now, port=controlled.port)
    running.start()
    assert running.end("kept")["state"] == "done"
    assert [back.state(place)["relay_closed"] for place in (0, 1)] == [False, True]


def test_a_command_for_a_silent_meter_expires_with_the_cause(running, controlled):
    controlled.stop()
    status = running.ask({**DISCONNECT, "expires": from_now(seconds=2)})
    assert status["state"] == "expired"
    assert str(controlled.port) in status["error"]


def test_logs_gives_the_latest_lines(remote):
    remote.start()
    remote.ask(b"{", "a-mark-in-the-log")
    assert "a-mark-in-the-log" in remote.do("logs", lines=1)[0]
    assert len(remote.do("logs", lines=2)) == 2


def test_reboot_runs_its_program_once_and_tells_the_truth(remote, processes):
    calls = processes.directory / "calls"
    remote.unit.configure({"commands": {"reboot": ["sh", "-c", f"echo called >> {calls}"]}})
    remote.start()
    id = remote.send({"op": "reboot"})
    remote.until("the program", lambda: calls.exists() and calls.read_text())
    remote.first(f"cmd/{id}/status", state="running")
    remote.restart()
    assert "the box has not" in remote.end(id)["error"]
    assert calls.read_text() == "called\n"


@pytest.mark.parametrize("daemon_runs", [False, True], ids=["alone", "beside the daemon"])
def test_the_command_line_shares_the_queue(remote, controlled, daemon_runs):
    unit = remote.unit
    if daemon_runs:
        remote.start()
    code, status = submit(unit, DISCONNECT, "--id", "cut")
    assert (code, status["id"], status["state"]) == (0, "cut", "done")
    assert not controlled.state()["relay_closed"]
    assert submit(unit, {"op": "reconnect", "meter": "flat-17"})[0] == 0
    assert submit(unit, DISCONNECT, "--id", "cut") == (0, status)
    for command, outcome in [
        ({**DISCONNECT, "meter": "flat-99"}, (2, "rejected")),
        ({**DISCONNECT, "expires": from_now(minutes=-1)}, (1, "expired")),
        ({"op": "set_limit", "meter": "flat-17", "value": 0.01}, (1, "failed")),
    ]:
        code, status = submit(unit, command)
        assert (code, status["state"]) == outcome
    assert submit(unit, {"op": "configure", "patch": {"meter": {"flat-18": None}}})[0] == 0

    if not daemon_runs:
        remote.start()
    assert [it["name"] for it in remote.do("list_meters")] == ["flat-17"]
    assert remote.first("audit", id="cut")["origin"].startswith("local, uid ")
    assert remote.ask(DISCONNECT, "cut")["state"] == "done"
    assert (controlled.state()["relay_closed"], controlled.stat("relay_commands")) == (True, 2)


def test_a_command_sent_while_the_unit_is_away_runs_when_it_is_back(running, controlled):
    running.daemon.terminate()
    id = running.send(DISCONNECT)
    # A single run takes no commands, and must not use them up.
    running.unit.collect()
    assert controlled.state()["relay_closed"]
    running.start()
    assert running.end(id)["state"] == "done"
    assert not controlled.state()["relay_closed"]
