#!/usr/bin/env python3
"""Writes the recipe's list of crates from Cargo.lock, or with --check tells whether it is current."""

import argparse
import sys
import tomllib
from pathlib import Path

LAYER = Path(__file__).resolve().parent
REGISTRY = "crates.io"


def crate_list(lock: str) -> str:
    # The workspace's own packages have no source.
    crates = [it for it in tomllib.loads(lock)["package"] if "source" in it]
    for crate in crates:
        if not crate["source"].endswith(f"/{REGISTRY}-index"):
            raise ValueError(f"{crate['name']} comes from {crate['source']}, which the recipe cannot fetch")
    lines = [
        "# Made from Cargo.lock by yocto-layer/update_crates.py. Do not edit.",
        "",
        'SRC_URI += "\\',
        *(f"    crate://{REGISTRY}/{it['name']}/{it['version']} \\" for it in crates),
        '"',
        "",
        *(f'SRC_URI[{it["name"]}-{it["version"]}.sha256sum] = "{it["checksum"]}"' for it in crates),
    ]
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if the list is stale")
    parser.add_argument("--lock", type=Path, default=LAYER.parent / "Cargo.lock")
    arguments = parser.parse_args()
    output = LAYER / "recipes-meterhub/meterhub/meterhub-crates.inc"
    try:
        wanted = crate_list(arguments.lock.read_text())
        if not arguments.check:
            output.write_text(wanted)
        elif output.read_text() != wanted:
            sys.exit(f"{output.name} does not match Cargo.lock; run yocto-layer/update_crates.py")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
