"""What the gateway does with head-ends that are wrong, slow or no head-ends at all."""

import contextlib
import random
import socket
import time
from pathlib import Path

import pytest

from rig.head_end import (
    CLOCK,
    DENIED,
    GATEWAY_KEYS,
    LOAD,
    RELAY,
    Gateway,
    associate,
    at_meter,
    client,
    connect,
    exchange,
    invoke,
    last_words,
    packet,
)
from rig.relays import HEADER

SERIAL = "0.0.96.1.0.255"
# From gurux-dlms: the public client's association request, and a request for the clock.
PUBLIC_AARQ = bytes.fromhex("601DA109060760857405080101BE10040E01000000065F1F0400401E5DFFFF")
GET_CLOCK = bytes.fromhex("C001C100080000010000FF0200")
GET_LOAD = bytes.fromhex("C001C100070100630100FF0200")
# The result in an AARE; the start of an exception response; and the two kinds of refusal of a whole request.
ACCEPTED, STALE_COUNTER, REFUSALS = bytes.fromhex("A203020100"), bytes.fromhex("D80106"), b"\x0e\xd8"
TURNED_AWAY = "the gateway has turned a head-end away"
MAX_CONNECTIONS = 32


class Recorder:
    """A connection that keeps what is sent on it."""

    def __init__(self, link):
        self.link, self.recv, self.sent = link, link.recv, []

    def sendall(self, data):
        self.sent.append(bytes(data))
        self.link.sendall(data)


@pytest.fixture
def gateway(unit, controlled):
    """Yet to be started."""
    gateway = Gateway(unit)
    unit.collect()
    return gateway


def serves(head_end):
    return head_end.get(f"1/{SERIAL}")[0]["text"] == "77000017"


def refusals(gateway):
    return [line for line in gateway.daemon.log().splitlines() if TURNED_AWAY in line]


def public_link(gateway, source="127.0.0.1"):
    link = connect(gateway.port, source)
    assert ACCEPTED in exchange(link, 16, gateway.number("cache_address"), PUBLIC_AARQ)
    return link


def tells_the_time(gateway, link):
    return exchange(link, 16, gateway.number("cache_address"), GET_CLOCK).startswith(
        b"\xc4\x01\xc1\x00\x09\x0c"
    )


def test_the_public_client_sees_only_what_spodus_allows(gateway):
    gateway.start()
    public, everything = gateway.cached("none"), gateway.cached().ask("list")
    allowed = {CLOCK, SERIAL, "0.0.96.1.1.255", "0.0.42.0.0.255", "0.0.40.0.0.255"}
    # It has to find the invocation counters too.
    allowed |= {f"0.0.43.1.{number}.255" for number in range(4)}
    assert {it["obis"] for it in public.ask("list")} == allowed
    assert serves(public)

    hidden = [(it["class"], it["obis"]) for it in everything if it["obis"] not in allowed]
    assert len(hidden) > 20
    # What exists cannot be told from what does not.
    targets = [
        f"{class_id}/{obis}:{index}"
        for class_id, obis in [*hidden, (3, "1.0.9.9.9.255")]
        for index in (1, 2, 3)
    ]
    # And no one reads an association's secret.
    assert all(str(answer).startswith(DENIED) for answer in public.get(*targets, "15/0.0.40.0.0.255:7"))
    assert gateway.cached().get("15/0.0.40.0.0.255:7")[0].startswith(DENIED)


def test_nothing_is_served_without_an_association(gateway):
    gateway.start()
    address = gateway.number("cache_address")
    with public_link(gateway) as link:
        for source in (32, 48, 99):
            assert exchange(link, source, address, GET_LOAD)[0] in REFUSALS
        # The public client's association is with one meter, and gives no other client its terms.
        assert exchange(link, 16, gateway.number("cache_address", "flat-18"), GET_CLOCK)[0] in REFUSALS
    with connect(gateway.port) as link, gateway.cached("hls").unassociated(link) as session:
        session.dlms.parseAareResponse(session.request(session.dlms.aarqRequest()).data)
        with pytest.raises(Exception, match=r"(?i)code|exception|service"):
            session.get(7, LOAD, 2)
    with connect(gateway.port) as link, gateway.cached("hls").session(link):
        assert exchange(link, 48, address, GET_LOAD)[0] in REFUSALS


