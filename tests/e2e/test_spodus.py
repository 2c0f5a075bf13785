"""The unit as a SPODUS concentrator, to an outside client."""

import socket
from collections import Counter
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal

import pytest
from cryptography.hazmat.primitives.keywrap import aes_key_wrap

from rig.process import PATIENCE
from rig.pushes import Listeners, make_push
from rig.records import Event, Reading
from rig.spodus import (
    KEYS,
    MOSCOW,
    NULL,
    HeadEnd,
    Refused,
    among,
    array,
    column,
    enum,
    moment,
    obis,
    octets,
    struct,
    text,
    u8,
    u16,
)
from rig.unit import AUTHENTICATION_KEY, ENCRYPTION_KEY, MASTER_KEY

METERS, DIRECT, POLICIES, TASKS = (f"0.0.94.7.{number}" for number in (128, 129, 132, 133))
EXCHANGES, VALUES, PUSHES = (f"0.0.94.7.{number}" for number in (135, 137, 140))
PROGRAMMING, COMMUNICATION, ACCESS, DIAGNOSTICS = (f"0.0.99.98.{number}" for number in (3, 5, 6, 7))
DAILY, LOAD, VOLTAGE = "1.0.98.2.0.255", "1.0.99.1.0.255", "0.0.99.98.0.255"
ID, CLOCK = "0.0.94.7.128.10", "0.0.1.0.0"
ID_17, ID_18 = "OUT77000017", "OUT77000018"
DENIED, UNDEFINED, UNMATCHED, OUT_OF_SCOPE = 3, 4, 12, 13

# Adds the meter SiT00000001, of the model SiT, on channel 1 at the address 02.
ADD_METER = """C3 01 C1 2008 00005E07C8FF 01 01
    0202 0906 00005E0780FF
    0101 0203 090B 5369543030303030303031 0903 536954 0101 0202 1101 090102"""
# The daily A+ of tariff 1 of RiM00000001, from 2020-01-01 to 2020-01-09.
READ_DAYS = """C3 01 C1 2009 00005E07C9FF 03 01
    0203 0906 0100620200FF
    0103 0204 120003 0906 0100010801FF 0F02 120000
         0204 120003 0906 00005E07800A 0F02 120000
         0204 120008 0906 0000010000FF 0F02 120000
    0102 0204 0204 120008 0906 0000010000FF 0F02 120000
              090C 07E40101FF00000000800000 090C 07E40109FF00000000800000 00
         0204 0204 120003 0906 00005E07800A 0F02 120000
              00 00 0101 090B 52694D3030303030303031"""


@pytest.fixture
def head_end(unit):
    head_end = HeadEnd(unit)
    yield head_end
    head_end.close()


def refusal(request, *arguments):
    with pytest.raises(Refused) as refused:
        request(*arguments)
    return refused.value.args[0]


def meter(id, address, channel=1):
    return struct(octets(id), octets("model"), array(struct(u8(channel), octets(bytes([address])))))


def policy(id, keys, bits=0x6C):
    return struct(octets(id), u8(bits), u8(0), array(*(struct(u8(it), octets(keys[it])) for it in keys)))


def task(number, ids, *profiles, service=1, value=NULL):
    scripts = (struct(u8(service), u8(7), octets(obis(it)), u8(2), NULL, NULL, value) for it in profiles)
    nightly = struct(octets(bytes([3, 0, 0, 0])), octets(b"\xff" * 5))
    return struct(u16(number), array(*map(octets, ids)), array(*scripts), enum(1), array(nightly), u16(5))


def readings(meters, profile, serial):
    found = (it for it in meters.truth() if isinstance(it, Reading))
    return sorted(
        (it for it in found if (it.profile, it.serial) == (profile, serial)), key=lambda it: it.time
    )


def whole(reading):
    return int(Decimal(reading.digits).to_integral_value(ROUND_HALF_UP))


