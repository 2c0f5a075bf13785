"""Checks payloads against the schema that the AsyncAPI file gives for their topic."""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match
from referencing import Registry, Resource

from .records import Json

DIRECTORY = Path(__file__).parents[3] / "docs/schemas"
API: Json = yaml.safe_load((DIRECTORY / "asyncapi.yaml").read_text())
FILES: dict[str, Json] = {path.name: json.loads(path.read_text()) for path in DIRECTORY.glob("*.json")}
REGISTRY: Registry[Any] = (
    Registry()
    .with_resources((name, Resource.from_contents(schema)) for name, schema in FILES.items())
    .crawl()
)


def resolve(reference: Json) -> Json:
    """The part of the AsyncAPI file that a `$ref` names."""
    found = API
    for key in reference["$ref"].removeprefix("#/").split("/"):
        found = found[key]
    return found


@cache
def _validator(topic: str) -> Draft202012Validator:
    for channel in API["channels"].values():
        if re.fullmatch(re.sub(r"{\w+}", "[^/]+", channel["address"]), topic):
            payloads = [resolve(message)["payload"] for message in channel["messages"].values()]
            return Draft202012Validator({"oneOf": payloads}, registry=REGISTRY)
    raise AssertionError(f"the AsyncAPI file has no channel for {topic}")


def flaw(topic: str, payload: object) -> str | None:
    """An empty payload is given as an empty string."""
    error = best_match(_validator(topic).iter_errors(payload))
    return None if error is None else f"{topic}, at {error.json_path}: {error.message[:2000]}"


def check(topic: str, payload: object) -> None:
    if found := flaw(topic, payload):
        raise AssertionError(found)
