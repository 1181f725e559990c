"""Finds the fields that a user groups requests by, wherever a gateway put them."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from probkv_vllm.tools.reading import Record


def label(name: str, layers: Sequence[Record]) -> str:
    """The first value in a record's layers, from the outside in, or else nothing."""
    paths = [f"{within}{name.strip().lower()}" for within in ("", "metadata.", "attributes.")]
    values = (value for path in paths for layer in layers for value in _found(layer, path))
    value = next((value for value in values if value not in (None, "")), "")
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _found(within: Any, path: str) -> Iterator[Any]:
    """A dot may lead into an object, or be part of a name."""
    with suppress(ValueError, RecursionError):
        within = json.loads(within) if isinstance(within, str) else within
    for name, value in Record(within, "").items() if isinstance(within, dict) else ():
        if name == path:
            yield value
        elif path.startswith(f"{name}."):
            yield from _found(value, path.removeprefix(f"{name}."))