def collected(head_end, meters):
    head_end.daemon.until("a full store", lambda: head_end.unit.holds(meters.truth()), 0.2)


def codes(client, journal):
    return [row[1] for row in client.get(7, journal)]


def test_the_standards_examples_add_a_meter_and_read_its_days(head_end, unit, start_meters):
    meters = start_meters(addresses=(2,), days=12)
    unit.configure({"bus.riser": meters.tables()["bus.riser"]})
    head_end.start()
    client = head_end.configurator()
    client.send(bytes.fromhex(ADD_METER).replace(b"SiT00000001", b"SiT77000002"))
    collected(head_end, meters)

    days = [it for it in readings(meters, DAILY, "77000002") if it.obis == "1.0.1.8.1.255"][1:10]
    request = bytes.fromhex(READ_DAYS).replace(b"RiM00000001", b"SIT77000002")
    for printed, day in (("07E40101", days[0]), ("07E40109", days[-1])):
        local = day.time.astimezone(MOSCOW)
        request = request.replace(
            bytes.fromhex(printed), local.year.to_bytes(2) + bytes([local.month, local.day])
        )
    answer = client.send(request)
    rows = [(value, text(id), moment(time)) for value, id, time in answer["value"]]
    assert rows == [(whole(it), "SiT77000002", it.time) for it in days]
    first = f"000100 0109 0203 06{whole(days[0]):08x} 090b{b'SiT77000002'.hex()} 090c"
    assert answer["bytes"].startswith(first.replace(" ", ""))

    head_end.restart()
    client = head_end.configurator()
    assert client.get(1, METERS) == [[b"SiT77000002".hex(), b"SiT".hex(), [[1, "02"]]]]
    assert client.send(request)["value"] == answer["value"]
    client.manage(2, METERS, octets("sit77000002"))
    assert (client.manage(3, METERS), client.send(request)["value"]) == (0, [])
    assert unit.stored() == meters.truth()


def test_stored_values_come_in_blocks_by_row_and_one_by_one(head_end, meters):
    head_end.start()
    collected(head_end, meters)
    client = head_end.reader()
    load = [
        (f"OUT{serial}", it) for serial in ("77000017", "77000018") for it in readings(meters, LOAD, serial)
    ]
    registers = [f"1.0.{quantity}.29.0.255" for quantity in (4, 1, 3, 2)]
    rows = client.filter(
        3, LOAD, [column(ID), column(CLOCK, 8), column("1.0.9.29.0"), *map(column, registers)]
    )
    served = [
        (text(row[0]), moment(row[1]), *it) for row in rows for it in zip(registers, row[3:], strict=True)
    ]
    truth = Counter((id, it.time, it.obis, whole(it)) for id, it in load)
    assert Counter(served) == truth
    assert {row[2] for row in rows} == {None}
    assert client.filter(1, LOAD, [], among(ID, octets(ID_18))) == len(rows) // 2

    single = client.filter(2, VALUES, [], among("0.0.94.7.137.1", octets(obis(LOAD))))
    dotted = {obis(code).hex(): code for code in registers}
    assert Counter((text(row[0]), moment(row[4]), dotted[row[2]], row[5]) for row in single) == truth
    everything = client.send(bytes.fromhex("C001C1 0007 00005E0789FF 0200"))
    assert everything["blocks"] > 5
    assert len(everything["value"]) == meters.truth().total() == client.get(7, VALUES, 7)
    entries = b"\2" + struct(b"\6" + (3).to_bytes(4), b"\6" + (5).to_bytes(4), u16(5), u16(6))
    assert client.get(7, VALUES, 2, entries) == [row[4:6] for row in everything["value"][2:5]]

    events = client.filter(3, VOLTAGE, [column(CLOCK), column("0.0.96.11.0")], among(ID, octets(ID_17)))
    logged = (it for it in meters.truth().elements() if isinstance(it, Event))
    assert Counter((moment(time), code) for time, code in events) == Counter(
        (it.time, it.code) for it in logged if (it.serial, it.journal) == ("77000017", VOLTAGE)
    )

    assert refusal(client.filter, 2, VALUES, [], among("0.0.94.7.137.6", octets(bytes(12)))) == OUT_OF_SCOPE
    assert refusal(client.filter, 3, LOAD, [column(ID)], among(CLOCK, octets("soon"))) == UNMATCHED
    for profile in (VALUES, DAILY, ACCESS):
        assert refusal(head_end.configurator().filter, 4, profile, []) == DENIED
    assert head_end.unit.stored() == meters.truth()

    assert [[channel, text(name)] for channel, name in client.get(1, "0.0.94.7.130")] == [[1, "riser:9600"]]
    found = client.get(7, "0.0.94.7.131")
    assert [(text(row[0]), *row[2:4]) for row in found] == [(ID_17, 1, 17), (ID_18, 1, 18)]
    status, _ = client.get(7, "0.0.94.7.134")
    assert (text(status[0]), status[11]) == (ID_17, 30)
    assert abs(moment(status[6]) - meters.now) < timedelta(minutes=5)


