"""Which commands are let in, and what is recorded of them."""

import base64
import json
import re
import subprocess

import pytest

from rig.remote import from_now
from rig.unit import AUTHENTICATION_KEY, ENCRYPTION_KEY, MASTER_KEY, PASSWORD

DISCONNECT = {"op": "disconnect", "meter": "flat-17"}
MAX_BYTES = 1 << 20
# Each with a word that its rejection must have.
BAD_INPUT = [
    (b'{"op":"disconnect","meter":"flat-17"', "not JSON"),
    (b"\xff\xfe\x00", "UTF-8"),
    (b"[" * 1000, "not JSON"),
    (b"[" * 100_000, "JSON values"),
    (b'"disconnect"', "object"),
    (b'{"op":"logs","lines":1e999}', "JSON"),
    ({"meter": "flat-17"}, "`op`"),
    ({"op": "disconect", "meter": "flat-17"}, "disconect"),
    ({"op": "disconnect"}, "`meter`"),
    ({**DISCONNECT, "meter": "flat-99"}, "flat-99"),
    ({**DISCONNECT, "meter": 17}, "meter"),
    ({**DISCONNECT, "bus": "riser"}, "exactly one"),
    ({**DISCONNECT, "forse": True}, "forse"),
    ({**DISCONNECT, "expires": "tomorrow"}, "expires"),
    ({"op": "disconnect", "meters": ["flat-17", "flat-99"]}, "flat-99"),
    ({"op": "disconnect", "bus": "cellar"}, "cellar"),
    ({"op": "read", "meter": "flat-17", "objects": ["energy"]}, "objects"),
    ({"op": "set_limit", "meter": "flat-17"}, "value"),
    ({"op": "configure", "patch": [1]}, "patch"),
    (json.dumps(DISCONNECT).encode().ljust(MAX_BYTES + 1), str(MAX_BYTES)),
    (json.dumps(DISCONNECT).encode().ljust(6 * MAX_BYTES), str(MAX_BYTES)),
]


def openssl(*arguments):
    return subprocess.run(["openssl", *arguments], check=True, stdout=subprocess.PIPE).stdout


class Signer:
    def __init__(self, file):
        self.file = file
        openssl("genpkey", "-algorithm", "ed25519", "-out", file)
        self.public_key = openssl("pkey", "-in", file, "-pubout").decode()

    def sign(self, command, id, unit="tp-1"):
        text = self.file.with_suffix(".txt")
        text.write_text(f"meterhub/{unit}/cmd/{id}\n{json.dumps(command)}")
        signature = openssl("pkeyutl", "-sign", "-inkey", self.file, "-rawin", "-in", text)
        return {"command": command, "signature": base64.b64encode(signature).decode()}


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
@pytest.mark.parametrize("retain", [False, True], ids=["live", "retained"])
def test_bad_input_is_rejected_with_its_cause_and_the_connection_stays(remote, controlled, protocol, retain):
    def send_all():
        return [remote.send(payload, retain=retain) for payload, _ in BAD_INPUT]

    remote.unit.configure({"mqtt": {"protocol": protocol}})
    ids = send_all() if retain else []
    remote.start()
    for id, (payload, cause) in zip(ids or send_all(), BAD_INPUT, strict=True):
        status = remote.end(id)
        assert status["state"] == "rejected", str(payload)[:80]
        # That it is retained may be cause enough.
        assert cause in status["error"] or (retain and "retained" in status["error"]), str(payload)[:80]

    assert remote.ask(b'{"op":"list_meters"}'.ljust(MAX_BYTES))["state"] == "done"
    assert remote.broker.process.log().count("CONNACK to meterhub-") == 1
    remote.restart()
    remote.do("list_meters")
    assert remote.broker.process.log().count("CONNACK to meterhub-") == 2
    assert controlled.stat("relay_commands") == 0


def test_a_rejected_id_may_be_used_again_and_one_too_long_may_not(running):
    assert running.ask({**DISCONNECT, "meter": "flat-71"}, "cut")["state"] == "rejected"
    assert running.ask(DISCONNECT, "cut")["state"] == "done"
    assert "200 bytes" in running.ask(DISCONNECT, "x" * 201)["error"]


def test_a_forbidden_operation_cannot_be_had_by_any_way(remote, controlled):
    remote.unit.configure({"commands": {"forbid": ["disconnect"]}})
    remote.start()
    assert "forbids" in remote.rejection(**DISCONNECT)
    assert "forbids" in remote.rejection("action", meter="flat-17", object="70/0.0.96.3.10.255", method=1)
    assert "commands" in remote.rejection("configure", patch={"commands": {"forbid": []}})
    assert remote.unit.call("command", json.dumps(DISCONNECT)).code == 2
    assert not remote.do("reconnect", meter="flat-17")["changed"]
    assert controlled.stat("relay_commands") == 0


def test_a_remote_command_cannot_have_a_local_file_sent_to_a_meter(running, controlled):
    upgrade = {"meter": "flat-17", "identifier": "v2"}
    assert "`file`" in running.rejection("upgrade_meter", **upgrade, file=str(running.unit.config))
    url = running.unit.config.as_uri()
    assert "url" in running.rejection("upgrade_meter", **upgrade, url=url, sha256="00" * 32)
    assert controlled.stat("image_blocks") == 0


