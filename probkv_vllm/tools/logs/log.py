"""Reads a file's requests one at a time, and keeps count of all that it could not use."""

import json
import reprlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs.formats import COMPLETIONS, FORMATS, RESPONSES, recognise
from probkv_vllm.tools.logs.labels import label
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.reading import Record, stream_records

# Where batch files and gateways put a request, and its route.
_BODIES = ("body", "params", "request", "request_body")
_ROUTES = ("url", "path", "endpoint", "route")
_GENERATING = ("/completions", "/responses", "/messages", "/invocations")
_EMBEDDINGS = "Left out, as it is for embeddings"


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
        for record in stream_records(self.path, bare_text="prompt"):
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
        record, route = _unwrapped(outer)
        form, clashing = recognise(record)
        if "embed" in route or (form is RESPONSES and not route and _is_for_embeddings(record)):
            self._tally.add(_EMBEDDINGS, outer.where)
        elif route and not route.endswith(_GENERATING):
            example = f"{outer.where}, for {reprlib.repr(route)}"
            self._tally.add("Left out, as its route generates no text", example)
        elif form is None:
            wanted = ", ".join(dict.fromkeys(next(iter(each.fields)) for each in FORMATS))
            example = f"{outer.where} has {reprlib.repr(list(record))}, and needs one of {wanted}"
            self._tally.add("Left out, as its format is unknown", example)
        else:
            if route.endswith("/completions") and "prompt" in form.fields:
                form = COMPLETIONS
            if not (requests := list(form.read(record))):
                raise record.error("it asks nothing.")
            self._formats[form.name] += len(requests)
            if clashing:
                used, unused = (
                    ", ".join(map(json.dumps, each)) for each in (form.fields, clashing)
                )
                clash = f"Read by {used} as {form.name}, without the clashing {unused}"
                self._tally.add(clash, outer.where)
            for loss in dict.fromkeys(requests[0].losses):
                self._tally.add(f"Read without {loss}", outer.where)
            labels = tuple(label(name, (outer, record)) for name in self._by)
            return [replace(request, labels=labels) for request in requests]
        return []


def _unwrapped(record: Record) -> tuple[Record, str]:
    """The request itself, and its route if that is known. A web page's address is no route."""
    given = next(filter(None, map(record.word, _ROUTES)), "")
    route = given.partition("?")[0].rstrip("/")
    for name in _BODIES:
        body = record.get(name)
        with suppress(ValueError, RecursionError):
            body = json.loads(body) if isinstance(body, str) else body
        if isinstance(body, dict):
            inner, own_route = _unwrapped(Record(body, record.where))
            if recognise(inner)[0] or not recognise(record)[0]:
                return inner, own_route or route
    return record, route if route.startswith("/v1/") else ""


def _is_for_embeddings(record: Record) -> bool:
    """That API, too, has its text in `input`."""
    given = record["input"]
    is_batch = isinstance(given, list) and not any(isinstance(item, dict) for item in given)
    has_options = bool(record.keys() & {"encoding_format", "dimensions"})
    return is_batch or has_options or "embed" in record.word("model")
