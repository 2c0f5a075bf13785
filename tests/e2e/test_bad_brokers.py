"""Brokers that acknowledge what they then lose, or refuse."""

import signal
import socket
import threading

import pytest

from rig.broker import Broker


def test_a_broker_that_comes_back_from_an_old_save_is_sent_what_it_forgot(unit, start_meters, broker):
    port = (gone := start_meters()).port
    gone.stop()
    broker.subscribe().process.terminate()
    unit.configure(gone.tables(), broker.table())
    daemon = unit.start("run")
    daemon.until("the uplink is up", lambda: unit.status().get("uplink", {}).get("connected"))
    broker.process.child.send_signal(signal.SIGUSR1)
    broker.process.until("the save", broker.saved.exists)

    meters = start_meters(port=port)
    daemon.until("all is stored", lambda: unit.holds(meters.truth()), 0.2)
    daemon.until("all is acknowledged", lambda: unit.status()["uplink"]["backlog"] == 0)
    broker.process.kill()
    broker.start()
    broker.subscribe().assert_delivered(meters.truth())


@pytest.mark.parametrize(
    ("limit", "protocol"),
    [("message_size_limit 5000", "5"), ("max_packet_size 5000", "3.1.1"), ("max_packet_size 5000", "5")],
)
def test_messages_shrink_to_what_the_broker_takes(unit, start_meters, processes, limit, protocol):
    meters, broker = start_meters(days=10), Broker(processes, ["allow_anonymous true", limit])
    subscriber = broker.subscribe()
    unit.configure(meters.tables(), broker.table(), {"mqtt": {"protocol": protocol}})
    unit.collect()
    subscriber.assert_delivered(meters.truth())


def test_rows_that_an_acl_drops_stay_in_the_backlog_whatever_the_link_does(unit, meters, processes):
    acl = processes.directory / "acl"
    acl.write_text("topic read #\n")
    broker = Broker(processes, ["allow_anonymous true", f"acl_file {acl}"])
    unit.configure(broker.table(), {"mqtt": {"once_timeout": "1s"}})
    outcome = unit.call("run", "--once")
    assert outcome.code == 1
    assert "the broker refuses meterhub/tp-1/" in outcome.stderr
    backlog = unit.status()["uplink"]["backlog"]
    assert backlog > 0

    # Hanging up is what some 3.1.1 brokers do, and that version would not tell of the refusal.
    broker.stop()
    levels = []
    with socket.create_server(("127.0.0.1", broker.port)) as listener:

        def hang_up():
            while (caller := listener.accept()[0]) and (hello := caller.recv(4096)):
                levels.append(hello[hello.index(b"MQTT") + 4])
                caller.close()

        thread = threading.Thread(target=hang_up)
        thread.start()
        assert unit.call("run", "--once").code == 1
        socket.create_connection(("127.0.0.1", broker.port)).close()
        thread.join()
    assert set(levels) == {5}
    assert unit.status()["uplink"]["backlog"] == backlog


@pytest.mark.parametrize("key", ["username", "client_id"])
@pytest.mark.parametrize("text", ["", "tp-1\n"])
def test_a_name_that_a_broker_would_hang_up_on_is_refused_beforehand(unit, dead_port, key, text):
    unit.configure({"mqtt": {"url": f"mqtt://127.0.0.1:{dead_port}", key: text}})
    outcome = unit.call("check")
    assert outcome.code == 2 and f"mqtt.{key}" in outcome.stderr


@pytest.mark.parametrize(("code", "advice"), [(4, "check `username`"), (2, "`keep_alive`")])
def test_an_old_broker_is_spoken_to_in_its_own_version(unit, code, advice):
    levels = []
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def refuse():
            while 4 not in levels:
                with listener.accept()[0] as caller:
                    hello = caller.recv(4096)
                    levels.append(hello[hello.index(b"MQTT") + 4])
                    # 1 is "unacceptable protocol version".
                    caller.sendall(bytes([0x20, 2, 0, code if levels[-1] == 4 else 1]))

        threading.Thread(target=refuse, daemon=True).start()
        url = f"mqtt://127.0.0.1:{listener.getsockname()[1]}"
        unit.configure({"mqtt": {"url": url, "once_timeout": "1s"}})
        outcome = unit.call("run", "--once")
    assert (levels[0], levels[-1]) == (5, 4)
    assert advice in outcome.stderr
