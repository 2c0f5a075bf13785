"""The command line."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from .oddities import ODDITIES


def bounded(low: int, high: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not low <= int(text) <= high:
            raise argparse.ArgumentTypeError(f"must be between {low} and {high}")
        return int(text)

    return integer


def address_list(text: str) -> list[int]:
    addresses: list[int] = []
    for part in text.split(","):
        first, _, last = part.partition("-")
        addresses += range(bounded(1, 16381)(first), bounded(1, 16381)(last or first) + 1)
    if not addresses or len(set(addresses)) != len(addresses):
        raise argparse.ArgumentTypeError("needs at least one address and no repeats")
    return addresses


def aes_key(text: str) -> bytes:
    if len(key := bytes.fromhex(text)) not in (16, 32):
        raise argparse.ArgumentTypeError("must be 32 hex digits, or 64 for suite 2")
    return key


def instant(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None or not 2011 <= moment.year <= 2099:
        raise argparse.ArgumentTypeError("needs a UTC offset and a year from 2011 to 2099")
    return moment


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="outside_meter",
        description="Simulate SPODES-style meters on a loopback TCP port or a pty.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--port", type=bounded(0, 65535), help="TCP port on 127.0.0.1; 0 picks a free one")
    where.add_argument("--pty", nargs="?", const="", metavar="LINK", help="use a pty, symlinked as LINK")
    add = parser.add_argument
    add("--framing", choices=("hdlc", "wrapper"), default="hdlc", help="link framing")
    add("--addresses", type=address_list, default="17", help="physical addresses, such as 17,20-23")
    add("--days", type=bounded(0, 3650), default=3, help="history held at start")
    add("--load-days", type=bounded(0, 3650), help="a shorter history for the load profile")
    add("--serial-prefix", default="77", help="the digits of the serial number before the address")
    add("--now", type=instant, help="start the clocks at this ISO 8601 time, not the host's")
    add("--still", action="store_true", help="capture nothing after the start, so the truth cannot grow")
    add("--utc-offset", type=bounded(-720, 720), default=180, help="local time, in minutes east of UTC")
    add(
        "--deviation",
        choices=("standard", "inverted", "unspecified"),
        default="standard",
        help="UTC+3 goes on the wire as -180, +180 or 0x8000",
    )
    add("--ratios", type=bounded(0, 65535), nargs=2, metavar=("CT", "VT"), help="stated, and not applied")
    add(
        "--feeds",
        type=bounded(1, 1000),
        nargs="+",
        metavar="PERCENT",
        help="the first meter feeds the others, each of which counts this much of its energy",
    )
    add("--password", default="12345678", help="LLS password of client 32")
    add("--suite", type=bounded(0, 2), default=0, help="the security suite of client 48")
    add("--encryption-key", type=aes_key, default=bytes(range(0x10)).hex(), help="of client 48")
    add("--authentication-key", type=aes_key, default=bytes(range(0xD0, 0xE0)).hex(), help="of client 48")
    add("--controls", action="store_true", help="add a limiter, tariffs, key transfer and more to program")
    add("--master-key", type=aes_key, default=bytes(range(0x40, 0x50)).hex(), help="unwraps new keys")
    add("--invocation-counter", type=bounded(0, 2**32 - 1), default=1000, help="last counter accepted")
    add("--open-access", action="store_true", help="give clients 16 and 32 the rights of client 48")
    add("--no-lists", action="store_true", help="do not offer GET-with-list")
    odd = parser.add_mutually_exclusive_group()
    odd.add_argument("--oddity", choices=ODDITIES, metavar="NAME", help=f"one of: {', '.join(ODDITIES)}")
    odd.add_argument("--model", type=Path, help="serve this recorded object model of a SPODES meter")
    add("--max-pdu", type=bounded(128, 65000), default=1024, help="largest APDU, either way")
    add("--max-info", type=bounded(32, 2030), default=128, help="largest HDLC information field")
    add("--truth", type=Path, help="write every profile value here as JSON lines")
    add("--stats", type=Path, help="keep traffic counters here as one JSON object")
    add("--state", type=Path, help="keep what clients can change here as one JSON object")
    add("--trace", type=Path, help="write every frame here as JSON lines")
    options = parser.parse_args()
    if options.pty is not None and options.framing != "hdlc":
        parser.error("a pty carries HDLC only")
    if options.feeds and len(options.feeds) != len(options.addresses) - 1:
        parser.error("--feeds takes a percentage for each address but the first")
    return options