def test_only_what_is_signed_for_this_unit_id_and_time_is_carried_out(remote, controlled, tmp_path):
    operator, stranger = Signer(tmp_path / "operator.pem"), Signer(tmp_path / "stranger.pem")
    remote.unit.configure({"commands": {"signed_by": [operator.public_key], "unsigned": ["list_meters"]}})
    remote.start()
    command = {**DISCONNECT, "expires": from_now(hours=1)}
    signed = operator.sign(command, "cut")
    for payload, cause in [
        (command, "only with a signature"),
        ({"op": "configure", "patch": {"commands": None}}, "only with a signature"),
        (stranger.sign(command, "cut"), "known key"),
        (operator.sign(command, "cut", unit="tp-2"), "known key"),
        (operator.sign(command, "another"), "known key"),
        (operator.sign(DISCONNECT, "cut"), "`expires`"),
        ({**signed, "command": {**command, "meter": "flat-18"}}, "known key"),
        ({**signed, "command": {**command, "expires": from_now(days=9)}}, "known key"),
        ({**signed, "signature": ""}, "known key"),
        ({**signed, "meter": "flat-18"}, "no others"),
    ]:
        status = remote.ask(payload, "cut")
        assert (status["state"], cause in status["error"]) == ("rejected", True), (payload, status)
    stale = operator.sign({**DISCONNECT, "expires": from_now(minutes=-1)}, "stale")
    assert remote.ask(stale, "stale")["state"] == "expired"
    lift = {"op": "configure", "patch": {"commands": None}, "expires": command["expires"]}
    assert remote.ask(operator.sign(lift, "lift"), "lift")["state"] == "rejected"
    assert len(remote.do("list_meters")) == 2
    assert controlled.stat("relay_commands") == 0

    assert remote.ask(signed, "cut")["state"] == "done"
    assert not controlled.state()["relay_closed"]
    key = openssl("pkey", "-in", operator.file, "-pubout", "-outform", "DER")[-32:]
    assert remote.first("audit", id="cut", state="done")["origin"] == f"mqtt, signed by {key[:4].hex()}"

    # The signed text may travel as a string, and a user of the box needs no signature.
    again = operator.sign(command, "again")
    assert remote.ask({**again, "command": json.dumps(command)}, "again")["state"] == "done"
    remote.unit.output("command", '{"op":"reconnect","meter":"flat-17"}')
    assert controlled.state()["relay_closed"]


def test_the_audit_journal_has_every_command_with_its_origin_and_result(running):
    done = running.ask(DISCONNECT, "cut")
    running.ask({**DISCONNECT, "expires": from_now(minutes=-1)}, "late")
    running.ask(b"{", "torn")
    running.unit.output("command", '{"op":"list_meters"}', "--id", "look")
    running.first("audit", id="look")
    audit = running.all("audit")
    assert [(it["seq"], it["id"], it["op"], it["origin"].split(",")[0], it["state"]) for it in audit] == [
        (1, "cut", "disconnect", "mqtt", "done"),
        (2, "late", "disconnect", "mqtt", "expired"),
        (3, "torn", None, "mqtt", "rejected"),
        (4, "look", "list_meters", "local", "done"),
    ]
    assert (audit[0]["command"], audit[0]["result"]) == ({"meter": "flat-17"}, done["result"])
    assert running.unit.export("audit") == audit


def test_no_secret_reaches_a_topic_the_log_or_the_store(remote, controlled, dead_port):
    keys = {
        "encryption_key": bytes(range(0x60, 0x70)).hex(),
        "authentication_key": bytes(range(0x70, 0x80)).hex(),
    }
    words = ["patched-word", "misspelt-word", "mistyped-word", "torn-word", "written-word", "url-word"]
    meter = {"meter": "flat-17"}
    remote.start("--trace-frames", "-v")
    remote.do("rotate_keys", **meter, **keys, master_key=MASTER_KEY)
    remote.do("rotate_keys", meter="flat-18")
    remote.rejection("rotate_keys", **meter, encryption_key=keys["encryption_key"] + "0")
    remote.rejection("rotate_keys", **meter, encription_key=keys["encryption_key"])
    remote.do("configure", patch={"access": {"spare": {"client": 32, "password": words[0]}}})
    remote.rejection("configure", patch={"access": {"spare": {"pasword": words[1]}}})
    remote.rejection("configure", patch={"access": {"spare": {"encryption_key": words[2]}}})
    remote.ask(b'{"op":"configure","patch":{"mqtt":{"password":"%s"' % words[3].encode())
    # The reader's association is not ciphered, so a trace would show what it writes.
    remote.do("configure", patch={"meter": {"flat-18": {"control": None}}})
    remote.failure("set", meter="flat-18", object="15/0.0.40.0.0.255:7", value={"text": words[4]})
    url = f"http://127.0.0.1:{dead_port}/image?token={words[5]}"
    upgrade = {"op": "upgrade_meter", **meter, "identifier": "v2", "url": url, "sha256": "00" * 32}
    assert remote.ask({**upgrade, "expires": from_now(seconds=1)})["state"] == "expired"
    remote.ask({"op": "logs", "lines": 1000}, "last")
    remote.first("audit", id="last")
    # A clean exit would tidy the write-ahead log away.
    remote.daemon.kill()

    drawn = [controlled.state(1)[name] for name in keys]
    secrets = [
        bytes.fromhex(it) for it in (*keys.values(), *drawn, ENCRYPTION_KEY, AUTHENTICATION_KEY, MASTER_KEY)
    ]
    secrets += [word.encode() for word in (*words, PASSWORD)]
    data_dir = remote.unit.data_dir
    places = [remote.subscriber.process.stdout, remote.daemon.stderr, *data_dir.glob("meterhub.db*")]
    assert len(places) > 3 and "7ea0" in re.sub(r"\s", "", remote.daemon.log()).lower()
    for place in places:
        content = place.read_bytes()
        packed = re.sub(rb"[\s,]", b"", content).lower()
        assert [it for it in secrets if it in content or it.hex().encode() in packed] == [], place.name
    assert list((data_dir / "commands").iterdir()) == []