@pytest.mark.parametrize(("ratios", "factor"), [(("40", "100"), 4000), (("0", "1"), None)])
def test_energy_is_multiplied_by_the_ratios_or_else_withheld(head_end, unit, start_meters, ratios, factor):
    meters = start_meters("--ratios", *ratios)
    unit.configure(meters.tables())
    head_end.start()
    collected(head_end, meters)
    days = [it for it in readings(meters, DAILY, "77000017") if it.obis == "1.0.2.8.0.255"]
    served = head_end.reader().filter(3, DAILY, [column("1.0.2.8.0", 3)])
    assert served == [[factor and Decimal(it.digits) * factor] for it in days] != []


def test_the_tables_are_the_configuration(head_end, unit, meters):
    unit.configure({"schedule": {"daily": "off"}, "gateway": {"direct_from": ["127.0.0.1"]}})
    head_end.start()
    client = head_end.configurator()
    head_end.daemon.until("both ids", lambda: [text(it[0]) for it in client.get(1, METERS)] == [ID_17, ID_18])

    def statuses():
        return {(row[0], text(row[1])): row[3] for row in client.get(7, EXCHANGES)}

    tasks = [
        task(1, [ID_17, "OUT1"], DAILY),
        task(2, [ID_18], LOAD, "1.0.99.2.0"),
        task(3, [ID_18], "1.0.99.2.0"),
    ]
    client.set(1, TASKS, array(*tasks))
    assert client.send(bytes.fromhex("C001C1 0001 00005E0785FF 0200"))["bytes"] == "00" + array(*tasks).hex()
    expected = {(1, ID_17): 0, (1, "OUT1"): 5, (2, ID_18): 4, (3, ID_18): 3}
    head_end.daemon.until("the tasks", lambda: statuses() == expected, 0.1)
    assert {text(id) for (id,) in client.filter(3, DAILY, [column(ID)])} == {ID_17}

    # A refused row takes the good one before it along.
    before = [client.get(1, table) for table in (METERS, DIRECT, POLICIES, TASKS)]
    for table, rows, result in [
        (TASKS, [task(4, [ID_17], LOAD), task(5, [ID_17], LOAD, service=2)], DENIED),
        (TASKS, [task(4, [ID_17], LOAD, value=u8(1))], DENIED),
        (METERS, [meter("OUT5", 5), meter("OUT6", 17)], DENIED),
        (METERS, [meter("OUT5", 5), meter("out5", 6)], DENIED),
        (METERS, [meter("OUT5", 5, channel=9)], DENIED),
        (METERS, [meter("OUT/#", 5)], DENIED),
        (METERS, [meter("", 5)], DENIED),
        (METERS, [struct(octets("OUT5"))], UNMATCHED),
        (DIRECT, [struct(u16(17), octets(ID_17), u8(1))], DENIED),
        (POLICIES, [policy(ID_17, {3: b"short", 4: b"short"})], DENIED),
        (EXCHANGES, [], UNDEFINED),
    ]:
        assert refusal(client.manage, 1, table, *rows) == result
    assert [client.get(1, table) for table in (METERS, DIRECT, POLICIES, TASKS)] == before

    client.set(1, DIRECT, array(struct(u16(201), octets(ID_17), u8(1))))
    assert client.manage(4, DIRECT, u16(201), u16(200)) == [[201, ID_17.encode().hex(), 1]]
    client.manage(2, DIRECT)
    assert client.get(1, DIRECT) == []
    refusal(head_end.public, "--logical", "201")

    # The device at this address is another than the id says, so its rows must not pass for that one's.
    client.set(1, METERS, array(meter(ID_17, 17), meter("OUT1", 18)))
    head_end.daemon.until("the stranger", lambda: client.filter(1, LOAD, [], among(ID, octets(ID_18))), 0.1)
    assert statuses() == {(1, ID_17): 0, (1, "OUT1"): 5}
    assert client.filter(1, LOAD, [], among(ID, octets("OUT1"))) == 0
    assert {it["name"] for it in unit.status()["meters"]} == {"flat-17", "OUT1"}

    client.set(1, "0.0.94.7.141", u8(200))
    assert client.get(1, "0.0.94.7.141") == 200
    assert set(codes(client, PROGRAMMING)) == {228, 229, 232, 233, 241}
    changed = {code: moment(time) for code, time in client.get(7, "0.0.94.7.136")}
    assert changed[obis(METERS).hex()] >= changed[obis(TASKS).hex()] > meters.now


