"""`kill -9` after each step of a command, one more step at a time, until it gets through unharmed."""

import itertools

import pytest

from rig.fuse import Fuse

KEYS = ("encryption_key", "authentication_key")


@pytest.fixture
def cut_short(remote, controlled):
    """Runs a command with a kill after so many steps, and restarts the daemon.

    Gives what `look` saw while the daemon was dead, or None if it was not killed, and the final status.
    """
    fuse = Fuse(remote.unit)
    remote.start()
    remote.subscriber.assert_delivered(controlled.truth())

    def run(command, steps, look):
        # Visits and messages that are left over would use up steps.
        remote.first("audit", id=remote.ask({"op": "collect", "meter": "flat-17"})["id"])
        fuse.light(steps)
        id = remote.send(command)
        remote.subscriber.process.until(
            "an end", lambda: remote.ends(id) or not remote.daemon.running(), 0.005
        )
        seen = None
        if not fuse.put_out():
            remote.daemon.wait()
            seen = look()
            remote.start()
        status = remote.end(id)
        assert remote.ask(command, id) == status, f"killed after step {steps}"
        assert all(it == status for it in remote.ends(id)), f"killed after step {steps}"
        return seen, status

    yield run
    ids = [it["id"] for it in remote.unit.export("audit")]
    assert len(ids) == len(set(ids))


def test_a_disconnect_switches_once(cut_short, remote, controlled):
    stages = set()
    for steps in itertools.count(1):
        seen, status = cut_short({"op": "disconnect", "meter": "flat-17"}, steps, controlled.state)
        assert (status["state"], status["error"]) == ("done", None), steps
        assert (status["result"]["connected"], status["result"]["changed"]) == (False, True), steps
        assert not controlled.state()["relay_closed"], steps
        assert remote.do("reconnect", meter="flat-17")["changed"], steps
        assert controlled.stat("relay_commands") == 2 * steps
        if seen is None:
            break
        stages.add(seen["relay_closed"])
    assert stages == {True, False}


def test_a_key_rotation_never_loses_the_meter(cut_short, remote, controlled):
    stages = set()
    for steps in itertools.count(1):
        keys = {name: f"{place:016x}{steps:016x}" for place, name in enumerate(KEYS, 1)}
        seen, status = cut_short({"op": "rotate_keys", "meter": "flat-17", **keys}, steps, controlled.state)
        assert (status["state"], status["error"]) == ("done", None), steps
        assert status["result"]["proven"] == dict.fromkeys(KEYS, True), steps
        assert keys.items() <= controlled.state().items(), steps
        assert controlled.stat("key_changes") == 2 * steps
        # It goes through the access whose keys have changed.
        assert remote.do("reconnect", meter="flat-17")["connected"], steps
        if seen is None:
            break
        stages.add(len(keys.items() & seen.items()))
    assert stages == {0, 1, 2}


@pytest.mark.parametrize("moves_uplink", [False, True], ids=["of a bus", "of the uplink too"])
def test_a_reconfiguration_is_applied_once_and_whole(cut_short, remote, moves_uplink):
    def revision():
        return remote.unit.status()["revision"]

    stages = set()
    for steps in itertools.count(1):
        patch = {"bus": {"riser": {"timeout": f"{3000 + steps}ms"}}}
        if moves_uplink:
            # Two doors of one broker, so that one subscriber hears it all.
            port = (remote.broker.port, remote.broker.open_port)[steps % 2]
            patch["mqtt"] = {"url": f"mqtt://127.0.0.1:{port}"}
        command = {"op": "configure", "patch": patch, "if_revision": steps - 1}
        seen, status = cut_short(command, steps, revision)
        assert (status["state"], status["error"]) == ("done", None), steps
        assert status["result"] == {"revision": steps, "changed": True, "in_force": True}
        shown = remote.first("config", revision=steps)["config"]
        assert shown["bus"]["riser"]["timeout"] == patch["bus"]["riser"]["timeout"]
        assert shown["mqtt"] == patch.get("mqtt", remote.broker.table()["mqtt"])
        assert remote.do("read", meter="flat-17", objects=["1.0.1.8.0.255"])[0]["unit"] == "Wh"
        if seen is None:
            break
        stages.add(seen == steps)
    assert stages == {True, False}