def test_a_failed_association_is_logged_with_its_cause(gateway):
    gateway.start()
    mistakes = [
        ("lls", ["--password", "12345678"], "password"),
        ("lls", ["--security", "none", "--client", 32], "mechanism"),
        ("lls", ["--client", 77], "client address"),
        ("hls", ["--encryption-key", "00" * 16], "keys"),
        ("hls", ["--authentication-key", "00" * 16], "keys"),
        ("hls", ["--security", "lls", "--client", 48], "context"),
    ]
    for place, (security, mistake, cause) in enumerate(mistakes):
        with pytest.raises(client.GXDLMSException):
            gateway.cached(security).but(*mistake).ask("list")
        [line] = refusals(gateway)[place:]
        assert "127.0.0.1" in line and cause in line, mistake
        assert serves(gateway.cached(security))


def test_guesses_are_slowed_whichever_meter_and_connection_they_use(gateway):
    gateway.start()
    began = time.monotonic()
    for meter, framing in [("flat-17", "hdlc"), ("flat-18", "wrapper"), ("flat-17", "wrapper")]:
        with pytest.raises(client.GXDLMSException):
            gateway.cached("lls", framing, meter).but("--password", "guess").ask("list")
    assert time.monotonic() - began >= 0.5 + 1
    assert len(refusals(gateway)) == 3


def record(gateway, head_end, method):
    """The APDUs of client 48 as it invokes a relay method: the AARQ, the proof, the method, the release."""
    with connect(gateway.port) as link, head_end.session(recorder := Recorder(link)) as session:
        invoke(session, 70, RELAY, method)
    return [it[HEADER.size :] for it in recorder.sent if HEADER.unpack_from(it)[1] == 48]


def test_a_recorded_association_cannot_be_played_again(gateway, controlled):
    def play(meter):
        with connect(gateway.port) as link:
            return [exchange(link, 48, gateway.number("cache_address", meter), apdu) for apdu in recording]

    gateway.start()
    recording = record(gateway, gateway.cached("hls"), 1)[:3]
    assert not controlled.state()["relay_closed"]
    at_meter(controlled).but("--security", "hls").ask("relay", "on")
    for _ in ("before a kill", "and after"):
        assert play("flat-17")[0].startswith(STALE_COUNTER)
        assert "invocation counter" in refusals(gateway)[0]
        gateway.restart()
    # Each meter counts for itself, but has another challenge.
    play("flat-18")
    assert refusals(gateway)
    assert controlled.stat("relay_commands") == 2
    assert serves(gateway.cached("hls"))


def test_a_recorded_disconnect_cannot_be_slipped_into_an_association(gateway, controlled):
    def slip(meter, counter):
        """The genuine head-end has opened the association, with a counter below the recording's."""
        head_end = gateway.cached("hls", meter=meter).but("--invocation-counter", counter)
        with connect(gateway.port) as link, head_end.unassociated(link) as session:
            associate(session)
            exchange(link, 48, gateway.number("cache_address", meter), disconnect)

    gateway.start()
    disconnect = record(gateway, gateway.cached("hls").but("--invocation-counter", 5000), 1)[2]
    assert controlled.stat("relay_commands") == 1
    gateway.restart()
    slip("flat-18", 100)
    assert "invocation counter" in refusals(gateway)[0]
    assert controlled.state(1)["relay_closed"]

    at_meter(controlled).but("--security", "hls").ask("relay", "on")
    slip("flat-17", 6000)
    assert controlled.stat("relay_commands") == 2
    assert len(refusals(gateway)) == 2


