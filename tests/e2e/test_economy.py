"""The counts of docs/performance.md that do not depend on the machine."""

import zlib
from pathlib import Path

import pytest

from rig import records, schemas
from rig.process import whole_lines
from rig.visits import DAY, HOUR, first_round, visit_after

DICTIONARY = (Path(__file__).parents[2] / "docs/schemas/zlib-dictionary.txt").read_bytes()


@pytest.mark.parametrize(
    ("pause", "access", "most_bytes", "most_turns"),
    [(HOUR, "reader", 536, 4), (DAY, "reader", 2744, 7), (HOUR, "configurator", 945, 5)],
)
def test_a_visit_keeps_to_its_bytes_and_turns(unit, pause, access, most_bytes, most_turns):
    cost, _ = visit_after(unit, pause, access)
    assert 0 < cost.bytes <= most_bytes and 0 < cost.turns <= most_turns, cost


def test_a_new_site_has_its_daily_readings_after_5000_bytes_for_each_meter(unit):
    each, discovery = first_round(unit, 5)
    assert discovery < each <= 5000


def test_compressed_messages_unpack_to_what_the_meters_hold(unit, meters, broker, processes):
    command = ["mosquitto_sub", "-p", broker.open_port, "-q", 1, "-t", "meterhub/+/meter/#", "-F", "%t %x"]
    subscriber = processes.start("subscriber", [*command, "-i", "packed"])
    subscriber.until("the subscription", lambda: "SUBACK to packed" in broker.process.log())
    unit.configure(broker.table(), {"mqtt": {"encoding": "zlib"}})
    unit.collect()

    def unpacked():
        for topic, packed in map(str.split, whole_lines(subscriber.stdout)):
            unpacker = zlib.decompressobj(zdict=DICTIONARY)
            message = records.parse(unpacker.decompress(bytes.fromhex(packed)).decode())
            assert unpacker.eof
            schemas.check(topic, message)
            yield topic, message

    subscriber.until("every record", lambda: records.from_messages(unpacked()) == meters.truth(), 0.2)


def test_the_dictionary_is_the_one_that_consumers_hold():
    assert zlib.adler32(DICTIONARY) == 0x47DAF060
