"""Kinds of traffic, by what a log shows before any server has seen it."""

import re
from collections.abc import Sequence

from probkv_vllm.options.parse import canonical
from probkv_vllm.tools.logs.request import Request

SHAPE = "shape"
"""Stands among the names of fields for what a request itself looks like."""

_DOCUMENT_CHARACTERS = 2000
# A kind gives its name to a preset, which has no colon, and it is printed on terminals.
_NOT_IN_A_NAME = re.compile(r"[\s:\x00-\x1f\x7f-\x9f\ud800-\udfff]+")


def shape(request: Request) -> str:
    """A system prompt makes no document, however long it is, as it stays whole."""
    roles = {message["role"] for message in request.messages}
    asked = [message["content"] for message in request.messages if message["role"] == "user"]
    if request.fields.get("tools") or roles & {"tool", "function"}:
        return "tools"
    if any(len(text) >= _DOCUMENT_CHARACTERS for text in asked):
        return "documents"
    return "chat" if "assistant" in roles else "short"


def kind(request: Request, by: Sequence[str]) -> str:
    """The request has a label for each name in `by` but `SHAPE`."""
    labels = iter(request.labels)
    words = (
        shape(request) if name == SHAPE else next(labels).strip() or f"no {name}" for name in by
    )
    return canonical(_NOT_IN_A_NAME.sub("_", " ".join(words))) or "all"
