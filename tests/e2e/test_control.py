"""Commands that act on a meter, checked in the meter."""

import base64
import hashlib
import random
import threading
from datetime import UTC, datetime, timedelta
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from cryptography.hazmat.primitives.keywrap import aes_key_unwrap

from rig.fuse import Fuse
from rig.remote import from_now
from rig.unit import AUTHENTICATION_KEY, ENCRYPTION_KEY, MASTER_KEY

DISCONNECT = {"op": "disconnect", "meter": "flat-17"}
IMAGE = random.Random(1).randbytes(5001)
DIGEST = hashlib.sha256(IMAGE).hexdigest()
TARIFF = {
    "meter": "flat-17",
    "name": "NIGHT",
    "seasons": {"01-01": 1, "06-15": 2},
    "weeks": {"1": [1, 1, 1, 1, 1, 2, 2], "2": [2] * 7},
    "days": {"1": {"00:00": 2, "07:00": 1, "23:30": 2}, "2": {"00:00": 2}},
}


def clock_error(meters):
    """Seconds by which the outside client finds the first meter fast, at least and at most."""
    before = datetime.now(UTC)
    [clock] = meters.ask("get", "8/0.0.1.0.0.255:2")
    shown = datetime.fromisoformat(clock["value"])
    return (shown - datetime.now(UTC)).total_seconds(), (shown - before).total_seconds() + 1


def test_disconnect_opens_the_relay_and_its_journal_entry_arrives(running, controlled):
    history = controlled.truth()
    status = running.ask(DISCONNECT, "cut")
    assert status["result"] == {"connected": False, "state": "disconnected", "mode": 2, "changed": True}
    assert [it["state"] for it in running.all("cmd/cut/status")] == ["queued", "running", "done"]
    assert controlled.ask("relay", "state") == {"connected": False}
    assert controlled.state(1)["relay_closed"]
    assert [event.code for event in controlled.truth() - history] == [3]
    running.subscriber.assert_delivered(controlled.truth())

    assert running.do("reconnect", meter="flat-17")["connected"]
    assert controlled.ask("relay", "state") == {"connected": True}
    running.subscriber.assert_delivered(controlled.truth())


def test_an_id_sent_three_times_switches_once(running, controlled):
    for _ in range(3):
        running.send(DISCONNECT, "cut")
    first = running.end("cut")
    assert (first["state"], controlled.stat("relay_commands")) == ("done", 1)

    # With the relay closed again, a second run would show.
    running.do("reconnect", meter="flat-17")
    assert running.ask(DISCONNECT, "cut") == first
    running.restart()
    assert running.ask(DISCONNECT, "cut") == first
    assert not running.do("reconnect", meter="flat-17")["changed"]
    assert controlled.stat("relay_commands") == 2
    assert [it["id"] for it in running.unit.export("audit")].count("cut") == 1


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_retained_disconnect_never_cuts_again(remote, controlled, protocol):
    remote.unit.configure({"mqtt": {"protocol": protocol}})
    remote.send(DISCONNECT, "ancient", retain=True)
    remote.start()
    assert "retained" in remote.end("ancient")["error"]
    assert controlled.stat("relay_commands") == 0

    # A subscriber that is there already cannot see the flag.
    assert remote.ask(DISCONNECT, "fresh", retain=True)["state"] == "done"
    remote.do("reconnect", meter="flat-17")
    remote.restart()
    assert not remote.do("reconnect", meter="flat-17")["changed"]

    # A new session is sent all that is retained, and a new store knows no ids.
    remote.daemon.terminate()
    store = str(remote.unit.data_dir.with_name("anew"))
    remote.unit.configure({"mqtt": {"client_id": "meterhub-anew"}, "unit": {"data_dir": store}})
    remote.start()
    assert "retained" in remote.first("cmd/fresh/status", state="rejected")["error"]
    assert (controlled.state()["relay_closed"], controlled.stat("relay_commands")) == (True, 2)


