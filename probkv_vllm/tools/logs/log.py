"""Reads a file's requests one at a time, and keeps count of all that it could not use."""

import json
import re
import reprlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs.formats import COMPLETIONS, FORMATS, RESPONSES, recognise
from probkv_vllm.tools.logs.gateways import entries, unwrapped
from probkv_vllm.tools.logs.labels import label
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.reading import read_records
from probkv_vllm.tools.records import Record, word

# Routes, and then the operations of LiteLLM, where "a" is for asynchronous, and of OpenTelemetry.
_GENERATING = re.compile(
    r".*/(completions|responses|messages|invocations)"
    r"|a?(chat|(text_)?completion|responses|anthropic_messages|generate_content(_stream)?)"
)
# What LiteLLM and Langfuse log in place of a text, and what LiteLLM leaves where it cut one.
_WITHHELD = (
    "redacted-by-litellm", "default-message-value", "[REDACTED]",
    "<fully masked due to failed mask function>", "<truncated due to size exceeding limit>",
)  # fmt: skip
_CUTS = ("(litellm_truncated", "...truncated by litellm")
# A list or an object with a chat's turn in it, even if it has lost its end.
_SERIALISED = re.compile(
    r"""(?is)\s*(\[\s*)?\{(?=.*["'](content|parts|value)["']\s*:)"""
    r""".*["'](role|from)["']\s*:\s*["'](system|user|human)["']"""
)


@dataclass
class Tally:
    """Counts what happened to records, and remembers the first example of each kind."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def add(self, what: str, example: str) -> None:
        self.counts[what] += 1
        self.examples.setdefault(what, example)

    def notes(self) -> list[str]:
        return [
            f"{what}: {count:,}. The first: {self.examples[what].removesuffix('.')}."
            for what, count in self.counts.items()
        ]


class Log:
    def __init__(self, path: Path, by: Sequence[str] = ()) -> None:
        """Each request is labelled with its record's values for the fields named in `by`."""
        self.path, self._by = path, by
        self._formats: Counter[str] = Counter()
        self._tally = Tally()

    def __iter__(self) -> Iterator[Request]:
        records = read_records(self.path, bare_text="prompt")
        for record in chain.from_iterable(map(entries, records)):
            try:
                yield from self._requests(record)
            except CommandError as error:
                self._tally.add("Left out, as it is malformed", str(error))
        if not self._formats:
            raise CommandError(" ".join([f"{self.path} has no requests.", *self._tally.notes()]))

    @property
    def notes(self) -> list[str]:
        """What has been read so far."""
        formats = ", ".join(f"{count:,} as {name}" for name, count in self._formats.most_common())
        return [f"Requests read from {self.path.name}: {formats}.", *self._tally.notes()]

    def _requests(self, outer: Record) -> list[Request]:
        fields, route = unwrapped(outer.fields)
        form, clashing = recognise(fields)
        if "embed" in route or (form is RESPONSES and not route and _is_for_embeddings(fields)):
            return self._leave_out("it is for embeddings", outer.where)
        if route and not _GENERATING.fullmatch(route):
            example = f"{outer.where}, for {reprlib.repr(route)}"
            return self._leave_out("its route generates no text", example)
        if form is None:
            wanted = ", ".join(dict.fromkeys(next(iter(each.fields)) for each in FORMATS))
            example = f"{outer.where} has {reprlib.repr(list(fields))}, and needs one of {wanted}"
            return self._leave_out("its format is unknown", example)
        if route.endswith("/completions") and "prompt" in form.fields:
            form = COMPLETIONS
        if not (requests := list(form.read(Record(fields, outer.where)))):
            raise outer.error("it asks nothing.")
        if fault := _fault(requests[0]):
            return self._leave_out(fault, outer.where)
        self._formats[form.name] += len(requests)
        if clashing:
            used, unused = (", ".join(map(json.dumps, each)) for each in (form.fields, clashing))
            clash = f"Read by {used} as {form.name}, without the clashing {unused}"
            self._tally.add(clash, outer.where)
        for loss in dict.fromkeys([*requests[0].losses, *_cuts(requests[0])]):
            self._tally.add(f"Read without {loss}", outer.where)
        labels = tuple(label(name, outer.fields, fields) for name in self._by)
        raw = route.endswith("text_completion")
        return [replace(each, labels=labels, raw=each.raw or raw) for each in requests]

    def _leave_out(self, reason: str, example: str) -> list[Request]:
        self._tally.add(f"Left out, as {reason}", example)
        return []


def _is_for_embeddings(fields: Json) -> bool:
    """That API, too, has its text in `input`."""
    given = fields["input"]
    is_batch = isinstance(given, list) and not any(isinstance(item, dict) for item in given)
    has_options = bool(fields.keys() & {"encoding_format", "dimensions"})
    return is_batch or has_options or "embed" in word(fields.get("model"))


def _fault(request: Request) -> str | None:
    """Why an answer to it would say nothing about the traffic."""
    texts = [message["content"].strip() for message in request.messages]
    lost_its_question = request.messages[-1]["role"] == "user" and not texts[-1] and request.losses
    if not any(texts) or lost_its_question:
        return "it has no text"
    if any(text in _WITHHELD for text in texts):
        return "its text was redacted"
    if len(texts) == 1 and _SERIALISED.match(texts[0]):
        return "its text is a serialised request"
    return None


def _cuts(request: Request) -> Iterator[str]:
    values = (value for each in (*request.messages, request.fields) for value in each.values())
    if any(cut in text for text in map(str, values) for cut in _CUTS):
        yield "the parts of long strings that LiteLLM cut"