def test_a_disconnect_that_needs_no_association_works_once(gateway, controlled):
    def play(meter):
        with connect(gateway.port) as link:
            exchange(link, 64, gateway.number("cache_address", meter), disconnect)

    standing = {"client": 64, "pre_established": True, "system_title": b"OUTHES01".hex(), **GATEWAY_KEYS}
    gateway.unit.configure({"gateway.client.standing": {**standing, "rights": ["read", "control"]}})
    gateway.start()
    with gateway.cached("hls").but("--client", 64, "--invocation-counter", 7).unassociated() as session:
        [message] = session.dlms.method(client.gx.GXDLMSObject(70, RELAY), 1, 0, client.DataType.INT8)
    disconnect = bytes(message[HEADER.size :])
    play("flat-17")
    assert not controlled.state()["relay_closed"]
    at_meter(controlled).but("--security", "hls").ask("relay", "on")
    for meter in ("flat-17", "flat-18"):
        gateway.restart()
        play(meter)
        play(meter)
        assert ["invocation counter" in line for line in refusals(gateway)] == [True, True]
    assert controlled.stat("relay_commands") == 2


def test_a_flood_of_connections_displaces_only_its_own(gateway):
    gateway.start()
    with contextlib.ExitStack() as stack:
        bystander = stack.enter_context(public_link(gateway, "127.0.0.2"))
        flood = [stack.enter_context(public_link(gateway)) for _ in range(MAX_CONNECTIONS + 9)]
        assert [last_words(link) for link in flood[:10]] == [b""] * 10
        assert all(tells_the_time(gateway, link) for link in [bystander, *flood[10:]])
        assert serves(gateway.cached())


def test_an_idle_connection_is_closed_and_a_busy_one_is_not(gateway):
    def is_closed(link):
        with contextlib.suppress(BlockingIOError):
            with contextlib.suppress(ConnectionError):
                assert link.recv(1) == b""
            return True

    def all_closed():
        assert tells_the_time(gateway, busy)
        # A message that never ends is no sign of life.
        with contextlib.suppress(ConnectionError):
            dribbling.send(b"\0")
        return all(map(is_closed, idle))

    gateway.unit.configure({"gateway": {"idle": "2s"}})
    gateway.start()
    with public_link(gateway) as busy, public_link(gateway) as associated:
        with connect(gateway.port) as silent, connect(gateway.port) as dribbling:
            dribbling.sendall(HEADER.pack(1, 16, 1, 16_000))
            for link in (idle := [associated, silent, dribbling]):
                link.setblocking(False)
            gateway.daemon.until("the idle ones are closed", all_closed, 0.1)
        assert tells_the_time(gateway, busy)


def test_a_message_that_is_too_long_is_refused(gateway):
    gateway.start()
    address = gateway.number("cache_address")
    with public_link(gateway) as link:
        assert exchange(link, 16, address, GET_CLOCK.ljust(5000, b"\0"))[0] in REFUSALS
        for count, tags in [(64, b"\xc4"), (65, REFUSALS)]:
            assert (
                exchange(link, 16, address, b"\xc0\x03\xc1" + bytes([count]) + GET_CLOCK[3:] * count)[0]
                in tags
            )
    for message in (
        packet(16, address, bytes(17_000)),
        packet(16, address, bytes(65_535)),
        b"\x7e\xa7" * 20_000,
    ):
        with connect(gateway.port) as link:
            with contextlib.suppress(ConnectionError):
                link.sendall(message)
            assert last_words(link) == b""
    assert serves(gateway.cached())