def test_keys_are_written_and_used_and_never_seen_again(head_end, remote, unit, start_meters):
    password = b"s3cr3t-pw"
    meters = start_meters("--password", password.decode(), days=1)
    del unit.tables["access.reader"], unit.tables["access.configurator"]
    unit.configure({"bus.riser": meters.tables()["bus.riser"], "log": {"level": "debug", "frames": True}})
    head_end.start()
    remote.daemon = head_end.daemon
    client = head_end.configurator()
    client.manage(1, METERS, meter(ID_17, 17))
    assert client.get(1, POLICIES) == []
    high = dict(
        zip((3, 4, 5), map(bytes.fromhex, (AUTHENTICATION_KEY, ENCRYPTION_KEY, MASTER_KEY)), strict=True)
    )
    client.manage(1, POLICIES, policy(ID_17, {0: b"mistaken", **high}))
    client.manage(1, TASKS, task(1, [ID_17], DAILY))
    head_end.daemon.until("the refusal", lambda: client.get(7, EXCHANGES)[0][3] == 2, 0.1)

    # Empty keys, as they are read, stay what they were.
    client.manage(1, POLICIES, policy(ID_17, {0: password, 3: b"", 4: b"", 5: b""}))
    collected(head_end, meters)
    assert remote.do("disconnect", meter=ID_17)
    assert meters.stat("relay_switches") == 1
    shown = [[ID_17.encode().hex(), 0x6C, 0, [[kind, ""] for kind in (0, 3, 4, 5)]]]
    assert client.get(1, POLICIES) == head_end.reader().manage(4, POLICIES) == shown

    remote.first("audit", op="configure", origin="gateway, client 48 at 127.0.0.1", state="done")
    told = [
        head_end.daemon.log(),
        remote.subscriber.process.stdout.read_text(),
        unit.output("export", "audit"),
    ]
    told = "".join(told).lower().replace(" ", "").encode()
    stored = b"".join(path.read_bytes() for path in unit.data_dir.glob("*.db*"))
    assert stored
    for secret in (password, *high.values()):
        assert all(form not in place for form in (secret, secret.hex().encode()) for place in (told, stored))

    client.manage(2, POLICIES, octets(ID_17))
    assert client.get(1, POLICIES) == []
    assert not any(password.hex() in path.read_text() for path in unit.data_dir.glob("*.json"))


