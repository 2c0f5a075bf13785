"""Starts the meters and prints where they listen."""

from __future__ import annotations

import argparse
import contextlib
import json
import logging
import os
import signal
import sys
from functools import partial
from pathlib import Path

from .bus import Bus
from .links import HdlcLine, WrapperLine
from .meter import Meter
from .oddities import ODDITIES
from .oddity import Oddity
from .options import parse_options
from .recorded_meter import RecordedMeter
from .values import FEEDS


def make_oddity(options: argparse.Namespace) -> Oddity:
    return RecordedMeter(options.model) if options.model else ODDITIES.get(options.oddity, Oddity)()


def main() -> None:
    options = parse_options()
    if options.feeds:
        FEEDS[options.addresses[0]] = dict(zip(options.addresses[1:], options.feeds, strict=True))
    logging.basicConfig(format="%(name)s: %(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        truth, trace = (
            stack.enter_context(path.open("w")) if path else None for path in (options.truth, options.trace)
        )
        meters = {
            address: Meter(address, options, truth, make_oddity(options)) for address in options.addresses
        }
        bus = Bus(meters, truth, trace, options.stats, options.state)
        endpoints: list[dict[str, object]]
        if options.pty is not None:
            device = bus.open_pty()
            if options.pty:
                link = Path(options.pty)
                if link.is_symlink():
                    link.unlink()
                link.symlink_to(device)
                stack.callback(link.unlink, missing_ok=True)
            endpoints = [{"pty": device}] * len(meters)
        elif options.framing == "hdlc":
            endpoints = [{"port": bus.listen(options.port, partial(HdlcLine, bus))}] * len(meters)
        else:
            # The wrapper has no physical address, so each meter gets its own port.
            endpoints = [
                {"port": bus.listen(options.port and options.port + n, partial(WrapperLine, bus, meter))}
                for n, meter in enumerate(meters.values())
            ]
        bus.publish()
        ready = [
            {"address": meter.address, "serial": meter.serial, **endpoint}
            for meter, endpoint in zip(meters.values(), endpoints, strict=True)
        ]
        print(json.dumps({"framing": options.framing, "meters": ready}), flush=True)
        # gurux-dlms prints as it deciphers; keep standard output to the line above.
        stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        bus.run()


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        sys.exit(f"outside_meter: {error}")
