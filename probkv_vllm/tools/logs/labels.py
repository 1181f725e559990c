"""Finds the fields that a user groups requests by, wherever a gateway put them."""

import json
from collections.abc import Iterator
from typing import Any

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.records import fields_of, word


def label(name: str, *layers: Json) -> str:
    """The first value in a record's layers, or else nothing."""
    paths = [within + word(name) for within in ("", "metadata.", "attributes.")]
    values = (value for path in paths for layer in layers for value in _found(layer, path))
    value = next((value for value in values if value not in (None, "")), "")
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _found(within: Any, path: str) -> Iterator[Any]:
    """A dot may lead into an object, or be part of a name."""
    for name, value in fields_of(within).items():
        if name == path:
            yield value
        elif path.startswith(f"{name}."):
            yield from _found(value, path.removeprefix(f"{name}."))
