"""Turns tasks' samples into tokens and eviction points, in the order in which they run."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile, zip_longest
from typing import Literal

from probkv_vllm.tools.client import Client, Json
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs.request import SYSTEM_ROLES
from probkv_vllm.tools.quality.scoring import Metric
from probkv_vllm.tools.quality.tasks.base import Passage, Question, Task

Placement = Literal["inside", "after"]
"""Where the question is, relative to the compressed text."""

# Stands in for the question. It begins with a letter, as questions do, so that the context's last
# characters are tokenised in the same way.
_MARKER = "ǂǂǂ"
_LEAST_ANSWER_TOKENS = 16


@dataclass(frozen=True)
class Case:
    """One prompt."""

    task: str
    sample: int
    item: int
    document: int
    metric: Metric
    prompt: list[int]
    eviction_points: dict[Placement, int]
    system_tokens: int = 0
    continuation: list[int] | None = None
    """Given by the task. Otherwise the full cache's answer is the continuation."""
    expected: Sequence[str] = ()
    max_tokens: int = 0
    stop: Sequence[str] = ()

    @cached_property
    def digest(self) -> str:
        """Changes with the data, the tokenizer or the chat template."""
        content = [self.prompt, self.continuation, self.expected, self.max_tokens, self.stop]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def prepare(
    client: Client,
    tasks: Mapping[str, Task],
    samples: int,
    placements: Sequence[Placement],
    seed: int,
) -> list[Case]:
    """Every task's first sample, then every task's second, so that a partial run is balanced."""
    columns = []
    for name, task in tasks.items():
        try:
            columns.append(list(_samples(client, name, task, samples, placements, seed)))
        except CommandError as error:
            raise CommandError(f"{name}: {error}") from None
        if not columns[-1]:
            raise CommandError(f"{name} has no samples: nothing in the file suits its length.")
    return [case for row in zip_longest(*columns) for cases in row for case in cases or ()]


def _samples(
    client: Client, name: str, task: Task, count: int, placements: Sequence[Placement], seed: int
) -> Iterator[list[Case]]:
    for index, sample in enumerate(islice(task.samples(client, seed), count)):
        cases = []
        for number, item in enumerate(sample.items):
            if isinstance(item, Passage):
                metric, fields = task.metric, _passage(item)
            else:
                metric, fields = item.metric or task.metric, _question(client, item, placements)
                fields["max_tokens"] = task.answer_tokens or _room(client, item)
            case = Case(name, index, number, sample.document, metric, **fields)
            # A forced continuation is a prompt too, and every request generates one token.
            needed = len(case.prompt) + len(case.continuation or ()) + case.max_tokens + 1
            if needed > client.max_model_len:
                raise CommandError(
                    f"a sample needs {needed} tokens, and the server allows "
                    f"{client.max_model_len}. Give the task a lower length=TOKENS."
                )
            cases.append(case)
        yield cases


def _passage(passage: Passage) -> Json:
    return vars(passage) | {"eviction_points": {"inside": len(passage.prompt) - 1}}


def _room(client: Client, question: Question) -> int:
    """Half as much again as the longest expected answer, which outside English may be long."""
    longest = max(len(client.encode(answer)) for answer in question.expected)
    return question.answer_tokens or max(longest * 3 // 2, _LEAST_ANSWER_TOKENS)


def _question(client: Client, question: Question, placements: Sequence[Placement]) -> Json:
    def ending_in(text: str) -> list[Json]:
        return [*question.history, {"role": question.role, "content": question.context + text}]

    def encode(messages: list[Json]) -> list[int]:
        if question.raw:
            return client.encode(messages[-1]["content"], special_tokens=True)
        return client.encode_chat(messages, question.tools)

    def shared_with(other: list[Json]) -> int:
        """A template may render a shortened chat differently, so a marker finds the boundary."""
        pairs = zip(prompt[:-1], encode(other), strict=False)
        return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))

    messages = ending_in(question.text)
    prompt = encode(messages)
    if question.answer_prefix:
        prompt += client.encode(("" if client.has_chat_template else "\n") + question.answer_prefix)
    points = {
        placement: len(prompt) - 1 if placement == "inside" else shared_with(ending_in(_MARKER))
        for placement in (placements if question.text else ["inside"])
    }
    system = list(takewhile(lambda message: message["role"] in SYSTEM_ROLES, messages))
    marked = [*system, {"role": "user", "content": _MARKER}]
    return {
        "prompt": prompt,
        "eviction_points": points,
        "system_tokens": shared_with(marked) if system or question.tools else 0,
        "expected": question.expected,
        "stop": question.stop,
    }