def test_a_peer_that_stalls_in_the_middle_of_an_answer_holds_up_no_one(gateway, controlled):
    def is_stuck():
        """Whether the unit's queue of bytes for the deaf peer has stopped growing."""
        ends = [f"0100007F:{port:04X}" for port in (gateway.port, deaf.getsockname()[1])]
        [line] = [
            it for it in map(str.split, Path("/proc/net/tcp").read_text().splitlines()) if it[1:3] == ends
        ]
        queued.append(int(line[4].split(":")[0], 16))
        return queued[-1] > 0 and queued[-3:] == [queued[-1]] * 3

    gateway.start()
    address, reader = gateway.number("cache_address"), gateway.cached()
    with at_meter(controlled).session() as session:
        rows = session.get(7, LOAD, 2)
    with socket.socket() as deaf, reader.but("--max-pdu", 128).session() as stalled:
        reply = client.GXReplyData()
        stalled._turn(stalled.dlms.read(client.gx.GXDLMSObject(7, LOAD), 2)[0], reply)
        assert reply.isMoreData()
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
        deaf.connect(("127.0.0.1", gateway.port))
        with reader.unassociated(deaf) as session:
            assert ACCEPTED in exchange(
                deaf, 32, address, bytes(session.dlms.aarqRequest()[0][HEADER.size :])
            )
        deaf.sendall(packet(32, address, GET_LOAD) * 3000)
        queued = []
        gateway.daemon.until("the unit cannot send", is_stuck, 0.1)

        with reader.session() as other:
            assert other.get(7, LOAD, 2)[: len(rows)] == rows
        assert gateway.cached("hls").ask("relay", "off") == {"connected": False}
        gateway.unit.output("command", '{"op":"collect"}')
        while reply.isMoreData():
            stalled._turn(stalled.dlms.receiverReady(reply), reply)
        assert reply.value[: len(rows)] == rows


def test_garbage_causes_no_panic(gateway):
    def mutated(apdu):
        spoilt = bytearray(apdu[: chance.choice([len(apdu), chance.randint(1, len(apdu))])])
        for _ in range(chance.randint(0, 3)):
            spoilt[chance.randrange(len(spoilt))] = chance.choice(
                [0, 1, 2, 0x7F, 0x84, 0xFF, chance.randrange(256)]
            )
        return bytes(spoilt) + chance.randbytes(chance.choice([0, 0, 9]))

    def throw(*messages):
        with connect(gateway.port) as link:
            with contextlib.suppress(OSError):
                link.sendall(b"".join(messages))
                link.shutdown(socket.SHUT_WR)
            return last_words(link)

    gateway.start()
    chance, address, recordings = random.Random(1), gateway.number("cache_address"), {}
    for framing in ("hdlc", "wrapper"):
        with (
            connect(gateway.port) as link,
            gateway.cached("lls", framing).session(recorder := Recorder(link)) as session,
        ):
            dlms, profile = session.dlms, client.gx.GXDLMSProfileGeneric(LOAD)
            span = [client.instant(f"{year}-01-01T00:00Z") for year in (2020, 2090)]
            session.request(dlms.readRowsByRange(profile, *span))
            session.request(dlms.readRowsByEntry(profile, 2, 3))
            session.request(dlms.readList([(profile, 3), (profile, 7)])[0])
        recordings[framing] = recorder.sent
    aarq, *requests, _ = (it[HEADER.size :] for it in recordings["wrapper"])
    requests += [
        bytes.fromhex(it) for it in ("C002C100000001", "E0400001000002C001", "C301C10046000060030AFF01010F00")
    ]
    requests += [b"\xe6\x01\x02\x00\x11" + GET_CLOCK, b"\xc1" + GET_CLOCK[1:] + b"\x02\x01" * 1500]

    for _ in range(100):
        # Spoilt association requests would only be slowed.
        spoilt = [it for it in map(mutated, chance.choices(requests, k=20)) if it[0] != aarq[0]]
        assert ACCEPTED in throw(*(packet(32, address, apdu) for apdu in [aarq, *spoilt]))
        throw(*recordings["hdlc"][:2], *map(mutated, chance.choices(recordings["hdlc"][2:], k=10)))
        throw(chance.randbytes(chance.randint(1, 3000)))
    throw(b"GET / HTTP/1.1\r\n\r\n")
    throw(packet(16, address, b""), packet(0, 0, b"\xe6"), packet(65535, 65535, GET_CLOCK))
    assert serves(gateway.cached("hls"))
    assert gateway.daemon.terminate() == 0
    assert "panic" not in gateway.daemon.log()