def test_an_expired_disconnect_cuts_no_one(running, controlled):
    assert running.ask({**DISCONNECT, "expires": from_now(minutes=-1)})["state"] == "expired"

    running.daemon.terminate()
    expiry = from_now(seconds=1)
    running.send({**DISCONNECT, "expires": expiry}, "stale")
    running.broker.process.until("its expiry", lambda: from_now() > expiry)
    running.start()
    assert running.end("stale")["state"] == "expired"
    assert not running.do("reconnect", meter="flat-17")["changed"]
    assert controlled.stat("relay_commands") == 0


def test_a_command_takes_a_list_or_a_bus_and_tells_of_each_meter(running, controlled):
    result = running.do("disconnect", meters=["flat-18", "flat-17"])
    assert {name: it["state"] for name, it in result.items()} == {"flat-17": "done", "flat-18": "done"}
    assert [controlled.state(place)["relay_closed"] for place in (0, 1)] == [False, False]

    running.do("configure", patch={"meter": {"flat-18": {"control": None}}})
    status = running.ask({"op": "reconnect", "bus": "riser"})
    assert status["state"] == "failed"
    assert [status["result"][name]["state"] for name in ("flat-17", "flat-18")] == ["done", "failed"]
    assert [controlled.state(place)["relay_closed"] for place in (0, 1)] == [True, False]


def test_a_meter_that_was_swapped_is_not_switched(running, controlled):
    running.do("configure", patch={"meter": {"flat-17": {"serial": "40012345"}}})
    assert controlled.meters[0]["serial"] in running.failure(**DISCONNECT)
    assert controlled.stat("relay_commands") == 0


@pytest.mark.parametrize("seconds", [300, -300])
def test_sync_clock_mends_a_clock_that_is_five_minutes_off(remote, controlled, seconds):
    controlled.set_clock(datetime.now(UTC) + timedelta(seconds=seconds))
    remote.start()
    remote.first("alarm", alarms=["clock_drift"], meter="flat-17")
    assert min(map(abs, clock_error(controlled))) > 240

    result = remote.do("sync_clock", meter="flat-17")
    assert result["changed"] and abs(result["error_before"] - seconds) < 60
    least, most = clock_error(controlled)
    assert least <= 3 and most >= -3
    remote.do("collect", meter="flat-17")
    remote.first("alarm", cleared=["clock_drift"], meter="flat-17")


def test_set_limit(running, controlled):
    limit = {"meter": "flat-17", "value": 3500.5, "seconds_over": 45}
    result = running.do("set_limit", **limit)
    assert (result["in_force"], result["unit"], result["changed"]) == (3500.5, "W", True)
    limiter = controlled.state()["limiter"]
    assert (limiter["threshold"], limiter["seconds_over"]) == (35005, 45)
    assert not running.do("set_limit", **limit)["changed"]
    assert "steps of 0.1" in running.failure("set_limit", meter="flat-17", value=1.25)
    assert controlled.state()["limiter"] == limiter


def test_set_tariff_now_and_for_later(running, controlled):
    result = running.do("set_tariff", **TARIFF, special_days={"03-08": 2, "2031-05-02": 2})
    assert result["active"] == {key: TARIFF[key] for key in ("name", "seasons", "weeks", "days")}
    state = controlled.state()
    calendar = state["active_calendar"]
    weeks = {it["name"]: it["days"] for it in calendar["weeks"]}
    assert calendar["name"] == "NIGHT"
    assert [(it["year"], it["month"], it["day"], weeks[it["week"]]) for it in calendar["seasons"]] == [
        (None, 1, 1, TARIFF["weeks"]["1"]),
        (None, 6, 15, TARIFF["weeks"]["2"]),
    ]
    days = {str(day["id"]): {it["time"]: it["selector"] for it in day["actions"]} for day in calendar["days"]}
    assert days == TARIFF["days"]
    special_days = [(it["year"], it["month"], it["day"], it["day_id"]) for it in state["special_days"]]
    assert special_days == [(None, 3, 8, 2), (2031, 5, 2, 2)]

    later = from_now(days=30)
    assert running.do("set_tariff", **{**TARIFF, "name": "NEXT"}, activate=later)["activate"] == later
    state = controlled.state()
    assert (state["passive_calendar"]["name"], state["activation_time"]) == ("NEXT", later)
    assert state["active_calendar"] == calendar


