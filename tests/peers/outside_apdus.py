#!/usr/bin/env python3
"""Sends APDUs as they are given, within an association that gurux-dlms opens over the wrapper.

It takes the options of outside_client.py, without a command. README.md describes its lines.
"""

from __future__ import annotations

import contextlib
import json
import os
import struct
import sys
from collections import Counter
from typing import Any, TextIO

from dlms_cosem import security
from dlms_cosem.dlms_data import decode_variable_integer, encode_variable_integer
from gurux_dlms import GXByteBuffer
from gurux_dlms.enums import Authentication
from gurux_dlms.internal._GXCommon import _GXCommon
from gurux_dlms.internal._GXDataInfo import _GXDataInfo

import outside_client
from outside_client import Json, Session

GET, SET, ACTION = 0xC0, 0xC1, 0xC3
# The tag of a request or a response under the global key is this much higher.
CIPHERED = 8
PROTECTION = security.SecurityControlField(0, authenticated=True, encrypted=True)


def turn(session: Session, apdu: bytes) -> bytes:
    dlms, cipher = session.dlms, session.dlms.ciphering
    keys = {"key": session.options.encryption_key, "auth_key": session.options.authentication_key}
    if is_ciphered := dlms.authentication == Authentication.HIGH_GMAC:
        counter = cipher.invocationCounter + 1
        cipher.invocationCounter = counter + 1
        sealed = security.encrypt(PROTECTION, session.options.system_title, counter, plain_text=apdu, **keys)
        body = PROTECTION.to_bytes() + counter.to_bytes(4) + sealed
        apdu = bytes([apdu[0] + CIPHERED]) + encode_variable_integer(len(body)) + body
    session.link.sendall(struct.pack(">4H", 1, dlms.clientAddress, dlms.serverAddress, len(apdu)) + apdu)
    with session.link.makefile("rb") as stream:
        answer = stream.read(struct.unpack(">4H", stream.read(8))[3])
    if not is_ciphered:
        return answer
    _, body = decode_variable_integer(answer[1:])
    title = bytes(dlms.settings.sourceSystemTitle)
    return bytes(security.decrypt(PROTECTION, title, int.from_bytes(body[1:5]), cipher_text=body[5:], **keys))


def plain(value: Any) -> Any:
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value.hex() if isinstance(value, (bytes, bytearray)) else outside_client.plain(value)


def exchange(session: Session, request: bytes) -> Json:
    service, answer, blocks = request[0], turn(session, request), 0
    if service == SET:
        return {"result": answer[3]}
    # A GET has a result before each block's data, and an ACTION has its own within the joined data.
    body = answer[3:] if answer[1] == 1 else bytes(service == GET)
    while answer[1] == 2:
        if service == GET and answer[8]:
            return {"result": answer[9]}
        blocks += 1
        body += decode_variable_integer(answer[9 if service == GET else 8 :])[1]
        if answer[3]:
            break
        answer = turn(session, bytes([service, 2, request[2]]) + answer[4:8])
    result, data = (body[0] and body[1], body[1:]) if service == GET else (body[0], body[3:])
    if result or not data:
        return {"result": result}
    value = _GXCommon.getData(session.dlms.settings, GXByteBuffer(bytearray(data)), _GXDataInfo())
    return {"result": 0, "value": plain(value), "bytes": body.hex(), "blocks": blocks}


def converse(session: Session, out: TextIO) -> None:
    print("{}", file=out, flush=True)
    for line in sys.stdin:
        print(json.dumps(exchange(session, bytes.fromhex(line))), file=out, flush=True)


def main() -> int:
    sys.argv += ["--framing", "wrapper", "list"]
    options, out = outside_client.parse_options(), sys.stdout
    options.run = lambda session, _: converse(session, out)
    try:
        with open(os.devnull, "w") as sink, contextlib.redirect_stdout(sink):
            outside_client.run(options, Counter())
    except Exception as error:  # gurux-dlms reports most failures as a bare Exception.
        print(json.dumps({"error": f"{type(error).__name__}: {error}"}), flush=True)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