def test_each_client_sees_and_does_what_is_its_due(head_end, unit):
    unit.configure({"gateway.passport": {"serial": "0042", "manufacturer": "Завод"}})
    head_end.start()
    public, reader, configurator = head_end.public(), head_end.reader(), head_end.configurator()

    def seen(client, association="0.0.40.0.0"):
        return {".".join(map(str, bytes.fromhex(it[2])[:5])) for it in client.get(15, association)}

    counters = {f"0.0.43.1.{number}" for number in range(4)}
    allowed = {"0.0.96.1.0", "0.0.96.1.1", "0.0.96.1.3", "0.0.42.0.0", CLOCK, "0.0.40.0.0", "0.0.40.0.1"}
    assert seen(public) == seen(configurator, "0.0.40.0.1") == allowed | counters
    assert seen(configurator) - seen(reader) == {"0.0.40.0.3", "0.0.40.0.4", "0.0.43.0.2"}
    for class_id, _, name, (attributes, _) in configurator.get(15, "0.0.40.0.0"):
        code = ".".join(map(str, bytes.fromhex(name)))
        for index in (index for index, mode, _ in attributes if mode & 1):
            configurator.get(class_id, code, index)
        if code.removesuffix(".255") not in allowed | counters:
            assert refusal(public.get, class_id, code, 1) == DENIED

    [passport] = reader.get(7, "0.0.94.7.0")
    assert (len(passport), text(passport[0]), text(passport[3])) == (11, "0042", "Завод")
    assert reader.get(17, "0.0.41.0.0") == [[1, public.get(1, "0.0.42.0.0")]] == [[1, passport[10]]]
    assert len(text(passport[10])) == 16
    assert configurator.get(64, "0.0.43.0.2", 2) == 0x6C

    assert refusal(public.manage, 4, METERS) == refusal(public.filter, 2, VALUES, []) == DENIED
    assert refusal(reader.manage, 2, METERS) == refusal(reader.set, 1, METERS, array()) == DENIED
    assert refusal(reader.filter, 4, PUSHES, []) == refusal(reader.get, 15, "0.0.40.0.3") == DENIED
    assert refusal(reader.set, 1, "0.0.97.98.10", u8(0)) == DENIED


def test_transferred_keys_apply_from_the_next_association(head_end):
    head_end.start()
    client = head_end.configurator()
    new = {"encryption_key": "b1" * 16, "authentication_key": "b2" * 16}

    def wrapped(id, key, master=KEYS["master_key"]):
        return struct(enum(id), octets(aes_key_wrap(bytes.fromhex(master), bytes.fromhex(key))))

    def transfer(*keys):
        client.action(64, "0.0.43.0.2", 2, array(*keys))

    assert refusal(transfer, wrapped(0, "c1" * 16), wrapped(2, "c2" * 16, master="00" * 16)) == DENIED
    transfer(wrapped(0, new["encryption_key"]), wrapped(2, new["authentication_key"]))
    # The open association keeps its keys, and its counters are not put down to the new ones.
    for _ in range(20):
        assert codes(client, PROGRAMMING) == [55, 57]
    assert head_end.public().get(1, "0.0.43.1.0") == 0

    head_end.restart()
    refusal(head_end.configurator, KEYS)
    assert codes(head_end.configurator(new), PROGRAMMING) == [55, 57]
    assert not any(
        key in process.log() for key in new.values() for process in head_end.unit.processes.started
    )


def test_the_journals_outlast_a_power_cut_under_both_names(head_end):
    head_end.start()
    head_end.public().close()
    refusal(head_end.reader, "a guess")
    head_end.restart()
    client = head_end.reader()
    [(time, code, channel, address, _)] = client.get(7, ACCESS)
    assert (code, channel, address) == (1, 6 << 3 | 5, 32)
    assert abs(moment(client.get(8, CLOCK)) - moment(time)) < timedelta(seconds=PATIENCE)
    assert client.get(7, "0.0.96.11.6") == client.get(7, ACCESS)
    since = b"\1" + struct(column(CLOCK, 8), octets(bytes.fromhex(time)), octets(b"\xff" * 12), array())
    assert client.get(7, ACCESS, 2, since) == client.get(7, ACCESS)
    assert codes(client, DIAGNOSTICS) == [1, 1]
    assert [(row[1], row[3]) for row in client.get(7, COMMUNICATION)] == [(2, 16), (1, 16), (2, 32)]