def test_set_and_action(running, controlled):
    result = running.do("set", meter="flat-17", object="71/0.0.17.0.0.255:7", value=90)
    assert (result["verified"], result["read_back"]["value"]) == (True, 90)
    assert controlled.state()["limiter"]["seconds_under"] == 90
    assert "refuses" in running.failure("set", meter="flat-17", object="0.0.96.1.0.255", value="1")

    relay = "70/0.0.96.3.10.255"
    result = running.do("action", meter="flat-17", object=relay, method=1, read=[f"{relay}:2"])
    assert [it["value"] for it in result["read"]] == [False]
    assert (controlled.state()["relay_closed"], controlled.stat("relay_commands")) == (False, 1)


def test_rotated_keys_are_in_the_meter_and_outlast_a_restart(running, controlled):
    keys = {"encryption_key": "5a" * 16, "authentication_key": "c3" * 16}
    assert running.do("rotate_keys", meter="flat-17", **keys)["proven"] == dict.fromkeys(keys, True)
    assert keys.items() <= controlled.state().items()
    assert controlled.ask(*(f"--{name.replace('_', '-')}={key}" for name, key in keys.items()), "list")

    running.restart()
    running.do("disconnect", bus="riser")
    assert controlled.state(1)["encryption_key"] == ENCRYPTION_KEY
    assert controlled.stat("relay_switches") == 2


def test_keys_that_the_unit_draws_are_reported_under_the_master_key(running, controlled):
    wrapped = running.do("rotate_keys", meter="flat-17")["wrapped"]
    keys = {name: aes_key_unwrap(*map(bytes.fromhex, (MASTER_KEY, it))).hex() for name, it in wrapped.items()}
    assert keys.items() <= controlled.state().items()
    assert len({*keys.values(), ENCRYPTION_KEY, AUTHENTICATION_KEY}) == 4


def test_a_wrong_master_key_leaves_the_meter_reachable(running, controlled):
    assert "master key" in running.failure("rotate_keys", meter="flat-17", master_key="99" * 16)
    assert controlled.stat("key_changes") == 0
    assert running.do(**DISCONNECT)["changed"]


@pytest.fixture
def image_url(tmp_path):
    (tmp_path / "v2.bin").write_bytes(IMAGE)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/v2.bin"
        server.shutdown()


def test_an_image_from_a_url_is_checked_and_activated(running, controlled, image_url):
    upgrade = {"op": "upgrade_meter", "meter": "flat-17", "identifier": "v2"}
    assert "sha256" in running.failure(**upgrade, url=image_url, sha256="00" * 32)
    assert "404" in running.failure(**upgrade, url=f"{image_url}.old", sha256=DIGEST)
    assert controlled.stat("image_blocks") == 0

    assert running.do(**upgrade, url=image_url, sha256=DIGEST)["image"] == "activated"
    assert (controlled.state()["image_sha256"], controlled.stat("activations")) == (DIGEST, 1)


def test_an_inline_image_goes_on_where_a_kill_left_it(remote, controlled):
    fuse = Fuse(remote.unit)
    remote.start()
    remote.subscriber.assert_delivered(controlled.truth())
    image = IMAGE * 4
    upgrade = {"op": "upgrade_meter", "meter": "flat-17", "identifier": "v2", "activate": False}
    # The image has 101 blocks, of two or three frames each.
    fuse.light(150)
    id = remote.send({**upgrade, "image": base64.b64encode(image).decode()})
    remote.daemon.wait()
    assert 10 < controlled.stat("image_blocks") < 101

    remote.start()
    assert remote.end(id)["result"] == {"image": "verified"}
    assert (controlled.stat("image_blocks"), controlled.stat("activations")) in ((101, 0), (102, 0))
    remote.do("action", meter="flat-17", object="18/0.0.44.0.0.255", method=4)
    assert controlled.state()["image_sha256"] == hashlib.sha256(image).hexdigest()