@pytest.mark.parametrize("over", ["tcp", "udp"])
def test_a_push_is_repeated_until_it_is_confirmed(head_end, unit, meters, over):
    listeners = Listeners(unit)
    unit.configure({"gateway.push": {"retry": "1s"}})
    head_end.start()
    collected(head_end, meters)
    client, lines = head_end.configurator(), []

    def alarm(bit):
        listeners.send(make_push("--alarm", 1 << bit, "--name", f"OUT{77_000_017:013}"))

    def hear():
        """The push's invoke id and body, and a way to answer it."""
        if over == "udp":
            packet, sender = ear.recvfrom(2000)
        else:
            lines.append(ear.accept()[0])
            packet = lines[-1].recv(2000)
        assert packet[:9] == bytes.fromhex("0001 0001 0022") + (len(packet) - 8).to_bytes(2) + b"\x0f"

        def confirm(invoke):
            answer = bytes.fromhex("0001 0022 0001 0006 10") + invoke + b"\0"
            ear.sendto(answer, sender) if over == "udp" else lines[-1].sendall(answer)

        return packet[9:13], packet[26:], confirm

    def log():
        return [(text(row[0]), *row[4:]) for row in client.get(7, PUSHES)]

    with socket.socket(type=socket.SOCK_DGRAM if over == "udp" else socket.SOCK_STREAM) as ear:
        ear.bind(("127.0.0.1", 0))
        ear.settimeout(PATIENCE)
        if over == "tcp":
            ear.listen()
        destination = struct(enum(over == "udp"), octets(f"127.0.0.1:{ear.getsockname()[1]}"), enum(0))
        client.set(40, "0.0.25.9.0", destination, attribute=3)
        client.set(1, "0.0.97.98.10", u8(0b0011_0000))
        alarm(3)
        head_end.daemon.until("the masked alarm", log)
        alarm(4)
        invoke, body, confirm = hear()
        [_, (_, model, stored, *_)] = client.get(7, PUSHES)
        texts = (
            bytes.fromhex(client.get(1, "0.0.42.0.0")),
            ID_17,
            bytes.fromhex(model),
            bytes.fromhex(stored),
        )
        assert body == struct(array(struct(*map(octets, texts), u8(4), u16(3))))
        assert invoke[0] == 0x40
        confirm(bytes(4))
        assert hear()[:2] == (invoke, body)
        assert log() == [(ID_17, 4, 1, 3), (ID_17, 4, 3, 1)]

        head_end.daemon.kill()
        # What the killed daemon has sent proves nothing.
        ear.setblocking(False)
        with pytest.raises(BlockingIOError):
            while True:
                ear.recv(2000) if over == "udp" else ear.accept()[0].close()
        ear.settimeout(PATIENCE)
        unit.configure({"gateway.push": {"retry": "1m"}})
        head_end.start()
        *again, confirm = hear()
        assert again == [invoke, body]
        confirm(invoke)
        client = head_end.configurator()
        head_end.daemon.until("the confirmation", lambda: log()[1][3] == 2)

        head_end.restart()
        alarm(5)
        _, body, _ = hear()
        assert body.startswith(b"\2\1\1\1") and body.endswith(u8(4) + u16(4))
    client = head_end.configurator()
    client.filter(4, PUSHES, [], among("0.0.94.7.140.7", u8(2), u8(3)))
    assert [row[:3] for row in log()] == [(ID_17, 4, 4)]
    for line in lines:
        line.close()
